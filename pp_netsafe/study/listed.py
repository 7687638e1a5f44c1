"""From a list of devices and their requests to a net's flexible rows, and back to their names."""

import re
import warnings

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower import pandapowerNet

from pp_netsafe.common.labels import find_rows, named_rows
from pp_netsafe.errors import InputError, NetSafeWarning, listed
from pp_netsafe.fleet import set_flexible
from pp_netsafe.loads import DAY_S
from pp_netsafe.messages import Ranges, is_flexible, read_flexible

_LOADS = ("load", "asymmetric_load")
# The tables in which a kind may have a row already. A new row goes in the first.
_TABLES = {
    "charger": _LOADS, "heat_pump": _LOADS, "pv": ("sgen", "asymmetric_sgen"),
    "battery": ("storage",),
}  # fmt: skip
_KIND_OF_TABLE = {"sgen": "generator", "asymmetric_sgen": "generator", "storage": "battery"}
_KEY = ["element_type", "element"]


def add_listed(net: pandapowerNet, listing: pd.DataFrame, bus_by: str | None) -> pd.DataFrame:
    """Make each device of `read_flexible_list` a flexible row, and return them one by one.

    A device that names a row of the net takes that row, and `is_new` says which did not.
    """
    file, rows = listing.attrs["file"], listing.copy()
    rows["element_type"], rows["element"] = _existing(net, listing)
    rows["is_new"] = rows.element < 0
    rows["bus"] = _buses(net, rows, bus_by)
    several = ~rows.is_new & (rows["count"] > 1)
    _refuse(rows, several, "is one row of the net, so its count must be 1. Give the whole rating.")
    again = ~rows.is_new & rows.duplicated(_KEY)
    _refuse(rows, again, "names the same row of the net as an earlier line. Keep one of them.")
    blank = "unknown" if listing.attrs["has_phases"] else "abc"
    rows["phase"] = rows.phase.mask(rows.is_new & (rows.phase == ""), blank)
    rows = _one_by_one(rows)
    for table, at in rows.groupby("element_type").indices.items():
        if len(new := at[rows.is_new.to_numpy()[at]]):
            idle = {"p_mw": 0.0} | ({"max_e_mwh": np.nan} if table == "storage" else {})
            create = getattr(pp, f"create_{table}s")
            made = create(net, rows.bus.to_numpy()[new], name=rows["name"].to_numpy()[new], **idle)
            rows.iloc[new, rows.columns.get_loc("element")] = made
        _set_flexible(net, table, rows.iloc[at])
    _warn_of_doubles(net, rows, file)
    return rows


def _refuse(rows: pd.DataFrame, faulty: pd.Series, problem: str) -> None:
    if faulty.any():
        lines = rows.index[np.asarray(faulty)].unique()
        raise InputError(f"{rows.attrs['file']}, line {listed(lines)}: the device {problem}")


def _existing(net: pandapowerNet, rows: pd.DataFrame) -> tuple[pd.Series, pd.Series]:
    """Return each device's table, and the index of the row that it names there, or -1."""
    tables = rows.kind.map(lambda kind: _TABLES[kind][0]).astype(object)
    index, n_fits = pd.Series(-1, rows.index), pd.Series(0, rows.index)
    is_off = pd.Series(False, rows.index)
    labels = rows.element.where(rows.element != "", rows["name"]).str.casefold()
    by_index = rows.element.str.fullmatch(r"[0-9]{1,18}").astype(bool)
    for table in dict.fromkeys(name for names in _TABLES.values() for name in names):
        frame = net[table]
        own = rows.kind.map({kind: table in names for kind, names in _TABLES.items()}).astype(bool)
        own &= labels != ""
        at = pd.Series(named_rows(frame, labels.tolist()), rows.index)
        at[by_index] = frame.index.get_indexer(rows.element[by_index].astype("int64"))
        names = frame["name"].dropna().astype(str).str.strip().str.casefold()
        n_fits += 2 * (own & ~by_index & labels.isin(names[names.duplicated()]))
        n_fits += (fits := own & (at >= 0))
        tables[fits], index[fits] = table, frame.index[at[fits]].to_numpy(int)
        is_off[fits] = ~frame.in_service.to_numpy(bool)[at[fits]]
    problem = "fits several rows of the net. Say which in the column element, by a name or an index"
    _refuse(rows, n_fits > 1, f"{problem} that only one row has.")
    problem = "has an element that is no name or index in the net's table for its kind. Correct it."
    _refuse(rows, (rows.element != "") & (n_fits == 0), problem)
    _refuse(rows, is_off, "is a row of the net that is out of service. Drop it, or switch it on.")
    return tables, index


def _buses(net: pandapowerNet, rows: pd.DataFrame, bus_by: str | None) -> pd.Series:
    """Return each device's bus as an index. A row of the net must be at the bus that is listed."""
    given, bus = rows.bus != "", pd.Series(-1, rows.index)
    _refuse(rows, rows.is_new & ~given, "has no bus, and names no row of the net. Give its bus.")
    try:
        ways = {"index": "bus", "name": "bus"}
        bus[given] = find_rows(net, rows.bus[given].tolist(), ways, bus_by, "bus_by")[1]
    except InputError as error:
        named = str(error).partition(": not the")
        lost = rows.index[[bool(named[1]) and repr(label) in named[0] for label in rows.bus]]
        where = f", line {listed(lost)}, bus" if len(lost) else ":"
        words = str(error).replace("set bus_by.", "set --bus-by.")
        raise InputError(f"{rows.attrs['file']}{where} {words}") from None
    own = bus.copy()
    for line, table, index in rows.loc[~rows.is_new, _KEY].itertuples():
        own[line] = net[table].bus[index]
    problem = "names a row of the net that is at another bus. Correct its bus, or rename it."
    _refuse(rows, given & (bus != own), problem)
    return own


def _one_by_one(rows: pd.DataFrame) -> pd.DataFrame:
    """Repeat the rows by their count, and give each device a name that tells nothing of others."""
    rows = rows.loc[rows.index.repeat(rows["count"])].copy()
    number = rows.groupby(["aggregator", "kind"]).cumcount() + 1
    of_line = (" #" + (rows.groupby(level=0).cumcount() + 1).astype(str)).where(
        rows["count"] > 1, ""
    )
    unnamed = rows.kind.str.replace("_", " ") + " " + number.astype(str)
    rows["name"] = np.where(rows["name"] == "", unnamed, rows["name"] + of_line)
    again = rows.assign(name=rows["name"].str.casefold()).duplicated(["aggregator", "kind", "name"])
    _refuse(rows, again, "has the name, kind and aggregator of an earlier one. Rename it.")
    return rows


def _set_flexible(net: pandapowerNet, table: str, rows: pd.DataFrame) -> None:
    """Call `set_flexible`, with the list's lines in its errors in place of the net's rows."""
    kept = net[table].reindex(index=rows.element, columns=["phase"]).phase.to_numpy(object)
    mw = {f"{end}_p_mw": rows[f"{end}_kw"].to_numpy() / 1e3 for end in ("min", "max", "guaranteed")}
    try:
        set_flexible(
            net, table, rows.element.tolist(), aggregator=rows.aggregator.tolist(), **mw,
            power_factor=rows.power_factor.to_numpy(),
            phase=np.where(rows.phase == "", kept, rows.phase).tolist(),
        )  # fmt: skip
    except InputError as error:
        where, _, problem = str(error).partition(": ")
        indices = re.findall(r"\d+\b(?! more)", where) if where.startswith("net.") else []
        faulty = rows.element.isin(list(map(int, indices)))
        _refuse(rows, faulty, f"cannot be flexible: {problem}")
        raise


def _warn_of_doubles(net: pandapowerNet, rows: pd.DataFrame, file: str) -> None:
    """Warn where a device may be in the net under another name, or has taken a home's row."""

    def has_others(tables: tuple[str, ...]) -> pd.Series:
        others = (net[one].bus[~is_flexible(net, one) & net[one].in_service] for one in tables)
        return rows.bus.isin([bus for buses in others for bus in buses])

    doubles = (rows.kind == "pv") & has_others(_TABLES["pv"])
    doubles |= (rows.kind == "battery") & has_others(_TABLES["battery"])
    takes_all = ~rows.is_new & rows.element_type.isin(_LOADS) & ~has_others(_LOADS)
    for doubtful, words in (
        (doubles & rows.is_new, "is added beside a plant of the net at the same bus. If they are "
         "one, name that row in the column element, or it is counted twice."),
        (takes_all, "is the net's only load at its bus, which now has no other load. If that row "
         "stands for a home, give the device another name."),
    ):  # fmt: skip
        if doubtful.any():
            lines = listed(rows.index[doubtful].unique())
            warnings.warn(f"{file}, line {lines}: the device {words}", NetSafeWarning, stacklevel=3)


def named_devices(net: pandapowerNet, from_list: pd.DataFrame | None) -> pd.DataFrame:
    """Return each flexible row's `aggregator`, `device`, `kind` and `bus`, in the rows' order."""
    flexible = read_flexible(net)
    known = {} if from_list is None else {
        (row.element_type, row.element): (row.name, row.kind) for row in from_list.itertuples()
    }  # fmt: skip

    def described(table: str, index: int) -> tuple[str, str]:
        name = net[table].at[index, "name"]
        name = f"{table} {index}" if pd.isna(name) or not str(name).strip() else str(name).strip()
        return known.get((table, index), (name, _KIND_OF_TABLE.get(table, "load")))

    names = [described(*key) for key in flexible.keys]
    devices = pd.DataFrame(names, flexible.keys, ["device", "kind"]).reset_index()
    devices = devices.assign(aggregator=flexible.aggregator, bus=net.bus.index[flexible.bus])
    alike = devices.duplicated(["aggregator", "kind", "device"], keep=False)
    unique = devices.device + " (" + devices.element_type + " " + devices.element.astype(str) + ")"
    return devices.assign(device=devices.device.mask(alike, unique), sign=flexible.sign)


def timed_requests(
    net: pandapowerNet, asked: pd.DataFrame, devices: pd.DataFrame, *, date: str | None,
    start_s: float, duration_s: float,
) -> pd.DataFrame:  # fmt: skip
    """Return the rows of `read_requests` as the `requests` of `operating_envelopes`.

    The schedule begins `start_s` after midnight. Times without a date hold on each of its days.
    """
    named: dict[tuple[str, ...], list[int]] = {}
    for at, one in enumerate(devices.itertuples()):
        for aggregator in ("", one.aggregator):
            for kind in ("", "pv" if one.kind == "generator" else one.kind):
                named.setdefault((one.device.casefold(), aggregator, kind), []).append(at)
    keys = zip(asked["name"].str.casefold(), asked.aggregator, asked.kind, strict=True)
    fits = pd.Series([named.get(key, []) for key in keys], asked.index)
    _refuse(asked, fits.map(len) == 0, "is not among the flexible ones. Correct its name.")
    _refuse(asked, fits.map(len) > 1, "shares its name. Add the columns aggregator and kind.")
    rows = devices.loc[fits.str[0], _KEY].set_axis(asked.index)
    rows = rows.assign(min_p_mw=asked.min_kw / 1e3, max_p_mw=asked.max_kw / 1e3)
    if asked.attrs["has_dates"]:
        if date is None:
            raise InputError(f"{asked.attrs['file']} has dates. Say which is wanted, with --day.")
        zero_s = pd.Timestamp(date).timestamp() + start_s
        rows = rows.assign(start_s=asked.start_s - zero_s, end_s=asked.end_s - zero_s)
        is_outside = (rows.start_s >= duration_s) | (rows.end_s.fillna(rows.start_s + 1) <= 0)
        if is_outside.any() and is_outside[rows.start_s.notna()].all():
            words = f"{asked.attrs['file']} has no request in the schedule's hours. Check --day."
            warnings.warn(words, NetSafeWarning, stacklevel=2)
        days = [rows]
    else:
        length_s = DAY_S - (asked.start_s - asked.end_s) % DAY_S  # it may last over midnight
        first_s = (asked.start_s - start_s) % DAY_S
        rows = rows.assign(start_s=first_s, end_s=first_s + length_s)
        timed = rows[first_s.notna()]
        days = [rows] + [
            timed.assign(start_s=timed.start_s + shift, end_s=timed.end_s + shift)
            for shift in (-DAY_S, *np.arange(DAY_S, duration_s, DAY_S))
        ]
    again = rows.duplicated([*_KEY, "start_s"])
    _refuse(asked, again, "has an earlier request with the same start. Keep one of them.")
    requests = pd.concat(days)
    Ranges(asked.attrs["file"], requests, read_flexible(net))  # raises before any work is done
    return requests
