"""Compiled estimate of what all sites share: the share of devices on, and the loads' common factor.

Each site's p is taken as normal about its prediction. Shapes are as in `counts`.
"""

import math

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from pp_netsafe.common.arrays import Bools, Floats, Records
from pp_netsafe.loads import SCORE_LIMIT, SCORE_STEP
from pp_netsafe.simd.compiled import inlined, kernel
from pp_netsafe.simd.lanes import larger, smaller
from pp_netsafe.utility.estimation.counts import CONCENTRATION, reading_noise, summary_of

_NODES, _WEIGHTS = hermegauss(5)
_WEIGHTS /= _WEIGHTS.sum()
_DUTY_MEAN, _DUTY_STD, _LEAST_DUTY = 0.5, 0.3, 0.005
_WILD = 8.0  # deviations beyond which one meter pulls no harder
_MOST_SQUARE = 16.0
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
def _expect(
    site: Records, curve: Floats, summary: Floats, index: int, shift: float
) -> tuple[float, float, float]:
    """Return the mean and the variance of a site's p, and its slope in the load's score."""
    count, count_variance = summary[0, index], summary[1, index]
    score, score_variance, covariance = summary[2, index], summary[3, index], summary[4, index]
    std, mean, square, slope = math.sqrt(score_variance), 0.0, 0.0, 0.0
    for node in range(len(_NODES)):
        value = _at(curve, score + shift + std * _NODES[node])
        mean, square = mean + _WEIGHTS[node] * value, square + _WEIGHTS[node] * value * value
        slope += _WEIGHTS[node] * _NODES[node] * value / std
    rated = site.rated[0]
    variance = square - mean * mean + rated * (rated * count_variance + 2 * slope * covariance)
    return mean + rated * count, larger(0.0, variance) + reading_noise(site, curve, 0, count), slope


@inlined
def _duty(standardised: float) -> float:
    return smaller(1 - _LEAST_DUTY, larger(_LEAST_DUTY, _DUTY_MEAN + _DUTY_STD * standardised))


def hypotheses(
    sites: Records, prior: Floats, table: Floats, power: Floats, pooled: Bools, common: float,
    keep: float, find_duty: bool,
) -> tuple[Floats, float, float]:  # fmt: skip
    """Return equally likely rows of (duty, shift) that span their posterior, and two misfits.

    The duty is NaN unless `find_duty`. The surprise is the total p less its prediction, in
    deviations. The square sums the squares of the same at each site.
    """
    x, y, xx, xy, yy, surprise, square = _fit(
        sites, summary_of(sites, prior), table[0], power[0], pooled, common, keep, find_duty
    )
    # Two points along each uncertain axis of the covariance's Cholesky factor.
    along_x = math.sqrt(yy / (xx * yy - xy * xy))
    axes = [(along_x, -along_x * xy / yy)] * find_duty + [(0.0, 1 / math.sqrt(yy))] * (common > 0)
    reach = math.sqrt(len(axes))
    places = [(x + way * dx, y + way * dy) for dx, dy in axes for way in (-reach, reach)]
    points = [(_duty(x) if find_duty else np.nan, common * y) for x, y in places or [(x, y)]]
    return np.array(points), surprise, square


@kernel
def _fit(
    sites: Records, summary: Floats, curves: Floats, p: Floats, pooled: Bools, common: float,
    keep: float, find_duty: bool,
) -> tuple[float, float, float, float, float, float, float]:  # fmt: skip
    """Return the mean and the precision of a normal posterior, and the two misfits.

    It is found by Gauss-Newton in x and y, the duty and the shift in units of their priors.
    """
    x = y = surprise = square = 0.0
    xx, xy, yy = 1.0, 0.0, 1.0  # the precision
    for turn in range(4 if common > 0 else 2 if find_duty else 1):
        xx, xy, yy, pull_x, pull_y = 1.0, 0.0, 1.0, 0.0, 0.0
        missed, apart, together, lighter, square = 0.0, 1e-300, 0.0, 0.0, 0.0
        for index in range(len(sites)):
            site, n = sites[index], sites[index].n
            if not pooled[index]:
                continue
            if find_duty:
                middling = smaller(0.9, larger(0.1, _duty(x)))
                summary[0, index] = n * _duty(x)
                summary[1, index] = (
                    n * middling * (1 - middling) * (n + CONCENTRATION) / (1 + CONCENTRATION)
                )
            mean, variance, slope = _expect(site, curves[index], summary, index, common * y)
            by_x, by_y = find_duty * _DUTY_STD * n * site.rated[0], common * slope
            miss = p[index] - mean
            missed, apart, together = missed + miss, apart + variance, together + by_y
            square += smaller(_MOST_SQUARE, miss * miss / variance)
            lighter += summary[0, index] * site.rated_std[0] ** 2 / larger(1e-300, site.rated[0])
            reach = _WILD * math.sqrt(variance + by_x**2 + by_y**2)
            miss = (
                smaller(reach, larger(-reach, miss))
                + by_x * (_duty(x) - _DUTY_MEAN) / _DUTY_STD
                + by_y * y
            )
            xx, xy, yy = (
                xx + by_x**2 / variance,
                xy + by_x * by_y / variance,
                yy + by_y**2 / variance,
            )
            pull_x, pull_y = pull_x + by_x * miss / variance, pull_y + by_y * miss / variance
        if turn == 0:
            floor = _LIGHTER_ROOM * lighter * (1 - keep) if missed < 0 else 0.0
            surprise = missed / larger(floor, math.sqrt(apart + together**2))
        determinant = xx * yy - xy * xy
        x, y = (yy * pull_x - xy * pull_y) / determinant, (xx * pull_y - xy * pull_x) / determinant
    return x, y, xx, xy, yy, surprise, square


def couplings(sites: Records, belief: Floats, means: Floats) -> Floats:
    """Return each count's correlation with the fleets' total power, across the hypotheses.

    `means` has the mean counts under each hypothesis, and `belief` is their mixture.
    """
    mean, variance = summary_of(sites, belief)[:2]
    total = (means - mean) @ sites["rated"][:, 0]
    return total @ (means - mean) / np.sqrt(variance * len(means) * (total @ total) + 1e-24)
