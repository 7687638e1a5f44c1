"""Bad-data detection: values in the wrong unit or with the wrong sign, and a dead meter's zeros.

The same rules hold for bus meters and for sensors. An implausible value is kept out of the memory.
Unless it cannot be true, the step's bound covers it all the same, so a wrong guess here costs
flexibility and not safety.
"""

from typing import NamedTuple

import numpy as np

from pp_netsafe.common.arrays import Bools, Floats, Ints

# A wrong prefix is a factor of 1,000. Less a factor of 5 for the swings of real load, that leaves
# WRONG_UNIT upwards and NEAR_ZERO downwards. Real jumps stay well below LARGE.
LARGE, WRONG_UNIT, NEAR_ZERO = 50.0, 200.0, 0.005
REVERSED = 0.5  # the least share of the expected value that a reversed one has
LEARNT_STEPS = 10  # after which a large value that may be true is believed


class Implausible(NamedTuple):
    """The values that look like each kind of fault."""

    zero: Bools
    reverse: Bools
    large: Bools


def implausible(values: Floats, nearest: Floats, size: Floats, is_unusual: Bools) -> Implausible:
    """Sort out values, which are NaN where nothing was read.

    `nearest` is the expected value nearest to zero, and `size` that of all the power which the
    meter sees. Only a value that `is_unusual` is suspect, or one that is exactly zero.
    """
    return Implausible(
        (abs(values) < NEAR_ZERO * abs(nearest)) & (is_unusual | (values == 0)),
        (values * nearest < -REVERSED * nearest**2) & is_unusual,
        (abs(values - nearest) > LARGE * size) & is_unusual,
    )


def nearest_to_zero(low: Floats, high: Floats) -> Floats:
    """Return the point of each range that is nearest to zero."""
    return np.maximum(low, 0) + np.minimum(high, 0)


def set_aside(found: Implausible, is_impossible: Bools, n_steps: Ints) -> Bools:
    """Return the values that are not to be used, when each has been implausible for `n_steps`.

    Lasting zeros or signs are never believed: if false, they would hide load for good.
    """
    return found.zero | found.reverse | found.large & (is_impossible | (n_steps < LEARNT_STEPS))
