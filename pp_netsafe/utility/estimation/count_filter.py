"""From readings to a belief about each site's on-count and load.

The paper's equation (13) gives the on-count N from one reading, with a flat prior:

    P(N = k | p, q) ∝ f(p − k·p̄, q − k·q̄),

where f is the density of the uncontrolled load. Here the prior is the last posterior, moved on by
the reported shares and the command.

Sites are filtered one by one, given the two things that they may share: the common factor of
correlated loads, and, when the counts are not being tracked, the shares of devices that are on.
Those are estimated from all sites together, and the posterior is averaged over their uncertainty.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from pp_netsafe.common.arrays import Bools, Floats
from pp_netsafe.grid import sum_at
from pp_netsafe.loads import SCORES, Sites
from pp_netsafe.simd.threads import spread
from pp_netsafe.utility.estimation import bayes, counts, pooling
from pp_netsafe.utility.estimation.count_rows import CountRows
from pp_netsafe.utility.estimation.memory import Memory
from pp_netsafe.utility.estimation.outlook import Outlook
from pp_netsafe.utility.estimation.readings import BusMeters, ScreenedReading
from pp_netsafe.utility.estimation.step import Assumptions, Findings, Step

_WORK_PER_COUNT = 50  # in nodes' worth
_WORST_TAIL = 1e-4  # an unread site is taken at this quantile, which is far below any usual ε


class _Posterior(NamedTuple):
    """The state of every site after one reading."""

    belief: Floats  # as in `counts`
    coupling: Floats | float  # as in `Outlook`
    unexplained: Bools  # (sites,)
    surprise: float  # the total reading less its prediction, in deviations; NaN if not tracking
    square: float  # the sum of the squares of the same at each site
    n_compared: int  # the sites in that sum


class CountFilter:
    """Bayes' rule for all sites. It is a `Filter`."""

    def __init__(self, sites: Sites, assumed: Assumptions, meters: BusMeters) -> None:
        self._sites, self._assumed, self._meters = sites, assumed, meters
        self._rows = CountRows(sites)

    def update(self, memory: Memory, step: Step) -> Findings:
        """Step the counts on, and test the load model by the readings."""
        sites, belief = self._sites, memory.belief
        reading = self._meters.screened(step.screening, step.reading, step.table, step.tick.note)
        if belief is None or belief.shape != self._rows.blank.shape:
            belief = self._rows.blank
        keep = 0.0 if memory.time_s is None else self._persistence(step.tick.elapsed_s)
        found = self._posterior(belief, reading.usable, keep, step)
        faults, surprise, misfit = reading.notes, found.surprise, memory.misfit
        scores = np.array([surprise] * bool(found.n_compared and np.isfinite(surprise)))
        if found.n_compared and not self._assumed.is_flat:
            misfit = misfit.after(found.square, found.n_compared, surprise)
        if found.unexplained.any():
            faults = (*faults, f"no count explains bus {sites.names(found.unexplained)}")
            surprise = np.nan
        kalman = memory.kalman if misfit.is_wrong else None  # it would be stale when next needed
        after = replace(
            memory, belief=found.belief, kalman=kalman, misfit=misfit, screening=reading.history
        )

        low = high = self._rows.outlook(found.belief, step.next_table)._replace(
            keep=self._persistence(self._assumed.dt_s) * ~reading.unmetered, coupling=found.coupling
        )
        if std_pu := self._assumed.source_std_pu:
            drift = std_pu / abs(sites.grid.topology.source_pu)
            low = high = high._replace(sources=(sites.source_inputs, drift))
        if reading.unread.any() or found.unexplained.any():
            low, high = (
                self._at_worst(high, found.unexplained, reading, step.table, side)
                for side in (-1, 1)
            )
        least, most = sites.ends(step.next_table, reading.unmetered)
        if least is not most:
            low, high = low._replace(table=least), high._replace(table=most)
        return Findings(after, (low, high), scores, surprise, faults, is_valid=not misfit.is_wrong)

    def _persistence(self, seconds: float) -> float:
        loads, assumed = self._sites.loads, self._assumed
        return 0.0 if assumed.is_flat else loads.persistence_over(seconds, assumed.dt_s)

    def _posterior(self, belief: Floats, power: Floats, keep: float, step: Step) -> _Posterior:
        """Carry `belief` on, with scores that persist by `keep`, and take in `power`."""
        rows, groups, loads, table = self._rows, self._sites.groups, self._sites.loads, step.table
        sites, size = rows.sites, int(rows.sites["n_rows"].max(initial=1))
        common = ((1 - keep**2) * loads.correlation) ** 0.5  # the weight of the shared factor
        pooled = ~(np.isnan(power[0]) | self._sites.is_sgen)
        # At pooled sites, a shift adds the common part of the fresh variance.
        fresh = np.maximum(1 - keep**2 - pooled * common**2, 1e-4)
        prior, switching = counts.aged(belief, keep, fresh[rows.site_of_row]), step.switching
        if is_tracking := switching is not None and switching.is_known:
            shares, (command,) = switching[:2]  # type: ignore[index]
            counts.move_counts(rows.groups, prior, shares, command, *np.empty((2, size, 5)))
        else:  # every count is equally likely again
            prior = np.add.reduceat(prior, sites["first"])[rows.site_of_row] * rows.blank[:, :1]
        evidence = pooling.Evidence(sites, table[0], rows.summary(prior), power[0], pooled)
        priors: Floats
        if is_tracking or self._assumed.is_flat:
            priors, shifts = prior[None], pooling.shifts(evidence, common)
        else:
            duties, shifts = pooling.duties_and_shifts(evidence, groups, step.duty, common)
            ratios = rows.chances_at(duties) / rows.blank[:, 0]
            priors = np.multiply(prior, ratios[..., None], order="C")
            evidence = evidence._replace(summary=rows.summary(priors.mean(axis=0)))
        surprise, square = pooling.misfits(evidence, groups, common, float(shifts.mean()), keep)
        belief, means = np.zeros(prior.shape), np.empty((len(shifts), len(sites)))
        unexplained = np.zeros(len(sites), bool)
        use_q = loads.pq_correlation == 0  # where q follows p, it says nothing new

        def task(worker: int, first: int, stop: int) -> None:
            bayes.update(
                sites, rows.states, priors, shifts, rows.blank, table, power, use_q, belief, means,
                unexplained, first, stop, np.empty((size, 5)), np.empty(size, bayes.FIT),
            )  # fmt: skip

        spread(task, len(sites), _WORK_PER_COUNT * len(prior) // len(sites))
        coupling = pooling.couplings(rows.summary(belief), means) if len(shifts) > 1 else 0.0
        surprise = surprise if is_tracking else np.nan
        return _Posterior(belief, coupling, unexplained, surprise, square, int(pooled.sum()))

    def _at_worst(
        self, outlook: Outlook, unexplained: Bools, reading: ScreenedReading, table: Floats,
        side: int,
    ) -> Outlook:  # fmt: skip
        """Take the degraded sites at their least load for a `side` of −1, and their most for +1.

        An unread site takes the most extreme count and load that its belief allows. An unexplained
        one has all or none of its devices on, and any load past the model's range is taken to stay.
        Where an unread site's value may yet be true, all that lies beyond the median load on this
        side is taken to stay.
        """
        rows, belief, site = self._rows, outlook.belief, outlook.site
        first, n = rows.sites["first"], rows.groups["n"]
        chances, start = rows.count_chances(belief), np.cumsum(n + 1) - n - 1
        below = np.cumsum(chances) - chances
        below -= below[start].repeat(n + 1)  # the chance of a lower count in the same group
        lower = below + chances <= _WORST_TAIL if side < 0 else below < 1 - _WORST_TAIL
        count = np.add.reduceat(lower.astype(int), start) - (side > 0)
        count = np.where(unexplained[site], n * (side > 0), count)
        row = first + np.bincount(site, count * rows.groups["stride"]).astype(int)

        moments = np.add.reduceat(belief, first).T
        mean = np.where(unexplained, 0.0, moments[1:3])
        std = np.where(unexplained, 1.0, np.sqrt(np.maximum(moments[3:] - mean**2, 0)))
        worse = side * np.where(table[..., -1] >= table[..., 0], 1.0, -1.0)
        score = np.clip(mean - worse * special.ndtri(_WORST_TAIL) * std, SCORES[0], SCORES[-1])

        degraded = reading.unread | unexplained
        worst = np.where(degraded[rows.site_of_row, None], 0.0, belief)
        worst[row[degraded]] = np.vstack([np.ones(len(first)), score, score**2]).T[degraded]
        knot = np.abs(score[..., None] - SCORES).argmin(axis=2)
        load = np.take_along_axis(table, knot[..., None], axis=2)[..., 0]
        load = np.where(reading.possible, table[..., len(SCORES) // 2], load)
        excess = side * np.maximum(side * (reading.given - rows.states["power"][row].T - load), 0.0)
        p, q = np.where(unexplained | reading.possible, excess, 0.0)
        fixed = outlook.fixed + sum_at(outlook.node, p + 1j * q, len(outlook.fixed))
        return outlook._replace(belief=worst, fixed=fixed)
