"""Read NEM12, the interval data of Australia's electricity market."""

import datetime as dt
import re
import zoneinfo
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pp_netsafe.common.arrays import Floats
from pp_netsafe.errors import InputError, listed
from pp_netsafe.io.files import option, warn
from pp_netsafe.io.meters.blocks import check_size
from pp_netsafe.io.meters.channels import net_load
from pp_netsafe.io.meters.export import MeterExport
from pp_netsafe.io.meters.units import UNIT_MW, spelled
from pp_netsafe.io.table import Table, cells

_MARKET_TIME = dt.timezone(dt.timedelta(hours=10))
_SIGNS = {"E": 1, "B": -1}  # by a channel's first letter: energy drawn, and energy fed in


class _Day(NamedTuple):
    power_mw: Floats
    updated: str  # YYYYMMDDhhmmss, or blank
    configuration: str  # the channels that the connection point has, such as "E1B1"


_Channels = dict[str, dict[str, dict[dt.date, _Day]]]  # by meter, channel and date


def is_nem12(table: Table) -> bool:
    """Recognise the format by its header record, or by its first channel where that is cut off."""
    rows = [
        [cells.lowered(cell).removesuffix(".0") for cell in row[:2]]
        for row in table.head
        if len(row) > 1
    ]
    return ["100", "nem12"] in rows or [row[0] for row in rows[:2]] == ["200", "300"]


def read_nem12(table: Table, unit: str | None, zone: zoneinfo.ZoneInfo | None) -> MeterExport:
    """Return the net power of each connection point, at the file's longest interval."""
    # nemreader reads this too, but brings a command line and a database layer with it.
    channels, units = _read_channels(table)
    if unit is not None and spelled(unit) not in units.values():
        raise InputError(f"{table.name} states its units. Leave out {option('unit')}.")
    records = [day for own in channels.values() for days in own.values() for day in days.items()]
    first, last = min(date for date, _ in records), max(date for date, _ in records)
    per_day = int(np.gcd.reduce([len(day.power_mw) for _, day in records]))
    names, n_days = list(channels), (last - first).days + 1
    check_size(table, len(names) * n_days * per_day, f" to run from {first} to {last}")
    power = np.empty((len(names), n_days * per_day), np.float32)
    for row, own in enumerate(channels.values()):
        parts = np.full((len(own), n_days, per_day), np.nan)
        is_due = np.zeros(parts.shape, bool)
        for part, days in zip(parts, own.values(), strict=True):
            for date, day in days.items():
                part[at := (date - first).days] = day.power_mw.reshape(per_day, -1).mean(axis=1)
                is_due[[name in day.configuration for name in own], at] |= ~np.isnan(part[at])
        signs = [_SIGNS[name[0]] for name in own]
        power[row] = net_load(parts.reshape(len(own), -1), signs, is_due.reshape(len(own), -1))
    step = pd.Timedelta(days=1) / per_day
    index = pd.date_range(first, periods=n_days * per_day, freq=step, name="time")
    frame = pd.DataFrame(power.T, index, pd.Index(names, name="meter"))
    if zone is not None:
        local = index.tz_localize(_MARKET_TIME).tz_convert(zone).tz_localize(None)
        frame = frame.groupby(local).mean().asfreq(step)
    if exporting := [meter for meter, own in channels.items() if min(own)[0] == "B"]:
        warn(f"{table.name}: the export of meter {listed(exporting)} was taken from its import.")
    return MeterExport(frame, "NEM12", "start", units)


def _read_channels(table: Table) -> tuple[_Channels, dict[str, str]]:
    """Return the channels of active power, and each meter's unit. A day's newest version counts."""
    channels: _Channels = defaultdict(lambda: defaultdict(dict))
    units, ignored = {}, set()
    key, count, to_mw, configuration = None, 0, 0.0, ""
    day: Floats = np.empty(0)
    halves: list[tuple[Floats, Floats]] = []  # an old and a new meter may share a day and a channel
    for line, raw in enumerate(table.all_rows(), 1):
        row = [cells.trimmed(cell).removesuffix(".0") for cell in raw] + [""] * 9
        try:
            if row[0] == "200":
                key, unit, minutes = (row[1], row[4].upper()), spelled(row[7]), int(row[8])
                if minutes <= 0 or 1440 % minutes:
                    raise ValueError(f"an interval of {minutes} min does not divide a day")
                count, to_mw = 1440 // minutes, (key[1][:1] in _SIGNS) * UNIT_MW.get(unit, 0)
                configuration = row[2].upper()
                if to_mw:
                    to_mw *= 60 / minutes if unit.endswith("h") else 1
                    units[row[1]] = unit
                else:
                    ignored.add(row[4])
            elif row[0] == "300":
                if key is None:
                    raise ValueError("no 200 record comes before it")
                day = _day(row, count) * to_mw
                if to_mw:
                    date = dt.datetime.strptime(row[1], "%Y%m%d").date()
                    new = _Day(day, cells.id_text(row[count + 5]), configuration)
                    old = channels[key[0]][key[1]].setdefault(date, new)
                    if new.updated and new.updated < old.updated:
                        new, old = old, new
                    channels[key[0]][key[1]][date] = new
                    if old is not new and len(old.power_mw) == len(new.power_mw):
                        halves.append((new.power_mw, old.power_mw))
            elif row[0] == "400" and row[3].upper().startswith("N"):
                day[int(row[1]) - 1 : int(row[2])] = np.nan
            elif row[0].isdigit() and row[0] not in ("100", "400", "500", "900"):
                raise ValueError("NEM12 has no such record")
        except ValueError as problem:
            raise InputError(
                f"{table.name}, line {line} is a faulty {row[0]} record: {problem}. "
                "Correct it, or export the file again."
            ) from None
    for newer, older in halves:
        if (is_read := ~np.isnan(newer)).any() and np.isnan(older[is_read]).all():
            newer[~is_read] = older[~is_read]
    if not channels:
        raise InputError(f"{table.name} has no readings of active energy. Export channel E1.")
    if ignored:
        warn(f"{table.name}: ignored the channel(s) {listed(sorted(ignored))}.")
    return channels, units


def _day(row: list[Any], count: int) -> Floats:
    """Return the readings of a 300 record. The quality N marks a day without any."""
    found = next((at for at, cell in enumerate(row[2:]) if _is_quality(cell)), None)
    if found != count:
        raise ValueError(f"it needs {count} readings and then a quality flag")
    if row[2 + count].upper().startswith("N"):
        return np.full(count, np.nan)
    return np.array([_reading(cell) for cell in row[2 : 2 + count]])


def _reading(cell: str) -> float:
    text = cells.lowered(cell).replace(",", ".")
    if text in cells.MISSING:
        return np.nan
    if not re.fullmatch(r"-?(\d+\.?\d*|\.\d+)(e[+-]?\d\d?)?", text):
        raise ValueError(f"{cell!r} is not a number")
    return float(text)


def _is_quality(cell: str) -> bool:
    return cell[:1].isalpha() and (len(cell) == 1 or cell[1:].isdigit())
