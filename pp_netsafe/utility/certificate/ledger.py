"""What a walk knows of each scenario: how far it is proven safe, and its last verdict.

Commands lie on a grid of ticks, and a *position* is `direction · tick`, so that a walk always goes
up. Only `prove` and `prove_both_ways` mark a scenario as safe. All else here is an estimate.
"""

import numpy as np

from pp_netsafe.common.arrays import Floats, Ints, Records
from pp_netsafe.grid import ROUGH, SHARP, THOROUGH
from pp_netsafe.simd.compiled import kernel
from pp_netsafe.simd.lanes import larger, smaller
from pp_netsafe.utility.certificate.flows import ScenarioFlows
from pp_netsafe.utility.certificate.verdicts import VERDICT
from pp_netsafe.utility.sampling import Scenarios

# What a margin gains when a stretch begins a tick later, in units of when it ends a tick sooner.
_LEAST_LOOSENESS, _MOST_LOOSENESS = 0.08, 3.0
_DEEPEST = 2.0  # in widths: once so much is cut off its stretch, any failure is tried again
_FINEST = 1 / 32  # in widths: a shorter stretch is not worth a pass
_ROUGH_FROM = 1000  # scenarios in one pass. Most of so many are far from any limit.
_OPEN_SHARE = 0.25  # of the failures, from which double precision is worth its time
# The position up to which a scenario is proven safe, and its last stretch with its margin there.
_ENTRY = np.dtype([("safe_to", "i4"), ("low", "i4"), ("high", "i4"), ("margin", "f4")], True)


class Ledger:
    """The first `size` scenarios of a sample, in one `direction` from the position `start`.

    `slope` is the margin that a scenario loses per tick, and `deviation` that between scenarios.
    """

    def __init__(
        self, flows: ScenarioFlows, sample: Scenarios, size: int, direction: int, start: int
    ) -> None:
        self._flows, self._sample, self._direction = flows, sample, direction
        self.size, self.top = size, flows.n_ticks
        self.n_solved, self._is_thorough = 0, False
        self.slope, self.deviation, self._looseness = 1.0, 0.0, _LEAST_LOOSENESS
        self._entries, self._verdicts = np.zeros(size, _ENTRY), np.zeros(size, VERDICT)
        self._entries["safe_to"] = start - 1
        self._numbers, self._edges = np.empty(size, int), np.empty(size, "f4")

    @property
    def width(self) -> float:
        """The ticks over which a margin falls by one deviation."""
        return min(self.deviation / self.slope, self.top / 4)

    @property
    def finest(self) -> int:
        """The ticks of the shortest stretch."""
        return max(int(_FINEST * min(self.width, self.top / 16)), 1)

    def _judge(self, numbers: Ints, low: float, high: float) -> None:
        ends = self._direction * low / self.top, self._direction * high / self.top
        effort = THOROUGH if self._is_thorough else SHARP if len(numbers) < _ROUGH_FROM else ROUGH
        if len(numbers):
            self._flows.judge(self._sample, numbers, min(ends), max(ends), effort, self._verdicts)

    def margins(self, size: int, position: float) -> Floats:
        """Return the margins of the first `size` scenarios at one position."""
        self._judge(numbers := np.arange(size), position, position)
        margins = self._verdicts["margin"][:size]
        if margins.min() < 0 and self.sharpen(size, self.top, size):
            self._judge(numbers, position, position)
        return margins

    def n_unsafe(self, size: int, position: int) -> int:
        """Return how many of the first `size` fail at `position` itself, which proves nothing."""
        numbers = (self._entries["safe_to"][:size] < position).nonzero()[0]
        self._judge(numbers, position, position)
        return len(numbers) - self._note(numbers, position, position, is_joined=False)

    def prove(self, size: int, low: int, high: int, *, doubts: bool = False) -> int:
        """Solve the first `size` scenarios on a stretch, and return how many stay unproven.

        Unless the walk `doubts` it, one that has failed is left out until enough is cut off the
        stretch on which it did.
        """
        entries, width = self._entries[:size], self.width
        n_unproven, count = _choose(
            entries, low, high, 2 * self._looseness, width / (self.deviation + 1e-100),
            0.0 if doubts else _DEEPEST * width, self._numbers,
        )  # fmt: skip
        self._judge(numbers := self._numbers[:count], low, high)
        self.n_solved += count
        return n_unproven - self._note(numbers, low, high, is_joined=True)

    def prove_both_ways(self, other: "Ledger", numbers: Ints, low: int, high: int) -> int:
        """Solve scenarios for this walk and the opposite one at once. Return how many are safe."""
        self._judge(numbers, low, high)
        safe = numbers[self._verdicts["margin"][numbers] >= 0]  # a failure may be at either end
        _enter(other._entries, self._verdicts, safe, -high, -low, True)
        return _enter(self._entries, self._verdicts, safe, low, high, True)[0]

    def _note(self, numbers: Ints, low: int, high: int, *, is_joined: bool) -> int:
        """Enter new verdicts, and return how many are safe."""
        n_safe, count, *sums = _enter(self._entries, self._verdicts, numbers, low, high, is_joined)
        if count:
            self._learn(count, *(total / count for total in sums))
        return n_safe

    def _learn(self, count: int, gain: float, later: float, sooner: float) -> None:
        """Learn from `count` margins whose stretches began `later` and ended `sooner`."""
        ticks, width = sooner + self._looseness * later, self.width
        is_clear = abs(gain) > self.deviation / 8 or abs(ticks) > width / 8
        if later > max(abs(sooner), width / 2):
            looseness = (gain / self.slope - sooner) / later
            self._looseness = min(max(looseness, _LEAST_LOOSENESS), _MOST_LOOSENESS)
        elif is_clear and gain * ticks > 0 and abs(sooner) > abs(later):
            self.slope = (gain / ticks * count + self.slope * 2) / (count + 2)

    def n_unproven(self, position: int) -> int:
        """Return how many scenarios are not proven safe up to `position`."""
        return int(np.count_nonzero(self._entries["safe_to"] < position))

    def edge(self, size: int, rank: int, low: int) -> int:
        """Return about how far a stretch from `low` can go with `rank` of `size` unproven."""
        edges, rank = self._edges[:size], min(max(rank, 0), size - 1)
        _estimate_edges(self._entries, low, self._looseness, 1 / self.slope, edges)
        edges.partition(rank)
        return int(min(edges[rank], self.top))

    def sharpen(self, size: int, position: int, allowed: int) -> bool:
        """Turn to double precision, if that may prove many more at `position`. Say if it did."""
        entries = self._entries[:size]
        is_open = self._verdicts["is_open"][:size] & (entries["safe_to"] < position)
        if self._is_thorough or np.count_nonzero(is_open) <= _OPEN_SHARE * allowed:
            return False
        self._is_thorough, entries["margin"][is_open] = True, 0
        return True

    def binding(self, start: int, passed: int) -> int | None:
        """Return the limit that most of those break which turned unsafe on the way to `passed`."""
        safe_to = self._entries["safe_to"]
        turned = ((start <= safe_to) & (safe_to <= passed)).nonzero()[0]
        return self._flows.binding(self._verdicts[turned], self._verdicts)


@kernel
def _choose(
    entries: Records, low: int, high: int, looseness: float, per_margin: float, deepest: float,
    out: Ints,
) -> tuple[int, int]:  # fmt: skip
    """Return how many are unproven at `high`, and how many of them are worth solving: `out`."""
    n_unproven = count = 0
    for number in range(len(entries)):
        entry = entries[number]
        if entry.safe_to < high:
            cut = looseness * abs(low - entry.low) + 3 * larger(entry.high - high, 0)
            out[count], n_unproven = number, n_unproven + 1
            count += smaller(-entry.margin * per_margin, deepest) <= cut
    return n_unproven, count


@kernel
def _enter(
    entries: Records, verdicts: Records, numbers: Ints, low: int, high: int, is_joined: bool
) -> tuple[int, int, float, float, float]:
    """Enter the verdicts on a stretch. Return how many are safe, and the sums for `_learn`.

    They count as proofs only if the stretch `is_joined` to what the walk has passed.
    """
    n_safe, n_again, gain, later, sooner = 0, 0, 0.0, 0.0, 0.0
    for index in range(len(numbers)):
        entry, margin = entries[numbers[index]], verdicts[numbers[index]].margin
        if entry.margin != 0 and smaller(entry.margin, margin) > -1:
            n_again, gain = n_again + 1, gain + margin - entry.margin
            later, sooner = later + low - entry.low, sooner + entry.high - high
        entry.low, entry.high, entry.margin = low, high, margin
        n_safe += margin >= 0
        if margin >= 0 and is_joined:
            entry.safe_to = high
    return n_safe, n_again, gain, later, sooner


@kernel
def _estimate_edges(
    entries: Records, low: int, looseness: float, per_margin: float, out: Floats
) -> None:
    for number in range(len(out)):
        entry = entries[number]
        edge = entry.high + looseness * (low - entry.low) + entry.margin * per_margin
        out[number] = larger(edge, entry.safe_to)
