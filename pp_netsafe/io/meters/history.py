"""Read meter history as mean power."""

import zoneinfo
from typing import Any

import pandas as pd

from pp_netsafe.common import checks
from pp_netsafe.errors import InputError, listed
from pp_netsafe.io.files import MB, FilePath, option
from pp_netsafe.io.meters import nem12
from pp_netsafe.io.meters.export import MeterExport, MeterOptions, check_peaks
from pp_netsafe.io.meters.power import read_table
from pp_netsafe.io.table import open_table

MAX_BYTES = 4000 * MB


def read_meter_history(
    path: FilePath,
    *,
    unit: str | None = None,
    stamps: str | None = None,
    timezone: str | None = None,
    sheet: str | None = None,
    column: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    encoding: str | None = None,
    time_column: str | None = None,
    meter_column: str | None = None,
    channel_column: str | None = None,
    imports: str | None = None,
    exports: str | None = None,
    values: str | None = None,
) -> pd.DataFrame:
    """Return mean active power in MW: a float32 column a meter, and NaN in gaps.

    The index is regular, and holds the start of each interval on the local clock. The hour
    that a clock change skips is a gap, and the hour that it repeats is averaged.
    A cumulative register becomes the power between its readings, with a warning.

    `unit` (W, kW, MW, or Wh, kWh, MWh an interval) is needed where the file states none.
    `stamps` says whether times mark the "start" or the "end" of their intervals. `timezone`,
    such as "Europe/Berlin", turns UTC times into local ones. The other options settle what
    the file leaves open; an error asks for each when it is needed.

    `time_column`, `meter_column` (or "none"), `channel_column` and `column` state the layout, by
    headers with commas between, or by position as in "#3". `imports` and `exports` name the
    columns or channels that add up to a net load. `values` is "power", "energy" or "register".
    """
    return read_meter_export(**locals()).power_mw


def read_meter_export(path: FilePath, **options: Any) -> MeterExport:
    """Return what `read_meter_history` does with these options, and how the file gave it."""
    zone = _zone(options.pop("timezone", None))
    opening = {name: options.pop(name, None) for name in ("sheet", "decimal", "encoding")}
    stated = MeterOptions(**options)
    checks.choice("stamps", "start" if stated.stamps is None else stated.stamps, ["start", "end"])
    checks.choice("values", stated.values or "power", ["power", "energy", "register"])
    with open_table(path, MAX_BYTES, **opening) as table:
        if not nem12.is_nem12(table):
            export = read_table(table, stated, zone)
        elif fixed := [
            option(name)
            for name, value in options.items()
            if value not in (None, "start") and name not in ("unit", "date_order")
        ]:
            raise InputError(
                f"{table.name} is NEM12, whose layout is fixed. Leave out {listed(fixed)}."
            )
        else:
            export = nem12.read_nem12(table, stated.unit, zone)
    check_peaks(export, table.name)
    return export


def _zone(timezone: str | None) -> zoneinfo.ZoneInfo | None:
    try:
        return None if timezone is None else zoneinfo.ZoneInfo(timezone)
    except (KeyError, ValueError, TypeError, OSError):
        raise InputError(
            f"timezone is {timezone!r}; it must be a name, as in "
            f"{option('timezone', 'Europe/Berlin')}."
        ) from None
