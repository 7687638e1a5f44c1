"""With a few devices and an almost fixed load, the true risk follows from listing every outcome."""

import copy
import itertools
from functools import cache

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from cases import chain
from phase_cases import P_COLUMNS, Q_COLUMNS, VM_COLUMNS, phase_reading, street

import pp_netsafe as ns

EPSILON, LOAD_MW = 0.05, 0.02


def lowest_voltage(fleet_kw):
    """Of `chain` with 0.5 pu of resistance: the root of V² − V + 0.5·P = 0."""
    return 0.5 + np.sqrt(0.25 - 0.5 * (LOAD_MW + fleet_kw / 1e3))


def net_with(ratings_kw, is_one_fleet):
    net = chain(r_ohm=50.0, load_mw=LOAD_MW)
    devices = pd.DataFrame({"bus": 1, "p_transfer_kw": -2.5 * np.array(ratings_kw), "cop": 2.5})
    devices["fleet"] = "all" if is_one_fleet else devices.index.map(str)
    ns.create_tcl_fleets_from_list(net, devices.assign(power_factor=1.0), bus_by="index")
    return net


def true_risk(ratings_kw, on, command, room_kw):
    outcomes = np.array(list(itertools.product((0, 1), repeat=len(on))))
    chance_on = np.where(on, 1 - max(-command, 0), max(command, 0))
    chances = np.where(outcomes, chance_on, 1 - chance_on).prod(axis=1)
    return chances @ (outcomes @ ratings_kw > room_kw)


def bound_on(ratings_kw, on, room_kw, *, is_one_fleet=False, persistence_s=None, **options):
    net = net_with(ratings_kw, is_one_fleet)
    loads = ns.NormalLoads(net, std=0.002)
    loads.persistence_s = persistence_s  # one of over a step calls for the Kalman filter
    limits = ns.Limits(lowest_voltage(room_kw), None, None)
    utility = ns.Utility(net, loads, limits=limits, **options)
    p_mw = pd.Series({1: LOAD_MW + np.dot(on, ratings_kw) / 1e3})
    for step in range(4):
        report = ns.FleetReport(0.0, 0.0, command=None if any(on) else -1.0)
        allowed = utility.bound(ns.MeterReading(10 * step, p_mw, 0 * p_mw), report)
    return allowed


@pytest.mark.parametrize(
    "options", [{}, {"persistence_s": 900}, {"estimator": "flat"}, {"is_one_fleet": True}], ids=str
)
@pytest.mark.parametrize(
    ("ratings_kw", "room_kw"),
    [((1.5, 9), 8), ((5.8, 6.4), 6.2), ((0.4, 0.4, 5), 4.7), ((1, 1, 1, 1, 1, 1, 7), 6.5)],
)
def test_one_large_device_among_small_ones_sets_the_bound(ratings_kw, room_kw, options):
    off = [0] * len(ratings_kw)
    allowed = bound_on(ratings_kw, off, room_kw, **options)
    assert (allowed.status, allowed.degraded) == ("bounded", False)
    assert EPSILON / 4 < true_risk(ratings_kw, off, allowed.u_max, room_kw) <= EPSILON


@pytest.mark.parametrize("is_one_fleet", [False, True])
@pytest.mark.parametrize(("on", "room_kw"), [((1, 0), 7), ((0, 1), 7), ((0, 1), 9)])
def test_the_meter_tells_which_of_two_unlike_devices_is_on(on, room_kw, is_one_fleet):
    allowed = bound_on((2, 8), on, room_kw, is_one_fleet=is_one_fleet)
    assert EPSILON / 2 < true_risk((2, 8), on, allowed.u_max, room_kw) <= EPSILON


def test_the_capacity_counts_each_fleet_at_its_own_duty():
    net = chain(r_ohm=50.0, load_mw=LOAD_MW)
    ns.create_tcl_fleet(net, 1, 6, spec=ns.TclSpec.preset("refrigerator"))
    ns.create_tcl_fleet(net, 1, 1, spec=ns.TclSpec(p_transfer_kw=-15.0, cop=2.5, setpoint_c=22.0))
    small_kw, loads = 1e3 * 6 * net.tcl.p_rated_mw[0], ns.NormalLoads(net, std=0.002)
    for room_kw, is_safe in ((5.9, False), (6.3 + small_kw, True)):
        limits = ns.Limits(lowest_voltage(room_kw), None, None)
        assert (
            ns.regulation_capacity(net, loads, hours=1, limits=limits).baseline_safe[0] == is_safe
        )


@cache
def lowest_on_phases(counts):
    """The lowest voltage that runpp_3ph finds with so many 5 kW devices on each phase of bus 3."""
    net, p_mw = street(), 0.005 * np.array(counts)
    pp.create_asymmetric_load(net, 3, *p_mw, *(p_mw * np.tan(np.arccos(0.97))))
    pp.runpp_3ph(net, numba=False)
    return net.res_bus_3ph[VM_COLUMNS].min(axis=None)


def risk_by_phases(n_devices, chance_on, limit):
    risk = 0.0
    for places in itertools.product(range(4), repeat=n_devices):  # 3 stands for off
        chance = np.prod([1 - chance_on if place == 3 else chance_on / 3 for place in places])
        risk += chance * (lowest_on_phases(tuple(map(places.count, range(3)))) < limit)
    return risk


@pytest.mark.slow
@pytest.mark.parametrize(
    ("n_devices", "room", "epsilon"),
    [(1, 0.9, 0.05), (1, 0.9, 0.2), (3, 0.9, 0.05), (2, 1.9, 0.02)],
)
def test_a_device_of_unknown_phase_is_wholly_on_one_phase(n_devices, room, epsilon):
    limit = np.interp(room, range(3), [lowest_on_phases((0, 0, count)) for count in range(3)])
    net = street((3, n_devices, "unknown"))
    net.asymmetric_load.loc[2, P_COLUMNS + Q_COLUMNS] = 0.0
    loads, limits = ns.NormalLoads(net, std=0.005), ns.Limits(limit, None, None)
    utility = ns.Utility(net, loads, limits=limits, epsilon=epsilon)
    for step in range(4):
        allowed = utility.bound(phase_reading(net, 10 * step), ns.FleetReport(0, 0, command=-1.0))
    assert epsilon / 2 < risk_by_phases(n_devices, allowed.u_max, limit) <= epsilon


def test_the_capacity_of_unknown_phases_is_that_of_whole_devices():
    limit = np.mean([lowest_on_phases((0, 0, count)) for count in (2, 3)])
    net = street((3, 4, "unknown"))
    table = ns.regulation_capacity(
        net, ns.NormalLoads(net, std=0.005), hours=1, limits=ns.Limits(limit, None, None)
    )
    chance_on = (table.baseline_mw[0] + table.up_mw[0]) / 0.02
    assert EPSILON / 2 < risk_by_phases(4, chance_on, limit) <= EPSILON


def test_meters_on_each_phase_teach_the_utility_where_the_devices_are():
    """The device is on phase b, which has room for it. Phase c has none."""
    limit = (lowest_on_phases((0, 0, 1)) + lowest_on_phases((0, 1, 0))) / 2
    off = street((3, 1, "unknown"))
    off.asymmetric_load.loc[2, P_COLUMNS + Q_COLUMNS] = 0.0
    on = copy.deepcopy(off)
    on.asymmetric_load.loc[2, ["p_b_mw", "q_b_mvar"]] = 0.005, 0.005 * np.tan(np.arccos(0.97))
    utility = ns.Utility(off, ns.NormalLoads(off, std=0.005), limits=ns.Limits(limit, None, None))
    rng, found = np.random.default_rng(0), []
    for step, is_on in enumerate([False, *(rng.random(12) < 0.5), False]):
        reading = phase_reading(on if is_on else off, 10 * step)
        found.append(utility.bound(reading, ns.FleetReport(0.5, 0.5)))
    last = utility.bound(phase_reading(off, 130), ns.FleetReport(0.0, 0.0))
    assert found[0].status == "infeasible"
    assert last.u_max > 3 * (3 * EPSILON)  # three times what an unknown phase would allow
