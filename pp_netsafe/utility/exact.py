"""The one-pass bound: one sample of scenarios, and an order statistic of their safe intervals.

Commands lie on a grid of ticks. docs/method.md has the argument that the result keeps the promise.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special

from pp_netsafe.arrays import Bools, Ints
from pp_netsafe.messages import Binding, CommandSet
from pp_netsafe.utility import search, verdicts
from pp_netsafe.utility.certificates import allowed_failures, default_scenarios, risk_limit
from pp_netsafe.utility.flows import Flows
from pp_netsafe.utility.outlook import HEAVY, LIGHT

# With both sides open, the search may start at -1, at 1, or go both ways from in between.
WALKS = 4
_PILOT = 256


@dataclass(frozen=True)
class Promise:
    """The risk that is allowed, the chance of being wrong about it, and the sample size if set."""

    epsilon: float
    beta: float
    n_scenarios: int | None


def top_tick(n_devices: int) -> int:
    """Return the number of ticks from 0 to 1: about two to a device."""
    return 1 << min(max((2 * n_devices).bit_length(), 10), 16)


class Sample:
    """Fixed scenarios, and what is known so far of where each turns unsafe. See `search`."""

    def __init__(self, flows: Flows, keys: Ints, size: int) -> None:
        self.flows, self.keys, self.size, self.top = flows, keys, size, top_tick(flows.n_devices)
        known, margins = np.empty((2, 2, size), np.int32), np.ones((2, size))
        known[:, 0], known[:, 1] = -self.top - 1, self.top + 1
        cleared = -known[0]
        self._sides = {
            sign: search.Side(sign, self.top, keys, known[row], margins, cleared)
            for row, sign in enumerate((HEAVY, LIGHT))
        }
        self._counted: dict[int, int] = {}

    def unsafe(self, side: int, position: int) -> Bools:
        """Return which scenarios are unsafe on `side` at `position`."""
        own = self._sides[side]
        if len(numbers := search.undecided(own.known, position)):
            self.flows.solve(side, self.keys, numbers, side * position / self.top, own.margins)
            search.learn(own, position, numbers)
        return own.known[1] <= position

    def count(self, tick: int, most: int) -> int:
        """Return how many scenarios break any limit at `tick`, or some number above `most`.

        It does not trust a side to be monotone. It skips only the scenarios that have met every
        limit both at a lower tick and at a higher one.
        """
        if tick in self._counted:
            return self._counted[tick]
        margins, (lowest, highest) = self._sides[HEAVY].margins, self._sides[HEAVY].cleared
        wanted = np.arange(self.size)
        if self.flows.is_shared:  # or else one of the two margins came from the wrong outlook
            wanted = np.flatnonzero((tick < lowest) | (highest < tick))
        solved = self.flows.margins(self.keys, wanted, tick / self.top, margins, most)
        for side in self._sides.values():
            search.learn(side, side.sign * tick, solved)
        n_unsafe = verdicts.count_unsafe(margins, solved)
        if len(solved) == len(wanted):
            self._counted[tick] = n_unsafe
        return n_unsafe

    def edge(self, side: int, passed: int, behind: Bools, allowed: int) -> int:
        """Return the furthest position from `passed` on with at most `allowed` unsafe scenarios."""
        deviations = -float(special.ndtri(min(2.5 * (allowed + 1) / self.size, 0.5)))
        arguments = (self._sides[side], passed, behind, allowed, deviations)
        if self.flows.is_threaded(self.size):
            return search.edge(partial(self.flows.solve, side), *arguments)
        return search.compiled_edge(self.flows.job(side), *arguments)

    def binding(self, side: int, position: int) -> Binding | None:
        """Return the limit broken by the scenarios known to be unsafe on `side` at `position`."""
        numbers = (self._sides[side].known[1] <= position).nonzero()[0]
        if position > self.top or not len(numbers):
            return None
        return self.flows.binding(side, self.keys, numbers[:12], side * position / self.top)


def exact_bound(flows: Flows, keys: Ints, promise: Promise) -> CommandSet:
    """Return the commands at which at most k of the scenarios are unsafe. `keys` is (2, 2)."""
    only = flows.only_side()
    beta = promise.beta if only else promise.beta / WALKS
    size = promise.n_scenarios or default_scenarios(promise.epsilon, beta)
    allowed = allowed_failures(size, promise.epsilon, beta)
    sample = Sample(flows, keys[0], size)
    top = sample.top

    if only:
        anchor = -only * top
        reach = {only: sample.edge(only, -top - 1, np.zeros(size, bool), allowed), -only: top}
        feasible = reach[only] >= -top
    else:
        anchor = _anchor(sample, keys[1], allowed)
        if feasible := sample.count(anchor, allowed) <= allowed:
            reach = {side: _walk(sample, side, side * anchor, allowed) for side in (HEAVY, LIGHT)}
    sides = (only,) if only else (HEAVY, LIGHT)
    if feasible:
        free = reach[HEAVY] == reach[LIGHT] == top
        n_unsafe = (
            min(allowed, sum(int(sample.unsafe(s, top).sum()) for s in sides)) if free else allowed
        )
        binding = {side: sample.binding(side, reach[side] + 1) for side in sides}
    else:
        reach = {HEAVY: anchor, LIGHT: -anchor}
        n_unsafe = int(sample.unsafe(only, -top).sum()) if only else sample.count(anchor, size)
        binding = {side: sample.binding(side, reach[side]) for side in sides}
    return CommandSet(
        -reach[LIGHT] / top,
        reach[HEAVY] / top,
        "infeasible" if not feasible else "free" if free else "bounded",
        risk_limit(n_unsafe, size, beta),
        size,
        binding_min=binding.get(LIGHT),
        binding_max=binding.get(HEAVY),
    )


def _anchor(sample: Sample, pilot_keys: Ints, allowed: int) -> int:
    """Return a tick that passes, or else the one with the least risk."""
    for tick in (-sample.top, sample.top):
        if sample.count(tick, allowed) <= allowed:
            return tick
    safest = safest_tick(sample.flows, pilot_keys, sample.top)
    least, end = sample.count(safest, sample.size), sample.top if safest > 0 else -sample.top
    return end if least > allowed and sample.count(end, least - 1) < least else safest


def safest_tick(flows: Flows, keys: Ints, top: int) -> int:
    """Return the tick with the fewest unsafe pilot scenarios, and among those the best margin."""
    margins = np.empty((2, _PILOT))

    def score(tick: int, size: int) -> tuple[int, float, int]:
        flows.margins(keys, np.arange(size), tick / top, margins, size)
        margin = margins[:, :size].min(axis=0)
        return int((margin < 0).sum()), -float(margin.mean()), tick

    stride = top // 4
    best = score(min(score(tick, _PILOT // 4) for tick in range(-top, top + 1, stride))[2], _PILOT)
    while stride := stride // 2:
        near = [score(t, _PILOT) for t in (best[2] - stride, best[2] + stride) if abs(t) <= top]
        best = min(best, *near)
        if best[0] < _PILOT // 2 and max(near)[0] <= best[0] + 1:  # the pilot can tell no more
            break
    return best[2]


def _walk(sample: Sample, side: int, start: int, allowed: int) -> int:
    """Return how far the safe stretch reaches from `start`, when both sides can be unsafe."""
    position = start
    while position < sample.top:
        # Those unsafe on the other side at the start of a stride count as unsafe all through it.
        behind = sample.unsafe(-side, -position)
        reached, position = position, sample.edge(side, position, behind, allowed)
        if position == reached or not behind.any():
            break
    # The search trusted monotony. Count without it at the end, and back off if that fails.
    if sample.count(side * position, allowed) > allowed:
        failed, position = position, start
        while failed - position > 1:
            middle = (failed + position) // 2
            passed = sample.count(side * middle, allowed) <= allowed
            position, failed = (middle, failed) if passed else (position, middle)
    return position
