"""The buses of a circuit: their phases, their neutrals and their voltage bases."""

import json
from collections import defaultdict
from collections.abc import Hashable

import networkx as nx
import numpy as np
import pandas as pd

from pp_netsafe.errors import InputError, listed
from pp_netsafe.grid import EARTH
from pp_netsafe.io.opendss.branches import Branch
from pp_netsafe.io.opendss.engine import Engine
from pp_netsafe.io.opendss.power import Consumer

# Ratios of voltages. Ratings differ from their base by up to the first, as 230 V does from 240 V.
# A base is wrong beyond the second, and a load's rating beyond the third, such as by √3.
_USUAL, _WRONG_BASE, _WRONG_LOAD = 1.05, 1.1, 1.25
_NEUTRAL = 4  # by custom


def read_buses(
    engine: Engine, branches: list[Branch], consumers: list[Consumer], *, states_bases: bool
) -> tuple[pd.DataFrame, list[str]]:
    """Return the table of buses, and notes on the bases that are not the script's."""
    dss, rows = engine.dss, []
    for number, name in enumerate(dss.Circuit.AllBusNames()):
        dss.Circuit.SetActiveBusi(number)
        point = {"coordinates": [dss.Bus.X(), dss.Bus.Y()], "type": "Point"}
        rows.append(
            {
                "name": name.lower(),
                "vn_kv": round(dss.Bus.kVBase() * np.sqrt(3), 9) * states_bases,
                "phases": "".join("abc"[node - 1] for node in sorted(dss.Bus.Nodes()) if node <= 3),
                "geo": json.dumps(point) if dss.Bus.Coorddefined() else None,
            }
        )
    table = pd.DataFrame(rows).assign(type="b", in_service=True)
    table["neutral"] = table.name.map(_neutrals(table, branches, consumers)).astype(float)
    table["vn_kv"], notes = _bases(table, branches, consumers)
    return table, notes


def _neutrals(
    table: pd.DataFrame, branches: list[Branch], consumers: list[Consumer]
) -> dict[str, int]:
    """Return the node that a bus's wye power returns to, or 0 for earth. Some buses have none.

    A three-phase wye at such a bus becomes a delta.
    """
    sets, wired = nx.utils.UnionFind(), set[Hashable]()
    for branch in branches:
        ends: list[Hashable] = [end if end[1] else EARTH for end in branch.element.ends]
        for group in branch.joined():
            sets.union(*(EARTH if i == EARTH else ends[i] for i in group))
        wired.update(ends if branch.table == "line" else ())
    for one in (one for one in consumers if sorted(one.connections) == [0, 1, 2]):
        bus = one.element.buses[0]
        if sets[(bus, one.neutral) if one.neutral else EARTH] != sets[bus, 1]:
            one.make_delta()
    stated = {
        one.element.buses[0]: one.neutral for one in consumers[::-1] if one.neutral is not None
    }
    found = {}
    for bus, phases in zip(table.name, table.phases, strict=True):
        own_set = sets[bus, "abc".find(phases[:1]) + 1]
        if bus in stated:  # whether that works shows when the net is laid out
            found[bus] = stated[bus]
        elif (bus, _NEUTRAL) in wired and sets[bus, _NEUTRAL] == own_set:
            found[bus] = _NEUTRAL
        elif sets[EARTH] == own_set:
            found[bus] = 0
    return found


def _bases(
    table: pd.DataFrame, branches: list[Branch], consumers: list[Consumer]
) -> tuple[list[float], list[str]]:
    """Hold the script's bases against the ratings of the loads and windings at each level."""
    level, of_windings, of_loads = nx.utils.UnionFind(), defaultdict(list), defaultdict(list)
    for branch in branches:
        if len({one.kv for one in branch.windings}) < 2:
            level.union(*branch.buses)
    for branch in branches:
        for terminal in range(len(branch.windings)):
            of_windings[level[branch.element.buses[terminal]]].append(branch.rated_kv(terminal))
    wound = {key: _middle(values) for key, values in of_windings.items()}
    for one in (one for one in consumers if one.element.kind == "load"):
        key = level[one.element.buses[0]]
        # Between two nodes, it is across two phases or across a centre-tapped winding.
        factors = [1, np.sqrt(3) / 2] if one.neutral is None else [np.sqrt(3)]
        choices = [one.rated_kv * factor for factor in factors]
        gap, kv = min((_apart(kv, wound.get(key, choices[0])), kv) for kv in choices)
        if gap < _WRONG_LOAD:
            of_loads[key].append(kv)
    rated = wound | {key: _middle(values) for key, values in of_loads.items()}

    bases, differing = [], defaultdict(list)
    for bus, stated in zip(table.name, table.vn_kv, strict=True):
        own = rated.get(key := level[bus], stated or np.nan)
        is_kept = stated > 0 and (
            _apart(stated, own) < _WRONG_BASE or _apart(stated, wound.get(key, own)) < _USUAL
        )
        bases.append(stated if is_kept else own)
        if not is_kept or _apart(stated, own) > _USUAL:
            differing[stated, own, is_kept, "loads" if key in of_loads else "windings"].append(bus)
    if np.isnan(bases).all():
        raise InputError("The circuit has no voltage base. Add Set VoltageBases to the script.")
    # What nothing rates is joined to nothing that does, and so is never supplied.
    bases = np.nan_to_num(bases, nan=np.nanmax(bases)).tolist()
    return bases, [_note(*key, buses) for key, buses in differing.items() if key[1] > 0]


def _note(stated: float, own: float, is_kept: bool, source: str, buses: list[str]) -> str:
    where, rating = f"Bus {listed(buses, 2)}", f"{own:.4g} kV, for which its {source} are rated"
    if is_kept:
        return f"{where} keeps the script's voltage base of {stated:.4g} kV, and not {rating}."
    instead = f"in place of the script's {stated:.4g} kV" if stated else "as the script gives none"
    return f"{where} has the voltage base {rating}, {instead}."


def _middle(values: list[float]) -> float:
    return round(float(sorted(values)[(len(values) - 1) // 2]), 9)


def _apart(one: float, other: float) -> float:
    return max(one, other) / max(min(one, other), 1e-12)
