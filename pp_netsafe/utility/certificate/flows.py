"""The power flows of one step's scenarios, on one thread or several."""

import numpy as np

from pp_netsafe.common.arrays import Ints, Records
from pp_netsafe.grid import SHARP, THOROUGH, MarginSolver, NetLimits
from pp_netsafe.messages import Binding
from pp_netsafe.simd.compiled import LANES, WIDE_LANES
from pp_netsafe.simd.threads import spread, workers_for
from pp_netsafe.utility.certificate import verdicts
from pp_netsafe.utility.sampling import (
    NextStepDistribution,
    Scenarios,
    new_draw_buffers,
    new_words,
)

_NEARBY = 0.01  # in commands


class Workspace:
    """Each thread's working memory, kept from step to step. A copy starts empty."""

    def __init__(self) -> None:
        self._workers: dict[tuple[int, bool], verdicts.Worker] = {}

    def of(
        self, thread: int, solver: MarginSolver, n_sites: int, *, is_single: bool
    ) -> verdicts.Worker:
        """Return a thread's worker for a solver, with room for `n_sites`."""
        found = self._workers.get((thread, is_single))
        if found is None or found.solver is not solver or len(found.draws.own) < n_sites:
            draws = new_draw_buffers(n_sites, is_single=is_single)
            found = verdicts.Worker(solver, solver.new_buffers(), draws)
            self._workers[thread, is_single] = found
        return found

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Workspace, ()


class ScenarioFlows:
    """Judges scenarios. No margin depends on the number of threads, down to its last bit.

    `low` and `high` are the next step's distribution with every doubt at the least and most load.
    """

    def __init__(
        self, limits: NetLimits, low: NextStepDistribution, high: NextStepDistribution,
        workspace: Workspace,
    ) -> None:  # fmt: skip
        self._limits, self._low, self._high, self._workspace = limits, low, high, workspace
        self.n_devices = int(high.sites["n"].sum())
        self._voltage = limits.solvers[1].idle_voltage.copy()
        self._centres = [np.inf, np.inf]  # by precision, the command that sweeps start from
        self._work = len(self._voltage) + self.n_devices // 16  # per scenario, in nodes' worth

    def scenarios(self, keys: Ints) -> Scenarios:
        """Return the sample that two keys stand for."""
        words = new_words(keys[1], len(self._high.sites), self.n_devices)
        return Scenarios(self._low, self._high, self._low is not self._high, keys[0], words)

    def worker(self, thread: int, *, is_single: bool) -> verdicts.Worker:
        """Return a solver, and a thread's working memory for it."""
        solver, n_sites = self._limits.solvers[not is_single], len(self._high.sites)
        return self._workspace.of(thread, solver, n_sites, is_single=is_single)

    def judge(
        self, scenarios: Scenarios, numbers: Ints, u_low: float, u_high: float, effort: int,
        out: Records,
    ) -> None:  # fmt: skip
        """Write to `out[numbers]` the verdicts for all commands from `u_low` to `u_high`.

        Unless the `effort` is thorough, those that single precision leaves open stay unproven.
        """
        self._solve(scenarios, numbers, u_low, u_high, min(effort, SHARP), out)
        if effort == THOROUGH and len(unsettled := numbers[out["is_open"][numbers]]):
            self._solve(scenarios, unsettled, u_low, u_high, effort, out)

    def _solve(
        self, scenarios: Scenarios, numbers: Ints, u_low: float, u_high: float, effort: int,
        out: Records,
    ) -> None:  # fmt: skip
        """Solve in one precision, on several threads if that pays."""
        is_single = effort != THOROUGH

        def solve(thread: int, some: Ints, leads: bool) -> None:
            verdicts.judge(
                *self.worker(thread, is_single=is_single), scenarios, some, u_low, u_high,
                effort, leads, self._voltage, out,
            )  # fmt: skip

        # Sweeps start from the mean voltages of a first block, which serve nearby commands too.
        block, middle = LANES if is_single else WIDE_LANES, (u_low + u_high) / 2
        if leads := abs(middle - self._centres[is_single]) > _NEARBY:
            self._centres[is_single] = middle
        if workers_for(len(numbers) - leads * block, self._work, block) == 1:
            solve(0, numbers, leads)
            return
        if leads:
            solve(0, numbers[:block], True)
        rest = numbers[leads * block :]
        spread(lambda thread, i, j: solve(thread, rest[i:j], False), len(rest), self._work, block)

    def at(
        self, scenarios: Scenarios, size: int, command: float, effort: int = THOROUGH
    ) -> Records:
        """Return the verdicts on the first `size` scenarios at one command."""
        out = np.empty(size, verdicts.VERDICT)
        self.judge(scenarios, np.arange(size), command, command, effort, out)
        return out

    def warm_up(self, keys: Ints) -> None:
        """Have the kernel of each precision compiled or loaded."""
        for effort in (SHARP, THOROUGH):
            self._solve(
                self.scenarios(keys), np.arange(1), 0.0, 0.0, effort, np.empty(1, verdicts.VERDICT)
            )

    def easing_end(self) -> int | None:
        """Return the end of the commands that lessens the power of the net, if in doubt."""
        if self._low is self._high:
            return None
        medians = self._high.curves["p"][:, self._high.curves["p"].shape[1] // 2]
        return -1 if self._high.fixed.real.sum() + medians.sum() > 0 else 1

    def binding(self, found: Records) -> Binding | None:
        """Return the limit that most of the unsafe scenarios among the verdicts `found` break."""
        broken = found["limit"][found["margin"] < 0]
        if not len(broken):
            return None
        return self._limits.binding(int(np.bincount(broken).argmax()))
