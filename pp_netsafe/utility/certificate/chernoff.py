"""The paper's own bound: Theorem 1 on a growing sample, inside the bisection of Theorem 2.

The paper tests single commands, and relies on the risk rising with the command (Assumption 1). That
holds for under-voltage alone, so here each test is of the whole stretch from the last accepted
command, or for any flexibility from the last accepted size.
"""

import math

import numpy as np

from pp_netsafe.common.arrays import Ints, Records
from pp_netsafe.grid import THOROUGH
from pp_netsafe.utility.certificate.confidence import (
    Certificate,
    ChanceConstraint,
    chernoff_scenarios,
)
from pp_netsafe.utility.certificate.exact import infeasible
from pp_netsafe.utility.certificate.flows import ScenarioFlows
from pp_netsafe.utility.certificate.start import starting_ticks
from pp_netsafe.utility.sampling import Scenarios

RESOLUTION = 1 / 128
_BATCH = 8192


def default_cap(epsilon: float, beta: float) -> int:
    """Return the most scenarios spent on one size: 100,000, or more if ε needs them."""
    return int(min(max(100_000, 2 * chernoff_scenarios(1.0, epsilon, beta)), 1e18))


class _Test:
    """Theorem 1, on fresh scenarios for each stretch of sizes."""

    def __init__(self, flows: ScenarioFlows, keys: Ints, constraint: ChanceConstraint) -> None:
        self._flows, self._promise = flows, constraint
        self._rng = np.random.default_rng(keys)  # new keys for each batch
        self._cap = constraint.n_scenarios or default_cap(constraint.epsilon, constraint.beta)
        self.n_drawn = 0

    def fresh(self) -> Scenarios:
        return self._flows.scenarios(self._rng.integers(2**32, size=2, dtype=np.uint32))

    def accepts(self, near: float, far: float) -> bool:
        """Add scenarios until the theorem accepts, or no longer can within the cap."""
        n_unsafe = n = 0
        more = math.floor(chernoff_scenarios(1.0, self._promise.epsilon, self._promise.beta)) + 1
        while more > 0 and self._proves(n_unsafe, self._cap):
            sample = self.fresh()
            found = self._flows.at(sample, more, far)
            safe: Ints = np.flatnonzero(found["margin"] >= 0)
            if near != far and self._proves(n_unsafe + more - len(safe), self._cap):
                safe = self._safe_throughout(sample, safe, near, far, found)
            n_unsafe, n = n_unsafe + more - len(safe), n + more
            self.n_drawn += more
            if self._proves(n_unsafe, n):
                return True
            more = min(_BATCH, self._cap - n)
        return False

    def _proves(self, n_unsafe: int, n: int) -> bool:
        constraint = self._promise
        return n > chernoff_scenarios(1 - n_unsafe / n, constraint.epsilon, constraint.beta)

    def _safe_throughout(
        self, sample: Scenarios, numbers: Ints, near: float, far: float, out: Records
    ) -> Ints:
        """Return those of `numbers` that are proven safe on a stretch, or on both its halves."""
        if not len(numbers):
            return numbers
        self._flows.judge(sample, numbers, min(near, far), max(near, far), THOROUGH, out)
        is_proven = out["margin"][numbers] >= 0
        if abs(far - near) <= RESOLUTION:
            return numbers[is_proven]
        middle = (near + far) / 2
        later = self._safe_throughout(sample, numbers[~is_proven], middle, far, out)
        return np.append(
            numbers[is_proven], self._safe_throughout(sample, later, near, middle, out)
        )

    def bisect(self, passed: float, end: float) -> tuple[float, int | None]:
        """Return the furthest accepted size towards `end`, and the limit that stops it."""
        if passed == end or self.accepts(passed, end):
            return end, None
        while abs(end - passed) > RESOLUTION:
            middle = (passed + end) / 2
            passed, end = (middle, end) if self.accepts(passed, middle) else (passed, middle)
        return passed, self._binding(passed, end)

    def _binding(self, passed: float, failed: float) -> int | None:
        """Return the limit that scenarios break more often past `passed` than at it."""
        sample = self.fresh()
        before, after = (self._flows.at(sample, _BATCH, size) for size in (passed, failed))
        turned = (before["margin"] >= 0) & (after["margin"] < 0)
        return self._flows.binding(after[turned] if turned.any() else after)


def chernoff_bound(flows: ScenarioFlows, keys: Ints, constraint: ChanceConstraint) -> Certificate:
    """From an accepted size, try each end of the range and then bisect."""
    test, top = _Test(flows, keys[0], constraint), flows.n_ticks
    for tick in starting_ticks(flows, keys[1], constraint.epsilon):
        if test.accepts(start := tick / top, start):
            (low, below), (high, above) = test.bisect(start, -1.0), test.bisect(start, 1.0)
            return Certificate(low, high, True, constraint.epsilon, test.n_drawn, below, above)
    return infeasible(flows, test.fresh(), _BATCH, start, constraint.epsilon, constraint.beta)
