"""Times as files spell them: seconds, clock times, timestamps and spreadsheet serial numbers."""

import datetime as dt
import re
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pp_netsafe.common import checks
from pp_netsafe.common.arrays import Floats
from pp_netsafe.errors import InputError
from pp_netsafe.io.files import option
from pp_netsafe.io.table import cells, date_parts
from pp_netsafe.io.table.dates import SERIAL_OF_EPOCH, date_text, is_placeholder_date, parse_dates
from pp_netsafe.io.table.reader import Table

DAY_S = 86_400
_ZONE_HOURS = {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "cest": 2}
_ZONE_HOURS |= {"eet": 2, "eest": 3, "est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7}
_ZONE_HOURS |= {"mdt": -6, "pst": -8, "pdt": -7, "aest": 10, "aedt": 11}
_UNIT_S = {"ms": 1e-3, "s": 1, "sec": 1, "secs": 1, "second": 1, "seconds": 1, "min": 60}
_UNIT_S |= {"minute": 60, "minutes": 60, "h": 3600, "hr": 3600, "hour": 3600, "hours": 3600}
_NOT_A_TIME = "is not a time. Write it as 13:00:00 or as 2024-01-31 13:00:00"
_TIME_WORDS = {"t", "time", "timestamp", "datetime", "date", "zeit", "datum"}


@dataclass(frozen=True)
class Times:
    """Parsed times. With dates they count from 1970, and otherwise from midnight or from 0."""

    local_s: Floats  # as the clock on the wall shows
    offset_s: Floats | None = None  # ahead of UTC, where the file says
    has_dates: bool = False
    has_clock: bool = True
    has_unit: bool = True  # False for bare numbers, which are taken as seconds


def time_columns(table: Table) -> list[int]:
    """Return the column of times, or those that hold the parts of a time, or nothing."""
    if spread := date_parts.find(table):
        return list(spread.values())
    found = [column for column, kind in enumerate(table.kinds) if kind == "time"]
    numeric = [column for column, kind in enumerate(table.kinds) if kind == "number"]
    if not found:
        named = [column for column in numeric if _names_a_time(table.header[column])]
        if not named:
            _refuse_unknown_times(table)
        return named[:1]
    # Of an interval's two ends, or of UTC and local time, the start and local time serve best.
    found.sort(key=lambda column: bool(re.search("end|utc|gmt|^(to|bis)$", table.heading(column))))
    parts = {column: _time_parts(table, column) for column in found}
    stamps = [column for column in found if parts[column] == {"date", "clock"}]
    dates = [column for column in found if parts[column] == {"date"}]
    dates += [column for column in numeric if table.heading(column) in ("date", "datum")]
    clocks = [column for column in found if parts[column] == {"clock"}]
    options = [[c] for c in stamps] or [list(pair) for pair in zip(dates, clocks, strict=False)]
    if len(options) > 1 and _ends_where_next_begins(table, options[0][-1], options[1][-1]):
        return options[1]
    return options[0] if options else dates[:1] + clocks[:1] or found[:1]


def _ends_where_next_begins(table: Table, end: int, start: int) -> bool:
    """Tell whether two columns are the end and the start of intervals, whatever their headers."""
    pairs = [(cells.match_time(row[end]), cells.match_time(row[start])) for row in table.sample]
    clocks = {
        (_clock_seconds(a), _clock_seconds(b))
        for a, b in pairs
        if a and b and a["hour"] and b["hour"] and a["zone"] == b["zone"]
    }
    lengths = {(a - b) % DAY_S for a, b in clocks}
    is_other_zone = re.search("utc|gmt|local", table.heading(end) + table.heading(start))
    return not is_other_zone and lengths == {usual_step(np.array([b for _, b in clocks]))}


def has_clock(table: Table, columns: list[int]) -> bool:
    """Tell whether the time columns give a time of day, and not only dates."""
    if parts := date_parts.of(table, columns):
        return bool(parts.keys() & {"hour", "clock"})
    if table.kinds[columns[-1]] != "time":
        texts = (cells.trimmed(row[columns[-1]]) for row in table.sample)
        return any(date_text(text) == text for text in texts if text[:1].isdigit())
    return "clock" in _time_parts(table, columns[-1])


def time_cells(
    table: Table, block: pd.DataFrame, columns: list[int]
) -> tuple[NDArray[np.intp], list[Any]]:
    """Return each row's code and the distinct times, so that each is parsed only once."""
    if parts := date_parts.of(table, columns):
        codes, distinct = pd.factorize(date_parts.join(table, block, parts))
        return codes, distinct.tolist()
    codes, distinct = pd.factorize(block[columns[0]], use_na_sentinel=False)
    if len(columns) == 1:
        return codes, [cell if cell == cell else None for cell in distinct.tolist()]
    clock_codes, clocks = pd.factorize(block[columns[1]], use_na_sentinel=False)
    days = [date_text(cell).removesuffix(" 00:00:00") for cell in distinct]
    hours = [re.sub(r"^1(899|90\d)-\S+ ", "", cells.trimmed(cell)) for cell in clocks]
    codes, pairs = pd.factorize(codes * len(hours) + clock_codes)
    return codes, [f"{days[p // len(hours)]} {hours[p % len(hours)]}" for p in pairs.tolist()]


def parse_times(
    table: Table, column: pd.Series, date_order: str | None, dates_matter: bool = True
) -> Times:
    """Parse cells that are indexed by line and named by their column's position."""
    if date_order is not None:
        checks.choice("date_order", date_order, ["dmy", "mdy"])
    # Times that were joined from several columns are text, whatever the last of those holds.
    if table.kinds[column.name] != "time" and not (
        column.name in date_parts.find(table).values()
        or all(cells.kind(cell) == "time" for cell in column)
    ):
        return _from_numbers(table, column)
    parts = []
    for at, cell in enumerate(column):
        try:
            parts.append(_split_time(cell))
        except ValueError as problem:
            raise table.error_at(column, at, str(problem)) from None
    dates, clock_s, offset_s = zip(*parts, strict=True)
    offsets = _all_or_none(table, column, np.array(offset_s), "UTC offset")
    days = parse_dates(dates, date_order, dates_matter, partial(table.error_at, column))
    if _all_or_none(table, column, days, "date") is None:
        return Times(np.array(clock_s), offsets)
    return Times(days * DAY_S + np.array(clock_s), offsets, has_dates=True)


def start_seconds(start: str | float | dt.time) -> float:
    """Return the option `start`, a clock time or a number of seconds, in seconds."""
    if not isinstance(start, str | dt.time):
        return checks.number("start", start, 0)
    clock = re.fullmatch(cells.CLOCK, cells.lowered(start))
    if not clock:
        raise InputError(
            f"start is {start!r}; it must be a clock time, as in {option('start', '13:00')}."
        )
    return _clock_seconds(clock)


def clock_text(seconds: float) -> str:
    """Return 46800 as "13:00:00"."""
    minutes, second = divmod(round(abs(seconds)), 60)
    return f"{'-' if seconds < 0 else ''}{minutes // 60:02}:{minutes % 60:02}:{second:02}"


def usual_step(times_s: Floats) -> float:
    """Return the usual time between distinct samples, or NaN if there is only one."""
    steps = np.sort(np.diff(np.unique(times_s)))
    return float(steps[(len(steps) - 1) // 2]) if len(steps) else np.nan


def _names_a_time(header: str) -> bool:
    name = cells.snake_case(header)
    return name in _UNIT_S or bool(set(name.split("_")) & _TIME_WORDS)


def _refuse_unknown_times(table: Table) -> None:
    """Refuse times in an unknown format, so that the file is not read as having no times."""
    for column in (c for c, kind in enumerate(table.kinds) if kind == "text"):
        for line, text in table.sample_column(column).map(cells.trimmed).items():
            is_meant = _names_a_time(table.header[column]) or re.search(r"\d:\d\d|\d{6}T", text)
            if is_meant and cells.kind(text) == "text":
                raise table.error(line, column, text, _NOT_A_TIME)


def _time_parts(table: Table, column: int) -> set[str]:
    """Return which of a date and a clock time the column's first rows hold."""
    matches = [cells.match_time(row[column]) for row in table.sample]
    found = [match for match in matches if match and match[0]]
    if not any(match["date"] and not is_placeholder_date(match["date"]) for match in found):
        return {"clock"}
    has_clock = any(match["hour"] and _clock_seconds(match) for match in found)
    return {"date", "clock"} if has_clock else {"date"}


def _split_time(cell: Any) -> tuple[str, float, float]:
    """Return the date as text, the seconds since midnight and the UTC offset."""
    # dateutil refuses 24:00, ignores CEST, and takes UTC+01 for an hour behind UTC.
    match = cells.match_time(cell)
    if not match or not match[0]:
        raise ValueError(_NOT_A_TIME)
    seconds = _clock_seconds(match) if match["hour"] else 0.0
    return match["date"] or "", seconds, _offset(match["zone"]) if match["zone"] else np.nan


def _clock_seconds(clock: re.Match[str]) -> float:
    hour = int(clock["hour"])
    if clock["half"]:
        hour = hour % 12 + (12 if clock["half"] == "p" else 0)
    second = float(clock["second"].replace(",", ".")) if clock["second"] else 0.0
    return hour * 3600 + int(clock["minute"]) * 60 + second


def _offset(zone: str) -> float:
    if zone in _ZONE_HOURS:
        return _ZONE_HOURS[zone] * 3600
    match = re.search(r"([+-])(\d\d):?(\d\d)?", zone)
    if not match:
        raise ValueError("has an unknown time zone. Write its offset, such as +01:00")
    return int(f"{match[1]}1") * (int(match[2]) * 3600 + int(match[3] or 0) * 60)


def _all_or_none(table: Table, column: pd.Series, values: Floats, what: str) -> Floats | None:
    lacking = np.isnan(values)
    if lacking.all():
        return None
    minority, article = (lacking, "no") if lacking.mean() <= 0.5 else (~lacking, "a")
    table.refuse(column, minority, f"has {article} {what}, unlike other rows. Write them alike")
    return values


def _from_numbers(table: Table, column: pd.Series) -> Times:
    values = table.numbers(column)
    table.refuse(column, np.isnan(values), "is no time. Fill it in")
    low, high, step = values.min(), values.max(), usual_step(values)
    if 9e8 < low < 4e9 or 9e11 < low < 4e12:  # Unix time, in seconds or milliseconds
        return Times(values / (1e3 if low > 4e9 else 1), np.zeros(len(values)), has_dates=True)
    words = cells.snake_case(table.heading(column.name)).split("_")
    if units := [_UNIT_S[word] for word in words if word in _UNIT_S]:
        return Times(values * units[-1], has_clock=False)
    # A spreadsheet counts days, so its steps are far too small to be seconds.
    if step < 0.05 and low > SERIAL_OF_EPOCH and high < 80_000:
        return Times(np.round((values - SERIAL_OF_EPOCH) * DAY_S), has_dates=True)
    if step < 0.05 and low >= 0 and high <= 1:
        return Times(np.round(values * DAY_S))
    return Times(values, has_clock=False, has_unit=False)
