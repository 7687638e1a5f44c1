"""The compiled verdict on scenarios: safe or not, by the nonlinear flow.

A screen in single precision settles the scenarios that are clearly on one side of every limit, and
the rest are solved in double precision. A `grid` is the tuple (nodes, loop_steps, caps), and a
`bench` is (draw, block, progress, narrow block, narrow progress); see `sweep` and `scenarios`.
"""

import math

import numpy as np

from pp_netsafe.arrays import Complexes, Floats, Ints, Records
from pp_netsafe.compiled import LANES, inlined, kernel
from pp_netsafe.grid import sweep
from pp_netsafe.utility.scenarios import Outlook, draw_block

Grid = tuple[Records, Records, Records]
Bench = tuple[Records, Records, Records, Records, Records]
# The grid in both precisions, what the narrow one can lose in pu, and the voltages to start from.
Job = tuple[Grid, Grid, np.float32, Complexes, Outlook, Bench]
_DIVERGED = -1.0
_SCREEN_SWEEPS = 5
_CHEAPER_TO_DEFER = LANES // 16  # lanes in doubt, against one more sweep of the whole block


@inlined
def _is_shrinking(progress: Records, lane: int, rounding: np.float32) -> bool:
    """Whether all further steps add up to less than half of the last one."""
    step = progress.step[lane]
    return (step < np.float32(1e-3)) & (
        step < progress.previous[lane] * np.float32(0.25) + rounding
    )


@inlined
def _is_certain(progress: Records, lane: int, rounding: np.float32) -> bool:
    """Whether further sweeps can no longer change the sign of either margin."""
    nearest = min(abs(progress.heavy[lane]), abs(progress.light[lane]))
    error = progress.step[lane] * np.float32(0.5) + rounding
    return _is_shrinking(progress, lane, rounding) & (nearest > error)


@kernel
def _screen(
    grid: Grid, voltage: Complexes, rounding: np.float32, block: Records, progress: Records
) -> None:
    """Sweep a few times, until few lanes are in doubt. Those get the margin NaN."""
    nodes, loop_steps, caps = grid
    sweep.start(nodes, block, voltage, progress)
    sweep.sweep(nodes, loop_steps, block, progress, 1)
    for count in range(2, _SCREEN_SWEEPS + 1):
        sweep.sweep(nodes, loop_steps, block, progress, count)
        sweep.margins(nodes, caps, block, progress)
        n_certain = 0
        for lane in range(LANES):
            n_certain += _is_certain(progress, lane, rounding)
        if n_certain >= LANES - _CHEAPER_TO_DEFER:
            break
    for lane in range(LANES):
        if not _is_certain(progress, lane, rounding):
            progress.heavy[lane] = np.nan


@kernel
def judge(grid: Grid, voltage: Complexes, block: Records, progress: Records) -> None:
    """Sweep until each lane's verdict is certain, or its flow is solved. Divergence is heavy."""
    nodes, loop_steps, caps = grid
    sweep.start(nodes, block, voltage, progress)
    exact = np.float32(0)
    for count in range(1, sweep.MAX_SWEEPS + 1):
        sweep.sweep(nodes, loop_steps, block, progress, count)
        n_ready = n_done = 0
        for lane in range(LANES):
            n_ready += _is_shrinking(progress, lane, exact) | sweep.is_settled(progress, lane)
        if count == 1 or n_ready < LANES:
            continue
        sweep.margins(nodes, caps, block, progress)
        for lane in range(LANES):
            n_done += _is_certain(progress, lane, exact) | sweep.is_settled(progress, lane)
        if n_done == LANES:
            break
    for lane in range(LANES):
        if math.isnan(progress.step[lane]):
            progress.heavy[lane], progress.light[lane] = _DIVERGED, 1.0


@kernel
def evaluate(job: Job, keys: Ints, scenarios: Ints, command: float, margins: Floats) -> None:
    """Write the heavy and the light margin under `command` to `margins[:, scenarios]`.

    A lone block skips the screen, and leaves its mean voltages as the start of later sweeps.
    """
    grid, narrow_grid, rounding, voltage, outlook, bench = job
    draw, block, progress, narrow_block, narrow_progress = bench
    doubtful, n_doubtful = scenarios.copy(), len(scenarios)
    if len(scenarios) > LANES:
        n_doubtful = 0
        for begin in range(0, len(scenarios), LANES):
            some = scenarios[begin : begin + LANES]
            draw_block(outlook, keys, some, command, draw, narrow_block)
            _screen(narrow_grid, voltage, rounding, narrow_block, narrow_progress)
            for lane in range(len(some)):
                margins[0, some[lane]] = narrow_progress.heavy[lane]
                margins[1, some[lane]] = narrow_progress.light[lane]
                if math.isnan(narrow_progress.heavy[lane]):
                    doubtful[n_doubtful], n_doubtful = some[lane], n_doubtful + 1
    for begin in range(0, n_doubtful, LANES):
        some = doubtful[begin : min(begin + LANES, n_doubtful)]
        draw_block(outlook, keys, some, command, draw, block)
        judge(grid, voltage, block, progress)
        for lane in range(len(some)):
            margins[0, some[lane]], margins[1, some[lane]] = (
                progress.heavy[lane],
                progress.light[lane],
            )
    if 0 < len(scenarios) <= LANES:
        _mean_voltage(grid[0], block, voltage)


@kernel
def _mean_voltage(nodes: Records, block: Records, voltage: Complexes) -> None:
    """Set `voltage` to the block's mean, as a start for the next sweeps, unless near collapse."""
    healthy = True
    for index in range(len(nodes)):
        real = imag = 0.0
        for lane in range(LANES):
            real, imag = real + block[index].vr[lane], imag + block[index].vi[lane]
        voltage[index] = complex(real, imag) / LANES
        healthy &= abs(voltage[index] - nodes[index].v_start) < 0.25
    if not healthy:
        for index in range(len(nodes)):
            voltage[index] = nodes[index].v_start


@kernel
def blame(job: Job, heavy: bool, width: int) -> int:
    """Return 4·node + kind for the limit that most of the `width` scenarios just solved break."""
    (nodes, _, caps), (_, block, progress, _, _) = job[0], job[-1]
    votes = np.zeros(4 * len(nodes), np.int64)
    for lane in range(width):
        if math.isnan(progress.step[lane]):
            votes[sweep.DIVERGENCE] += 1
        else:
            node, kind = sweep.worst_limit(nodes, caps, block, lane, heavy)
            votes[4 * node + kind] += 1
    return int(votes.argmax())
