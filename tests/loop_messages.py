"""What the utility is told of a random closed loop: its net, model, sensors and messages."""

import numpy as np
import pandapower as pp
import pandas as pd
from cases import empty_net
from loop_cases import N_STEPS, PHASE_NAMES
from loop_world import ZERO_SEQUENCE

import pp_netsafe as ns


def bare_net(case, load, pv):
    """Return the feeder as a pandapower net, with this load and generation and no fleets."""
    net, feeder, z = empty_net(), case.feeder, case.feeder.ohm_per_km
    buses = pp.create_buses(net, feeder.shape[0] + 1, feeder.kv)[1:]
    pp.create_ext_grid(
        net, 0, feeder.source_pu, s_sc_max_mva=1e6, rx_max=0.1, x0x_max=1.0, r0x0_max=0.1
    )
    pp.create_lines_from_parameters(
        net, feeder.parents, buses, feeder.length_km, z.real, z.imag, 0.0, case.max_i_ka
    )
    net.line["r0_ohm_per_km"] = ZERO_SEQUENCE * z.real
    net.line["x0_ohm_per_km"], net.line["c0_nf_per_km"] = ZERO_SEQUENCE * z.imag, 0.0
    creators = (pp.create_load, pp.create_sgen)
    if case.three_phase:
        creators = (pp.create_asymmetric_load, pp.create_asymmetric_sgen)
    for create, power in zip(creators, (load, pv), strict=True):
        for bus, own in zip(buses, power, strict=True):
            if own.any():
                create(net, bus, *own.real, *own.imag)
    return net


def utility_net(case):
    """Return the utility's net. It has each fleet's mean and spread, and no devices."""
    net = bare_net(case, case.load.stated, case.load.stated_pv)
    for fleet in case.fleets:
        p, q = fleet.ratings.real, fleet.ratings.imag
        spec = ns.TclSpec(p_transfer_kw=-16.0, cop=0.016 / p.mean())
        phase = PHASE_NAMES[fleet.phase]
        row = ns.create_tcl_fleet(net, fleet.bus, len(p), spec=spec, phase=phase)
        columns = ["p_rated_mw", "q_rated_mvar", "p_rated_std_mw", "q_rated_std_mvar"]
        net.tcl.loc[row, columns] = p.mean(), q.mean(), p.std(), q.std()
    del net["tcl_device"]
    return net


def utility_options(case, slack=0.0):
    """Return the arguments of `Utility`. `slack` loosens the limits by a share of the span."""
    net, load = utility_net(case), case.load
    model = ns.NormalLoads(
        net, mean=load.level, std=load.std, correlation=load.correlation,
        persistence=load.persistence, sgen_std=load.pv_std,
        sgen_mean=pd.Series(load.pv_level, case.dt_s * np.arange(N_STEPS + 1)),
    )  # fmt: skip
    limits = {"min_vm_pu": None, "max_vm_pu": None, "max_loading_percent": None}
    for limit in case.limits:
        most, at = limit.most + slack * limit.span, limit.position
        limits |= {
            "under-voltage": {"min_vm_pu": pd.Series(-most, net.bus.index[1:])},
            "over-voltage": {"max_vm_pu": pd.Series({at + 1: most})},
            "loading": {"max_line_loading_percent": pd.Series({at: 100 * most / case.max_i_ka})},
        }[limit.kind]
    return {
        "net": net,
        "loads": model if case.has_model else None,
        "limits": ns.Limits(**limits),
        "sensors": sensor_table(case) if case.sensors else None,
        "three_phase": case.three_phase,
        "dt_s": case.dt_s,
    }


def sensor_table(case):
    table = pd.DataFrame(
        {
            "measurement_type": sensor.quantity,
            "element_type": "bus" if sensor.bus else "line",
            "element": sensor.bus,
            "side": None if sensor.bus else "from",
            "phase": PHASE_NAMES.get(sensor.phase),
            "std_dev": sensor.std,
            "interval_s": sensor.interval * case.dt_s,
            "delay_s": sensor.delay * case.dt_s,
        }
        for sensor in case.sensors
    )
    return table if case.three_phase else table.drop(columns="phase")


def reading(case, world):
    time_s = world.step * case.dt_s
    if case.sensors:
        return ns.MeterReading(time_s, measured=world.measured(case.sensors))

    def by_bus(power, is_read):
        table = pd.DataFrame(power[is_read], np.flatnonzero(is_read) + 1)
        return table.set_axis(list("abc"), axis=1) if case.three_phase else table[0]

    (load, pv), has_pv = world.metered(), case.load.stated_pv.any(axis=1)
    has_load = case.load.stated.any(axis=1)
    has_load[[fleet.bus - 1 for fleet in case.fleets]] = True
    generation = {}
    if case.meters_pv and has_pv.any():
        generation = {"sgen_p_mw": by_bus(pv, has_pv), "sgen_q_mvar": by_bus(0 * pv, has_pv)}
    p_mw, q_mvar = by_bus(load.real, has_load), by_bus(load.imag, has_load)
    return ns.MeterReading(time_s, p_mw, q_mvar, **generation)


def report(case, world, last_command):
    return ns.FleetReport(
        pd.Series([fleet.rate * fleet.duty for fleet in case.fleets]),
        pd.Series([fleet.rate * (1 - fleet.duty) for fleet in case.fleets]),
        command=last_command if case.reports_command else None,
        time_s=world.step * case.dt_s,
        p_mw=world.fleets_mw() if case.reports_power else None,
    )
