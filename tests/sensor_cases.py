"""Tables of sensors, and what pandapower's result tables say that they read."""

import numpy as np
import pandapower as pp
import pandas as pd
from cases import FIXED, chain

import pp_netsafe as ns

COLUMNS = ["measurement_type", "element_type", "element", "side", "std_dev"]
_RESULT = {"p": "p{}_mw", "q": "q{}_mvar", "v": "vm{}_pu", "i": "i{}_ka"}
SIDES = {"line": ("from", "to"), "trafo": ("hv", "lv"), "trafo3w": ("hv", "mv", "lv")}
HEAD = [("p", "line", 0, "from", 0.002), ("q", "line", 0, "from", 0.002)]
VOLTAGES = [("v", "bus", 0, None, 0.0002), ("v", "bus", 4, None, 0.0002)]
METERS = [("p", "bus", bus, None, 0.001) for bus in range(1, 5)]


def table(rows, **columns):
    """Sensors whose indices, 10, 11 and so on, are not their positions."""
    return pd.DataFrame(rows, 10 + np.arange(len(rows)), COLUMNS).assign(**columns)


def every_sensor(net):
    """Rows for all that can be measured. A generator hides the power of an ext_grid at its bus."""
    rows = [(kind, "bus", bus, None, 1.0) for bus in net.bus.index for kind in "pqv"]
    for name, ends in SIDES.items():
        rows += [(k, name, i, end, 1.0) for i in net[name].index for end in ends for k in "pqvi"]
    alone = net.ext_grid.index[~net.ext_grid.bus.isin(net.gen.bus[net.gen.in_service])]
    return rows + [(kind, "ext_grid", index, None, 1.0) for index in alone for kind in "pqvi"]


def outside_bus_sensors(net):
    """By bus, the power in `res_bus` that shunts and the impedances of wards draw."""
    total = pd.Series(0j, net.bus.index)
    for name in ("shunt", "ward", "xward"):
        for index, row in net[name][net[name].in_service].iterrows():
            p_mw, q_mvar = net[f"res_{name}"].loc[index, ["p_mw", "q_mvar"]]
            total[row.bus] += p_mw - row.get("ps_mw", 0) + 1j * (q_mvar - row.get("qs_mvar", 0))
    return total.where(net.res_bus.vm_pu.notna(), 0)


def from_results(net, sensors):
    """What each sensor reads, looked up in the results of the last flow."""
    bus, outside, source = net.res_bus.copy(), outside_bus_sensors(net), net.res_ext_grid.copy()
    bus[["p_mw", "q_mvar"]] -= np.column_stack([np.real(outside), np.imag(outside)])
    source["vm_pu"] = net.ext_grid.bus.map(bus.vm_pu)
    line_kv = source.vm_pu * net.ext_grid.bus.map(net.bus.vn_kv)
    source["i_ka"] = np.hypot(source.p_mw, source.q_mvar) / (np.sqrt(3) * line_kv)
    results = {"bus": bus, "ext_grid": source} | {name: net[f"res_{name}"] for name in SIDES}
    values = [
        results[row.element_type].at[
            row.element, _RESULT[row.measurement_type].format(f"_{row.side}" if row.side else "")
        ]
        for row in sensors.fillna({"side": ""}).itertuples()
    ]
    return pd.Series(values, sensors.index, float)


def street():
    """Four loaded buses in a row. The two fleets can take the last one below 0.95 pu."""
    net = chain(5, r_ohm=0.8, x_ohm=0.5, load_mw=0.3)
    net.load.q_mvar = 0.1
    for bus in (2, 4):
        ns.create_tcl_fleet(net, bus, 100, spec=FIXED)
    return net


def solved(net):
    pp.runpp(net, numba=False, tolerance_mva=1e-10, max_iteration=50, calculate_voltage_angles=True)
    return net
