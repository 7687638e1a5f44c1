"""The bound on three phases."""

import json

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from cases import VOLTAGE_ONLY, drawn_ranges
from phase_cases import P_COLUMNS, Q_COLUMNS, VM_COLUMNS, european, phase_reading, street

import pp_netsafe as ns
from pp_netsafe.errors import InputError, NetSafeWarning

REPORT = ns.FleetReport(0.0, 0.0)


def bound(net, **options):
    utility = ns.Utility(net, ns.NormalLoads(net), limits=VOLTAGE_ONLY, **options)
    return utility.bound(phase_reading(net), REPORT)


@pytest.mark.slow
def test_the_european_feeder_is_bounded_where_its_true_risk_is_near_epsilon():
    net = european()
    allowed = bound(net)
    assert allowed.status == "bounded"
    assert 0.1 < allowed.u_max < 0.5
    assert (allowed.binding_max.limit, allowed.binding_max.phase) == ("min_vm_pu", "b")

    rng, table, size = np.random.default_rng(1), net.asymmetric_load, 20_000
    stated = np.array([table[columns].to_numpy(float) for columns in (P_COLUMNS, Q_COLUMNS)])
    power = stated[:, None] * rng.normal(1, 0.1, (2, size, len(table), 1))
    on = rng.random((size, 55)) < allowed.u_max
    rated = net.tcl[["p_rated_mw", "q_rated_mvar"]].to_numpy().T[:, None, :, None]
    its_phase = net.tcl.phase.to_numpy(str)[:, None] == list("abc")
    power[:, :, 55:] = rated * on[..., None] * its_phase
    feeder, batches = ns.Feeder(net), np.split(power, 10, axis=1)
    lowest = np.concatenate([feeder.solve_3ph(*one).vm_pu.min(axis=(1, 2)) for one in batches])
    standard_error = np.sqrt(0.05 * 0.95 / size)  # of the share of unsafe samples, at epsilon
    assert 0.02 < (lowest < 0.95).mean() < 0.05 + 3 * standard_error

    table[P_COLUMNS], table[Q_COLUMNS] = power[:, lowest.argmin()]
    pp.runpp_3ph(net, numba=False)
    assert net.res_bus_3ph[VM_COLUMNS].min(axis=None) == pytest.approx(lowest.min(), abs=1e-4)


def test_unknown_phases_cost_flexibility_and_one_phase_more():
    ends = [bound(street((3, 18, phase)), three_phase=True) for phase in ("abc", "unknown")]
    assert ends[0].u_max > ends[1].u_max + 0.1
    assert bound(street((3, 8, "abc")), three_phase=True).status == "free"
    assert bound(street((3, 8, "c"))).status != "free"


def test_the_utility_never_reads_the_true_phases():
    net = street((3, 18, "unknown"))
    reading, loads = phase_reading(net), ns.NormalLoads(net)
    expected = ns.Utility(net, loads).bound(reading, REPORT)
    del net["tcl_device"]
    net.asymmetric_load.loc[2, P_COLUMNS] = 0.0
    assert ns.Utility(net, loads).bound(reading, REPORT) == expected


def drawn(net, u_low, u_high, size=8):
    """The middle and the half-width of p on each phase of bus 3, by scenario."""
    core = ns.Utility(net, ns.NormalLoads(net, std=0), three_phase=True)._core
    flows, keys = core.preview(phase_reading(net), REPORT)
    ranges = drawn_ranges(flows, flows.scenarios(keys[0]), size, u_low, u_high)
    return [power[0][:, core.sites.grid.input_of_terminal[18:21]] for power in ranges]


def test_a_balanced_device_switches_on_all_phases_at_once():
    p_mw = drawn(street((3, 30, "abc")), 0.5, 0.5, 64)[0]
    assert p_mw[:, 0].std() > 0.002
    assert p_mw - [0, 0, 0.004] == pytest.approx(p_mw[:, [0, 0, 0]], abs=1e-6)


def test_unknown_phases_scatter_as_devices_do_and_a_stretch_encloses_them():
    net = street((3, 60, "unknown"))
    p_mw = drawn(net, 1, 1, 1024)[0]
    n_off = (~net.tcl_device.on).sum()
    apart = p_mw - p_mw.mean(axis=1, keepdims=True)
    assert apart.std(axis=0) == pytest.approx(0.005 * np.sqrt(2 / 9 * n_off), rel=0.3)
    middle, half = drawn(net, -0.2, 0.3, 32)
    for command in (-0.2, -0.05, 0, 0.02, 0.3):
        assert (abs(drawn(net, command, command, 32)[0] - middle) <= half + 1e-7).all()


def test_readings_are_by_phase():
    net = street((3, 4, "a"))
    reading, loads = phase_reading(net), ns.NormalLoads(net)
    assert json.loads(reading.to_json())["version"] == 2
    again = ns.MeterReading.from_json(reading.to_json())
    pd.testing.assert_frame_equal(
        again.p_mw, reading.p_mw, check_names=False, check_index_type=False
    )
    totals = ns.MeterReading(0, reading.p_mw.sum(axis=1), reading.q_mvar.sum(axis=1))
    with pytest.raises(InputError, match="works on three phases"):
        ns.Utility(net, loads).bound(totals, REPORT)
    with pytest.raises(InputError, match="as balanced"):
        ns.Utility(net, loads, three_phase=False).bound(reading, REPORT)
    with pytest.raises(InputError, match="columns"):
        ns.MeterReading(0, reading.p_mw.add_prefix("p_"), reading.q_mvar)
    reading.p_mw.loc[2, "b"] = np.nan
    assert "no reading at bus 2 phase b" in ns.Utility(net, loads).bound(reading, REPORT).notes


def test_power_on_a_phase_that_the_net_does_not_know_of_counts():
    net = street((3, 4, "a"))
    reading, utility = phase_reading(net), ns.Utility(net, ns.NormalLoads(net), limits=VOLTAGE_ONLY)
    assert utility.bound(reading, REPORT).status != "infeasible"
    reading.p_mw.loc[3, "b"] = 0.04
    allowed = utility.bound(reading, REPORT)
    assert (allowed.status, (allowed.binding_max or allowed.binding_min).phase) == (
        "infeasible",
        "b",
    )
    assert "bus 3 phase b" in allowed.notes[0]


def test_a_balanced_bound_on_unbalanced_load_warns_unless_it_was_asked_for():
    net = street((3, 4, "abc"))
    with pytest.warns(NetSafeWarning, match="three_phase"):
        ns.Utility(net)
    ns.Utility(net, three_phase=False)


def test_taken_as_balanced_a_fleet_on_one_phase_is_like_any_other():
    runs = [
        ns.simulate(street((3, 30, phase)), [0.1] * 5, three_phase=False, limits=ns.Limits(0.97))
        for phase in ("abc", "b")
    ]
    assert runs[0].steps.cut.any()
    pd.testing.assert_frame_equal(runs[0].steps, runs[1].steps)


def test_capacity_is_less_where_phases_are_unknown():
    up_mw = [
        ns.regulation_capacity(
            street((3, 14, phase)), hours=1, limits=ns.Limits(0.94, None, None), three_phase=True
        ).up_mw[0]
        for phase in ("abc", "unknown")
    ]
    assert up_mw[0] > up_mw[1] > 0


@pytest.mark.parametrize("q_b_mvar", [-0.0009, -0.001])
def test_phases_whose_q_cancels_each_keep_their_spread(q_b_mvar):
    net = street((3, 2, "c"))
    net.asymmetric_load.loc[0, "q_b_mvar"] = q_b_mvar
    sites = ns.Utility(net, ns.NormalLoads(net, std=0.1))._core.sites
    q_mvar = sites.table(0.0)[1, sites.bus == 2][:2, [24, 28]]  # the median, and one deviation up
    np.testing.assert_allclose(q_mvar, np.outer([0.001, q_b_mvar], [1, 1.1]))
