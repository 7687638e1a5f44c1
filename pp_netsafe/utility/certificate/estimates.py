"""Estimates of where each scenario turns unsafe, from its latest margin. They prove nothing."""

import numpy as np

from pp_netsafe.common.arrays import Floats, Ints
from pp_netsafe.grid import ROUGH, SHARP, THOROUGH
from pp_netsafe.utility.certificate.ledger import Ledger

# What a margin gains when a stretch begins a tick later, in units of when it ends a tick sooner.
_LEAST_LOOSENESS, _MOST_LOOSENESS = 0.08, 3.0
_DEEPEST = 2.0  # in widths: once so much is cut off its stretch, any failure is tried again
_FINEST = 1 / 32  # in widths: a shorter stretch is not worth a pass
_ROUGH_FROM = 1000  # scenarios in one pass. Most of so many are far from any limit.
_OPEN_SHARE = 0.25  # of the failures, from which double precision is worth its time


class Estimates:
    """Chooses the scenarios that a `ledger` solves, and learns from their margins.

    `slope` is the margin that a scenario loses per tick, and `deviation` the standard deviation of
    the margins between scenarios, both in pu.
    """

    def __init__(self, ledger: Ledger) -> None:
        self.ledger, self.n_solved, self._is_thorough = ledger, 0, False
        self.slope, self.deviation, self._looseness = 1.0, 0.0, _LEAST_LOOSENESS
        # Each scenario's latest stretch, and its margin there, which is 0 if it has none.
        self._low, self._high, self._margin = np.zeros((3, ledger.n_scenarios))

    @property
    def width(self) -> float:
        """The ticks over which a margin falls by one deviation."""
        return min(self.deviation / self.slope, self.ledger.top / 4)

    @property
    def finest(self) -> int:
        """The ticks of the shortest stretch."""
        return max(int(_FINEST * min(self.width, self.ledger.top / 16)), 1)

    def _effort(self, numbers: Ints) -> int:
        return THOROUGH if self._is_thorough else SHARP if len(numbers) < _ROUGH_FROM else ROUGH

    def margins(self, n_first: int, position: float) -> Floats:
        """Return the margins of the first scenarios at one position."""
        ledger, numbers = self.ledger, np.arange(n_first)
        ledger.solve(numbers, position, position, self._effort(numbers))
        margins = ledger.verdicts["margin"][:n_first]
        if margins.min() < 0 and self.use_double_precision(n_first, ledger.top, n_first):
            ledger.solve(numbers, position, position, THOROUGH)
        return margins

    def n_unsafe(self, n_first: int, position: int) -> int:
        """Return how many of the first scenarios fail at `position` itself."""
        numbers = (self.ledger.safe_to[:n_first] < position).nonzero()[0]
        self.ledger.solve(numbers, position, position, self._effort(numbers))
        self._note(numbers, position, position)
        return int(np.count_nonzero(self.ledger.verdicts["margin"][numbers] < 0))

    def try_stretch(self, n_first: int, high: int, *, retry_all: bool = False) -> None:
        """Have the unproven among the first scenarios solved from the front to `high`.

        One that has failed is left out until enough is cut off the stretch on which it did.
        """
        ledger, low, width = self.ledger, self.ledger.front, self.width
        numbers = (ledger.safe_to[:n_first] < high).nonzero()[0]
        if not retry_all:
            cut = 2 * self._looseness * abs(low - self._low[numbers])
            cut += 3 * np.maximum(self._high[numbers] - high, 0)
            depth = -self._margin[numbers] * (width / (self.deviation + 1e-100))
            numbers = numbers[np.minimum(depth, _DEEPEST * width) <= cut]
        ledger.prove(numbers, high, self._effort(numbers))
        self.n_solved += len(numbers)
        self._note(numbers, low, high)

    def try_both_ways(self, other: "Estimates", numbers: Ints, high: int, other_high: int) -> int:
        """Have scenarios solved for this walk and the opposite one. Return how many are safe."""
        effort = self._effort(numbers)
        safe = self.ledger.prove_both_ways(other.ledger, numbers, high, other_high, effort)
        margins = self.ledger.verdicts["margin"][safe].astype("f4")
        self._low[safe], self._high[safe], self._margin[safe] = -other_high, high, margins
        other._low[safe], other._high[safe], other._margin[safe] = -high, other_high, margins
        return len(safe)

    def _note(self, numbers: Ints, low: int, high: int) -> None:
        """Keep the new margins on a stretch, and learn from how they have changed."""
        old, new = self._margin[numbers], self.ledger.verdicts["margin"][numbers]
        is_known = (old != 0) & (np.minimum(old, new) > -1)
        if count := len(again := numbers[is_known]):
            gain = (new - old)[is_known].sum() / count
            later, sooner = (low - self._low[again]).sum(), (self._high[again] - high).sum()
            self._learn(count, gain, later / count, sooner / count)
        self._low[numbers], self._high[numbers], self._margin[numbers] = low, high, new.astype("f4")

    def _learn(self, count: int, gain: float, later: float, sooner: float) -> None:
        """Learn from `count` margins whose stretches began `later` and ended `sooner`."""
        ticks, width = sooner + self._looseness * later, self.width
        is_clear = abs(gain) > self.deviation / 8 or abs(ticks) > width / 8
        if later > max(abs(sooner), width / 2):
            looseness = (gain / self.slope - sooner) / later
            self._looseness = min(max(looseness, _LEAST_LOOSENESS), _MOST_LOOSENESS)
        elif is_clear and gain * ticks > 0 and abs(sooner) > abs(later):
            self.slope = (gain / ticks * count + self.slope * 2) / (count + 2)

    def reach(self, n_first: int, n_unproven: int, low: int) -> int:
        """Return about how far a stretch from `low` can go with `n_unproven` of the first."""
        ledger, rank = self.ledger, min(max(n_unproven, 0), n_first - 1)
        ends = self._high[:n_first] + self._looseness * (low - self._low[:n_first])
        ends += self._margin[:n_first] * (1 / self.slope)
        ends = np.maximum(ends, ledger.safe_to[:n_first]).astype("f4")
        ends.partition(rank)
        return int(min(ends[rank], ledger.top))

    def use_double_precision(self, n_first: int, position: int, allowed: int) -> bool:
        """Turn to double precision, if that may prove many more at `position`. Say if it did."""
        ledger = self.ledger
        is_open = ledger.verdicts["is_open"][:n_first] & (ledger.safe_to[:n_first] < position)
        if self._is_thorough or np.count_nonzero(is_open) <= _OPEN_SHARE * allowed:
            return False
        self._is_thorough, self._margin[:n_first][is_open] = True, 0
        return True
