"""Compiled steps of the filter for each site's on-count N and load scores z.

A *belief* has one row for every count 0..n of every site, from `site.first`. The row holds
P(N) times [1, E z_p, E z_q, E z_p², E z_q²] given that count, so beliefs mix by plain sums.
`sites` is (sites,) of METER; `table` is (2, sites, scores); `power` is (2, sites).
"""

import math

import numpy as np

from pp_netsafe.arrays import Bools, Floats, Records
from pp_netsafe.compiled import inlined, kernel
from pp_netsafe.utility.loads import SCORE_LIMIT, SCORE_STEP

METER = np.dtype(
    [
        ("n", "i8"),
        ("first", "i8"),
        ("rated", "f8", (2,)),
        ("rated_std", "f8", (2,)),
        ("is_sgen", "?"),
    ],
    align=True,
)
_NEGLIGIBLE = 1e-10
# Squared distances, in standard deviations, past which a prior or every count is rejected.
_SURPRISING, _UNEXPLAINED = 36.0, 60.0
# How widely buses' shares of on devices spread about the common one, as a Beta's a + b.
CONCENTRATION = 30.0


@inlined
def switch_chances(shares: Floats, site: int, command: float) -> tuple[float, float]:
    """Return the chance that an off device goes on, and that an on device goes off."""
    w_on, w_off, held_off, held_on = (
        shares[0, site],
        shares[1, site],
        shares[2, site],
        shares[3, site],
    )
    return (
        w_on + (1 - w_on - held_off) * max(command, 0.0),
        w_off + (1 - w_off - held_on) * max(-command, 0.0),
    )


@kernel
def age_scores(sites: Records, belief: Floats, keep: float, common: float, pooled: Bools) -> Floats:
    """Return the belief one AR(1) step on. At `pooled` sites, a shift adds the common part."""
    out = np.empty_like(belief)
    for index in range(len(sites)):
        fresh = max(1 - keep**2 - pooled[index] * common**2, 1e-4)
        for row in range(sites[index].first, sites[index].first + sites[index].n + 1):
            out[row, 0] = belief[row, 0]
            for part in range(2):
                out[row, 1 + part] = keep * belief[row, 1 + part]
                out[row, 3 + part] = keep**2 * belief[row, 3 + part] + fresh * belief[row, 0]
    return out


@kernel
def _switch(rows: Floats, chance: float, up: bool, out: Floats) -> None:
    """Let each off (`up`) or on device switch with `chance`, binomially."""
    n = len(rows) - 1
    out[:] = 0.0
    chance = min(max(chance, 1e-15), 1 - 1e-15)
    odds = chance / (1 - chance)
    for count in range(n + 1):
        if rows[count, 0] < _NEGLIGIBLE:
            continue
        trials = n - count if up else count
        mode = min(int((trials + 1) * chance), trials)
        log_peak = mode * math.log(odds) + trials * math.log1p(-chance)
        if 0 < mode < trials:
            log_peak += (
                math.lgamma(trials + 1) - math.lgamma(mode + 1) - math.lgamma(trials - mode + 1)
            )
        peak = math.exp(log_peak)
        for way in (1, -1):
            k, mass = mode, peak
            while 0 <= k <= trials and mass * rows[count, 0] > _NEGLIGIBLE:
                if way == 1 or k != mode:
                    for moment in range(5):
                        out[count + k if up else count - k, moment] += mass * rows[count, moment]
                mass *= odds * (trials - k) / (k + 1) if way == 1 else k / (odds * (trials - k + 1))
                k += way


@kernel
def move_counts(sites: Records, belief: Floats, shares: Floats, command: float) -> Floats:
    """Return the belief after one step of switching.

    Switching both ways equals switching off and then on, with the first chance raised to make up
    for the devices that come back. Past a sum of 1, the same holds after swapping on and off.
    """
    out, middle = belief.copy(), np.empty_like(belief)
    for index in range(len(sites)):
        own = slice(sites[index].first, sites[index].first + sites[index].n + 1)
        on, off = switch_chances(shares, index, command)
        if on + off > 1:
            out[own] = belief[own][::-1]
            on, off = 1 - off, 1 - on
        _switch(out[own], off / max(1 - on, 1e-300), False, middle[own])
        _switch(middle[own], on, True, out[own])
    return out


@kernel
def reset_counts(sites: Records, belief: Floats, duty: float) -> Floats:
    """Return the belief with its counts forgotten: beta-binomial about `duty`, or flat if NaN."""
    out = np.empty_like(belief)
    a, b = (1.0, 1.0) if math.isnan(duty) else (duty * CONCENTRATION, (1 - duty) * CONCENTRATION)
    for index in range(len(sites)):
        n, first = sites[index].n, sites[index].first
        mass, total = 1.0, 0.0
        for count in range(n + 1):
            out[first + count, 0] = mass
            total += mass
            mass *= (n - count) * (count + a) / ((count + 1) * max(n - count - 1 + b, 1e-300))
        for moment in range(4, -1, -1):
            mean = belief[first : first + n + 1, moment].sum() / total
            for row in range(first, first + n + 1):
                out[row, moment] = out[row, 0] * mean
    return out


@kernel
def summarise(sites: Records, belief: Floats) -> Floats:
    """Return rows of E N, Var N, E z_p, Var z_p and Cov(N, z_p), by site."""
    out = np.empty((5, len(sites)))
    for index in range(len(sites)):
        mass = n1 = n2 = z1 = z2 = nz = 0.0
        for count in range(sites[index].n + 1):
            row = sites[index].first + count
            mass += belief[row, 0]
            n1, n2 = n1 + count * belief[row, 0], n2 + count * count * belief[row, 0]
            z1, z2, nz = z1 + belief[row, 1], z2 + belief[row, 3], nz + count * belief[row, 1]
        n1, z1 = n1 / mass, z1 / mass
        out[0, index], out[1, index] = n1, max(n2 / mass - n1 * n1, 0.0)
        out[2, index], out[3, index] = z1, max(z2 / mass - z1 * z1, 1e-12)
        out[4, index] = nz / mass - n1 * z1
    return out


@inlined
def reading_noise(site: Records, curve: Floats, part: int, count: float) -> float:
    """Return a reading's variance about count·rated + load: from ratings, and from the meter."""
    ratings = site.rated_std[part] ** 2 * count * (site.n - count) / max(site.n - 1, 1)
    return ratings + (0.02 * site.rated[0] + 0.002 * abs(curve[len(curve) // 2]) + 1e-6) ** 2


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
    last = len(curve) - 2
    rising = curve[last + 1] >= curve[0]
    low, high = 0, last
    while low < high:
        middle = (low + high + 1) // 2
        low, high = (middle, high) if (curve[middle] <= rest) == rising else (low, middle - 1)
    goal = int(min(max((mean + SCORE_LIMIT) / SCORE_STEP, 0.0), last))
    best, best_score, best_slope = np.inf, mean, 0.0
    way = 1 if goal >= low else -1
    for piece in range(low, goal + way, way):
        left = piece * SCORE_STEP - SCORE_LIMIT
        slope = (curve[piece + 1] - curve[piece]) / SCORE_STEP
        miss = rest - curve[piece] - slope * (mean - left)
        score = mean + variance * slope * miss / (slope * slope * variance + noise)
        score = min(max(score, left), left + SCORE_STEP)
        misfit = (miss - slope * (score - mean)) ** 2 / noise
        distance = misfit + (score - mean) ** 2 / variance
        if distance < best:
            best, best_score, best_slope = distance, score, slope
        elif misfit > best:
            break
    total = best_slope * best_slope * variance + noise
    if variance * noise / total < (SCORE_STEP / 2) ** 2:
        return best, total, best_score, variance * noise / total
    mass = first = second = 0.0
    for knot in range(len(curve)):
        score = knot * SCORE_STEP - SCORE_LIMIT
        excess = (rest - curve[knot]) ** 2 / noise + (score - mean) ** 2 / variance - best
        if excess < 16:
            weight = math.exp(-max(excess, -16) / 2)
            mass, first, second = mass + weight, first + weight * score, second + weight * score**2
    if mass < 0.1:
        return best, total, best_score, variance * noise / total
    total = 2 * math.pi * variance * noise / (mass * SCORE_STEP) ** 2
    return (
        best,
        total,
        first / mass,
        max(second / mass - (first / mass) ** 2, (SCORE_STEP / 2) ** 2),
    )


@kernel
def _weigh(
    site: Records, prior: Floats, p_curve: Floats, q_curve: Floats, p: float, q: float,
    shift: float, use_q: bool, out: Floats,
) -> float:  # fmt: skip
    """Apply Bayes' rule to one site. Return the squared distance of the best explanation."""
    nearest, most = np.inf, -np.inf
    for count in range(site.n + 1):
        mass = prior[count, 0]
        out[count, :] = 0.0
        out[count, 0] = -np.inf
        rest = p - count * site.rated[0]
        beyond = max(min(p_curve[0], p_curve[-1]) - rest, rest - max(p_curve[0], p_curve[-1]), 0.0)
        if mass < _NEGLIGIBLE or beyond**2 > _UNEXPLAINED * reading_noise(site, p_curve, 0, count):
            continue
        distance, spread = -2 * math.log(min(mass * (site.n + 1), 1.0)), 1.0
        log_weight = math.log(mass)
        for part in range(2):
            curve, total = (p_curve, p) if part == 0 else (q_curve, q)
            mean = prior[count, 1 + part] / mass
            variance = max(prior[count, 3 + part] / mass - mean * mean, 1e-9)
            rest, noise = total - count * site.rated[part], reading_noise(site, curve, part, count)
            misfit, width, score, variance = _explain(curve, rest, noise, mean + shift, variance)
            out[count, 1 + part], out[count, 3 + part] = score, score * score + variance
            if part == 0 or use_q:
                distance, log_weight, spread = (
                    distance + misfit,
                    log_weight - misfit / 2,
                    spread * width,
                )
        out[count, 0] = log_weight - math.log(spread) / 2
        nearest, most = min(nearest, distance), max(most, out[count, 0])
    total_mass = 0.0
    for count in range(site.n + 1):
        out[count, 0] = math.exp(out[count, 0] - most)
        total_mass += out[count, 0]
    for count in range(site.n + 1):
        out[count, 0] /= total_mass
        for moment in range(1, 5):
            out[count, moment] *= out[count, 0]
    return nearest if total_mass >= 1 else np.inf


@kernel
def update(
    sites: Records, prior: Floats, blank: Floats, table: Floats, power: Floats, shift: float,
    use_q: bool, unexplained: Bools,
) -> Floats:  # fmt: skip
    """Return the belief after a reading, with the load sites' scores moved by a common `shift`.

    A site whose prior does not fit its reading starts from `blank`. If that does not fit either,
    it is marked `unexplained`. Such a site, and one that was not read, keeps its prior.
    """
    out = prior.copy()
    for index in range(len(sites)):
        site, p, q = sites[index], power[0, index], power[1, index]
        if math.isnan(p):
            continue
        own = slice(site.first, site.first + site.n + 1)
        p_curve, q_curve, moved = table[0, index], table[1, index], 0.0 if site.is_sgen else shift
        if _weigh(site, prior[own], p_curve, q_curve, p, q, moved, use_q, out[own]) < _SURPRISING:
            continue
        if _weigh(site, blank[own], p_curve, q_curve, p, q, 0.0, use_q, out[own]) >= _UNEXPLAINED:
            unexplained[index] = True
            out[own] = prior[own]
    return out
