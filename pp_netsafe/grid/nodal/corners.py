"""Tightens the proof for a wide box of power, by looking at it again from its corners. Compiled.

From the middle of a box, the product of a change in power and the change in voltage must be taken
at its worst, although at a limit's worst corner it often helps. Seen from that corner, with the
Jacobian there, the power can only move inwards, and the product costs that limit nothing. Each
corner's walk encloses the same solution, so the rectangles are cut down to what all of them share.

A port's current also turns with its voltage, by an angle of either sign, and through a reactance one
of the two signs would count as harm. So the currents' first axis *leans* further than that angle.
On three phases the harmful sign differs between the phases, and nothing leans.
"""

import itertools
from typing import NamedTuple

import numpy as np

from pp_netsafe.common.arrays import Complexes, Floats, Records
from pp_netsafe.grid.model import MarginBuffers
from pp_netsafe.grid.nodal.centre import factorise, set_term
from pp_netsafe.grid.nodal.iteration import first_part, second_part
from pp_netsafe.grid.nodal.network import Network
from pp_netsafe.grid.nodal.ports import Pair, corner_range, generator_widths, port_inputs
from pp_netsafe.grid.nodal.program import Program
from pp_netsafe.grid.nodal.walk import Walk, pair, put
from pp_netsafe.simd.compiled import inlined, kernel
from pp_netsafe.simd.lanes import Lanes, larger, load, magnitude, smaller, total

_STALE = (
    0.05  # of the half-widths, by which the box may move before its corners are factorised again
)
_LEAN = 0.06  # in radians. Within its limits, an LV feeder's voltages turn by less.


class Corners(NamedTuple):
    """The corners at which all ports of a phase are at one end. A narrow proof has none."""

    ways: Floats  # (corners, ports) -1 at the least load, and 1 at the most
    terms: Records  # (corners + 1, terms) of the walk. The last has the factors before they lean.
    sizes: Records
    lean: Floats  # by sum: how far its first axis leans towards its second
    box: Complexes  # (3 · ports,) the outputs, power and half-widths that those are for
    power: Complexes  # (ports,) room for that at one corner

    @classmethod
    def of(cls, network: Network, program: Program, *, is_wide: bool) -> "Corners":
        """Return the corners of a program, with no load."""
        phase = np.zeros(network.n_inputs + 1, int)
        for inputs in (network.input_of_terminal, network.constant_input_of_terminal):
            phase[inputs] = np.arange(len(inputs)) % network.n_phases
        ends = np.array(list(itertools.product((-1.0, 1.0), repeat=network.n_phases)))
        ways = np.ascontiguousarray(ends[: len(ends) * is_wide, phase[program.ports["input"]]])
        size = len(program.ports) * is_wide
        terms, sizes = (np.tile(one.terms, ((len(ways) + 1) * is_wide, 1)) for one in (program.walk, program.sizes))
        lean, n_ports = np.zeros(len(program.walk.first)), len(program.ports)
        lean[: program.n_rows] = _LEAN * (network.n_phases == 1)
        lean[n_ports : n_ports + len(program.source_inputs)] = lean[program.physical] = 0
        lean[np.searchsorted(program.walk.first, program.slopes, "right") - 1] = 0
        lean[:n_ports] *= program.ports["vm"] == 0
        return cls(ways, terms, sizes, lean, np.full(3 * size, np.nan + 0j), np.zeros(size, complex))

    def idle_box(self, program: Program) -> Complexes:
        """Return the box with no load."""
        size = len(self.power)
        return np.append(program.idle_centre[size : 2 * size], np.zeros(2 * size))


@kernel
def find_box(program: Program, buffers: MarginBuffers, centre: Complexes, box: Complexes) -> None:
    """Move `box` to the mean of the block last solved, if it has moved far enough."""
    size, moved, widths = len(box) // 3, 0.0, 0.0
    for turn in range(2):
        for index in range(size):
            given = buffers.block[program.ports[index].input]
            half, share = buffers.spread[program.ports[index].input], 1 / len(given.p)
            power = complex(total(load(given.p)), total(load(given.q))) * share
            width = complex(total(load(half.p)), total(load(half.q))) * share
            if not turn:
                moved, widths = moved + abs(width - box[2 * size + index]), widths + abs(width)
            elif moved > _STALE * widths:
                box[index], box[size + index], box[2 * size + index] = centre[index], power, width


@inlined
def _leaning(upright: Walk, lean: Floats, walk: Walk, sizes: Walk) -> None:
    """Write a walk again for rows that hold x and y − lean·x."""
    for number in range(len(upright.first) - 1):
        for at in range(upright.first[number], upright.first[number + 1]):
            term = upright.terms[at]
            xx, yx = term.xx + term.xy * lean[term.source], term.yx + term.yy * lean[term.source]
            values = xx, term.xy + 0 * xx, yx - lean[number] * xx, term.yy - lean[number] * term.xy
            set_term(walk, sizes, at, values)


@kernel
def move_corners(program: Program, corners: Corners, box: Complexes) -> None:
    """Factorise the Jacobian at each corner of a `box`, if that is a new one."""
    size, is_new = len(corners.power), False
    for index in range(len(box)):
        is_new |= corners.box[index] != box[index]
        corners.box[index] = box[index]
    for corner in range(len(corners.ways) * is_new):
        for index in range(size):
            way = corners.ways[corner, index] * (program.ports[index].vm == 0)
            corners.power[index] = box[size + index] + way * box[2 * size + index]
        upright = Walk(program.walk.first, corners.terms[-1])
        factorise(program, upright, Walk(upright.first, corners.sizes[-1]), box, corners.power)
        walk = Walk(upright.first, corners.terms[corner])
        _leaning(upright, corners.lean, walk, Walk(walk.first, corners.sizes[corner]))


@inlined
def _shared(middle: Lanes, radius: Lanes, other: Lanes, by: Lanes, rounding: float) -> Pair:
    """Return the middle and the radius of what two ranges share. The other one may be NaN."""
    low, high = larger(other - by, middle - radius), smaller(other + by, middle + radius)
    return 0.5 * (low + high), 0.5 * (high - low) + (magnitude(low) + magnitude(high)) * rounding


@kernel
def _set_inputs(
    program: Program, walk: Walk, sizes: Walk, ways: Floats, lean: Floats, buffers: MarginBuffers, blur: float
) -> None:
    """Set each port's w − G·y as seen from one corner, over the rectangle of its outputs."""
    ports, work = program.ports, buffers.progress
    for index in range(len(ports)):
        port, row = ports[index], program.first_output + index
        given, half = buffers.block[port.input], buffers.spread[port.input]
        slope, steep = walk.terms[program.slopes[index]], sizes.terms[program.slopes[index]]
        (x, y), by = pair(work.flow.rows[row]), pair(work.radii[row])
        at = x + port.idle.real, y + port.idle.imag
        if port.vm > 0:
            middle = port_inputs(port, load(given.p), load(given.q), at[0], at[1])
            radii = generator_widths(port, slope, load(given.p), load(half.p), at, by)
            size = magnitude(middle[0]) + magnitude(at[0] * at[1]), magnitude(middle[1])
        else:
            middle, radii = corner_range(port, slope, given, half, ways[index], lean[index], at, by)
            both = magnitude(middle[0]) + magnitude(middle[1]) + radii[0] + radii[1]
            size = both, both
        along, across = slope.xx * x + slope.xy * y, slope.yx * x + slope.yy * y
        put(work.seen[index], middle[0] - along, middle[1] - across + along * lean[index])
        of_x = size[0] + radii[0] + steep.xx * magnitude(x) + steep.xy * magnitude(y)
        of_y = size[1] + radii[1] + steep.yx * magnitude(x) + steep.yy * magnitude(y)
        put(work.seen_radii[index], radii[0] + of_x * blur, radii[1] + (of_y + of_x * lean[index]) * blur)
    for row in range(len(ports), len(ports) + len(program.source_inputs)):
        put(work.seen[row], load(work.flow.rows[row].x), 0.0)
        put(work.seen_radii[row], load(work.radii[row].x), 0.0)


@kernel
def tighten(program: Program, corners: Corners, buffers: MarginBuffers, rounding: float) -> None:
    """Cut the rectangles of the physical rows down to what they share with each corner's."""
    work, physical = buffers.progress, program.physical
    for corner in range(len(corners.ways)):
        walk = Walk(program.walk.first, corners.terms[corner])
        sizes = Walk(program.walk.first, corners.sizes[corner])
        _set_inputs(program, walk, sizes, corners.ways[corner], corners.lean, buffers, program.depth * rounding)
        first_part(program, walk, work.seen)
        second_part(program, walk, work.seen)
        first_part(program, sizes, work.seen_radii)
        second_part(program, sizes, work.seen_radii)
        for index in range(len(physical)):
            row = physical[index]
            (x, y), (by_x, by_y) = pair(work.flow.rows[row]), pair(work.radii[row])
            other, by = pair(work.seen[row]), pair(work.seen_radii[row])
            x, by_x = _shared(x, by_x, other[0], by[0], rounding)
            y, by_y = _shared(y, by_y, other[1], by[1], rounding)
            put(work.flow.rows[row], x, y)
            put(work.radii[row], by_x, by_y)
