"""The one-pass bound: one sample of scenarios, tested stretch by stretch along the sizes.

It solves the paper's Problem 1, the chance constraint (1), with an exact binomial test in place of
Theorem 1 and without Assumption 1. A stretch passes if at most k of n scenarios are unsafe on it,
where P(Binomial(n, ε) ≤ k) ≤ β. docs/method.md has the argument that this keeps the promise.
"""

import math
from typing import NamedTuple

import numpy as np

from pp_netsafe.common.arrays import Ints
from pp_netsafe.grid import SHARP, THOROUGH
from pp_netsafe.utility.certificate.confidence import (
    Certificate,
    ChanceConstraint,
    allowed_failures,
    default_scenarios,
    risk_limit,
)
from pp_netsafe.utility.certificate.flows import ScenarioFlows
from pp_netsafe.utility.certificate.guesses import SCOUT_EVERY
from pp_netsafe.utility.certificate.ledger import Ledger
from pp_netsafe.utility.certificate.search import Walk
from pp_netsafe.utility.certificate.start import starting_ticks
from pp_netsafe.utility.certificate.verdicts import VERDICT
from pp_netsafe.utility.sampling import Scenarios

# The share of beta and the multiple of the default sample: for the first start, and for the second
# if the first fails. The first nearly always decides, so it gets most of beta. The second saves
# about one step in a hundred from being infeasible, and its larger sample makes up for its share.
_ATTEMPTS = ((0.9, 1), (0.1, 2))
# Of a walk's beta, for the test that a few scenarios pass without a failure. Their number grows
# only with the logarithm of this share, and the whole sample's test hardly misses it.
_QUICK_SHARE = 0.05
# For nested sets: the multiple of the allowed failures that scouts aim at, so that the whole sample
# is seldom solved twice, and the parts of its width to which the size is found.
_BEYOND, _PRECISION = 3, 400


class _End(NamedTuple):
    """Where a walk ended, the most unsafe scenarios on its way, and the limit that stopped it."""

    size: float
    n_unsafe: int
    binding: int | None


def exact_bound(flows: ScenarioFlows, keys: Ints, constraint: ChanceConstraint) -> Certificate:
    """Return a range of sizes at each of which at most k scenarios are unsafe.

    `keys` is (2, 2): for the sample, and for the pilot.
    """
    sample, top = flows.scenarios(keys[0]), flows.n_ticks
    starts = starting_ticks(flows, keys[1], constraint.epsilon)
    for (share, growth), start in zip(_ATTEMPTS, starts, strict=False):
        n = constraint.n_scenarios or growth * default_scenarios(
            constraint.epsilon, constraint.beta
        )
        directions = [way for way in (-1, 1) if way * start < top]
        beta = share * constraint.beta / len(directions)
        n_quick = math.ceil(math.log(_QUICK_SHARE * beta) / math.log1p(-constraint.epsilon))
        beta *= 1 - _QUICK_SHARE
        allowed = allowed_failures(n, constraint.epsilon, beta)
        ends = {way: _End(way * 1.0, 0, None) for way in (-1, 1)}
        ledgers = [
            Ledger(flows, sample, way, start, n_scenarios=n, allowed=allowed, n_quick=n_quick)
            for way in directions
        ]
        walks = [Walk(ledger) for ledger in ledgers]
        if len(walks) == 2:
            walks[0].share_first_pass(walks[1])
        for way, ledger, walk in zip(directions, ledgers, walks, strict=True):
            walk.advance()
            if ledger.passed < ledger.start:
                break
            binding = flows.binding(walk.stopped_by())
            ends[way] = _End(way * ledger.passed / top, ledger.most_unproven, binding)
        else:
            low, high = ends[-1], ends[1]
            is_free = high.size - low.size == 2
            n_unsafe = max(low.n_unsafe, high.n_unsafe) if is_free else allowed
            risk = constraint.epsilon if n_unsafe == allowed else risk_limit(n_unsafe, n, beta)
            return Certificate(low.size, high.size, True, risk, n, low.binding, high.binding)
    return infeasible(flows, sample, n, start / top, constraint.epsilon, beta)


def nested_bound(flows: ScenarioFlows, keys: Ints, constraint: ChanceConstraint) -> Certificate:
    """Return the largest size of nested sets at which at most k scenarios are unsafe.

    A proof at one size holds for all below it, so the sizes are bisected, and each scenario is
    solved only while it is unproven. A few scouts choose where the whole sample begins.
    """
    (epsilon, beta, n), sample, top = constraint, flows.scenarios(keys), flows.n_ticks
    n = n or default_scenarios(epsilon, beta)
    allowed, found = allowed_failures(n, epsilon, beta), np.zeros(n, VERDICT)
    safe_to = np.full(n, -top - 1)

    def passes(tick: int, n_first: int, n_allowed: int, effort: int) -> bool:
        numbers = np.flatnonzero(safe_to[:n_first] < tick)
        if len(numbers) > n_allowed:
            flows.judge(sample, numbers, tick / top, tick / top, effort, found)
            safe_to[numbers[found["margin"][numbers] >= 0]] = tick
        return int(np.count_nonzero(safe_to[:n_first] < tick)) <= n_allowed

    def largest(low: int, high: int, *test: int) -> int:
        """Return the last tick that passes, above `low` and below `high`, or else `low`."""
        while high - low > 1 + max(low + top, 0) // _PRECISION:
            middle = (low + high) // 2
            low, high = (middle, high) if passes(middle, *test) else (low, middle)
        return low

    n_scouts, passed = n // SCOUT_EVERY, -top - 1
    scouts = n_scouts, _BEYOND * (allowed + 1) // SCOUT_EVERY, SHARP
    tried = top if passes(top, *scouts) else min(largest(-top, top, *scouts) + 1, top)
    stride = top // 32
    while passed < top and passes(tried, n, allowed, SHARP):
        passed, tried, stride = tried, min(tried + stride, top), 4 * stride
    if passed < top:
        passed = largest(passed, tried + 1, n, allowed, THOROUGH)
    if passed < -top:
        return infeasible(flows, sample, n, -1.0, epsilon, beta)
    if passed == top:
        risk = risk_limit(int(np.count_nonzero(safe_to < top)), n, beta)
        return Certificate(-1.0, 1.0, True, min(risk, epsilon), n, None, None)
    limit = flows.binding(found[safe_to <= passed])
    return Certificate(-1.0, passed / top, True, epsilon, n, None, limit)


def infeasible(
    flows: ScenarioFlows, sample: Scenarios, n_scenarios: int, size: float, epsilon: float,
    beta: float,
) -> Certificate:  # fmt: skip
    """Return the answer that promises nothing, and holds only the least risky `size`."""
    found = flows.at(sample, n_scenarios, size)
    risk = risk_limit(np.count_nonzero(found["margin"] < 0), n_scenarios, beta)
    risk, limit = max(risk, float(np.nextafter(epsilon, 1))), flows.binding(found)
    limits = limit if size > -1 else None, limit if size < 1 else None
    return Certificate(size, size, False, risk, n_scenarios, *limits)
