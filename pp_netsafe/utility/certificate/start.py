"""Where a walk along the sizes starts. Only a pilot sample decides, never the certifying one."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pp_netsafe.common.arrays import Floats, Ints, Records
from pp_netsafe.grid import SHARP
from pp_netsafe.utility.certificate.flows import ScenarioFlows
from pp_netsafe.utility.sampling import Scenarios

# Pilot scenarios at ε = 0.05, and more as 1/ε below that. At a size with a risk of ε, a glance sees
# a failure four times in five, and the two searches see about 13 and 77.
_GLANCE, _FIRST_SEARCH, _SECOND_SEARCH = 32, 256, 1536
_COARSE = 64  # scenarios at each of nine sizes, which only pick where a search begins
_CLEAR = 3.0  # deviations by which the mean margin is above 0. At 4, two ends take 5 % more work.
_FIRST_STRETCH = 0.2  # from an end. A walk has time for about ten times as much.
_MOST_CLIMBS = 6  # of 1/8 at most, so within ±1. Without them, two ends take 7 % more work.


def moments(margins: Floats) -> tuple[float, float]:
    """Return the mean and the standard deviation. On a few values, numpy's own are much slower."""
    mean = float(margins.sum()) / len(margins)
    return mean, max(float(margins @ margins) / len(margins) - mean * mean, 0.0) ** 0.5


def starting_ticks(flows: ScenarioFlows, keys: Ints, epsilon: float) -> Iterator[int]:
    """Yield a tick from which to walk, and if asked again, one from a larger pilot.

    The first is an end of the range if one looks safe, which leaves one walk in place of two. Else
    it is a clearly safe size near 0, or else the least risky one.
    """
    pilot, top = flows.scenarios(keys), flows.n_ticks
    scale = max(0.05 / epsilon, 1)
    tick, risk = _clearly_safe_tick(flows, pilot, round(scale * _GLANCE), top), 0.0
    if tick is None:
        tick, risk = _least_risky_tick(flows, pilot, round(scale * _FIRST_SEARCH), top)
    yield tick
    # Above 2ε, a second start saved no step, and made infeasible ones take 70 % more work.
    if risk <= 2 * epsilon:
        yield _least_risky_tick(flows, pilot, round(scale * _SECOND_SEARCH), top)[0]


def _look(flows: ScenarioFlows, pilot: Scenarios, n_scenarios: int, size: float) -> Records:
    """Return the verdicts, in double precision only if a quarter of the failures may need it."""
    found = flows.at(pilot, n_scenarios, size, SHARP)
    needs_more = np.count_nonzero(found["is_open"]) > 1 + np.count_nonzero(found["margin"] < 0) / 4
    if needs_more:
        flows.settle(pilot, np.arange(n_scenarios), size, size, found)
    return found


def _clearly_safe_tick(
    flows: ScenarioFlows, pilot: Scenarios, n_scenarios: int, top: int
) -> int | None:
    """Return an end at which no scenario fails, or a tick from a short climb up the margins."""
    for end in (-1.0, 1.0):
        # Near collapse, only short stretches have a proof, and a walk from an end gets nowhere.
        inner = end * (1 - _FIRST_STRETCH)
        margins = flows.at(pilot, n_scenarios, end, SHARP, up_to=inner)["margin"]
        if margins.min() >= 0 or (
            np.median(margins) > -1 and _look(flows, pilot, n_scenarios, end)["margin"].min() >= 0
        ):
            return int(end) * top

    def clearance(tick: int) -> tuple[float, int]:
        mean, deviation = moments(flows.at(pilot, n_scenarios, tick / top, SHARP)["margin"])
        return mean - _CLEAR * deviation, tick

    best, stride = clearance(0), -top // 8
    for _ in range(_MOST_CLIMBS):
        if best[0] > 0:
            break
        if (other := clearance(best[1] + stride)) > best:
            best = other
        else:  # try the other way, and after both ways, half as far
            stride = -stride if stride < 0 else -stride // 2
    return best[1] if best[0] > 0 else None


class _Score(NamedTuple):
    """How unsafe the pilot is at one tick. Less is better, field by field."""

    n_unsafe: int
    violation: float  # the mean over scenarios of their summed violations, in pu
    lack_of_margin: float  # minus the mean margin, in pu
    tick: int

    def matches(self, other: "_Score") -> bool:
        """Return whether this tick is no worse than the other, rounding aside."""
        return self.n_unsafe <= other.n_unsafe and self.violation <= other.violation * 1.001 + 1e-6


def _least_risky_tick(
    flows: ScenarioFlows, pilot: Scenarios, n_scenarios: int, top: int
) -> tuple[int, float]:
    """Return the tick at which the fewest of `n_scenarios` are unsafe, and their share.

    Among equals it is the one that breaks the limits least. If that leaves a tie, it is the end of
    the range that eases them, or 0 if the size makes no difference.
    """

    def score(tick: int, n_first: int = n_scenarios) -> _Score:
        found = _look(flows, pilot, n_first, tick / top)
        margin, violation = found["margin"], found["violation"].sum() / n_first
        return _Score(int(np.count_nonzero(margin < 0)), violation, -margin.sum() / n_first, tick)

    stride = top // 4
    coarse = [score(tick, _COARSE) for tick in range(-top, top + 1, stride)]
    better, worse = sorted((coarse[0], coarse[-1]))
    # A margin below −1 means no solution. It ranks sizes by the middle of each range of power,
    # which says nothing if an input is lost.
    if min(one.lack_of_margin for one in coarse) > 1 and (end := flows.easing_end()):
        return end * top, 1.0
    best, easing = score(min(coarse).tick), 0 if worse.matches(better) else better.tick
    while stride := stride // 2:
        near = [score(t) for t in (best.tick - stride, best.tick + stride) if abs(t) <= top]
        best = min(best, *near)
        # Neighbours within a scenario or so tell no more. Going on adds 16 % to an infeasible step.
        is_level = max(near).n_unsafe <= best.n_unsafe + 1 + n_scenarios // 1000
        if best.n_unsafe < n_scenarios // 2 and is_level:
            break
    if best.tick != easing and (other := score(easing)).matches(best):
        best = other
    return best.tick, best.n_unsafe / n_scenarios
