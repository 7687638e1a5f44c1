"""What a filter hands to sampling: the next step's other load, jointly with the on-counts now."""

from typing import NamedTuple

import numpy as np

from pp_netsafe.common.arrays import Complexes, Floats, Ints, Records

MAX_FACTORS = 256


class Factors(NamedTuple):
    """What ties the groups' draws together, where a sensor has seen a sum of buses.

    Each group draws three standard normals z, and Q·diag(gains)·Qᵀ·z is added to them. The scores
    of its site's p and q, and of its own count, are then weighted sums: of the first two normals of
    the site's first group, and of the third of each of the site's groups.
    """

    loadings: Floats  # (groups, factors, 3) Q
    gains: Floats  # (factors,) an even number of them
    members: Ints  # (groups, slots) the groups of the same site
    mixing: Floats  # (groups, 3, 2 + slots) the weights
    per_now: Floats  # (groups, 2) the change in the next p and q for each device that is on now


class Outlook(NamedTuple):
    """A distribution of each site's next load and its groups' on-counts now.

    A site's first group has the same index as the site, and may have no devices.
    """

    groups: Records  # (groups,) of `counts.GROUP`
    group: Ints  # (groups,) the index in `Sites.groups`, or -1
    site: Ints  # (groups,)
    picker: Ints  # (groups,) those with the same one draw their counts from one random number
    node: Ints  # (sites,) the flow's input, or -1 if it is cut off
    belief: Floats  # the chances of the counts, and the scores now, as in `counts`
    table: Floats  # ([p_mw, q_mvar], sites, scores) the next load's quantiles
    fixed: Complexes  # the flow's inputs that are certain
    keep: Floats | float = 0.0  # (sites,) the correlation of the next score with the present one
    coupling: Floats | float = 0.0  # (sites,) each count's correlation with an error that all share
    correlation: Floats | float = 0.0  # (sites,) of a score's fresh part with those of its kind
    tie: float = 0.0  # the correlation of a site's q with its p
    # The inputs of sources that drift by themselves, and the deviations of their relative shifts.
    sources: tuple[Ints, Floats] = (np.zeros(0, int), np.zeros(0))
    factors: Factors | None = None
    # (groups,) the devices expected to be off, if a group of unknown phase counts only those on its
    # own phase. Otherwise the groups of a bus's three phases each count all that are on.
    n_off: Floats | None = None
