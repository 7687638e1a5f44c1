"""What ties the three sites of a bus together in a scenario.

A balanced device switches on all three phases at once, so those sites share its random numbers.
A device of unknown phase counts a third on each too, and its true phase is noise about that: with
a variance of 2/9·p² on each, and a sum of zero. Two normals z₁ and z₂ make that, as
cos(2πk/3)·z₁ + sin(2πk/3)·z₂ on phase k.
"""

import numpy as np

from pp_netsafe.common.arrays import Floats, Ints, Records
from pp_netsafe.loads import Sites


def pooled_counts(counts: Floats, sites: Sites, place: Ints) -> Floats:
    """Return `counts`, with the devices of unknown phase on in equal shares on a bus's phases.

    The filter takes much power on one phase for a high count there. But the devices that are off
    are no less likely to be on that phase, so all of them must be left to switch on.
    """
    if not len(unknown := np.flatnonzero(sites.phase_std)):
        return counts
    at, n = place[unknown], sites.n_devices[unknown]
    bus, share = np.unique(sites.bus[unknown], return_inverse=True)[1], counts[at] / n
    # 1 where all of a site's devices are of unknown phase
    weight = np.minimum(sites.phase_std[unknown] ** 2 / (2 * sites.rated[0, unknown] ** 2), 1)
    mean = np.bincount(bus, weight * share) / np.bincount(bus, weight)
    pooled = counts.copy()
    pooled[at] += weight * n * (mean[bus] - share)
    return pooled


def mark_phases(records: Records, sites: Sites, place: Ints, *, is_metered: bool) -> None:
    """Fill in the fields on phases, in `records[place]` for each site.

    If every phase `is_metered`, the reading shows where the devices that are on now draw their
    power, and only those that switch add noise.
    """
    if not sites.three_phase:
        return
    if len(later := np.flatnonzero(sites.twin != np.arange(len(sites)))):
        for field in ("owner", "first_device"):
            records[field][place[later]] = records[field][place[sites.twin[later]]]
    if len(unknown := np.flatnonzero(sites.phase_std)):
        at, angle = place[unknown], 2 * np.pi / 3 * sites.connection[unknown]
        records["phase_pair"][at] = 1 + np.unique(sites.bus[unknown], return_inverse=True)[1]
        records["phase_std"][at] = (sites.phase_std[unknown] * [np.cos(angle), np.sin(angle)]).T
        records["phases_read"][at] = is_metered
