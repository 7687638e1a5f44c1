"""Choose one column of values, and read it against the time."""

import datetime as dt
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pp_netsafe.common.arrays import Floats, Ints
from pp_netsafe.errors import InputError, listed
from pp_netsafe.io.files import option, warn
from pp_netsafe.io.table import cells, times, weather
from pp_netsafe.io.table.dates import EPOCH, date_text, parse_dates
from pp_netsafe.io.table.reader import Table

Day = str | int | dt.date


@dataclass(frozen=True)
class Samples:
    """A file's samples in order of time. Times count from midnight of the first or chosen day."""

    time_s: Floats  # runs on evenly through a clock change, if the file has UTC offsets
    clock_s: Floats
    values: Floats
    lines: Ints
    parsed: times.Times
    has_day: bool = False  # the user chose the day, so no clock time means the next one

    def locate(self, start: str | float | dt.time) -> float:
        """Return the time at which the clock first shows `start`."""
        clock_s = times.start_seconds(start)
        is_tomorrow = clock_s < self.clock_s[0] and clock_s + times.DAY_S <= self.clock_s[-1]
        if self.parsed.has_clock and is_tomorrow and not self.has_day:
            clock_s += times.DAY_S
        at = np.searchsorted(np.maximum.accumulate(self.clock_s)[:-1], clock_s)
        return float(clock_s + self.time_s[at] - self.clock_s[at])


def find_time(table: Table) -> list[int]:
    """Return the time columns. If no header names one, take the first rising column."""
    numeric = [column for column, kind in enumerate(table.kinds) if kind == "number"]
    if (found := times.time_columns(table)) or len(numeric) < 2:
        return found
    for column in numeric:
        values = pd.Series(table.sample_numbers(column)).dropna()
        if len(values) > 1 and (values.diff().iloc[1:] > 0).mean() >= 0.9 and values.min() >= 0:
            return [column]
    return []


def value_columns(table: Table, time: list[int]) -> list[int]:
    """Return the columns of numbers. If some have a header, ignore those without."""
    found = [c for c, kind in enumerate(table.kinds) if kind == "number" and c not in time]
    named = [c for c, kind in enumerate(table.kinds) if kind == "blank" and table.header[c]]
    return [column for column in found if table.header[column]] or found or named


def choose_column(table: Table, columns: list[int], name: str | None, *hints: str) -> int:
    """Return the column called `name`, or else the only one, or the only one that fits a hint."""
    if name is not None:
        return table.find_column(name)
    for hint in ("", *hints):
        fitting = [column for column in columns if re.search(hint, table.heading(column))]
        if len(fitting) == 1:
            return fitting[0]
    if not columns:
        raise InputError(f"{table.name} has no column of values beside the time. Add one.")
    raise InputError(
        f"{table.name} has numbers in the columns {listed(map(table.column_name, columns))}. "
        f"Choose one by its header with {option('column')}."
    )


def choose_day(table: Table, day: Day | None, days: Floats) -> float:
    """Return the one of `days`, which count from 1970, that is a date or a day of the month."""
    dates = [EPOCH + dt.timedelta(days=number) for number in np.unique(days)]
    text = f"{day:%Y-%m-%d}" if isinstance(day, dt.date) else str(day).strip()
    found = [d for d in dates if day is None or text.lstrip("0") in (str(d), str(d.day))]
    if len(found) != 1:
        raise InputError(
            f"{table.name} holds {len(dates)} day(s), from {dates[0]} to {dates[-1]}"
            f"{'' if day is None else f', and {day!r} does not name one of them'}. "
            f"Choose one, as in {option('day', str(dates[0]))}."
        )
    return (found[0] - EPOCH).days


def day_column(table: Table, day: Day | None, date_order: str | None) -> int | None:
    """Return the column whose header is `day`, or None if the headers are no dates."""
    matches = (cells.TIME.fullmatch(cells.lowered(date_text(header))) for header in table.header)
    dates = pd.Series({c: m["date"] for c, m in enumerate(matches) if m and m["date"]})
    if dates.empty:
        return None

    def error(at: int, problem: str) -> InputError:
        return InputError(f"{table.name}: the header {dates.iloc[at]!r} {problem}.")

    days = parse_dates(dates.tolist(), date_order, dates_matter=False, error=error)
    is_chosen = days == choose_day(table, day, days[~np.isnan(days)])
    return choose_column(table, dates.index[is_chosen].tolist(), None)


def read_samples(
    table: Table,
    time: list[int],
    column: int,
    day: Day | None,
    date_order: str | None,
    *,
    may_be_typical: bool = False,
) -> Samples:
    """Read one column against the time. `day` picks the midnight that times count from.

    With `may_be_typical`, the months of a typical year are joined, and `day` may be in any year.
    """
    block = table.read(time if table.kinds[time[-1]] == "time" else ())
    block = block[block[[*time, column]].notna().any(axis=1)]  # the rest hold only stray cells
    if block.empty:
        raise InputError(f"{table.name} has a header but no data. Export it again.")
    codes, distinct = times.time_cells(table, block, time)
    stamps = pd.Series(np.array(distinct, dtype=object)[codes], block.index, name=time[-1])
    _mark_closing_midnight(stamps)
    parsed = times.parse_times(table, stamps, date_order, dates_matter=day is not None)
    clock_s = parsed.local_s
    if parsed.has_dates:
        if may_be_typical and (typical := weather.as_one_year(clock_s, stamps)):
            clock_s, year = typical
            day = day and re.sub(r"^(?:\d{4}-)?(\d\d-\d\d)\b.*", rf"{year}-\1", str(day))
        days = clock_s // times.DAY_S
        first_day = days.min() if day is None else choose_day(table, day, days)
        clock_s = clock_s - times.DAY_S * first_day
    elif day is not None:
        raise InputError(f"{table.name} has no dates. Leave out {option('day')}.")
    elif parsed.has_clock:
        past_midnight = np.diff(clock_s, prepend=clock_s[0]) < -times.DAY_S / 2
        clock_s = clock_s + times.DAY_S * np.cumsum(past_midnight)
    time_s = clock_s
    if parsed.offset_s is not None:
        time_s = clock_s - (parsed.offset_s - parsed.offset_s[np.argmin(np.abs(clock_s))])
    order = np.argsort(time_s, kind="stable")
    values, lines = table.numbers(block[column]), block.index.to_numpy()
    return Samples(time_s[order], clock_s[order], values[order], lines[order], parsed, bool(day))


def read_untimed(table: Table, column: int, step_s: float, day: Day | None) -> Samples:
    """Read one column of a table without times, whose rows are `step_s` apart."""
    if day is not None:
        raise InputError(f"{table.name} has no dates. Leave out {option('day')}.")
    block = table.read()
    lines, values = block.index.to_numpy(), table.numbers(block[column])
    if len(skipped := np.flatnonzero(np.diff(lines) == 2)) and len(skipped) < len(lines) - 1:
        warn(
            f"{table.name}, line {lines[skipped[0]] + 1} is empty and was skipped. If a sample is "
            "missing there, write NaN, so that the later ones keep their times."
        )
    time_s = np.arange(len(lines), dtype=np.float64) * step_s
    return Samples(time_s, time_s, values, lines, times.Times(time_s, has_clock=False))


def _mark_closing_midnight(stamps: pd.Series) -> None:
    """Respell a midnight after 23:59 as 24:00:00, whichever date or number stands for it."""
    texts = [cells.trimmed(cell) for cell in stamps.iloc[-2:]]
    before = re.fullmatch(r"(.*)(?:23:59[:\d.]*|11:59[:\d.]* ?PM)", texts[0])
    midnight = r"(.*[ T])?((0?0|24):00[:0.]*|12:00[:0.]* ?AM)|[01]|\S*1900\S*"
    if before and re.fullmatch(midnight, texts[-1]):
        stamps.iloc[-1] = f"{before[1]}24:00:00"


def refuse_repeats(table: Table, slots: Floats, values: Floats, lines: Ints) -> None:
    """Refuse two different values for one time. `slots` is sorted."""
    clash = np.flatnonzero((np.diff(slots) == 0) & (np.diff(values) != 0))
    if len(clash):
        at = clash[0]
        raise InputError(
            f"{table.name}, lines {lines[at]} and {lines[at + 1]} give {values[at]:g} and "
            f"{values[at + 1]:g} for the same time. Remove one. If a clock change repeats the "
            "hour, add UTC offsets to the times; if the times lack their seconds, add those."
        )
