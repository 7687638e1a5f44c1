"""The compiled backward/forward sweep, for LANES scenarios side by side.

It solves the nonlinear DistFlow equations in phasor form, which keeps the angles that loops and
phase shifters need. Shapes: `nodes` and `loop_steps` as in `tree.py`; `block` is (rows,) of ROW;
`caps` is (nodes,) of CAP; `progress` is one PROGRESS. All of these may also be in single
precision. So constants here are float32: those widen to fit, and float64 would not narrow.
"""

import math

import numpy as np

from pp_netsafe.arrays import Bools, Complexes, Floats, Ints, Records
from pp_netsafe.compiled import LANES, aligned, inlined, kernel, single

ROW = np.dtype([(name, "f8", (LANES,)) for name in ("p", "q", "vr", "vi", "jr", "ji")])
# A node's limits. `weight` is 1/current² at the limit, at the node and at its parent, or 0.
# `growth` is how the current into the node moves when fleets draw more.
CAP = np.dtype([("v2_min", "f8"), ("v2_max", "f8"), ("weight", "f8", (2,)), ("growth", "c16")])
# How each lane stands: its last two steps in voltage, one from a while ago, and its margins.
PROGRESS = np.dtype(
    [(name, "f8", (LANES,)) for name in ("step", "previous", "earlier", "heavy", "light")]
)

TOLERANCE_PU = 1e-9
MAX_SWEEPS = 2000
_PATIENCE = 8  # sweeps within which a converging lane's step must shrink
# Turns 1 − loading² into a margin whose error, like a voltage's, is under half a step.
_LOADING_TO_PU = np.float32(0.05)
_ZERO, _HALF, _ONE = np.float32(0), np.float32(0.5), np.float32(1)
UNDER_VOLTAGE, OVER_VOLTAGE, OVERLOAD, DIVERGENCE = range(4)


def new_block(n_rows: int, *, narrow: bool = False) -> tuple[Records, Records]:
    """Return one thread's working memory: a block, and the record of its progress."""
    row, progress = (single(kind) if narrow else kind for kind in (ROW, PROGRESS))
    return aligned(n_rows, row), aligned(1, progress)[0]


@inlined
def _times(factor: complex, real: float, imag: float) -> tuple[float, float]:
    return factor.real * real - factor.imag * imag, factor.real * imag + factor.imag * real


@inlined
def _draw(node: Records, row: Records, lane: int, is_zip: bool) -> tuple[float, float]:
    """Return the current of the node's own load: conj(S / V)."""
    p, q, vr, vi = row.p[lane], row.q[lane], row.vr[lane], row.vi[lane]
    v2 = vr * vr + vi * vi
    if is_zip:
        vm = np.sqrt(v2)
        p *= _ONE + node.zip[0] * (vm - _ONE) + node.zip[1] * (v2 - _ONE)
        q *= _ONE + node.zip[2] * (vm - _ONE) + node.zip[3] * (v2 - _ONE)
    scale = _ONE / v2
    return (p * vr + q * vi) * scale, (p * vi - q * vr) * scale


@kernel
def _backward(nodes: Records, block: Records) -> None:
    """Sum the load currents from the leaves to the roots."""
    for index in range(len(nodes) - 1, -1, -1):
        node = nodes[index]
        row = block[node.row]
        if node.is_leaf:
            for lane in range(LANES):
                row.jr[lane] = row.ji[lane] = 0.0
        if node.is_zip:
            for lane in range(LANES):
                real, imag = _draw(node, row, lane, True)
                row.jr[lane] += real
                row.ji[lane] += imag
        else:
            for lane in range(LANES):
                real, imag = _draw(node, row, lane, False)
                row.jr[lane] += real
                row.ji[lane] += imag
        if node.parent >= 0:
            _pass_on(block[node.parent], row, node.up, not node.is_last_child)


@inlined
def _pass_on(target: Records, source: Records, factor: complex, keep: bool) -> None:
    if keep:
        for lane in range(LANES):
            real, imag = _times(factor, source.jr[lane], source.ji[lane])
            target.jr[lane] += real
            target.ji[lane] += imag
    else:
        for lane in range(LANES):
            real, imag = _times(factor, source.jr[lane], source.ji[lane])
            target.jr[lane], target.ji[lane] = real, imag


@kernel
def _forward(nodes: Records, block: Records, progress: Records) -> None:
    """Drop the voltages from the roots to the leaves, and note each lane's largest step."""
    for lane in range(LANES):
        progress.previous[lane] = progress.step[lane]
        progress.step[lane] = 0.0
    for index in range(len(nodes)):
        node = nodes[index]
        row = block[node.row]
        if node.parent < 0:
            continue
        above, down, z = block[node.parent], node.down, node.z
        for lane in range(LANES):
            kept_r, kept_i = _times(down, above.vr[lane], above.vi[lane])
            drop_r, drop_i = _times(z, row.jr[lane], row.ji[lane])
            vr, vi = kept_r - drop_r, kept_i - drop_i
            step, most = abs(vr - row.vr[lane]) + abs(vi - row.vi[lane]), progress.step[lane]
            progress.step[lane] = most if (step <= most) | (most != most) else step  # NaN sticks
            row.vr[lane], row.vi[lane] = vr, vi


@kernel
def start(nodes: Records, block: Records, voltage: Complexes, progress: Records) -> None:
    """Put every lane at `voltage`, before its first sweep."""
    for index in range(len(nodes)):
        row, value = block[index], voltage[index]
        for lane in range(LANES):
            row.vr[lane], row.vi[lane] = value.real, value.imag
    for lane in range(LANES):
        progress.step[lane] = progress.earlier[lane] = np.inf


@kernel
def sweep(
    nodes: Records, loop_steps: Records, block: Records, progress: Records, count: int
) -> None:
    """Do sweep number `count`. A lane whose step has stopped shrinking gets the step NaN."""
    _backward(nodes, block)
    for index in range(len(loop_steps)):
        step = loop_steps[index]
        target = block[step.target]
        if step.source >= 0:
            _pass_on(target, block[step.source], step.factor, step.keep)
        else:
            for lane in range(LANES):
                target.jr[lane], target.ji[lane] = step.factor.real, step.factor.imag
    _forward(nodes, block, progress)
    for lane in range(LANES):
        if math.isnan(progress.previous[lane]):
            progress.step[lane] = np.nan
    if count % _PATIENCE == 0:
        for lane in range(LANES):
            stuck = count >= MAX_SWEEPS or progress.step[lane] >= progress.earlier[lane]
            if stuck and not is_settled(progress, lane):
                progress.step[lane] = np.nan
            progress.earlier[lane] = progress.step[lane]


@inlined
def is_settled(progress: Records, lane: int) -> bool:
    """Whether the lane has diverged, or the sum of all its further steps is within tolerance."""
    step = progress.step[lane]
    ratio = max(step / progress.previous[lane], 0.2)
    return math.isnan(step) | (step < 1e-13) | (step * ratio < TOLERANCE_PU * (1 - ratio))


@kernel
def converge(
    nodes: Records, loop_steps: Records, block: Records, voltage: Complexes, progress: Records
) -> None:
    """Sweep from `voltage` until every lane is settled. Diverged lanes end with the step NaN."""
    start(nodes, block, voltage, progress)
    for count in range(1, MAX_SWEEPS + 1):
        sweep(nodes, loop_steps, block, progress, count)
        n_settled = 0
        for lane in range(LANES):
            n_settled += is_settled(progress, lane)
        if n_settled == LANES:
            return


@inlined
def _currents(node: Records, row: Records, lane: int) -> tuple[float, float, float]:
    """Return the current into the node (real, imaginary), and the square of that at its parent."""
    below_r, below_i = _times(node.y_below, row.vr[lane], row.vi[lane])
    shunt_r, shunt_i = _times(node.y_above, row.vr[lane], row.vi[lane])
    load_r, load_i = _times(node.j_above, row.jr[lane], row.ji[lane])
    above_r, above_i = shunt_r + load_r, shunt_i + load_i
    above2 = above_r * above_r + above_i * above_i
    return below_r + row.jr[lane], below_i + row.ji[lane], above2


@inlined
def _loading_margin(node: Records, cap: Records, row: Records, lane: int) -> tuple[float, bool]:
    """Return the margin to the branch's limit, and whether more fleet load would use it up."""
    real, imag, above2 = _currents(node, row, lane)
    used = max((real * real + imag * imag) * cap.weight[0], above2 * cap.weight[1])
    return (_ONE - used) * _LOADING_TO_PU, real * cap.growth.real + imag * cap.growth.imag >= _ZERO


@kernel
def margins(nodes: Records, caps: Records, block: Records, progress: Records) -> None:
    """Find each lane's least margin to the limits that more (heavy) or less (light) load breaks."""
    heavy, light = progress.heavy, progress.light
    for lane in range(LANES):
        heavy[lane] = light[lane] = 1.0
    for index in range(len(nodes)):
        node, cap = nodes[index], caps[index]
        row = block[node.row]
        v2_min, v2_max = cap.v2_min, cap.v2_max
        for lane in range(LANES):
            v2 = row.vr[lane] * row.vr[lane] + row.vi[lane] * row.vi[lane]
            heavy[lane] = min(heavy[lane], _HALF * (v2 - v2_min))
            light[lane] = min(light[lane], _HALF * (v2_max - v2))
        if cap.weight[0] > 0:
            for lane in range(LANES):
                margin, grows = _loading_margin(node, cap, row, lane)
                heavy[lane] = min(heavy[lane], margin if grows else _ONE)
                light[lane] = min(light[lane], _ONE if grows else margin)


@kernel
def worst_limit(
    nodes: Records, caps: Records, block: Records, lane: int, heavy: bool
) -> tuple[int, int]:
    """Return the node and the kind of limit that set one lane's heavy or light margin."""
    least, where, kind = np.inf, 0, DIVERGENCE
    for index in range(len(nodes)):
        node, cap = nodes[index], caps[index]
        row = block[node.row]
        v2 = row.vr[lane] ** 2 + row.vi[lane] ** 2
        margin = 0.5 * (v2 - cap.v2_min if heavy else cap.v2_max - v2)
        if margin < least:
            least, where, kind = margin, index, UNDER_VOLTAGE if heavy else OVER_VOLTAGE
        if cap.weight[0] > 0:
            margin, grows = _loading_margin(node, cap, row, lane)
            if grows == heavy and margin < least:
                least, where, kind = margin, index, OVERLOAD
    return where, kind


@kernel
def fill(block: Records, power: Complexes) -> None:
    """Give every lane the same power at each node."""
    for index in range(len(power)):
        row, value = block[index], power[index]
        for lane in range(LANES):
            row.p[lane], row.q[lane] = value.real, value.imag


@kernel
def solve_batch(
    nodes: Records,
    loop_steps: Records,
    block: Records,
    progress: Records,
    fixed: Complexes,  # (nodes,) power that all scenarios share
    at_node: Ints,  # (columns,) where each column of p and q is drawn, or -1
    scale: Floats,  # (columns,)
    p: Floats,  # (scenarios, columns)
    q: Floats,
    bus_node: Ints,  # (buses,)
    branch_node: Ints,  # (branches,)
    branch_weight: Floats,  # (branches, 2) as in CAP; for a branch with no node, its loading
    vm: Floats,  # out: (buses, scenarios)
    loading: Floats,  # out: (branches, scenarios)
    converged: Bools,  # out: (scenarios,)
    first: int,
    stop: int,
) -> None:
    """Solve scenarios `first` to `stop`, a block at a time."""
    voltage = nodes.v_start.copy()
    blank = np.empty(LANES)
    for begin in range(first, stop, LANES):
        width = min(LANES, stop - begin)
        fill(block, fixed)
        for column in range(len(at_node)):
            if at_node[column] >= 0:
                row, factor = block[at_node[column]], scale[column]
                for lane in range(width):
                    row.p[lane] += factor * p[begin + lane, column]
                    row.q[lane] += factor * q[begin + lane, column]
        converge(nodes, loop_steps, block, voltage, progress)
        for lane in range(width):
            blank[lane] = 0.0 * progress.step[lane]  # NaN where the lane diverged
            converged[begin + lane] = blank[lane] == 0.0
        _write_voltages(block, bus_node, blank, vm, begin, width)
        _write_loadings(nodes, block, branch_node, branch_weight, blank, loading, begin, width)


@kernel
def _write_voltages(
    block: Records, bus_node: Ints, blank: Floats, vm: Floats, begin: int, width: int
) -> None:
    for bus in range(len(bus_node)):
        out = vm[bus, begin : begin + width]
        if bus_node[bus] < 0:
            out[:] = np.nan
            continue
        row = block[bus_node[bus]]
        for lane in range(width):
            out[lane] = math.sqrt(row.vr[lane] ** 2 + row.vi[lane] ** 2) + blank[lane]


@kernel
def _write_loadings(
    nodes: Records,
    block: Records,
    branch_node: Ints,
    weight: Floats,
    blank: Floats,
    loading: Floats,
    begin: int,
    width: int,
) -> None:
    for branch in range(len(branch_node)):
        out = loading[branch, begin : begin + width]
        here, there = weight[branch, 0], weight[branch, 1]
        if branch_node[branch] < 0:
            for lane in range(width):
                out[lane] = here + blank[lane]
            continue
        node, row = nodes[branch_node[branch]], block[branch_node[branch]]
        for lane in range(width):
            real, imag, above2 = _currents(node, row, lane)
            used = max((real * real + imag * imag) * here, above2 * there)
            out[lane] = math.sqrt(used) + blank[lane]
