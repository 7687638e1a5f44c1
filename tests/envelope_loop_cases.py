"""Nets with flexible rows whose wanted power `ConstControl`s write, and their time series."""

import numpy as np
import pandapower as pp
import pandas as pd
from cases import chain
from pandapower.control import ConstControl
from pandapower.timeseries import DFData, OutputWriter, run_timeseries
from sensor_cases import HEAD, table

import pp_netsafe as ns

LIMITS = ns.Limits(0.95, 1.02, None)
N_STEPS = 8


def depot():
    """A line with a charging depot and a battery, which can sag its end, and a solar plant."""
    net = chain(4, r_ohm=1.5, x_ohm=0.5, load_mw=0.2)
    pp.create_load(net, 3, 0.0, index=9, name="depot", scaling=0.5)
    pp.create_sgen(net, 2, 0.0, index=4, name="solar")
    pp.create_storage(net, 3, 0.6, max_e_mwh=2.0, name="battery")
    ns.set_flexible(net, "load", 9, aggregator="cars", min_p_mw=0, max_p_mw=1, power_factor=0.8)
    ns.set_flexible(net, "sgen", 4, aggregator="sun", min_p_mw=0, max_p_mw=3)
    ns.set_flexible(net, "storage", 0, aggregator="sun", min_p_mw=-1, max_p_mw=1)
    return net


def follow(net, element, index, values, variable="p_mw"):
    data = DFData(pd.DataFrame({"wanted": np.asarray(values, float)}))
    ConstControl(net, element, variable, index, profile_name="wanted", data_source=data)


def live_depot(*, with_sensors=True, **options):
    """The depot with profiles, and a live controller that reads the head late and at once."""
    net, wave = depot(), np.sin(np.arange(N_STEPS))
    follow(net, "load", 9, 1 + wave)
    follow(net, "sgen", 4, 1.5 - 1.5 * wave)
    follow(net, "load", 2, 0.2 + 0.01 * wave)
    if with_sensors:
        late = [("p", "bus", 1, None, 0.001)]
        options["sensors"] = table(HEAD + late, interval_s=[0, 0, 1800], delay_s=[0, 0, 900])
    options = {"loads": ns.NormalLoads(net, persistence=0.9), "limits": LIMITS} | options
    return net, ns.EnvelopeController(net, **options)


def series(net, steps, *logged, run=ns.run_distflow):
    """Return each logged column, by default the rows' power, as (steps, rows)."""
    logged = list(logged or [("res_envelope", "p_mw")])
    writer = OutputWriter(net, steps, output_path=None, log_variables=list(logged))
    run_timeseries(net, steps, run=run, verbose=False)
    del net["output_writer"]
    return [writer.output[".".join(name)].to_numpy() for name in logged]
