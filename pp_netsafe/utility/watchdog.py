"""Checks the aggregator's reports against the meters.

If the reports are right, the total reading less its prediction has mean zero. A two-sided CUSUM
(Page, 1954) of that surprise finds a steady bias in some steps, and a gross one at once.
"""

import math
from dataclasses import dataclass

_SLACK, _THRESHOLD = 0.4, 14.0  # in deviations of the surprise
_GROSS = 6.0
DISTRUST_STEPS = 60


@dataclass(frozen=True)
class Watchdog:
    """The sums of surprises upwards and downwards, and the steps of distrust still to run."""

    above: float = 0.0
    below: float = 0.0
    distrust: int = 0

    def after(self, surprise: float, disobeyed: bool) -> "Watchdog":
        """Take in one step. `surprise` is NaN where there was no prediction."""
        above, below = self.above, self.below
        if not math.isnan(surprise):
            above, below = max(above + surprise - _SLACK, 0.0), max(below - surprise - _SLACK, 0.0)
        if disobeyed or abs(surprise) > _GROSS or max(above, below) > _THRESHOLD:
            # Half the evidence stays, so that a fault that goes on is found again sooner.
            return Watchdog(min(above, _THRESHOLD) / 2, min(below, _THRESHOLD) / 2, DISTRUST_STEPS)
        return Watchdog(above, below, max(self.distrust - 1, 0))
