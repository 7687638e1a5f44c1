"""Compiles every kernel ahead of time, by a few steps on a small net."""

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower import pandapowerNet

from pp_netsafe.fleet import create_tcl_fleet, set_flexible
from pp_netsafe.grid import Feeder, Limits, run_distflow
from pp_netsafe.loads import NormalLoads, Sites, active_fleets, require_fleets
from pp_netsafe.messages import FleetReport, MeterReading, is_fleet
from pp_netsafe.utility import Settings, SteadyEnvelopes, UtilityCore

_LOAD_MW = 0.05  # with every device off


def warm_up() -> None:
    """Compile all numerical code for this machine, or load it from the cache.

    Otherwise each part compiles when it is first needed, which can hold up a step for some seconds.
    Call this before a service goes live. `pp-netsafe warm-up` does the same for a container image.
    """
    for has_generator in (False, True):  # one for each solver
        net = _small_net(has_generator)
        run_distflow(net)
        Feeder(net).solve(net.load.p_mw.to_numpy()[None], net.load.q_mvar.to_numpy()[None])
        power, report = pd.Series({2: _LOAD_MW}), FleetReport(0.0, 0.0, command=0.0)
        for loads in (NormalLoads(net), None):  # one for each filter
            utility = UtilityCore(net, require_fleets(net), loads, Limits(), Settings())
            for time_s in (0.0, 10.0):
                utility.bound(MeterReading(time_s, power, 0 * power), report)
        flows, keys = utility.preview(MeterReading(20.0, power, 0 * power), report)
        flows.warm_up(keys[0])
        _give_envelopes(net)


def _give_envelopes(net: pandapowerNet) -> None:
    """Give envelopes to a battery that the line cannot carry."""
    net.load["in_service"] = ~is_fleet(net)
    battery = pp.create_storage(net, 2, 0.0, max_e_mwh=1.0)
    set_flexible(net, "storage", battery, aggregator="any", min_p_mw=-1.0, max_p_mw=1.0)
    run_distflow(net)
    # A steady load misses the second limit by so little that double precision must decide.
    for std, limits in ((0.1, Limits()), (0.0, Limits(net.res_bus.vm_pu.min() + 1e-9))):
        sites = Sites(net, NormalLoads(net, std=std), active_fleets(net), limits)
        SteadyEnvelopes(sites, Settings(), "equal").during(
            0.0, 1.0, np.zeros(0), sites.flexible.table.range_mw
        )


def _small_net(has_generator: bool) -> pandapowerNet:
    net = pp.create_empty_network()
    pp.create_buses(net, 3, vn_kv=10.0)
    pp.create_ext_grid(net, 0)
    pp.create_lines_from_parameters(net, [0, 1], [1, 2], 1.0, 20.0, 20.0, 0.0, 1.0)
    pp.create_load(net, 2, _LOAD_MW)
    create_tcl_fleet(net, 2, 40)
    if has_generator:
        pp.create_gen(net, 1, 0.01)
    return net
