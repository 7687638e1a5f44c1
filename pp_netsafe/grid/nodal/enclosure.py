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
from pp_netsafe.grid.nodal.walk import middle, radii, walk_middles, walk_radii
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
_ROUGH_STEP, _SHARP_STEP = 2e-3, 3e-4
_REFINEMENTS = 2  # of a thorough proof's box. A third would gain under 1 % of a wide one's margin.


class Work(NamedTuple):
    """One thread's working memory. `rows` and `boxes` have the `walk.ROW_FIELDS`."""

    progress: Records
    rows: Records  # the ports' w − G·y, the sources' shifts, the ports' outputs, and all else
    boxes: Records  # (ports,) the outputs that the last step began at, and ρ


@kernel
def _start_from(solver: "NodalSolver", buffers: MarginBuffers, start: Complexes) -> None:
    ports, rows = solver.ports, buffers.progress.rows
    outputs, first_source = rows[solver.first_output :], solver.n_inputs - len(solver.sources)
    for index in range(len(ports)):
        store(outputs[index].x, start[index].real - ports[index].idle.real)
        store(outputs[index].y, start[index].imag - ports[index].idle.imag)
    for index in range(len(solver.sources)):
        row, shift = rows[len(ports) + index], load(buffers.block[first_source + index].p)
        half = load(buffers.spread[first_source + index].p)
        store(row.x, shift)
        store(row.by_x, half + (half + magnitude(shift)) * solver.blur)


@kernel
def _step(solver: "NodalSolver", buffers: MarginBuffers, before: Records) -> Pair:
    """Iterate once, and keep the outputs from `before`. Return the largest move, and their sum."""
    ports, rows = solver.ports, buffers.progress.rows
    outputs = rows[solver.first_output :]
    for index in range(len(ports)):
        port, slope = ports[index], solver.walk.terms[solver.slopes[index]]
        given, x, y = buffers.block[port.input], load(outputs[index].x), load(outputs[index].y)
        along, across = port_inputs(
            port, load(given.p), load(given.q), x + port.idle.real, y + port.idle.imag
        )
        store(rows[index].x, along - slope.xx * x - slope.xy * y)
        store(rows[index].y, across - slope.yx * x - slope.yy * y)
        store(before[index].x, x)
        store(before[index].y, y)
    walk_middles(solver.walk, solver.to_ports, rows)
    most = summed = filled(load(rows[0].x), 0)
    for index in range(len(ports)):
        moved = magnitude(load(outputs[index].x) - load(before[index].x))
        if ports[index].vm == 0:  # a generator's second output is a current
            moved += magnitude(load(outputs[index].y) - load(before[index].y))
        most, summed = larger(moved, most), summed + moved
    return most, summed


@inlined
def _iterate(solver: "NodalSolver", buffers: MarginBuffers, effort: int) -> None:
    """Iterate at the middle of the range, as far as the `effort` asks."""
    progress, _, boxes = buffers.progress
    _start_from(solver, buffers, solver.centre)
    store(progress.step, np.inf)
    store(progress.earlier, np.inf)
    for number in range(1, 1 + (MAX_SWEEPS if effort == THOROUGH else _SCREEN_TURNS)):
        most, summed = _step(solver, buffers, boxes)
        note_step(progress, most, summed, number)
        near = load(progress.step) < (_ROUGH_STEP if effort == ROUGH else _SHARP_STEP)
        if count(is_settled(progress) if effort == THOROUGH else near) == len(progress.step):
            break


@kernel
def _widen(solver: "NodalSolver", buffers: MarginBuffers) -> None:
    """Walk δ(ρ) to the ports' outputs. δ also covers the rounding of every sum that follows."""
    ports, (_, rows, boxes) = solver.ports, buffers.progress
    for index in range(len(ports)):
        port, slope, box = ports[index], solver.walk.terms[solver.slopes[index]], boxes[index]
        given, half, own = buffers.block[port.input], buffers.spread[port.input], rows[index]
        at = load(box.x) + port.idle.real, load(box.y) + port.idle.imag
        by, moved = (load(box.by_x), load(box.by_y)), (magnitude(load(box.x)), magnitude(load(box.y)))
        of_x = magnitude(load(own.x)) + 2 * (abs(slope.xx) * moved[0] + abs(slope.xy) * moved[1])
        of_y = magnitude(load(own.y)) + 2 * (abs(slope.yx) * moved[0] + abs(slope.yy) * moved[1])
        if port.vm > 0:
            x, y = generator_widths(port, slope, load(given.p), load(half.p), at, by)
            of_x += magnitude(at[0] * at[1])
        else:
            x, y = load_widths(port, slope, given, half, at, by)
            of_x = of_y = of_x + of_y
        store(own.by_x, x + (x + of_x) * solver.blur)
        store(own.by_y, y + (y + of_y) * solver.blur)
    walk_radii(solver.walk, solver.to_ports, rows)


@inlined
def _image(output: Records, box: Records) -> Pair:
    """Return the radii about a box's middle that hold all that one step makes of the box."""
    x = magnitude(load(output.x) - load(box.x)) + load(output.by_x)
    return x, magnitude(load(output.y) - load(box.y)) + load(output.by_y)


@kernel
def _find_box(solver: "NodalSolver", buffers: MarginBuffers, effort: int) -> Lanes:
    """Widen ρ until the box maps into itself. Return 1 in the lanes where it does not, else 0."""
    size, (progress, rows, boxes) = len(solver.ports), buffers.progress
    outputs, fails = rows[solver.first_output :], filled(load(progress.step), 1)
    for index in range(size):  # enough where the range is a point
        store(boxes[index].by_x, 1.5 * load(progress.step) + 4 * solver.blur)
        store(boxes[index].by_y, load(boxes[index].by_x))
    for guess in range(_THOROUGH_GUESSES if effort == THOROUGH else _MOST_GUESSES):
        _widen(solver, buffers)
        fails = filled(fails, 0)
        for index in range(size):
            (x, y), box = _image(outputs[index], boxes[index]), boxes[index]
            fails = where((x <= load(box.by_x)) & (y <= load(box.by_y)), fails, 1)
        if count(fails > 0) == 0:
            break
        for index in range(size):  # a lane that has its box keeps it
            (x, y), box = _image(outputs[index], boxes[index]), boxes[index]
            more = (0.3 if guess < 2 else 0.1) * larger(x, y) * (solver.ports[index].vm == 0)
            store(box.by_x, where(fails > 0, 1.1 * x + more, load(box.by_x)))
            store(box.by_y, where(fails > 0, 1.1 * y + more, load(box.by_y)))
    for _ in range(_REFINEMENTS * (effort == THOROUGH)):  # the solution is in the box's image too
        for index in range(size):
            x, y = _image(outputs[index], boxes[index])
            store(boxes[index].by_x, x)
            store(boxes[index].by_y, y)
        _widen(solver, buffers)
    return fails


@inlined
def _sizes(solver: "NodalSolver", row: int, idle: complex, rows: Records) -> Pair:
    """Return the least and the most that a phasor's size can be."""
    (x, y), (by_x, by_y) = middle(solver.walk, row, rows), radii(solver.walk, row, rows)
    x, y = magnitude(x + idle.real), magnitude(y + idle.imag)
    near_x, near_y, far_x, far_y = larger(x - by_x, 0), larger(y - by_y, 0), x + by_x, y + by_y
    least, most = root(near_x * near_x + near_y * near_y), root(far_x * far_x + far_y * far_y)
    return least * (1 - 4 * solver.rounding), most * (1 + 4 * solver.rounding)


@inlined
def _slack(solver: "NodalSolver", group: Records, rows: Records) -> Lanes:
    """Return how far the margins of a group can be below that of its first check."""
    found = filled(load(rows[0].x), group.gap)
    for at in range(solver.walk.first[group.row], solver.walk.first[group.row + 1]):
        term = solver.walk.terms[np.uint64(at)]
        row = rows[term.source]
        found += term.xx * (magnitude(load(row.x)) + load(row.by_x))
        found += term.xy * (magnitude(load(row.y)) + load(row.by_y))
    return found


@inlined
def _note(result: Records, margin: Lanes, number: int) -> None:
    least = load(result.margin)
    store(result.limit, where(margin < least, number, load(result.limit)))
    store(result.margin, smaller(margin, least))
    store(result.violation, load(result.violation) - smaller(margin, 0))


@kernel
def _measure(solver: "NodalSolver", buffers: MarginBuffers, fails: Lanes) -> None:
    """Hold the limits against their worst values."""
    result, rows = buffers.result, buffers.progress.rows
    walk_middles(solver.walk, solver.to_checks, rows)
    walk_radii(solver.walk, solver.to_checks, rows)
    store(result.margin, 1)
    store(result.violation, 0)
    for index in range(len(solver.sources)):  # no command moves a source, so only a breach counts
        source, row = solver.sources[index], rows[len(solver.ports) + index]
        for end in range(2):
            margin = source.shift[1] - load(row.x) if end else load(row.x) - source.shift[0]
            margin -= load(row.by_x)
            _note(result, where(margin < 0, margin, 1), source.numbers[end])
    for number in range(len(solver.groups)):
        group = solver.groups[number]
        for index in range(group.first, group.stop):
            check = solver.checks[np.uint64(index)]
            least, most = _sizes(solver, check.row, check.idle, rows)
            high = filled(most, check.high)
            if check.base >= 0:
                high = high * _sizes(solver, check.base, check.idle_base, rows)[0]
            below, above = least - check.low, high - most
            _note(result, below, check.numbers[0])
            _note(result, above, check.numbers[1])
            if index == group.first and index + 1 < group.stop:
                is_clear = smaller(below, above) >= _slack(solver, group, rows)
                if count(is_clear | (fails > 0)) == len(result.margin):
                    break


@kernel
def enclose(solver: "NodalSolver", buffers: MarginBuffers, effort: int) -> None:
    """Write each lane's margins to `buffers.result`, as the sweep's `enclose` does."""
    result, (progress, rows, _) = buffers.result, buffers.progress
    _iterate(solver, buffers, effort)
    fails = _find_box(solver, buffers, effort)
    _measure(solver, buffers, fails)
    is_proven, step = fails == 0, load(progress.step)
    margin, violation, pull = load(result.margin), load(result.violation), filled(step, 0)
    if count(is_proven) < len(result.margin):  # rank those by how far the load pulls the voltages
        _start_from(solver, buffers, solver.idle_voltage)
        most, summed = _step(solver, buffers, rows[len(rows) - len(solver.ports) :])
        pull = smaller(most + 0 * summed, 1e6)
    store(result.margin, where(is_proven, larger(margin, -1), -1 - pull))
    store(result.limit, where(is_proven, load(result.limit), DIVERGENCE))
    store(result.violation, where(is_proven, violation / (1 + violation), 1 + pull))
    unsettled = where(step >= _SHARP_STEP, filled(step, np.inf), 0)
    store(result.recoverable, where(is_proven, 0.2 * step + solver.blur, unsettled))
