"""The sweep's margins: a proof that the limits hold for every power within a range. Compiled.

Each lane of a block holds a range of power at every node: its middle S, and its half-widths in p
and q. A few sweeps at S give voltages Vc. Any power in the range then has the solution

    V = V1 − Z·conj(δS / Vc) − Z·(I(V) − I(Vc)),

where V1 is one more sweep from Vc. The second term is linear, and lies in a rectangle. The third is
at most |Z|·|I|·t / (1 − t) if no voltage is further than t·|Vc| from Vc. If some t bounds all three
terms in this way, the sweep maps that set into itself, and so a solution lies in it (Brouwer).
A positive margin therefore proves that the whole range is safe. It assumes neither monotony nor
that the sweeps have converged. docs/method.md has the argument in full.
"""

import math
from typing import TYPE_CHECKING

import numpy as np

from pp_netsafe.common.arrays import Complexes, Records
from pp_netsafe.grid.model import (
    DIVERGENCE,
    LOADING_TO_PU,
    MAX_SWEEPS,
    N_KINDS,
    OVER_VOLTAGE,
    OVERLOAD,
    ROUGH,
    THOROUGH,
    UNDER_VOLTAGE,
    MarginBuffers,
    is_settled,
    zip_sizes,
)
from pp_netsafe.grid.sweep import distflow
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
    from pp_netsafe.grid.sweep.solver import SweepSolver

# A node's limits. Its branch has the loading `weight`·|J + `y`·V| at the node and at the parent,
# and the weights are 0 without a limit. A source has the range of its `shift` instead.
NODE_LIMITS = np.dtype(
    [
        ("v_min", "f8"),
        ("v_max", "f8"),
        ("shift", "f8", (2,)),
        ("weight", "f8", (2,)),
        ("y", "c16", (2,)),
        ("y_size", "f8", (2,)),
        ("is_looped", "?"),
    ],
    align=True,
)
_SCREEN_SWEEPS, _ROUGH_STEP_PU, _SHARP_STEP_PU = 5, 0.01, 0.001


@inlined
def _in_frame(frame: complex, real: Lanes, imag: Lanes) -> tuple[Lanes, Lanes]:
    """Return the sizes of a phasor's parts along `frame` and across it."""
    along = frame.real * real + frame.imag * imag
    return magnitude(along), magnitude(frame.real * imag - frame.imag * real)


@inlined
def _spread_currents(solver: "SweepSolver", block: Records, spread: Records) -> tuple[Lanes, Lanes]:
    """Turn half-widths of power into those of current, and set `radius` to the largest |I|.

    Returns the largest 1/|Vc|², and the sum of the radii.
    """
    nodes, frames = solver.nodes, solver.centre[1]
    weakest = all_current = filled(load(block[0].p), 0)
    for index in range(len(nodes)):
        node, row, own = nodes[index], block[index], spread[index]
        vr, vi, half_p, half_q = load(row.vr), load(row.vi), load(own.p), load(own.q)
        scale = 1 / (vr * vr + vi * vi)
        p, q = magnitude(load(row.p)) + half_p, magnitude(load(row.q)) + half_q
        if node.is_zip:
            vm = root(1 / scale)
            of_p, most_p = zip_sizes(node.zip[0], node.zip[1], vm)
            of_q, most_q = zip_sizes(node.zip[2], node.zip[3], vm)
            half_p, half_q, p, q = half_p * of_p, half_q * of_q, p * most_p + q * most_q, 0 * q
        along, across = _in_frame(frames[index], vr, vi)
        store(own.p, (along * half_p + across * half_q) * scale)
        store(own.q, (across * half_p + along * half_q) * scale)
        radius = root((p * p + q * q) * scale)
        store(own.radius, radius)
        weakest, all_current = larger(scale, weakest), all_current + radius
    return weakest, all_current


@inlined
def _propagate(steps: Records, spread: Records) -> None:
    """Carry the rectangles and radii of the load currents to every branch and voltage."""
    p = q = radius = zero = filled(load(spread[0].p), 0)
    is_first = True
    for index in range(len(steps)):
        step = steps[index]
        source, target = spread[np.uint32(step.source)], spread[np.uint32(step.target)]
        if is_first:
            p, q, radius = zero, zero, zero
            if step.adds:
                p, q, radius = load(target.p), load(target.q), load(target.radius)
        from_p, from_q = load(source.p), load(source.q)
        p += step.direct * from_p + step.crossed * from_q
        q += step.direct * from_q + step.crossed * from_p
        radius += step.size * load(source.radius)
        is_first = step.is_last
        if step.is_last:
            store(target.p, p)
            store(target.q, q)
            store(target.radius, radius)


@inlined
def _feedback(shift: Lanes, gain: Lanes) -> Lanes:
    """Return t / (1 − t) for the least t = shift + gain·t / (1 − t), or NaN if there is none."""
    middle = 1 + shift - gain
    t = 2 * shift / (middle + root(middle * middle - 4 * shift))
    return where((gain < 1) & (t < 1), t / (1 - t), np.nan)


@inlined
def _noted(
    margin: Lanes, limit: int, found: tuple[Lanes, Lanes, Lanes]
) -> tuple[Lanes, Lanes, Lanes]:
    """Return the least margin, its limit and the summed violations, after one more limit."""
    least, which, violation = found
    return (
        smaller(margin, least),
        where(margin < least, limit, which),
        violation - smaller(margin, 0),
    )


@inlined
def _measure(
    solver: "SweepSolver", block: Records, spread: Records, feedback: Lanes, loop_error: Lanes
) -> tuple[tuple[Lanes, Lanes, Lanes], Lanes]:
    """Hold every limit against its worst value. Also return what rounding may have cost.

    `spread` has a row for each node's current and then one for its voltage. The row of a current
    is valid only where `sensitivity_steps` was told that the branch is rated, and at no source.
    """
    limits, frames, rounding = solver.limits, solver.centre[1], solver.rounding_pu
    found = filled(feedback, 1), filled(feedback, DIVERGENCE), filled(feedback, 0)
    blur = filled(feedback, rounding)
    for index in range(len(limits)):
        own, row, of_v = limits[index], block[index], spread[len(limits) + index]
        vr, vi, half_x, half_y = load(row.vr), load(row.vi), load(of_v.p), load(of_v.q)
        x, y = _in_frame(frames[index], vr, vi)
        error = load(of_v.radius) * feedback + rounding
        if solver.nodes[index].parent < 0:  # no command moves a source, so only a breach counts
            shift = load(block[len(limits) + index].p)
            for end in range(2):
                margin = own.shift[1] - shift if end else shift - own.shift[0]
                kind = OVER_VOLTAGE if end else UNDER_VOLTAGE
                found = _noted(where(margin < 0, margin, 1), N_KINDS * index + kind, found)
            continue
        if own.v_min > 0:
            a, b, limit = larger(x - half_x, 0), larger(y - half_y, 0), error + own.v_min
            margin = 0.5 * (a * a + b * b - limit * limit)
            found = _noted(margin, N_KINDS * index + UNDER_VOLTAGE, found)
        if own.v_max < np.inf:
            a, b, limit = x + half_x, y + half_y, larger(own.v_max - error, 0)
            margin = 0.5 * (limit * limit - a * a - b * b)
            found = _noted(margin, N_KINDS * index + OVER_VOLTAGE, found)
        if own.weight[0] > 0:
            of_j, moved, loading = spread[index], error + half_x + half_y, filled(feedback, 0)
            error = load(of_j.radius) * feedback
            if own.is_looped:
                error += loop_error
                blur = larger(loop_error * (LOADING_TO_PU * own.weight[0]), blur)
            for end in range(2):
                real, imag = distflow.plus(load(row.jr), load(row.ji), own.y[end], vr, vi)
                a, b = _in_frame(frames[index], real, imag)
                a, b = a + load(of_j.p), b + load(of_j.q)
                current = root(a * a + b * b) + error + own.y_size[end] * moved
                loading = larger(own.weight[end] * current, loading)
            found = _noted(
                LOADING_TO_PU - LOADING_TO_PU * loading, N_KINDS * index + OVERLOAD, found
            )
    return found, blur


@kernel
def _iterate(solver: "SweepSolver", buffers: MarginBuffers, effort: int) -> None:
    """Sweep at the middle of the range."""
    block, progress, thorough = buffers.block, buffers.progress, effort == THOROUGH
    step_pu = _ROUGH_STEP_PU if effort == ROUGH else _SHARP_STEP_PU
    distflow.start(solver.nodes, solver.loop_steps, block, solver.centre[0], progress)
    for number in range(1, 1 + (MAX_SWEEPS if thorough else _SCREEN_SWEEPS)):
        distflow.sweep(solver.nodes, solver.loop_steps, block, progress, number)
        is_near = is_settled(progress) if thorough else load(progress.step) < step_pu
        if count(is_near) == len(progress.step):
            return


@inlined
def _linear_drop(solver: "SweepSolver", buffers: MarginBuffers) -> Lanes:
    """Return how far one sweep moves the voltages from those with no load."""
    block, progress = buffers.block, buffers.progress
    distflow.start(solver.nodes, solver.loop_steps, block, solver.centre[2], progress)
    distflow.sweep(solver.nodes, solver.loop_steps, block, progress, 1)
    return smaller(load(progress.step), 1e6)


@kernel
def enclose(solver: "SweepSolver", buffers: MarginBuffers, effort: int) -> None:
    """Write each lane's margins to `buffers.result`.

    A margin of at least 0 proves the paper's safety indicator X = 1, equation (10), for all our
    limits. A negative one does not prove X = 0.

    Where no solution can be proven, the margin is below −1, and lower the further the load pulls
    the voltages.
    """
    nodes, block, spread, result = solver.nodes, buffers.block, buffers.spread, buffers.result
    _iterate(solver, buffers, effort)
    weakest, all_current = _spread_currents(solver, block, spread)
    _propagate(solver.steps, spread)
    residual = width = gain = check = filled(weakest, 0)
    for index in range(len(nodes)):
        node, own = nodes[index], spread[len(nodes) + index]
        if node.parent >= 0:
            moved = distflow.descend(node, block[node.parent], block[index])
            x, y = load(own.p), load(own.q)
            residual, width = larger(moved, residual), larger(x * x + y * y, width)
            gain, check = larger(load(own.radius), gain), check + moved
    # The maxima drop a NaN or an overflow, and the sums keep it.
    per_unit = root(weakest) + 0 * (check + all_current)
    width, gain, rounding = root(width) * per_unit, gain * per_unit, solver.rounding_pu
    feedback = _feedback(width + (residual + rounding) * per_unit, gain) + rounding
    (margin, limit, violation), blur = _measure(
        solver, block, spread, feedback, all_current * rounding
    )
    is_proven, at_best = feedback >= 0, _feedback(width, gain)
    recoverable = (feedback - at_best) * larger(gain, LOADING_TO_PU) + 2 * blur
    pull = margin if count(is_proven) == len(result.margin) else _linear_drop(solver, buffers)
    store(result.margin, where(is_proven, margin, -1 - pull))
    store(result.limit, where(is_proven, limit, DIVERGENCE))
    store(result.violation, where(is_proven, violation, len(nodes) + pull))
    unsettled = where(at_best >= 0, filled(pull, np.inf), 0)
    store(result.recoverable, where(is_proven, recoverable, unsettled))


@kernel
def turn_frames(solver: "SweepSolver", voltage: Complexes) -> bool:
    """Let later sweeps start from `voltage`, and turn the frames to it. No proof needs this."""
    frames = solver.centre[1]
    for index in range(len(frames)):
        value = voltage[index] if solver.nodes[index].parent >= 0 else solver.centre[2, index]
        solver.centre[0, index] = value
        size = math.sqrt(value.real * value.real + value.imag * value.imag)
        frames[index] = complex(value.real / size, value.imag / size)
    for index in range(len(solver.steps)):
        step = solver.steps[index]
        source, target = frames[step.source_node], frames[step.target_node]
        real, imag = distflow.plus(0.0, 0.0, step.factor, source.real, source.imag)
        step.direct = abs(target.real * real + target.imag * imag)
        step.crossed = abs(target.real * imag - target.imag * real)
    return False


@kernel
def average_voltage(solver: "SweepSolver", buffers: MarginBuffers, voltage: Complexes) -> None:
    """Set `voltage` to the mean of the block last solved, or near collapse to that with no load."""
    nodes, block, healthy = solver.nodes, buffers.block, True
    for index in range(len(nodes)):
        row, share = block[index], 1 / len(block[index].vr)
        mean = complex(total(load(row.vr)) * share, total(load(row.vi)) * share)
        voltage[index], drop = mean, mean - nodes[index].v_start
        healthy &= drop.real**2 + drop.imag**2 < 0.25**2
    if not healthy:
        for index in range(len(nodes)):
            voltage[index] = nodes[index].v_start
