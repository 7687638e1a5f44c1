"""The flows of one step's scenarios."""

import numpy as np

from pp_netsafe.arrays import Floats, Ints
from pp_netsafe.compiled import LANES, aligned, spread, workers_for
from pp_netsafe.grid import sweep
from pp_netsafe.messages import Binding
from pp_netsafe.utility import scenarios, verdicts
from pp_netsafe.utility.outlook import HEAVY, LIGHT
from pp_netsafe.utility.scenarios import Outlook
from pp_netsafe.utility.sites import Sites

_CLEARANCE = 0.01  # of every corner from a limit, in pu, for that side to be ruled out
_ROUNDING_PER_BRANCH = 2.5e-7  # what single precision can lose along one branch, in pu


class Workspace:
    """Each thread's working memory, kept from step to step. A copy starts empty."""

    def __init__(self) -> None:
        self._by_worker: dict[int, verdicts.Bench] = {}

    def of(self, worker: int, n_rows: int) -> verdicts.Bench:
        """Return a worker's bench."""
        if worker not in self._by_worker or len(self._by_worker[worker][1]) != n_rows:
            blocks = (*sweep.new_block(n_rows), *sweep.new_block(n_rows, narrow=True))
            self._by_worker[worker] = (aligned(1, scenarios.DRAW)[0], *blocks)
        return self._by_worker[worker]

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Workspace, ()


class Flows:
    """Solves scenarios. Under given keys, the scenario with a given number is always the same.

    `outlooks` has an outlook for each side. They differ where the worst has been assumed.
    """

    def __init__(self, sites: Sites, outlooks: dict[int, Outlook], workspace: Workspace) -> None:
        self.outlooks, self.n_devices = outlooks, int(sites.n_devices.sum())
        self.is_shared = outlooks[HEAVY] is outlooks[LIGHT]
        self._sites, self._workspace, self._n_rows = sites, workspace, sites.tree.n_rows
        self._work = self._n_rows + self.n_devices // 16  # per scenario, in nodes' worth
        self._voltage = sites.tree.nodes["v_start"].copy()
        self._rounding = np.float32(_ROUNDING_PER_BRANCH * (sites.tree.depth + 8))

    def job(self, side: int, worker: int = 0) -> verdicts.Job:
        """Return what the kernels need to solve scenarios from `side`'s outlook."""
        sites, bench = self._sites, self._workspace.of(worker, self._n_rows)
        return (
            sites.grid,
            sites.narrow_grid,
            self._rounding,
            self._voltage,
            self.outlooks[side],
            bench,
        )

    def is_threaded(self, n_scenarios: int) -> bool:
        """Return whether a pass over that many scenarios runs on several threads."""
        return workers_for(n_scenarios, self._work) > 1

    def solve(self, side: int, keys: Ints, numbers: Ints, command: float, out: Floats) -> None:
        """Write the margins of scenarios `numbers`, from `side`'s outlook, to `out[:, numbers]`."""

        def task(worker: int, first: int, stop: int) -> None:
            job = self.job(side, worker)
            if stop - first < len(numbers):  # threads must not move each other's starting point
                job = (*job[:3], self._voltage.copy(), *job[4:])
            verdicts.evaluate(job, keys, numbers[first:stop], command, out)

        spread(task, len(numbers), self._work)

    def margins(self, keys: Ints, size: int, command: float) -> Floats:
        """Return the first `size` scenarios' margins, each side from its own outlook: (2, size)."""
        numbers, out = np.arange(size), np.empty((2, size))
        self.solve(HEAVY, keys, numbers[:LANES], command, out)  # finds the rest a good start
        self.solve(HEAVY, keys, numbers[LANES:], command, out)
        if not self.is_shared:
            heavy = out[0].copy()
            self.solve(LIGHT, keys, numbers, command, out)
            out[0] = heavy
        return out

    def solved_margins(self, keys: Ints, size: int, command: float) -> Floats:
        """Return `margins` a block at a time, so that their values do not depend on threads."""
        out, result = np.empty((2, size)), np.empty((2, size))
        for row, side in enumerate((HEAVY, LIGHT)):
            if side == HEAVY or not self.is_shared:
                for first in range(0, size, LANES):
                    self.solve(side, keys, np.arange(first, min(first + LANES, size)), command, out)
            result[row] = out[row]
        return result

    def n_unsafe(self, keys: Ints, size: int, command: float) -> int:
        """Return how many of the first `size` scenarios break a limit."""
        return int((self.margins(keys, size, command) < 0).any(axis=0).sum())

    def only_side(self) -> int | None:
        """Return the one side that can be unsafe, or None if both may be.

        On a radial net with no negative impedance, voltages and flows are extreme at the corners
        of the load range, so a side that is clear at all four corners is clear everywhere.
        """
        if not self._sites.tree.is_monotone:
            return None
        _, block, progress, _, _ = self._workspace.of(0, self._n_rows)
        for side, margin in ((LIGHT, "light"), (HEAVY, "heavy")):
            if side == LIGHT or not self.is_shared:
                scenarios.fill_corners(self.outlooks[side], block)
                verdicts.judge(self._sites.grid, self._voltage, block, progress)
            lightest_converged = not np.isnan(progress["step"][0])
            if lightest_converged and progress[margin].min() > _CLEARANCE:
                return -side
        return None

    def binding(self, side: int, keys: Ints, numbers: Ints, command: float) -> Binding:
        """Return the limit that most of the unsafe scenarios `numbers`, at most LANES, break."""
        self.solve(side, keys, numbers, command, np.empty((2, numbers[-1] + 1)))
        found = verdicts.blame(self.job(side), side == HEAVY, len(numbers))
        return self._sites.limits.binding(*divmod(found, 4))
