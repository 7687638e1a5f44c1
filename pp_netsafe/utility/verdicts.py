"""The compiled verdict on scenarios: safe or not, by the nonlinear flow.

A screen in single precision settles the scenarios that are clearly on one side of every limit, and
the rest are solved in double precision. Margins are written to `out[:, numbers]`, heavy then light.
"""

import math
from typing import Any

import numpy as np

from pp_netsafe.arrays import Complexes, Floats, Ints, Records
from pp_netsafe.compiled import inlined, kernel
from pp_netsafe.grid import margins, sweep
from pp_netsafe.lanes import Lanes, count, load, magnitude, smaller, store, total, where
from pp_netsafe.utility.scenarios import Dice, Outlook, cast_dice, draw_block

# The nodes, the loop steps, the caps, a block and its progress, all in one precision.
Bench = tuple[Records, Records, Records, Records, Records]
# The benches in double and single precision, what the second can lose in pu, the outlook, and
# (2, nodes) voltages: those that sweeps start from, and those that they will after this pass.
Job = tuple[Bench, Bench, float, Outlook, Complexes]
_DIVERGED = -1.0
_SCREEN_SWEEPS = 5


@inlined
def _is_certain(progress: Records, rounding: float) -> Lanes:
    """In which lanes further sweeps can no longer change the sign of either margin."""
    step = load(progress.step)
    # If this holds, all further steps add up to less than half of the last one.
    shrinks = (step < 1e-3) & (step < 0.25 * load(progress.previous) + rounding)
    nearest = smaller(magnitude(load(progress.heavy)), magnitude(load(progress.light)))
    return shrinks & (nearest > 0.5 * step + rounding)


@kernel
def _refine(bench: Bench, voltage: Complexes, rounding: float, most_sweeps: int) -> None:
    """Sweep until each lane's verdict is certain, or its flow is settled."""
    nodes, loop_steps, caps, block, progress = bench
    sweep.start(nodes, loop_steps, block, voltage, progress)
    sweep.sweep(nodes, loop_steps, block, progress, 1)
    for number in range(2, most_sweeps + 1):
        margins.drop_and_measure(nodes, caps, block, progress, number)
        is_done = _is_certain(progress, rounding) | sweep.is_settled(progress)
        if count(is_done) == len(progress.step) or number == most_sweeps:
            return
        sweep.sum_currents(nodes, loop_steps, block)


@kernel
def judge(bench: Bench, voltage: Complexes) -> None:
    """Find the margins of the block as it is filled, in double precision. Divergence is heavy."""
    _refine(bench, voltage, 0.0, sweep.MAX_SWEEPS)
    progress = bench[4]
    converged = load(progress.step) >= 0
    store(progress.heavy, where(converged, load(progress.heavy), _DIVERGED))
    store(progress.light, where(converged, load(progress.light), 1))


@inlined
def _write(progress: Records, numbers: Ints, begin: int, out: Floats) -> None:
    for lane in range(min(len(progress.step), len(numbers) - begin)):
        number = numbers[begin + lane]
        out[0, number], out[1, number] = progress.heavy[lane], progress.light[lane]


@kernel
def _mean_voltage(nodes: Records, block: Records, voltage: Complexes) -> None:
    """Set `voltage` to the block's mean, or near collapse to that with no load."""
    healthy = True
    for index in range(len(nodes)):
        row, share = block[index], 1 / len(block[index].vr)
        mean = complex(total(load(row.vr)) * share, total(load(row.vi)) * share)
        voltage[index], drop = mean, mean - nodes[index].v_start
        healthy &= drop.real**2 + drop.imag**2 < 0.25**2
    if not healthy:
        for index in range(len(nodes)):
            voltage[index] = nodes[index].v_start


@kernel
def screen(job: Job, dice: Dice, numbers: Ints, first: int, stop: int, out: Floats) -> None:
    """Solve `numbers[first:stop]` in single precision. Those left in doubt get the margin NaN."""
    _, bench, rounding, outlook, voltages = job
    nodes, _, _, block, progress = bench
    voltage = voltages[0]
    for begin in range(first, stop, len(progress.step)):
        draw_block(outlook, dice, numbers, begin, block, progress)
        _refine(bench, voltage, rounding, _SCREEN_SWEEPS)
        store(progress.heavy, where(_is_certain(progress, rounding), load(progress.heavy), np.nan))
        _write(progress, numbers, begin, out)
        if begin == 0:
            _mean_voltage(nodes, block, voltages[1])


@kernel
def close_screen(job: Job, numbers: Ints, out: Floats) -> Ints:
    """Take the screen's first block as the start of later sweeps. Return those left in doubt."""
    voltages, doubtful, size = job[4], np.empty_like(numbers), 0
    for index in range(voltages.shape[1]):
        voltages[0, index] = voltages[1, index]
    for number in numbers:
        doubtful[size] = number
        size += math.isnan(out[0, number])
    return doubtful[:size]


@kernel
def settle(job: Job, dice: Dice, numbers: Ints, first: int, stop: int, out: Floats) -> None:
    """Solve `numbers[first:stop]` in double precision."""
    bench, _, _, outlook, voltages = job
    block, progress = bench[3:]
    for begin in range(first, stop, len(progress.step)):
        draw_block(outlook, dice, numbers, begin, block, progress)
        judge(bench, voltages[0])
        _write(progress, numbers, begin, out)


@kernel
def evaluate(job: Job, keys: Ints, numbers: Ints, command: float, out: Floats) -> None:
    """Find the margins of the scenarios `numbers` under `command`."""
    dice = cast_dice(job[3], keys, command)
    zero: Any = np.int64(0)  # a literal 0 would compile both stages once more
    screen(job, dice, numbers, zero, len(numbers), out)
    doubtful = close_screen(job, numbers, out)
    settle(job, dice, doubtful, zero, len(doubtful), out)


@kernel
def count_unsafe(margins: Floats, numbers: Ints) -> int:
    """Return how many of the scenarios `numbers` have a negative margin."""
    n_unsafe = 0
    for number in numbers:
        n_unsafe += (margins[0, number] < 0) | (margins[1, number] < 0)
    return n_unsafe


@kernel
def blame(job: Job, keys: Ints, numbers: Ints, command: float, is_heavy: bool) -> int:
    """Return 4·node + kind for the limit that most of the scenarios `numbers` break."""
    bench, _, _, outlook, voltages = job
    nodes, _, caps, block, progress = bench
    dice, votes = cast_dice(outlook, keys, command), np.zeros(4 * len(nodes), np.int64)
    for begin in range(0, len(numbers), len(progress.step)):
        draw_block(outlook, dice, numbers, begin, block, progress)
        judge(bench, voltages[0])
        margins.name_limits(nodes, caps, block, progress, is_heavy)
        for lane in range(min(len(progress.step), len(numbers) - begin)):
            votes[int(progress.limit[lane])] += 1
    most = 0
    for limit in range(len(votes)):
        most = limit if votes[limit] > votes[most] else most
    return most
