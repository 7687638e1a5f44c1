"""The one-pass bound: one sample of scenarios, and an order statistic of their safe intervals.

Commands lie on a grid of ticks. docs/method.md has the argument that the result keeps the promise.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from pp_netsafe.arrays import Bools, Floats, Ints
from pp_netsafe.compiled import LANES
from pp_netsafe.messages import Binding, CommandSet
from pp_netsafe.utility.certificates import allowed_failures, default_scenarios, risk_limit
from pp_netsafe.utility.outlook import HEAVY, LIGHT, Flows

# With both sides open, the search may start at -1, at 1, or go both ways from in between.
WALKS = 4
_PILOT = 4 * LANES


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
    """Fixed scenarios, and what is known so far of where each turns unsafe.

    A scenario that is safe on one side at a command is safe there at every milder one, and the
    other way round. So it is solved only where its verdict does not follow from earlier ones.
    Positions are `side · tick`, so that further is worse on both sides.
    """

    def __init__(self, flows: Flows, keys: Ints, size: int) -> None:
        self.flows, self.keys, self.size, self.top = flows, keys, size, top_tick(flows.n_devices)
        self._safe_to = {side: np.full(size, -self.top - 1, np.int32) for side in (HEAVY, LIGHT)}
        self._unsafe_from = {side: np.full(size, self.top + 1, np.int32) for side in (HEAVY, LIGHT)}
        self._counted: dict[int, int] = {}

    def unsafe(self, side: int, position: int) -> Bools:
        """Return which scenarios are unsafe on `side` at `position`."""
        undecided = (self._safe_to[side] < position) & (position < self._unsafe_from[side])
        if len(numbers := np.flatnonzero(undecided)):
            margins = self.flows.margins(side, self.keys, numbers, side * position / self.top)
            self._learn(side, position, numbers, margins[side])
        return self._unsafe_from[side] <= position

    def count(self, tick: int) -> int:
        """Return how many scenarios break any limit at `tick`, solving every one."""
        if tick not in self._counted:
            numbers = np.arange(self.size)
            margins = self.flows.both_margins(self.keys, numbers, tick / self.top)
            for side, margin in margins.items():
                self._learn(side, side * tick, numbers, margin)
            self._counted[tick] = int((np.minimum(*margins.values()) < 0).sum())
        return self._counted[tick]

    def _learn(self, side: int, position: int, numbers: Ints, margin: Floats) -> None:
        unsafe, safe = numbers[margin < 0], numbers[margin >= 0]
        self._unsafe_from[side][unsafe] = np.minimum(self._unsafe_from[side][unsafe], position)
        self._safe_to[side][safe] = np.maximum(self._safe_to[side][safe], position)

    def binding(self, side: int, position: int) -> Binding | None:
        """Return the limit that the scenarios break on `side` at `position`, if they break one."""
        if position > self.top or not len(numbers := np.flatnonzero(self.unsafe(side, position))):
            return None
        return self.flows.binding(side, self.keys, numbers[:16], side * position / self.top)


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
        reach = {only: _edge(sample, only, -top - 1, False, allowed), -only: top}
        feasible = reach[only] >= -top
    else:
        anchor = _anchor(sample, keys[1], allowed)
        if feasible := sample.count(anchor) <= allowed:
            reach = {side: _walk(sample, side, side * anchor, allowed) for side in (HEAVY, LIGHT)}
    sides = (only,) if only else (HEAVY, LIGHT)
    if feasible:
        free = reach[HEAVY] == reach[LIGHT] == top
        n_unsafe = min(allowed, sum(int(sample.unsafe(s, top).sum()) for s in sides)) if free else allowed
        binding = {side: sample.binding(side, reach[side] + 1) for side in sides}
    else:
        reach = {HEAVY: anchor, LIGHT: -anchor}
        n_unsafe = int(sample.unsafe(only, -top).sum()) if only else sample.count(anchor)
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
        if sample.count(tick) <= allowed:
            return tick
    safest = safest_tick(sample.flows, pilot_keys, sample.top)
    return min((safest, -sample.top, sample.top), key=sample.count)


def safest_tick(flows: Flows, keys: Ints, top: int) -> int:
    """Return the tick with the fewest unsafe pilot scenarios, and among those the best margin."""
    scores: dict[int, tuple[int, float]] = {}

    def score(tick: int) -> tuple[int, float]:
        if tick not in scores:
            margin = flows.least_margin(keys, np.arange(_PILOT), tick / top)
            scores[tick] = int((margin < 0).sum()), -float(margin.mean())
        return scores[tick]

    stride = top // 4
    best = min(range(-top, top + 1, stride), key=score)
    while stride := stride // 2:
        best = min((best, max(best - stride, -top), min(best + stride, top)), key=score)
    return best


def _walk(sample: Sample, side: int, start: int, allowed: int) -> int:
    """Return how far the safe stretch reaches from `start`, when both sides can be unsafe."""
    position = start
    while position < sample.top:
        # Those unsafe on the other side at the start of a stride count as unsafe all through it.
        behind = sample.unsafe(-side, -position)
        reached, position = position, _edge(sample, side, position, behind, allowed)
        if position == reached or not behind.any():
            break
    # The search trusted monotony. Solve every scenario at the end, and back off if it fails.
    if sample.count(side * position) > allowed:
        failed, position = position, start
        while failed - position > 1:
            middle = (failed + position) // 2
            passed = sample.count(side * middle) <= allowed
            position, failed = (middle, failed) if passed else (position, middle)
    return position


def _edge(sample: Sample, side: int, passed: int, behind: Bools | bool, allowed: int) -> int:
    """Return the furthest position from `passed` on with at most `allowed` unsafe scenarios."""
    failed = sample.top + 1
    probe, stride = _guess(sample, side, allowed)
    while failed - passed > 1:
        if not passed < probe < failed:
            lowest, highest = passed < -sample.top, failed > sample.top
            if highest and probe >= failed:
                probe = sample.top
            elif lowest and probe <= passed:
                probe = -sample.top
            else:
                probe, stride = (passed + failed) // 2, 0
        if np.count_nonzero(sample.unsafe(side, probe) | behind) <= allowed:
            passed, probe = probe, probe + stride
        else:
            failed, probe = probe, probe - stride
        stride *= 2
    return passed


def _guess(sample: Sample, side: int, allowed: int) -> tuple[int, int]:
    """Return a position just past the edge, and a stride, from one block. It affects speed only.

    Starting just past it leaves about a tenth of the scenarios undecided after the first pass.
    """
    deviations = -special.ndtri(min(3 * (allowed + 1) / sample.size, 0.5))
    numbers = np.arange(min(LANES, sample.size))

    def clearance(command: float) -> tuple[float, float]:
        margin = sample.flows.margins(side, sample.keys, numbers, side * command)[side]
        mean = margin.sum() / len(margin)
        spread = float(np.sqrt(((margin - mean) ** 2).sum() / len(margin)))
        return mean - deviations * spread, spread

    before, (value_before, spread) = 0.0, clearance(0.0)
    command, width = (0.125 if value_before > 0 else -0.25), 0.25
    for _ in range(4):
        value, spread = clearance(command)
        slope = min((value - value_before) / (command - before), -1e-9)
        before, value_before, width = command, value, spread / -slope
        command = min(max(command - value / slope, -1.0), 1.0)
        if abs(command - before) <= min(width, 0.1):
            break
    return round(command * sample.top), max(round(min(0.8 * width, 0.25) * sample.top), 1)
