"""The compiled batch flow: rows of power in, rows of results out, a block at a time."""

from typing import NamedTuple

import numpy as np

from pp_netsafe.common.arrays import Bools, Complexes, Floats, Ints, Records
from pp_netsafe.grid.model import new_block
from pp_netsafe.grid.sweep import distflow
from pp_netsafe.simd.compiled import inlined, kernel, lane_floats
from pp_netsafe.simd.lanes import Lanes, load, root, smaller, store

# What a column of results holds: the voltage at `node`, or the loading of the branch that feeds it.
# `weight` is as in `distflow.currents`. With the node -1, the result is `weight[0]` throughout.
COLUMN = np.dtype([("node", "i4"), ("is_branch", "?"), ("weight", "f8", (2,))], align=True)
_TILE = 64  # columns that are turned from lanes into rows together, within the first cache


class BatchBuffers(NamedTuple):
    """One thread's working memory."""

    block: Records
    progress: Records
    tile: Records  # of results


def new_batch_buffers(n_rows: int) -> BatchBuffers:
    """Return working memory in double precision."""
    tile = lane_floats(_TILE, "value", is_single=False)
    return BatchBuffers(*new_block(n_rows), tile)


@inlined
def _result(column: Records, nodes: Records, block: Records, blank: Lanes) -> Lanes:
    if column.node < 0:
        return blank + column.weight[0]
    node, row = nodes[column.node], block[column.node]
    if column.is_branch:
        return blank + root(distflow.currents(node, row, column.weight[0], column.weight[1])[2])
    vr, vi = load(row.vr), load(row.vi)
    return blank + root(vr * vr + vi * vi)


@kernel
def solve_rows(
    nodes: Records,
    loop_steps: Records,
    voltage: Complexes,  # (nodes,) to start from
    buffers: BatchBuffers,
    fixed: Complexes,  # the tree's inputs that all scenarios share
    at_node: Ints,  # (columns of p,) the input that each adds to, or -1
    scale: Floats,  # (columns of p,)
    p: Floats,  # a row for each scenario
    q: Floats,
    columns: Records,  # of COLUMN
    out: Floats,  # (scenarios, columns)
    converged: Bools,  # out: (scenarios,)
) -> None:
    """Solve each row of `p` and `q`. A diverged one's results are NaN."""
    block, progress, tile = buffers
    for begin in range(0, len(p), len(progress.step)):
        width = smaller(len(p) - begin, len(progress.step))
        distflow.fill(block, fixed)
        for place in range(len(at_node)):
            if at_node[place] >= 0:
                row, factor = block[at_node[place]], scale[place]
                for lane in range(len(progress.step)):  # spare lanes repeat the last
                    scenario = np.uint64(begin + smaller(width - 1, lane))
                    row.p[lane] += factor * p[scenario, place]
                    row.q[lane] += factor * q[scenario, place]
        distflow.converge(nodes, loop_steps, block, voltage, progress)
        blank = 0 * load(progress.step)
        for lane in range(width):
            converged[begin + lane] = not np.isnan(progress.step[lane])
        for left in range(0, len(columns), len(tile)):
            size = smaller(len(columns) - left, len(tile))
            for place in range(size):
                store(
                    tile[place].value,
                    _result(columns[np.uint64(left + place)], nodes, block, blank),
                )
            for lane in range(width):
                for place in range(size):
                    out[np.uint64(begin + lane), np.uint64(left + place)] = tile[place].value[lane]
