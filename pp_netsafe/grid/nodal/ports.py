"""How a port's inputs w follow its power and its outputs y, and how far they can stray. Compiled.

A load draws w = (p − jq)·g(|y|)·y, times the port's scale. Constant power has g = 1/|y|², and a ZIP
load a g for each of p and q. The proof takes a fixed slope G out of this, which goes into the net's
factors. What is left, w − G·(y − y_idle), then hardly depends on y.
"""

import numpy as np

from pp_netsafe.common.arrays import Records
from pp_netsafe.simd.compiled import inlined
from pp_netsafe.simd.lanes import Lanes, larger, load, magnitude, root, smaller, where

Pair = tuple[Lanes, Lanes]
Rectangle = tuple[Pair, Pair]  # the middle and the radius of each part
Slope = tuple[Lanes, Lanes, Lanes, Lanes]  # of the inputs to the outputs: xx, xy, yx and yy
# `scale` turns power into current, and `vm` is above 0 at a generator. `start` is a first guess at
# the outputs, and `idle` their value with no load.
PORT = np.dtype(
    [
        ("input", "i4"), ("scale", "f8"), ("vm", "f8"), ("zip", "f8", (4,)), ("start", "c16"),
        ("idle", "c16"),
    ],
    align=True,
)  # fmt: skip


@inlined
def _is_zip(port: Records) -> bool:
    return port.zip[0] != 0 or port.zip[1] != 0 or port.zip[2] != 0 or port.zip[3] != 0


@inlined
def port_inputs(port: Records, p: Lanes, q: Lanes, x: Lanes, y: Lanes) -> Pair:
    """Return a port's inputs, from its power and its outputs."""
    if port.vm > 0:
        along = root(port.vm * port.vm - x * x)
        return (p - x * y) / along, (0 - x * x) / (along + port.vm)
    square = x * x + y * y
    if _is_zip(port):
        vm = root(square)
        p = p * (1 + port.zip[0] * (vm - 1) + port.zip[1] * (square - 1))
        q = q * (1 + port.zip[2] * (vm - 1) + port.zip[3] * (square - 1))
    scale = port.scale / square
    return (p * x + q * y) * scale, (p * y - q * x) * scale


@inlined
def per_power(
    current: float, impedance: float, x: Lanes, y: Lanes, per_vm: Lanes
) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """Return g, and the slopes of g·y: xx, xy and yy. They are symmetric."""
    of_power, of_current = (1 - current - impedance) * per_vm * per_vm, current * per_vm
    g, bend = of_power + of_current + impedance, (2 * of_power + of_current) * per_vm * per_vm
    return g, g - bend * x * x, 0 - bend * x * y, g - bend * y * y


@inlined
def load_slope(port: Records, p: Lanes, q: Lanes, x: Lanes, y: Lanes, per_vm: Lanes) -> Slope:
    """Return the slopes of a load's inputs, where 1/|y| is `per_vm`."""
    _, p_xx, p_xy, p_yy = per_power(port.zip[0], port.zip[1], x, y, per_vm)
    _, q_xx, q_xy, q_yy = per_power(port.zip[2], port.zip[3], x, y, per_vm)
    p, q = p * port.scale, q * port.scale
    return p * p_xx + q * q_xy, p * p_xy + q * q_yy, p * p_xy - q * q_xx, p * p_yy - q * q_xy


@inlined
def _per_power_range(
    current: float, impedance: float, at: Pair, by: Pair, per_vm: Lanes, bends: Pair
) -> tuple[Rectangle, Lanes]:
    """Return the rectangle that g·y stays in, and how far it can leave its tangent."""
    g, xx, xy, yy = per_power(current, impedance, at[0], at[1], per_vm)
    rest = abs(1 - current - impedance) * bends[0] + abs(current) * bends[1]
    by_x = magnitude(xx) * by[0] + magnitude(xy) * by[1] + rest
    by_y = magnitude(xy) * by[0] + magnitude(yy) * by[1] + rest
    return ((g * at[0], by_x), (g * at[1], by_y)), rest


@inlined
def _at_fixed_power(
    port: Records, slope: Records, p: Lanes, q: Lanes, at: Pair, by: Pair
) -> tuple[Pair, Rectangle, Rectangle]:
    """Return how far w − G·y can move at one power, and the rectangles of g·y for p and for q.

    Two things move it: a slope at this power and voltage that is not G, and the bend of the curve.
    The result is NaN if the box reaches the voltage 0.
    """
    vm, square = root(at[0] * at[0] + at[1] * at[1]), by[0] * by[0] + by[1] * by[1]
    per_vm, least = 1 / vm, vm - root(square)
    per_least = where(least > 0, 1 / least, np.nan)
    # The remainders of the Taylor series of y/|y|², and of y/|y|.
    bends = square * per_vm * per_vm * per_least, square * per_least * per_least
    of_p, p_rest = _per_power_range(port.zip[0], port.zip[1], at, by, per_vm, bends)
    of_q, q_rest = of_p, p_rest
    if _is_zip(port):
        of_q, q_rest = _per_power_range(port.zip[2], port.zip[3], at, by, per_vm, bends)
    rest = (magnitude(p) * p_rest + magnitude(q) * q_rest) * port.scale
    xx, xy, yx, yy = load_slope(port, p, q, at[0], at[1], per_vm)
    x = magnitude(xx - slope.xx) * by[0] + magnitude(xy - slope.xy) * by[1] + rest
    y = magnitude(yx - slope.yx) * by[0] + magnitude(yy - slope.yy) * by[1] + rest
    return (x, y), of_p, of_q


@inlined
def _most(part: Pair) -> Lanes:
    return magnitude(part[0]) + part[1]


@inlined
def load_widths(
    port: Records, slope: Records, given: Records, half: Records, at: Pair, by: Pair
) -> Pair:
    """Return how far w − G·y can move, with y within `by` of `at`, and the power in its range."""
    (x, y), of_p, of_q = _at_fixed_power(port, slope, load(given.p), load(given.q), at, by)
    half_p, half_q = load(half.p) * port.scale, load(half.q) * port.scale
    x += half_p * _most(of_p[0]) + half_q * _most(of_q[1])
    return x, y + half_p * _most(of_p[1]) + half_q * _most(of_q[0])


@inlined
def _inwards(half: Lanes, part: Pair) -> Pair:
    """Return the middle and the radius of a `part` of g·y times a power from 0 to twice `half`."""
    low, high = smaller(part[0] - part[1], 0), larger(part[0] + part[1], 0)
    return half * (low + high), half * (high - low)


@inlined
def corner_range(
    port: Records, slope: Records, given: Records, half: Records, way: float, lean: float,
    at: Pair, by: Pair,
) -> tuple[Pair, Pair]:  # fmt: skip
    """Return the middle and the radii of w − G·(y − `at`), as seen from one end of the power.

    The second part of each is less `lean` times the first.
    """
    p, q = load(given.p) + load(half.p) * way, load(given.q) + load(half.q) * way
    (x, y), (px, py), (qx, qy) = _at_fixed_power(port, slope, p, q, at, by)
    along, across = port_inputs(port, p, q, at[0], at[1])
    half_p, half_q = load(half.p) * port.scale, load(half.q) * port.scale
    p_x, p_y = _inwards(half_p, px), _inwards(half_p, (py[0] - px[0] * lean, py[1] + px[1] * lean))
    q_x, q_y = _inwards(half_q, (qx[0] + qy[0] * lean, qx[1] + qy[1] * lean)), _inwards(half_q, qy)
    middle = along - (p_x[0] + q_y[0]) * way, across - along * lean - (p_y[0] - q_x[0]) * way
    return middle, (x + p_x[1] + q_y[1], y + x * lean + p_y[1] + q_x[1])


@inlined
def generator_slope(port: Records, p: Lanes, x: Lanes, y: Lanes, per_along: Lanes) -> Slope:
    """Return the slopes of a generator's inputs, where 1/Vx is `per_along`."""
    turn = 0 - x * per_along
    return (p * x - port.vm * port.vm * y) * per_along * per_along * per_along, turn, turn, 0 * x


@inlined
def generator_widths(
    port: Records, slope: Records, p: Lanes, half_p: Lanes, at: Pair, by: Pair
) -> Pair:
    """Do `load_widths` for a generator. The result is NaN if the box reaches a right angle."""
    square, most = port.vm * port.vm, magnitude(at[0]) + by[0]
    per_along, per_least = 1 / root(square - at[0] * at[0]), 1 / root(square - most * most)
    cube = per_least * per_least * per_least
    # The most that each of `generator_slope` can change within the box.
    of_cube, of_turn = 3 * most * by[0] * cube * per_least * per_least, square * by[0] * cube
    of_xx = magnitude(p) * (by[0] * cube + most * of_cube)
    of_xx += square * (by[1] * cube + magnitude(at[1]) * of_cube)
    xx, xy, yx, _ = generator_slope(port, p, at[0], at[1], per_along)
    x = (magnitude(xx - slope.xx) + 0.5 * of_xx) * by[0] + half_p * per_least
    x += (magnitude(xy - slope.xy) + 0.5 * of_turn) * by[1]
    return x, (magnitude(yx - slope.yx) + 0.5 * of_turn) * by[0]
