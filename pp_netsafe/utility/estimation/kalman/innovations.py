"""One step's readings less their predictions, and how large those differences should be."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pp_netsafe.common.arrays import Bools, Floats, Ints
from pp_netsafe.utility.estimation.kalman.belief import Belief, applied
from pp_netsafe.utility.estimation.kalman.channels import Channels, Linearised

GROSS = 5.0  # deviations, past which a miss needs an explanation: 1 in 2 million if it is normal


class Misses(NamedTuple):
    """Innovations that are judged together. Leading axes, if any, count independent groups."""

    miss: Floats  # (..., members) 0 where there is no reading
    covariance: Floats  # (..., members, members)
    is_read: Bools

    @property
    def std(self) -> Floats:
        """Each miss's predicted deviation."""
        variance = self.covariance.diagonal(0, -2, -1)
        if not variance.min() > 0:
            raise np.linalg.LinAlgError("a predicted variance is not positive")
        return np.sqrt(variance)

    @property
    def score(self) -> Floats:
        """Each miss in units of its predicted deviation."""
        return self.miss / self.std

    def among(self, chosen: Bools) -> "Misses":
        """Return the group as if only the `chosen` had been read."""
        read = self.is_read & chosen
        if read.all():
            return self
        both = read[..., None] & read[..., None, :]
        return Misses(
            self.miss * read, np.where(both, self.covariance, np.eye(read.shape[-1])), read
        )


@dataclass(frozen=True)
class Innovations:
    """The innovations of all channels. `places` has the flat index of each late reading's sum."""

    channels: Channels
    belief: Belief
    now: Linearised
    values: Floats  # NaN where there is nothing to use
    places: Ints  # (channels,) -1 for a prompt one

    @cached_property
    def expected(self) -> Floats:
        """Each channel's prediction."""
        if not len(self.channels.late):
            return self.now.expected
        return np.where(self.places < 0, self.now.expected, self.belief.mean.ravel()[self.places])

    @cached_property
    def is_read(self) -> Bools:
        """Which channels have a value and a prediction."""
        return np.isfinite(self.values - self.expected)

    @cached_property
    def miss(self) -> Floats:
        """Each value less its prediction, or 0."""
        return np.where(self.is_read, self.values - self.expected, 0.0)

    @cached_property
    def _local_rows(self) -> Floats:
        cells, rows = self.channels.in_cells, self.now.local
        if len(self.channels.late):
            place, size = cells(self.places, -1)[..., None], self.belief.mean.shape[1]
            rows = np.where(place < 0, rows, place % size == np.arange(size))
        return rows * cells(self.is_read)[..., None]

    @cached_property
    def local(self) -> Misses:
        """The local channels, as a group for each block."""
        cells = self.channels.in_cells
        noise = cells(self.now.noise, 1)[..., None] * np.eye(self._local_rows.shape[1])
        covariance = self.belief.mapped(self._local_rows).by_block() + noise
        return Misses(cells(self.miss), covariance, cells(self.is_read))

    @cached_property
    def summed(self) -> Bools:
        """The prompt local readings, which `feeder` sums over the blocks: (blocks, columns)."""
        return self.channels.in_cells(self.is_read & (self.places < 0))

    @cached_property
    def feeder_slopes(self) -> Floats:
        """The slopes of `feeder` in the present states, also for a late sensor."""
        if not self.summed.size:
            return self.now.wide
        sums = (self.now.local * self.summed[..., None]).transpose(1, 0, 2)
        return np.concatenate([self.now.wide, sums])

    @cached_property
    def feeder_rows(self) -> Floats:
        """The rows that `feeder` reads. That of a late sensor picks the sum of its window."""
        rows, place = self.feeder_slopes, self.places[self.channels.wide]
        if len(late := (place >= 0).nonzero()[0]):
            rows = rows.copy()
            rows[late] = 0
            rows[(late, *np.divmod(place[late], rows.shape[2]))] = 1
        return rows

    @cached_property
    def _with_feeder(self) -> Floats:
        """The states' covariance with `feeder`, which the update needs too."""
        return self.belief.covariance_with(self.feeder_rows)

    @cached_property
    def feeder(self) -> Misses:
        """The wide channels, followed by the sum of each column of prompt local ones."""
        is_read, noise = self._with_sums(self.is_read), self._with_sums(self.now.noise)
        covariance = applied(self.feeder_rows, self._with_feeder) + np.diag(noise)
        return Misses(self._with_sums(self.miss), covariance, is_read).among(is_read)

    def _with_sums(self, by_channel: np.ndarray) -> np.ndarray:
        """Return the values of the members of `feeder`. The sum of a mask is true if any is."""
        if not self.summed.size:
            return by_channel
        sums = (self.channels.in_cells(by_channel) * self.summed).sum(0, by_channel.dtype)
        return np.concatenate([by_channel[self.channels.wide], sums])

    def on_feeder(self, by_channel: np.ndarray, of_sums: float) -> np.ndarray:
        """Turn the channels' values into those of `feeder`, with `of_sums` for its sums."""
        found = np.full(len(self.channels.wide) + self.summed.shape[1], of_sums, by_channel.dtype)
        found[: len(self.channels.wide)] = by_channel[self.channels.wide]
        return found

    @cached_property
    def std(self) -> Floats:
        """The predicted deviation of each channel's miss, or 1 where it was not read."""
        if not len((channels := self.channels).local):
            return self.feeder.std
        std = np.empty(len(self.values))
        std[channels.local] = self.local.std[channels.cell]
        std[channels.wide] = self.feeder.std[: len(channels.wide)]
        return std

    @cached_property
    def score(self) -> Floats:
        """Each channel's miss in units of its predicted deviation."""
        return self.miss / self.std

    def without(self, dropped: Bools) -> "Innovations":
        """Return the innovations as if the `dropped` channels had not been read."""
        if not dropped.any():
            return self
        return replace(self, values=np.where(dropped, np.nan, self.values))

    def posterior(self, prior: Belief, most: int | None = None) -> Belief:
        """Return `prior`, which has the mean of `belief`, updated with these readings.

        The result has at `most` so many columns.
        """
        channels, belief = self.channels, prior
        if self.is_read[channels.local].any():
            noise = channels.in_cells(self.now.noise, 1)
            belief = belief.given_local(self._local_rows, channels.in_cells(self.miss), noise)
        if len(read := self.is_read[channels.wide].nonzero()[0]):
            wide = channels.wide[read]
            # A slice copies nothing, which counts where there are many sensors.
            chosen = slice(len(read)) if read[-1] < len(read) else read
            rows, with_rows, miss = self.feeder_rows[chosen], None, self.miss[wide]
            if belief is self.belief:
                with_rows = self._with_feeder[..., chosen]
            else:
                miss -= applied(rows, belief.mean - prior.mean)
            return belief.given_wide(rows, miss, self.now.noise[wide], most, with_rows)
        return belief if most is None else belief.compressed(most)
