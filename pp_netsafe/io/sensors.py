"""Read a utility's list of sensors, in the form of pandapower's `net.measurement`."""

import difflib
import re
from pathlib import Path

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_netsafe.errors import InputError, listed
from pp_netsafe.grid import SENSOR_TABLES, checked_sensors
from pp_netsafe.io.files import MB, FilePath, existing_file, warn
from pp_netsafe.io.network import MAX_BYTES as MAX_NET_BYTES
from pp_netsafe.io.network import read_network
from pp_netsafe.io.table import Table, cells, open_table
from pp_netsafe.messages import fleet_table

MAX_BYTES = 100 * MB
_WORDS = ("measurement_type", "element_type", "side", "phase")
_NUMBERS = ("std_dev", "interval_s", "delay_s")
_COLUMNS = (*_WORDS, "element", "element_name", *_NUMBERS, "unit", "index", "name", "value")
_UNITS = {"p": "MW", "q": "Mvar", "v": "pu", "i": "kA"}
# Leaving out a column with one of these names would silently make a slow sensor a prompt one, or
# take one phase's power for that of all three.
_OTHER_NAMES = {
    "interval_s": r".*(interval|period|resolution).*",
    "delay_s": r".*(delay|latency).*|lag(_.*)?",
    "phase": r"ph|phasing|phase_?(id|name|code|no|number)",
    "std_dev": r"(std|sigma|noise|standard_dev).*",
}


def read_sensors(
    path: FilePath,
    net: pandapowerNet,
    *,
    sheet: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Return the sensors in a table, or in the `measurement` of a pandapower JSON net.

    They are checked against `net`. The result's index, by which a reading names them, is the
    file's column `index`, or an unnamed first column. Without one, the rows count from 0.
    """
    file = existing_file(path, MAX_NET_BYTES)
    if file.suffix.lower() == ".json":
        return _from_net(file, net)
    with open_table(
        file, MAX_BYTES, names=_COLUMNS, sheet=sheet, usual_sheet="measurement", decimal=decimal,
        encoding=encoding,
    ) as table:  # fmt: skip
        positions = _positions(table)
        block = table.read([at for name, at in positions.items() if name not in _NUMBERS])
    columns = {name: block[at] for name, at in positions.items()}
    sensors = pd.DataFrame(index=block.index)
    for name in columns.keys() & _WORDS:
        sensors[name] = columns[name].map(_text).map(cells.lowered)
    if "phase" in sensors:
        sensors["phase"] = [
            text and (fleet_table.phase_named(text) or text) for text in sensors.phase
        ]
    for name in columns.keys() & _NUMBERS:
        sensors[name] = table.numbers(columns[name])
    table.refuse(
        columns["std_dev"],
        sensors["std_dev"].isna().to_numpy(),
        "holds no value. Give the sensor's noise",
    )
    sensors["element"] = _elements(table, net, sensors["element_type"], columns)
    sensors = _checked(net, sensors, f"{table.name}, line")
    if "unit" in columns:
        given = columns["unit"].map(_text).map(cells.name_key)
        foreign = (given != "") & (given != sensors.measurement_type.map(_UNITS).str.lower())
        remedy = f"Give std_dev in {listed(f'{u} for {kind}' for kind, u in _UNITS.items())}"
        table.refuse(columns["unit"], foreign.to_numpy(), f"is not pandapower's unit. {remedy}")
    if "index" not in columns:
        return sensors.reset_index(drop=True)
    return sensors.set_axis(_index(table, columns["index"]))


def _from_net(file: Path, net: pandapowerNet) -> pd.DataFrame:
    sensors = read_network(file).get("measurement")
    if sensors is None or not len(sensors):
        raise InputError(
            f"{file} is a net whose net.measurement is empty. Add sensors with "
            "pandapower.create_measurement, or list them in a CSV file."
        )
    return _checked(net, sensors, f"{file}, net.measurement row")


def _checked(net: pandapowerNet, sensors: pd.DataFrame, row: str) -> pd.DataFrame:
    """Check the sensors, and call a faulty row what its file calls it."""
    try:
        return checked_sensors(net, sensors, quiet=True)
    except InputError as error:
        raise InputError(str(error).replace("sensors row", row, 1)) from None


def _text(cell: object) -> str:
    """Return a cell's text, with nothing for a missing value and no decimals on a whole number."""
    if cells.lowered(cell) in cells.MISSING:
        return ""
    return re.sub(r"^(\d+)[.,]0{1,2}$", r"\1", cells.trimmed(cell))


def _positions(table: Table) -> dict[str, int]:
    """Return where each known column is, and account for every other one."""
    known = {cells.name_key(name): name for name in _COLUMNS} | {"unnamed0": "index"}
    positions: dict[str, int] = {}
    others = []
    for at, header in enumerate(table.header):
        if name := known.get(cells.name_key(header)):
            if name in positions:
                raise InputError(f"{table.name} has the column {name!r} twice. Remove one.")
            positions[name] = at
        elif header or table.kinds[at] != "blank":
            others.append(at)
    if others and not table.header[others[0]] and others[0] < min(positions.values()):
        positions.setdefault("index", others.pop(0))
    absent = [name for name in (*_WORDS, *_NUMBERS) if name not in positions]
    for at in others:
        header = cells.snake_case(table.header[at])
        meant = [name for name in absent if re.fullmatch(_OTHER_NAMES.get(name, name), header)]
        if meant := meant or difflib.get_close_matches(header, absent, n=1, cutoff=0.75):
            raise InputError(
                f"{table.name} has the column {table.column_name(at)}. If it means "
                f"{meant[0]!r}, give it that name and unit; if not, remove it."
            )
    element = "element_name" if "element_name" in positions else "element"
    needed = ["measurement_type", "element_type", element, "std_dev"]
    if lacking := [name for name in needed if name not in positions]:
        raise InputError(
            f"{table.name} has no column {listed(map(repr, lacking))}, only "
            f"{listed(map(repr, filter(None, table.header)))}. Add it, as in net.measurement."
        )
    for name in positions.keys() & _NUMBERS:
        allowed = map(str.lower, _UNITS.values()) if name == "std_dev" else ("s", "sec", "seconds")
        if cells.name_key(unit := table.units[positions[name]]) not in ("", *allowed):
            raise InputError(
                f"{table.name} gives {name!r} in {unit!r}. Convert it to "
                f"{'MW, Mvar, pu or kA' if name == 'std_dev' else 'seconds'}."
            )
    if others:
        warn(f"{table.name}: ignored the column(s) {listed(map(table.column_name, others))}.")
    return positions


def _elements(
    table: Table, net: pandapowerNet, tables: pd.Series, columns: dict[str, pd.Series]
) -> pd.Series:
    """Return each sensor's element as an index. In the column `element`, a whole number is one."""
    found = pd.Series(np.nan, tables.index, dtype=object)
    named = {name: _rows_by_name(net[name]) for name in SENSOR_TABLES}
    doubtful = []
    for column in (columns[name] for name in ("element", "element_name") if name in columns):
        texts, takes_index = column.map(_text), column is columns.get("element")
        table.check_names(texts.unique())
        for at, (kind, text) in enumerate(zip(tables, texts, strict=True)):
            if not text or kind not in named:
                continue
            rows = named[kind].get(text.casefold(), [])
            if takes_index and text.isdecimal():
                if rows and int(text) not in net[kind].index:
                    problem = f"is no index of net.{kind}, but a name. Head the column element_name"
                    raise table.error_at(column, at, problem)
                if rows and int(text) not in rows:
                    doubtful.append((column.index[at], kind, text, rows[0]))
                rows = [int(text)]
            elif len(rows) != 1:
                whose = f"net.{kind} rows {listed(rows)}" if rows else f"no row of net.{kind}"
                problem = f"is the name of {whose}. Give the index, in the column element"
                raise table.error_at(column, at, problem)
            if pd.notna(found.iloc[at]) and found.iloc[at] != rows[0]:
                problem = f"is {kind} {rows[0]}, and element is {found.iloc[at]}. Give only one"
                raise table.error_at(column, at, problem)
            found.iloc[at] = rows[0]
    # A table that pandapower wrote has a column of values, and is certain to hold indices.
    if doubtful and not columns.keys() & {"value", "element_name"}:
        line, kind, text, other = doubtful[0]
        warn(
            f"{table.name}, line {line}: {text} is read as an index, but it is also the name of "
            f"{kind} {other}. If you mean names, head the column element_name."
        )
    return found


def _rows_by_name(elements: pd.DataFrame) -> dict[str, list[int]]:
    rows: dict[str, list[int]] = {}
    for index, name in elements["name"].dropna().items():
        rows.setdefault(_text(name).casefold(), []).append(int(index))
    return rows


def _index(table: Table, column: pd.Series) -> pd.Index:
    texts = column.map(_text)
    is_whole = texts.str.fullmatch(r"[0-9]{1,18}").to_numpy(bool)
    table.refuse(column, ~is_whole, "is no index for a sensor. Give a whole number")
    index = pd.Index(texts.astype("int64").to_numpy())
    table.refuse(column, index.duplicated(), "is an earlier sensor's index. Give each its own")
    return index
