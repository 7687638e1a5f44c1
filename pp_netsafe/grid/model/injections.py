"""The power that each element at a bus draws, in MVA. Generation counts as negative."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_netsafe.common.arrays import Bools, Complexes, Floats, Ints
from pp_netsafe.grid.model.characteristics import characteristic_rows
from pp_netsafe.grid.model.support import (
    in_service,
    is_slack,
    optional,
    positions,
    refuse_rows,
    required,
)
from pp_netsafe.messages import CONNECTIONS, bus_connections, is_fleet, is_flexible, is_from_opendss

POWER_TABLES = (
    "load",
    "sgen",
    "storage",
    "motor",
    "ward",
    "asymmetric_load",
    "asymmetric_sgen",
    "gen",
    "xward",
)
SHUNT_TABLES = ("shunt", "ward", "xward")
ZIP_COLUMNS = tuple(f"const_{kind}_{part}_percent" for part in "pq" for kind in "iz")


def sign(table: str) -> float:
    """Return -1 for the tables that count generation as positive."""
    return -1.0 if table.endswith("gen") else 1.0


def scaling(net: pandapowerNet, table: str) -> Floats:
    """Return each row's `scaling`, or 0 where it is out of service."""
    used = in_service(net, table)
    return used * (1.0 if table.endswith("ward") else required(net, table, "scaling", used))


def set_power(net: pandapowerNet, table: str) -> Complexes:
    """Return each row's power as set in the table, scaled, in the table's own sign."""
    used = in_service(net, table)

    def column(name: str, positive: bool = False) -> Floats:
        return required(net, table, name, used, positive=positive)

    if table == "motor":
        p = column("pn_mech_mw") * column("loading_percent") / column("efficiency_percent", True)
        cos_phi = column("cos_phi", True)
        refuse_rows(net, table, used & (cos_phi > 1), "cos_phi is above 1. Correct it.")
        power = p + 1j * abs(p) * np.tan(np.arccos(np.minimum(cos_phi, 1)))
    elif table == "gen":  # the flow finds its q, and a slack's p
        used = used & ~is_slack(net, table)
        power = used * column("p_mw") + 0j
    elif table.endswith("ward"):
        power = column("ps_mw") + 1j * column("qs_mvar")
    elif table.startswith("asymmetric"):
        power = sum(column(f"p_{phase}_mw") + 1j * column(f"q_{phase}_mvar") for phase in "abc")
    else:
        power = column("p_mw") + 1j * column("q_mvar")
    return power * scaling(net, table)


def shunt_power(net: pandapowerNet, table: str) -> Complexes:
    """Return the power that each row's constant admittance draws at 1 pu."""
    used = in_service(net, table)
    if table.endswith("ward"):
        p, q = (required(net, table, name, used) for name in ("pz_mw", "qz_mvar"))
        return used * (p + 1j * q)
    p, q, step = (required(net, table, name, used) for name in ("p_mw", "q_mvar", "step"))
    power = (p + 1j * q) * step
    tabled, row = characteristic_rows(net, table, "step_dependency_table", "step", used)
    if tabled.any():
        power = np.where(tabled, row.p_mw.to_numpy(float) + 1j * row.q_mvar.to_numpy(float), power)
    ratio = optional(net, "bus", "vn_kv")[positions(net, table)] / optional(net, table, "vn_kv")
    return np.where(used, power * np.where(np.isnan(ratio), 1.0, ratio) ** 2, 0)


def is_delta(net: pandapowerNet, table: str) -> Bools:
    """Return the rows that are connected between phases. Any other `type` is taken as wye."""
    has_type = table.endswith(("load", "sgen")) or (table == "storage" and is_from_opendss(net))
    if not has_type or "type" not in net[table]:
        return np.zeros(len(net[table]), bool)
    return net[table]["type"].to_numpy(object, na_value="") == "delta"


def is_constant(net: pandapowerNet, table: str) -> Bools:
    """Return the rows that draw constant power on a net from OpenDSS, whatever is beside them."""
    return is_fleet(net, table) | is_flexible(net, table) | (not table.endswith("load"))


def _stated_connections(net: pandapowerNet, table: str) -> Bools:
    """Return the CONNECTIONS that a row's `type` allows, and its `phases` if it is from OpenDSS."""
    has = is_delta(net, table)[:, None] == (np.arange(len(CONNECTIONS)) >= 3)
    if len(has) and "phases" in net[table] and is_from_opendss(net):
        code, names = pd.factorize(net[table]["phases"].to_numpy(object))
        named = [np.isin(CONNECTIONS, str(name).split()) for name in names]
        own = has & np.array([*named, np.ones(len(CONNECTIONS), bool)])[code]
        problem = (
            "phases does not fit its type. Give a, b or c for wye, and ab, bc or ca for delta."
        )
        refuse_rows(net, table, ~own.any(axis=1), problem)
        return own
    return has


def connections(net: pandapowerNet, table: str) -> Bools:
    """Return the CONNECTIONS that each row has: the wye or the delta ones, as far as they exist."""
    has = _stated_connections(net, table)
    if len(has) and is_from_opendss(net):
        has = (has & bus_connections(net)[positions(net, table)]) | (phase_power(net, table) != 0)
    return has


def phase_power(net: pandapowerNet, table: str) -> Complexes:
    """Return `set_power` by connection: (rows, CONNECTIONS)."""
    if table.startswith("asymmetric"):
        used = in_service(net, table)
        p, q = (
            np.column_stack([required(net, table, name.format(phase), used) for phase in "abc"])
            for name in ("p_{}_mw", "q_{}_mvar")
        )
        by_phase = (p + 1j * q) * scaling(net, table)[:, None]
    else:
        has = _stated_connections(net, table)
        return set_power(net, table)[:, None] * (has / has.sum(axis=1, keepdims=True))
    delta = is_delta(net, table)[:, None]
    return np.hstack([by_phase * ~delta, by_phase * delta])


def power_by_terminal(
    net: pandapowerNet,
    three_phase: bool = False,
    without: Iterable[str] = (),
    *,
    only_constant: bool = False,
) -> Complexes:
    """Return the power drawn at each terminal, except by the tables `without`.

    A terminal is a position in `net.bus`. On three phases, it is six times that plus a connection.
    """
    width = len(CONNECTIONS) if three_phase else 1
    total = np.zeros(width * len(net.bus), complex)
    for table in POWER_TABLES:
        if table not in without and len(net[table]):
            power = sign(table) * (phase_power if three_phase else set_power)(net, table)
            if only_constant:
                power[~is_constant(net, table)] = 0
            terminal = width * positions(net, table)[:, None] + np.arange(width)
            total += sum_at(terminal.ravel(), power.ravel(), len(total))
    return total


def shunts_by_bus(net: pandapowerNet) -> Complexes:
    """Return the power that constant admittances draw at each row of `net.bus`, at 1 pu."""
    total = np.zeros(len(net.bus), complex)
    for table in SHUNT_TABLES:
        if len(net[table]):
            total += sum_at(positions(net, table), shunt_power(net, table), len(total))
    return total


def stated_zip_shares(net: pandapowerNet, table: str) -> Floats:
    """Return each row's shares of constant current and impedance: (rows, [ip, zp, iq, zq])."""
    # Blank means constant power. Some converters leave these columns so.
    return np.column_stack([optional(net, table, name, 0.0) for name in ZIP_COLUMNS]) / 100


def zip_shares(net: pandapowerNet) -> Floats:
    """Return the `stated_zip_shares` of `net.load`, which `runpp` must accept."""
    shares, used = stated_zip_shares(net, "load"), in_service(net, "load")
    too_much = (shares[:, ::2] + shares[:, 1::2] > 1 + 1e-12).any(axis=1)
    refuse_rows(net, "load", used & too_much, "const_z and const_i exceed 100 %. Lower them.")
    return shares


def node_zip_shares(net: pandapowerNet, node_of_bus: Ints, n_nodes: int) -> Floats:
    """Return the shares that `runpp` applies to all power at a node: (nodes, 4).

    They are the plain mean over a bus's loads. Where closed switches fuse several loaded buses,
    `runpp` keeps the one that it meets last in a set of bus indices, and so do we.
    """
    shares = np.zeros((n_nodes, 4))
    of_load, used = zip_shares(net), in_service(net, "load")
    if of_load[used].any():
        at = positions(net, "load")[used]
        total = np.zeros((len(net.bus), 4))
        np.add.at(total, at, of_load[used])
        count = np.bincount(at, minlength=len(net.bus))
        for bus in net.bus.index.get_indexer(list(set(net.load.bus))):
            if count[bus] and node_of_bus[bus] >= 0:
                shares[node_of_bus[bus]] = total[bus] / count[bus]
    return shares


def sum_at(place: Ints, power: Complexes, size: int) -> Complexes:
    """Add up `power` by place. A negative place is not supplied, and is left out."""
    live = place >= 0
    at, power = place[live], power[live]
    return np.bincount(at, power.real, size) + 1j * np.bincount(at, power.imag, size)
