"""The count filter's belief about each site's on-counts N and load scores z, and how it ages.

A *belief* has one row for every combination of the on-counts of a site's groups, from `first`. The
row holds P(N) times [1, E z_p, E z_q, E z_p², E z_q²] given those counts, so beliefs mix by plain
sums. `groups` is (groups,) of GROUP, and `sites` is its beginning, with each site's first group.
`states` is (rows,) of STATE; `table` is (2, sites, scores); `power` is (2, sites).
"""

import math
from typing import Any

import numpy as np

from pp_netsafe.common.arrays import Floats, Records
from pp_netsafe.simd.compiled import inlined, kernel
from pp_netsafe.simd.lanes import larger, smaller

# A group's count in row `first` + k of its site is k // stride % (n + 1).
GROUP = np.dtype(
    [
        ("n", "i8"),
        ("first", "i8"),
        ("n_rows", "i8"),
        ("stride", "i8"),
        ("rated", "f8", (2,)),
        ("rated_std", "f8", (2,)),
        ("is_sgen", "?"),
    ],
    align=True,
)
# The p and q of the devices that are on in one row, and the variances from their ratings.
STATE = np.dtype([("power", "f8", (2,)), ("variance", "f8", (2,))])
STANDARD = (1, 0, 0, 1, 1)  # the row of a count that is certain, with standard normal scores
NEGLIGIBLE = 1e-10


@inlined
def switch_chances(shares: Floats, group: int | slice, command: float) -> tuple[Any, Any]:
    """Return the chance that an off device goes on, and that an on device goes off.

    They join the thermostats' switching, the paper's equation (6), with the command's, (7):

        on = w_on + (1 − w_on − held_off)·max(u, 0),
        off = w_off + (1 − w_off − held_on)·max(−u, 0)
    """
    w_on, w_off = shares[0, group], shares[1, group]
    held_off, held_on = shares[2, group], shares[3, group]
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
    groups: Records, belief: Floats, shares: Floats, command: float, own: Floats, middle: Floats
) -> None:
    """Take `belief` through one step of switching, the paper's equation (8), in place.

    Switching both ways equals switching off and then on, with the first chance raised to make up
    for the devices that come back. Past a sum of 1, the same holds after swapping on and off.
    `own` is room for the rows of one group's counts, and `middle` for those between the two moves.
    """
    for index in range(len(groups)):
        group, (on, off) = groups[index], switch_chances(shares, index, command)
        n, stride, is_swapped = group.n, group.stride, on + off > 1
        if is_swapped:
            on, off = 1 - off, 1 - on
        for others in range(group.n_rows // (n + 1) if n else 0):  # the other groups' counts
            first = group.first + others // stride * stride * (n + 1) + others % stride
            for count in range(n + 1):
                for m in range(5):
                    own[n - count if is_swapped else count, m] = belief[first + count * stride, m]
            _switch(own[: n + 1], off / larger(1e-300, 1 - on), False, middle)
            _switch(middle[: n + 1], on, True, own)
            for count in range(n + 1):
                for m in range(5):
                    belief[first + count * stride, m] = own[count, m]


@kernel
def summarise(sites: Records, states: Records, belief: Floats, out: Floats) -> None:
    """Write the moments that `CountRows.summary` returns."""
    for index in range(len(sites)):
        mass = f1 = f2 = z1 = z2 = fz = 0.0
        for row in range(sites[index].first, sites[index].first + sites[index].n_rows):
            p, chance = states[row].power[0], belief[row, 0]
            mass, f1 = mass + chance, f1 + p * chance
            f2 += (p * p + states[row].variance[0]) * chance
            z1, z2, fz = z1 + belief[row, 1], z2 + belief[row, 3], fz + p * belief[row, 1]
        f1, z1 = f1 / mass, z1 / mass
        out[0, index], out[1, index] = f1, larger(0.0, f2 / mass - f1 * f1)
        out[2, index], out[3, index] = z1, larger(1e-12, z2 / mass - z1 * z1)
        out[4, index] = fz / mass - f1 * z1


@inlined
def meter_variance(site: Records, curve: Floats) -> float:
    """Return the variance that is allowed a reading, so that no exact fit is demanded of it."""
    return (0.02 * site.rated[0] + 0.002 * abs(curve[len(curve) // 2]) + 1e-6) ** 2
