"""Reading and writing the fleets' tables on the net."""

import hashlib
import json
import warnings
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower import pandapowerNet

from pp_netsafe.common import checks
from pp_netsafe.common.arrays import Floats, Ints
from pp_netsafe.common.seeds import Stream, generator
from pp_netsafe.errors import InputError, NetSafeWarning, listed, rows
from pp_netsafe.fleet.physics import STATE, Thermal
from pp_netsafe.fleet.spec import PARAMETERS, TclSpec, draw, out_of_range
from pp_netsafe.messages import (
    CONNECTIONS,
    ID,
    UNKNOWN,
    FleetTable,
    connection_words,
    fleet_table,
    read_fleets,
)

DEVICE_COLUMNS = (*PARAMETERS, "outdoor", *STATE)
WYE = "a b c"


@dataclass(frozen=True)
class NewFleet:
    """A fleet that is ready to go on a net."""

    bus: int
    name: str | None
    devices: dict[str, np.ndarray]  # DEVICE_COLUMNS, and "phase" if the fleet's is unknown
    recipe: dict[str, Any] | None = None  # the arguments of `drawn_devices`, if it made them
    phase: str = "abc"
    among: str = WYE  # the connections that its devices are on, or may be on


def drawn_devices(
    spec: dict[str, Any], n_devices: int, seed: int, number: int, phase: str = "abc",
    among: str = WYE,
) -> dict[str, Any]:  # fmt: skip
    """Draw a net's fleet number `number`, in steady state."""
    rng = generator(seed, Stream.PARAMETERS, number)
    return started(draw(TclSpec(**spec), n_devices, rng), phase, among, rng)


def started(
    columns: dict[str, Any], phase: str, among: str, rng: np.random.Generator
) -> dict[str, Any]:
    """Return devices' parameters with a steady state, and a true phase if theirs is unknown."""
    columns = columns | Thermal(columns).steady_state(rng)
    if phase == "unknown":
        columns["phase"] = rng.choice(np.array(among.split(), object), len(columns["on"]))
    return columns


def drawn_fleet(
    bus: int,
    name: str | None,
    spec: TclSpec,
    n: int,
    seed: int,
    number: int,
    phase: str,
    among: str,
) -> NewFleet:
    """Return a fleet drawn from `spec`, with the recipe that draws it again."""
    recipe: dict[str, Any] = {"spec": asdict(spec), "n_devices": n, "seed": seed, "number": number}
    if phase == "unknown" and among != WYE:
        recipe["among"] = among
    return NewFleet(bus, name, drawn_devices(**recipe, phase=phase), recipe, phase, among)


def connections_of(net: pandapowerNet, buses: Sequence[int], phases: Sequence[str]) -> list[str]:
    """Return the connections of fleets on these buses and phases, or raise if a bus lacks them."""
    phase = pd.Index(fleet_table.PHASES).get_indexer(phases)
    return list(map(connection_words, fleet_table.fleet_connections(net, np.array(buses), phase)))


def _type(fleet: NewFleet) -> str:
    return "wye" if fleet.among.split()[0] in CONNECTIONS[:3] else "delta"


def add_fleets(net: pandapowerNet, fleets: list[NewFleet]) -> pd.Index:
    """Add the fleets and their load rows. Return their indices in `net.tcl`."""
    restore_lost_fleets(net)
    public, power = [], []
    for fleet in fleets:
        rated = Thermal(fleet.devices).rated
        moments = [*rated.mean(axis=1), *rated.std(axis=1)]
        ratings = dict(zip(fleet_table.RATINGS, moments, strict=True))
        public.append({"name": fleet.name, "n_devices": rated.shape[1], **ratings})
        if fleet.phase != "abc":
            public[-1]["phase"] = fleet.phase
        power.append(rated @ fleet.devices["on"])
    ids = [_fleet_id(fleet) for fleet in fleets]
    buses = [fleet.bus for fleet in fleets]
    p_mw, q_mvar = np.transpose(power)

    origins = [
        fleet.recipe and json.dumps({"version": 1, "tcl": row, "recipe": fleet.recipe})
        for fleet, row in zip(fleets, public, strict=True)
    ]
    for name, add_rows in (("load", _add_loads), ("asymmetric_load", _add_asymmetric_loads)):
        if own := [k for k, one in enumerate(fleets) if fleet_table.load_table(one.phase) == name]:
            index = add_rows(net, [fleets[k] for k in own], np.array(power)[own])
            loads = net[name]
            for column, cells in ((ID, ids), (fleet_table.ORIGIN, origins)):
                loads[column] = loads[column].astype(object) if column in loads else None
                loads.loc[index, column] = pd.Series([cells[k] for k in own], index, dtype=object)

    table = pd.DataFrame(public).assign(bus=buses, **{ID: ids})[list(fleet_table.COLUMNS)]
    table = table.assign(phase=[fleet.phase for fleet in fleets])
    net["tcl"] = fleet_table.appended(net.get("tcl"), table)
    _add_devices(net, ids, [fleet.devices for fleet in fleets])
    index = net.tcl.index[-len(fleets) :]
    n_on = [float(fleet.devices["on"].sum()) for fleet in fleets]
    results = pd.DataFrame({"p_mw": p_mw, "q_mvar": q_mvar, "n_on": n_on}, index)
    earlier = net.get("res_tcl", results[:0])
    net["res_tcl"] = pd.concat([earlier, results]) if len(earlier) else results
    return index


def _add_loads(net: pandapowerNet, fleets: list[NewFleet], power: Floats) -> Ints:
    buses, names = [fleet.bus for fleet in fleets], [fleet.name for fleet in fleets]
    # runpp averages these shares over a bus's loads, so any other value would change the others.
    zip_columns = [name for name in net.load if name.startswith("const_")]
    zip_shares = net.load[net.load.in_service].groupby("bus")[zip_columns].mean()
    p_mw, q_mvar = power.T
    loads = pp.create_loads(net, buses, p_mw=p_mw, q_mvar=q_mvar, name=names, controllable=True)
    net.load.loc[loads, "type"] = list(map(_type, fleets))
    net.load.loc[loads, zip_columns] = zip_shares.reindex(buses, fill_value=0.0).to_numpy(float)
    return np.asarray(loads)


def _add_asymmetric_loads(net: pandapowerNet, fleets: list[NewFleet], power: Floats) -> Ints:
    # pandapower makes these only one at a time, which is slow, so its first row is the pattern.
    first = pp.create_asymmetric_load(net, fleets[0].bus)
    table, index = net.asymmetric_load, first + np.arange(len(fleets))
    more = table.loc[[first] * len(fleets)].set_axis(index)
    more["bus"] = np.array([fleet.bus for fleet in fleets], table.bus.dtype)
    more["name"] = pd.Series([fleet.name for fleet in fleets], index, dtype=object)
    more["type"] = pd.Series(map(_type, fleets), index, dtype=object)
    for phase, across in zip(CONNECTIONS[:3], CONNECTIONS[3:], strict=True):
        on_phase = [
            Thermal(one.devices).rated
            @ (one.devices["on"] & np.isin(one.devices["phase"], (phase, across)))
            if one.phase == "unknown"
            else total * (one.phase in (phase, across))
            for one, total in zip(fleets, power, strict=True)
        ]
        more[f"p_{phase}_mw"], more[f"q_{phase}_mvar"] = np.transpose(on_phase)
    net["asymmetric_load"] = pd.concat([table.drop(first), more]) if len(table) > 1 else more
    return index


def _fleet_id(fleet: NewFleet) -> str:
    """Return an id that depends only on the fleet, so that one seed gives one net."""
    content = b"".join(fleet.devices[name].tobytes() for name in DEVICE_COLUMNS)
    content += fleet.phase.encode() * (fleet.phase != "abc")
    return "tcl-" + hashlib.blake2b(b"%d" % fleet.bus + content, digest_size=8).hexdigest()


def _add_devices(net: pandapowerNet, ids: list[str], devices: list[dict[str, Any]]) -> None:
    columns = {name: np.concatenate([one[name] for one in devices]) for name in DEVICE_COLUMNS}
    owner = np.repeat(np.array(ids, object), [len(one["on"]) for one in devices])
    if any("phase" in one for one in devices):
        phases = [one.get("phase", np.full(len(one["on"]), np.nan, object)) for one in devices]
        columns["phase"] = np.concatenate(phases)
    more = pd.DataFrame({ID: owner, **columns})
    net["tcl_device"] = fleet_table.appended(net.get("tcl_device"), more)


def restore_lost_fleets(net: pandapowerNet, *, quietly: bool = False) -> None:
    """Draw again the fleets whose tables `select_subnet` left behind, and refresh `net.tcl.bus`."""
    if lost := fleet_table.lost_fleets(net):
        devices = [
            drawn_devices(**origin["recipe"], phase=origin["tcl"].get("phase", "abc"))
            for _, _, origin in lost
        ]
        net["tcl"] = fleet_table.complete_tcl(net)
        _add_devices(net, net.tcl[ID].tolist()[-len(lost) :], devices)
    if lost and not quietly:
        where = " and ".join(
            rows(name, net[name].index[own])
            for name in fleet_table.LOAD_TABLES
            if (own := [row for table, row, _ in lost if table == name])
        )
        warnings.warn(
            f"{where}: the fleet's tables were "
            "missing, so its devices were drawn again as first made. To keep their state and any "
            "edits, call select_subnet with keep_everything_else=True.",
            NetSafeWarning,
            stacklevel=3,
        )
    if len(fleets := read_fleets(net)):
        bus = net.tcl.bus.to_numpy(int, copy=True)
        bus[fleets.row] = fleets.bus
        net.tcl["bus"] = bus


def device_rows(fleets: pd.DataFrame, devices: pd.DataFrame | None, wanted: Ints) -> Ints:
    """Return the positions in `devices` of the fleets at positions `wanted`, fleet by fleet."""
    if devices is None or (set(DEVICE_COLUMNS) | {ID}) - set(devices.columns):
        raise InputError(
            "net.tcl_device is missing or lacks columns, so there are no devices to simulate. "
            "Only a Utility works without it."
        )
    by_id = devices.groupby(ID, sort=False).indices
    sizes = fleets.n_devices.to_numpy(int)
    keys = fleet_table.numbered(fleets[ID].tolist())
    copies = {one: repeat + 1 for one, repeat in keys}
    found = []
    for row in wanted:
        (one, repeat), size = keys[row], sizes[row]
        own = by_id.get(one, ())
        if len(own) != size * copies[one]:
            raise InputError(
                f"{rows('tcl', [fleets.index[row]])}: n_devices is {size}, but net.tcl_device has "
                f"{len(own) / copies[one]:g} of its rows. Make them agree."
            )
        found.append(own[repeat * size : (repeat + 1) * size])
    return np.concatenate(found)


def device_columns(devices: pd.DataFrame, positions: Ints) -> dict[str, np.ndarray]:
    """Return the checked DEVICE_COLUMNS of some devices."""
    columns = {}
    for name in DEVICE_COLUMNS:
        cells = pd.to_numeric(devices[name], errors="coerce").to_numpy(float)[positions]
        bad, wanted = out_of_range(name, cells) if name in PARAMETERS else (np.isnan(cells), "set")
        if bad.any():
            where = rows("tcl_device", devices.index[positions][bad])
            raise InputError(f"{where}: {name} is {listed(cells[bad])}; it must be {wanted}.")
        columns[name] = cells
    return columns


def device_phases(fleets: FleetTable, devices: pd.DataFrame, positions: Ints) -> Ints:
    """Return the true phase of the fleets' devices, which are at `positions`, in PHASES."""
    phase = np.repeat(fleets.phase, fleets.n_devices)
    if (hidden := phase == UNKNOWN).any():
        cells = devices.reindex(columns=["phase"])["phase"].iloc[positions[hidden]]
        phase[hidden] = found = pd.Index(fleet_table.PHASES).get_indexer(cells.astype(object))
        connection = np.append(fleet_table.CONNECTION_OF_PHASE, -1)[found]
        fleet = np.repeat(np.arange(len(fleets)), fleets.n_devices)[hidden]
        if (bad := (connection < 0) | ~fleets.connections[fleet, connection]).any():
            names = connection_words(fleets.connections[fleet[bad][0]]).split()
            raise InputError(
                f"{rows('tcl_device', cells.index[bad])}: the fleet's phase is unknown, so "
                "a simulation needs each device's true one. Set phase to "
                f"{listed(map(repr, names)).replace(' and ', ' or ')}."
            )
    return phase


def baseline_mw(net: pandapowerNet, *, ambient_c: float | None = None) -> float:
    """Return the mean power of the fleets in service, when left to their thermostats."""
    checks.net(net)
    net = with_fleet_tables(net)
    fleets = read_fleets(net)
    if not len(fleets):
        return 0.0
    devices = net.get("tcl_device")
    columns = device_columns(devices, device_rows(net.tcl, devices, fleets.row))
    thermal = Thermal(columns, np.repeat(fleets.scaling, fleets.n_devices))
    outdoor_c = None if ambient_c is None else checks.number("ambient_c", ambient_c)
    return float(thermal.baseline_mw(outdoor_c).sum())


def with_fleet_tables(net: pandapowerNet) -> pandapowerNet:
    """Return a view of the net, for reading only, in which no fleet is lost."""
    view = pandapowerNet(dict(net))
    if "tcl" in view:
        view["tcl"] = view.tcl.copy()
    restore_lost_fleets(view, quietly=True)
    return view
