"""From a master file to a pandapower net, with a note on all that is not as in OpenDSS."""

from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from scipy import linalg

from pp_netsafe import grid
from pp_netsafe.errors import InputError, UnsupportedElementError, listed
from pp_netsafe.io import files
from pp_netsafe.io.opendss import branches, power
from pp_netsafe.io.opendss.branches import Branch
from pp_netsafe.io.opendss.buses import read_buses
from pp_netsafe.io.opendss.engine import CONTROLS, Engine, said
from pp_netsafe.io.opendss.notes import on_branches, on_controls, on_power, on_voltages
from pp_netsafe.io.opendss.power import Consumer
from pp_netsafe.io.opendss.reference import Reference, solve_reference
from pp_netsafe.io.opendss.script import Script
from pp_netsafe.io.opendss.shapes import read_profiles
from pp_netsafe.messages import PRIMITIVE

SUFFIXES = (".dss", ".txt")
_METERS = ("monitor", "energymeter", "sensor")
_SWITCH_TYPES = {"line": "l", "trafo": "t", "trafo3w": "t3"}


def read_script(file: Path) -> pp.pandapowerNet:
    """Return the net that a master file describes, and warn of what is left out."""
    engine = Engine()
    script = Script(engine)
    try:
        script.run(file)
        try:
            net, notes = _compiled(engine, script)
        except engine.dss.DSSException as error:
            raise InputError(f"{file}: OpenDSS says: {said(error)}") from None
        except InputError as error:
            error.args = (f"{file}: {error}",)
            raise
    finally:
        engine.dss.Basic.ClearAll()
    net["opendss"] = net["opendss"] | {"notes": notes}
    if notes:
        files.warn("\n- ".join([f"{file} is read with these differences from OpenDSS:", *notes]))
    return net


def _compiled(engine: Engine, script: Script) -> tuple[pp.pandapowerNet, list[str]]:
    dss = engine.dss
    if not dss.Basic.NumCircuits():
        raise InputError("it makes no circuit. Give the master file, which has New Circuit.")
    enabled = engine.enabled()
    in_use = [name for name, is_on in enabled.items() if is_on]
    _refuse_unmodelled(engine, in_use)
    reference = solve_reference(engine, in_use)
    kinds = (*branches.KINDS, *power.KINDS)
    elements = engine.elements({n: on for n, on in enabled.items() if n.split(".")[0] in kinds})
    consumers = [
        power.read_consumer(engine, one, reference.powers.get(str(one)))
        for one in elements
        if one.kind in power.KINDS
    ]
    profiles, no_profiles = read_profiles(engine, consumers)
    found = branches.read_branches(engine, [one for one in elements if one.kind in branches.KINDS])
    buses, notes = read_buses(engine, found, consumers, states_bases=script.states_bases)
    power.share_ratings(consumers)

    net = pp.create_empty_network(name=dss.Circuit.Name(), f_hz=dss.Solution.Frequency())
    _fill(net, "bus", buses.to_dict("records"))
    _add_elements(net, found, consumers, reference)
    if profiles is not None:
        net["profiles"] = {"shapes": profiles}
    grid.grid_of(net, three_phase=True)
    grid.keep_reference(net, reference.voltages)
    notes += on_controls(engine, in_use) + on_power(consumers, reference)
    notes += on_voltages(net, consumers, reference) + on_branches(engine, found)
    notes += [no_profiles] * bool(no_profiles)
    if script.left_out:
        notes.append(f"These commands were not run: {listed(script.left_out, 12)}.")
    return net, notes


def _refuse_unmodelled(engine: Engine, names: list[str]) -> None:
    known = (*branches.KINDS, *power.KINDS, *_METERS, *CONTROLS)
    if unknown := [name for name in names if name.split(".")[0] not in known]:
        raise UnsupportedElementError(
            f"{listed(unknown)}: this class is not modelled. Disable it, or replace it with a load "
            "or a generator."
        )
    if engine.dss.Settings.CktModel():
        raise UnsupportedElementError(
            "CktModel=Positive is not modelled. Read the circuit with all its phases instead."
        )
    frequency = engine.dss.Solution.Frequency()
    for name in (name for name in names if name.startswith("vsource.")):
        if not np.isclose(own := float(engine.value(name, "frequency")), frequency):
            raise InputError(
                f"{name} is at {own:g} Hz and the circuit at {frequency:g} Hz, so it supplies "
                "nothing. Set DefaultBaseFrequency before New Circuit."
            )


def _add_elements(
    net: pp.pandapowerNet, found: list[Branch], consumers: list[Consumer], reference: Reference
) -> None:
    index = dict(zip(net.bus.name, net.bus.index, strict=True))
    rows: dict[str, list[dict[str, Any]]] = defaultdict(list)
    for branch in _with_sources_joined(found):
        table, cells, primitive = branch.table, dict(branch.cells), branch.primitive()
        cells |= dict(zip(grid.ENDS[table], map(index.get, branch.buses), strict=True))
        if table in ("line", "trafo"):
            cells |= {"parallel": 1, "df": 1.0}
            cells["opendss_loading_percent"] = _loading(branch, reference)
        if table.startswith("trafo"):
            for column, bus in zip(grid.ENDS[table], branch.buses, strict=True):
                winding = branch.windings[branch.element.buses.index(bus)]
                cells[f"vn_{column[:2]}_kv"] = winding.kv
                cells.setdefault(
                    "sn_mva" if table == "trafo" else f"sn_{column[:2]}_mva", winding.mva
                )
        if table == "shunt":  # of its first step, at balanced voltages
            kv, nodes = net.bus.vn_kv[cells["bus"]], np.array(primitive.nodes)
            voltage = (nodes <= 3) * kv / np.sqrt(3) * np.exp(-2j * np.pi / 3 * nodes)
            drawn = np.round(voltage @ (primitive.siemens[0] @ voltage).conj(), 9)
            stated = {"p_mw": drawn.real, "q_mvar": drawn.imag, "vn_kv": kv}
            cells = {"step": 1, "max_step": 1} | cells | stated
        for bus, is_closed in branch.switches.items():
            place = {"bus": index[bus], "element": len(rows[table]), "et": _SWITCH_TYPES[table]}
            rows["switch"].append(
                place | {"name": cells["name"], "closed": is_closed, "z_ohm": 0.0}
            )
        rows[table].append(cells | {PRIMITIVE: primitive.text(table, cells)})
    for one in consumers:
        rows[one.table].append(one.row() | {"bus": index[one.element.buses[0]]})
    for table, own in rows.items():
        _fill(net, table, own)


def _fill(net: pp.pandapowerNet, table: str, rows: list[dict[str, Any]]) -> None:
    """Set a table to these rows. It keeps pandapower's columns, blank where nothing is given."""
    frame, types = pd.DataFrame(rows), net[table].dtypes
    for name, kind in types.items():
        blank = {"b": False, "f": np.nan, "i": 0, "u": 0}.get(kind.kind)
        frame[name] = (frame[name] if name in frame else pd.Series([blank] * len(frame))).astype(
            kind
        )
    net[table] = frame[[*types.index, *(name for name in frame if name not in types)]]


def _with_sources_joined(found: list[Branch]) -> list[Branch]:
    """Make one external grid of the sources at a bus, such as one for each phase."""
    sources = defaultdict(list)
    for one in (one for one in found if one.table == "ext_grid"):
        sources[one.buses[0], one.cells["in_service"]].append(one)
    joined = [_JoinedSources(own) for own in sources.values()]
    return [*joined, *(one for one in found if one.table != "ext_grid")]


class _JoinedSources(Branch):
    """Sources side by side. The first one's pu and angle move them all."""

    def __init__(self, sources: list[Branch]) -> None:
        super().__init__(**vars(sources[0]))
        self._parts = [one.primitive() for one in sources]
        self.cells = self.cells | {"slack_weight": 1.0, "vm_pu": self.cells["vm_pu"] or 1.0}

    def primitive(self) -> grid.Primitive:
        parts, cells = self._parts, self.cells
        starts = np.cumsum([0, *(len(one.nodes) for one in parts)]).tolist()
        emf_kv = np.concatenate([np.asarray(one.emf_kv) for one in parts])
        return replace(
            parts[0],
            ends=[0] * starts[-1],
            nodes=[node for one in parts for node in one.nodes],
            joined=[
                (a + start, b + start * (b != grid.EARTH))
                for one, start in zip(parts, starts, strict=False)
                for a, b in one.joined
            ],
            siemens=linalg.block_diag(*(one.siemens[0] for one in parts))[None],
            emf_kv=emf_kv / (cells["vm_pu"] * np.exp(1j * np.deg2rad(cells["va_degree"]))),
        )


def _loading(branch: Branch, reference: Reference) -> float:
    """Return the loading of a branch's worst phase, by the engine's own currents."""
    own, current = branch.element, defaultdict[tuple[str, int], complex](complex)
    if str(own) not in reference.currents:
        return np.nan
    currents = reference.currents[str(own)].copy()
    if own.kind == "autotrans":  # the engine counts the series winding at the second terminal too
        currents[own.n_phases : 2 * own.n_phases] = 0
    for end, value in zip(own.ends, currents.tolist(), strict=True):
        current[end] += value
    rated = {bus: branch.cells.get("max_i_ka") or np.nan for bus in branch.buses}
    rated = {bus: branch.rated_ka(bus) for bus in rated} if branch.windings else rated
    shares = [abs(ka) / rated[bus] for (bus, node), ka in current.items() if 1 <= node <= 3]
    return 100 * max(shares, default=np.nan)
