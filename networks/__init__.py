"""Built-in feeders."""

from importlib import resources
from pathlib import Path

import pandapower as pp
import pandas as pd

__all__ = ["feeder56", "opendss_example"]

_KM_PER_MILE = 1.609344
_KM_PER_FOOT = 0.0003048
_OHM_PER_MILE = {"overhead": 0.30607 + 0.62707j, "cable": 1.01423 + 0.48323j}
# Nominal ratings, ours: the source data used here has none, and the reference study limits none.
_MAX_I_KA = {"overhead": 0.73, "cable": 0.2}


def feeder56() -> pp.pandapowerNet:
    """Return the reference feeder at nominal load: 56 buses, 4.16 kV, 3.49 MW, no fleets.

    It is a balanced reduction of the IEEE 123-node test feeder (IEEE PES Distribution System
    Analysis Subcommittee; figures as shipped with `distopf`), in the manner of Bolognani and
    Zampieri, doi 10.1109/TPWRS.2015.2395452. The three-phase backbone is kept without its
    unloaded stubs, each lateral's load sits where the lateral joins, closed switches are fused,
    and capacitors and regulators are dropped. Buses are named by their IEEE node numbers.
    """
    with resources.files(__name__).joinpath("feeder56.csv").open(encoding="utf-8") as file:
        table = pd.read_csv(file, dtype={"bus": str, "parent": str})
    net = pp.create_empty_network(name="feeder56", f_hz=60.0)
    places = list(zip(table.x.astype(float), table.y.astype(float), strict=True))
    pp.create_buses(net, len(table), vn_kv=4.16, name=table.bus.tolist(), geodata=places)
    pp.create_ext_grid(net, 0, vm_pu=1.0, name="substation")

    lines = table.iloc[1:]
    ohm_per_km = lines.kind.map(_OHM_PER_MILE).to_numpy() / _KM_PER_MILE
    pp.create_lines_from_parameters(
        net,
        from_buses=pd.Index(table.bus).get_indexer(lines.parent),
        to_buses=lines.index.to_numpy(),
        length_km=lines.length_ft.to_numpy() * _KM_PER_FOOT,
        r_ohm_per_km=ohm_per_km.real,
        x_ohm_per_km=ohm_per_km.imag,
        c_nf_per_km=0.0,
        max_i_ka=lines.kind.map(_MAX_I_KA).to_numpy(),
        name=(lines.parent + "-" + lines.bus).tolist(),
    )
    loads = table[table.p_kw > 0]
    pp.create_loads(
        net,
        loads.index.to_numpy(),
        p_mw=loads.p_kw.to_numpy() / 1e3,
        q_mvar=loads.q_kvar.to_numpy() / 1e3,
        name=loads.bus.tolist(),
    )
    return net


def opendss_example() -> Path:
    """Return the master file of Mill Road, a small made-up feeder for OpenDSS.

    It has regulators, laterals of one and two phases, a 120/240 V service and a delta winding.
    `read_network` reads it.
    """
    return Path(__file__).with_name("mill_road.dss")
