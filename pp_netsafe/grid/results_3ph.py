"""One three-phase flow that fills pandapower's `res_*_3ph` tables."""

from typing import Any

import numpy as np
import pandas as pd
from pandapower import control, pandapowerNet

from pp_netsafe.common.arrays import Complexes
from pp_netsafe.grid import model
from pp_netsafe.grid.choice import grid_of
from pp_netsafe.grid.feeder import node_power, row_inputs
from pp_netsafe.grid.model import injections
from pp_netsafe.grid.nodal import TO_SEQUENCES, Network, solve_voltages
from pp_netsafe.grid.results import Columns, NotConvergedError
from pp_netsafe.messages import is_from_opendss

_BY_PHASE = ("asymmetric_load", "asymmetric_sgen")
_IN_ALL = ("load", "sgen", "storage")
_TABLES = ("bus", "line", "trafo", "ext_grid", *_BY_PHASE, *_IN_ALL)


def run_distflow_3ph(net: pandapowerNet, *, run_control: bool = False, **kwargs: Any) -> None:
    """Solve the net on three phases, and fill `net.res_*_3ph` as `runpp_3ph` does.

    It takes options, and raises, as `run_distflow` does. Unlike `runpp_3ph`, it counts storage,
    motors, wards, the loads' voltage dependence, and loads of any `type`. On a net from OpenDSS, a
    phase that does not exist is NaN, and `res_bus_3ph` also has the voltages between phases.
    """
    network = grid_of(net, three_phase=True)
    model.check_options(net, kwargs, "The call")
    if run_control and net.controller.in_service.any():
        control.run_control(net, **kwargs | {"run": run_distflow_3ph})
        network = grid_of(net, three_phase=True)
    assert isinstance(network, Network)
    inputs = node_power(net, network)
    voltage = solve_voltages(network, inputs)
    net["converged"] = bool(np.isfinite(voltage).all())
    with np.errstate(divide="ignore", invalid="ignore"):
        results = _results(net, network, inputs, voltage)
    for table in _TABLES:
        found = pd.DataFrame(results.get(table, {}), net[table].index, dtype=float)
        net[f"res_{table}_3ph"] = found if net["converged"] else found * np.nan
    if not net["converged"]:
        raise NotConvergedError("The three-phase flow did not converge: the load is too heavy.")


def _by_phase(name: str, values: np.ndarray) -> Columns:
    return {name.format(phase): values[:, place] for place, phase in enumerate("abc")}


def _pq(power: Complexes, end: str = "", loss: str = "") -> Columns:
    p = _by_phase(f"p{loss}_{{}}{end}_mw", power.real)
    return p | _by_phase(f"q{loss}_{{}}{end}_mvar", power.imag)


def _results(
    net: pandapowerNet, network: Network, inputs: Complexes, voltage: Complexes
) -> dict[str, Columns]:
    node_of_bus, power = network.topology.node_of_bus, inputs[: network.incidence.shape[0]]
    at_ports, at_bus = network.incidence @ voltage, _at(network, voltage, node_of_bus)
    current = network.admittance @ voltage
    current += network.incidence.T @ np.conj(3 * network.drawn(power, voltage) / at_ports)
    place = node_of_bus[model.positions(net, "ext_grid")]
    place = np.where(model.in_service(net, "ext_grid"), place, -1)
    sharing = (place[:, None] == place).sum(axis=1, keepdims=True)
    supplied = np.nan_to_num(_at(network, voltage * current.conj() / 3, place)) / sharing
    results, drawn = {"ext_grid": _pq(supplied)}, np.zeros((len(net.bus), 3), complex)
    np.subtract.at(drawn, model.positions(net, "ext_grid"), supplied)

    # What 1 MW and 1 Mvar at each terminal become at the voltage there.
    by_port = np.append(network.drawn(np.full(len(power), 1 + 1j), voltage), 0)
    for table in injections.POWER_TABLES:
        bus, stated = model.positions(net, table), injections.phase_power(net, table)
        factor = by_port[port := row_inputs(net, network, table)]
        if is_from_opendss(net) and table.endswith("load"):  # each has its own shares
            shares = injections.stated_zip_shares(net, table)
            shares = (shares * ~injections.is_constant(net, table)[:, None]).T[..., None]
            vm = np.append(abs(at_ports), 1)[port]
            p, q = (1 + shares[i] * (vm - 1) + shares[i + 1] * (vm**2 - 1) for i in (0, 2))
            factor = (p + 1j * q) * (port >= 0)
        own = stated.real * factor.real + 1j * stated.imag * factor.imag
        own = own[:, :3] + own[:, 3:]
        np.add.at(drawn, bus, injections.sign(table) * own)
        total = {"p_mw": own.real.sum(axis=1), "q_mvar": own.imag.sum(axis=1)}
        results[table] = _pq(own) if table in _BY_PHASE else total
    if "shunt" in network.into:
        bus, into = model.positions(net, "shunt"), (network.into["shunt"] @ voltage).reshape(-1, 3)
        np.add.at(drawn, bus, np.nan_to_num(at_bus[bus]) * into.conj() / 3)
    else:
        drawn += injections.shunts_by_bus(net)[:, None] * np.nan_to_num(abs(at_bus)) ** 2 / 3
    if is_from_opendss(net):
        drawn[np.isnan(at_bus)] = complex(np.nan, np.nan)
    sequences = abs(at_bus @ TO_SEQUENCES.T)
    results["bus"] = {
        **_by_phase("vm_{}_pu", abs(at_bus)),
        **_by_phase("va_{}_degree", np.angle(at_bus, deg=True)),
        **_pq(drawn),
        "unbalance_percent": 100 * sequences[:, 2] / sequences[:, 1],
    }
    if is_from_opendss(net):
        across = abs(at_bus - np.roll(at_bus, -1, axis=1)).T / np.sqrt(3)
        results["bus"] |= dict(zip(("vm_ab_pu", "vm_bc_pu", "vm_ca_pu"), across, strict=True))
    for table in ("line", "trafo"):
        if table in network.into:
            results[table] = _branch(network, table, voltage)
    return results


def _at(network: Network, by_node: Complexes, place: np.ndarray) -> Complexes:
    """Return the values at each place's nodes, and NaN where a phase is not supplied."""
    return np.append(by_node, np.nan)[network.nodes_at(place)]


def _branch(network: Network, table: str, voltage: Complexes) -> Columns:
    at_end = _at(network, voltage, network.topology.placed[table].end_node)
    into = (network.into[table] @ voltage).reshape(at_end.shape)
    # A branch that carries current has only the phases of its conductors.
    is_absent = (np.diff(network.into[table].indptr) == 0).reshape(at_end.shape)
    is_absent &= ~is_absent.all(axis=(1, 2), keepdims=True)
    at_end[is_absent] = np.nan
    power, blank = at_end * into.conj() / 3, 0 * abs(at_end)
    per_pu = 1 / (np.sqrt(3) * network.base_kv[network.branch_bus[table], None])
    i_ka = (abs(into) + blank) * per_pu
    neutral_ka = (abs(into.sum(axis=2)) + np.fmax.reduce(blank, axis=2))[..., None] * per_pu
    share = (abs(into) + blank) / network.branches[table].rated_pu[..., None]
    on_neither = np.where(is_absent.all(axis=1), np.nan, 0)
    loading = 100 * np.where(is_absent, 0, share).max(axis=1) + on_neither
    loss = np.where(is_absent, 0, power).sum(axis=1) + on_neither * (1 + 1j)
    columns = _pq(loss, loss="l") | _by_phase("loading_{}_percent", loading)
    columns["loading_percent"] = np.fmax.reduce(loading, axis=1)
    for place, end in enumerate(("hv", "lv") if table == "trafo" else ("from", "to")):
        columns |= _pq(power[:, place], f"_{end}") | _by_phase(f"i_{{}}_{end}_ka", i_ka[:, place])
        if table == "line":
            columns[f"i_n_{end}_ka"] = neutral_ka[:, place, 0]
    if table == "line":
        columns |= _by_phase("i_{}_ka", i_ka.max(axis=1)) | {"i_n_ka": neutral_ka.max(axis=(1, 2))}
    return columns
