"""The state about which a program is linearised, and the Jacobian's factors there. Compiled.

The centre only decides how soon an iteration settles, and how tight a proof is. It is a vector of
three parts, each with a value for every port: the outputs that iterations start from, and the
outputs and the power at which the slopes G are taken.
"""

import math

from pp_netsafe.common.arrays import Complexes, Records
from pp_netsafe.grid.nodal.factors import eliminate
from pp_netsafe.grid.nodal.iteration import Flow
from pp_netsafe.grid.nodal.ports import Slope, generator_slope, load_slope
from pp_netsafe.grid.nodal.program import Program
from pp_netsafe.simd.compiled import inlined, kernel
from pp_netsafe.simd.lanes import Lanes, count, larger, load, total, where

_STALE_PU = 0.01  # by which a voltage may move before the Jacobian is factorised again
_NEARLY_SETTLED_PU = 0.03  # the last step of an iteration that may still give the centre


@inlined
def _set_term(program: Program, at: int, values: Slope) -> None:
    term, size = program.walk.terms[at], program.sizes.terms[at]
    term.xx, term.xy, term.yx, term.yy = values
    size.xx, size.xy, size.yx, size.yy = abs(term.xx), abs(term.xy), abs(term.yx), abs(term.yy)


@inlined
def _set_slopes(program: Program) -> None:
    ports, size = program.ports, len(program.ports)
    for index in range(size):
        port, at, power = (
            ports[index],
            program.centre[size + index],
            program.centre[2 * size + index],
        )
        if port.vm > 0:
            per_along = 1 / math.sqrt(port.vm * port.vm - at.real * at.real)
            found = generator_slope(port, power.real, at.real, at.imag, per_along)
        else:
            found = load_slope(port, power.real, power.imag, at.real, at.imag, 1 / abs(at))
        _set_term(program, program.slopes[index], found)


@kernel
def _factorise(program: Program) -> None:
    factors, reduced, first_place, stamps, entries = program.jacobian
    values, terms = factors.values, program.walk.terms
    _set_slopes(program)
    for index in range(len(entries)):
        at = entries[index, 0]
        for part in range(4):
            values[at, part >> 1, part & 1] = reduced[at, part >> 1, part & 1]
    for index in range(len(stamps)):
        stamp = stamps[index]
        slope, left, right = terms[program.slopes[stamp.port]], stamp.left, stamp.right
        for column in range(2):
            x = slope.xx * right[0, column] + slope.xy * right[1, column]
            y = slope.yx * right[0, column] + slope.yy * right[1, column]
            for row in range(2):
                values[stamp.position, row, column] -= left[row, 0] * x + left[row, 1] * y
    eliminate(factors, first_place, len(factors.fronts))
    for index in range(len(entries)):
        at, own = entries[index, 1], values[entries[index, 0]]
        if at >= 0:
            _set_term(program, at, (own[0, 0], own[0, 1], own[1, 0], own[1, 1]))


@kernel
def move_centre(program: Program, centre: Complexes) -> bool:
    """Let later iterations work about `centre`. Return whether that took new factors."""
    is_new = False
    for index in range(len(centre)):
        is_new |= index >= len(program.ports) and program.centre[index] != centre[index]
        program.centre[index] = centre[index]
    if is_new:
        _factorise(program)
    return is_new


@inlined
def _mean(chosen: Lanes, x: Lanes, y: Lanes) -> complex:
    share = 1 / count(chosen)
    return complex(total(where(chosen, x, 0)) * share, total(where(chosen, y, 0)) * share)


@kernel
def find_centre(program: Program, block: Records, flow: Flow, centre: Complexes) -> None:
    """Move `centre` to the mean of the block last solved, or to no load if that has collapsed.

    Only lanes whose steps were still shrinking count. Those have not passed the nose of the curve,
    beyond which the slopes would lead to the solution of low voltage.
    """
    ports, size = program.ports, len(program.ports)
    progress, outputs = flow.progress, flow.before
    step = load(progress.step)
    chosen, moved = (step < _NEARLY_SETTLED_PU) & (step <= load(progress.previous)), 0.0
    if not count(chosen):
        for index in range(len(centre)):
            centre[index] = program.idle_centre[index]
        return
    for index in range(size):
        centre[index] = ports[index].idle + _mean(
            chosen, load(outputs[index].x), load(outputs[index].y)
        )
        change = centre[index] - centre[size + index]
        moved = larger(abs(change.real) if ports[index].vm > 0 else abs(change), moved)
    for index in range(size * (moved > _STALE_PU)):
        given = block[ports[index].input]
        centre[size + index] = centre[index]
        centre[2 * size + index] = _mean(chosen, load(given.p), load(given.q))
