"""The outlook on the next step, from the Kalman filter's joint posterior.

Each bus has a few normal variables: its next p, its next q and its groups' on-counts now. With Λ
the Cholesky factor of their own covariance, and Q·diag(λ)·Qᵀ the whitened low-rank part, a draw is

    mean + Λ·(z + Q·diag(√(1 + λ) − 1)·Qᵀ·z),    z standard normal.

So a scenario keeps what a sensor has said about a sum of buses. Each variable is then read as a
score. That of a count picks from a distribution over whole numbers with the same mean and about the
same variance, and that of the load takes on the model's skew, so small buses keep their tails.
Where a meter has fixed the sum of the two, the load makes up for the rounding of the count.
"""

import math

import numpy as np

from pp_netsafe.common.arrays import Floats, Ints, Records
from pp_netsafe.grid import sum_at
from pp_netsafe.loads import SCORES
from pp_netsafe.simd.compiled import kernel
from pp_netsafe.simd.lanes import larger, smaller
from pp_netsafe.utility.estimation.counts import GROUP
from pp_netsafe.utility.estimation.kalman.belief import Belief, eigenpairs
from pp_netsafe.utility.estimation.kalman.dynamics import Dynamics, FastSwings
from pp_netsafe.utility.estimation.kalman.states import WEIGHTS, States
from pp_netsafe.utility.estimation.kalman.whitening import whitening
from pp_netsafe.utility.estimation.outlook import MAX_FACTORS, Factors, Outlook

_LEAST_NARROWING = 0.02  # of a direction's variance. One that is narrowed less is left wide.
_LEAST_COUNT_VARIANCE = 0.05  # leaves a few percent for the neighbours of a count that seems sure
# Of the model's skew, since the error of its mean has none. Without any, the risk on measured homes
# is a tenth higher.
_MOST_SKEW = 0.7


class Outlooks:
    """Turns beliefs into outlooks, in which each bus and each source is a site."""

    def __init__(self, dynamics: Dynamics) -> None:
        self._dynamics, self._states = dynamics, (states := dynamics.states)
        sites, size, n = states.sites, states.n_loads, states.n_devices[: states.n_loads]
        more_blocks, more_slots = np.nonzero(n[:, 1:])
        # Of each of an outlook's groups.
        self._block = block = np.append(np.arange(size), more_blocks)
        self._slot = slot = np.append(np.zeros(size, int), more_slots + 1)
        self._group = group = states.group[block, slot]
        self._groups = groups = np.zeros(len(block), GROUP)
        groups["n"], groups["n_rows"], groups["stride"] = n[block, slot], n[block, slot] + 1, 1
        groups["first"] = np.cumsum(groups["n_rows"]) - groups["n_rows"]
        groups["rated"] = states.rated[:, block, slot].T
        groups["rated_std"] = sites.groups.rated_std.T[group] * (group >= 0)[:, None]
        members = np.repeat(np.arange(size, dtype="i4")[:, None], n.shape[1], axis=1)
        members[block, slot] = np.arange(len(block))
        self._members, self._n_rows = members[block], groups["n_rows"].sum()
        self._node = np.append(sites.node[states.first_site], sites.source_inputs)

    def at_both_ends(
        self, now: Belief, fast: FastSwings, table: Floats, others: Floats
    ) -> tuple[Outlook, Outlook]:
        """Return the outlook at the least and at the most load, for a next step of `table`.

        `others` is (alternatives, blocks, 2): how far p and q differ in others that may be true.
        """
        states = self._states
        found = self._outlook(ahead(self._dynamics, now, fast, table), table, others)
        if len(states.phase_slots):
            found = found._replace(n_off=_n_off(states, now)[self._block, self._slot])
        if not (others := others[:, : states.n_buses]).any():
            return found, found
        node, size = found.node[: states.n_buses], len(found.fixed)
        low, high = (
            found._replace(fixed=found.fixed + sum_at(node, excess @ [1, 1j], size))
            for excess in (others.min(axis=0, initial=0), others.max(axis=0, initial=0))
        )
        return low, high

    def _outlook(self, belief: Belief, table: Floats, others: Floats) -> Outlook:
        """Return the outlook of a belief from `ahead`."""
        states, block, slot = self._states, self._block, self._slot
        size, unit = states.n_loads, np.eye(belief.mean.shape[1])
        mean, own = belief.mean[:size], belief.own[:size].copy()
        # A source cannot take a range of values, so another state of one widens it instead.
        if len(others):
            own[states.sources, 0, 0] += (others[:, states.sources, 0] ** 2).max(axis=0)
        own += (1e-6 * own + 1e-18) * unit
        whiten = whitening(own)
        root = own @ whiten.swapaxes(1, 2)
        whitened = (whiten @ belief.factors[:size]).reshape(mean.size, -1)
        values, mixing = eigenpairs(
            whitened.T @ whitened, belief.weights, MAX_FACTORS, _LEAST_NARROWING
        )
        values, loadings = np.maximum(values, -1), (whitened @ mixing).reshape(*mean.shape, -1)
        # The covariance of each block's corrected normals, which `root` turns into its variables.
        inner = (1 + 1e-6) * unit + loadings * values @ loadings.swapaxes(1, 2)

        n, rated = states.n_devices[:size], states.rated[:, :size].swapaxes(0, 1)
        of_counts = root[:, 2:]
        with_counts = root @ inner @ of_counts.swapaxes(1, 2)
        count_std = np.sqrt(with_counts[:, 2:].diagonal(0, 1, 2))
        count = _within(mean[:, 2:], count_std, n)
        slope = _load_per_count(with_counts, rated)
        load = mean[:, :2] + ((mean[:, None, 2:] - count[:, None]) * rated).sum(axis=2)
        of_load = root[:, :2] - slope @ of_counts
        load_std = np.sqrt((of_load @ inner * of_load).sum(axis=2))
        load -= (slope * count[:, None]).sum(axis=2)
        curves, chances = np.zeros((2, size, len(SCORES))), np.zeros((self._n_rows, 5))
        _fill_curves(np.sort(table), states.block_of_site, load, load_std, curves)
        count_std = count_std[block, slot]
        _count_chances(self._groups, count[block, slot], count_std**2, chances)

        weights = np.empty((len(block), 3, len(unit)), "f4")
        weights[:, :2] = (of_load / load_std[..., None])[block]
        weights[:, 2] = of_counts[block, slot] / count_std[:, None]
        even = len(values) + len(values) % 2
        gains, columns = np.zeros(even, "f4"), np.zeros((len(block), even, 3), "f4")
        gains[: len(values)] = np.sqrt(1 + values) - 1
        columns[:size, : len(values), :2] = loadings[:, :2].swapaxes(1, 2)
        columns[:, : len(values), 2] = loadings[block, 2 + slot]
        factors = Factors(columns, gains, self._members, weights, slope[block, :, slot])
        return Outlook(
            self._groups, self._group, block, block, self._node, chances, curves,
            states.sites.fixed, factors=factors,
        )  # fmt: skip


def ahead(dynamics: Dynamics, now: Belief, fast: FastSwings, table: Floats) -> Belief:
    """Return the belief about each block's other p and q a step later, and its on-counts now."""
    states, frame = dynamics.states, dynamics.states.frame(table)
    rows = np.zeros((states.shape[0], 2 + len(states.counts), states.shape[1]))
    rows[:, :2] = frame.rows[:, :2] + frame.rows[:, 2:]
    rows[: states.n_buses, :, states.counts] = np.eye(rows.shape[1])[:, 2:]
    keep, own, common = dynamics.ageing(now.mean, frame, 1, fast)
    found = now.mapped(rows * keep[:, None])
    found = found.widened(rows @ own @ rows.transpose(0, 2, 1), rows @ common)
    found.mean[:, :2] += frame.base[:, :2] + frame.base[:, 2:]
    return found


def _n_off(states: States, now: Belief) -> Floats:
    """Return the expected number of devices that are off on each phase: (blocks, slots)."""
    unit = np.eye(states.shape[1])
    rows = -unit[states.counts]
    rows[states.phase_slots] += unit[states.on_phase]
    found = now.mapped(rows[None])
    return _within(states.n_expected + found.mean, found.std(), states.n_devices)


def _within(mean: Floats, std: Floats, n: Floats) -> Floats:
    """Return the mean of a number that lies between 0 and `n`. An unsure one is not at an end.

    There it would be certain: a fleet that is surely all on allows any command.
    """
    edge = np.minimum(std, n) / 4
    return np.minimum(np.maximum(mean, edge), n - edge)


def _load_per_count(with_counts: Floats, rated: Floats) -> Floats:
    """Return the regression of the load's p and q on the counts: (blocks, 2, slots).

    It is kept between minus one device's rating, where a meter has fixed their sum, and zero.
    """
    slope = np.linalg.solve(with_counts[:, 2:], with_counts[:, :2].swapaxes(1, 2))
    return np.minimum(np.maximum(slope.swapaxes(1, 2), -rated), 0)


@kernel
def _fill_curves(
    table: Floats, block_of_site: Ints, mean: Floats, std: Floats, curves: Floats
) -> None:
    """Fill zeroed `curves`, of ([p, q], blocks, scores), with quantiles of this mean and slope.

    Where little is known, they have the skew of the sum of the block's sites in `table`.
    """
    for part in range(2):
        for site in range(len(block_of_site)):
            curve = curves[part, block_of_site[site]]
            for k in range(len(SCORES)):
                curve[k] += table[part, site, k]
        for block in range(len(mean)):
            curve, centre, slope = curves[part, block], 0.0, 0.0
            for k in range(len(SCORES)):
                centre += WEIGHTS[k] * curve[k]
            for k in range(len(SCORES)):
                slope += WEIGHTS[k] * SCORES[k] * (curve[k] - centre)
            share, slope = _MOST_SKEW * (slope > 1e-9), larger(slope, 1e-9)
            share *= smaller(std[block, part] / slope, 1.0) ** 2
            for k in range(len(SCORES)):
                shape = SCORES[k] + share * ((curve[k] - centre) / slope - SCORES[k])
                curve[k] = mean[block, part] + std[block, part] * shape


@kernel
def _count_chances(groups: Records, mean: Floats, variance: Floats, belief: Floats) -> None:
    """Fill a zeroed belief, as in `counts`, to have each count's mean and about its variance.

    It is a binomial distribution raised to a power, which narrows or widens it, and then tilted
    until its mean is right (Conway and Maxwell's binomial).
    """
    for index in range(len(groups)):
        n, rows = groups[index].n, belief[groups[index].first :]
        share = smaller(1 - 1e-6, larger(1e-6, mean[index] / larger(1, n)))
        power = smaller(
            1e6, n * share * (1 - share) / larger(_LEAST_COUNT_VARIANCE, variance[index])
        )
        tilt = power * math.log(share / (1 - share))
        for count in range(n):  # the spare columns are read as scores that do not persist
            rows[count + 1, 1] = rows[count, 1] + power * math.log((n - count) / (count + 1))
        for _ in range(30):
            top, mass, first, second = -np.inf, 0.0, 0.0, 0.0
            for count in range(n + 1):
                top = larger(rows[count, 1] + tilt * count, top)
            for count in range(n + 1):
                rows[count, 0] = weight = math.exp(rows[count, 1] + tilt * count - top)
                miss = count - mean[index]
                mass += weight
                first += weight * miss
                second += weight * miss**2
            if abs(first) < 1e-3 * mass:
                break
            tilt -= smaller(2.0, larger(-2.0, first / second))
        for count in range(n + 1):
            rows[count, 0], rows[count, 1] = rows[count, 0] / mass, 0.0
