"""Put a meter export's readings on a regular axis of interval starts."""

import zoneinfo

import numpy as np
import pandas as pd

from pp_netsafe.common.arrays import Bools, Floats, Ints
from pp_netsafe.errors import InputError
from pp_netsafe.io.files import option, warn
from pp_netsafe.io.meters.blocks import Readings, check_size
from pp_netsafe.io.table import DAY_S, Table, cells, clock_text, parse_times, usual_step

_END_WORDS = {"end", "ending", "ende", "he", "bis", "to", "fin"}
_START_WORDS = {"start", "starting", "begin", "beginning", "beginn", "von", "from", "ab", "début"}


def interval_starts(
    table: Table,
    time_cell: pd.Series,
    stamps: str | None,
    zone: zoneinfo.ZoneInfo | None,
    date_order: str | None,
) -> tuple[np.ndarray, int, str]:
    """Return each distinct time as its interval's local start, the step, and the stamps' end."""
    times = parse_times(table, time_cell, date_order)
    if not times.has_dates:
        raise table.error_at(time_cell, 0, "has no date. Write timestamps such as 2024-01-31 13:00")
    local_s, offset_s = np.round(times.local_s), times.offset_s
    if np.isnan(step_s := usual_step(local_s)):
        raise InputError(f"{table.name} has only one time, so its interval is unknown. Add rows.")
    words = set(cells.snake_case(table.heading(time_cell.name)).split("_"))
    if offset_s is None and words & {"utc", "gmt"}:
        offset_s = np.zeros(len(local_s))
    stamps = stamps or _marked_end(table, time_cell, words, local_s, step_s)
    if stamps == "end":
        local_s -= step_s
    utc_s = None if offset_s is None else local_s - offset_s
    if zone is not None:
        if utc_s is None:
            raise InputError(
                f"{table.name} has local times. Leave out {option('timezone')}, or, if they are "
                "in UTC, put UTC in their header."
            )
        utc = pd.to_datetime(utc_s, unit="s", utc=True)
        local_s = utc.tz_convert(zone).tz_localize(None).as_unit("s").astype("int64").to_numpy()
    elif offset_s is not None and not offset_s.any():
        warn(
            f"{table.name} has its times in UTC, and they were kept so. For the local time of "
            f"day, name the zone, as in {option('timezone', 'Europe/Berlin')}."
        )
    if utc_s is not None and step_s > 3600 and not np.ptp(utc_s % step_s):
        local_s = utc_s + (local_s - utc_s)[np.argmin(utc_s)]  # these rows ignore a clock change
    return local_s.astype(np.int64), int(step_s), stamps


def clock_change_days(table: Table, time_cell: pd.Series, date_order: str | None) -> Bools:
    """Mark the days with 23 or 25 numbered hours, which do not say when the clock changed."""
    hours = time_cell.str.extract(r" (\d\d):\d\d:\d\d$")[0].astype(float).fillna(0).to_numpy()
    days = (parse_times(table, time_cell, date_order).local_s - 3600 * hours) // DAY_S
    by_day, last = pd.Series(hours).groupby(days), 23 + (hours.min() > 0)
    top, count = by_day.transform("max"), by_day.transform("nunique")
    is_odd = ((top == last + 1) & (count == 25)) | ((top == last - 1) & (count == 23)) | (top > 24)
    changes: Bools = is_odd.to_numpy() & _may_repeat(pd.to_datetime(days, unit="D"))
    table.refuse(
        time_cell, (hours > 24) & ~changes, "is hour 25 without a clock change. Correct it"
    )
    if changes.any():
        warn(
            f"{table.name}: {len(set(days[changes]))} day(s) of 23 or 25 hours were left as gaps, "
            f"the first in line {time_cell.index[changes][0]}."
        )
    return changes


def regular_index(
    table: Table, readings: Readings, local_s: np.ndarray, step_s: int, n_meters: int
) -> tuple[pd.DatetimeIndex, np.ndarray]:
    """Return the regular index, and each distinct time's position in it, or -1 for a stray one."""
    time_cell = readings.time_cell
    phases, counts = np.unique(local_s % step_s, return_counts=True)
    phase_s = phases[np.argmax(counts)]
    exact = (local_s - phase_s) / step_s
    slots = np.round(exact).astype(np.int64)
    # A meter's clock may be a few seconds off.
    is_off = np.abs(exact - slots) * step_s > min(step_s / 10, 30)
    if is_off.any():
        is_read = np.zeros(len(slots), bool)
        for block in readings.blocks:
            is_read[block.times[~np.isnan(block.values).all(axis=1)]] = True
        strays = np.sort(exact[is_off & is_read])
        if len(strays) > len(slots) / 50 or (np.diff(strays) < 3).any():
            problem = f"is off the file's interval of {step_s / 60:g} min. Keep to one interval"
            table.refuse(time_cell, is_off & is_read, problem)
        warn(
            f"{table.name}: left out {is_off.sum()} time(s) off the file's interval, the first in "
            f"line {time_cell.index[is_off][0]}."
        )
        slots[is_off] = slots[~is_off][0]
    first, last = np.argmin(slots), np.argmax(slots)
    count = int(slots[last] - slots[first]) + 1
    span = " to ".join(
        f"{time_cell.iloc[at]!r} (line {time_cell.index[at]})" for at in (first, last)
    )
    check_size(table, count * n_meters, f" to run from {span}")
    if count > 1000 + 20 * len(slots):
        raise InputError(f"{table.name} runs from {span}, with few rows between. Check the dates.")
    start = pd.Timestamp(int(slots[first] * step_s + phase_s), unit="s")
    index = pd.date_range(start, periods=count, freq=pd.Timedelta(seconds=step_s), name="time")
    return index, np.where(is_off, -1, slots - slots[first])


def _may_repeat(index: pd.DatetimeIndex) -> Bools:
    """Mark when clocks go back: Saturday to Sunday night, in either hemisphere's autumn."""
    later = index + pd.Timedelta(hours=1)
    is_autumn = np.isin(later.month, (3, 4, 9, 10, 11))
    return np.asarray(is_autumn & (later.dayofweek == 6) & (later.hour < 6))


def place_readings(
    table: Table, readings: Readings, slots: Ints, index: pd.DatetimeIndex, meters: list[str]
) -> tuple[np.ndarray, Ints]:
    """Return the readings as (meters, times), and the flat positions of those that are averages.

    Each block is released once it is placed.
    """
    blocks, width = readings.blocks, len(meters) // len(readings.keys)
    dtype = np.result_type(*{block.values.dtype for block in blocks})
    power = np.full(len(meters) * len(index), np.nan, dtype)
    may_repeat, repeats = _may_repeat(index), []
    while blocks:
        block = blocks.pop(0)
        rows = slots[block.times][:, None]
        places = (block.keys * np.int64(width) + np.arange(width)) * len(index) + rows
        known = ~np.isnan(block.values) & (rows >= 0)
        averaged = known & may_repeat[rows]
        repeats.append(pd.Series(block.values[averaged], places[averaged]))
        known &= ~averaged
        places, values = places[known], block.values[known]
        before = power[places]
        power[places] = values
        single = values.astype(np.float32, copy=False)  # blocks may differ in precision
        clash = power[places].astype(np.float32, copy=False) != single
        clash |= ~np.isnan(before) & (before.astype(np.float32, copy=False) != single)
        if clash.any() and readings.second_header:
            raise InputError(
                f"{table.name} holds two tables or more for the same times, and the second begins "
                f"in line {readings.second_header}. Save each as a file of its own."
            )
        if clash.any():
            at = np.argmax(clash)
            meter, slot = divmod(places[at], len(index))
            other = before[at] if power[places[at]] == values[at] else power[places[at]]
            raise InputError(
                f"{table.name}, line {block.lines[np.nonzero(known)[0][at]]}: meter "
                f"{meters[meter]!r} has {values[at]:g} for {index[slot]}, and another line has "
                f"{other:g}. Remove one. If the rows belong to different meters or channels, name "
                f"the column that says so with {option('meter_column')} or "
                f"{option('channel_column')}."
            )
    groups = pd.concat([part.astype(float) for part in repeats]).groupby(level=0)
    means = groups.mean()
    power[means.index.to_numpy()] = means.to_numpy()
    differ = means.index[groups.max() > groups.min()]
    return power.reshape(len(meters), len(index)), differ.to_numpy()


def _marked_end(
    table: Table, time_cell: pd.Series, words: set[str], local_s: Floats, step_s: float
) -> str:
    """Return which end of its interval a time marks, as far as the file shows."""
    spans = [(cell, cells.range_start(cell)) for cell in time_cell.iloc[:3]]
    # A UTC offset looks like the end of a span, but it stays the same from row to row.
    if (
        all(start for _, start in spans)
        and len({str(cell)[-8:].split("-")[-1] for cell, _ in spans}) > 1
    ):
        return "start"
    has_24 = time_cell.astype(str).str.contains(r"[ T]24:00").any()
    has_0 = time_cell.astype(str).str.contains(r"[ T]0?0:00").any()
    if words & _START_WORDS:
        return "start"
    if words & _END_WORDS or (has_24 and not has_0):
        return "end"
    if local_s.min() % DAY_S == step_s and local_s.max() % DAY_S == 0:
        warn(
            f"{table.name} runs from {clock_text(step_s)[:5]} to 00:00, so its times were taken "
            f"as the ends of their intervals. If they are starts, set {option('stamps', 'start')}."
        )
        return "end"
    return "start"
