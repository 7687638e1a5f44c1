"""Splits a meter file into the days to replay, and for each the history that the utility has."""

from dataclasses import dataclass
from datetime import date

import numpy as np
import pandas as pd
from pandapower import pandapowerNet
from scipy import ndimage

from pp_netsafe.common.series import seconds_of_day
from pp_netsafe.errors import InputError
from pp_netsafe.loads import DAY_S, LEAST_HISTORY_DAYS, LoadModel, meters

USUAL_DAYS = 8
_BRIDGED_S = 1800.0  # a replay needs a reading within this of each of its times
_MARGIN = pd.Timedelta(hours=3)  # of rows around a run, to interpolate in


@dataclass(frozen=True)
class ReplayDay:
    """One day's run on measured load."""

    begin: pd.Timestamp
    history: pd.DataFrame  # the rows of earlier days, which are all that the utility has
    actual: pd.DataFrame  # the rows around the run, which only the world has
    interval_s: float

    @property
    def date(self) -> date:
        """The day on which the run begins."""
        return self.begin.date()

    @property
    def clock(self) -> str:
        """The time of day at which the run begins."""
        return f"{self.begin:%H:%M:%S}"

    def seed(self, seed: int) -> int:
        """Return this day's own seed, so that days share no random numbers."""
        return seed * 10**7 + self.date.toordinal()


def wanted_days(words: tuple[str, ...]) -> int | list[date]:
    """Return what `--replay-days` asks for: a number of days at the file's end, or dates."""
    if not words:
        return USUAL_DAYS
    if len(words) == 1 and words[0].isdecimal() and 0 < int(words[0]) < 10_000:
        return int(words[0])
    try:
        return sorted({date.fromisoformat(word) for word in words})
    except ValueError:
        raise InputError(
            f"--replay-days is {' '.join(words)!r}. Give one number of days, such as 4, "
            "or dates, such as 2024-06-10 2024-06-11."
        ) from None


class MeterRecord:
    """A file of meters, laid over one net."""

    def __init__(
        self, name: str, power_mw: pd.DataFrame, net: pandapowerNet, meters_by: str | None
    ) -> None:
        self._name, self._power_mw = name, power_mw
        self._interval_s = meters.interval_s(power_mw, name)
        site = meters.match(net, LoadModel(net, storage=True), power_mw.columns.tolist(), meters_by)
        # (rows, metered buses)
        self._is_read = np.column_stack(
            [~np.isnan(meters.total(power_mw.iloc[:, site == at])) for at in np.unique(site)]
        )
        reach = max(int(_BRIDGED_S // self._interval_s), 1)
        near = ndimage.maximum_filter1d(self._is_read, 2 * reach + 1, axis=0, mode="constant")
        self._is_bridged = near.all(axis=1)

    def days(self, words: tuple[str, ...], start: str | None, duration_s: float) -> list[ReplayDay]:
        """Return the days that `--replay-days` asks for. Without `start`, runs span the peak."""
        start_s = self._before_peak(duration_s) if start is None else seconds_of_day("start", start)
        offset, duration = (pd.Timedelta(seconds=s) for s in (start_s, duration_s))
        if isinstance(wanted := wanted_days(words), list):
            begins = [pd.Timestamp(day) + offset for day in wanted]
            for begin in begins:
                if obstacle := self._obstacle(begin, duration):
                    raise InputError(f"{obstacle} Choose other --replay-days.")
        else:
            every = self._power_mw.index.normalize().unique() + offset
            obstacles = {begin: self._obstacle(begin, duration) for begin in every}
            begins = [begin for begin, obstacle in obstacles.items() if not obstacle][-wanted:]
            if not begins:
                raise InputError(
                    f"{obstacles[every[-1]]} No earlier day will do either. Give at least "
                    f"{LEAST_HISTORY_DAYS + 1} whole days, or change --start or --hours."
                )
            if words and len(begins) < wanted:
                raise InputError(
                    f"--replay-days is {wanted}, and {self._name} has only {len(begins)} that are "
                    f"complete and follow {LEAST_HISTORY_DAYS} days of history. Lower it."
                )
        return [
            ReplayDay(
                begin,
                self._power_mw.iloc[: self._n_earlier(begin)],
                self._power_mw.loc[begin - _MARGIN : begin + duration + _MARGIN],
                self._interval_s,
            )
            for begin in begins
        ]

    def _before_peak(self, duration_s: float) -> float:
        """Return the quarter of an hour that begins the mean day's heaviest run."""
        power, index = self._power_mw, self._power_mw.index
        total = power.fillna(power.mean()).sum(axis=1)
        by_quarter = total.groupby(index.hour * 4 + index.minute // 15).mean()
        usual = np.interp(np.arange(96), by_quarter.index, by_quarter, period=96)
        width = int(np.clip(round(duration_s / 900), 1, 96))
        sums = np.convolve(np.tile(usual, 2), np.ones(width), "valid")[:96]
        return 900.0 * int(np.argmax(sums)) if width < 96 else 0.0

    def _n_earlier(self, begin: pd.Timestamp) -> int:
        """Return how many rows have ended by the midnight before `begin`."""
        last = begin.normalize() - pd.Timedelta(seconds=self._interval_s)
        return int(self._power_mw.index.searchsorted(last, side="right"))

    def _obstacle(self, begin: pd.Timestamp, duration: pd.Timedelta) -> str | None:
        """Say why a run cannot begin then, if it cannot."""
        index, interval = self._power_mw.index, pd.Timedelta(seconds=self._interval_s)
        run = f"the run from {begin:%Y-%m-%d %H:%M}"
        if begin < index[0] or begin + duration > index[-1] + interval:
            span = f"{index[0]:%Y-%m-%d %H:%M} to {index[-1] + interval:%Y-%m-%d %H:%M}"
            return f"{self._name} covers {span}, and not {run}."
        n_read = self._is_read[: self._n_earlier(begin)].sum(axis=0).min()
        if (n_days := n_read * self._interval_s / DAY_S) < LEAST_HISTORY_DAYS:
            return (
                f"{self._name} has a bus with only {np.floor(10 * n_days) / 10:g} days of readings "
                f"before the day of {run}, and the utility needs {LEAST_HISTORY_DAYS}."
            )
        rows = index.slice_indexer(begin - 1.5 * interval, begin + duration + interval)
        if not self._is_bridged[rows].all():
            return f"{self._name} has a gap of over an hour in {run}."
        return None
