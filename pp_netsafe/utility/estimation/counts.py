"""The filter's belief about each site's on-count N and load scores z, and how it ages, compiled.

A *belief* has one row for every count 0..n of every site, from `site.first`. The row holds
P(N) times [1, E z_p, E z_q, E z_p², E z_q²] given that count, so beliefs mix by plain sums.
`sites` is (sites,) of METER; `table` is (2, sites, scores); `power` is (2, sites).
"""

import math
from typing import Any

import numpy as np

from pp_netsafe.common.arrays import Floats, Records
from pp_netsafe.simd.compiled import inlined, kernel
from pp_netsafe.simd.lanes import larger, smaller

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
NEGLIGIBLE = 1e-10
# How widely buses' shares of on devices spread about the common one, as a Beta's a + b.
CONCENTRATION = 30.0


@inlined
def switch_chances(shares: Floats, site: int | slice, command: float) -> tuple[Any, Any]:
    """Return the chance that an off device goes on, and that an on device goes off.

    They join the thermostats' switching, the paper's equation (6), with the command's, (7):

        on = w_on + (1 − w_on − held_off)·max(u, 0),
        off = w_off + (1 − w_off − held_on)·max(−u, 0)
    """
    w_on, w_off, held_off, held_on = (
        shares[0, site],
        shares[1, site],
        shares[2, site],
        shares[3, site],
    )
    return (
        w_on + (1 - w_on - held_off) * larger(0.0, command),
        w_off + (1 - w_off - held_on) * larger(0.0, -command),
    )


def aged(belief: Floats, keep: float, fresh: Floats) -> Floats:
    """Return the belief one AR(1) step on, in which each row's scores gain the variance `fresh`."""
    out = belief * [1, keep, keep, keep**2, keep**2]
    out[:, 3:] += (fresh * belief[:, 0])[:, None]
    return out


@kernel
def _switch(rows: Floats, chance: float, up: bool, out: Floats) -> None:
    """Let each off (`up`) or on device switch with `chance`, binomially."""
    n = len(rows) - 1
    for count in range(n + 1):
        for moment in range(5):
            out[count, moment] = 0.0
    chance = smaller(1 - 1e-15, larger(1e-15, chance))
    odds = chance / (1 - chance)
    log_odds, log_stay = math.log(odds), math.log1p(-chance)
    for count in range(n + 1):
        if rows[count, 0] < NEGLIGIBLE:
            continue
        trials = n - count if up else count
        mode = smaller(trials, int((trials + 1) * chance))
        log_peak = mode * log_odds + trials * log_stay
        if 0 < mode < trials:
            log_peak += (
                math.lgamma(trials + 1) - math.lgamma(mode + 1) - math.lgamma(trials - mode + 1)
            )
        peak = math.exp(log_peak)
        for way in (1, -1):
            k, mass = mode, peak
            while 0 <= k <= trials and mass * rows[count, 0] > NEGLIGIBLE:
                if way == 1 or k != mode:
                    for moment in range(5):
                        out[count + k if up else count - k, moment] += mass * rows[count, moment]
                mass *= odds * (trials - k) / (k + 1) if way == 1 else k / (odds * (trials - k + 1))
                k += way


@kernel
def move_counts(
    sites: Records, belief: Floats, shares: Floats, command: float, middle: Floats
) -> None:
    """Take `belief` through one step of switching, the paper's equation (8), in place.

    Switching both ways equals switching off and then on, with the first chance raised to make up
    for the devices that come back. Past a sum of 1, the same holds after swapping on and off.
    `middle` is room for the belief between the two.
    """
    for index in range(len(sites)):
        n, first = sites[index].n, sites[index].first
        own = belief[first : first + n + 1]
        on, off = switch_chances(shares, index, command)
        if on + off > 1:
            on, off = 1 - off, 1 - on
            for count in range((n + 1) // 2):
                for m in range(5):
                    own[count, m], own[n - count, m] = own[n - count, m], own[count, m]
        _switch(own, off / larger(1e-300, 1 - on), False, middle)
        _switch(middle[: n + 1], on, True, own)


@kernel
def reset_site(n: int, duty: float, rows: Floats) -> None:
    """Forget the count in the first n + 1 `rows`: beta-binomial about `duty`, or flat if NaN."""
    a, b = (1.0, 1.0) if math.isnan(duty) else (duty * CONCENTRATION, (1 - duty) * CONCENTRATION)
    mass, total = 1.0, 0.0
    held = z_p = z_q = square_p = square_q = 0.0
    for count in range(n + 1):
        held, z_p, z_q = held + rows[count, 0], z_p + rows[count, 1], z_q + rows[count, 2]
        square_p, square_q = square_p + rows[count, 3], square_q + rows[count, 4]
        rows[count, 0], total = mass, total + mass
        mass *= (n - count) * (count + a) / ((count + 1) * larger(1e-300, n - count - 1 + b))
    for count in range(n + 1):
        mass = rows[count, 0] / total
        rows[count, 0], rows[count, 1], rows[count, 2] = mass * held, mass * z_p, mass * z_q
        rows[count, 3], rows[count, 4] = mass * square_p, mass * square_q


@kernel
def reset_counts(sites: Records, belief: Floats) -> None:
    """Make every count equally likely, in place."""
    for index in range(len(sites)):
        reset_site(sites[index].n, np.nan, belief[sites[index].first :])


def summary_of(sites: Records, belief: Floats) -> Floats:
    """Return rows of E N, Var N, E z_p, Var z_p and Cov(N, z_p), by site."""
    out = np.empty((5, len(sites)))
    _summarise(sites, belief, out)
    return out


@kernel
def _summarise(sites: Records, belief: Floats, out: Floats) -> None:
    for index in range(len(sites)):
        mass = n1 = n2 = z1 = z2 = nz = 0.0
        for count in range(sites[index].n + 1):
            row = sites[index].first + count
            mass += belief[row, 0]
            n1, n2 = n1 + count * belief[row, 0], n2 + count * count * belief[row, 0]
            z1, z2, nz = z1 + belief[row, 1], z2 + belief[row, 3], nz + count * belief[row, 1]
        n1, z1 = n1 / mass, z1 / mass
        out[0, index], out[1, index] = n1, larger(0.0, n2 / mass - n1 * n1)
        out[2, index], out[3, index] = z1, larger(1e-12, z2 / mass - z1 * z1)
        out[4, index] = nz / mass - n1 * z1


@inlined
def reading_noise(site: Records, curve: Floats, part: int, count: float) -> float:
    """Return a reading's variance about count·rated + load: from ratings, and from the meter."""
    ratings = site.rated_std[part] ** 2 * count * (site.n - count) / larger(1, site.n - 1)
    return ratings + (0.02 * site.rated[0] + 0.002 * abs(curve[len(curve) // 2]) + 1e-6) ** 2
