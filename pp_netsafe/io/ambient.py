"""Read outdoor temperature over time."""

import datetime as dt
import re

import numpy as np
import pandas as pd

from pp_netsafe.common.arrays import Floats
from pp_netsafe.errors import InputError, listed
from pp_netsafe.io.files import MB, FilePath, option, warn
from pp_netsafe.io.table import Table, clock_text, open_table, series, usual_step, weather

MAX_BYTES = 100 * MB
COLDEST_C, HOTTEST_C = -70.0, 60.0

_FAHRENHEIT = re.compile(r"fahrenheit|(?<![a-z])(deg|te?mp)?f(?![a-z])")
_KELVIN = re.compile(r"kelvin|(?<![a-z])k(?![a-z])")
_COLUMN_HINTS = ("temp|tmp|ambient|outdoor|°", "ambient|outdoor|outside|air|dry", "^temp")
_NOT_AIR = re.compile(r"uncert|source|flag|quality|dew|wet.?bulb")
_NO_TEMPERATURE = re.compile(
    r"irradi|radiation|strahlung|humid|feuchte|pressure|precip|speed|%|w/m|m/s"
    r"|(?<![a-z])([gd][hn]i|g\(\w\)|rh|wind|rain|hpa|[km]wh?)(?![a-z])"
)
_NO_READING = (-999, -999.9, -9900, -9999, 999.9, 9999, 9999.9)
_EPW_NO_READING = 99.9


def read_ambient(
    path: FilePath,
    *,
    start: str | float | dt.time | None = None,
    day: series.Day | None = None,
    sheet: str | None = None,
    column: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
) -> pd.Series:
    """Return outdoor temperature in °C, indexed by seconds from `start`.

    The file is a table of times and temperatures, or a TMY3 or EPW weather file.

    The samples need not be regular. If none falls on `start`, the one before it is kept, at a
    negative time, so that interpolation is right from 0 on. Without `start`, time counts from
    the first sample, or from midnight of `day`. The options are those of the signal reader.
    """
    with open_table(path, MAX_BYTES, sheet=sheet, decimal=decimal) as table:
        time = series.find_time(table)
        if not time:
            raise InputError(f"{table.name} has no column of times. Add one, named time.")
        columns = series.value_columns(table, time)
        columns = [c for c in columns if not _NOT_AIR.search(table.heading(c))] or columns
        columns = [c for c in columns if column or _may_be_temperature(table, c)]
        if not columns and column is None:
            raise InputError(
                f"{table.name} has no column of temperatures among "
                f"{listed(map(repr, table.header))}. Add one, or name it with {option('column')}."
            )
        position = series.choose_column(table, columns, column, *_COLUMN_HINTS)
        samples = series.read_samples(table, time, position, day, date_order, may_be_typical=True)
    if not samples.parsed.has_unit and usual_step(samples.time_s) <= 60:
        raise InputError(
            f"{table.name}: the times in column {table.column_name(time[0])} could be seconds, "
            "minutes or hours. Name the column time_s, time_min or time_h."
        )
    time_s, celsius = _valid_samples(table, samples, _celsius(table, position, samples))
    if start is None and day is None:
        start_s = samples.time_s[0]
    else:
        start_s = samples.locate(0 if start is None else start)
    if not samples.time_s[0] <= start_s <= samples.time_s[-1]:
        raise InputError(
            f"{table.name} covers {clock_text(time_s[0])} to {clock_text(time_s[-1])}, but the "
            f"run starts at {clock_text(start_s)}. Change {option('start')}, or extend the file."
        )
    first = max(int(np.searchsorted(time_s, start_s, side="right")) - 1, 0)
    index = pd.Index(time_s[first:] - start_s, name="time_s")
    return pd.Series(celsius[first:], index, name="ambient_c")


def _may_be_temperature(table: Table, column: int) -> bool:
    """Rule out other weather by its header, and sunshine or rain by its many zeros."""
    heading, values = table.heading(column), table.sample_numbers(column)
    is_often_0 = (values == 0).sum() > max(5, len(values) / 3)
    return bool(
        re.search("te?mp|°", heading) or not (is_often_0 or _NO_TEMPERATURE.search(heading))
    )


def _celsius(table: Table, column: int, samples: series.Samples) -> Floats:
    is_missing = np.isin(samples.values, _NO_READING)
    if table.header[column] == weather.EPW_TEMPERATURE:
        is_missing |= samples.values == _EPW_NO_READING
    celsius = np.where(is_missing, np.nan, samples.values)
    heading = table.heading(column)
    title_says = re.search(r"°\s?F\b|(?i:fahrenheit)", table.title)
    if _FAHRENHEIT.search(heading) or (title_says and not re.search(r"[°_(\[]c\b", heading)):
        celsius = (celsius - 32) / 1.8
    elif _KELVIN.search(heading):
        celsius = celsius - 273.15
    problem = "is no outdoor temperature. Correct it, or put the unit (°F or K) in the header"
    as_written = pd.Series(samples.values, samples.lines, name=column)
    table.refuse(as_written, (celsius < COLDEST_C) | (celsius > HOTTEST_C), problem)
    return celsius


def _valid_samples(table: Table, samples: series.Samples, celsius: Floats) -> tuple[Floats, Floats]:
    """Return the times and temperatures, without missing values or repeated rows."""
    known = ~np.isnan(celsius)
    if not known.any():
        raise InputError(f"{table.name} has no temperatures. Fill in its column of values.")
    if not known.all():
        warn(
            f"{table.name}: {np.sum(~known)} row(s) without a temperature were left out, "
            f"the first in line {samples.lines[~known][0]}."
        )
    series.refuse_repeats(table, samples.time_s[known], samples.values[known], samples.lines[known])
    time_s, first = np.unique(samples.time_s[known], return_index=True)
    return time_s, celsius[known][first]
