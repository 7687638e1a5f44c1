"""The compiled margins of a block to its limits. `caps` is (nodes,) of CAP; see `sweep`.

More fleet load uses up the *heavy* margin, and less uses up the *light* one.
"""

import numpy as np

from pp_netsafe.arrays import Records
from pp_netsafe.compiled import inlined, kernel
from pp_netsafe.grid import sweep
from pp_netsafe.lanes import Lanes, filled, larger, load, smaller, store, where

# A node's limits. `weight` is 1/current² at the limit, at the node and at its parent, or 0.
# `growth` is how the current into the node moves when fleets draw more.
CAP = np.dtype([("v2_min", "f8"), ("v2_max", "f8"), ("weight", "f8", (2,)), ("growth", "c16")])
UNDER_VOLTAGE, OVER_VOLTAGE, OVERLOAD, DIVERGENCE = range(4)
# Turns 1 − loading² into a margin whose error, like a voltage's, is under half a step.
_LOADING_TO_PU = 0.05


@inlined
def _of_voltage(cap: Records, row: Records) -> tuple[Lanes, Lanes]:
    vr, vi = load(row.vr), load(row.vi)
    v2 = vr * vr + vi * vi
    return 0.5 * (v2 - cap.v2_min), 0.5 * (cap.v2_max - v2)


@inlined
def _of_loading(node: Records, cap: Records, row: Records) -> tuple[Lanes, Lanes]:
    real, imag, used = sweep.currents(node, row, cap.weight[0], cap.weight[1])
    margin = _LOADING_TO_PU - _LOADING_TO_PU * used
    grows = real * cap.growth.real + imag * cap.growth.imag >= 0
    return where(grows, margin, 1), where(grows, 1, margin)


@kernel
def drop_and_measure(
    nodes: Records, caps: Records, block: Records, progress: Records, number: int
) -> None:
    """Do the forward half of sweep `number`, and find each lane's two least margins."""
    most = total = filled(load(progress.step), 0)
    heavy = light = filled(most, 1)
    for index in range(len(nodes)):
        node, cap, row = nodes[index], caps[index], block[index]
        if node.parent >= 0:
            moved = sweep.descend(node, block[node.parent], row)
            most, total = larger(moved, most), total + moved
        under, over = _of_voltage(cap, row)
        if cap.weight[0] > 0:
            forward, reverse = _of_loading(node, cap, row)
            under, over = smaller(forward, under), smaller(reverse, over)
        heavy, light = smaller(under, heavy), smaller(over, light)
    sweep.note_step(progress, most, total, number)
    store(progress.heavy, heavy)
    store(progress.light, light)


@kernel
def name_limits(
    nodes: Records, caps: Records, block: Records, progress: Records, is_heavy: bool
) -> None:
    """Write 4·node + kind to `progress.limit`, for the limit that sets one side's margin."""
    least = filled(load(progress.step), np.inf)
    limit = filled(least, DIVERGENCE)
    for index in range(len(nodes)):
        node, cap, row = nodes[index], caps[index], block[index]
        under, over = _of_voltage(cap, row)
        margin, kind = (under, UNDER_VOLTAGE) if is_heavy else (over, OVER_VOLTAGE)
        limit, least = where(margin < least, 4 * index + kind, limit), smaller(margin, least)
        if cap.weight[0] > 0:
            forward, reverse = _of_loading(node, cap, row)
            margin = forward if is_heavy else reverse
            limit = where(margin < least, 4 * index + OVERLOAD, limit)
            least = smaller(margin, least)
    step = load(progress.step)
    store(progress.limit, where(step == step, limit, DIVERGENCE))
