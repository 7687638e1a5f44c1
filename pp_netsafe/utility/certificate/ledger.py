"""The record of a walk's proofs. It alone marks scenarios as safe, and moves the walk on.

Sizes lie on a grid of ticks, and a *position* is `direction · tick`, so that a walk always goes up.
A *stretch* is all sizes between two positions.
"""

import numpy as np

from pp_netsafe.common.arrays import Ints
from pp_netsafe.utility.certificate.flows import ScenarioFlows
from pp_netsafe.utility.certificate.verdicts import VERDICT
from pp_netsafe.utility.sampling import Scenarios


class Ledger:
    """What is proven of a sample's first `n_scenarios`, in one `direction` from `start_tick`.

    Scenario i is proven safe from `front` to `safe_to[i]`. Every size from the start to `passed`
    has passed one of two tests: at most `allowed` scenarios are unproven there, or none of the
    first `n_quick` is. `passed` is below the start until that itself has passed.
    """

    def __init__(
        self, flows: ScenarioFlows, sample: Scenarios, direction: int, start_tick: int,
        *, n_scenarios: int, allowed: int, n_quick: int,
    ) -> None:  # fmt: skip
        self._flows, self._sample, self.direction = flows, sample, direction
        self.n_scenarios, self.allowed, self.n_quick = n_scenarios, allowed, n_quick
        self.start, self.top = direction * start_tick, flows.n_ticks
        self.passed = self.start - 1
        self.most_unproven = 0  # on any passed stretch
        self.safe_to = np.full(n_scenarios, self.passed)
        self.verdicts = np.zeros(n_scenarios, VERDICT)  # each scenario's latest

    @property
    def front(self) -> int:
        """The position at which the next stretch begins."""
        return max(self.passed, self.start)

    def solve(self, numbers: Ints, low: float, high: float, effort: int) -> None:
        """Renew the `verdicts` of scenarios on any stretch. This marks none as safe."""
        if len(numbers):
            ends = self.direction * low / self.top, self.direction * high / self.top
            self._flows.judge(self._sample, numbers, min(ends), max(ends), effort, self.verdicts)

    def prove(self, numbers: Ints, high: int, effort: int) -> None:
        """Solve scenarios from the front to `high`, and mark those that are safe on all of it."""
        self.solve(numbers, self.front, high, effort)
        self.safe_to[numbers[self.verdicts["margin"][numbers] >= 0]] = high

    def prove_both_ways(
        self, other: "Ledger", numbers: Ints, high: int, other_high: int, effort: int
    ) -> Ints:
        """Do so at once for the opposite walk from the same start. Return the safe scenarios."""
        self.solve(numbers, -max(other_high, other.front), max(high, self.front), effort)
        safe: Ints = numbers[self.verdicts["margin"][numbers] >= 0]
        self.safe_to[safe], other.safe_to[safe] = high, other_high
        return safe

    def n_unproven(self, high: int, n_first: int | None = None) -> int:
        """Return how many scenarios, or how many of the first, are not proven up to `high`."""
        return int(np.count_nonzero(self.safe_to[:n_first] < high))

    def passes(self, high: int) -> bool:
        """Move on to `high` if at most `allowed` scenarios are unproven, and say whether it did."""
        if (n_unproven := self.n_unproven(high)) > self.allowed:
            return False
        self.passed = max(self.passed, high)
        self.most_unproven = max(self.most_unproven, n_unproven)
        return True

    def passes_quick_test(self, high: int) -> bool:
        """Move on to `high` if all of the first `n_quick` are proven, and say whether it did."""
        if self.n_quick > self.n_scenarios or self.n_unproven(high, self.n_quick):
            return False
        # This test shows that the risk is at most ε, and no more than that.
        self.passed, self.most_unproven = max(self.passed, high), self.allowed
        return True
