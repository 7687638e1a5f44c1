"""Checks the load model against the meters, so that a wrong one is not believed for long.

If the model is right, the readings less their predictions have the predicted variance. Two CUSUM
tests (Page, 1954) look for a larger one: bus by bus, which shows a spread that is too small, and in
the sum over the buses, which shows a correlation that is too low.
"""

import math
from dataclasses import dataclass

# The ratio of variances that each test looks for, and its threshold in log-likelihood. The
# sum gives one score a step and the buses many, so its test needs a larger ratio and less evidence.
_BUS_RATIO, _BUS_THRESHOLD = 1.3, 30.0
_SUM_RATIO, _SUM_THRESHOLD = 1.6, 9.0
_LEAST_STEPS = 6  # to reach a threshold, so that a few bad readings cannot


@dataclass(frozen=True)
class Misfit:
    """The evidence against the model, in units of each test's threshold."""

    by_bus: float = 0.0
    in_sum: float = 0.0
    is_wrong: bool = False

    def after(self, square: float, n_sites: int, surprise: float) -> "Misfit":
        """Take in the summed `square` of the sites' scores, and the score of their sum or NaN."""
        if self.is_wrong and math.isnan(surprise):
            return self  # while the counts are unknown, too much would pass as a fit
        by_bus = _added(self.by_bus, square, n_sites, _BUS_RATIO, _BUS_THRESHOLD)
        in_sum = self.in_sum
        if not math.isnan(surprise):
            in_sum = _added(in_sum, surprise**2, 1, _SUM_RATIO, _SUM_THRESHOLD)
        # The verdict stands until the evidence has faded, so that the filters do not alternate.
        lingers = self.is_wrong and (by_bus > 0 or in_sum > 1 / 3)
        return Misfit(by_bus, in_sum, lingers or max(by_bus, in_sum) >= 1)


def _added(evidence: float, square: float, size: int, ratio: float, threshold: float) -> float:
    step = (square * (1 - 1 / ratio) - size * math.log(ratio)) / 2 / threshold
    return min(max(evidence + min(step, 1 / _LEAST_STEPS), 0.0), 1.0)
