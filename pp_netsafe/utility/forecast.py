"""The forecast of a utility that has no load model: the last load, and a learnt error.

The error has Student's t tails, because profiles move in rare jumps. All arrays of power are
([p_mw, q_mvar], sites).
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from pp_netsafe.arrays import Bools, Floats
from pp_netsafe.utility.loads import SCORES

_DEGREES = 5
_SHAPE = special.stdtrit(_DEGREES, special.ndtr(SCORES)) * np.sqrt(1 - 2 / _DEGREES)
_FIRST_SHARE, _LEAST_SHARE = 0.1, 0.002  # the deviation at the start, and its floor
_FIRST_CORRELATION = 0.5
_LEAST_RATE = 0.03  # how fast old errors are forgotten


@dataclass(frozen=True)
class Forecast:
    """The expected next load at each site, and how wrong that has been."""

    mean: Floats
    variance: Floats
    total_variance: Floats  # (2,) of the summed p of the load sites, and of the generation sites
    n_seen: int

    @classmethod
    def first(cls, power: Floats, is_sgen: Bools) -> "Forecast":
        """Start from the net's own power, with a wide error."""
        std = _FIRST_SHARE * abs(power)
        total = [
            _FIRST_CORRELATION * std[0, kind].sum() ** 2
            + (1 - _FIRST_CORRELATION) * (std[0, kind] ** 2).sum()
            for kind in (~is_sgen, is_sgen)
        ]
        return cls(power, std**2, np.array(total), 0)

    def table(self, given_share: float | None) -> Floats:
        """Return the next power at SCORES. Its deviation is `given_share` of it, or learnt."""
        size = abs(self.mean)
        std = np.sqrt(self.variance) if given_share is None else given_share * size
        floor = _LEAST_SHARE * np.hypot(*self.mean) + 1e-6
        return self.mean[..., None] + np.maximum(std, floor)[..., None] * _SHAPE

    def correlation(self, is_sgen: Bools) -> float:
        """Return the correlation between sites that explains the error of their sum."""
        found = [0.0]
        for kind, total in zip((~is_sgen, is_sgen), self.total_variance, strict=True):
            alone, together = (
                self.variance[0, kind].sum(),
                np.sqrt(self.variance[0, kind]).sum() ** 2,
            )
            if together > alone * 1.001:
                found.append((total - alone) / (together - alone))
        return min(max(found), 0.99)

    def after(self, load: Floats, doubt: Floats, is_sgen: Bools) -> "Forecast":
        """Take in an estimate of the load, NaN where unread, whose variance is `doubt`."""
        read = ~np.isnan(load)
        error = np.where(read, load - self.mean, 0.0)
        rate = max(1 / (self.n_seen + 5), _LEAST_RATE)
        total = [error[0, kind].sum() ** 2 + doubt[0, kind].sum() for kind in (~is_sgen, is_sgen)]
        return Forecast(
            self.mean + error,
            self.variance + read * rate * (error**2 + doubt - self.variance),
            self.total_variance + read.all() * rate * (total - self.total_variance),
            self.n_seen + 1,
        )
