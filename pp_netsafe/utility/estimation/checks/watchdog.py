"""Checks the aggregator's reports against the meters.

If the reports are right, the total reading less its prediction has mean zero. A two-sided CUSUM
(Page, 1954) of that surprise finds a steady bias in some steps, and a gross one at once. One
gross surprise may be a bad reading, so it costs less trust than a second does.
"""

import math
from dataclasses import dataclass

# In deviations of the surprise. An honest report trips the sums about once in 300,000 steps, and
# a bias of one deviation does in about 25.
_SLACK, _THRESHOLD, _GROSS = 0.4, 14.0, 6.0
# Distrust lasts longer than the sums need to find the same fault again.
_DISTRUST_STEPS, _FIRST_DISTRUST_STEPS = 60, 12
_PROBATION_STEPS = 120


@dataclass(frozen=True)
class Watchdog:
    """The sums of surprises upwards and downwards, and the steps of distrust still to run."""

    above: float = 0.0
    below: float = 0.0
    distrust: int = 0
    probation: int = 0  # the steps for which a gross surprise still counts as a repeat

    def after(self, surprise: float, disobeyed: bool) -> "Watchdog":
        """Take in one step. `surprise` is NaN where there was no prediction."""
        above, below = self.above, self.below
        if not math.isnan(surprise):
            step = min(max(surprise, -_GROSS), _GROSS)
            above, below = max(above + step - _SLACK, 0.0), max(below - step - _SLACK, 0.0)
        gross = abs(surprise) > _GROSS
        if disobeyed or gross or max(above, below) > _THRESHOLD:
            first = gross and not (disobeyed or self.probation)
            steps = _FIRST_DISTRUST_STEPS if first else _DISTRUST_STEPS
            # Half the evidence stays, so that a fault that goes on is found again sooner.
            above, below = min(above, _THRESHOLD) / 2, min(below, _THRESHOLD) / 2
            return Watchdog(above, below, steps, _PROBATION_STEPS)
        return Watchdog(above, below, max(self.distrust - 1, 0), max(self.probation - 1, 0))
