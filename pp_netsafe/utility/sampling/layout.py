"""The next step's distribution, laid out as the records that the compiled draw reads."""

import math
from typing import NamedTuple

import numpy as np

from pp_netsafe.common.arrays import Complexes, Floats, Ints, Records
from pp_netsafe.loads import SCORES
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
        ("count_weights", "f4", (3,)),  # if joint: of its three draws, in the count's score
        # As `phases` sets them: the first site that has the same devices, and the pair of normals
        # that spreads those of unknown phase, counted from 1 with 0 for none.
        ("owner", "i4"),
        ("phase_pair", "i4"),
        ("phase_std", "f4", (2,)),  # the weights of that pair in one device's p
        ("phases_read", "i4"),  # 1 if it is known where those that are on now draw their power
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


def lay_out(
    meters: Records, node: Ints, belief: Floats, table: Floats, keep: Floats, coupling: Floats,
    correlation: float, tie: float,
) -> tuple[Records, Records, Records]:  # fmt: skip
    """Return the sites, outcomes and curves of a belief whose scores persist by `keep`.

    `coupling` is each count's correlation with the error that all share; `tie` is that of q with p.
    """
    sites, outcomes = np.zeros(len(meters), SITE), np.empty(len(belief), OUTCOME)
    size = _fill(meters, node, belief, keep, coupling, correlation, tie, sites, outcomes)
    curves = np.ascontiguousarray(table.swapaxes(0, 1), "f4").reshape(len(sites), -1)
    return sites, outcomes[:size], curves.view(CURVES)[:, 0]


@kernel
def _fill(
    meters: Records, node: Ints, belief: Floats, keep: Floats, coupling: Floats,
    correlation: float, tie: float, sites: Records, outcomes: Records,
) -> int:  # fmt: skip
    """Fill the sites and their outcomes, and return the number of those."""
    size = 0
    for index in range(len(sites)):
        site, meter, fresh = sites[index], meters[index], 1 - keep[index] ** 2
        site.first_outcome, below, doubt_p, doubt_q = size, 0.0, 0.0, 0.0
        for count in range(meter.n + 1):
            row = meter.first + count
            mass, z_p, z_q = belief[row, 0], belief[row, 1], belief[row, 2]
            if mass > 0 and below + mass > _TAIL and below < 1 - _TAIL:
                outcome, size = outcomes[size], size + 1
                outcome.below, outcome.count = int(below * N_PICKS + 0.5), count
                outcome.score[0], outcome.score[1] = (
                    keep[index] * z_p / mass,
                    keep[index] * z_q / mass,
                )
                doubt_p += belief[row, 3] - z_p**2 / mass
                doubt_q += belief[row, 4] - z_q**2 / mass
            below += mass
        site.node, site.n, site.stop_outcome = node[index], meter.n, size
        site.first_device, site.owner = meter.first, index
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
