"""The one-pass bound: one sample of scenarios, tested stretch by stretch along the sizes.

It solves the paper's Problem 1, the chance constraint (1), with an exact binomial test in place of
Theorem 1 and without Assumption 1. A stretch passes if at most k of n scenarios are unsafe on it,
where P(Binomial(n, ε) ≤ k) ≤ β. docs/method.md has the argument that this keeps the promise.
"""

import math
from typing import NamedTuple

import numpy as np

from pp_netsafe.common.arrays import Ints
from pp_netsafe.utility.certificate.confidence import (
    Certificate,
    ChanceConstraint,
    allowed_failures,
    default_scenarios,
    risk_limit,
)
from pp_netsafe.utility.certificate.flows import ScenarioFlows
from pp_netsafe.utility.certificate.ledger import Ledger
from pp_netsafe.utility.certificate.search import Walk
from pp_netsafe.utility.certificate.start import starting_ticks
from pp_netsafe.utility.sampling import Scenarios

# The share of beta and the multiple of the default sample: for the first start, and for the second
# if the first fails. The first nearly always decides, so it gets most of beta. The second saves
# about one step in a hundred from being infeasible, and its larger sample makes up for its share.
_ATTEMPTS = ((0.9, 1), (0.1, 2))
# Of a walk's beta, for the test that a few scenarios pass without a failure. Their number grows
# only with the logarithm of this share, and the whole sample's test hardly misses it.
_QUICK_SHARE = 0.05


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
