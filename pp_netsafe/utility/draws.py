"""Counter-based random numbers that vectorise.

A number depends only on the key, the scenario and a counter. So any scenario can be drawn again,
alone or in any company, on any thread. Everything is 32 bits wide, for the most lanes a register.
"""

import math

import numpy as np

from pp_netsafe.compiled import inlined

F32, U32 = np.float32, np.uint32


@inlined
def mix(word: np.uint32) -> np.uint32:
    """Scramble a word, one to one. The constants are Chris Wellons' lowbias32 (public domain)."""
    word = U32(U32(word ^ (word >> U32(16))) * U32(0x7FEB352D))
    word = U32(U32(word ^ (word >> U32(15))) * U32(0x846CA68B))
    return U32(word ^ (word >> U32(16)))


@inlined
def keyed(key: np.uint32, number: int) -> np.uint32:
    """Return the word of a scenario or of a counter. No two numbers share one."""
    return mix(U32(mix(U32(number)) ^ key))


@inlined
def bits(scenario: np.uint32, counter: np.uint32) -> np.uint32:
    """Return the 32 random bits of one scenario at one counter, from their `keyed` words."""
    return mix(U32(scenario + counter))


@inlined
def _log(x: np.float32) -> np.float32:
    """Return ln x to single precision. libm's would stop the loop from vectorising."""
    raw = F32(x).view(np.int32)
    exponent = np.int32(np.int32(raw - np.int32(0x3F3504F3)) >> np.int32(23))
    mantissa = np.int32(raw - (exponent << np.int32(23))).view(F32)  # in [√½, √2)
    s = (mantissa - F32(1)) / (mantissa + F32(1))
    s2 = s * s
    series = F32(2) + s2 * (F32(2 / 3) + s2 * (F32(2 / 5) + s2 * F32(2 / 7)))
    return s * series + F32(exponent) * F32(math.log(2))


@inlined
def normals(first: np.uint32, second: np.uint32) -> tuple[np.float32, np.float32]:
    """Return two independent standard normals from two random words (Box and Muller)."""
    uniform = (F32(np.int32(first >> U32(1))) + F32(0.5)) * F32(2.0**-31)
    radius = np.sqrt(abs(F32(2) * _log(uniform)))
    x = F32(np.int32(second)) * F32(math.pi * 2.0**-32)  # in [−π/2, π/2]; the low bit mirrors it
    x2 = x * x
    sin = F32(1 / 120) + x2 * (F32(-1 / 5040) + x2 * F32(1 / 362880))
    sin = x * (F32(1) + x2 * (F32(-1 / 6) + x2 * sin))
    cos = F32(-1 / 720) + x2 * (F32(1 / 40320) + x2 * F32(-1 / 3628800))
    cos = F32(1) + x2 * (F32(-1 / 2) + x2 * (F32(1 / 24) + x2 * cos))
    return radius * sin, radius * (cos if second & U32(1) else -cos)


@inlined
def bell(word: np.uint32) -> np.float32:
    """Return the standardised sum of a word's four bytes: nearly normal, and within ±3.46."""
    pairs = U32((word & U32(0x00FF00FF)) + ((word >> U32(8)) & U32(0x00FF00FF)))
    total = np.int32(U32(pairs + (pairs >> U32(16))) & U32(0xFFFF))
    return (F32(total) - F32(510)) * F32(1 / math.sqrt((256**2 - 1) / 3))
