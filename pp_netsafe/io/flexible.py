"""Read the lists that operating envelopes start from: flexible devices, and their requests."""

import re

import numpy as np
import pandas as pd

from pp_netsafe.errors import listed
from pp_netsafe.io.files import MB, FilePath
from pp_netsafe.io.table import DAY_S, NamedColumns, Times, cells, dates, open_table, parse_times
from pp_netsafe.messages import fleet_table, flexible_table

MAX_BYTES = 100 * MB
_KINDS = {
    "charger": r"(ev|car)?(charger|chargepoint|chargingpoint|chargingstation|wallbox)s?|ev(se)?",
    "battery": r"(home)?batter(y|ies)(storage)?|(energy)?storage|b?ess",
    "pv": r"(rooftop)?(pv|solar(pv)?|photovoltaics?)(system|plant|inverter|panels?)?",
    "heat_pump": r"heatpumps?|hp|[ag]shp",
}
_THREE_PHASES = r"(3|three)(p|ph|phases?)|l1l2l3"
_SHARED = {
    "aggregator": r"aggregator(_name|_id)?",
    "kind": r"(device_|asset_|der_)?(kind|type)|technology",
    "name": r"name|id|(device|asset)(_name|_id)?",
    "min_kw": r"(p_)?min(imum)?(_p|_power)?",
    "max_kw": r"(p_)?max(imum)?(_p|_power)?",
}
_DEVICES = _SHARED | {
    "bus": r"bus(_name|_id|_index|_no|_number)?|node",
    "element": r"element(_name|_id|_index)?",
    "phase": r"ph|phasing|phase(_id|_name|_code)?",
    "rated_kw": r"(p_)?(rated|rating|nameplate|nominal|installed)(_p|_power|_capacity)?"
    r"|p|power(_rating)?|capacity",
    "guaranteed_kw": r"(p_)?guaranteed?(_p|_power)?",
    "power_factor": r"power_factor|pf|cos_?(phi|φ)",
    "count": r"count|n|n_devices|quantity|qty|number_of_devices",
}
_REQUESTS = _SHARED | {"start": r"start(_time)?|from|time(stamp)?", "end": r"end(_time)?|to|until"}
# Leaving out a column with one of these names would silently put a default in its place.
_DOUBTFUL = {
    "phase": r".*phase.*",
    "guaranteed_kw": r".*(guarant|firm|14a).*",
    "min_kw": r"(p_?)?min.*_[km]?(w|va)|.*(discharg|export).*_[km]?w",
    "max_kw": r"(p_?)?max.*_[km]?(w|va)",
    "rated_kw": r".*_[km]?va",
    "start": r"(start|begin).*",
    "end": r"(end|stop).*",
}
_HEADERS = ("aggregator", "device", "type", "rating kW", "rated power kW", "power kW")
_UPSIDE_DOWN = "is above the most power of its row. Swap or correct them"


def read_flexible_list(
    path: FilePath,
    *,
    sheet: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Return a list of chargers, batteries, PV and heat pumps, indexed by each row's line.

    It has `aggregator`, `kind`, `name`, `bus`, `element`, `phase`, `count`, `power_factor`, and in
    the device's own sign `min_kw`, `max_kw` and `guaranteed_kw`. Blank text is "". Its `attrs` have
    the `file`, the `ignored` columns, and whether it `has_phases`.
    """
    with open_table(
        path, MAX_BYTES, names=(*_HEADERS, *_DEVICES), sheet=sheet, decimal=decimal,
        encoding=encoding,
    ) as table:  # fmt: skip
        found = NamedColumns(table, _DEVICES, _DOUBTFUL, numbers=("power_factor", "count"))
    rows, refuse = found.values.copy(), found.refuse
    refuse(rows.aggregator == "", "aggregator", "names no aggregator. Fill it in")
    refuse(rows.kind == "", "kind", f"names no kind. Give one of {listed(_KINDS)}")
    rows["kind"] = _kinds(found)
    rows["phase"] = rows.phase.map(_phase)
    refuse(rows.phase.isna(), "phase", "is no phase. Give a, b, c, L1 to L3, ab, bc, ca or abc")
    refuse(rows.rated_kw <= 0, "rated_kw", "is not above 0. Give the rating without a sign")
    refuse(rows.rated_kw.isna() & rows.max_kw.isna(), "rated_kw", "holds no rating. Fill it in")
    for end in ("min_kw", "max_kw"):
        refuse(rows[end].abs() > rows.rated_kw, end, "is beyond the rating. Correct one of them")
    most = rows.max_kw.fillna(rows.rated_kw)
    refuse(rows.min_kw > most, "min_kw", _UPSIDE_DOWN)
    discharge = -rows.rated_kw.fillna(most.abs())
    least = rows.min_kw.fillna(discharge.where(rows.kind == "battery", 0.0))
    refuse(least > most, "max_kw", "is below the least power, which is 0. Give it without a sign")
    owed = rows.guaranteed_kw.fillna(0.0)
    outside = (owed != 0) & ~owed.between(least, most)
    refuse(outside, "guaranteed_kw", "is outside the device's range of power. Correct it")
    factor, count = rows.power_factor.fillna(1.0), rows["count"].fillna(1.0)
    refuse(~factor.abs().between(0.1, 1), "power_factor", "is not from 0.1 to 1. Correct it")
    refuse((count < 1) | (count % 1 != 0), "count", "is no whole number above 0. Correct it")
    limit = flexible_table.MAX_FLEXIBLE_ROWS
    too_many = (count.cumsum() > limit) & ("count" in found.positions)
    refuse(too_many, "count", f"takes the list past {limit:,} devices. Split the net")
    rows = rows.drop(columns="rated_kw").assign(
        min_kw=least, max_kw=most, guaranteed_kw=owed, power_factor=factor, count=count.astype(int)
    )
    has_phases = "phase" in found.positions
    rows.attrs = {"file": table.name, "ignored": found.ignored, "has_phases": has_phases}
    return rows


def read_requests(
    path: FilePath,
    *,
    sheet: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Return the ranges that devices ask for, indexed by each row's line.

    It has `name`, `aggregator`, `kind`, `min_kw`, `max_kw`, and `start_s` and `end_s` by the clock
    on the wall. Those count from 1970 if `attrs["has_dates"]`, and else from midnight.
    """
    with open_table(
        path, MAX_BYTES, names=("device", *_REQUESTS), sheet=sheet, decimal=decimal,
        encoding=encoding,
    ) as table:  # fmt: skip
        found = NamedColumns(table, _REQUESTS, _DOUBTFUL)
    rows, refuse = found.values.copy(), found.refuse
    found.require("max_kw", "min_kw")
    refuse(rows["name"] == "", "name", "names no device. Fill it in")
    refuse(rows.min_kw > rows.max_kw, "min_kw", _UPSIDE_DOWN)
    refuse((rows.start == "") & (rows.end != ""), "start", "holds no time, but the end does")
    rows["kind"], dated = _kinds(found), set()
    for end in ("start", "end"):
        rows[f"{end}_s"] = np.nan
        if (given := rows[end] != "").any():
            times = _times(found, rows[end][given], date_order)
            dated.add(times.has_dates)
            refuse(given & (times.offset_s is not None), end, "has a time zone. Give local time")
            refuse(given & (len(dated) > 1), end, "and the start must both have a date, or neither")
            rows.loc[given, f"{end}_s"] = times.local_s
    refuse((rows.end_s <= rows.start_s) & any(dated), "end", "is not after the start. Correct it")
    rows = rows.drop(columns=["start", "end"])
    rows.attrs = {"file": table.name, "has_dates": any(dated)}
    return rows


def _times(found: NamedColumns, texts: pd.Series, date_order: str | None) -> Times:
    """Return a column's times. They are not evenly spaced, so a number must show what it is."""
    name = str(texts.name)
    days = pd.to_numeric(texts.str.replace(",", "."), errors="coerce").astype(float)
    has_dates = bool(days.between(dates.SERIAL_OF_EPOCH, 80_000).all())
    if (has_dates or days.between(0, 1).all()) and (days % 1).any():  # a spreadsheet counts days
        since = days.to_numpy() - dates.SERIAL_OF_EPOCH * has_dates
        return Times(np.round(since * DAY_S), has_dates=has_dates)
    found.refuse(days.notna(), name, "is no time of day. Write it as 18:00")
    return parse_times(found.table, texts.rename(found.positions[name]), date_order)


def _kinds(found: NamedColumns) -> pd.Series:
    def named(text: str) -> str | None:
        fits = (kind for kind, form in _KINDS.items() if re.fullmatch(form, cells.name_key(text)))
        return text and next(fits, None)

    kinds = found.values.kind.map(named)
    found.refuse(kinds.isna(), "kind", f"is no kind of device. Give one of {listed(_KINDS)}")
    return kinds


def _phase(text: str) -> str | None:
    if re.fullmatch(_THREE_PHASES, cells.name_key(text)):
        return "abc"
    return text and fleet_table.phase_named(text)
