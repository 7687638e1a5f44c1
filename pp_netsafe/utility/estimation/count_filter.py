"""From readings to a belief about each site's on-count and load.

The paper's equation (13) gives the on-count N from one reading, with a flat prior:

    P(N = k | p, q) ∝ f(p − k·p̄, q − k·q̄),

where f is the density of the uncontrolled load. Here the prior is the last posterior, moved on by
the reported shares and the command.

Sites are filtered one by one, given the two things that they may share: the common factor of
correlated loads, and, when the counts are not being tracked, the share of devices that are on.
Those are estimated from all sites together, and the posterior is averaged over their uncertainty.
"""

from dataclasses import dataclass

import numpy as np

from pp_netsafe.common.arrays import Bools, Floats
from pp_netsafe.loads import Sites
from pp_netsafe.simd.threads import spread
from pp_netsafe.utility.estimation import bayes, counts, pooling

_WORK_PER_COUNT = 50  # in nodes' worth


@dataclass(frozen=True)
class Estimate:
    """The state of every site after one reading."""

    belief: Floats  # as in `counts`
    coupling: Floats | float  # (sites,) each count's correlation with the error that all share
    unexplained: Bools  # (sites,)
    surprise: float  # the total reading less its prediction, in deviations; NaN if not tracking
    square: float  # the sum of the squares of the same at each site
    n_compared: int  # the sites in that sum


@dataclass(frozen=True)
class Dependence:
    """How the scores depend on each other over one interval."""

    persistence: float
    correlation: float
    pq_correlation: float

    @property
    def common(self) -> float:
        """The weight of the fresh factor that all sites share."""
        return ((1 - self.persistence**2) * self.correlation) ** 0.5


class CountFilter:
    """Bayes' rule for all sites. It keeps no state: beliefs go in and come out."""

    def __init__(self, sites: Sites) -> None:
        self.meters = meters = np.zeros(len(sites), counts.METER)
        meters["n"], meters["is_sgen"] = sites.n_devices, sites.is_sgen
        meters["first"] = np.cumsum(sites.n_devices + 1) - sites.n_devices - 1
        meters["rated"], meters["rated_std"] = sites.rated.T, sites.rated_std.T
        self.site_of_row = np.repeat(np.arange(len(sites)), sites.n_devices + 1)
        # Every count equally likely, and the scores standard normal.
        self.blank = np.outer(1 / (sites.n_devices + 1.0)[self.site_of_row], [1, 0, 0, 1, 1])
        self._sites, self._most_counts = sites, int(sites.n_devices.max(initial=0)) + 1

    def update(
        self,
        belief: Floats,
        table: Floats,
        power: Floats,
        dependence: Dependence,
        switching: tuple[Floats, float] | None,
        *,
        flat: bool = False,
    ) -> Estimate:
        """Carry `belief` one step on, and take in the reading `power`.

        `switching` is the shares and the command of that step. Without it the counts start afresh:
        from a flat prior if `flat`, and else about a common share.
        """
        meters, common = self.meters, dependence.common
        pooled = ~(np.isnan(power[0]) | self._sites.is_sgen)
        # At pooled sites, a shift adds the common part of the fresh variance.
        fresh = np.maximum(1 - dependence.persistence**2 - pooled * common**2, 1e-4)
        prior = counts.aged(belief, dependence.persistence, fresh[self.site_of_row])
        size = self._most_counts
        if switching is not None:
            counts.move_counts(meters, prior, *switching, np.empty((size, 5)))
        else:
            counts.reset_counts(meters, prior)
        find_duty = switching is None and not flat
        points, surprise, square = pooling.hypotheses(
            meters, prior, table, power, pooled, common, dependence.persistence, find_duty
        )
        belief, means = np.zeros(prior.shape), np.empty((len(points), len(meters)))
        unexplained = np.zeros(len(meters), bool)
        use_q = dependence.pq_correlation == 0  # where q follows p, it says nothing new

        def task(worker: int, first: int, stop: int) -> None:
            bayes.update(
                meters, prior, self.blank, table, power, points, use_q, belief, means, unexplained,
                first, stop, np.empty((size, 5)), np.empty(size, bayes.FIT),
            )  # fmt: skip

        spread(task, len(meters), _WORK_PER_COUNT * len(prior) // len(meters))
        coupling = pooling.couplings(meters, belief, means) if len(points) > 1 else 0.0
        surprise = np.nan if switching is None else surprise
        return Estimate(belief, coupling, unexplained, surprise, square, int(pooled.sum()))
