"""The distribution of the next step, laid out for the scenario kernel, and flows drawn from it."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from pp_netsafe.arrays import Bools, Floats, Ints, Records
from pp_netsafe.compiled import LANES, aligned, spread
from pp_netsafe.grid import sweep
from pp_netsafe.messages import Binding
from pp_netsafe.utility import scenarios
from pp_netsafe.utility.estimator import Dependence, Estimator
from pp_netsafe.utility.loads import SCORES
from pp_netsafe.utility.sites import Sites

# The two ways to be unsafe. A higher command makes HEAVY more likely, and LIGHT less.
HEAVY, LIGHT = 1, -1
_TAIL = 1e-6  # counts beyond this chance are merged into their neighbours
_WORST_TAIL = 1e-4  # an unread site is taken at this quantile
_CLEARANCE = 0.01  # of every corner from a limit, in pu, for that side to be ruled out


@dataclass(frozen=True)
class Outlook:
    """The arguments of `scenarios.draw_block` that describe the next step."""

    sites: Records
    atoms: Records
    table: Floats
    shares: Floats


def outlook_of(
    sites: Sites,
    estimator: Estimator,
    belief: Floats,
    table: Floats,
    shares: Floats,
    dependence: Dependence,
    *,
    coupling: Floats | float = 0.0,
    offset: Floats | float = 0.0,
    forgotten: Bools | bool = False,
) -> Outlook:
    """Return the next step's distribution from a belief. `forgotten` sites' scores start afresh."""
    first, site_of_row = estimator.meters["first"], estimator.site_of_row
    mass = belief[:, 0]
    below = _mass_below(mass, estimator)
    kept = np.flatnonzero((below + mass > _TAIL) & (below < 1 - _TAIL) & (mass > 0))
    keep = np.where(forgotten, 0.0, np.full(len(sites), dependence.persistence))
    score = belief[kept, 1:3] / mass[kept, None]
    atoms = np.empty(len(kept), scenarios.ATOM)
    atoms["threshold"] = special.ndtri(np.maximum(below[kept], 0.0))
    atoms["count"] = kept - first[site_of_row[kept]]
    atoms["score"] = score * keep[site_of_row[kept], None]

    rows = np.empty(len(sites), scenarios.SITE)
    rows["first_atom"] = starts = np.searchsorted(kept, first)
    rows["stop_atom"] = np.append(starts[1:], len(kept))
    doubt = np.add.reduceat(belief[kept, 3:] - score * belief[kept, 1:3], starts)
    fresh = (1 - keep**2)[:, None]
    rows["own"] = np.sqrt(fresh * (1 - dependence.correlation) + (1 - fresh) * np.maximum(doubt, 0))
    rows["common"] = np.sqrt(fresh[:, 0] * dependence.correlation)
    rows["node"], rows["n"], rows["is_sgen"] = sites.node, sites.n_devices, sites.is_sgen
    rows["rated"], rows["rated_std"] = sites.rated.T, sites.rated_std.T
    rows["offset"], rows["coupling"] = np.transpose(offset), coupling
    rows["pq_correlation"] = dependence.pq_correlation
    return Outlook(rows, atoms, table.astype(np.float32), shares)


def _mass_below(mass: Floats, estimator: Estimator) -> Floats:
    """Return the chance of a lower count than each row's, at the row's own site."""
    below = np.cumsum(mass) - mass
    return below - below[estimator.meters["first"]][estimator.site_of_row]


def assume_worst(
    sites: Sites,
    estimator: Estimator,
    belief: Floats,
    table: Floats,
    power: Floats,
    unread: Bools,
    unexplained: Bools,
    side: int,
) -> tuple[Floats, Floats]:
    """Return a belief with the doubtful sites at their worst for `side`, and their excess power.

    An unread site takes the most extreme count and load that its belief allows. An unexplained one
    has all or none of its devices on, and any load past the model's range is taken to stay.
    """
    first, site_of_row = estimator.meters["first"], estimator.site_of_row
    below = _mass_below(belief[:, 0], estimator)
    lower = below + belief[:, 0] <= _WORST_TAIL if side == LIGHT else below < 1 - _WORST_TAIL
    count = np.add.reduceat(lower.astype(int), first) - (side == HEAVY)
    count = np.where(unexplained, sites.n_devices * (side == HEAVY), count)

    reach = -special.ndtri(_WORST_TAIL)
    moments = np.add.reduceat(belief, first).T
    mean = np.where(unexplained, 0.0, moments[1:3])
    std = np.where(unexplained, 1.0, np.sqrt(np.maximum(moments[3:] - mean**2, 0)))
    worse = side * np.where(table[..., -1] >= table[..., 0], 1.0, -1.0)
    score = np.clip(mean + worse * reach * std, SCORES[0], SCORES[-1])

    doubtful = unread | unexplained
    worst = np.where(doubtful[site_of_row, None], 0.0, belief)
    worst[(first + count)[doubtful]] = np.vstack([np.ones(len(sites)), score, score**2]).T[doubtful]
    knot = np.abs(score[..., None] - SCORES).argmin(axis=2)
    load = np.take_along_axis(table, knot[..., None], axis=2)[..., 0]
    excess = side * np.maximum(side * (power - count * sites.rated - load), 0.0)
    return worst, np.where(unexplained, excess, 0.0)


class Flows:
    """Solves the scenarios of one step. Scenario number i under given keys is always the same.

    `outlooks` has an outlook for each side. They differ where the worst has been assumed.
    """

    def __init__(self, sites: Sites, outlooks: dict[int, Outlook], memory: "Workspace") -> None:
        self.outlooks, self.n_devices = outlooks, int(sites.n_devices.sum())
        self.is_shared = outlooks[HEAVY] is outlooks[LIGHT]
        self._sites, self._memory = sites, memory
        self._grid = (sites.tree.nodes, sites.tree.loop_steps, sites.caps)
        self._voltage = sites.tree.nodes["v_start"].copy()

    def margins(self, side: int, keys: Ints, numbers: Ints, command: float) -> dict[int, Floats]:
        """Return both margins of the scenarios `numbers`, drawn from the outlook of `side`."""
        outlook, sites = self.outlooks[side], self._sites
        heavy, light = np.empty((2, len(numbers)))

        def task(worker: int, first: int, stop: int) -> None:
            scenarios.evaluate(
                *self._grid, self._voltage, outlook.sites, outlook.atoms, outlook.table,
                outlook.shares, sites.fixed, keys, numbers[first:stop], command,
                *self._memory.of(worker, sites.tree.n_rows), heavy[first:stop], light[first:stop],
            )  # fmt: skip

        spread(task, len(numbers), len(self._voltage) + self.n_devices // 16)
        if len(numbers) <= LANES:  # one block, so the same one whatever the thread count
            scenarios.mean_voltage(self._grid[0], self._block()[0], self._voltage)
        return {HEAVY: heavy, LIGHT: light}

    def both_margins(self, keys: Ints, numbers: Ints, command: float) -> dict[int, Floats]:
        """Return each side's margins, from its own outlook."""
        margins = self.margins(HEAVY, keys, numbers, command)
        if not self.is_shared:
            margins[LIGHT] = self.margins(LIGHT, keys, numbers, command)[LIGHT]
        return margins

    def least_margin(self, keys: Ints, numbers: Ints, command: float) -> Floats:
        """Return each scenario's margin to the nearest limit. It is unsafe below 0."""
        return np.minimum(*self.both_margins(keys, numbers, command).values())

    def only_side(self) -> int | None:
        """Return the one side that can be unsafe, or None if both may be.

        On a radial net with no negative impedance, voltages and flows are extreme at the corners
        of the load range, so a side that is clear at all four corners is clear everywhere.
        """
        tree = self._sites.tree
        if not tree.is_monotone:
            return None
        block, progress = self._block()
        for side, margin in ((LIGHT, "light"), (HEAVY, "heavy")):
            if side == LIGHT or not self.is_shared:
                outlook = self.outlooks[side]
                scenarios.fill_corners(outlook.sites, outlook.table, self._sites.fixed, block)
                scenarios.judge(*self._grid, self._voltage, block, progress)
            lightest_converged = not np.isnan(progress["step"][0])
            if lightest_converged and progress[margin].min() > _CLEARANCE:
                return -side
        return None

    def binding(self, side: int, keys: Ints, numbers: Ints, command: float) -> Binding:
        """Return the limit that most of the unsafe scenarios `numbers` break."""
        numbers = numbers[:LANES]
        self.margins(side, keys, numbers, command)
        nodes, _, caps = self._grid
        found = scenarios.blame(nodes, caps, *self._block(), len(numbers), side == HEAVY)
        return self._sites.limits.binding(*divmod(found, 4))

    def _block(self) -> tuple[Records, Records]:
        return self._memory.of(0, self._sites.tree.n_rows)[1:]


class Workspace:
    """Each thread's working memory, kept from step to step. A copy starts empty."""

    def __init__(self) -> None:
        self._by_worker: dict[int, tuple[Records, Records, Records]] = {}

    def of(self, worker: int, n_rows: int) -> tuple[Records, Records, Records]:
        """Return a worker's draw, block and progress."""
        if worker not in self._by_worker or len(self._by_worker[worker][1]) != n_rows:
            self._by_worker[worker] = (aligned(1, scenarios.DRAW)[0], *sweep.new_block(n_rows))
        return self._by_worker[worker]

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Workspace, ()
