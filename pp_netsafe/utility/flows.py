"""The flows of one step's scenarios."""

from collections.abc import Callable

import numpy as np

from pp_netsafe.arrays import Floats, Ints, Records
from pp_netsafe.compiled import LANES, WIDE_LANES, spread, workers_for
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
        self._by_worker: dict[int, list[tuple[Records, Records]]] = {}

    def of(self, worker: int, n_rows: int) -> list[tuple[Records, Records]]:
        """Return a worker's block and progress, in double and then in single precision."""
        if worker not in self._by_worker or len(self._by_worker[worker][0][0]) != n_rows:
            self._by_worker[worker] = [sweep.new_block(n_rows, narrow=x) for x in (False, True)]
        return self._by_worker[worker]

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Workspace, ()


class Flows:
    """Solves scenarios. Under given keys, the scenario with a given number is always the same.

    `outlooks` has an outlook for each side. They differ where the worst has been assumed. No
    margin depends on the number of threads, down to its last bit.
    """

    def __init__(self, sites: Sites, outlooks: dict[int, Outlook], workspace: Workspace) -> None:
        self.outlooks, self.n_devices = outlooks, int(sites.n_devices.sum())
        self.is_shared = outlooks[HEAVY] is outlooks[LIGHT]
        self._sites, self._workspace, self._n_rows = sites, workspace, sites.tree.n_rows
        self._work = self._n_rows + self.n_devices // 16  # per scenario, in nodes' worth
        self._voltages = np.array([sites.tree.idle_voltage] * 2)
        self._rounding = _ROUNDING_PER_BRANCH * (sites.tree.depth + 8)

    def job(self, side: int, worker: int = 0) -> verdicts.Job:
        """Return what the kernels need to solve scenarios from `side`'s outlook."""
        wide, narrow = self._workspace.of(worker, self._n_rows)
        benches = (*self._sites.grid, *wide), (*self._sites.narrow_grid, *narrow)
        return *benches, self._rounding, self.outlooks[side], self._voltages

    def is_threaded(self, n_scenarios: int) -> bool:
        """Return whether a pass over that many scenarios runs on several threads."""
        return workers_for(n_scenarios, self._work) > 1

    def solve(self, side: int, keys: Ints, numbers: Ints, command: float, out: Floats) -> None:
        """Write the margins of scenarios `numbers`, from `side`'s outlook, to `out[:, numbers]`."""
        if not self.is_threaded(len(numbers)):
            verdicts.evaluate(self.job(side), keys, numbers, command, out)
            return
        dice = scenarios.cast_dice(self.outlooks[side], keys, command)

        def on_threads(stage: Callable[..., None], some: Ints, unit: int) -> None:
            def task(worker: int, first: int, stop: int) -> None:
                stage(self.job(side, worker), dice, some, first, stop, out)

            spread(task, len(some), self._work, unit)

        on_threads(verdicts.screen, numbers, LANES)
        on_threads(verdicts.settle, verdicts.close_screen(self.job(side), numbers, out), WIDE_LANES)

    def margins(self, keys: Ints, numbers: Ints, command: float, out: Floats, most: int) -> Ints:
        """Write both margins of `numbers` to `out`, each from its own side's outlook.

        It may stop once more than `most` are unsafe. Returns the scenarios that it has solved.
        """
        lead = 2 * LANES  # these find the rest a start
        enough, done = lead + max(most, 0) // LANES * LANES, 0
        for stop in (lead, enough, 4 * enough, len(numbers)):
            if len(some := numbers[done:stop]):
                self.solve(HEAVY, keys, some, command, out)
                if not self.is_shared:
                    heavy = out[0, some]
                    self.solve(LIGHT, keys, some, command, out)
                    out[0, some] = heavy
                done += len(some)
                if done < len(numbers) and verdicts.count_unsafe(out, numbers[:done]) > most:
                    break
        return numbers[:done]

    def n_unsafe(self, keys: Ints, size: int, command: float) -> int:
        """Return how many of the first `size` scenarios break a limit."""
        out = np.empty((2, size))
        return verdicts.count_unsafe(out, self.margins(keys, np.arange(size), command, out, size))

    def only_side(self) -> int | None:
        """Return the one side that can be unsafe, or None if both may be.

        On a radial net with no negative impedance, voltages and flows are extreme at the corners
        of the load range, so a side that is clear at all four corners is clear everywhere.
        """
        if not self._sites.tree.is_monotone:
            return None
        bench = self.job(HEAVY)[0]
        block, progress = bench[3:]
        for side, margin in ((LIGHT, "light"), (HEAVY, "heavy")):
            if side == LIGHT or not self.is_shared:
                scenarios.fill_corners(self.outlooks[side], block)
                verdicts.judge(bench, self._sites.tree.idle_voltage)
            lightest_converged = not np.isnan(progress["step"][0])
            if lightest_converged and progress[margin].min() > _CLEARANCE:
                return -side
        return None

    def binding(self, side: int, keys: Ints, numbers: Ints, command: float) -> Binding:
        """Return the limit that most of the unsafe scenarios `numbers` break."""
        found = verdicts.blame(self.job(side), keys, numbers, command, side == HEAVY)
        return self._sites.limits.binding(*divmod(found, 4))
