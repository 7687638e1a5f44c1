"""Estimates of where each scenario turns unsafe, from its latest margin. They prove nothing.

A margin is taken as linear in the ends of its stretch. It gains `slope` for each tick by which the
stretch ends sooner, and `looseness` times that for each by which it begins later, since a proof
over a shorter stretch is sharper. Both are learnt from the scenarios that are solved twice.
Below −1, the proof has found no solution at all, and half the stretch is the best guess.
"""

import numpy as np

from pp_netsafe.common.arrays import Floats, Ints
from pp_netsafe.grid import ROUGH, SHARP, THOROUGH
from pp_netsafe.simd.compiled import kernel
from pp_netsafe.simd.lanes import larger, smaller
from pp_netsafe.utility.certificate.ledger import Ledger

# The looseness starts at the least, and its bounds keep one odd batch of margins from misleading.
# Learning it saves 8 % of the work where every size is safe, as the stretches are then long.
_LEAST_LOOSENESS, _MOST_LOOSENESS = 0.08, 3.0
# A failed scenario is solved again if so many times its estimated gain would make it safe. Solving
# all of them every time takes 5 % more work on the reference feeder.
_OPTIMISM = 3.0
_ROUGH_FROM = 1000  # scenarios in a pass, most of them far from a limit. It saves 2 % of the work.
# Double precision takes a fifth more work, and is used once this share of the failures may be due
# to single precision. Without it, sets on long or heavily loaded feeders are narrower or lost.
_OPEN_SHARE = 0.25


class Estimates:
    """Chooses the scenarios that a `ledger` solves, and learns from their margins."""

    def __init__(self, ledger: Ledger) -> None:
        self.ledger, self.n_solved, self._is_thorough = ledger, 0, False
        self._looseness = _LEAST_LOOSENESS
        self.slope = 1.0  # in pu per tick
        self.excess = 1.0  # scenarios that a long stretch leaves unproven, for each unsafe one
        self.deviation = 0.0  # the margins' standard deviation between scenarios, in pu
        # Each scenario's latest stretch, low and high, and its margin there, or 0 if it has none.
        self._latest = np.zeros((ledger.n_scenarios, 3))
        self._numbers = np.empty(ledger.n_scenarios, int)  # room for the kernels' results
        self._ends = np.empty(ledger.n_scenarios, "f4")

    @property
    def width(self) -> float:
        """The ticks over which a margin falls by one deviation, with a cap for flat margins."""
        return min(self.deviation / self.slope, self.ledger.top / 8)

    def _effort(self, numbers: Ints) -> int:
        return THOROUGH if self._is_thorough else SHARP if len(numbers) < _ROUGH_FROM else ROUGH

    def margins(self, n_first: int, position: float) -> Floats:
        """Return the margins of the first scenarios at one position, in pu."""
        ledger, numbers = self.ledger, np.arange(n_first)
        ledger.solve(numbers, position, position, self._effort(numbers))
        margins = ledger.verdicts["margin"][:n_first]
        if margins.min() < 0 and self.switch_to_double_precision(ledger.top, n_first):
            ledger.solve(numbers, position, position, THOROUGH)
        return margins

    def measure_excess(self, n_first: int, position: int) -> None:
        """Set `excess`, from those of the first scenarios that are unproven up to `position`."""
        ledger, numbers = self.ledger, np.flatnonzero(self.ledger.safe_to[:n_first] < position)
        ledger.solve(numbers, position, position, self._effort(numbers))
        n_unsafe = np.count_nonzero(ledger.verdicts["margin"][numbers] < 0)
        self.excess = (len(numbers) + 1) / (n_unsafe + 1)

    def try_stretch(self, n_first: int, high: int, *, retry_all: bool = False) -> None:
        """Have those of the first scenarios solved up to `high` that are unproven and may pass."""
        ledger, low = self.ledger, self.ledger.front
        per_pu = 0.0 if retry_all else self.width / (_OPTIMISM * self.deviation + 1e-100)
        safe_to, out = ledger.safe_to[:n_first], self._numbers
        numbers = out[: _choose(self._latest, safe_to, low, high, self._looseness, per_pu, out)]
        ledger.prove(numbers, high, self._effort(numbers))
        self.n_solved += len(numbers)
        self._learn(*_keep(self._latest, ledger.verdicts["margin"], numbers, low, high))

    def try_both_ways(self, other: "Estimates", numbers: Ints, high: int, other_high: int) -> int:
        """Have scenarios solved for this walk and the opposite one. Return how many are safe."""
        ledger, effort = self.ledger, self._effort(numbers)
        safe = ledger.prove_both_ways(other.ledger, numbers, high, other_high, effort)
        _keep(self._latest, ledger.verdicts["margin"], safe, -other_high, high)
        _keep(other._latest, ledger.verdicts["margin"], safe, -high, other_high)
        return len(safe)

    def _learn(self, count: int, gain: float, later: float, sooner: float) -> None:
        """Learn from the mean `gain` on stretches that began `later` and ended `sooner`."""
        ticks = sooner + self._looseness * later
        if later > max(abs(sooner), self.width / 2):
            looseness = (gain / self.slope - sooner) / later
            self._looseness = min(max(looseness, _LEAST_LOOSENESS), _MOST_LOOSENESS)
        elif gain * ticks > 0 and abs(sooner) > abs(later):  # the old slope counts as two margins
            self.slope = (count * gain / ticks + 2 * self.slope) / (count + 2)

    def reach(self, n_first: int, n_unproven: int) -> int:
        """Return about how far the next stretch can go, leaving `n_unproven` of the first."""
        ledger, ends, rank = self.ledger, self._ends[:n_first], min(max(n_unproven, 0), n_first - 1)
        _find_ends(self._latest, ledger.safe_to, ledger.front, self._looseness, self.slope, ends)
        ends.partition(rank)
        return int(min(ends[rank], ledger.top))

    def switch_to_double_precision(self, position: int, n_failures: int) -> bool:
        """Switch if that may mend many of `n_failures` at `position`, and say whether it did."""
        is_open = self.ledger.verdicts["is_open"] & (self.ledger.safe_to < position)
        if self._is_thorough or np.count_nonzero(is_open) <= _OPEN_SHARE * n_failures:
            return False
        self._is_thorough = True
        return True


@kernel
def _choose(
    latest: Floats, safe_to: Ints, low: int, high: int, looseness: float, ticks_per_pu: float,
    out: Ints,
) -> int:  # fmt: skip
    """Write to `out` the unproven scenarios that may pass this stretch, and return how many."""
    count = 0
    for number in range(len(safe_to)):
        if safe_to[number] < high:
            cut = looseness * abs(low - latest[number, 0]) + larger(latest[number, 1] - high, 0.0)
            out[count] = number
            if latest[number, 2] > -1:
                count += latest[number, 2] * ticks_per_pu + cut >= 0
            else:
                count += ticks_per_pu == 0 or high - low < latest[number, 1] - latest[number, 0]
    return count


@kernel
def _keep(
    latest: Floats, margins: Floats, numbers: Ints, low: int, high: int
) -> tuple[int, float, float, float]:
    """Keep the margins on a stretch, and return what `Estimates._learn` takes."""
    count, gain, later, sooner = 0, 0.0, 0.0, 0.0
    for index in range(len(numbers)):
        number = numbers[index]
        old, new = latest[number, 2], margins[number]
        if old != 0 and smaller(old, new) > -1:  # below −1, the flow has no solution
            count, gain = count + 1, gain + new - old
            later, sooner = later + low - latest[number, 0], sooner + latest[number, 1] - high
        latest[number, 0], latest[number, 1], latest[number, 2] = low, high, new
    share = 1 / larger(count, 1)
    return count, share * gain, share * later, share * sooner


@kernel
def _find_ends(
    latest: Floats, safe_to: Ints, low: int, looseness: float, slope: float, out: Floats
) -> None:
    """Write to `out` the end of the stretch from `low` on which each margin would be 0."""
    ticks_per_pu = 1 / slope
    for number in range(len(out)):
        gain = looseness * (low - latest[number, 0]) + latest[number, 2] * ticks_per_pu
        end = latest[number, 1] + gain
        if latest[number, 2] <= -1:
            end = low + (latest[number, 1] - latest[number, 0]) / 2
        out[number] = larger(end, safe_to[number])
