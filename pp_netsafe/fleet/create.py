"""Adding fleets to a net. Each function checks all of its input before it changes the net."""

import warnings

import numpy as np
import pandas as pd
from pandapower import pandapowerNet
from pandapower.topology import unsupplied_buses

from pp_netsafe.common import checks
from pp_netsafe.common.labels import find_rows
from pp_netsafe.common.seeds import Stream, checked_seed, generator
from pp_netsafe.errors import InputError, NetSafeWarning, listed
from pp_netsafe.fleet.physics import Thermal
from pp_netsafe.fleet.rating import RATED, rating_faults, with_listed
from pp_netsafe.fleet.spec import PARAMETERS, PRESETS, TclSpec, draw, out_of_range
from pp_netsafe.fleet.tables import NewFleet, add_fleets, connections_of, drawn_fleet, started
from pp_netsafe.messages import CONNECTIONS, fleet_table, is_fleet, is_from_opendss

_BY_PHASE = ["p_a_mw", "p_b_mw", "p_c_mw"]
_POPULATED = (*fleet_table.PHASES, "load")


def create_tcl_fleet(
    net: pandapowerNet,
    bus: int,
    n_devices: int,
    *,
    spec: TclSpec | None = None,
    name: str | None = None,
    seed: int | None = 0,
    phase: str = "abc",
) -> int:
    """Add a fleet of `n_devices`, drawn from `spec` and in steady state, and a load row for it.

    `phase` is "abc" for balanced devices; "a", "b" or "c"; "ab", "bc" or "ca" between two phases,
    as across a 240 V service; or "unknown" if each device is on one of the bus's phases and the
    utility does not know which. All but "abc" get a row of `net.asymmetric_load`.

    Returns its index in `net.tcl`. Fleets added with one seed still differ from each other.
    """
    checks.net(net)
    if isinstance(bus, bool) or not pd.api.types.is_scalar(bus) or bus not in net.bus.index:
        raise InputError(f"bus {bus!r} is not in net.bus. Use one of {listed(net.bus.index)}.")
    n_devices = checks.whole("n_devices", n_devices, 1, fleet_table.MAX_DEVICES)
    phase = checks.choice("phase", phase, fleet_table.PHASES)
    number = _make_room(net, n_devices)
    name = None if name is None else str(name)
    (among,) = connections_of(net, [bus], [phase])
    fleet = drawn_fleet(
        int(bus), name, _checked(spec), n_devices, checked_seed(seed), number, phase, among
    )
    return int(add_fleets(net, [fleet])[0])


def populate_tcl_fleets(
    net: pandapowerNet,
    share: float = 0.25,
    *,
    spec: TclSpec | None = None,
    seed: int | None = 0,
    phase: str | None = None,
) -> pd.Index:
    """Add fleets whose mean power is `share` of the load at each supplied bus.

    Devices are drawn until the share is met. What is left over at a bus carries to the next, so
    the total is right to within one device, also where a bus's share is less than a device.

    `phase` is as in `create_tcl_fleet`. With "load", each bus's devices go on the phases of its
    load, in proportion, and each phase's total is right to within one device. The default is "abc",
    and on a net from OpenDSS "load".

    Returns the new indices in `net.tcl`.
    """
    checks.net(net)
    share, spec, seed = checks.positive("share", share), _checked(spec), checked_seed(seed)
    phase = checks.choice("phase", usual_phase(net) if phase is None else phase, _POPULATED)
    mean_mw = Thermal(draw(spec, 4096, generator(seed, Stream.START))).baseline_mw().mean()
    if mean_mw == 0:
        raise InputError("Devices of this spec never switch on. Check ambient_c and setpoint_c.")
    load_mw = _load_by_bus(net)
    first = _make_room(net, share * load_mw.sum() / mean_mw)
    fleets: list[NewFleet] = []
    wanted = _by_phase(net, load_mw) if phase == "load" else load_mw.to_frame(phase)
    owed_mw = dict.fromkeys(wanted, 0.0)
    row, column = np.nonzero(wanted.to_numpy())
    among = iter(connections_of(net, wanted.index[row], wanted.columns[column]))
    for bus, by_phase in zip(wanted.index.tolist(), wanted.to_numpy().tolist(), strict=True):
        for on, own_mw in zip(owed_mw, by_phase, strict=True):
            if not own_mw:
                continue
            owed_mw[on] += share * own_mw
            number, own = first + len(fleets), next(among)
            plenty = int(1.2 * max(owed_mw[on], 0) / mean_mw) + 16
            candidates = draw(spec, plenty, generator(seed, Stream.PARAMETERS, number))
            totals = np.append(0.0, np.cumsum(Thermal(candidates).baseline_mw()))
            if count := int(np.argmin(abs(totals - owed_mw[on]))):
                fleets.append(
                    drawn_fleet(bus, _name("TCL", bus, on), spec, count, seed, number, on, own)
                )
                owed_mw[on] -= totals[count]
    if not fleets:
        raise InputError(
            f"share {share:g} of the net's {load_mw.sum():.3g} MW of supplied load is less than "
            "one device. Raise share, or use create_tcl_fleet."
        )
    _make_room(net, sum(len(fleet.devices["on"]) for fleet in fleets))
    return add_fleets(net, fleets)


def usual_phase(net: pandapowerNet) -> str:
    """Return the phase that `populate_tcl_fleets` gives its devices by default."""
    return "load" if is_from_opendss(net) else "abc"


def create_tcl_fleets_from_list(
    net: pandapowerNet,
    devices: pd.DataFrame,
    *,
    spec: TclSpec | None = None,
    bus_by: str | None = None,
    seed: int | None = 0,
) -> pd.Index:
    """Add the devices of a table, such as `read_device_list` returns.

    `bus` is an index or a name in `net.bus`; `bus_by` ("index" or "name") says which, where both
    fit. A blank parameter is drawn from the preset named in `kind`, or else from `spec`. `count`
    repeats a row. `phase` is a, b, c, L1 to L3, 1 to 3, ab, bc, ca or abc, and a blank one is
    unknown; without that column, all are "abc". Rows that share bus, phase, `kind` and `fleet` (a
    name) form one fleet.

    `rated_kw` is the electrical power of a device that is on, |p_transfer_kw| / cop. A blank
    `r_c_per_kw` and `c_kwh_per_c` are scaled to it, so that the device cycles as the preset does.

    Returns the new indices in `net.tcl`.
    """
    checks.net(net)
    known = ("bus", "fleet", "kind", "phase", "count", RATED, *PARAMETERS)
    if not isinstance(devices, pd.DataFrame) or "bus" not in devices or not len(devices):
        raise InputError("devices must be a DataFrame with a bus column and at least one row.")
    if unknown := [name for name in devices if name not in known]:
        raise InputError(f"devices has column {listed(unknown)}; it may have {listed(known, 20)}.")
    table = devices.reindex(columns=known)
    _, bus = find_rows(net, table.bus.tolist(), {"index": "bus", "name": "bus"}, bus_by, "bus_by")
    count = _column(table, "count").fillna(1).to_numpy()
    _refuse(table, "count", (count < 1) | (count != np.round(count)), "a whole number above 0")
    _make_room(net, count.sum())
    kind = table.kind.astype(object).where(table.kind.notna(), "")
    _refuse(table, "kind", ~kind.isin(["", *PRESETS]).to_numpy(), f"one of {listed(PRESETS)}")
    blank = "unknown" if "phase" in devices else "abc"
    labels = table.phase.astype(object).where(table.phase.notna(), "").astype(str).str.strip()
    phase = labels.map({text: fleet_table.phase_named(text or blank) for text in labels.unique()})
    _refuse(
        table,
        "phase",
        phase.isna().to_numpy(),
        "a, b, c, L1 to L3, 1 to 3, ab, bc, ca, abc or blank",
    )
    given = {name: _column(table, name).to_numpy() for name in PARAMETERS}
    for name, cells in given.items():
        bad, wanted = out_of_range(name, cells)
        _refuse(table, name, bad & ~np.isnan(cells), wanted)
    given[RATED] = _column(table, RATED).to_numpy()
    for bad, wanted in rating_faults(given):
        _refuse(table, RATED, bad, wanted)
    never_cycles = ~np.isnan(given[RATED] + given["r_c_per_kw"])  # else the preset's cycle is kept

    rng, spec = generator(checked_seed(seed), Stream.PARAMETERS), _checked(spec)
    label = table.fleet.astype(object).where(table.fleet.notna(), "").astype(str)
    groups = pd.DataFrame({"bus": bus, "kind": kind.to_numpy(), "label": label.to_numpy()})
    groups["phase"], fleets = phase.to_numpy(), []
    grouped = groups.groupby(list(groups), sort=False).indices
    connections = connections_of(net, [key[0] for key in grouped], [key[-1] for key in grouped])
    for (key, members), among in zip(grouped.items(), connections, strict=True):
        at, its_kind, name, on = key
        each = np.repeat(members, count[members].astype(int))
        drawn = draw(PRESETS.get(its_kind, spec), len(each), rng)
        columns = with_listed(drawn, {parameter: cells[each] for parameter, cells in given.items()})
        never_cycles[each[Thermal(columns).cycle()[0] < 1]] = False
        name = name or _name(its_kind or "TCL", at, on)
        fleets.append(NewFleet(int(at), name, started(columns, on, among, rng), None, on, among))
    if never_cycles.any():
        warnings.warn(
            f"Device list {table.index.name or 'row'} {listed(table.index[never_cycles])}: "
            "at this rated_kw and r_c_per_kw, the device never reaches its set-point at its "
            "ambient_c, so it is always on. Check both, or leave r_c_per_kw blank.",
            NetSafeWarning,
            stacklevel=2,
        )
    return add_fleets(net, fleets)


def _name(kind: str, bus: int, phase: str) -> str:
    return f"{kind} at bus {bus}" + f" phase {phase}" * (phase != "abc")


def _checked(spec: TclSpec | None) -> TclSpec:
    if not isinstance(spec, TclSpec | None):
        raise InputError(f"spec is {spec!r}; pass a TclSpec, such as TclSpec.preset('heat_pump').")
    return spec or TclSpec()


def _make_room(net: pandapowerNet, n_devices: float) -> int:
    """Refuse too many devices, and return the number of fleets so far."""
    table = fleet_table.complete_tcl(net)
    fleet_table.refuse_too_many(table.n_devices.sum() + n_devices)
    return len(table)


def _load_by_bus(net: pandapowerNet) -> pd.Series:
    """Return the uncontrolled load in MW at each supplied bus that has some."""
    parts = []
    for name, table, columns in (
        ("load", net.load[~is_fleet(net)], ["p_mw"]),
        ("asymmetric_load", net.asymmetric_load[~is_fleet(net, "asymmetric_load")], _BY_PHASE),
    ):
        used = table[table.in_service]
        power = (used[columns].sum(axis=1, skipna=False) * used.scaling).astype(float)
        if len(bad := power.index[~np.isfinite(power)]):
            raise InputError(f"net.{name} row {listed(bad)}: its power is not a number. Set it.")
        parts.append(power.set_axis(used.bus.astype(int)))
    total = pd.concat([part for part in parts if len(part)] or parts[:1]).groupby(level=0).sum()
    supplied = net.bus.index[net.bus.in_service].difference(list(unsupplied_buses(net)))
    return total[(total > 0) & total.index.isin(supplied)]


def _by_phase(net: pandapowerNet, load_mw: pd.Series) -> pd.DataFrame:
    """Split each bus's load over a, b and c. A delta load is half on each of its two phases.

    On a net from OpenDSS it stays between them, as its bus may have no neutral.
    """
    total = np.zeros((len(load_mw), len(CONNECTIONS)))
    for name, columns in (("load", ["p_mw"] * 3), ("asymmetric_load", _BY_PHASE)):
        table = net[name]
        used = table[~is_fleet(net, name) & table.in_service & table.bus.isin(load_mw.index)]
        power = used[columns].to_numpy(float) * used.scaling.to_numpy(float)[:, None]
        is_delta = used.reindex(columns=["type"]).isin(["delta"]).to_numpy()
        if not is_from_opendss(net):
            power = np.where(is_delta, (power + np.roll(power, 1, axis=1)) / 2, power)
            is_delta = np.zeros_like(is_delta)
        power = np.hstack([power * ~is_delta, power * is_delta])
        np.add.at(total, load_mw.index.get_indexer(used.bus), power / (3 if name == "load" else 1))
    total = np.maximum(total, 0)
    shares = pd.DataFrame(total / total.sum(axis=1, keepdims=True), load_mw.index, CONNECTIONS)
    return shares.mul(load_mw, axis=0)


def _column(table: pd.DataFrame, name: str) -> pd.Series:
    numbers = pd.to_numeric(table[name], errors="coerce").astype(float)
    _refuse(table, name, (numbers.isna() & table[name].notna()).to_numpy(), "a number")
    return numbers


def _refuse(table: pd.DataFrame, name: str, bad: np.ndarray, wanted: str) -> None:
    if bad.any():
        raise InputError(
            f"Device list {table.index.name or 'row'} {listed(table.index[bad])}: {name} is "
            f"{listed(table[name][bad])}; it must be {wanted}."
        )
