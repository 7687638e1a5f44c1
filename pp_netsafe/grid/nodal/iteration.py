"""The compiled iteration, for a block of scenarios side by side.

With the ports' slopes G in the net's factors, a flow is a fixed point of y → M·(w(y) − G·y), where
y counts from no load. That is Newton's method with a frozen Jacobian. With G = 0 it is the current
injection V = V_idle − Y⁻¹·conj(S / V).
"""

from typing import NamedTuple

import numpy as np

from pp_netsafe.common.arrays import Complexes, Records
from pp_netsafe.grid.model import is_settled, note_step
from pp_netsafe.grid.nodal.ports import Pair, port_inputs
from pp_netsafe.grid.nodal.program import Program
from pp_netsafe.grid.nodal.walk import Walk, pair, put, run
from pp_netsafe.simd.compiled import inlined, kernel, lane_floats
from pp_netsafe.simd.lanes import count, filled, larger, load, magnitude, store

# What a step leaves undone grows with the load. Beyond this drop from no load, in pu, the step at
# which an iteration may stop therefore shrinks with the square of the drop.
_LIGHT_PU = 0.06


class Flow(NamedTuple):
    """One thread's working memory."""

    progress: Records  # as `note_step` keeps it
    rows: Records  # of the walk
    before: Records  # (ports,) the outputs that the last step began at


def new_flow(program: Program, progress: Records) -> Flow:
    """Return the working memory for a program, in the precision of `progress`."""
    is_single, sizes = progress["step"].dtype == np.float32, (program.n_rows, len(program.ports))
    return Flow(progress, *(lane_floats(size, "x", "y", is_single=is_single) for size in sizes))


@inlined
def first_part(program: Program, walk: Walk, rows: Records) -> None:
    """Walk from the ports' inputs to their outputs."""
    size = len(program.ports)
    run(walk, size + len(program.source_inputs), program.first_output + size, rows)


@inlined
def second_part(program: Program, walk: Walk, rows: Records) -> None:
    """Walk on to the other rows that the results read."""
    run(walk, program.first_output + len(program.ports), program.n_rows, rows)


@kernel
def start_from(program: Program, block: Records, rows: Records, start: Complexes) -> float:
    """Set the outputs and the shifts. Return the largest drop from no load at the `start`."""
    ports, drop = program.ports, 0.0
    for index in range(len(ports)):
        change = start[index] - ports[index].idle
        put(rows[program.first_output + index], change.real, change.imag)
        drop = larger((abs(change.real) + abs(change.imag)) * (ports[index].vm == 0), drop)
    for index in range(len(program.source_inputs)):
        store(rows[len(ports) + index].x, load(block[program.source_inputs[index]].p))
    return drop


@kernel
def take_step(program: Program, block: Records, rows: Records, before: Records) -> Pair:
    """Iterate once, and keep the outputs from `before`. Return the largest move, and their sum."""
    ports, outputs = program.ports, rows[program.first_output :]
    for index in range(len(ports)):
        port, slope = ports[index], program.walk.terms[program.slopes[index]]
        given, (x, y) = block[port.input], pair(outputs[index])
        along, across = port_inputs(
            port, load(given.p), load(given.q), x + port.idle.real, y + port.idle.imag
        )
        put(rows[index], along - slope.xx * x - slope.xy * y, across - slope.yx * x - slope.yy * y)
        put(before[index], x, y)
    first_part(program, program.walk, rows)
    most = in_all = filled(load(rows[0].x), 0)
    for index in range(len(ports)):
        moved = magnitude(load(outputs[index].x) - load(before[index].x))
        if ports[index].vm == 0:  # a generator's second output is a current
            moved += magnitude(load(outputs[index].y) - load(before[index].y))
        most, in_all = larger(moved, most), in_all + moved
    return most, in_all


@kernel
def iterate(program: Program, block: Records, flow: Flow, most_steps: int, enough: float) -> None:
    """Iterate from the centre until each lane is settled, or its step is small `enough`, in pu.

    A lane that diverges ends with the step NaN.
    """
    progress, rows, before = flow
    light = _LIGHT_PU / larger(start_from(program, block, rows, program.centre), _LIGHT_PU)
    store(progress.step, np.inf)
    store(progress.earlier, np.inf)
    for number in range(1, most_steps + 1):
        most, in_all = take_step(program, block, rows, before)
        note_step(progress, most, in_all, number)
        is_done = is_settled(progress) | (load(progress.step) < enough * light * light)
        if count(is_done) == len(progress.step):
            break
