"""The next step's distribution, laid out as the records that the compiled draw reads.

There is one record for each group of devices. That of a site's first group has the site's load too.
"""

import math
from typing import NamedTuple

import numpy as np

from pp_netsafe.common.arrays import Complexes, Floats, Ints, Records
from pp_netsafe.loads import SCORE_STEP, SCORES
from pp_netsafe.simd.compiled import kernel
from pp_netsafe.simd.lanes import larger

SITE = np.dtype(
    [
        ("node", "i4"),
        ("n", "i4"),
        ("first_device", "i4"),  # the place of its devices' random words
        ("first_outcome", "i4"),
        ("stop_outcome", "i4"),
        ("rated", "f4", (2,)),
        ("rated_std", "f4", (2,)),
        ("all_on", "f4", (2,)),
        ("per_pair", "f4"),  # 1 / (n − 1)
        ("most_apart", "f4"),  # the end of the tails of `devices.which_are_on`; 0 if normal
        ("per_now", "f4", (2,)),  # by how much the next load goes with each device that is on now
        # The weights in the next scores: of the draws that all loads or all generators share, of
        # the site's first draw in p and in q, and of its second in q.
        ("with_load", "f4"),
        ("with_sgen", "f4"),
        ("own_p", "f4"),
        ("tied_q", "f4"),
        ("own_q", "f4"),
        # The chance, in units of 2**-COIN_BITS, that the count follows the draw that all share,
        # and the bits of that draw to flip.
        ("joins", "i4"),
        ("mirror", "i4"),
        ("picker", "i4"),  # the record whose random word picks the counts now
        # As `phases` sets them. The owner is the first record that has the same devices. A device
        # of unknown phase is on this one if its 16-bit draw is in a range, else empty.
        ("owner", "i4"),
        ("phase_range", "i4", (2,)),
        ("phase_records", "i4", (3,)),
    ]
)
# A count that a site may have now, the chance of a lower one in units of 1 / N_PICKS, and the
# mean of the next scores given that count.
OUTCOME = np.dtype([("below", "i4"), ("count", "i4"), ("score", "f4", (2,))])
CURVES = np.dtype([(part, "f4", (len(SCORES),)) for part in "pq"])
LOADING = np.dtype([(draw, "f4") for draw in ("first", "second", "third")])
MAX_FACTORS = 256

N_PICKS, COIN_BITS = 2**20, 12  # the two parts of one random word
PICKS_PER_SCORE = 2**16  # in a joint distribution, a pick is a score in these units
_TAIL = 1e-6  # counts beyond this chance are merged into their neighbours
_MANY, _ALIKE = 12, 0.2  # devices, and their ratings' deviation as a share of the mean


class NextStepDistribution(NamedTuple):
    """The joint distribution of the on-counts now and the uncontrolled load next."""

    sites: Records  # (sites,) of SITE
    outcomes: Records  # (outcomes,) of OUTCOME
    curves: Records  # (sites,) of CURVES
    shares: Floats  # (4, sites) as `Sites.shares`
    fixed: Complexes  # the flow's inputs that are certain
    # Whether it comes from `joint`. Then each site's three draws are corrected along these factors.
    is_joint: bool = False
    loadings: Records = np.zeros((0, 0), LOADING)  # (sites, factors)
    gains: Floats = np.zeros(0, "f4")  # (factors,) an even number of them
    # The scores of p, q and the count then weigh the draws of all the records of the same site:
    # the first and second of its first record, and the third of each.
    members: Ints = np.zeros((0, 0), "i4")  # (sites, slots)
    mixing: Floats = np.zeros((0, 0, 0), "f4")  # (sites, 3, 2 + slots)
    has_unknown_phases: bool = False


def lay_out(
    groups: Records, site: Ints, node: Ints, belief: Floats, table: Floats, keep: Floats,
    coupling: Floats, correlation: float, tie: float,
) -> tuple[Records, Records, Records]:  # fmt: skip
    """Return the records, outcomes and curves of a belief whose scores persist by `keep`.

    `groups` and `belief` are as in `counts`, and each group is at a `site`. By site, `coupling` is
    the counts' correlation with the error that all share. `tie` is that of q with p.
    """
    records, outcomes = np.zeros(len(groups), SITE), np.empty(groups["n_rows"].sum(), OUTCOME)
    size = _fill(
        groups, node[site], belief, keep[site], coupling[site], correlation, tie, records, outcomes
    )
    # The ratings' noise is near enough to normal for many like devices, and its shape does not
    # matter where the site's own load hides any one device's rating.
    middle, reach = len(SCORES) // 2, round(1 / SCORE_STEP)
    load_std = abs(table[0, site, middle + reach] - table[0, site, middle - reach]) / 2
    rated, rated_std = groups["rated"][:, 0], groups["rated_std"][:, 0]
    is_hidden = rated_std * records["most_apart"] < load_std * records["own_p"]
    records["most_apart"][is_hidden | (groups["n"] >= _MANY) & (rated_std < _ALIKE * rated)] = 0
    records["picker"], curves = site, np.zeros((len(groups), 2, len(SCORES)), "f4")
    curves[: table.shape[1]] = table.swapaxes(0, 1)
    return records, outcomes[:size], curves.reshape(len(groups), -1).view(CURVES)[:, 0]


@kernel
def _fill(
    groups: Records, node: Ints, belief: Floats, keep: Floats, coupling: Floats,
    correlation: float, tie: float, sites: Records, outcomes: Records,
) -> int:  # fmt: skip
    """Fill the records and their outcomes, and return the number of those."""
    size = n_words = 0
    for index in range(len(sites)):
        site, meter, fresh = sites[index], groups[index], 1 - keep[index] ** 2
        site.first_outcome, below, doubt_p, doubt_q = size, 0.0, 0.0, 0.0
        for row in range(meter.first, meter.first + meter.n_rows):
            mass, z_p, z_q = belief[row, 0], belief[row, 1], belief[row, 2]
            if mass > 0 and below + mass > _TAIL and below < 1 - _TAIL:
                outcome, size = outcomes[size], size + 1
                outcome.below = int(below * N_PICKS + 0.5)
                outcome.count = (row - meter.first) // meter.stride % (meter.n + 1)
                outcome.score[0], outcome.score[1] = (
                    keep[index] * z_p / mass,
                    keep[index] * z_q / mass,
                )
                doubt_p += belief[row, 3] - z_p**2 / mass
                doubt_q += belief[row, 4] - z_q**2 / mass
            below += mass
        site.node, site.n, site.stop_outcome = node[index], meter.n, size
        site.first_device, site.owner, n_words = n_words, index, n_words + meter.n + 1
        site.most_apart = math.sqrt(larger(meter.n - 1, 1))
        site.per_pair = 1 / larger(meter.n - 1, 1)
        for part in range(2):
            site.rated[part], site.rated_std[part] = meter.rated[part], meter.rated_std[part]
            site.all_on[part] = meter.n * meter.rated[part]
        common, own = math.sqrt(fresh * correlation), fresh * (1 - correlation)
        site.with_load, site.with_sgen = common * (not meter.is_sgen), common * meter.is_sgen
        site.own_p = math.sqrt(own + (1 - fresh) * larger(doubt_p, 0.0))
        own_q = math.sqrt(own + (1 - fresh) * larger(doubt_q, 0.0))
        site.tied_q, site.own_q = own_q * tie, own_q * math.sqrt(1 - tie * tie)
        site.joins = int(abs(coupling[index]) * (1 << COIN_BITS))
        site.mirror = (N_PICKS - 1) * (coupling[index] < 0)
    return size
