"""The next step's distribution from the Kalman filter's joint posterior.

Each bus has three normal variables: its next p, its next q and its on-count now. With Λ the
Cholesky factor of their own covariance, and Q·diag(λ)·Qᵀ the whitened low-rank part, a draw is

    mean + Λ·(z + Q·diag(√(1 + λ) − 1)·Qᵀ·z),    z standard normal.

So a scenario keeps what a sensor has said about a sum of buses. Each variable is then read as a
score. That of the count picks from a distribution over whole numbers with the same mean and about
the same variance, and that of the load takes on the model's skew, so small buses keep their tails.
"""

import math

import numpy as np
from scipy import special

from pp_netsafe.common.arrays import Floats, Records
from pp_netsafe.loads import SCORES, Sites
from pp_netsafe.simd.compiled import kernel
from pp_netsafe.simd.lanes import larger, smaller
from pp_netsafe.utility.estimation import METER, WEIGHTS, KalmanPosterior, eigenpairs
from pp_netsafe.utility.sampling.layout import (
    LOADING,
    MAX_FACTORS,
    N_PICKS,
    PICKS_PER_SCORE,
    NextStepDistribution,
    lay_out,
)
from pp_netsafe.utility.sampling.phases import pooled_counts

_LEAST_NARROWING = 0.02  # of a direction's variance. One that is narrowed less is left wide.
_LEAST_COUNT_VARIANCE = 0.05
_MOST_SKEW = 0.7  # of the model's: the error of its mean has none


def joint_distribution(
    sites: Sites, posterior: KalmanPosterior, table: Floats
) -> NextStepDistribution:
    """Return the distribution with one site for each bus and each source, and no switching."""
    states = posterior.estimate.states
    belief, size = posterior.estimate.ahead(table), states.n_loads
    mean, own = belief.mean[:size], belief.own[:size].copy()
    # A source cannot take a range of values, so a doubt about one widens it instead.
    own[states.sources, 0, 0] += posterior.rival[states.sources, 0] ** 2
    diagonal = np.einsum("bii->bi", own)
    diagonal += 1e-6 * diagonal + 1e-18
    root = np.linalg.cholesky(own)
    whitened = (np.linalg.inv(root) @ belief.factors[:size]).reshape(3 * size, -1)
    values, mixing = eigenpairs(
        whitened.T @ whitened, belief.weights, MAX_FACTORS, _LEAST_NARROWING
    )
    values, loadings = np.maximum(values, -1), (whitened @ mixing).reshape(size, 3, -1)
    std = np.sqrt(np.maximum(diagonal + (root @ loadings) ** 2 @ values, 1e-6 * diagonal))

    meters = np.zeros(size, METER)
    meters["n"] = n = states.n_devices[:size]
    meters["first"] = np.cumsum(n + 1) - n - 1
    meters["rated"], meters["rated_std"] = states.rated.T[:size], states.rated_std.T[:size]
    edge = np.minimum(std[:, 2], n) / 4
    count = np.clip(pooled_counts(mean[:, 2], sites, states.block_of_site), edge, n - edge)
    load = mean[:, :2] + (mean[:, 2] - count)[:, None] * meters["rated"]
    by_block = [
        states.by_block(np.sort(table).swapaxes(1, 2), is_sgen) for is_sgen in (False, True)
    ]
    curves = _curves(np.add(*by_block).swapaxes(1, 2)[:, :size], load.T, std[:, :2].T)
    node, none = np.append(sites.node[states.first_site], sites.source_inputs), np.zeros(size)
    chances = np.zeros((size + int(n.sum()), 5))
    _count_chances(meters, count, std[:, 2] ** 2, chances)
    laid_out, outcomes, curves = lay_out(meters, node, chances, curves, none, none, 0.0, 0.0)
    weights = root / std[..., None]
    laid_out["own_p"], laid_out["count_weights"] = weights[:, 0, 0], weights[:, 2]
    laid_out["tied_q"], laid_out["own_q"] = weights[:, 1, :2].T
    below = special.ndtri(outcomes["below"] / N_PICKS) * PICKS_PER_SCORE + N_PICKS // 2
    outcomes["below"] = np.clip(below, 0, N_PICKS)
    even = len(values) + len(values) % 2
    gains, columns = np.zeros(even, "f4"), np.zeros((size, even, 3), "f4")
    gains[: len(values)], columns[:, : len(values)] = (
        np.sqrt(1 + values) - 1,
        loadings.swapaxes(1, 2),
    )
    return NextStepDistribution(
        laid_out, outcomes, curves, np.zeros((4, size)), sites.fixed, True,
        columns.view(LOADING)[..., 0], gains,
    )  # fmt: skip


def _curves(table: Floats, mean: Floats, std: Floats) -> Floats:
    """Return quantiles with this mean and slope, and the skew of `table` where little is known."""
    centred = table - (table @ WEIGHTS)[..., None]
    slope = (centred @ (WEIGHTS * SCORES))[..., None]
    is_spread = slope > 1e-9
    slope = np.where(is_spread, slope, 1.0)
    share = _MOST_SKEW * np.minimum(std[..., None] / slope, 1) ** 2 * is_spread
    shape = SCORES + share * (centred / slope - SCORES)
    return np.ascontiguousarray(mean[..., None] + std[..., None] * shape)


@kernel
def _count_chances(meters: Records, mean: Floats, variance: Floats, belief: Floats) -> None:
    """Fill a zeroed belief, as in `counts`, to have each count's mean and about its variance.

    It is a binomial distribution raised to a power, which narrows or widens it, and then tilted
    until its mean is right (Conway and Maxwell's binomial).
    """
    for index in range(len(meters)):
        n, rows = meters[index].n, belief[meters[index].first :]
        share = smaller(1 - 1e-6, larger(1e-6, mean[index] / larger(1, n)))
        power = smaller(
            1e6, n * share * (1 - share) / larger(_LEAST_COUNT_VARIANCE, variance[index])
        )
        tilt = power * math.log(share / (1 - share))
        for count in range(n):  # the spare columns are read as scores that do not persist
            rows[count + 1, 1] = rows[count, 1] + power * math.log((n - count) / (count + 1))
        for _ in range(30):
            top, mass, first, second = -np.inf, 0.0, 0.0, 0.0
            for count in range(n + 1):
                top = larger(rows[count, 1] + tilt * count, top)
            for count in range(n + 1):
                rows[count, 0] = weight = math.exp(rows[count, 1] + tilt * count - top)
                miss = count - mean[index]
                mass, first, second = (
                    mass + weight,
                    first + weight * miss,
                    second + weight * miss**2,
                )
            if abs(first) < 1e-3 * mass:
                break
            tilt -= smaller(2.0, larger(-2.0, first / second))
        for count in range(n + 1):
            rows[count, 0], rows[count, 1] = rows[count, 0] / mass, 0.0
