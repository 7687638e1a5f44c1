"""The distribution of the next step's power, from the estimate of the present state."""

import numpy as np
from scipy import special

from pp_netsafe.common.arrays import Bools, Floats
from pp_netsafe.grid import sum_at
from pp_netsafe.loads import SCORES, Sites
from pp_netsafe.utility.estimation import (
    CountFilter,
    CountPosterior,
    Dependence,
    KalmanPosterior,
    StateUpdate,
)
from pp_netsafe.utility.sampling.joint import joint_distribution
from pp_netsafe.utility.sampling.layout import NextStepDistribution, lay_out
from pp_netsafe.utility.sampling.phases import with_phases

MOST_LOAD, LEAST_LOAD = 1, -1  # the two sides to which a doubt can be taken
_EFFECT = np.array([[1], [-1], [-1], [1]])  # of each of SHARES on the next step's load
_WORST_TAIL = 1e-4  # an unread site is taken at this quantile


def next_step(
    sites: Sites, count_filter: CountFilter, update: StateUpdate, source_std_pu: float
) -> tuple[NextStepDistribution, NextStepDistribution]:
    """Return the distribution with every doubt at the least load, and with it at the most.

    Without a doubt, both are the same object.
    """
    memory, posterior = update.memory, update.posterior
    if isinstance(posterior, KalmanPosterior):
        states = posterior.estimate.states
        joint, group = joint_distribution(sites, posterior, update.next_table)
        others = posterior.others[:, : states.n_buses]
        doubtful = others.any()
    else:
        doubtful = posterior.reading.unread.any() or posterior.estimate.unexplained.any()

    def on_side(side: int) -> NextStepDistribution:
        assert memory.shares is not None
        shares = memory.shares
        if memory.watchdog.distrust:  # keep only the claims that make this side worse
            shares = shares * (side * _EFFECT > 0)
        if isinstance(posterior, KalmanPosterior):
            excess = side * (side * others).max(axis=0, initial=0) @ [1, 1j]
            fixed = joint.fixed + sum_at(sites.node[states.first_site], excess, len(joint.fixed))
            return joint._replace(shares=np.ascontiguousarray(shares[:, group]), fixed=fixed)
        belief, offset = posterior.estimate.belief, None
        if doubtful:
            belief, offset = assume_worst(sites, count_filter, posterior, side)
        found = distribution_of(
            sites, count_filter, belief, update.next_table, shares, posterior.dependence,
            coupling=posterior.estimate.coupling, offset=offset,
            forgotten=posterior.reading.unmetered,
        )  # fmt: skip
        return with_sources(found, sites, source_std_pu) if source_std_pu else found

    high = on_side(MOST_LOAD)
    return on_side(LEAST_LOAD) if doubtful or memory.watchdog.distrust else high, high


def with_sources(found: NextStepDistribution, sites: Sites, std_pu: float) -> NextStepDistribution:
    """Return a distribution with one more site for each source, whose voltage is normal."""
    size = len(sites.source_inputs)
    more, curves = np.zeros(size, found.sites.dtype), np.zeros(size, found.curves.dtype)
    more["node"], more["own_p"], more["stop_outcome"] = (
        sites.source_inputs,
        1,
        len(found.outcomes) + 1,
    )
    more["first_outcome"], more["owner"] = len(found.outcomes), len(found.sites) + np.arange(size)
    more["picker"] = more["owner"]
    curves["p"] = np.outer(std_pu / abs(sites.grid.topology.source_pu), SCORES)
    return found._replace(
        sites=np.append(found.sites, more),
        outcomes=np.append(found.outcomes, np.zeros(1, found.outcomes.dtype)),
        curves=np.append(found.curves, curves),
        shares=np.pad(found.shares, ((0, 0), (0, size))),
    )


def distribution_of(
    sites: Sites,
    count_filter: CountFilter,
    belief: Floats,
    table: Floats,
    shares: Floats,
    dependence: Dependence,
    *,
    coupling: Floats | float = 0.0,
    offset: Floats | None = None,
    forgotten: Bools | bool = False,
) -> NextStepDistribution:
    """Return the next step's distribution from a belief.

    `offset` is power that the load model does not explain. `forgotten` sites' scores start afresh.
    """
    keep = np.full(len(sites), dependence.persistence) * np.logical_not(forgotten)
    laid_out = lay_out(
        count_filter.groups, sites.groups.site, sites.node, belief, table, keep,
        np.full(len(sites), coupling), float(dependence.correlation),
        float(dependence.pq_correlation),
    )  # fmt: skip
    laid_out[0]["picker"] = sites.twin[sites.groups.site]
    fixed = sites.fixed
    if offset is not None:
        fixed = fixed + sum_at(sites.node, offset[0] + 1j * offset[1], len(fixed))
    found = NextStepDistribution(*laid_out, shares, fixed)
    return with_phases(found, sites.groups, np.arange(len(sites.groups)))


def assume_worst(
    sites: Sites, count_filter: CountFilter, update: CountPosterior, side: int
) -> tuple[Floats, Floats]:
    """Return a belief with the doubtful sites at their worst for `side`, and their excess power.

    An unread site takes the most extreme count and load that its belief allows. An unexplained one
    has all or none of its devices on, and any load past the model's range is taken to stay.
    Where an unread site's value may yet be true, all that lies beyond the median load on this side
    is taken to stay.
    """
    belief, unexplained, table = update.estimate.belief, update.estimate.unexplained, update.table
    power, unread, possible = update.reading.given, update.reading.unread, update.reading.possible
    first, site_of_row = count_filter.sites["first"], count_filter.site_of_row
    groups = count_filter.groups
    chances, start = (
        count_filter.count_chances(belief),
        np.cumsum(groups["n"] + 1) - groups["n"] - 1,
    )
    below = np.cumsum(chances) - chances
    below -= below[start].repeat(groups["n"] + 1)  # the chance of a lower count in the same group
    lower = below + chances <= _WORST_TAIL if side == LEAST_LOAD else below < 1 - _WORST_TAIL
    count = np.add.reduceat(lower.astype(int), start) - (side == MOST_LOAD)
    count = np.where(unexplained[sites.groups.site], groups["n"] * (side == MOST_LOAD), count)
    row = first + np.bincount(sites.groups.site, count * groups["stride"]).astype(int)

    reach = -special.ndtri(_WORST_TAIL)
    moments = np.add.reduceat(belief, first).T
    mean = np.where(unexplained, 0.0, moments[1:3])
    std = np.where(unexplained, 1.0, np.sqrt(np.maximum(moments[3:] - mean**2, 0)))
    worse = side * np.where(table[..., -1] >= table[..., 0], 1.0, -1.0)
    score = np.clip(mean + worse * reach * std, SCORES[0], SCORES[-1])

    doubtful = unread | unexplained
    worst = np.where(doubtful[site_of_row, None], 0.0, belief)
    worst[row[doubtful]] = np.vstack([np.ones(len(sites)), score, score**2]).T[doubtful]
    knot = np.abs(score[..., None] - SCORES).argmin(axis=2)
    load = np.take_along_axis(table, knot[..., None], axis=2)[..., 0]
    load = np.where(possible, table[..., len(SCORES) // 2], load)
    excess = side * np.maximum(side * (power - count_filter.states["power"][row].T - load), 0.0)
    return worst, np.where(unexplained | possible, excess, 0.0)
