"""The forecast of the other load, laid out as the records that the compiled draw reads.

The load is drawn together with the on-counts now, because a meter sees only their sum. There is one
record for each of the outlook's groups, and that of a site's first group has the site's load.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from pp_netsafe.common.arrays import Complexes, Floats, Ints, Records
from pp_netsafe.loads import SCORE_STEP, SCORES
from pp_netsafe.simd.compiled import kernel
from pp_netsafe.simd.lanes import larger
from pp_netsafe.utility.estimation import Outlook

SITE = np.dtype(
    [
        ("node", "i4"),
        ("first_outcome", "i4"),
        ("stop_outcome", "i4"),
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
    ]
)
# A count that a site may have now, the chance of a lower one in units of 1 / N_PICKS, and the
# mean of the next scores given that count.
OUTCOME = np.dtype([("below", "i4"), ("count", "i4"), ("score", "f4", (2,))])
CURVES = np.dtype([(part, "f4", (len(SCORES),)) for part in "pq"])
LOADING = np.dtype([(draw, "f4") for draw in ("first", "second", "third")])

N_PICKS, COIN_BITS = 2**20, 12  # the two parts of one random word
PICKS_PER_SCORE = 2**16  # in a joint distribution, a pick is a score in these units
_TAIL = 1e-6  # counts beyond this chance are merged into their neighbours


class Forecast(NamedTuple):
    """The joint distribution of the other load at the next step and the on-counts now."""

    sites: Records  # (sites,) of SITE
    outcomes: Records  # (outcomes,) of OUTCOME
    curves: Records  # (sites,) of CURVES
    fixed: Complexes  # the flow's inputs that are certain
    is_joint: bool = False  # whether the outlook has `Factors`, whose fields follow
    loadings: Records = np.zeros((0, 0), LOADING)
    gains: Floats = np.zeros(0, "f4")
    members: Ints = np.zeros((0, 0), "i4")
    mixing: Floats = np.zeros((0, 0, 0), "f4")

    @classmethod
    def of(cls, outlook: Outlook) -> "Forecast":
        """Lay an outlook out. Each source that drifts by itself gets a further record."""
        groups, site, (inputs, drift) = outlook.groups, outlook.site, outlook.sources
        size, n_sites = len(groups), len(outlook.node)
        sites = np.zeros(size + len(inputs), SITE)
        outcomes = np.zeros(groups["n_rows"].sum() + 1, OUTCOME)
        keep, coupling, rho = (
            np.full(n_sites, each, float)[site]
            for each in (outlook.keep, outlook.coupling, outlook.correlation)
        )
        dependence = keep, coupling, rho, float(outlook.tie)
        n_outcomes = _fill(groups, outlook.belief, *dependence, sites[:size], outcomes)
        sites["node"] = np.append(outlook.node[site], inputs)
        sites["picker"] = np.append(outlook.picker, np.arange(size, len(sites)))
        curves = np.zeros((len(sites), 2, len(SCORES)), "f4")
        curves[:n_sites] = outlook.table.swapaxes(0, 1)
        if len(inputs):
            sources, curves[size:, 0] = sites[size:], np.outer(drift, SCORES)
            sources["first_outcome"], sources["stop_outcome"] = n_outcomes, n_outcomes + 1
            sources["own_p"] = 1
        by_site = curves.reshape(len(sites), -1).view(CURVES)[:, 0]
        outcomes = outcomes[: n_outcomes + 1]
        if (factors := outlook.factors) is None:
            return cls(sites, outcomes, by_site, outlook.fixed)
        below = special.ndtri(outcomes["below"] / N_PICKS) * PICKS_PER_SCORE + N_PICKS // 2
        sites["per_now"], outcomes["below"] = factors.per_now, np.clip(below, 0, N_PICKS)
        return cls(
            sites, outcomes, by_site, outlook.fixed, True, factors.loadings.view(LOADING)[..., 0],
            factors.gains, factors.members, factors.mixing,
        )  # fmt: skip

    @classmethod
    def at_both_ends(cls, low: Outlook, high: Outlook) -> tuple["Forecast", "Forecast"]:
        """Lay two outlooks out. If they are the same object, so are the forecasts."""
        found = cls.of(high)
        return found if low is high else cls.of(low), found

    def median_mw(self) -> float:
        """Return the sum of all median powers, which is positive if the feeder imports."""
        return float(self.fixed.real.sum() + self.curves["p"][:, len(SCORES) // 2].sum())

    def step_std_mw(self) -> Floats:
        """Return about how far each site's p moves by itself in the step."""
        middle, reach, curves = len(SCORES) // 2, round(1 / SCORE_STEP), self.curves["p"]
        return abs(curves[:, middle + reach] - curves[:, middle - reach]) / 2 * self.sites["own_p"]


@kernel
def _fill(
    groups: Records, belief: Floats, keep: Floats, coupling: Floats, correlation: Floats,
    tie: float, sites: Records, outcomes: Records,
) -> int:  # fmt: skip
    """Fill the records and their outcomes, and return the number of those."""
    size = 0
    for index in range(len(sites)):
        site, group, fresh = sites[index], groups[index], 1 - keep[index] ** 2
        site.first_outcome, below, variance_p, variance_q = size, 0.0, 0.0, 0.0
        for row in range(group.first, group.first + group.n_rows):
            mass, z_p, z_q = belief[row, 0], belief[row, 1], belief[row, 2]
            if mass > 0 and below + mass > _TAIL and below < 1 - _TAIL:
                outcome, size = outcomes[size], size + 1
                outcome.below = int(below * N_PICKS + 0.5)
                outcome.count = (row - group.first) // group.stride % (group.n + 1)
                outcome.score[0] = keep[index] * z_p / mass
                outcome.score[1] = keep[index] * z_q / mass
                variance_p += belief[row, 3] - z_p**2 / mass
                variance_q += belief[row, 4] - z_q**2 / mass
            below += mass
        site.stop_outcome = size
        common, own = math.sqrt(fresh * correlation[index]), fresh * (1 - correlation[index])
        site.with_load, site.with_sgen = common * (not group.is_sgen), common * group.is_sgen
        site.own_p = math.sqrt(own + (1 - fresh) * larger(variance_p, 0.0))
        own_q = math.sqrt(own + (1 - fresh) * larger(variance_q, 0.0))
        site.tied_q, site.own_q = own_q * tie, own_q * math.sqrt(1 - tie * tie)
        site.joins = int(abs(coupling[index]) * (1 << COIN_BITS))
        site.mirror = (N_PICKS - 1) * (coupling[index] < 0)
    return size
