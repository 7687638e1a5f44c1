"""The nets and the recorded runs that the speed benchmarks share."""

import copy
import tracemalloc
from functools import cache

import numpy as np
import pandas as pd
import simbench

import pp_netsafe as ns
from pp_netsafe.simulation.loop import ClosedLoop
from pp_netsafe.simulation.run import World
from pp_netsafe.simulation.sensors import FewSensors
from pp_netsafe.study.case import CaseOptions, make_case
from pp_netsafe.utility.settings import Settings

AREA = "1-MVLV-urban-all-0-sw"


def say(work, figure, target):
    print(f"| {work} | {figure} | {target} |", flush=True)


@cache
def simbench_net(code):
    net = simbench.get_simbench_net(code)
    del net["profiles"]
    return net


def reference(hours=2):
    case = make_case(ns.networks.feeder56(), CaseOptions(), 0, 7200)
    return case, ns.baseline_mw(case.net) * (1 + 0.4 * ns.synthetic_signal(hours))


def recorded(net, loads, limits, n_steps, sensors=None, *, told=True):
    """Return the readings and reports of a closed-loop run on the synthetic signal.

    The utility has the load model only if it is `told`.
    """
    world, utility, messages = (
        World.of(net, loads, limits, Settings()),
        ns.Utility(net, loads if told else None, limits=limits, sensors=sensors),
        [],
    )

    def bound(reading, report):
        messages.append((reading, report))
        return utility.bound(reading, report)

    meters = None if sensors is None else FewSensors(net, world.plant.sites, sensors, 10, 0)
    aggregator = world.plant.own_aggregator(world.net)
    loop = ClosedLoop(world.plant, aggregator, bound, seed=0, sensors=meters)
    signal = ns.synthetic_signal(3).to_numpy()[::5][:n_steps]
    world.run(loop.step, ns.baseline_mw(net) * (1 + 0.4 * signal))
    return messages


def stepper(net, loads, limits, messages, **options):
    """Return a function that asks a new utility for the bound of the next recorded step."""
    utility, steps = ns.Utility(net, loads, limits=limits, **options), iter(messages)
    return lambda: utility.bound(*next(steps))


@cache
def area_case():
    net = copy.deepcopy(simbench_net(AREA))
    buses = np.unique(net.load.bus[net.bus.vn_kv[net.load.bus].to_numpy() < 1])
    ns.create_tcl_fleets_from_list(
        net,
        pd.DataFrame({"bus": np.resize(buses, 50_000)}),
        spec=ns.TclSpec(p_transfer_kw=(-6, -4), r_c_per_kw=(4, 7)),
        bus_by="index",
    )
    loads, limits = ns.NormalLoads(net, mean=0.3, std=0.05, sgen_mean=0.3), ns.Limits(0.9, 1.1, 100)
    return net, loads, limits


@cache
def area_run():
    return *area_case(), recorded(*area_case(), 16)


def peak_mb(function):
    tracemalloc.start()
    function()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def few_sensors(net, n_voltages):
    """Return p and q at the source, and voltages at loads that are spread over the net."""
    buses = net.load.bus.iloc[np.linspace(0, len(net.load) - 1, n_voltages).astype(int)]
    rows = [(kind, "bus", net.ext_grid.bus.iloc[0], 0.005) for kind in "pq"]
    rows += [("v", "bus", bus, 0.0005) for bus in buses]
    return pd.DataFrame(rows, columns=["measurement_type", "element_type", "element", "std_dev"])
