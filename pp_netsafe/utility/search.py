"""The search for the command at which a fixed sample has too many unsafe scenarios.

A scenario that is safe on one side at a command is safe there at every milder one, and the other
way round. So it is solved only where its verdict does not follow from earlier ones. Commands lie on
a grid of ticks, and a *position* is `side · tick`, so that further is worse on both sides.

The code runs in two ways. On a small net it is compiled whole, as Python's overhead would
dominate. On a large one it runs as Python, and `solve` spreads each pass over threads.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numba.extending import overload, register_jitable

from pp_netsafe.arrays import Bools, Floats, Ints
from pp_netsafe.compiled import kernel
from pp_netsafe.utility import verdicts

_PILOT = 64  # scenarios from which the edge is guessed


class Side(NamedTuple):
    """One side of a sample."""

    sign: int
    top: int  # the tick of command 1
    keys: Ints
    known: Ints  # (2, scenarios) the furthest position known safe, and the nearest known unsafe
    margins: Floats  # (2, scenarios) heavy and light, when last solved
    cleared: Ints  # (2, scenarios) the lowest and highest tick at which both margins were met


def solve(job: Any, keys: Ints, scenarios: Ints, command: float, margins: Floats) -> None:
    """Do `verdicts.evaluate`. In Python, `job` is a function that does it on threads."""
    job(keys, scenarios, command, margins)


@overload(solve)
def _compiled_solve(
    job: Any, keys: Any, scenarios: Any, command: Any, margins: Any
) -> Callable[..., None]:
    def direct(job: Any, keys: Any, scenarios: Any, command: Any, margins: Any) -> None:
        verdicts.evaluate(job, keys, scenarios, command, margins)

    return direct


@kernel
def undecided(known: Ints, position: int) -> Ints:
    """Return the scenarios whose verdict at `position` is not yet known."""
    found, size = np.empty(known.shape[1], np.int64), 0
    for scenario in range(known.shape[1]):
        found[size] = scenario
        size += (known[0, scenario] < position) & (position < known[1, scenario])
    return found[:size]


@kernel
def learn(side: Side, position: int, scenarios: Ints) -> None:
    """Narrow what is known of `scenarios`, which have just been solved at `position`."""
    for scenario in scenarios:
        if side.margins[int(side.sign < 0), scenario] < 0:
            side.known[1, scenario] = min(side.known[1, scenario], position)
        else:
            side.known[0, scenario] = max(side.known[0, scenario], position)
            if side.margins[int(side.sign > 0), scenario] >= 0:
                side.cleared[0, scenario] = min(side.cleared[0, scenario], side.sign * position)
                side.cleared[1, scenario] = max(side.cleared[1, scenario], side.sign * position)


@kernel
def _count(known: Ints, position: int, behind: Bools) -> int:
    total = 0
    for scenario in range(len(behind)):
        total += (known[1, scenario] <= position) | behind[scenario]
    return total


@kernel
def _smallest(values: Floats, rank: int) -> float:
    """Return about the value of that rank, by bisection. np.partition takes seconds to compile."""
    low, high = -0.05, 0.05
    for _ in range(14):
        middle, n_below = (low + high) / 2, 0
        for index in range(len(values)):
            n_below += values[index] < middle
        low, high = (middle, high) if n_below <= rank else (low, middle)
    return (low + high) / 2


@register_jitable
def _clearance(job: Any, side: Side, command: float, deviations: float) -> tuple[float, float]:
    """Return the pilot's mean margin less some `deviations`, and the deviation."""
    size = min(_PILOT, side.known.shape[1])
    solve(job, side.keys, np.arange(size), side.sign * command, side.margins)
    mean = square = 0.0
    for margin in side.margins[int(side.sign < 0), :size]:
        mean, square = mean + margin / size, square + margin * margin / size
    deviation = max(square - mean * mean, 0.0) ** 0.5
    return mean - deviations * deviation, deviation


@register_jitable
def _guess(job: Any, side: Side, deviations: float) -> tuple[int, float, float]:
    """Return a position just past the edge, the margin lost per tick, and its deviation in ticks.

    Starting just past the edge leaves about a tenth of the sample undecided after the first pass.
    """
    before = command = value_before = slope = width = 0.0
    for turn in range(5):
        value, deviation = _clearance(job, side, command, deviations)
        if turn == 0:
            value_before, command = value, 0.0625 if value > 0 else -0.125
            continue
        slope = max((value_before - value) / (command - before), 1e-9)
        before, value_before, width = command, value, min(deviation / slope, 0.25)
        command = min(max(command + value / slope, -1.0), 1.0)
        if abs(command - before) <= 1.5 * width:
            break
    return round(command * side.top), slope / side.top, width * side.top


def edge(job: Any, side: Side, passed: int, behind: Bools, allowed: int, deviations: float) -> int:
    """Return the furthest position from `passed` on with at most `allowed` unsafe scenarios.

    Those marked `behind` count as unsafe throughout. It gallops from a guess that lies
    `deviations` into the margins' tail, and then bisects. The guess affects only the speed.
    """
    top, failed = side.top, side.top + 1
    probe, slope, width = _guess(job, side, deviations)
    stride = -1
    while failed - passed > 1:
        if not passed < probe < failed:
            if probe >= failed > top:
                probe = top
            elif probe <= passed < -top:
                probe = -top
            else:
                probe, stride = (passed + failed) // 2, 0
        scenarios = undecided(side.known, probe)
        solve(job, side.keys, scenarios, side.sign * probe / top, side.margins)
        learn(side, probe, scenarios)
        passes = _count(side.known, probe, behind) <= allowed
        passed, failed = (probe, failed) if passes else (passed, probe)
        jump, stride = stride, 2 * stride
        if jump < 0:  # after the first pass, the deciding margin says about how far the edge is
            deciding = _smallest(side.margins[int(side.sign < 0)], allowed)
            jump = round(min(abs(deciding / slope) + passes * width / 4, top)) + 1
            stride = max(jump // 8, 1)
        probe += jump if passes else -jump
    return passed


compiled_edge = kernel(edge)
