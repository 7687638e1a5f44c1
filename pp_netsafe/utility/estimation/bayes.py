"""Bayes' rule for each site's on-count and load scores: the paper's equation (13), compiled.

Shapes are as in `counts`.
"""

import math

import numpy as np

from pp_netsafe.common.arrays import Bools, Floats, Records
from pp_netsafe.loads import SCORE_LIMIT, SCORE_STEP
from pp_netsafe.simd.compiled import inlined, kernel
from pp_netsafe.simd.lanes import larger, smaller
from pp_netsafe.utility.estimation.counts import NEGLIGIBLE, meter_variance

# Squared distances, in standard deviations, past which a prior or every count is rejected. Both lie
# beyond the model's last score of 6, so that a right model hardly ever is.
_SURPRISING, _UNEXPLAINED = 36.0, 60.0
_FAR = 16.0  # a knot this much further than the best fit has no weight
# How one count explains a reading. `nearness` is exp(−distance²/2), and NaN until it is worked out.
FIT = np.dtype([("nearness", "f8"), ("likelihood", "f8"), ("moments", "f8", (4,))])


@inlined
def _crossing(curve: Floats, value: float) -> int:
    """Return the piece of a monotone curve on which it meets `value`, or the nearest."""
    rising, piece = curve[-1] >= curve[0], 0
    for knot in range(1, len(curve) - 1):
        piece += (curve[knot] <= value) == rising
    return piece


@kernel
def _explain(
    curve: Floats, rest: float, noise: float, mean: float, variance: float
) -> tuple[float, float, float, float]:
    """Explain `rest` as load plus noise, given a normal prior on the load's score.

    Returns the squared distance, the variance of `rest`, and the score's mean and variance, all
    from the straight piece of the curve that fits best. The search starts where the curve meets
    `rest` and walks towards the prior's mean. Where the curve flattens the posterior is wide and
    skewed, and is summed over the knots instead.
    """
    crossing, per_noise, per_variance = _crossing(curve, rest), 1 / noise, 1 / variance
    goal = int(smaller(len(curve) - 2, larger(0.0, (mean + SCORE_LIMIT) / SCORE_STEP)))
    best, best_score, best_slope = np.inf, mean, 0.0
    piece, way = crossing, 1 if goal >= crossing else -1
    while piece != goal + way:
        left = piece * SCORE_STEP - SCORE_LIMIT
        slope = (curve[piece + 1] - curve[piece]) / SCORE_STEP
        miss = rest - curve[piece] - slope * (mean - left)
        score = mean + variance * slope * miss / (slope * slope * variance + noise)
        score = smaller(left + SCORE_STEP, larger(left, score))
        misfit = (miss - slope * (score - mean)) ** 2 * per_noise
        distance = misfit + (score - mean) ** 2 * per_variance
        if distance < best:
            best, best_score, best_slope = distance, score, slope
        elif misfit > best:
            break
        piece += way
    total = best_slope * best_slope * variance + noise
    narrowed = variance * noise / total
    if narrowed < (SCORE_STEP / 2) ** 2:
        return best, total, best_score, narrowed
    mass = first = second = 0.0
    for way in (-1, 1):
        knot = crossing + (way > 0)
        while 0 <= knot < len(curve):
            score = knot * SCORE_STEP - SCORE_LIMIT
            excess = (rest - curve[knot]) ** 2 * per_noise - best
            if excess >= _FAR and (curve[knot] - rest) * (curve[-1] - curve[0]) * way >= 0:
                break  # the curve only moves further away
            excess += (score - mean) ** 2 * per_variance
            if excess < _FAR:
                weight = math.exp(-larger(-_FAR, excess) / 2)
                mass += weight
                first += weight * score
                second += weight * score**2
            knot += way
    if mass < 0.1:
        return best, total, best_score, narrowed
    total = 2 * math.pi * variance * noise / (mass * SCORE_STEP) ** 2
    spread = larger((SCORE_STEP / 2) ** 2, second / mass - (first / mass) ** 2)
    return best, total, first / mass, spread


@kernel
def _weigh(
    site: Records, states: Records, rows: Floats, curves: tuple[Floats, Floats],
    reading: tuple[float, float], shift: float, use_q: bool, limit: float, fits: Records,
) -> bool:  # fmt: skip
    """Turn the prior in `rows` into the posterior, if some count is within the distance `limit`."""
    lowest, highest = smaller(curves[0][-1], curves[0][0]), larger(curves[0][-1], curves[0][0])
    nearest = total = 0.0
    for count in range(site.n_rows):
        mass, fit, state = rows[count, 0], fits[count], states[site.first + count]
        if mass < NEGLIGIBLE:
            continue
        if math.isnan(fit.nearness):
            rest = reading[0] - state.power[0]
            beyond = larger(0.0, larger(rest - highest, lowest - rest))
            fit.nearness = fit.likelihood = 0.0
            if beyond**2 > _UNEXPLAINED * (state.variance[0] + meter_variance(site, curves[0])):
                continue
            distance, spread = 0.0, 1.0
            for part in range(2):
                curve, mean = curves[1] if part else curves[0], rows[count, 1 + part] / mass
                variance = larger(1e-9, rows[count, 3 + part] / mass - mean * mean)
                rest = reading[part] - state.power[part]
                noise = state.variance[part] + meter_variance(site, curve)
                misfit, width, score, variance = _explain(
                    curve, rest, noise, mean + shift, variance
                )
                fit.moments[part], fit.moments[2 + part] = score, score * score + variance
                if part == 0 or use_q:
                    distance, spread = distance + misfit, spread * width
            fit.nearness = math.exp(-distance / 2)
            fit.likelihood = fit.nearness / math.sqrt(spread)
        nearest = larger(fit.nearness * smaller(1.0, mass * site.n_rows), nearest)
        total += mass * fit.likelihood
    if not (nearest > math.exp(-limit / 2) and 0 < total < np.inf):
        return False
    for count in range(site.n_rows):
        mass = (
            rows[count, 0] * fits[count].likelihood / total if rows[count, 0] >= NEGLIGIBLE else 0.0
        )
        rows[count, 0] = mass
        for moment in range(4):
            rows[count, 1 + moment] = mass * fits[count].moments[moment] if mass > 0 else 0.0
    return True


@inlined
def _take(site: Records, belief: Floats, rows: Floats) -> None:
    for count in range(site.n_rows):
        for moment in range(5):
            rows[count, moment] = belief[site.first + count, moment]


@inlined
def _forget(site: Records, fits: Records) -> None:
    for count in range(site.n_rows):
        fits[count].nearness = np.nan


@kernel
def update(
    sites: Records, states: Records, priors: Floats, shifts: Floats, blank: Floats, table: Floats,
    power: Floats, use_q: bool, belief: Floats, means: Floats, unexplained: Bools, first: int,
    stop: int, rows: Floats, fits: Records,
) -> None:  # fmt: skip
    """Add the posterior of sites `first` to `stop` to `belief`, averaged over some hypotheses.

    Each has one of `shifts` of the load's scores, and one of `priors`, or the only one. `means`
    gets the fleets' mean p under each: (hypotheses, sites). A site whose prior does not fit its
    reading starts from `blank`. If that does not fit either, it is marked `unexplained`. Such a
    site, and one that was not read, keeps its prior. `rows` and `fits` are room for one site.
    """
    for index in range(first, stop):
        site, reading = sites[index], (power[0, index], power[1, index])
        curves, fitted_shift = (table[0, index], table[1, index]), np.nan
        for point in range(len(shifts)):
            prior, shift = priors[point % len(priors)], 0.0 if site.is_sgen else shifts[point]
            if shift != fitted_shift:  # hypotheses that differ only in the duty share their fits
                _forget(site, fits)
            fitted_shift = shift
            _take(site, prior, rows)
            if not (
                math.isnan(reading[0])
                or _weigh(site, states, rows, curves, reading, shift, use_q, _SURPRISING, fits)
            ):
                _forget(site, fits)
                fitted_shift = np.nan
                _take(site, blank, rows)
                if not _weigh(site, states, rows, curves, reading, 0.0, use_q, _UNEXPLAINED, fits):
                    unexplained[index] = True
                    _take(site, prior, rows)
            mass = mean = 0.0
            for count in range(site.n_rows):
                row = site.first + count
                mass, mean = mass + rows[count, 0], mean + states[row].power[0] * rows[count, 0]
                for moment in range(5):
                    belief[row, moment] += rows[count, moment] * (1 / len(shifts))
            means[point, index] = mean / mass
