"""The nodal solver's margins: a proof that the limits hold over a range of power. Compiled.

A few iterations at the middle of the range give the ports' outputs y. Let each output move by up
to a radius ρ, and each power over its range. The inputs w then move by at most some δ(ρ), and the
net's table M maps them to within |M·w − y| + |M|·δ(ρ) of y. If that is at most ρ, the iteration
maps the box into itself, so a solution lies in it (Brouwer), and each limited phasor lies within
|M|·δ(ρ) of M·w. Nothing here assumes that a voltage falls as a load rises.
"""

from typing import TYPE_CHECKING

import numpy as np

from pp_netsafe.common.arrays import Complexes, Records
from pp_netsafe.grid.model import (
    DIVERGENCE,
    MAX_SWEEPS,
    THOROUGH,
    MarginBuffers,
    is_settled,
    note_step,
    zip_sizes,
)
from pp_netsafe.grid.nodal.iteration import port_inputs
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
    total,
    where,
)

if TYPE_CHECKING:
    from pp_netsafe.grid.nodal.solver import NodalSolver

# How a phasor's two parts follow two inputs.
ENTRY = np.dtype([(name, "f8") for name in ("xx", "xy", "yx", "yy")])
# The size of the phasor in `row` must lie from `low` to `high`. If `base` is a row too, `high` is a
# share of that one's size. The numbers are those of the limits at the two ends.
CHECK = np.dtype(
    [("row", "i4"), ("base", "i4"), ("low", "f8"), ("high", "f8"), ("numbers", "i4", (2,))],
    align=True,
)
SOURCE = np.dtype([("shift", "f8", (2,)), ("numbers", "i4", (2,))], align=True)
_SCREEN_TURNS, _SCREEN_STEP, _MOST_GUESSES, _THOROUGH_GUESSES = 6, 1e-3, 6, 30

# After the flow's inputs, the buffers have a row for each column of the table. In `block`, vr and
# vi are its y, jr and ji its w, and p and q its ρ. In `spread`, p and q are δ, and radius is at
# least |w| throughout. A second set of rows in `spread` takes the next ρ.


@inlined
def _image(table: Records, row: int, work: Records) -> tuple[Lanes, Lanes]:
    """Return one row of M·w."""
    x = y = x2 = y2 = filled(load(work[0].jr), 0)
    for column in range(table.shape[1]):
        entry, first, second = table[row, column], load(work[column].jr), load(work[column].ji)
        x, x2 = x + entry.xx * first, x2 + entry.xy * second
        y, y2 = y + entry.yx * first, y2 + entry.yy * second
    return x + x2, y + y2


@inlined
def _reach(table: Records, row: int, widths: Records) -> tuple[Lanes, Lanes]:
    """Return one row of |M|·δ."""
    x = y = x2 = y2 = filled(load(widths[0].p), 0)
    for column in range(table.shape[1]):
        entry, first, second = table[row, column], load(widths[column].p), load(widths[column].q)
        x, x2 = x + abs(entry.xx) * first, x2 + abs(entry.xy) * second
        y, y2 = y + abs(entry.yx) * first, y2 + abs(entry.yy) * second
    return x + x2, y + y2


@kernel
def _set_inputs(ports: Records, block: Records, work: Records) -> None:
    for index in range(len(ports)):
        given, own = block[ports[index].input], work[index]
        x, y = port_inputs(ports[index], load(given.p), load(given.q), load(own.vr), load(own.vi))
        store(own.jr, x)
        store(own.ji, y)


@kernel
def _iterate(solver: "NodalSolver", buffers: MarginBuffers, start: Complexes, turns: int) -> None:
    """Iterate at the middle of the range. Stop early if `turns` is only that of a screen."""
    ports, block, progress = solver.ports, buffers.block, buffers.progress
    work, n_sources = block[solver.n_inputs :], len(solver.sources)
    for source in range(n_sources):
        store(work[len(ports) + source].jr, load(block[solver.n_inputs - n_sources + source].p))
    store(work[len(ports) + n_sources].jr, 1)
    for index in range(len(ports)):
        store(work[index].vr, start[index].real)
        store(work[index].vi, start[index].imag)
    store(progress.step, np.inf)
    store(progress.earlier, np.inf)
    for number in range(1, turns + 1):
        _set_inputs(ports, block, work)
        most = summed = filled(load(progress.step), 0)
        for index in range(len(ports)):
            (x, y), own = _image(solver.table, index, work), work[index]
            moved = magnitude(x - load(own.vr)) + magnitude(y - load(own.vi))
            store(own.vr, x)
            store(own.vi, y)
            most, summed = larger(moved, most), summed + moved
        note_step(progress, most, summed, number)
        near = is_settled(progress) if turns > _SCREEN_TURNS else load(progress.step) < _SCREEN_STEP
        if count(near) == len(progress.step):
            break
    _set_inputs(ports, block, work)


@inlined
def _input_widths(
    port: Records, given: Records, half: Records, own: Records
) -> tuple[Lanes, Lanes]:
    """Return δ for one port. It is NaN if the box reaches a voltage that the port cannot have."""
    x, y, by_x, by_y = magnitude(load(own.vr)), magnitude(load(own.vi)), load(own.p), load(own.q)
    half_p, half_q = load(half.p), load(half.q)
    if port.vm > 0:
        most = x + by_x
        least = root(port.vm * port.vm - most * most)
        of_vx = by_x * most / least
        moved = half_p + by_x * y + most * by_y + magnitude(load(own.jr)) * of_vx
        return moved / least, of_vx
    vm, distance = root(x * x + y * y), root(by_x * by_x + by_y * by_y)
    of_p, most_p = zip_sizes(port.zip[0], port.zip[1], vm)
    of_q, most_q = zip_sizes(port.zip[2], port.zip[3], vm)
    p = (magnitude(load(given.p)) + half_p) * most_p
    q = (magnitude(load(given.q)) + half_q) * most_q
    is_zip = port.zip[0] or port.zip[1] or port.zip[2] or port.zip[3]
    size = p + q if is_zip else root(p * p + q * q)
    feedback = where(distance < vm, size * distance * vm / (vm - distance), np.nan)
    scale, half_p, half_q = port.scale / (vm * vm), half_p * of_p, half_q * of_q
    return (x * half_p + y * half_q + feedback) * scale, (
        y * half_p + x * half_q + feedback
    ) * scale


@kernel
def _set_widths(solver: "NodalSolver", buffers: MarginBuffers) -> None:
    """Set δ from ρ. It also covers the rounding of every sum that w goes into."""
    block, spread, ports = buffers.block, buffers.spread, solver.ports
    for index in range(solver.table.shape[1]):
        own, widths = block[solver.n_inputs + index], spread[solver.n_inputs + index]
        size = magnitude(load(own.jr)) + magnitude(load(own.ji))
        x = y = filled(size, 0)
        if index < len(ports):
            at = ports[index].input
            x, y = _input_widths(ports[index], block[at], spread[at], own)
        # The constant comes last, so it is rounded only a few times.
        steps = 4 if index == solver.table.shape[1] - 1 else solver.table.shape[1] + 16
        blur = (size + x + y) * (steps * solver.rounding)
        store(widths.p, x + blur)
        store(widths.q, y + blur)
        store(widths.radius, size + x + y + 2 * blur)


@kernel
def _find_box(solver: "NodalSolver", buffers: MarginBuffers, n_guesses: int) -> None:
    """Widen ρ until the box maps into itself. `result.recoverable` is then 0, and else 1."""
    work, widths = buffers.block[solver.n_inputs :], buffers.spread[solver.n_inputs :]
    size, left, result = len(solver.ports), widths[solver.table.shape[1] :], buffers.result
    for index in range(size):
        (x, y), own = _image(solver.table, index, work), work[index]
        store(left[index].p, magnitude(x - load(own.vr)))
        store(left[index].q, magnitude(y - load(own.vi)))
        store(own.p, 0)
        store(own.q, 0)
    found = left[size:]
    for guess in range(n_guesses):
        _set_widths(solver, buffers)
        fails = filled(load(result.recoverable), 0)
        for index in range(size):
            (x, y), own = _reach(solver.table, index, widths), work[index]
            x, y = x + load(left[index].p), y + load(left[index].q)
            store(found[index].p, x)
            store(found[index].q, y)
            fails = where((x <= load(own.p)) & (y <= load(own.q)), fails, 1)
        store(result.recoverable, fails)
        if count(fails > 0) == 0:
            return
        for index in range(size):  # a lane that has its box keeps it
            x, y, own = load(found[index].p), load(found[index].q), work[index]
            more = (0.3 if guess < 2 else 0.1) * larger(x, y) * (solver.ports[index].vm == 0)
            store(own.p, where(fails > 0, 1.1 * x + more, load(own.p)))
            store(own.q, where(fails > 0, 1.1 * y + more, load(own.q)))


@inlined
def _sizes(table: Records, row: int, work: Records, widths: Records) -> tuple[Lanes, Lanes]:
    """Return the least and the most that a phasor's size can be."""
    (x, y), (by_x, by_y) = _image(table, row, work), _reach(table, row, widths)
    x, y = magnitude(x), magnitude(y)
    near_x, near_y, far_x, far_y = larger(x - by_x, 0), larger(y - by_y, 0), x + by_x, y + by_y
    return root(near_x * near_x + near_y * near_y), root(far_x * far_x + far_y * far_y)


@inlined
def _note(result: Records, margin: Lanes, number: int) -> None:
    least = load(result.margin)
    store(result.limit, where(margin < least, number, load(result.limit)))
    store(result.margin, smaller(margin, least))
    store(result.violation, load(result.violation) - smaller(margin, 0))


@kernel
def _measure(solver: "NodalSolver", buffers: MarginBuffers) -> None:
    """Hold the limits against their worst values.

    Checks come in groups of nearly equal rows. Where the first keeps its limits by more than any
    other can differ from it, the others are proven too.
    """
    work, widths = buffers.block[solver.n_inputs :], buffers.spread[solver.n_inputs :]
    result, table, is_lost = buffers.result, solver.table, load(buffers.result.recoverable) > 0
    store(result.margin, 1)
    store(result.violation, 0)
    for index in range(len(solver.sources)):  # no command moves a source, so only a breach counts
        source, shift = solver.sources[index], load(work[len(solver.ports) + index].jr)
        for end in range(2):
            margin = source.shift[1] - shift if end else shift - source.shift[0]
            _note(result, where(margin < 0, margin, 1), source.numbers[end])
    for group in range(len(solver.differences)):
        for index in range(solver.groups[group], solver.groups[group + 1]):
            check = solver.checks[index]
            least, most = _sizes(table, check.row, work, widths)
            high = filled(most, check.high)
            if check.base >= 0:
                high = high * _sizes(table, check.base, work, widths)[0]
            below, above = least - check.low, high - most
            _note(result, below, check.numbers[0])
            _note(result, above, check.numbers[1])
            if index == solver.groups[group] and index + 1 < solver.groups[group + 1]:
                slack = filled(most, 0)
                for column in range(table.shape[1]):
                    slack += solver.differences[group, column] * load(widths[column].radius)
                if count((smaller(below, above) >= slack) | is_lost) == len(result.margin):
                    break


@kernel
def enclose(solver: "NodalSolver", buffers: MarginBuffers, effort: int) -> None:
    """Write each lane's margins to `buffers.result`, as the sweep's `enclose` does."""
    result, progress, thorough = buffers.result, buffers.progress, effort == THOROUGH
    _iterate(solver, buffers, solver.centre[0], MAX_SWEEPS if thorough else _SCREEN_TURNS)
    _find_box(solver, buffers, _THOROUGH_GUESSES if thorough else _MOST_GUESSES)
    _measure(solver, buffers)
    is_proven, step = load(result.recoverable) == 0, load(progress.step)
    margin, violation, pull = load(result.margin), load(result.violation), filled(step, 0)
    if count(is_proven) < len(result.margin):  # rank those by how far the load pulls the voltages
        _iterate(solver, buffers, solver.centre[1], 1)
        pull = smaller(load(progress.step), 1e6)
    store(result.margin, where(is_proven, larger(margin, -1), -1 - pull))
    store(result.limit, where(is_proven, load(result.limit), DIVERGENCE))
    store(result.violation, where(is_proven, violation / (1 + violation), 1 + pull))
    unsettled = where(step >= _SCREEN_STEP, filled(step, np.inf), 0)
    store(result.recoverable, where(is_proven, 0.2 * step + 100 * solver.rounding, unsettled))


@kernel
def move_centre(solver: "NodalSolver", outputs: Complexes) -> None:
    """Let later iterations start from the ports' `outputs`."""
    for index in range(len(outputs)):
        solver.centre[0, index] = outputs[index]


@kernel
def average_outputs(solver: "NodalSolver", buffers: MarginBuffers, outputs: Complexes) -> None:
    """Set `outputs` to the mean of the block last solved, or near collapse to the first start."""
    healthy = count(load(buffers.result.margin) > -1) == len(buffers.result.margin)
    for index in range(len(outputs)):
        row = buffers.block[solver.n_inputs + index]
        mean = complex(total(load(row.vr)) / len(row.vr), total(load(row.vi)) / len(row.vr))
        outputs[index] = mean if healthy else solver.centre[1, index]
