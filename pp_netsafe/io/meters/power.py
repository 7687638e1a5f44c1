"""Turn a table's readings into each meter's mean power."""

import zoneinfo
from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pp_netsafe.errors import InputError, listed
from pp_netsafe.io.files import option, warn
from pp_netsafe.io.meters import channels, energy, intervals, roles
from pp_netsafe.io.meters.blocks import Readings, read_blocks, sign_of
from pp_netsafe.io.meters.columns import MeterColumns, find_columns
from pp_netsafe.io.meters.export import MeterExport, MeterOptions
from pp_netsafe.io.meters.units import UNIT_MW, series_units
from pp_netsafe.io.table import Table, date_parts


@dataclass
class _Series:
    """The readings of one meter, channel and column."""

    row: int  # in the array of readings
    meter: str
    channel: str
    column: int
    row_units: set[str]
    sign: int = 1
    unit: str = ""
    is_register: bool = False


def read_table(table: Table, stated: MeterOptions, zone: zoneinfo.ZoneInfo | None) -> MeterExport:
    """Return the power of each meter in a table."""
    columns = find_columns(table, stated)
    filled = [column for column in columns.values if table.kinds[column] != "blank"]
    if columns.unit is None and columns.channel is None and not (columns.day or stated.unit):
        series_units(table, [(c, set()) for c in filled], None)  # ask before the long read
    readings = _without_flags(table, columns, read_blocks(table, columns))
    series = _series(table, columns, readings)
    names = [each.meter for each in series]
    table.check_names(names)
    parts, stamps = date_parts.of(table, columns.time), stated.stamps or columns.stamps
    if columns.day and columns.day.are_starts:
        stamps = "start"
    elif date_parts.ends_hours(table, parts):
        stamps = stamps or "end"
    time_cell, order = readings.time_cell, stated.date_order
    is_lost = np.zeros(len(time_cell), bool)
    if "hour" in parts and not columns.day:
        time_cell = time_cell.str.replace(" hour 25 minute 0", " 25:00:00")
        is_lost = intervals.clock_change_days(table, time_cell, order)
    local_s, step_s, stamps = intervals.interval_starts(table, time_cell, stamps, zone, order)
    index, slots = intervals.regular_index(table, readings, local_s, step_s, len(series))
    slots[is_lost] = -1
    values, averaged = intervals.place_readings(table, readings, slots, index, names)
    sites = _sites(table, columns, series, values)
    series = [each for site in sites for each in site]
    units = series_units(table, [(each.column, each.row_units) for each in series], stated.unit)
    for each, unit in zip(series, units, strict=True):
        each.unit = unit
    if registers := _find_registers(table, series, values, step_s, stated.values):
        # The mean of the two readings in a repeated hour is no state of the register.
        values.flat[averaged[np.isin(averaged // len(index), registers)]] = np.nan
        _take_differences(table, values, registers, names, index, stamps)
    for each in series:
        values[each.row] *= UNIT_MW[each.unit] * (3600 / step_s if each.unit.endswith("h") else 1)
    if len(registers) == len(series):  # n readings enclose n - 1 intervals
        inner = slice(1, None) if stamps == "end" else slice(-1)
        values, index = values[:, inner], index[inner]
    _add_up(table, sites, values)
    kept = [site[0].row for site in sites]
    power = (values if kept == list(range(len(values))) else values[kept]).astype("f", copy=False)
    frame = pd.DataFrame(
        power.T, index, pd.Index([names[k] for k in kept], name="meter"), copy=False
    )
    layout = "a row a day" if columns.day else "long" if columns.meter else "wide"
    by_meter = {site[0].meter: site[0].unit for site in sites}
    options = _options(table, columns, series) | {"stamps": stamps}
    return MeterExport(
        frame, layout, stamps, by_meter, frozenset(names[r] for r in registers), options
    )


def _without_flags(table: Table, columns: MeterColumns, readings: Readings) -> Readings:
    """Join supposed meters that take turns and never share a time: their names are flags."""
    meters = {meter for meter, _ in readings.keys}
    own = list(dict.fromkeys(channel for _, channel in readings.keys))
    n_rows = sum(len(block.times) for block in readings.blocks)
    # A clock change may repeat a few times.
    if not columns.meter_is_guess or n_rows > 1.02 * len(readings.time_cell) * len(own):
        return readings
    n_runs = sum(1 + np.count_nonzero(np.diff(block.keys[:, 0])) for block in readings.blocks)
    are_ids = all(meter.isdigit() and len(meter) > 1 for meter in meters)
    if len(meters) == 1 and not (min(meters).isdigit() and len(min(meters)) < 5):
        return readings
    if are_ids and 1 < len(meters) > n_runs - len(readings.blocks):
        return readings
    warn(
        f"{table.name}: ignored the column {table.column_name(columns.meter[0])}, as no two of its "
        f"values share a time. If it does name meters, say so with {option('meter_column')}."
    )
    codes, columns.meter = np.array([own.index(channel) for _, channel in readings.keys]), []
    blocks = [replace(block, keys=codes[block.keys]) for block in readings.blocks]
    units: dict[tuple[str, str], set[str]] = defaultdict(set)
    for (_, channel), found in readings.row_units.items():
        units["", channel] |= found
    return replace(readings, blocks=blocks, keys=[("", name) for name in own], row_units=units)


def _series(table: Table, columns: MeterColumns, readings: Readings) -> list[_Series]:
    """List the series in the order of the blocks' codes. A site is named by its first column."""
    site_of = {c: (next(iter(site)), site[c]) for site in columns.sites for c in site}
    found: list[_Series] = []
    for meter, channel in readings.keys:
        for column in columns.values[:1] if columns.day else columns.values:
            first, sign = site_of.get(column, (column, 1))
            name = meter or ("meter" if columns.day else table.header[first])
            units = readings.row_units[meter, channel]
            found.append(_Series(len(found), name, channel, column, units, sign))
    return found


def _sites(
    table: Table, columns: MeterColumns, series: list[_Series], values: np.ndarray
) -> list[list[_Series]]:
    """Return the series that add up to each meter, with the signs of their channels."""
    sites, empty, ignored = defaultdict(list), set[str](), set[str]()
    for each in series:
        is_blank = not (columns.meter or columns.day) and table.kinds[each.column] == "blank"
        if is_blank and np.isnan(values[each.row]).all():
            empty.add(table.column_name(each.column))
        else:
            sites[each.meter].append(each)
    if not sites:
        raise InputError(f"{table.name} has times but no readings. Export it again.")
    if empty:
        warn(f"{table.name}: ignored the column(s) {listed(sorted(empty))}, without readings.")
    for meter, site in sites.items():
        names = list(dict.fromkeys(each.channel for each in site))
        if names == [""]:
            continue
        own = list(dict.fromkeys(e.channel for e in site if not _is_foreign(e)))
        signs = channels.signs(own) if len(own) > 1 else [channels.label(n).sign for n in own]
        if columns.wanted:
            own, signs = names, [sign_of(columns, name) for name in names]
        elif not (signs and all(signs)) and own:
            n_read = (~np.isnan(values[[each.row for each in site]])).sum(axis=0)
            has_export = any(channels.label(name).sign < 0 for name in names)
            if len(names) > 1 and (n_read.max() > 1 or has_export):
                raise InputError(
                    f"{table.name} has the channels {listed(map(repr, names))} for meter "
                    f"{meter!r}. Choose one, as in {option('column', names[0])}, or name those "
                    f"that add up with {option('imports')} and {option('exports')}."
                )
            signs = [1] * len(own)
        ignored.update(repr(name) for name in names if name not in own)
        sign = dict(zip(own, signs or [], strict=True))
        sites[meter] = [replace(e, sign=e.sign * sign[e.channel]) for e in site if e.channel in own]
    if not any(sites.values()):
        raise InputError(f"{table.name} has only {listed(sorted(ignored))}. Export active power.")
    if ignored:
        warn(f"{table.name}: ignored the channel(s) {listed(sorted(ignored))}.")
    return [site for site in sites.values() if site]


def _is_foreign(series: _Series) -> bool:
    return any(map(roles.is_other_quantity, [series.channel, *series.row_units]))


def _find_registers(
    table: Table, series: list[_Series], values: np.ndarray, step_s: int, kind: str | None
) -> list[int]:
    """Mark the series that are cumulative, and return their rows."""
    unsure = []
    for each in series:
        if kind and (kind == "power") == each.unit.endswith("h"):
            raise InputError(
                f"{table.name}: meter {each.meter!r} is in {each.unit}, which is no unit of "
                f"{kind}. Change {option('values')} or {option('unit')}."
            )
        if each.unit.endswith("h"):
            energy.refuse_mixed_intervals(table.name, each.meter, values[each.row], step_s)
            heading = f"{table.heading(each.column)} {each.channel.lower()}"
            is_guessed = not kind and energy.is_register(values[each.row], heading)
            each.is_register = is_guessed or kind == "register"
            if not (kind or is_guessed) and energy.never_falls(values[each.row], heading):
                unsure.append(each)
    has_registers = any(each.is_register for each in series)
    for each in unsure:
        own, each.is_register = values[each.row], has_registers  # an idle one beside the others
        is_high = np.nanmax(own) * UNIT_MW[each.unit] > 0.01  # MWh; more than a home's interval
        if not has_registers and (is_high or np.count_nonzero(np.diff(own) > 0) >= 6):
            warn(
                f"{table.name}: meter {each.meter!r} only rises or stands still, but was read as "
                f"the energy of each interval. Set {option('values')} to energy or register."
            )
    return [each.row for each in series if each.is_register]


def _add_up(table: Table, sites: list[list[_Series]], values: np.ndarray) -> None:
    """Put each site's net load in the row of its first series, and say so."""
    joined: dict[str, None] = {}
    for site in (site for site in sites if len(site) > 1 or site[0].sign < 0):
        power = values[[each.row for each in site]]
        for each, own in zip(site, power, strict=True):
            name = each.channel or table.header[each.column]
            joined[f"{'plus' if each.sign > 0 else 'less'} {name!r}"] = None
            # An export that is often blank and never 0 is only written where there is some.
            if each.sign < 0 and not each.is_register and own.all() and np.isnan(own).mean() > 0.25:
                own[np.isnan(own) & ~np.isnan(power).all(axis=0)] = 0
        is_due = np.array([[each.sign > 0 or each.is_register] for each in site])
        values[site[0].row] = channels.net_load(power, [each.sign for each in site], is_due)
    if joined:
        warn(
            f"{table.name}: the net load was taken as {listed(joined, 8).removeprefix('plus ')}. "
            f"To read one of them alone, set {option('column')}."
        )


def _options(table: Table, columns: MeterColumns, series: list[_Series]) -> dict[str, str]:
    """Return the options that state this layout, as far as one value fits every meter."""

    def spelled(positions: list[int]) -> set[str]:
        return {",".join(map(table.spelling, dict.fromkeys(positions)))}

    kinds = {
        "register" if e.is_register else "energy" if "h" in e.unit else "power" for e in series
    }
    found = {
        "time_column": spelled(columns.time),
        "meter_column": spelled(columns.meter) if columns.meter else {"none"},
        "channel_column": spelled([] if columns.channel is None else [columns.channel]),
    }
    added = columns.sites[0] if len(columns.sites) == 1 else {}
    alone = [each.column for each in series if each.column not in added]
    if (
        not columns.day
        and len(columns.sites) < 2
        and len(set(alone)) <= 20
        and not (added and alone)
    ):
        found["column"] = spelled(alone)
        found["imports"] = spelled([c for c in added if added[c] > 0])
        found["exports"] = spelled([c for c in added if added[c] < 0])
    for name, sign in (("imports", 1), ("exports", -1)) if not added else ():
        own = dict.fromkeys(each.channel for each in series if each.sign == sign)
        found[name] = {",".join(own)}
    if any("," in e.channel or not e.channel for e in series) and not added:
        found["imports"] = found["exports"] = set()
    found |= {"unit": {each.unit for each in series}, "values": kinds}
    return {name: min(one) for name, one in found.items() if len(one) == 1 and min(one)}


def _take_differences(
    table: Table,
    values: np.ndarray,
    registers: list[int],
    meters: list[str],
    index: pd.DatetimeIndex,
    stamps: str,
) -> None:
    """Replace the registers' readings with the energy of each interval, and say so."""
    shift = int(stamps == "end")
    faults: list[str] = []
    for at in registers:
        steps, faulty = energy.differences(values[at])
        values[at] = np.roll(steps, shift)
        faults += [f"{meters[at]!r} at {index[slot + shift]}" for slot in faulty]
    gaps = f" Where it falls or jumps there is a gap: {listed(faults, 3)}." if faults else ""
    warn(
        f"{table.name}: meter {listed(repr(meters[at]) for at in registers)} is a cumulative "
        f"register, so the differences between its readings were taken.{gaps} If it holds the "
        f"energy of each interval, set {option('values', 'energy')}."
    )
