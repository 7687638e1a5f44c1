"""The nodal solver's margins: a proof that the limits hold over a range of power. Compiled.

With the ports' slopes G in the net's factors, a flow is a fixed point of y → M·(w(y) − G·y), where
y counts from no load. This is Newton's method with a frozen Jacobian. A few steps of it at the middle
of the range give y. Let each output move by up to a radius ρ, and each power over its range. Then
w − G·y moves by at most some δ(ρ), and a walk over the sizes of the factors bounds |M|·δ(ρ). If
that and the last step add up to at most ρ, the iteration maps the box into itself, so a solution
lies in it (Brouwer). Nothing here assumes that a voltage falls as a load rises.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pp_netsafe.common.arrays import Complexes, Records
from pp_netsafe.grid.model import (
    DIVERGENCE,
    MAX_SWEEPS,
    ROUGH,
    THOROUGH,
    MarginBuffers,
    is_settled,
    note_step,
)
from pp_netsafe.grid.nodal.ports import Pair, generator_widths, load_widths, port_inputs
from pp_netsafe.grid.nodal.walk import Walk, run, summed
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

_SCREEN_TURNS, _MOST_GUESSES, _THOROUGH_GUESSES = 8, 6, 30
# The last step of a rough and of a sharp screen, in pu. A margin loses about a tenth of it.
_ROUGH_STEP, _SHARP_STEP = 0.03, 3e-4
_REFINEMENTS = 2  # of a thorough proof's box. A third would gain under 1 % of a wide one's margin.
Worst = tuple[Lanes, Lanes, Lanes]  # the least margin, its limit, and the sum of the violations


class Work(NamedTuple):
    """One thread's working memory. A row of the walk, or a port's box, has an x and a y."""

    steps: Records  # as `note_step` keeps them
    middles: Records  # of the walk's rows, which begin with the ports' w − G·y and the shifts
    radii: Records
    box_middles: Records  # the outputs that the last step began at
    box_radii: Records  # ρ
    spare: Records


@inlined
def _pair(row: Records) -> Pair:
    return load(row.x), load(row.y)


@inlined
def _put(row: Records, x: Lanes, y: Lanes) -> None:
    store(row.x, x)
    store(row.y, y)


@inlined
def _to_ports(solver: "NodalSolver", walk: Walk, rows: Records) -> None:
    size = len(solver.ports)
    run(walk, size + len(solver.sources), solver.first_output + size, rows)


@kernel
def _start_from(solver: "NodalSolver", buffers: MarginBuffers, start: Complexes) -> None:
    ports, work, first_source = (
        solver.ports,
        buffers.progress,
        solver.n_inputs - len(solver.sources),
    )
    for index in range(len(ports)):
        change = start[index] - ports[index].idle
        _put(work.middles[solver.first_output + index], change.real, change.imag)
    for index in range(len(solver.sources)):
        shift = load(buffers.block[first_source + index].p)
        half = load(buffers.spread[first_source + index].p)
        store(work.middles[len(ports) + index].x, shift)
        store(work.radii[len(ports) + index].x, half + (half + magnitude(shift)) * solver.blur)


@kernel
def _step(solver: "NodalSolver", buffers: MarginBuffers, before: Records) -> Pair:
    """Iterate once, and keep the outputs from `before`. Return the largest move, and their sum."""
    ports, rows = solver.ports, buffers.progress.middles
    outputs = rows[solver.first_output :]
    for index in range(len(ports)):
        port, slope = ports[index], solver.walk.terms[solver.slopes[index]]
        given, (x, y) = buffers.block[port.input], _pair(outputs[index])
        along, across = port_inputs(
            port, load(given.p), load(given.q), x + port.idle.real, y + port.idle.imag
        )
        _put(rows[index], along - slope.xx * x - slope.xy * y, across - slope.yx * x - slope.yy * y)
        _put(before[index], x, y)
    _to_ports(solver, solver.walk, rows)
    most = in_all = filled(load(rows[0].x), 0)
    for index in range(len(ports)):
        moved = magnitude(load(outputs[index].x) - load(before[index].x))
        if ports[index].vm == 0:  # a generator's second output is a current
            moved += magnitude(load(outputs[index].y) - load(before[index].y))
        most, in_all = larger(moved, most), in_all + moved
    return most, in_all


@inlined
def _iterate(solver: "NodalSolver", buffers: MarginBuffers, effort: int) -> None:
    """Iterate at the middle of the range, as far as the `effort` asks."""
    progress = buffers.progress.steps
    _start_from(solver, buffers, solver.centre)
    store(progress.step, np.inf)
    store(progress.earlier, np.inf)
    for number in range(1, 1 + (MAX_SWEEPS if effort == THOROUGH else _SCREEN_TURNS)):
        most, in_all = _step(solver, buffers, buffers.progress.box_middles)
        note_step(progress, most, in_all, number)
        near = load(progress.step) < (_ROUGH_STEP if effort == ROUGH else _SHARP_STEP)
        if count(is_settled(progress) if effort == THOROUGH else near) == len(progress.step):
            break


@kernel
def _widen(solver: "NodalSolver", buffers: MarginBuffers) -> None:
    """Walk δ(ρ) to the ports' outputs. δ also covers the rounding of every sum that follows."""
    ports, work = solver.ports, buffers.progress
    for index in range(len(ports)):
        port, given = ports[index], buffers.block[ports[index].input]
        slope, size = (
            solver.walk.terms[solver.slopes[index]],
            solver.sizes.terms[solver.slopes[index]],
        )
        (x, y), by, half = (
            _pair(work.box_middles[index]),
            _pair(work.box_radii[index]),
            buffers.spread[port.input],
        )
        at, (of_x, of_y) = (x + port.idle.real, y + port.idle.imag), _pair(work.middles[index])
        of_x = magnitude(of_x) + 2 * (size.xx * magnitude(x) + size.xy * magnitude(y))
        of_y = magnitude(of_y) + 2 * (size.yx * magnitude(x) + size.yy * magnitude(y))
        if port.vm > 0:
            x, y = generator_widths(port, slope, load(given.p), load(half.p), at, by)
            of_x += magnitude(at[0] * at[1])
        else:
            x, y = load_widths(port, slope, given, half, at, by)
            of_x = of_y = of_x + of_y
        _put(work.radii[index], x + (x + of_x) * solver.blur, y + (y + of_y) * solver.blur)
    _to_ports(solver, solver.sizes, work.radii)


@inlined
def _image(solver: "NodalSolver", work: Work, port: int) -> Pair:
    """Return the radii about a box's middle that hold all that one step makes of the box."""
    row, (box_x, box_y) = solver.first_output + port, _pair(work.box_middles[port])
    (x, y), (by_x, by_y) = _pair(work.middles[row]), _pair(work.radii[row])
    return magnitude(x - box_x) + by_x, magnitude(y - box_y) + by_y


@kernel
def _find_box(solver: "NodalSolver", buffers: MarginBuffers, effort: int) -> Lanes:
    """Widen ρ until the box maps into itself. Return 1 in the lanes where it does not, else 0."""
    size, work = len(solver.ports), buffers.progress
    first = 1.5 * load(work.steps.step) + 4 * solver.blur  # enough where the range is a point
    fails = filled(first, 1)
    for index in range(size):
        _put(work.box_radii[index], first, first)
    for guess in range(_THOROUGH_GUESSES if effort == THOROUGH else _MOST_GUESSES):
        _widen(solver, buffers)
        fails = filled(fails, 0)
        for index in range(size):
            (x, y), (by_x, by_y) = _image(solver, work, index), _pair(work.box_radii[index])
            fails = where((x <= by_x) & (y <= by_y), fails, 1)
        if count(fails > 0) == 0:
            break
        for index in range(size):  # a lane that has its box keeps it
            (x, y), (by_x, by_y) = _image(solver, work, index), _pair(work.box_radii[index])
            more = (0.3 if guess < 2 else 0.1) * larger(x, y) * (solver.ports[index].vm == 0)
            x, y = where(fails > 0, 1.1 * x + more, by_x), where(fails > 0, 1.1 * y + more, by_y)
            _put(work.box_radii[index], x, y)
    for _ in range(_REFINEMENTS * (effort == THOROUGH)):  # the solution is in the box's image too
        for index in range(size):
            x, y = _image(solver, work, index)
            _put(work.box_radii[index], x, y)
        _widen(solver, buffers)
    return fails


@inlined
def _parts(solver: "NodalSolver", work: Work, row: int, idle: complex) -> tuple[Pair, Pair]:
    """Return the sizes of a phasor's two parts, and their radii."""
    x, y = summed(solver.walk, row, work.middles)
    return (magnitude(x + idle.real), magnitude(y + idle.imag)), summed(
        solver.sizes, row, work.radii
    )


@inlined
def _least(at: Pair, by: Pair) -> Lanes:
    x, y = larger(at[0] - by[0], 0), larger(at[1] - by[1], 0)
    return root(x * x + y * y)


@inlined
def _margin(solver: "NodalSolver", work: Work, check: Records) -> Pair:
    """Return a check's margin, and the number of its nearer limit."""
    (at, by), blur = _parts(solver, work, check.row, check.idle), 6 * solver.rounding
    x, y = at[0] + by[0], at[1] + by[1]
    high = filled(x, check.high)
    if check.base >= 0:
        of_base, by_base = _parts(solver, work, check.base, check.idle_base)
        high = high * _least(of_base, by_base)
    margin, limit = high - root(x * x + y * y) * (1 + 2 * blur), filled(x, check.numbers[1])
    if check.low > 0:
        below = _least(at, by) * (1 - blur) - check.low
        margin, limit = smaller(below, margin), where(below < margin, check.numbers[0], limit)
    return margin, limit


@inlined
def _slack(solver: "NodalSolver", work: Work, group: Records) -> Lanes:
    """Return how far the margins of a group can be below that of its first check."""
    of_x = of_y = filled(load(work.radii[0].x), 0)
    at, stop = solver.walk.first[group.row], solver.walk.first[group.row + 1]
    while at != stop:
        term = solver.walk.terms[at]
        (x, y), (by_x, by_y) = _pair(work.middles[term.source]), _pair(work.radii[term.source])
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
    first, worst = solver.first_output + len(solver.ports), (filled(fails, 1), 0 * fails, 0 * fails)
    run(solver.walk, first, solver.n_rows, work.middles)
    run(solver.sizes, first, solver.n_rows, work.radii)
    for index in range(len(solver.sources)):  # no command moves a source, so only a breach counts
        source, row = solver.sources[index], len(solver.ports) + index
        shift, half = load(work.middles[row].x), load(work.radii[row].x)
        for end in range(2):
            margin = (source.shift[1] - shift if end else shift - source.shift[0]) - half
            worst = _noted(worst, where(margin < 0, margin, 1), filled(fails, source.numbers[end]))
    for number in range(len(solver.groups)):
        group = solver.groups[number]
        margin, limit = _margin(solver, work, solver.checks[group.first])
        worst = _noted(worst, margin, limit)
        if group.first + 1 < group.stop:
            is_done = (margin >= _slack(solver, work, group)) | (fails > 0)
            if effort == ROUGH:  # a lane that has failed need not know by how much
                is_done |= worst[0] < 0
            for index in range(
                group.first + 1, group.stop * (count(is_done) < len(work.steps.step))
            ):
                margin, limit = _margin(solver, work, solver.checks[index])
                worst = _noted(worst, margin, limit)
    return worst


@kernel
def enclose(solver: "NodalSolver", buffers: MarginBuffers, effort: int) -> None:
    """Write each lane's margins to `buffers.result`, as the sweep's `enclose` does."""
    result, work = buffers.result, buffers.progress
    _iterate(solver, buffers, effort)
    fails, step = _find_box(solver, buffers, effort), load(work.steps.step)
    margin, limit, violation = _measure(solver, work, fails, effort)
    is_proven, pull = fails == 0, filled(step, 0)
    if count(is_proven) < len(result.margin):  # rank those by how far the load pulls the voltages
        _start_from(solver, buffers, solver.idle_voltage)
        most, in_all = _step(solver, buffers, work.spare)
        pull = smaller(most + 0 * in_all, 1e6)
    store(result.margin, where(is_proven, larger(margin, -1), -1 - pull))
    store(result.limit, where(is_proven, limit, DIVERGENCE))
    store(result.violation, where(is_proven, violation / (1 + violation), 1 + pull))
    unsettled = where(step >= _SHARP_STEP, filled(step, np.inf), 0)
    store(result.recoverable, where(is_proven, 0.2 * step + solver.blur, unsettled))
