"""Finds sensors that are frozen: they send their last value again, although they have noise.

A healthy sensor repeats itself too, if it rounds. The chance of that is its resolution times the
predicted density at that value. The evidence against a sensor is −ln of that chance, summed over
its repeats in a row. Zeros are not counted, as an idle element reads exactly zero.
"""

from dataclasses import dataclass

import numpy as np

from pp_netsafe.common.arrays import Bools, Floats, Ints
from pp_netsafe.utility.estimation.kalman.innovations import Innovations

# A repeat that a healthy sensor gives this rarely is not used. If it has come a few times, the
# operator is told. Leaving a good value out costs little, and a false alarm more.
_STALE, _LEAST_REPEATS = np.log(1e3), 3
_DECIMALS = np.arange(10)


@dataclass(frozen=True)
class Repeats:
    """Each channel's last value, and the evidence that it is frozen. All are (channels,)."""

    value: Floats
    least_change: Floats  # between two values so far; infinite if there has been none
    n_repeats: Ints
    evidence: Floats

    @classmethod
    def first(cls, n_channels: int) -> "Repeats":
        """Return the record before any value."""
        none = np.zeros(n_channels)
        return cls(none + np.nan, none + np.inf, none.astype(int), none)

    @property
    def is_stale(self) -> Bools:
        """Which channels' last values are not to be used."""
        return self.evidence > _STALE

    @property
    def is_frozen(self) -> Bools:
        """Which channels are to be reported as frozen."""
        return self.is_stale & (self.n_repeats >= _LEAST_REPEATS)

    def after(self, found: Innovations) -> "Repeats":
        """Take in one step's values. Only sensors count: other channels state no noise."""
        if not found.channels.are_sensors:
            return self
        is_read = found.is_read.copy()
        is_read[-1] = False  # the aggregator's own total
        change = abs(found.values - self.value)
        is_same = is_read & (change == 0) & (found.values != 0)
        least = np.fmin(self.least_change, np.where(is_read & (change > 0), change, np.inf))
        goes_on = is_same | ~is_read
        evidence, value = self.evidence * goes_on, np.where(is_read, found.values, self.value)
        if is_same.any():
            # The error of rounding is part of the stated noise, so it cannot be larger.
            step = np.where(np.isfinite(least), least, _last_digit(value))
            step = np.minimum(step, np.sqrt(12 * found.now.noise))
            surprise = found.score**2 / 2 - np.log(step / found.std / np.sqrt(2 * np.pi))
            evidence = evidence + np.where(is_same, np.maximum(surprise, 0), 0)
        return Repeats(value, least, self.n_repeats * goes_on + is_same, evidence)


def _last_digit(values: Floats) -> Floats:
    """Return the place value of each number's last decimal, or a tiny one if it has many."""
    scaled = values[:, None] * 10.0**_DECIMALS
    is_whole = abs(scaled - scaled.round()) <= 1e-12 * abs(scaled)
    return np.where(is_whole, 10.0**-_DECIMALS, 1e-15).max(axis=1)
