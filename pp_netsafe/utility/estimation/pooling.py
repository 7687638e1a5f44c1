"""The estimate of what sites share: the loads' common factor, and the fleets' duties if unknown.

Each site's p is taken as normal about its prediction. Shapes are as in `counts`.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from pp_netsafe.common.arrays import Bools, Floats, Records
from pp_netsafe.loads import SCORE_LIMIT, SCORE_STEP, Groups
from pp_netsafe.simd.compiled import inlined, kernel
from pp_netsafe.simd.lanes import larger, smaller
from pp_netsafe.utility.estimation.counts import meter_variance
from pp_netsafe.utility.estimation.duty import DutyPrior, count_variance

_NODES, _WEIGHTS = hermegauss(5)
_WEIGHTS /= _WEIGHTS.sum()
_LEAST_DUTY = 0.005  # keeps the Beta distribution proper
# So that one bad meter cannot decide: the deviations beyond which it pulls no harder on what the
# sites share, and the most that its squared score counts against the load model.
_WILD, _MOST_SQUARE = 8.0, 16.0
# A weaker device runs for longer, so those that are on draw less than the mean rating, each by
# about variance / mean. Unlike chance, that does not average out over a large fleet. A shortfall is
# measured in at least this many times its sum, less what persisting load scores have absorbed.
_LIGHTER_ROOM = 4.0


@inlined
def _at(curve: Floats, score: float) -> float:
    place = smaller(len(curve) - 1.000001, larger(0.0, (score + SCORE_LIMIT) / SCORE_STEP))
    knot = int(place)
    return curve[knot] + (place - knot) * (curve[knot + 1] - curve[knot])


@kernel
def _expect(sites: Records, curves: Floats, summary: Floats, shift: float, out: Floats) -> None:
    """Write rows of the mean and variance of each site's p, and its slope in the load's score."""
    for index in range(len(sites)):
        curve, std = curves[index], math.sqrt(summary[3, index])
        mean = square = slope = 0.0
        for node in range(len(_NODES)):
            value = _at(curve, summary[2, index] + shift + std * _NODES[node])
            mean, square = mean + _WEIGHTS[node] * value, square + _WEIGHTS[node] * value * value
            slope += _WEIGHTS[node] * _NODES[node] * value / std
        variance = square - mean * mean + summary[1, index] + 2 * slope * summary[4, index]
        out[0, index], out[2, index] = mean + summary[0, index], slope
        out[1, index] = larger(0.0, variance) + meter_variance(sites[index], curve)


class Evidence(NamedTuple):
    """One reading of p, and what was believed before it."""

    sites: Records
    curves: Floats  # (sites, scores) of the load's p
    summary: Floats  # as `CountRows.summary`
    p_mw: Floats
    is_pooled: Bools  # the load sites that were read

    def compared(self, shift: float) -> tuple[Floats, Floats, Floats]:
        """Return each pooled site's reading less its prediction, its variance, and its slope."""
        out = np.empty((3, len(self.sites)))
        _expect(self.sites, self.curves, self.summary, shift, out)
        return np.where(self.is_pooled, self.p_mw - out[0], 0.0), out[1], out[2] * self.is_pooled


def misfits(
    evidence: Evidence, groups: Groups, common: float, shift: float, keep: float
) -> tuple[float, float]:
    """Return the total p less its prediction, in deviations, and the sum of each site's squared.

    `common` is the weight of the factor that the scores share, and `keep` their persistence. Each
    site's is measured from the estimated `shift`, or that factor would count once for every site.
    """
    miss, variance, slope = evidence.compared(0.0)
    std = math.sqrt(variance @ evidence.is_pooled + (common * slope.sum()) ** 2 + 1e-300)
    if (total := miss.sum()) < 0:
        size = len(miss)
        spread = (groups.rated_std[0, :size] / (groups.rated[0, :size] + 1e-300)) ** 2
        lighter = (evidence.summary[0] * spread) @ evidence.is_pooled
        std = max(std, _LIGHTER_ROOM * lighter * (1 - keep))
    if common:
        miss, variance, _ = evidence.compared(shift)
    return float(total / std), float(np.minimum(miss**2 / variance, _MOST_SQUARE).sum())


def shifts(evidence: Evidence, common: float) -> Floats:
    """Return equally likely shifts of all loads' scores, which span the shift's posterior."""
    if not common:
        return np.zeros(1)
    mean: Floats = np.zeros(1)
    for _ in range(4):
        mean, covariance = _refined(evidence, np.zeros((len(evidence.sites), 0)), common, mean)
    return common * (mean + np.sqrt(covariance[0]) * [-1, 1])


def duties_and_shifts(
    evidence: Evidence, groups: Groups, prior: DutyPrior, common: float
) -> tuple[Floats, Floats]:
    """Return equally likely hypotheses for unknown counts: the groups' duties, and a shift.

    All duties are a deviation too low in one hypothesis and too high in the next, as errors that
    go together are the riskiest.
    """
    size, n, rated = len(evidence.sites), groups.n_devices, groups.rated[0]
    by_site = np.zeros((size, prior.factors.shape[1]))
    np.add.at(by_site, groups.site, (n * rated)[:, None] * prior.factors)
    by_site *= evidence.is_pooled[:, None]
    mean: Floats = np.zeros(by_site.shape[1] + 1)
    summary = evidence.summary.copy()
    summary[4] = 0
    for _ in range(4 if common else 2):
        duty = prior.mean + prior.factors @ mean[:-1]
        middling = duty.clip(0.1, 0.9)
        variance = rated**2 * count_variance(n, middling)
        variance += groups.rated_std[0] ** 2 * n * middling * (1 - middling)
        summary[:2] = [
            np.bincount(groups.site, part, size) for part in (n * rated * duty, variance)
        ]
        mean, covariance = _refined(evidence._replace(summary=summary), by_site, common, mean)

    duty = prior.mean + prior.factors @ mean[:-1]
    std = np.sqrt((prior.factors @ covariance[:-1, :-1] * prior.factors).sum(axis=1))
    total = np.append((n * rated) @ prior.factors, 0)  # the slopes of all fleets' power
    with_duty = covariance[-1] @ total / math.sqrt(total @ covariance @ total + 1e-300)
    apart = math.sqrt(max(covariance[-1, -1] - with_duty**2, 0))
    ways = np.array([[-1, 0], [1, 0], [0, -1], [0, 1]]) * 2**0.5 if common else [[-1, 0], [1, 0]]
    duties = np.clip(duty + np.array(ways)[:, :1] * std, _LEAST_DUTY, 1 - _LEAST_DUTY)
    return duties, common * (mean[-1] + np.array(ways) @ [with_duty, apart])


def _refined(
    evidence: Evidence, by_duty: Floats, common: float, mean: Floats
) -> tuple[Floats, Floats]:
    """Return the mean and covariance of the shared factors after a Gauss-Newton step from `mean`.

    They are standard normal beforehand: those of the duties, by which each site's p has the slopes
    `by_duty`, and last that of the loads.
    """
    miss, variance, slope = evidence.compared(common * mean[-1])
    slopes = np.column_stack([by_duty, common * slope])
    reach = _WILD * np.sqrt(variance + (slopes**2).sum(axis=1))
    weighed = slopes.T / variance
    covariance = np.linalg.inv(np.eye(len(mean)) + weighed @ slopes)
    return covariance @ (weighed @ (miss.clip(-reach, reach) + slopes @ mean)), covariance


def couplings(summary: Floats, means: Floats) -> Floats:
    """Return the correlation of each site's fleet power with the total, across the hypotheses.

    `means` has the mean power under each hypothesis, and `summary` is of their mixture. Without
    this, the risk on correlated load is over half as high again where no command is reported.
    """
    apart = means - summary[0]
    total = apart.sum(axis=1)
    return total @ apart / np.sqrt(summary[1] * len(means) * (total @ total) + 1e-36)
