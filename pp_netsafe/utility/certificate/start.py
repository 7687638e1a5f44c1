"""Where a walk along the commands starts. Only a pilot sample decides, never the certifying one."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pp_netsafe.common.arrays import Ints, Records
from pp_netsafe.grid import SHARP
from pp_netsafe.utility.certificate.flows import ScenarioFlows
from pp_netsafe.utility.sampling import Scenarios

_GLANCE = 32  # scenarios that must all be safe for an end of the range to be tried first
_COARSE = 64  # scenarios at each of the nine commands from which the search begins
_SAFE_ENOUGH = 0.25  # times epsilon: a risk at which the first search stops


def top_tick(n_devices: int) -> int:
    """Return the number of ticks from 0 to 1: about two to a device."""
    return 1 << min(max((2 * n_devices).bit_length(), 10), 16)


def starting_ticks(flows: ScenarioFlows, keys: Ints, epsilon: float) -> Iterator[int]:
    """Yield a tick from which to walk, and if asked again, one from a closer look.

    The first is an end of the range if one looks safe. There is no second if the least risky
    command is clearly unsafe.
    """
    pilot, top = flows.scenarios(keys), top_tick(flows.n_devices)
    size = round(_GLANCE * max(0.05 / epsilon, 1))
    for end in (-1, 1):
        if _look(flows, pilot, size, end)["margin"].min() >= 0:
            yield end * top
            break
    else:
        tick, risk = least_risky_tick(flows, pilot, 8 * size, top, _SAFE_ENOUGH * epsilon)
        yield tick
        if risk > 2 * epsilon:
            return
    yield least_risky_tick(flows, pilot, 48 * size, top, -1.0)[0]


def _look(flows: ScenarioFlows, pilot: Scenarios, size: int, command: float) -> Records:
    """Return the pilot's verdicts, in double precision only where many turn on that."""
    found = flows.at(pilot, size, float(command), SHARP)
    n_open = np.count_nonzero(found["is_open"])
    if n_open > 1 + np.count_nonzero(found["margin"] < 0) / 4:
        return flows.at(pilot, size, float(command))
    return found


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
    flows: ScenarioFlows, pilot: Scenarios, size: int, top: int, enough: float
) -> tuple[int, float]:
    """Return the tick at which the fewest of `size` scenarios are unsafe, and their share.

    Among equals it is the one that breaks the limits least. If that leaves a tie, it is the end of
    the range that eases them, or 0 if the fleets make no difference. A share of at most
    `enough` ends the search early.
    """

    def score(tick: int, size: int) -> _Score:
        found = _look(flows, pilot, size, tick / top)
        margin, violation = found["margin"], found["violation"].sum() / size
        return _Score(int(np.count_nonzero(margin < 0)), violation, -margin.sum(), tick)

    stride, idle = top // 4, score(0, _COARSE)
    if not idle.n_unsafe and (risk := score(0, size).n_unsafe / size) <= enough:
        return 0, risk
    coarse = [score(tick, _COARSE) if tick else idle for tick in range(-top, top + 1, stride)]
    better, worse = sorted((coarse[0], coarse[-1]))
    # Without a solution, margins come from the middle of a range, which a doubt makes meaningless.
    if min(one.lack_of_margin for one in coarse) > _COARSE and (end := flows.easing_end()):
        return end * top, 1.0
    best, easing = score(min(coarse).tick, size), 0 if worse.matches(better) else better.tick
    while (stride := stride // 2) and best.n_unsafe > enough * size:
        near = [score(t, size) for t in (best.tick - stride, best.tick + stride) if abs(t) <= top]
        best = min(best, *near)
        is_level = max(near).n_unsafe <= best.n_unsafe + 1 + size // 1000
        if best.n_unsafe < size // 2 and is_level:  # the pilot can tell no more
            break
    if best.n_unsafe > enough * size and (other := score(easing, size)).matches(best):
        best = other
    return best.tick, best.n_unsafe / size
