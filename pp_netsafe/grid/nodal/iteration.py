"""The compiled current injection, for a block of scenarios side by side.

It iterates V = V_idle − Y⁻¹·conj(S / V) in the form that `equations` gives it.
"""

from typing import NamedTuple

import numpy as np

from pp_netsafe.common.arrays import Bools, Complexes, Floats, Ints, Records
from pp_netsafe.grid.model import MAX_SWEEPS, is_settled, note_step
from pp_netsafe.grid.nodal.columns import LARGEST, RATIO, REAL
from pp_netsafe.grid.nodal.equations import Sums
from pp_netsafe.grid.nodal.ports import port_inputs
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
)


class Program(NamedTuple):
    """All that a batch of flows computes."""

    ports: Records
    to_ports: Sums
    to_nodes: Sums
    phasors: Sums  # with complex factors, and the row of a voltage's real part as the source
    columns: Records


class Buffers(NamedTuple):
    """One thread's working memory."""

    block: Records  # (inputs,) with p and q, and a port's outputs in vr and vi
    progress: Records
    work: Records  # the workspace of `Equations`
    tile: Records  # of results


@kernel
def _run(sums: Sums, work: Records) -> None:
    """Work out the sums in turn. Odd and even terms go apart, so that neither waits."""
    target, first, source, factor = sums
    one = np.uint64(1)
    for index in range(len(target)):
        even = odd = filled(load(work[0].value), 0)
        at, stop = np.uint64(first[index]), np.uint64(first[index + 1])
        while at + one < stop:
            even += factor[at] * load(work[source[at]].value)
            odd += factor[at + one] * load(work[source[at + one]].value)
            at += one + one
        if at < stop:
            even += factor[at] * load(work[source[at]].value)
        store(work[target[index]].value, even + odd)


@kernel
def _converge(program: Program, buffers: Buffers) -> None:
    """Iterate until every lane is settled. Diverged lanes end with the step NaN."""
    ports, (block, progress, work, _) = program.ports, buffers
    n_sources = len(block) - len(ports)
    for source in range(n_sources):
        store(work[2 * len(ports) + source].value, load(block[len(ports) + source].p))
    first_y = 2 * len(ports) + n_sources + 1
    store(work[first_y - 1].value, 1)
    for index in range(len(ports)):
        store(block[index].vr, ports[index].start.real)
        store(block[index].vi, ports[index].start.imag)
    store(progress.step, np.inf)
    store(progress.earlier, np.inf)
    for number in range(1, MAX_SWEEPS + 1):
        for index in range(len(ports)):
            row = block[index]
            x, y = port_inputs(ports[index], load(row.p), load(row.q), load(row.vr), load(row.vi))
            store(work[2 * index].value, x)
            store(work[2 * index + 1].value, y)
        _run(program.to_ports, work)
        most = total = filled(load(progress.step), 0)
        for index in range(len(ports)):
            row, at = block[index], first_y + 2 * index
            x, y = load(work[at].value), load(work[at + 1].value)
            moved = magnitude(x - load(row.vr)) + magnitude(y - load(row.vi))
            store(row.vr, x)
            store(row.vi, y)
            most, total = larger(moved, most), total + moved
        note_step(progress, most, total, number)
        if count(is_settled(progress)) == len(progress.step):
            break
    _run(program.to_nodes, work)


@inlined
def _phasor(phasors: Sums, index: int, work: Records) -> tuple[Lanes, Lanes]:
    a = b = c = d = filled(load(work[0].value), 0)
    for term in range(phasors.first[index], phasors.first[index + 1]):
        factor, row = phasors.factor[np.uint64(term)], np.uint64(phasors.source[np.uint64(term)])
        real, imag = load(work[row].value), load(work[row + np.uint64(1)].value)
        a, b = a + factor.real * real, b + factor.imag * imag
        c, d = c + factor.real * imag, d + factor.imag * real
    return a - b, c + d


@kernel
def _fill_tile(
    columns: Records, phasors: Sums, work: Records, tile: Records, progress: Records
) -> None:
    """Work out some columns of results. They are NaN in the lanes that have diverged."""
    zero = 0 * load(progress.step)
    for place in range(len(columns)):
        column = columns[place]
        real = imag = first = last = most = filled(zero, 0)
        for index in range(column.first, column.stop):
            real, imag = _phasor(phasors, index, work)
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
    program: Program,
    buffers: Buffers,
    fixed: Complexes,  # the inputs that all scenarios share
    at_input: Ints,  # (columns of p,) the input that each adds to, or -1
    p: Floats,  # a row for each scenario
    q: Floats,
    out: Floats,  # (scenarios, columns)
    converged: Bools,  # out: (scenarios,)
) -> None:
    """Solve each row of `p` and `q`. A diverged one's results are NaN."""
    (block, progress, work, tile), columns = buffers, program.columns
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
        _converge(program, buffers)
        for lane in range(width):
            converged[begin + lane] = not np.isnan(progress.step[lane])
        for left in range(0, len(columns), len(tile)):
            size = smaller(len(columns) - left, len(tile))
            _fill_tile(columns[left : left + size], program.phasors, work, tile, progress)
            for lane in range(width):
                for place in range(size):
                    out[np.uint64(begin + lane), np.uint64(left + place)] = tile[place].value[lane]
