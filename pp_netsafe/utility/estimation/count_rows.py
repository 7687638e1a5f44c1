"""The rows of a belief about on-counts: one for each combination of a site's groups' counts."""

import numpy as np
from scipy import special

from pp_netsafe.common.arrays import Floats
from pp_netsafe.loads import Sites
from pp_netsafe.utility.estimation import counts
from pp_netsafe.utility.estimation.duty import CONCENTRATION
from pp_netsafe.utility.estimation.outlook import Outlook


class CountRows:
    """The layout that `counts` describes, for one net.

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
        self.group, self.n = groups.by_slot[site].T, sizes[site].T - 1
        self.count = count = (np.arange(len(site)) - first[site]) // strides[site].T % (self.n + 1)
        self.states = np.zeros(len(site), counts.STATE)
        self.states["power"] = (groups.rated[:, self.group] * count).sum(axis=1).T
        pairs = count * (self.n - count) / np.maximum(self.n - 1, 1)
        self.states["variance"] = (groups.rated_std[:, self.group] ** 2 * pairs).sum(axis=1).T
        self.blank = np.outer(1 / n_rows[site], counts.STANDARD)  # every count equally likely

    def outlook(self, belief: Floats, table: Floats) -> Outlook:
        """Return the outlook of a belief, for a next load of `table` whose scores are all fresh."""
        sites, site = self._sites, self._sites.groups.site
        return Outlook(
            self.groups, np.arange(len(site)), site, sites.twin[site], sites.node, belief, table,
            sites.fixed, correlation=sites.correlations(), tie=sites.loads.pq_correlation,
        )  # fmt: skip

    def summary(self, belief: Floats) -> Floats:
        """Return E F, Var F, E z_p, Var z_p and Cov(F, z_p) by site. F is the fleets' p."""
        out = np.empty((5, len(self.sites)))
        counts.summarise(self.sites, self.states, belief, out)
        return out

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

    def chances_at(self, duties: Floats) -> Floats:
        """Return each row's chance, if each group's count is beta-binomial about its duty."""
        on, off = CONCENTRATION * duties[:, self.group], CONCENTRATION * (1 - duties[:, self.group])
        count, n = self.count, self.n
        logs = special.betaln(count + on, n - count + off) - special.betaln(on, off)
        return np.exp((logs - special.betaln(count + 1, n - count + 1) - np.log(n + 1)).sum(axis=1))
