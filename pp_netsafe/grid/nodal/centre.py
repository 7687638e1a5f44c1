"""The state about which a program is linearised, and the Jacobian's factors there. Compiled.

The centre only decides how soon an iteration settles, and how tight a proof is. It is a vector of
three parts, each with a value for every port: the outputs that iterations start from, and the
outputs and the power at which the slopes G are taken.
"""

import math

from pp_netsafe.common.arrays import Complexes, Floats, Records
from pp_netsafe.grid.nodal.factors import eliminate
from pp_netsafe.grid.nodal.iteration import Flow
from pp_netsafe.grid.nodal.ports import Slope, generator_slope, load_slope
from pp_netsafe.grid.nodal.program import Program
from pp_netsafe.grid.nodal.walk import Walk
from pp_netsafe.simd.compiled import inlined, kernel
from pp_netsafe.simd.lanes import Lanes, count, larger, load, total, where

_STALE_PU = 0.01  # by which a voltage may move before the Jacobian is factorised again
_NEARLY_SETTLED_PU = 0.03  # the last step of an iteration that may still give the centre


@inlined
def set_term(walk: Walk, sizes: Walk, at: int, values: Slope) -> None:
    """Set one term of a walk, and its size."""
    term, size = walk.terms[at], sizes.terms[at]
    term.xx, term.xy, term.yx, term.yy = values
    size.xx, size.xy, size.yx, size.yy = abs(term.xx), abs(term.xy), abs(term.yx), abs(term.yy)


@inlined
def _slope(port: Records, at: complex, power: complex) -> Slope:
    if port.vm > 0:
        per_along = 1 / math.sqrt(port.vm * port.vm - at.real * at.real)
        return generator_slope(port, power.real, at.real, at.imag, per_along)
    return load_slope(port, power.real, power.imag, at.real, at.imag, 1 / abs(at))


@inlined
def _set_blends(blends: Records, values: Floats, walk: Walk, sizes: Walk) -> None:
    xx = xy = yx = yy = 0.0
    for index in range(len(blends)):
        blend = blends[index]
        if index == 0 or blend.term != blends[index - 1].term:
            xx, xy, yx, yy = blend.start, 0.0, 0.0, blend.start
        for k in range(2):
            x = values[blend.position, k, 0] - blend.idle[k, 0]
            y = values[blend.position, k, 1] - blend.idle[k, 1]
            xx, xy = xx + blend.left[0, k] * x, xy + blend.left[0, k] * y
            yx, yy = yx + blend.left[1, k] * x, yy + blend.left[1, k] * y
        set_term(walk, sizes, blend.term, (xx, xy, yx, yy))


@kernel
def factorise(program: Program, walk: Walk, sizes: Walk, at: Complexes, power: Complexes) -> None:
    """Put into a `walk` and its `sizes` the Jacobian's factors, at these outputs and this power."""
    factors, reduced, first_place, stamps, entries, blends = program.jacobian
    values, terms = factors.values, walk.terms
    for index in range(len(program.ports)):
        slope = _slope(program.ports[index], at[index], power[index])
        set_term(walk, sizes, program.slopes[index], slope)
    for index in range(len(entries)):
        own = entries[index, 0]
        for part in range(4):
            values[own, part >> 1, part & 1] = reduced[own, part >> 1, part & 1]
    for index in range(len(stamps)):
        stamp = stamps[index]
        term, left, right = terms[program.slopes[stamp.port]], stamp.left, stamp.right
        for column in range(2):
            x = term.xx * right[0, column] + term.xy * right[1, column]
            y = term.yx * right[0, column] + term.yy * right[1, column]
            for row in range(2):
                values[stamp.position, row, column] -= left[row, 0] * x + left[row, 1] * y
    eliminate(factors, first_place, len(factors.fronts))
    for index in range(len(entries)):
        if entries[index, 1] >= 0:
            new = values[entries[index, 0]]
            set_term(walk, sizes, entries[index, 1], (new[0, 0], new[0, 1], new[1, 0], new[1, 1]))
    _set_blends(blends, values, walk, sizes)


@kernel
def move_centre(program: Program, centre: Complexes) -> bool:
    """Let later iterations work about `centre`. Return whether that took new factors."""
    is_new = False
    for index in range(len(centre)):
        is_new |= index >= len(program.ports) and program.centre[index] != centre[index]
        program.centre[index] = centre[index]
    if is_new:
        size = len(program.ports)
        factorise(program, program.walk, program.sizes, centre[size:], centre[2 * size :])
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
