"""The paper's own bound: Theorem 1 on a growing sample, inside a bisection."""

import math

import numpy as np

from pp_netsafe.arrays import Ints
from pp_netsafe.messages import CommandSet
from pp_netsafe.utility.certificates import chernoff_scenarios, risk_limit
from pp_netsafe.utility.exact import Promise, Sample, safest_tick
from pp_netsafe.utility.flows import Flows
from pp_netsafe.utility.outlook import HEAVY, LIGHT

RESOLUTION = 1 / 128
_BATCH, _PILOT = 8192, 1024


def default_cap(epsilon: float, beta: float) -> int:
    """Return the most scenarios spent on one command: 100,000, or more if ε needs them."""
    return int(min(max(100_000, 2 * chernoff_scenarios(1.0, epsilon, beta)), 1e18))


class _Test:
    """Theorem 1, on fresh scenarios for each command."""

    def __init__(self, flows: Flows, keys: Ints, promise: Promise) -> None:
        self._flows, self._promise = flows, promise
        self._rng = np.random.default_rng(keys)  # new keys for each batch
        self._cap = promise.n_scenarios or default_cap(promise.epsilon, promise.beta)
        self.n_drawn = 0
        self.seen: dict[float, tuple[int, int]] = {}  # by command: unsafe, and drawn

    def accepts(self, command: float) -> bool:
        if command not in self.seen:
            self.seen[command] = self._sample(command)
        return self._proves(*self.seen[command])

    def _proves(self, n_unsafe: int, size: int) -> bool:
        promise = self._promise
        return size > chernoff_scenarios(1 - n_unsafe / size, promise.epsilon, promise.beta)

    def _sample(self, command: float) -> tuple[int, int]:
        """Add scenarios until the theorem accepts, or no longer can within the cap."""
        n_unsafe = size = 0
        more = math.floor(chernoff_scenarios(1.0, self._promise.epsilon, self._promise.beta)) + 1
        while more > 0:
            n_unsafe += self._flows.n_unsafe(
                self._rng.integers(2**32, size=2, dtype=np.uint32), more, command
            )
            size, self.n_drawn = size + more, self.n_drawn + more
            if self._proves(n_unsafe, size) or not self._proves(n_unsafe, self._cap):
                break
            more = min(_BATCH, self._cap - size)
        return n_unsafe, size

    def bisect(self, passed: float, end: float) -> float:
        """Return the furthest accepted command towards `end`, or `passed` if there is none."""
        if self.accepts(end):
            return end
        while abs(end - passed) > RESOLUTION:
            middle = (passed + end) / 2
            passed, end = (middle, end) if self.accepts(middle) else (passed, middle)
        return passed


def chernoff_bound(flows: Flows, keys: Ints, promise: Promise) -> CommandSet:
    """Try the end of the range, then bisect. A lower bound is found the same way, where needed."""
    test, only = _Test(flows, keys[0], promise), flows.only_side()
    pilot = Sample(flows, keys[1], _PILOT)
    if only:
        ends = {only: test.bisect(-only, only), -only: -only}
        feasible = test.accepts(ends[only])
    else:
        anchor = next((end for end in (1.0, -1.0) if test.accepts(end)), None)
        anchor = anchor or safest_tick(flows, keys[1], pilot.top) / pilot.top
        feasible = test.accepts(anchor)
        ends = {side: test.bisect(anchor, side) if feasible else anchor for side in (HEAVY, LIGHT)}
    free = feasible and ends[HEAVY] - ends[LIGHT] == 2
    # The test can reject a command whose risk is below ε; an infeasible set still promises nothing.
    above = math.nextafter(promise.epsilon, 1)
    risk = (
        promise.epsilon
        if feasible
        else max(above, risk_limit(*test.seen[ends[only or HEAVY]], promise.beta))
    )
    binding = {}
    for side, end in ends.items():
        position = round((side * end + feasible * RESOLUTION) * pilot.top)
        pilot.unsafe(side, min(position, pilot.top))
        binding[side] = pilot.binding(side, position)
    return CommandSet(
        float(ends[LIGHT]),
        float(ends[HEAVY]),
        "infeasible" if not feasible else "free" if free else "bounded",
        risk,
        test.n_drawn,
        binding_min=binding[LIGHT],
        binding_max=binding[HEAVY],
    )
