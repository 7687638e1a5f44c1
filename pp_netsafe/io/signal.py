"""Read a regulation signal, such as PJM's RegD."""

import datetime as dt
import math
import re

import numpy as np
import pandas as pd

from pp_netsafe.common import checks
from pp_netsafe.common.arrays import Floats
from pp_netsafe.errors import InputError
from pp_netsafe.io.files import MB, FilePath, option, warn
from pp_netsafe.io.table import DAY_S, Table, cells, clock_text, open_table, series, usual_step

MAX_BYTES = 100 * MB
MAX_SAMPLES = 10_000_000
MAX_OVERSHOOT = 0.05
MAX_FILLED_GAP_S = 10.0
REGD_STEP_S = 2.0

_COLUMN_HINTS = ("reg.?d|dynamic", "signal|reg|value")
_ROW_NUMBER_HEADER = re.compile("|#|i|k|n|no|id|index|row|sample|step|unnamed: 0")


def read_regulation_signal(
    path: FilePath,
    *,
    start: str | float | dt.time | None = None,
    hours: float | None = None,
    day: series.Day | None = None,
    scale_mw: float | None = None,
    step_s: float | None = None,
    sheet: str | None = None,
    column: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
) -> pd.Series:
    """Return a signal in [−1, 1], indexed by evenly spaced seconds from the window's start.

    `start` ("HH:MM[:SS]", or seconds on the file's time axis) and `hours` choose the window.
    `day` (a date, or a day of the month) chooses among several days. A signal in MW is
    divided by `scale_mw`. `step_s` is the step of a file without times, 2 s by default.
    `sheet`, `column`, `decimal` ("." or ",") and `date_order` ("dmy" or "mdy") settle what
    the file leaves open; an error asks for each when it is needed.
    """
    length_s = None if hours is None else 3600 * checks.positive("hours", hours)
    scale_mw = None if scale_mw is None else checks.positive("scale_mw", scale_mw)
    step_s = None if step_s is None else checks.positive("step_s", step_s)
    with open_table(path, MAX_BYTES, sheet=sheet, usual_sheet="Dynamic", decimal=decimal) as table:
        time = series.find_time(table)
        position = series.day_column(table, day, date_order) if column is None else None
        if position is None:
            columns = series.value_columns(table, time)
            position = series.choose_column(table, columns, column, *_COLUMN_HINTS)
        else:
            day = None  # it chose the column, and does not apply to the rows
        if time and not _counts_rows(table, time[0], step_s):
            samples = series.read_samples(table, time, position, day, date_order)
        else:
            samples = series.read_untimed(table, position, step_s or REGD_STEP_S, day)
    values = _normalised(table, position, samples, scale_mw)
    step_s = _step(table, samples, step_s)
    first_s, count = _window(table, samples, step_s, start, length_s, one_day=day is not None)
    signal = _resample(table, samples, values, first_s, step_s, count)
    return pd.Series(signal, pd.Index(np.arange(count) * step_s, name="time_s"), name="signal")


def _counts_rows(table: Table, column: int, step_s: float | None) -> bool:
    """Tell whether a column of 0, 1, 2, ... numbers the rows, as pandas's index does."""
    is_unnamed = any(table.header) and _ROW_NUMBER_HEADER.fullmatch(table.heading(column))
    texts = [cells.trimmed(row[column]) for row in table.sample[:3]]
    if not is_unnamed or texts not in (["0", "1", "2"], ["1", "2", "3"]):
        return False
    if step_s is None:
        raise InputError(
            f"{table.name}: column {table.column_name(column)} could count rows or seconds. "
            f"Give the time between samples, as in {option('step_s', 2)}."
        )
    return True


def _normalised(
    table: Table, column: int, samples: series.Samples, scale_mw: float | None
) -> Floats:
    words = cells.snake_case(table.heading(column)).split("_")
    known = samples.values[~np.isnan(samples.values)]
    is_nominal = any(len(known) and np.abs(known - hz).max() < 1 for hz in (50, 60))
    if {"hz", "mhz"} & set(words) or (is_nominal and not {"mw", "kw"} & set(words)):
        raise InputError(
            f"{table.name}: column {table.column_name(column)} is the grid's frequency, and no "
            "regulation signal. Give the operator's signal, or apply your droop curve first."
        )
    remedy = f"give the power that stands for 1 with {option('scale_mw')}"
    if scale_mw is None and {"mw", "kw"} & set(words):
        raise InputError(f"{table.name}: column {table.column_name(column)} is a power; {remedy}.")
    values = samples.values / ((scale_mw or 1.0) * (1000 if "kw" in words else 1))
    if (np.abs(values) > 1 + MAX_OVERSHOOT).any():
        at = np.nanargmax(np.abs(values))
        problem = f"lies outside ±1. If the signal is in MW, {remedy}"
        if scale_mw is not None:
            problem = f"lies outside ±{scale_mw:g} MW. Correct it, or raise {option('scale_mw')}"
        raise table.error(samples.lines[at], column, samples.values[at], problem)
    return np.clip(values, -1, 1)


def _step(table: Table, samples: series.Samples, given_s: float | None) -> float:
    step_s = usual_step(samples.time_s)
    if math.isnan(step_s):
        raise InputError(f"{table.name} has only one sample, and a signal needs at least two.")
    # Averaging the ordinary steps removes a logger's jitter.
    steps = np.diff(samples.time_s)
    mean_s = steps[np.abs(steps - step_s) < step_s / 4].mean()
    step_s = float(f"{mean_s:.2g}" if np.ptp(steps[steps < 1.25 * step_s]) > 1e-4 else mean_s)
    step_s = round(step_s if abs(step_s / mean_s - 1) < 0.005 else float(mean_s), 6)
    if step_s < 1e-3:
        raise InputError(f"{table.name} has a step below 1 ms. Give the times in seconds.")
    if given_s is not None and not math.isclose(step_s, given_s, rel_tol=1e-3):
        raise InputError(
            f"{table.name} has its own times, {step_s:g} s apart. Leave out {option('step_s')}."
        )
    return step_s


def _window(
    table: Table,
    samples: series.Samples,
    step_s: float,
    start: str | float | dt.time | None,
    length_s: float | None,
    one_day: bool,
) -> tuple[float, int]:
    """Return the time of the window's first sample, and the number of samples."""
    begin_s, end_s = samples.time_s[0], samples.time_s[-1] + step_s
    last_s = samples.clock_s[-1]
    if last_s > 0 and last_s % DAY_S == 0 and (samples.parsed.has_clock or last_s == DAY_S):
        end_s -= step_s  # a closing 24:00:00 belongs to the next day
    first_s = max(begin_s, 0.0) if one_day else begin_s
    if start is not None:
        first_s = samples.locate(start)
    if length_s is None:
        length_s = (min(end_s, samples.locate(DAY_S)) if one_day else end_s) - first_s
    slack_s = step_s / 4
    if first_s < begin_s - slack_s or first_s + length_s > end_s + slack_s or length_s <= 0:
        raise InputError(
            f"{table.name} covers {clock_text(begin_s)} to {clock_text(end_s)}, but the window is "
            f"{clock_text(first_s)} to {clock_text(first_s + max(length_s, 0))}. "
            f"Change {option('start')} or {option('hours')}."
        )
    count = max(math.ceil(length_s / step_s - 0.25), 1)
    if count > MAX_SAMPLES:
        raise InputError(
            f"{table.name} spans {count:,} steps up to line {samples.lines[-1]}, and the limit is "
            f"{MAX_SAMPLES:,}. Check the times, or shorten the window with {option('hours')}."
        )
    # Between two samples, the earlier one still holds.
    return begin_s + math.floor((first_s - begin_s) / step_s + 0.25) * step_s, count


def _resample(
    table: Table, samples: series.Samples, values: Floats, first_s: float, step_s: float, count: int
) -> Floats:
    """Return the window's values. Faults outside the window do not matter."""
    known = ~np.isnan(values)
    if not known.any():
        raise InputError(f"{table.name} has no values in the signal's column. Fill it in.")
    values, lines = values[known], samples.lines[known]
    exact = (samples.time_s[known] - first_s) / step_s
    slots = np.round(exact)
    inside = (slots >= 0) & (slots < count)
    if (uneven := inside & (np.abs(exact - slots) > 0.25)).any():
        raise InputError(
            f"{table.name}, line {lines[np.argmax(uneven)]}: the time is off the file's step of "
            f"{step_s:g} s. Correct it, or resample the signal to one step."
        )
    series.refuse_repeats(table, slots[inside], values[inside], lines[inside])
    _check_gaps(table, slots, lines, first_s, step_s, count)
    return np.interp(np.arange(count), slots, values)


def _check_gaps(
    table: Table, slots: Floats, lines: np.ndarray, first_s: float, step_s: float, count: int
) -> None:
    edges = np.concatenate([[min(slots[0], 0) - 1], slots, [max(slots[-1] + 1, count)]])
    missing_s = (np.diff(edges) - 1) * step_s
    gaps = np.flatnonzero((missing_s > 0) & (edges[1:] > 0) & (edges[:-1] < count - 1))
    if not len(gaps):
        return
    at = gaps[np.argmax(missing_s[gaps])]
    place = f"after line {lines[at - 1]}" if at else f"before line {lines[0]}"
    gap = f"{missing_s[at]:g} s from {clock_text(first_s + (edges[at] + 1) * step_s)}, {place}"
    if missing_s[at] > MAX_FILLED_GAP_S:
        is_hour = missing_s[at] == 3600
        hint = " If it is a clock change, add UTC offsets to the times." if is_hour else ""
        raise InputError(
            f"{table.name} has a gap of {gap}. Fill it, or choose a window beside it with "
            f"{option('start')} and {option('hours')}.{hint}"
        )
    warn(f"{table.name}: {len(gaps)} short gap(s) were interpolated. The longest is {gap}.")
