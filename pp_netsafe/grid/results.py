"""One balanced power flow that fills pandapower's result tables."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower import control, pandapowerNet

from pp_netsafe.common.arrays import Complexes, Floats
from pp_netsafe.errors import NetSafeError
from pp_netsafe.grid import model
from pp_netsafe.grid.choice import grid_of
from pp_netsafe.grid.feeder import node_power
from pp_netsafe.grid.model import Grid, injections
from pp_netsafe.grid.nodal import Network, solve_voltages
from pp_netsafe.grid.sweep import Tree, solve_phasors

Columns = dict[str, Floats]


class NotConvergedError(NetSafeError, pp.LoadflowNotConverged):
    """The flow has no solution. pandapower's loops catch it as they catch their own."""


@dataclass(frozen=True)
class _Solution:
    """One flow. A node's index may be -1 for what is not supplied, which reads a last value."""

    voltage: Complexes
    supplied: Complexes  # by node: the power from its sources and generators, besides a set p_mw
    into: dict[str, Complexes]  # by table: (rows, [from, to]) the current into each end


def run_distflow(net: pandapowerNet, *, run_control: bool = False, **kwargs: Any) -> None:
    """Solve the balanced net, and fill `net.res_*` as `runpp` does.

    Pass it as `run=` to `run_timeseries` or `run_control`. With `run_control=True` it runs the
    net's controllers itself. Options of `runpp` that only steer its solver are ignored, those that
    change the model are refused, and an unknown one gives a warning. Raises pandapower's
    `LoadflowNotConverged` where there is no solution.
    """
    grid = grid_of(net)
    model.check_options(net, kwargs, "The call")
    if run_control and net.controller.in_service.any():
        control.run_control(net, **kwargs | {"run": run_distflow})
        # Controllers that have nothing to do may ask for no flow, so solve in any case.
        grid = grid_of(net)
    inputs = node_power(net, grid)
    solution = _by_newton(grid, inputs) if isinstance(grid, Network) else _swept(grid, inputs)  # type: ignore[arg-type]
    net["converged"], net["OPF_converged"] = solution is not None, False
    results = {} if solution is None else _results(net, grid, solution)
    for table in model.MODELLED:
        name = f"res_{table}"
        if len(net[table]) or len(net[name]):
            columns: dict[str, Any] = results.get(table) or dict.fromkeys(net[name].columns, np.nan)
            net[name] = pd.DataFrame(columns, index=net[table].index, dtype=float)
    if solution is None:
        raise NotConvergedError("The flow did not converge. The load may be past voltage collapse.")


def _swept(tree: Tree, power: Complexes) -> _Solution | None:
    if (phasors := solve_phasors(tree, power)) is None:
        return None
    nodes, (voltage, load) = tree.nodes, phasors.reshape(2, -1)
    below = np.append(nodes["y_below"] * voltage + load, 0)  # into each node
    above = np.append(nodes["y_above"] * voltage + nodes["j_above"] * load, 0)  # out of its parent
    into = {}
    for table, placed in tree.topology.placed.items():
        current = np.column_stack([-below[placed.node], above[placed.node]])
        into[table] = np.where(placed.reversed[:, None], current, current[:, ::-1])
    return _Solution(np.append(voltage, np.nan), np.append(voltage, 0) * below.conj(), into)


def _by_newton(network: Network, inputs: Complexes) -> _Solution | None:
    voltage = solve_voltages(network, inputs)
    if not np.isfinite(voltage).all():
        return None
    supplied = voltage * np.conj(network.admittance @ voltage)
    supplied += network.drawn(inputs[: len(voltage)], voltage)
    into = {table: (forms @ voltage).reshape(-1, 2) for table, forms in network.into.items()}
    return _Solution(np.append(voltage, np.nan), np.append(supplied, 0), into)


def _results(net: pandapowerNet, grid: Grid, solution: _Solution) -> dict[str, Columns]:
    results, drawn = _bus_elements(net, grid, solution)
    drawn[~model.in_service(net, "bus")] = complex(np.nan, np.nan)
    at_bus = solution.voltage[grid.topology.node_of_bus]
    results["bus"] = {**_polar(at_bus), **_pq(drawn)}
    for table in grid.topology.placed.keys() - {"xward"}:
        results[table] = _branch(grid, table, solution)
    if "switch" in results:
        results["switch"] = _switch(net, results)
    if "trafo3w" in results:
        results["trafo3w"] = _three_windings(results["trafo3w"])
    return results


def _polar(voltage: Complexes, end: str = "") -> Columns:
    return {f"vm{end}_pu": abs(voltage), f"va{end}_degree": np.angle(voltage, deg=True)}


def _pq(power: Complexes, end: str = "") -> Columns:
    return {f"p{end}_mw": power.real, f"q{end}_mvar": power.imag}


def _bus_elements(
    net: pandapowerNet, grid: Grid, solution: _Solution
) -> tuple[dict[str, Columns], Complexes]:
    """Return the results of every element at a bus, and the power drawn at each bus."""
    results: dict[str, Columns] = {}
    voltage, supplied = solution.voltage, _shared_out(net, grid, solution.supplied)
    drawn: Complexes = np.zeros(len(net.bus), complex)
    for table in (*injections.POWER_TABLES, "shunt", "ext_grid"):
        if not len(net[table]):
            continue
        bus = model.positions(net, table)
        node = grid.topology.node_of_bus[bus]
        vm = np.nan_to_num(abs(voltage[node]))
        power: Complexes = np.zeros(len(bus), complex)
        if table in injections.POWER_TABLES:
            power = injections.set_power(net, table) * (node >= 0)
        if table == "load":
            ip, zp, iq, zq = injections.zip_shares(net).T
            if injections.zip_shares(net).any():
                vm = abs(voltage[node])  # runpp then gives an unsupplied load NaN, not 0
            power.real *= 1 + ip * (vm - 1) + zp * (vm**2 - 1)
            power.imag *= 1 + iq * (vm - 1) + zq * (vm**2 - 1)
        if table in injections.SHUNT_TABLES:
            power += injections.shunt_power(net, table) * vm**2
        power += supplied.get(table, 0)
        more = {"vm_pu": vm} if table in injections.SHUNT_TABLES else {}
        if table == "gen":
            more = _polar(np.nan_to_num(voltage[node]) * model.in_service(net, table))
        if table == "xward":
            inner = np.full(len(bus), -1)
            if placed := grid.topology.placed.get(table):
                power += np.nan_to_num(voltage[node]) * solution.into[table][:, 0].conj()
                inner = placed.end_node[:, 1]
            more |= _polar(voltage[inner], "_internal")
        results[table] = _pq(power) | more
        sign = -1.0 if table == "ext_grid" else injections.sign(table)
        drawn += sign * injections.sum_at(bus, power, len(drawn))
    return results, drawn


def _shared_out(net: pandapowerNet, grid: Grid, supplied: Complexes) -> dict[str, Complexes]:
    """Share each node's p evenly among its slacks, and its q among all by their ranges of q.

    As in `runpp`, an external grid has no range, and q is shared evenly where none has one.
    """
    tables = ("ext_grid", "gen")
    node = np.concatenate([grid.topology.node_of_bus[model.positions(net, t)] for t in tables])
    node[~np.concatenate([model.in_service(net, t) for t in tables])] = -1
    is_slack = np.concatenate([model.is_slack(net, t) for t in tables])
    low, high = (
        np.append(np.zeros(len(net.ext_grid)), model.optional(net, "gen", name, no_limit))
        for name, no_limit in (("min_q_mvar", -1e9), ("max_q_mvar", 1e9))
    )

    def at_node(values: np.ndarray) -> Floats:
        return np.bincount(node + 1, values).astype(float)[node + 1]

    has_range = at_node(high - low) != 0
    middle, width = has_range * (low + high) / 2, np.where(has_range, high - low, 1.0)
    q = middle + (supplied[node].imag - at_node(middle)) * width / at_node(width)
    p = supplied[node].real * is_slack / np.maximum(at_node(is_slack), 1)
    return dict(zip(tables, np.split((p + 1j * q) * (node >= 0), [len(net.ext_grid)]), strict=True))


def _three_windings(legs: Columns) -> Columns:
    """Return a three-winding transformer's results from those of its legs."""
    by_leg = {name: values.reshape(len(model.WINDINGS), -1) for name, values in legs.items()}
    found = {name: by_leg[name].sum(axis=0) for name in ("pl_mw", "ql_mvar")}
    for leg, side in enumerate(model.WINDINGS):
        for name in ("p_{}_mw", "q_{}_mvar", "i_{}_ka", "vm_{}_pu", "va_{}_degree"):
            found[name.format(side)] = by_leg[name.format("lv" if leg else "hv")][leg]
    found |= {
        name.format("internal"): by_leg[name.format("lv")][0]
        for name in ("vm_{}_pu", "va_{}_degree")
    }
    return found | {"loading_percent": np.fmax.reduce(by_leg["loading_percent"])}


def _branch(grid: Grid, table: str, solution: _Solution) -> Columns:
    at_end, into = solution.voltage[grid.topology.placed[table].end_node], solution.into[table]
    power = np.nan_to_num(at_end * into.conj())
    blank = 0 * abs(at_end)
    i_ka = abs(into) / (np.sqrt(3) * grid.base_kv[grid.branch_bus[table]]) + blank

    ends = ("hv", "lv") if table.startswith("trafo") else ("from", "to")
    columns = _pq(power[:, 0], f"_{ends[0]}") | _pq(power[:, 1], f"_{ends[1]}")
    columns |= _pq(power.sum(axis=1), "l")
    columns |= {f"i_{end}_ka": i_ka[:, i] for i, end in enumerate(ends)}
    if table in ("line", "switch"):
        columns["i_ka"] = i_ka.max(axis=1)
    if table in model.RATED_TABLES:
        for i, end in enumerate(ends):
            columns |= _polar(at_end[:, i], f"_{end}")
        rated = grid.branches[table].rated_pu
        share = np.divide(abs(into), rated, out=np.full(rated.shape, np.inf), where=rated != 0)
        columns["loading_percent"] = 100 * (share + blank).max(axis=1)
    return columns


def _switch(net: pandapowerNet, results: dict[str, Columns]) -> Columns:
    """Return switch results: flows where it has an impedance, else its branch's current."""
    kind = net.switch.et.to_numpy()
    is_branch = model.closed_bus_switches(net)[1] & (model.optional(net, "switch", "z_ohm") > 0)
    own = {name: np.where(is_branch, cells, np.nan) for name, cells in results["switch"].items()}
    i_ka = own["i_ka"]
    for table in ("line", "trafo"):
        if table in results:
            row, branch = net[table].index.get_indexer(net.switch.element), results[table]
            if table == "line":
                current = branch["i_ka"][row]
            else:
                at_hv = net.switch.bus.to_numpy() == net.trafo.hv_bus.to_numpy()[row]
                current = np.where(at_hv, branch["i_hv_ka"][row], branch["i_lv_ka"][row])
            i_ka = np.where((kind == table[0]) & (row >= 0), current, i_ka)
    i_ka = np.where(net.switch.closed.to_numpy(bool), i_ka, 0.0)
    with np.errstate(divide="ignore", invalid="ignore"):
        loading = 100 * i_ka / model.optional(net, "switch", "in_ka")
    flows = ("p_from_mw", "q_from_mvar", "p_to_mw", "q_to_mvar")
    return {"i_ka": i_ka, "loading_percent": loading, **{name: own[name] for name in flows}}
