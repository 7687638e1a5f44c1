"""The power flows of one step's scenarios, on one thread or several."""

import numpy as np

from pp_netsafe.common.arrays import Complexes, Ints, Records
from pp_netsafe.grid import SHARP, THOROUGH, NetLimits
from pp_netsafe.simd.compiled import LANES, WIDE_LANES
from pp_netsafe.simd.threads import spread, workers_for
from pp_netsafe.utility.certificate import verdicts
from pp_netsafe.utility.flexibility import Flexibility
from pp_netsafe.utility.sampling import Forecast, Scenarios, new_draw_buffers, new_words

_NEARBY = 0.01  # sizes this close start their sweeps from the same voltages


class Workspace(dict[tuple[int, bool], verdicts.Worker]):
    """The working memory of each thread and precision, kept between steps. A copy starts empty."""

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Workspace, ()


class ScenarioFlows:
    """Judges scenarios. No margin depends on the number of threads, down to its last bit.

    `low` and `high` are the forecasts with every degraded input at the least and at the most load.
    """

    def __init__(
        self, limits: NetLimits, low: Forecast, high: Forecast, flexibility: Flexibility,
        workspace: Workspace,
    ) -> None:  # fmt: skip
        self._limits, self._low, self._high, self._workspace = limits, low, high, workspace
        self.flexibility, self.n_ticks = flexibility, flexibility.n_ticks
        self._voltage = limits.solvers[1].idle_voltage.copy()
        self._centres = [np.inf, np.inf]  # by precision, the size that sweeps start from
        self._work = len(self._voltage) + flexibility.work  # per scenario, in nodes' worth

    def scenarios(self, keys: Ints) -> Scenarios:
        """Return the sample that two keys stand for."""
        words = new_words(keys[1], len(self._high.sites), self.flexibility.n_words)
        return Scenarios(self._low, self._high, self._low is not self._high, keys[0], words)

    def worker(self, thread: int, *, is_single: bool) -> verdicts.Worker:
        """Return a solver, and a thread's working memory for it."""
        solver, n_sites = self._limits.solvers[not is_single], len(self._high.sites)
        found = self._workspace.get((thread, is_single))
        if found is None or found.solver is not solver or len(found.draws.own) < n_sites:
            draws = new_draw_buffers(n_sites, is_single=is_single)
            found = verdicts.Worker(solver, solver.new_buffers(), draws)
            self._workspace[thread, is_single] = found
        return found

    def judge(
        self, scenarios: Scenarios, numbers: Ints, low: float, high: float, effort: int,
        out: Records,
    ) -> None:  # fmt: skip
        """Write to `out[numbers]` the verdicts for all sizes from `low` to `high`.

        Unless the `effort` is thorough, those that single precision leaves open stay unproven.
        """
        self._solve(scenarios, numbers, low, high, min(effort, SHARP), out)
        if effort == THOROUGH:
            self.settle(scenarios, numbers, low, high, out)

    def settle(
        self, scenarios: Scenarios, numbers: Ints, low: float, high: float, out: Records
    ) -> None:
        """Solve those of `out[numbers]` again that single precision has left open."""
        if len(unsettled := numbers[out["is_open"][numbers]]):
            self._solve(scenarios, unsettled, low, high, THOROUGH, out)

    def _solve(
        self, scenarios: Scenarios, numbers: Ints, low: float, high: float, effort: int,
        out: Records,
    ) -> None:  # fmt: skip
        """Solve in one precision, on several threads if that pays."""
        is_single, flexibility = effort != THOROUGH, self.flexibility

        def solve(thread: int, some: Ints, recentres: bool) -> None:
            verdicts.judge(
                *self.worker(thread, is_single=is_single), scenarios, flexibility,
                flexibility.new_buffers(), some, low, high, effort, recentres, self._voltage, out,
            )  # fmt: skip

        # Sweeps start from the mean voltages of a first block, which serve nearby sizes too.
        block, middle = LANES if is_single else WIDE_LANES, (low + high) / 2
        if recentres := abs(middle - self._centres[is_single]) > _NEARBY:
            self._centres[is_single] = middle
        if workers_for(len(numbers) - recentres * block, self._work, block) == 1:
            solve(0, numbers, recentres)
            return
        if recentres:
            solve(0, numbers[:block], True)
        rest = numbers[recentres * block :]
        spread(lambda thread, i, j: solve(thread, rest[i:j], False), len(rest), self._work, block)

    def at(
        self, scenarios: Scenarios, n_scenarios: int, size: float, effort: int = THOROUGH, *,
        up_to: float | None = None,
    ) -> Records:  # fmt: skip
        """Return the verdicts on the first `n_scenarios` at one size, or `up_to` another."""
        out = np.empty(n_scenarios, verdicts.VERDICT)
        low, high = sorted((size, size if up_to is None else up_to))
        self.judge(scenarios, np.arange(n_scenarios), low, high, effort, out)
        return out

    def powers(
        self, scenarios: Scenarios, n_scenarios: int, n_inputs: int
    ) -> tuple[Complexes, Complexes]:
        """Return the middle of the first scenarios' inputs at size 0, and their mean half-width."""
        (_, buffers, draws), flexibility = self.worker(0, is_single=True), self.flexibility
        middle, half = np.empty((n_scenarios, n_inputs), complex), np.zeros(n_inputs, complex)
        numbers, block, widths = np.arange(n_scenarios), buffers.block, buffers.spread
        for first in range(0, n_scenarios, LANES):
            own = flexibility.new_buffers()
            verdicts.draw(draws, scenarios, flexibility, own, numbers, first, block, widths)
            some = middle[first : first + LANES]
            some[:] = (block["p"][:n_inputs] + 1j * block["q"][:n_inputs]).T[: len(some)]
            half += (widths["p"][:n_inputs] + 1j * widths["q"][:n_inputs])[:, : len(some)].sum(1)
        return middle, half / n_scenarios

    def warm_up(self, keys: Ints) -> None:
        """Have the kernel of each precision compiled or loaded."""
        for effort in (SHARP, THOROUGH):
            self._solve(
                self.scenarios(keys), np.arange(1), 0.0, 0.0, effort, np.empty(1, verdicts.VERDICT)
            )

    def easing_end(self) -> int | None:
        """Return −1 if the feeder imports and +1 if it exports, or None if every input was read.

        That is the end which eases the flow, if a larger size means more load.
        """
        if self._low is self._high:
            return None
        return -1 if self._high.median_mw() > 0 else 1

    def binding(self, found: Records) -> int | None:
        """Return the limit that most unsafe scenarios break among the verdicts `found`."""
        broken = found["limit"][found["margin"] < 0]
        return int(np.bincount(broken).argmax()) if len(broken) else None
