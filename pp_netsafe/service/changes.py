"""Changes to the net: what an operator may set, and the net with those cells set."""

import re
from typing import Any

from pandapower import pandapowerNet

from pp_netsafe.common import checks
from pp_netsafe.errors import InputError, listed
from pp_netsafe.io import own_copy
from pp_netsafe.loads import uncontrolled_rows
from pp_netsafe.messages import FLEXIBLE_TABLES, is_fleet

Cell = list[Any]  # the table, row, column and value

_POWER = ("p_mw", "q_mvar", "scaling")
# The tables that have anything to set, besides `in_service`.
_COLUMNS = {
    "switch": ("closed",), "trafo": ("tap_pos",), "trafo3w": ("tap_pos",), "shunt": ("step",),
    "ext_grid": ("vm_pu",), "gen": ("vm_pu", "p_mw"), "load": _POWER, "sgen": _POWER,
    "storage": _POWER,
    **dict.fromkeys(("bus", "line", "impedance", "motor", "ward", "xward"), ()),
    **dict.fromkeys(("asymmetric_load", "asymmetric_sgen"), ("scaling",)),
}  # fmt: skip
_LIMITS = {"vm_pu": (0.5, 1.5), "scaling": (0, 1e3)}


def checked_changes(net: pandapowerNet, given: Any) -> list[Cell]:
    """Return the cells that changes such as {"element_type", "element", "closed"} would set."""
    if not isinstance(given, list) or not all(isinstance(one, dict) for one in given):
        raise InputError(
            'changes must be a list like [{"element_type": "switch", "element": 3, '
            '"closed": false}].'
        )
    cells = []
    for one in given:
        table = checks.choice("element_type", one.get("element_type"), list(_COLUMNS))
        row = _row(net, table, one.get("element"))
        allowed = _COLUMNS[table] + ("in_service",) * (table != "switch")
        values = {key: one[key] for key in one if key not in ("element_type", "element")}
        if not values or values.keys() - set(allowed):
            raise InputError(
                f"A change of {table} {row} has {listed(values) or 'nothing to set'}; it can set "
                f"{listed(allowed)}."
            )
        cells += [[table, row, key, _value(net, table, row, key, values[key])] for key in values]
    return cells


def _row(net: pandapowerNet, table: str, element: Any) -> int:
    frame = net[table]
    if isinstance(element, str):
        named = frame.index[frame["name"].astype(str).str.strip() == element.strip()]
        if len(named) > 1:
            raise InputError(f"net.{table} rows {listed(named)} are {element!r}. Give the index.")
        if len(named) or re.fullmatch("[0-9]{1,18}", element):
            element = int(named[0] if len(named) else element)
    if type(element) is not int or element not in frame.index:
        raise InputError(
            f"net.{table} has no row {repr(element)[:80]}. Give a row's index, or its name."
        )
    return element


def _value(net: pandapowerNet, table: str, row: int, column: str, value: Any) -> Any:
    name, frame = f"{column} of {table} {row}", net[table]
    if column in ("closed", "in_service"):
        if type(value) not in (bool, int) or value not in (0, 1):
            raise InputError(f"{name} is {repr(value)[:80]}; it must be true or false.")
        return bool(value)
    if table in FLEXIBLE_TABLES and is_fleet(net, table)[frame.index.get_loc(row)]:
        raise InputError(f"{table} {row} stands for a fleet, so only its in_service can be set.")
    if column == "step":
        return checks.whole(name, value, 0, frame.max_step[row])
    if column == "tap_pos":
        ends = frame.loc[row, ["tap_min", "tap_max"]].astype(float)
        if ends.isna().any():
            raise InputError(f"{table} {row} has no tap_min and tap_max. Set them in the net.")
        return checks.number(name, value, ends.min(), ends.max())
    return checks.number(name, value, *_LIMITS.get(column, ()))


def new_cells(net: pandapowerNet, cells: list[Cell]) -> list[Cell]:
    """Return those cells that differ from the net's. Of two for one place, the later counts."""
    last = {tuple(cell[:3]): cell for cell in cells}.values()
    return [cell for cell in last if net[cell[0]].at[cell[1], cell[2]] != cell[3]]


def changed_net(net: pandapowerNet, cells: list[Cell]) -> pandapowerNet:
    """Return a copy of the net with these cells set."""
    net = own_copy(net, with_devices=True)
    for table, row, column, value in cells:
        if isinstance(value, float):
            net[table][column] = net[table][column].astype(float)
        net[table].at[row, column] = value
    return net


def touches_load(net: pandapowerNet, cells: list[Cell]) -> bool:
    """Return whether any cell is in a row that a load model is made from."""
    modelled = {name: net[name].index[uncontrolled_rows(net, name)] for name in FLEXIBLE_TABLES}
    return any(row in modelled.get(table, ()) for table, row, *_ in cells)


def cell_words(cells: list[Cell]) -> list[str]:
    """Return words such as "switch 3: closed is false" for each cell."""
    return [f"{table} {row}: {key} is {str(value).lower()}" for table, row, key, value in cells]
