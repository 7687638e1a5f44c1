"""From readings to a belief about each site's on-count and load.

The paper's equation (13) gives the on-count N from one reading, with a flat prior:

    P(N = k | p, q) ∝ f(p − k·p̄, q − k·q̄),

where f is the density of the uncontrolled load. Here the prior is the last posterior, moved on by
the reported shares and the command.

Sites are filtered one by one, given the two things that they may share: the common factor of
correlated loads, and, when the counts are not being tracked, the shares of devices that are on.
Those are estimated from all sites together, and the posterior is averaged over their uncertainty.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from pp_netsafe.common.arrays import Bools, Floats
from pp_netsafe.loads import Sites
from pp_netsafe.simd.threads import spread
from pp_netsafe.utility.estimation import bayes, counts, pooling
from pp_netsafe.utility.estimation.duty import CONCENTRATION, DutyPrior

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
    """Bayes' rule for all sites. It keeps no state: beliefs go in and come out.

    `count` has the on-count of each of a site's groups in each row of a belief, and `group` says
    which group that is: (slots, rows). Where a site has no such group, they are 0 and -1.
    """

    def __init__(self, sites: Sites) -> None:
        self._sites, groups = sites, sites.groups
        sizes = np.append(groups.n_devices + 1, 1)[groups.by_slot]
        n_rows, strides = sizes.prod(axis=1), sizes.cumprod(axis=1) // sizes
        first = np.cumsum(n_rows) - n_rows
        self.groups = records = np.zeros(len(groups), counts.GROUP)
        records["n"], records["is_sgen"] = groups.n_devices, sites.is_sgen[groups.site]
        records["first"], records["n_rows"] = first[groups.site], n_rows[groups.site]
        records["stride"] = strides[groups.site, groups.slot]
        records["rated"], records["rated_std"] = groups.rated.T, groups.rated_std.T
        self.sites = records[: len(sites)]
        self.site_of_row = site = np.repeat(np.arange(len(sites)), n_rows)
        self.group, self._n = groups.by_slot[site].T, sizes[site].T - 1
        self.count = count = (np.arange(len(site)) - first[site]) // strides[site].T % (self._n + 1)
        self.states = np.zeros(len(site), counts.STATE)
        self.states["power"] = (groups.rated[:, self.group] * count).sum(axis=1).T
        pairs = count * (self._n - count) / np.maximum(self._n - 1, 1)
        self.states["variance"] = (groups.rated_std[:, self.group] ** 2 * pairs).sum(axis=1).T
        # Every count equally likely, and the scores standard normal.
        self.blank = np.outer(1 / n_rows[site], [1, 0, 0, 1, 1])
        self._most_rows = int(n_rows.max(initial=1))

    def update(
        self,
        belief: Floats,
        table: Floats,
        power: Floats,
        dependence: Dependence,
        fleets: tuple[Floats, float] | DutyPrior | None,
    ) -> Estimate:
        """Carry `belief` one step on, and take in the reading `power`.

        `fleets` is the shares and the command of that step. Otherwise the counts start afresh: from
        a prior on their duties, or with None from the paper's flat prior.
        """
        sites, groups, size = self.sites, self._sites.groups, self._most_rows
        common, keep = dependence.common, dependence.persistence
        pooled = ~(np.isnan(power[0]) | self._sites.is_sgen)
        # At pooled sites, a shift adds the common part of the fresh variance.
        fresh = np.maximum(1 - keep**2 - pooled * common**2, 1e-4)
        prior = counts.aged(belief, keep, fresh[self.site_of_row])
        if isinstance(fleets, tuple):
            counts.move_counts(self.groups, prior, *fleets, *np.empty((2, size, 5)))
        else:
            prior = np.add.reduceat(prior, sites["first"])[self.site_of_row] * self.blank[:, :1]
        evidence = pooling.Evidence(sites, table[0], self.summary(prior), power[0], pooled)
        priors: Floats
        if isinstance(fleets, DutyPrior):
            duties, shifts = pooling.duties_and_shifts(evidence, groups, fleets, common)
            priors = np.multiply(
                prior, (self._chances(duties) / self.blank[:, 0])[..., None], order="C"
            )
            evidence = evidence._replace(summary=self.summary(priors.mean(axis=0)))
        else:
            priors, shifts = prior[None], pooling.shifts(evidence, common)
        surprise, square = pooling.misfits(evidence, groups, common, keep)
        belief, means = np.zeros(prior.shape), np.empty((len(shifts), len(sites)))
        unexplained = np.zeros(len(sites), bool)
        use_q = dependence.pq_correlation == 0  # where q follows p, it says nothing new

        def task(worker: int, first: int, stop: int) -> None:
            bayes.update(
                sites, self.states, priors, shifts, self.blank, table, power, use_q, belief, means,
                unexplained, first, stop, np.empty((size, 5)), np.empty(size, bayes.FIT),
            )  # fmt: skip

        spread(task, len(sites), _WORK_PER_COUNT * len(prior) // len(sites))
        coupling = pooling.couplings(self.summary(belief), means) if len(shifts) > 1 else 0.0
        surprise = surprise if isinstance(fleets, tuple) else np.nan
        return Estimate(belief, coupling, unexplained, surprise, square, int(pooled.sum()))

    def summary(self, belief: Floats) -> Floats:
        """Return the moments of each site's fleet power and load score, as `counts.summary_of`."""
        return counts.summary_of(self.sites, self.states, belief)

    def count_chances(self, belief: Floats) -> Floats:
        """Return the chance of each on-count from 0 to n, for one group after another."""
        sizes, is_real = self.groups["n"] + 1, self.group >= 0
        place = (np.cumsum(sizes) - sizes)[self.group] + self.count
        return np.bincount(place[is_real], (belief[:, 0] * is_real)[is_real]).astype(float)

    def count_moments(self, belief: Floats) -> Floats:
        """Return the mean and the variance of each group's on-count."""
        first, second = (
            np.bincount(self.group.ravel() + 1, (belief[:, 0] * self.count**power).ravel())[1:]
            for power in (1, 2)
        )
        return np.array([first, np.maximum(second - first**2, 0)])

    def _chances(self, duties: Floats) -> Floats:
        """Return each row's chance, if each group's count is beta-binomial about its duty."""
        on, off = CONCENTRATION * duties[:, self.group], CONCENTRATION * (1 - duties[:, self.group])
        count, n = self.count, self._n
        logs = special.betaln(count + on, n - count + off) - special.betaln(on, off)
        return np.exp((logs - special.betaln(count + 1, n - count + 1) - np.log(n + 1)).sum(axis=1))
