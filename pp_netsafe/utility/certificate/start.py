"""Where a walk along the sizes starts. Only a pilot sample decides, never the certifying one."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pp_netsafe.common.arrays import Floats, Ints, Records
from pp_netsafe.grid import SHARP
from pp_netsafe.utility.certificate.flows import ScenarioFlows
from pp_netsafe.utility.sampling import Scenarios

_GLANCE = 32  # scenarios that must all be safe for an end of the range to be tried first
_COARSE = 64  # scenarios at each of the nine sizes from which the search begins
_CLEAR, _MOST_CLIMBS = 3.0, 6  # the first in deviations of the margins
_SAFE_ENOUGH = 0.25  # times epsilon: the risk of a start that needs no further search


def top_tick(n_parts: int) -> int:
    """Return the number of ticks from 0 to 1: about two to each part that can switch."""
    return 1 << min(max((2 * n_parts).bit_length(), 10), 16)


def moments(margins: Floats) -> tuple[float, float]:
    """Return the mean and the standard deviation. On a few values, numpy's own are much slower."""
    mean = float(margins.sum()) / len(margins)
    return mean, max(float(margins @ margins) / len(margins) - mean * mean, 0.0) ** 0.5


def starting_ticks(flows: ScenarioFlows, keys: Ints, epsilon: float) -> Iterator[int]:
    """Yield a tick from which to walk, and if asked again, one from a closer look.

    The first is an end of the range if one looks safe, or else a size that is clearly safe, or
    else the least risky. There is no second if that is clearly unsafe.
    """
    pilot, top = flows.scenarios(keys), top_tick(flows.n_devices)
    n_scenarios = round(_GLANCE * max(0.05 / epsilon, 1))
    if (tick := _safe_end(flows, pilot, n_scenarios, top)) is None:
        tick = _clear_tick(flows, pilot, n_scenarios, top, _SAFE_ENOUGH * epsilon)
    risk = 0.0
    if tick is None:
        tick, risk = least_risky_tick(flows, pilot, 8 * n_scenarios, top)
    yield tick
    if risk <= 2 * epsilon:
        yield least_risky_tick(flows, pilot, 48 * n_scenarios, top)[0]


def _safe_end(flows: ScenarioFlows, pilot: Scenarios, n_scenarios: int, top: int) -> int | None:
    is_safe = (end for end in (-1, 1) if _look(flows, pilot, n_scenarios, end)["margin"].min() >= 0)
    return next((end * top for end in is_safe), None)


def _look(flows: ScenarioFlows, pilot: Scenarios, n_scenarios: int, size: float) -> Records:
    """Return the pilot's verdicts, in double precision only where many turn on that."""
    found = flows.at(pilot, n_scenarios, float(size), SHARP)
    n_open = np.count_nonzero(found["is_open"])
    if n_open > 1 + np.count_nonzero(found["margin"] < 0) / 4:
        return flows.at(pilot, n_scenarios, float(size))
    return found


def _clear_tick(
    flows: ScenarioFlows, pilot: Scenarios, n_scenarios: int, top: int, risk: float
) -> int | None:
    """Return a tick with at most about this `risk`, if a short climb from 0 finds one."""

    def look(tick: int) -> tuple[float, float, int]:
        mean, deviation = moments(flows.at(pilot, n_scenarios, tick / top, SHARP)["margin"])
        return mean - _CLEAR * deviation, deviation, tick

    best, stride, way = look(0), top // 8, -1
    for _ in range(_MOST_CLIMBS):
        if best[0] > best[1]:
            break
        if abs(tick := best[2] + way * stride) < top and (other := look(tick)) > best:
            best = other
        else:
            way, stride = -way, stride // (1 + (way > 0))
    clearance, deviation, tick = best
    if -deviation < clearance <= deviation:
        margins = _look(flows, pilot, 8 * n_scenarios, tick / top)["margin"]
        return tick if np.count_nonzero(margins < 0) <= risk * len(margins) else None
    return tick if clearance > 0 else None


class _Score(NamedTuple):
    """How unsafe the pilot is at one tick. Less is better, field by field."""

    n_unsafe: int
    violation: float  # the mean over scenarios of their summed violations, in pu
    lack_of_margin: float
    tick: int

    def matches(self, other: "_Score") -> bool:
        """Return whether this tick is no worse than the other, rounding aside."""
        return self.n_unsafe <= other.n_unsafe and self.violation <= other.violation * 1.001 + 1e-6


def least_risky_tick(
    flows: ScenarioFlows, pilot: Scenarios, n_scenarios: int, top: int
) -> tuple[int, float]:
    """Return the tick at which the fewest of `n_scenarios` scenarios are unsafe, and their share.

    Among equals it is the one that breaks the limits least. If that leaves a tie, it is the end of
    the range that eases them, or 0 if the size makes no difference.
    """

    def score(tick: int, n_scenarios: int) -> _Score:
        found = _look(flows, pilot, n_scenarios, tick / top)
        margin, violation = found["margin"], found["violation"].sum() / n_scenarios
        return _Score(int(np.count_nonzero(margin < 0)), violation, -margin.sum(), tick)

    stride = top // 4
    coarse = [score(tick, _COARSE) for tick in range(-top, top + 1, stride)]
    better, worse = sorted((coarse[0], coarse[-1]))
    # Without a solution, margins come from the middle of a range, which a lost input makes up.
    if min(one.lack_of_margin for one in coarse) > _COARSE and (end := flows.easing_end()):
        return end * top, 1.0
    best, easing = score(min(coarse).tick, n_scenarios), 0 if worse.matches(better) else better.tick
    while stride := stride // 2:
        near = [
            score(t, n_scenarios) for t in (best.tick - stride, best.tick + stride) if abs(t) <= top
        ]
        best = min(best, *near)
        is_level = max(near).n_unsafe <= best.n_unsafe + 1 + n_scenarios // 1000
        if best.n_unsafe < n_scenarios // 2 and is_level:  # the pilot can tell no more
            break
    if best.tick != easing and (other := score(easing, n_scenarios)).matches(best):
        best = other
    return best.tick, best.n_unsafe / n_scenarios
