"""The nodal solver's margins: a proof that the limits hold over a range of power. Compiled.

A few steps of the `iteration` at the middle of the range give the ports' outputs y. Let each move
by up to a radius ρ, and each power over its range. Then w − G·y moves by at most some δ(ρ), and a
walk over the sizes of the factors bounds |M|·δ(ρ). If that and the last step add up to at most ρ,
the iteration maps the box into itself, so a solution lies in it (Brouwer). Nothing here assumes
that a voltage falls as a load rises.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pp_netsafe.common.arrays import Complexes, Records
from pp_netsafe.grid.model import DIVERGENCE, MAX_SWEEPS, ROUGH, THOROUGH, MarginBuffers
from pp_netsafe.grid.nodal.centre import find_centre, move_centre
from pp_netsafe.grid.nodal.corners import find_box, move_corners, tighten
from pp_netsafe.grid.nodal.iteration import (
    Flow,
    first_part,
    iterate,
    second_part,
    start_from,
    take_step,
)
from pp_netsafe.grid.nodal.ports import Pair, generator_widths, load_widths
from pp_netsafe.grid.nodal.program import Program
from pp_netsafe.grid.nodal.walk import pair, put, summed
from pp_netsafe.simd.compiled import inlined, kernel
from pp_netsafe.simd.lanes import (
    Lanes,
    count,
    filled,
    larger,
    load,
    magnitude,
    root,
    smaller,
    store,
    where,
)

if TYPE_CHECKING:
    from pp_netsafe.grid.nodal.solver import NodalSolver

_SCREEN_STEPS, _MOST_GUESSES = 12, 30
# The last step of a rough and of a sharp screen, in pu. A margin loses under a tenth of it.
_ROUGH_STEP, _SHARP_STEP = 0.03, 1e-3
_REFINEMENTS = 2  # of a thorough proof's box. A third would gain under 1 % of a wide one's margin.
Worst = tuple[Lanes, Lanes, Lanes]  # the least margin, its limit, and the sum of the violations


class Work(NamedTuple):
    """One thread's working memory. The flow's rows are the middles, and `before` the box's."""

    flow: Flow
    radii: Records  # of the walk's rows
    box: Records  # (ports,) ρ
    seen: Records  # the middles and the radii as a corner sees them, or room for the ports'
    seen_radii: Records


@kernel
def _widen(program: Program, buffers: MarginBuffers, blur: float) -> None:
    """Walk δ(ρ) to the ports' outputs. A share `blur` of each input covers all later rounding."""
    ports, work = program.ports, buffers.progress
    for index in range(len(program.source_inputs)):
        at = program.source_inputs[index]
        half, size = load(buffers.spread[at].p), magnitude(load(buffers.block[at].p))
        store(work.radii[len(ports) + index].x, half + (half + size) * blur)
    for index in range(len(ports)):
        port, term = ports[index], program.slopes[index]
        given, half = buffers.block[port.input], buffers.spread[port.input]
        slope, steep = program.walk.terms[term], program.sizes.terms[term]
        (x, y), (of_x, of_y) = pair(work.flow.before[index]), pair(work.flow.rows[index])
        at, by = (x + port.idle.real, y + port.idle.imag), pair(work.box[index])
        of_x = magnitude(of_x) + 2 * (steep.xx * magnitude(x) + steep.xy * magnitude(y))
        of_y = magnitude(of_y) + 2 * (steep.yx * magnitude(x) + steep.yy * magnitude(y))
        if port.vm > 0:
            x, y = generator_widths(port, slope, load(given.p), load(half.p), at, by)
            of_x += magnitude(at[0] * at[1])
        else:
            x, y = load_widths(port, slope, given, half, at, by)
            of_x = of_y = of_x + of_y
        put(work.radii[index], x + (x + of_x) * blur, y + (y + of_y) * blur)
    first_part(program, program.sizes, work.radii)


@inlined
def _image(program: Program, work: Work, port: int) -> Pair:
    """Return the radii about a box's middle that hold all that one step makes of the box."""
    row, (box_x, box_y) = program.first_output + port, pair(work.flow.before[port])
    (x, y), (by_x, by_y) = pair(work.flow.rows[row]), pair(work.radii[row])
    return magnitude(x - box_x) + by_x, magnitude(y - box_y) + by_y


@kernel
def _find_box(program: Program, buffers: MarginBuffers, blur: float, effort: int) -> Lanes:
    """Widen ρ until the box maps into itself. Return 1 in the lanes where it does not, else 0."""
    size, work = len(program.ports), buffers.progress
    first = 1.5 * load(work.flow.progress.step) + 4 * blur  # enough where the range is a point
    fails = filled(first, 1)
    for index in range(size):
        put(work.box[index], first, first)
    for guess in range(_MOST_GUESSES):
        _widen(program, buffers, blur)
        fails = in_all = filled(fails, 0)
        for index in range(size):
            (x, y), (by_x, by_y) = _image(program, work, index), pair(work.box[index])
            fails, in_all = where((x <= by_x) & (y <= by_y), fails, 1), in_all + x + y
        if count((fails > 0) & (in_all < np.inf)) == 0:  # the others have their box, or none
            break
        for index in range(size):  # a lane that has its box keeps it
            (x, y), (by_x, by_y) = _image(program, work, index), pair(work.box[index])
            more = (0.3 if guess < 2 else 0.1) * larger(x, y) * (program.ports[index].vm == 0)
            x, y = where(fails > 0, 1.1 * x + more, by_x), where(fails > 0, 1.1 * y + more, by_y)
            put(work.box[index], x, y)
    for _ in range(_REFINEMENTS * (effort == THOROUGH)):  # the solution is in the box's image too
        for index in range(size):
            x, y = _image(program, work, index)
            put(work.box[index], x, y)
        _widen(program, buffers, blur)
    return fails


@inlined
def _parts(program: Program, work: Work, row: int, idle: complex) -> tuple[Pair, Pair]:
    """Return the sizes of a phasor's two parts, and their radii."""
    x, y = summed(program.walk, row, work.flow.rows)
    return (magnitude(x + idle.real), magnitude(y + idle.imag)), summed(
        program.sizes, row, work.radii
    )


@inlined
def _least(at: Pair, by: Pair) -> Lanes:
    x, y = larger(at[0] - by[0], 0), larger(at[1] - by[1], 0)
    return root(x * x + y * y)


@inlined
def _margin(solver: "NodalSolver", work: Work, check: Records) -> Pair:
    """Return a check's margin, and the number of its nearer limit."""
    (at, by), blur = _parts(solver.program, work, check.row, check.idle), 6 * solver.rounding
    x, y = at[0] + by[0], at[1] + by[1]
    high = filled(x, check.high)
    if check.base >= 0:
        of_base, by_base = _parts(solver.program, work, check.base, check.idle_base)
        high = high * _least(of_base, by_base)
    margin, limit = high - root(x * x + y * y) * (1 + 2 * blur), filled(x, check.numbers[1])
    if check.low > 0:
        below = _least(at, by) * (1 - blur) - check.low
        margin, limit = smaller(below, margin), where(below < margin, check.numbers[0], limit)
    return margin, limit


@inlined
def _slack(program: Program, work: Work, group: Records) -> Lanes:
    """Return how far the margins of a group can be below that of its first check."""
    of_x = of_y = filled(load(work.radii[0].x), 0)
    at, stop = program.walk.first[group.row], program.walk.first[group.row + 1]
    while at != stop:
        term = program.walk.terms[at]
        (x, y), (by_x, by_y) = pair(work.flow.rows[term.source]), pair(work.radii[term.source])
        of_x, of_y = of_x + term.xx * (magnitude(x) + by_x), of_y + term.xy * (magnitude(y) + by_y)
        at += np.uint64(1)
    return of_x + of_y + group.gap


@inlined
def _noted(worst: Worst, margin: Lanes, number: Lanes) -> Worst:
    least, limit, violation = worst
    limit = where(margin < least, number, limit)
    return smaller(margin, least), limit, violation - smaller(margin, 0)


@kernel
def _measure(solver: "NodalSolver", work: Work, fails: Lanes, effort: int) -> Worst:
    """Hold the limits against their worst values."""
    program, worst = solver.program, (filled(fails, 1), 0 * fails, 0 * fails)
    for index in range(len(solver.sources)):  # no command moves a source, so only a breach counts
        source, row = solver.sources[index], len(program.ports) + index
        shift, half = load(work.flow.rows[row].x), load(work.radii[row].x)
        for end in range(2):
            margin = (source.shift[1] - shift if end else shift - source.shift[0]) - half
            worst = _noted(worst, where(margin < 0, margin, 1), filled(fails, source.numbers[end]))
    for number in range(len(solver.groups)):
        group = solver.groups[number]
        margin, limit = _margin(solver, work, solver.checks[group.first])
        worst = _noted(worst, margin, limit)
        if group.first + 1 < group.stop:
            is_done = (margin >= _slack(program, work, group)) | (fails > 0)
            if effort == ROUGH:  # a lane that has failed need not know by how much
                is_done |= worst[0] < 0
            for index in range(
                group.first + 1, group.stop * (count(is_done) < len(work.flow.progress.step))
            ):
                margin, limit = _margin(solver, work, solver.checks[index])
                worst = _noted(worst, margin, limit)
    return worst


@kernel
def enclose(solver: "NodalSolver", buffers: MarginBuffers, effort: int) -> None:
    """Write each lane's margins to `buffers.result`, as the sweep's `enclose` does.

    A margin of at least 0 is that of the checks that were needed to prove all the others.
    """
    program, result, work = solver.program, buffers.result, buffers.progress
    if effort == THOROUGH:
        iterate(program, buffers.block, work.flow, MAX_SWEEPS, 0.0)
    else:
        enough = _ROUGH_STEP if effort == ROUGH else _SHARP_STEP
        iterate(program, buffers.block, work.flow, _SCREEN_STEPS, enough)
    blur, step = program.depth * solver.rounding, load(work.flow.progress.step)
    fails = margin = limit = violation = _find_box(program, buffers, blur, effort)
    second_part(program, program.walk, work.flow.rows)
    second_part(program, program.sizes, work.radii)
    for turn in range(2 if len(solver.corners.ways) else 1):
        if turn:
            tighten(program, solver.corners, buffers, solver.rounding)
        margin, limit, violation = _measure(solver, work, fails, effort)
        if count((margin < 0) & (fails == 0)) == 0:
            break
    is_proven, pull = fails == 0, filled(step, 0)
    if count(is_proven) < len(result.margin):  # rank those by how far the load pulls the voltages
        start_from(program, buffers.block, work.flow.rows, program.idle_centre)
        most, in_all = take_step(program, buffers.block, work.flow.rows, work.seen)
        pull = smaller(most + 0 * in_all, 1e6)
    store(result.margin, where(is_proven, larger(margin, -1), -1 - pull))
    store(result.limit, where(is_proven, limit, DIVERGENCE))
    store(result.violation, where(is_proven, violation / (1 + violation), 1 + pull))
    is_settling = (step >= _SHARP_STEP) & (step < load(work.flow.progress.previous))
    unsettled = where(is_settling, filled(step, np.inf), 0)
    store(result.recoverable, where(is_proven, 0.2 * step + blur, unsettled))


@kernel
def mean_of_block(solver: "NodalSolver", buffers: MarginBuffers, centre: Complexes) -> None:
    """Find the program's centre, and then the corners' box, from the block last solved."""
    size = len(solver.program.centre)
    find_centre(solver.program, buffers.block, buffers.progress.flow, centre[:size])
    find_box(solver.program, buffers, centre, centre[size:])


@kernel
def centre_on(solver: "NodalSolver", centre: Complexes) -> bool:
    """Move both there. Return whether the program has new factors."""
    size = len(solver.program.centre)
    move_corners(solver.program, solver.corners, centre[size:])
    return move_centre(solver.program, centre[:size])
