"""The compiled batch of flows: from rows of power to rows of results."""

from typing import NamedTuple

import numpy as np

from pp_netsafe.common.arrays import Bools, Complexes, Floats, Ints, Records
from pp_netsafe.grid.model import MAX_SWEEPS
from pp_netsafe.grid.nodal.centre import find_centre, move_centre
from pp_netsafe.grid.nodal.columns import LARGEST, RATIO, REAL
from pp_netsafe.grid.nodal.iteration import Flow, iterate, second_part
from pp_netsafe.grid.nodal.program import Program
from pp_netsafe.grid.nodal.walk import summed
from pp_netsafe.simd.compiled import kernel
from pp_netsafe.simd.lanes import filled, larger, load, root, smaller, store


class Batch(NamedTuple):
    """A program whose further sums are the phasors of some results."""

    program: Program
    idle: Complexes  # each phasor with no load
    columns: Records  # of columns.COLUMN


class Buffers(NamedTuple):
    """One thread's working memory."""

    block: Records  # (inputs,) with p and q
    flow: Flow
    tile: Records  # of results
    centre: Complexes


@kernel
def _fill_tile(batch: Batch, columns: Records, flow: Flow, tile: Records) -> None:
    """Work out some columns of results. They are NaN in the lanes that have diverged."""
    zero, walk = 0 * load(flow.progress.step), batch.program.walk
    for place in range(len(columns)):
        column = columns[place]
        real = imag = first = last = most = filled(zero, 0)
        for index in range(column.first, column.stop):
            real, imag = summed(walk, batch.program.n_rows + index, flow.rows)
            real, imag = real + batch.idle[index].real, imag + batch.idle[index].imag
            first, last = last, real * real + imag * imag
            most = larger(last, most)
        if column.mode == LARGEST:
            found = root(most)
        elif column.mode == RATIO:
            found = root(first / last)
        else:
            found = real if column.mode == REAL else imag
        store(tile[place].value, found + zero + column.blank)


@kernel
def solve_rows(
    batch: Batch,
    buffers: Buffers,
    fixed: Complexes,  # the inputs that all scenarios share
    at_input: Ints,  # (columns of p,) the input that each adds to, or -1
    p: Floats,  # a row for each scenario
    q: Floats,
    out: Floats,  # (scenarios, columns)
    converged: Bools,  # out: (scenarios,)
    recentres: bool,
) -> None:
    """Solve each row of `p` and `q`. A diverged one's results are NaN.

    A call that `recentres` moves the program's centre to the mean of its last block.
    """
    (block, flow, tile, centre), (program, _, columns) = buffers, batch
    progress = flow.progress
    for begin in range(0, len(p), len(progress.step)):
        width = smaller(len(p) - begin, len(progress.step))
        for index in range(len(fixed)):
            store(block[index].p, fixed[index].real)
            store(block[index].q, fixed[index].imag)
        for place in range(len(at_input)):
            if at_input[place] >= 0:
                row = block[at_input[place]]
                for lane in range(len(progress.step)):  # spare lanes repeat the last
                    scenario = np.uint64(begin + smaller(width - 1, lane))
                    row.p[lane] += p[scenario, place]
                    row.q[lane] += q[scenario, place]
        iterate(program, block, flow, MAX_SWEEPS, 0.0)
        second_part(program, program.walk, flow.rows)
        for lane in range(width):
            converged[begin + lane] = not np.isnan(progress.step[lane])
        for left in range(0, len(columns), len(tile)):
            size = smaller(len(columns) - left, len(tile))
            _fill_tile(batch, columns[left : left + size], flow, tile)
            for lane in range(width):
                for place in range(size):
                    out[np.uint64(begin + lane), np.uint64(left + place)] = tile[place].value[lane]
    if recentres:
        find_centre(program, block, flow, centre)
        move_centre(program, centre)
