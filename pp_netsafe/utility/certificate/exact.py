"""The one-pass bound: one sample of scenarios, tested stretch by stretch along the commands.

It solves the paper's Problem 1, the chance constraint (1), with an exact binomial test in place of
Theorem 1 and without Assumption 1. A stretch passes if at most k of n scenarios are unsafe on it,
where P(Binomial(n, ε) ≤ k) ≤ β. docs/method.md has the argument that this keeps the promise.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pp_netsafe.common.arrays import Ints
from pp_netsafe.messages import Binding, CommandSet
from pp_netsafe.utility.certificate.confidence import (
    allowed_failures,
    default_scenarios,
    risk_limit,
)
from pp_netsafe.utility.certificate.flows import ScenarioFlows
from pp_netsafe.utility.certificate.ledger import Ledger
from pp_netsafe.utility.certificate.search import Walk
from pp_netsafe.utility.certificate.start import starting_ticks, top_tick
from pp_netsafe.utility.sampling import Scenarios

# The share of beta and the multiple of the default sample: for the first start, and for the second
# if the first fails. The first nearly always decides, so it gets most of beta. The second saves
# about one step in a hundred from being infeasible, and its larger sample makes up for its share.
_ATTEMPTS = ((0.9, 1), (0.1, 2))
# Of a walk's beta, for the test that a few scenarios pass without a failure. Their number grows
# only with the logarithm of this share, and the whole sample's test hardly misses it.
_QUICK_SHARE = 0.05


@dataclass(frozen=True)
class ChanceConstraint:
    """The risk that is allowed, the chance of being wrong about it, and the sample size if set."""

    epsilon: float
    beta: float
    n_scenarios: int | None


class _End(NamedTuple):
    """Where a walk ended, the most unsafe scenarios on its way, and the limit that stopped it."""

    command: float
    n_unsafe: int
    binding: Binding | None


def exact_bound(flows: ScenarioFlows, keys: Ints, constraint: ChanceConstraint) -> CommandSet:
    """Return a range of commands at each of which at most k scenarios are unsafe.

    `keys` is (2, 2): for the sample, and for the pilot.
    """
    sample, top = flows.scenarios(keys[0]), top_tick(flows.n_devices)
    starts = starting_ticks(flows, keys[1], constraint.epsilon)
    for (share, growth), start in zip(_ATTEMPTS, starts, strict=False):
        size = constraint.n_scenarios or growth * default_scenarios(
            constraint.epsilon, constraint.beta
        )
        directions = [way for way in (-1, 1) if way * start < top]
        beta = share * constraint.beta / len(directions)
        n_quick = math.ceil(math.log(_QUICK_SHARE * beta) / math.log1p(-constraint.epsilon))
        beta *= 1 - _QUICK_SHARE
        allowed = allowed_failures(size, constraint.epsilon, beta)
        ends = {way: _End(way * 1.0, 0, None) for way in (-1, 1)}
        ledgers = [
            Ledger(flows, sample, way, start, n_scenarios=size, allowed=allowed, n_quick=n_quick)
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
            is_free = high.command - low.command == 2
            n_unsafe = max(low.n_unsafe, high.n_unsafe) if is_free else allowed
            risk = constraint.epsilon if n_unsafe == allowed else risk_limit(n_unsafe, size, beta)
            return CommandSet(
                low.command, high.command, "free" if is_free else "bounded",
                risk, size,
                binding_min=low.binding, binding_max=high.binding,
            )  # fmt: skip
    return infeasible(flows, sample, size, start / top, constraint.epsilon, beta)


def infeasible(
    flows: ScenarioFlows, sample: Scenarios, size: int, command: float, epsilon: float, beta: float
) -> CommandSet:
    """Return the set that promises nothing, and holds only the least risky `command`."""
    found = flows.at(sample, size, command)
    risk = risk_limit(np.count_nonzero(found["margin"] < 0), size, beta)
    binding = flows.binding(found)
    return CommandSet(
        command, command, "infeasible", max(risk, float(np.nextafter(epsilon, 1))), size,
        binding_min=binding if command > -1 else None, binding_max=binding if command < 1 else None,
    )  # fmt: skip
