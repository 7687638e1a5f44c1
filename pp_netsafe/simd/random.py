"""Counter-based random numbers, on lanes.

A number depends only on the key, the scenario and a counter. So any scenario can be drawn again,
alone or in any company, on any thread. Everything is 32 bits wide, for the most lanes a register.
"""

import math
from typing import Any

import numpy as np

from pp_netsafe.simd.compiled import inlined
from pp_netsafe.simd.lanes import Lanes, converted, magnitude, root, viewed, where

F32, I16, I32, U32 = np.float32, np.int16, np.int32, np.uint32
# Chris Wellons' lowbias32 (public domain), which scrambles a word one to one.
_FIRST, _SECOND = 0x7FEB352D, 0x846CA68B


@inlined
def mixed(word: Any) -> Any:
    """Return a word, or an array of them, scrambled."""
    word = U32(U32(word ^ (word >> U32(16))) * U32(_FIRST))
    word = U32(U32(word ^ (word >> U32(15))) * U32(_SECOND))
    return U32(word ^ (word >> U32(16)))


@inlined
def keyed(key: np.uint32, number: Any) -> np.uint32:
    """Return the word of a scenario or of a counter. No two numbers share one."""
    return mixed(U32(mixed(U32(number)) ^ key))


@inlined
def bits(scenarios: Lanes, counter: np.uint32) -> Lanes:
    """Return the 32 random bits of each scenario at one counter, from their `keyed` words."""
    word = scenarios + counter
    word = (word ^ word >> 16) * _FIRST
    word = (word ^ word >> 15) * _SECOND
    return word ^ word >> 16


@inlined
def _log(x: Lanes) -> Lanes:
    """Return ln x to single precision."""
    raw = viewed(x, I32)
    exponent = raw - 0x3F3504F3 >> 23
    mantissa = viewed(raw - (exponent << 23), F32)  # in [√½, √2)
    s = (mantissa - 1) / (mantissa + 1)
    s2 = s * s
    return s * (2 + s2 * (2 / 3 + s2 * (2 / 5 + s2 * (2 / 7)))) + converted(
        exponent, F32
    ) * math.log(2)


@inlined
def normals(first: Lanes, second: Lanes) -> tuple[Lanes, Lanes]:
    """Return two independent standard normals from two random words (Box and Muller)."""
    radius = root(magnitude(2 * _log((converted(first >> 1, F32) + 0.5) * 2.0**-31)))
    x = converted(second, F32) * (math.pi * 2.0**-32)  # in [−π/2, π/2]; the low bit mirrors it
    x2 = x * x
    sin = x * (1 + x2 * (-1 / 6 + x2 * (1 / 120 + x2 * (-1 / 5040 + x2 * (1 / 362880)))))
    cos = -1 / 720 + x2 * (1 / 40320 + x2 * (-1 / 3628800))
    cos = 1 + x2 * (-1 / 2 + x2 * (1 / 24 + x2 * cos))
    return radius * sin, radius * where((second & 1) == 1, cos, 0 - cos)


@inlined
def bell(word: Lanes) -> Lanes:
    """Return the standardised sum of a word's four bytes: nearly normal, and within ±3.46."""
    pairs = (word & 0x00FF00FF) + (word >> 8 & 0x00FF00FF)
    total = pairs + (pairs >> 16) & 0xFFFF
    return (converted(total, F32) - 510) * (1 / math.sqrt((256**2 - 1) / 3))
