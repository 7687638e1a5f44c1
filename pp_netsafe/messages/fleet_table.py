"""What both parties know of the fleets: `net.tcl`, tied to `net.load` by a string id.

pandapower's tools do not know our tables, so a fleet is found through its load row each time.
That row decides the fleet's bus, its scaling and whether it is in service. It is in
`net.asymmetric_load` if the fleet's devices are on one phase each.
"""

import json
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_netsafe.common.arrays import Bools, Floats, Ints
from pp_netsafe.errors import InputError, listed, rows
from pp_netsafe.messages.phases import CONNECTIONS, bus_connections, connection_words

ID = "tcl_id"
# On its load row: how a drawn fleet was made. `select_subnet` copies nothing else of ours.
ORIGIN = "tcl_origin"
RATINGS = ("p_rated_mw", "q_rated_mvar", "p_rated_std_mw", "q_rated_std_mvar")
COLUMNS = ("name", "bus", "n_devices", *RATINGS, ID)
MAX_DEVICES = 2_000_000
LOAD_TABLES = ("load", "asymmetric_load")
# Of `net.tcl.phase`. Each device of an "unknown" fleet is on one phase, but nobody knows which.
PHASES = ("a", "b", "c", "abc", "unknown", "ab", "bc", "ca")
ABC, UNKNOWN = 3, 4
CONNECTION_OF_PHASE = np.array([0, 1, 2, -1, -1, 3, 4, 5])  # in CONNECTIONS, or -1 for several
_PHASE_NAMES = {
    **{name: name for name in PHASES},
    **{name[::-1]: name for name in CONNECTIONS[3:]},
    **{f"{prefix}{k + 1}": PHASES[k] for k in range(3) for prefix in ("", "l")},
}


@dataclass(frozen=True)
class FleetTable:
    """The fleets that have a load row, in the order of `net.tcl`. Ratings are scaled."""

    index: Ints  # in net.tcl
    row: Ints  # positions in net.tcl
    load_row: Ints  # positions in net.load, or in net.asymmetric_load unless the phase is ABC
    bus: Ints
    n_devices: Ints
    rated: Floats  # (fleets, [p_mw, q_mvar]) the mean of a device that is on
    rated_std: Floats  # (fleets, 2)
    scaling: Floats  # 0 where the load row is out of service
    phase: Ints  # positions in PHASES
    connections: Bools  # (fleets, CONNECTIONS) those that its devices are on, or may be on

    def in_table(self, table: str) -> Bools:
        """Return which fleets have their row in "load", or in "asymmetric_load"."""
        return (self.phase == ABC) == (table == "load")

    def where(self, keep: Bools) -> "FleetTable":
        """Return the fleets marked in `keep`."""
        return FleetTable(*(getattr(self, f.name)[keep] for f in fields(self)))

    def same_as(self, other: "FleetTable") -> bool:
        """Return whether both hold the same fleets, in the same rows and with the same ratings."""
        return all(map(np.array_equal, vars(self).values(), vars(other).values()))

    def __len__(self) -> int:
        return len(self.index)


def phase_named(label: object) -> str | None:
    """Return the one of PHASES that a label such as "B", "L2" or 2 stands for, if any."""
    return _PHASE_NAMES.get(str(label).strip().lower().removesuffix(".0"))


def fleet_connections(net: pandapowerNet, bus: Ints, phase: Ints) -> Bools:
    """Return the connections of fleets with these PHASES, or raise if a bus does not have them.

    A fleet that is balanced or of unknown phase is between phases where a bus has no neutral.
    """
    at, width = net.bus.index.get_indexer(bus), len(CONNECTIONS)
    has = np.vstack([bus_connections(net), np.ones(width, bool)])[at]  # others refuse a lost bus
    several = has & (has[:, :3].any(axis=1, keepdims=True) == (np.arange(width) < 3))
    one = CONNECTION_OF_PHASE[phase, None]
    found = np.where(one < 0, several, has & (one == np.arange(width)))
    if len(bad := np.flatnonzero(found.sum(axis=1) < np.where(phase == ABC, 3, 1))):
        first, names = bad[0], connection_words(has[bad[0]]).split()
        others = f", and {len(bad) - 1:,} more fleets are on a phase that their bus lacks"
        raise InputError(
            f"Bus {bus[first]} ({net.bus.name.iloc[at[first]]}) cannot take a fleet on phase "
            f"{PHASES[phase[first]]!r}{others * (len(bad) > 1)}. "
            + (f"Use one of {listed(map(repr, [*names, 'unknown']), 7)}." * bool(names))
        )
    return found


def load_table(phase: str) -> str:
    """Return the table that has the row of a fleet on `phase`."""
    return LOAD_TABLES[phase != "abc"]


def is_fleet(net: pandapowerNet, table: str = "load") -> Bools:
    """Return which rows of `net.load`, or of another table, stand for a fleet."""
    if ID not in net[table]:
        return np.zeros(len(net[table]), bool)
    cells = net[table][ID].tolist()
    return np.array([isinstance(cell, str) and cell != "" for cell in cells], bool)


def numbered(ids: list[str]) -> list[tuple[str, int]]:
    """Number each id's repeats. Merging a net with its own copy repeats them, in order."""
    seen: dict[str, int] = {}
    keys = []
    for one in ids:
        seen[one] = seen.get(one, -1) + 1
        keys.append((one, seen[one]))
    return keys


def _load_rows(net: pandapowerNet) -> dict[tuple[str, int], tuple[str, int]]:
    """Return the table and the position of each fleet's load row, by its numbered id."""
    ids, places = [], []
    for table in LOAD_TABLES:
        if len(found := np.flatnonzero(is_fleet(net, table))):
            ids += net[table][ID].to_numpy()[found].tolist()
            places += [(table, row) for row in found.tolist()]
    return dict(zip(numbered(ids), places, strict=True))


def lost_fleets(net: pandapowerNet) -> list[tuple[str, int, dict[str, Any]]]:
    """Return the table, position and origin of each fleet's load row that `net.tcl` lacks."""
    if not (load_rows := _load_rows(net)):
        return []
    known = set(numbered(net.tcl[ID].tolist())) if "tcl" in net else set()
    lost = [
        (table, row, net[table][ORIGIN].iloc[row] if ORIGIN in net[table] else None)
        for key, (table, row) in load_rows.items()
        if key not in known
    ]
    for name in LOAD_TABLES:
        if unknown := [row for of, row, text in lost if of == name and not isinstance(text, str)]:
            raise InputError(
                f"{rows(name, net[name].index[unknown])}: has a {ID} that is not in net.tcl. Copy "
                "net.tcl and net.tcl_device over, or call select_subnet with "
                "keep_everything_else=True."
            )
    return [(table, row, json.loads(str(text))) for table, row, text in lost]


def complete_tcl(net: pandapowerNet) -> pd.DataFrame:
    """Return `net.tcl`, with a row appended for each lost fleet. The net is not changed."""
    table = net.get("tcl")
    if table is not None and (absent := [name for name in COLUMNS if name not in table]):
        raise InputError(f"net.tcl has no column {absent[0]}. Make fleets with create_tcl_fleet.")
    lost = [
        {"phase": "abc", **origin["tcl"], "bus": net[of].bus.iloc[row], ID: net[of][ID].iloc[row]}
        for of, row, origin in lost_fleets(net)
    ]
    return appended(table, pd.DataFrame(lost, columns=[*COLUMNS, "phase"]))


def appended(table: pd.DataFrame | None, more: pd.DataFrame) -> pd.DataFrame:
    """Return `table` with the rows of `more` after it, under new indices."""
    if table is None or not len(table):
        return more.reset_index(drop=True)
    if not len(more):
        return table
    first = int(table.index.max()) + 1
    return pd.concat([table, more.set_axis(range(first, first + len(more)))])


def read_fleets(net: pandapowerNet) -> FleetTable:
    """Return the fleets as the net now has them. A fleet whose load row is gone is left out."""
    table = complete_tcl(net)
    load_rows = _load_rows(net)
    places = [load_rows.get(key) for key in numbered(table[ID].tolist())]
    row = np.array([at for at, place in enumerate(places) if place], int)
    load_row = np.array([place[1] for place in places if place], int)
    in_load = np.array([place[0] == "load" for place in places if place], bool)
    phase = _phases(table, row)
    if (bad := in_load != (phase == ABC)).any():
        raise InputError(
            f"{rows('tcl', table.index[row][bad])}: a fleet with the phase 'abc' has its row in "
            "net.load, and any other in net.asymmetric_load. Make the fleet again on its phase."
        )

    values = np.column_stack([table[name].to_numpy(float)[row] for name in ("n_devices", *RATINGS)])
    count = values[:, 0]
    bad = ~np.isfinite(values).all(axis=1) | (values < 0).any(axis=1) | (values[:, 1] <= 0)
    if (bad := bad | (count < 1) | (count != np.round(count))).any():
        raise InputError(
            f"{rows('tcl', table.index[row][bad])}: n_devices must be a whole number above 0, "
            "p_rated_mw above 0, and the other ratings at least 0. Correct them."
        )
    refuse_too_many(count.sum())
    bus, scaling = np.zeros(len(row), int), np.zeros(len(row))
    for name, own in zip(LOAD_TABLES, (in_load, ~in_load), strict=True):
        if not own.any():
            continue
        loads, at = net[name], load_row[own]
        bus[own], in_service = loads.bus.to_numpy(int)[at], loads.in_service.to_numpy(bool)[at]
        scaling[own] = np.where(in_service, loads.scaling.to_numpy(float)[at], 0.0)
        if (bad := ~(np.isfinite(scaling) & (scaling >= 0))).any():
            raise InputError(
                f"{rows(name, loads.index[load_row[bad]])}: a fleet's scaling must be a number "
                "of at least 0. Correct it."
            )
    return FleetTable(
        index=table.index.to_numpy(int)[row],
        row=row,
        load_row=load_row,
        bus=bus,
        n_devices=count.astype(int),
        rated=values[:, 1:3] * scaling[:, None],
        rated_std=values[:, 3:5] * scaling[:, None],
        scaling=scaling,
        phase=phase,
        connections=fleet_connections(net, bus, phase),
    )


def _phases(table: pd.DataFrame, row: Ints) -> Ints:
    """Return the phase of some rows of `net.tcl`. Nets of earlier releases have none."""
    if "phase" not in table:
        return np.full(len(row), ABC)
    cells = table["phase"].to_numpy(object)[row].tolist()
    named = {
        cell: "abc" if pd.isna(cell) or cell == "" else phase_named(cell) for cell in set(cells)
    }
    if bad := [at for at, cell in zip(row, cells, strict=True) if not named[cell]]:
        raise InputError(
            f"{rows('tcl', table.index[bad])}: phase must be one of {listed(map(repr, PHASES), 8)}."
        )
    return np.array([PHASES.index(named[cell]) for cell in cells], int)


def refuse_too_many(n_devices: float) -> None:
    """Raise if a net would hold more devices than can be simulated."""
    if n_devices > MAX_DEVICES:
        raise InputError(
            f"That makes {n_devices:,.0f} devices, and the limit is {MAX_DEVICES:,} on a net. "
            "Use fewer, or split the net."
        )
