"""The statistics of a history: each site's daily pattern and shape, and what the sites share.

A *slot* is half an hour of one kind of day. Without a date there is one kind. With one, working
days have the first SLOTS, and the other days the next.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import ndimage, special

from pp_netsafe.common.arrays import Bools, Floats
from pp_netsafe.loads.model import SCORES

DAY_S, SLOTS = 86400, 48
_HALF_LIFE_DAYS = 14.0  # weather and daylight change over about that time
_LEAST_LIKE_DAYS = 4  # fewer say less about their kind than all days together do
_LEAST_TAIL_SAMPLES = 5
_LEAST_SPREAD = 0.1  # of a site's mean spread, for the hours in which its history stands still
_MEAN_WIDTH, _SPREAD_WIDTH = 0.7, 2.0  # of the smoothing, in slots
_MOST_DAILY_CORRELATION = 0.7  # a few weeks cannot tell a higher one
_TAIL = 0.975  # the quantile for which the error of the fit is covered exactly


def is_day_off(days: pd.DatetimeIndex, holidays: Sequence[str]) -> Bools:
    """Return which of these midnights begin a Saturday, a Sunday or a holiday."""
    return np.asarray((days.dayofweek >= 5) | days.isin(pd.DatetimeIndex(holidays)))


class Calendar:
    """Each row's half hour, day and weight, in a history for the `date`, if there is one."""

    def __init__(
        self, index: pd.DatetimeIndex, step_s: float, date: str | None, holidays: Sequence[str]
    ) -> None:
        middle = index.tz_localize(None) + pd.Timedelta(seconds=step_s / 2)
        self.day, days = pd.factorize(middle.normalize())
        self.slot = ((middle - days[self.day]).total_seconds() * SLOTS // DAY_S).to_numpy(int)
        self.step_s, self.weight = step_s, np.ones(len(index))
        self.kinds = [np.ones(len(index), bool)]
        if date is not None:
            age = abs((days - pd.Timestamp(date)).days.to_numpy())
            # The same season of another year counts like days that are a half-life old.
            age = np.minimum(age, abs((age + 182) % 365.25 - 182) + _HALF_LIFE_DAYS)
            self.weight = (0.5 ** ((age - age.min()) / _HALF_LIFE_DAYS))[self.day]
            is_off = is_day_off(days, holidays)[self.day]
            self.kinds = [~is_off, is_off]

    def n_days(self, rows: Bools) -> float:
        """Return how many whole days of equal weight these rows are worth (Kish, 1965)."""
        by_day = np.bincount(self.day[rows], self.weight[rows])
        whole = np.count_nonzero(rows) * self.step_s / DAY_S
        return float(min(by_day.sum() ** 2 / (by_day @ by_day + 1e-300), whole))

    def spell(self, residual: Floats) -> float:
        """Return by what factor spells of like days, as of weather, add to the error of a mean.

        For daily means with the lag-1 correlation r, that is 1 + 2r / (1 − r) on their share of the
        variance. A trend, such as that of daylight in spring, shows as a high r.
        """
        known = ~np.isnan(residual)
        day, values = self.day[known], residual[known] - residual[known].mean()
        means = np.bincount(day, values) / np.maximum(np.bincount(day), 1)
        r = np.clip(means[1:] @ means[:-1] / (means @ means + 1e-300), 0, _MOST_DAILY_CORRELATION)
        return float(1 + means[day].var() / (values.var() + 1e-300) * 2 * r / (1 - r))

    def smoothed(self, values: Floats, rows: Bools, width: float) -> Floats:
        """Return the weighted mean of these `rows` in each half hour and its neighbours."""
        weight, values = self.weight[rows], values[rows]
        sums, counts = (
            ndimage.gaussian_filter1d(np.bincount(self.slot[rows], part, SLOTS), width, mode="wrap")
            for part in (weight * values, weight)
        )
        return (sums + 1e-6 * values.mean()) / (counts + 1e-6)


def widening(n_days: float) -> float:
    """Return the factor on a spread that covers the error of a fit to so many days.

    It is that of Student's prediction interval. A day counts as one sample, since all its readings
    share its weather and its habits.
    """
    n = max(n_days, 3.0)
    return float(special.stdtrit(n - 1, _TAIL) / special.ndtri(_TAIL) * ((n + 1) / (n - 1)) ** 0.5)


class Pattern:
    """One site's power as `mean` + `spread` · `shape`(score). The first two are by slot.

    `residual` is each reading's departure from the mean in spreads, or NaN where that says nothing.
    Unless the site `has_weekends`, every kind of day is fitted to all days.
    """

    def __init__(self, power: Floats, calendar: Calendar, *, has_weekends: bool) -> None:
        read, slot = ~np.isnan(power), calendar.slot
        self.residual, self.scale = np.full((2, len(power)), np.nan)
        means, spreads, n_days = [], [], []
        for kind in calendar.kinds:
            is_enough = np.count_nonzero(read & kind) * calendar.step_s >= _LEAST_LIKE_DAYS * DAY_S
            rows = read & kind if has_weekends and is_enough else read
            mean = calendar.smoothed(power, rows, _MEAN_WIDTH)
            # The mean absolute deviation, as a few peaks would sway a variance.
            spread = calendar.smoothed(abs(power - mean[slot]), rows, _SPREAD_WIDTH)
            least = _LEAST_SPREAD * spread.mean() + 1e-12
            # The still hours, such as a PV plant's nights, would thin the tails of the others.
            moves = kind & ((spread > least) | (spread.max() <= least))[slot]
            spread = np.maximum(spread, least)
            self.scale[moves] = spread[slot[moves]]
            self.residual[moves] = (power - mean[slot])[moves] / self.scale[moves]
            n_days.append(calendar.n_days(rows))
            means.append(mean)
            spreads.append(spread)
        spell, known = calendar.spell(self.residual), ~np.isnan(self.residual)
        factors = np.array([widening(n / spell) for n in n_days])
        # The kinds of day share a shape. Stretching its scores widens a long tail the most.
        self.mean, self.widening = np.ravel(means), float(factors.min())
        self.spread = np.ravel(np.array(spreads) * factors[:, None] / self.widening)
        self.shape = _shape(self.residual[known], calendar.weight[known], SCORES * self.widening)


def _shape(residual: Floats, weight: Floats, scores: Floats) -> Floats:
    """Return the residual's quantiles at `scores`, extended in straight lines past the data."""
    order = np.argsort(residual)
    below = (np.cumsum(weight[order]) - weight[order] / 2) / weight.sum()
    n_samples = weight.sum() ** 2 / (weight @ weight)
    reach = max(-special.ndtri(min(_LEAST_TAIL_SAMPLES / n_samples, 0.5)), 1.0)

    def at(some: Floats) -> Floats:
        return np.interp(special.ndtr(some), below, residual[order])

    low, inner_low, inner_high, high = at(np.array([-reach, 1 - reach, reach - 1, reach]))
    slope = np.where(scores > 0, high - inner_high, low - inner_low)
    return at(np.clip(scores, -reach, reach)) + np.maximum(abs(scores) - reach, 0) * slope


class Dependence:
    """Sums, a site at a time, from which persistence and correlation follow."""

    def __init__(self, calendar: Calendar) -> None:
        # Rows: Σ size·score, Σ size, Σ size², Σ (size·score)², over the sites that were read.
        self._calendar, self._sums = calendar, np.zeros((4, len(calendar.slot)))
        self._lagged = self._size = 0.0

    def add(self, pattern: Pattern) -> None:
        """Take in one site. It counts by its spread at each time."""
        read, size = ~np.isnan(pattern.residual), np.nan_to_num(pattern.scale)
        score = np.zeros(len(read))
        rank = pd.Series(pattern.residual[read]).rank().to_numpy()
        score[read] = special.ndtri((rank - 0.5) / read.sum())
        if score.any():
            score /= score[read].std()
            size *= read
            self._sums += [size * score, size, size**2, (size * score) ** 2]
            n_pairs = max(np.count_nonzero(read[1:] & read[:-1]), 1)
            self._lagged += size.mean() * float(score[1:] @ score[:-1]) / n_pairs
            self._size += size.mean()

    def persistence(self) -> float | None:
        """Return the mean correlation of a score with the next, if any site moves."""
        return float(np.clip(self._lagged / self._size, 0, 0.999)) if self._size else None

    def correlation(self) -> tuple[float, Floats] | None:
        """Return the mean correlation between sites, overall and by half hour, if any two move."""
        (total, size, size2, square), calendar = self._sums, self._calendar
        shared, pairs = total**2 - square, size**2 - size2
        if pairs.sum() <= 1e-9 * size2.sum():
            return None
        overall = (calendar.weight @ shared) / (calendar.weight @ pairs)
        every, prior = np.ones(len(pairs), bool), 1e-3 * pairs.mean()
        above, below = (calendar.smoothed(part, every, _SPREAD_WIDTH) for part in (shared, pairs))
        by_slot = (above + prior * overall) / (below + prior)
        return float(np.clip(overall, 0, 0.999)), np.clip(by_slot, 0, 0.999)
