"""Bad values and times are kept out of the memory, and real changes are not."""

from functools import cache
from itertools import product

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from cases import FIXED, chain
from hypothesis import given, seed, settings
from hypothesis import strategies as st

import pp_netsafe as ns
from pp_netsafe.common import stored
from pp_netsafe.utility.estimation import Memory
from pp_netsafe.utility.estimation.checks import Watchdog

BUSES = pd.RangeIndex(1, 7)
LOAD_MW, SGEN_MW, FLEET_MW = 0.3, 0.1, 0.06
MODELS = [None, 0.0, 0.9]  # no load model, or the model's persistence
either_model = pytest.mark.parametrize("model", MODELS)
pytestmark = pytest.mark.filterwarnings("ignore:.*no credit:pp_netsafe.NetSafeWarning")


def new_net():
    """A line on which under-voltage binds at a command of about a half."""
    net = chain(7, r_ohm=0.65, x_ohm=0.2, load_mw=LOAD_MW)
    pp.create_sgens(net, BUSES, SGEN_MW)
    for bus in BUSES:
        ns.create_tcl_fleet(net, bus, 40, spec=FIXED)
    return net


shared_net = cache(new_net)


def new_utility(model):
    net = shared_net()
    loads = None if model is None else ns.NormalLoads(net, std=0.03, persistence=model)
    return ns.Utility(net, loads)


def messages(step, model, *, load=1.0, sgen=1.0, buses=BUSES, time_s=None, report_s=None):
    """The messages of one step, with the values at `buses` multiplied by `load` and `sgen`."""
    noise = np.random.default_rng(step).normal(0, 0.01 if model else 0.03, (2, len(BUSES)))
    p_mw, sgen_mw = (pd.Series(mw * (1 + n), BUSES) for mw, n in zip((LOAD_MW, SGEN_MW), noise))  # noqa: B905
    p_mw += FLEET_MW
    p_mw.loc[buses] *= load
    sgen_mw.loc[buses] *= sgen
    nil = pd.Series(0.0, BUSES)
    time_s = 10.0 * step if time_s is None else time_s
    reading = ns.MeterReading(time_s, p_mw, nil, sgen_p_mw=sgen_mw, sgen_q_mvar=nil)
    return reading, ns.FleetReport(0.01, 0.03, time_s=report_s)


def run(model, n_steps, faults, utility=None):
    utility = utility or new_utility(model)
    return [utility.bound(*messages(k, model, **faults.get(k, {}))) for k in range(n_steps)]


@cache
def clean(model):
    return run(model, 50, {})


def assert_recovers(model, fault, first, length):
    found = run(model, first + length + 15, dict.fromkeys(range(first, first + length), fault))
    expected = clean(model)[len(found) - 1]
    assert (expected.status, expected.degraded) == ("bounded", False)
    assert not found[-1].degraded
    assert found[-1].time_s == expected.time_s
    assert (found[-1].u_min, found[-1].u_max) == pytest.approx((-1, expected.u_max), abs=0.05)
    return found


@pytest.mark.slow
@seed(0)
@settings(max_examples=60, deadline=None)
@given(
    st.sampled_from(MODELS),
    st.sampled_from(["load", "sgen"]),
    st.sampled_from([1e3, 1e6, -1e3, 1e-3, 0.0, -1.0]),
    st.sampled_from([list(BUSES), [1], [6], [2, 5]]),
    st.integers(0, 12),
    st.integers(1, 14),
)
def test_an_implausible_value_is_noted_and_forgotten(model, kind, factor, buses, first, length):
    found = assert_recovers(model, {kind: factor, "buses": buses}, first, length)
    assert found[first].degraded
    assert found[first].notes
    assert not found[first + length].degraded


@pytest.mark.slow
@either_model
@pytest.mark.parametrize("factor", [1e3, 1e-3, 0.0, -1.0])
def test_a_fault_of_all_the_load_meters_is_a_missing_reading(model, factor):
    bad, missing = (run(model, 8, {5: {"load": value}}) for value in (factor, np.nan))
    assert bad == missing


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "factor"), [*product(MODELS, (3.0, 10.0)), (0.0, 0.1), (0.9, 0.1)]
)
@pytest.mark.parametrize(("first", "length"), [(0, 1), (8, 1), (8, 4)])
@pytest.mark.parametrize("buses", [BUSES, [6]], ids=["all", "one"])
def test_a_wrong_value_that_could_be_true_is_outlived(model, factor, first, length, buses):
    found = assert_recovers(model, {"load": factor, "buses": buses}, first, length)
    assert found[first] != clean(model)[first]


@pytest.mark.slow
@either_model
@pytest.mark.parametrize("first", [0, 5])
@pytest.mark.parametrize(
    "fault",
    [
        {"load": 3.0},
        {"load": 100.0},
        {"load": 30.0, "buses": [6]},
        {"load": 100.0, "buses": [1]},
        {"load": -10.0},
        {"load": -20.0, "buses": [6]},
        {"sgen": 150.0},
        {"sgen": -5.0},
        {"load": 3.0, "time_s": 1e6},
    ],
    ids=str,
)
def test_a_real_overload_is_never_certified(model, first, fault):
    found = run(model, first + 13, dict.fromkeys(range(first, 99), fault))
    assert {answer.status for answer in found[first:]} == {"infeasible"}


@either_model
def test_an_overload_among_meters_in_the_wrong_unit_is_covered(model):
    reading, report = messages(0, model, load=1e3, buses=BUSES[:-1])
    reading.p_mw.loc[6] *= 10
    assert new_utility(model).bound(reading, report).status == "infeasible"


def test_a_huge_load_that_the_net_can_carry_is_covered_and_then_learnt():
    net = chain(load_mw=0.001)
    ns.create_tcl_fleet(net, 1, 1, spec=FIXED)
    utility, nil = ns.Utility(net), pd.Series({1: 0.0})
    found = [
        utility.bound(ns.MeterReading(10 * k, nil + 2.0, nil), ns.FleetReport(0, 0))
        for k in range(12)
    ]
    assert {answer.status for answer in found} == {"infeasible"}
    assert (found[0].degraded, found[-1].degraded) == (True, False)


@either_model
def test_generation_that_reads_zero_is_not_counted_on(model):
    found = run(model, 12, {key: {"sgen": 0.0} for key in range(8, 12)})
    assert all(found[k].u_max < clean(model)[k].u_max - 0.4 for k in range(8, 12))


def test_lasting_zeros_are_learnt_once_the_net_states_them():
    utility, off = new_utility(None), {"sgen": 0.0, "buses": [6]}
    found = run(None, 20, dict.fromkeys(range(5, 20), off), utility)
    assert "bus 6 is right, set that power in the net and call update_net" in found[-1].notes[-1]
    net = new_net()
    net.sgen.loc[net.sgen.bus == 6, "p_mw"] = 0.0
    utility.update_net(net)
    assert not [utility.bound(*messages(k, None, **off)) for k in (20, 21)][-1].degraded


@pytest.mark.parametrize("factor", [0.3, 1.2])
def test_a_lasting_change_of_load_is_learnt(factor):
    utility = new_utility(None)
    found = run(None, 30, {key: {"load": factor} for key in range(5, 30)}, utility)
    assert not found[-1].degraded
    assert (found[-1].u_max > clean(None)[29].u_max) == (factor < 1)


@pytest.mark.parametrize("buses", [BUSES, [6]], ids=["all", "one"])
@pytest.mark.parametrize("first", [0, 4])
def test_a_gap_in_the_readings_is_outlived_without_a_load_model(buses, first):
    assert_recovers(None, {"load": np.nan, "buses": buses}, first, 6)


def test_frequent_spikes_widen_the_forecast():
    found = run(None, 48, {key: {"load": 1.5} for key in range(5, 45, 8)})
    assert found[-1].u_max < clean(None)[47].u_max - 0.1


@pytest.mark.slow
@either_model
@pytest.mark.parametrize("first", [0, 6])
@pytest.mark.parametrize("length", [1, 5])
@pytest.mark.parametrize(
    "fault",
    [
        {"time_s": 1e12},
        {"time_s": -1e6},
        {"time_s": 700.0},
        {"report_s": 1e12},
        {"time_s": 1e9, "report_s": 1e9},
    ],
    ids=str,
)
def test_a_wrong_time_is_outlived(model, first, length, fault):
    found = assert_recovers(model, fault, first, length)
    assert not any(answer.degraded for answer in found[first + length + 2 :])


@pytest.mark.parametrize("shift_s", [-3600.0, 86400.0])
def test_a_clock_that_was_reset_is_adopted_at_its_third_step(shift_s):
    found = run(0.0, 10, {k: {"time_s": 10 * k + shift_s} for k in range(5, 10)})
    assert [answer.degraded for answer in found[4:9]] == [False, True, True, False, False]
    assert [answer.time_s for answer in found[5:8]] == [60, 70, 80 + shift_s]


def test_a_gap_that_the_report_confirms_is_believed_at_once():
    found = run(0.0, 3, {2: {"time_s": 7200.0, "report_s": 7200.0}})
    assert (found[2].degraded, found[2].time_s) == (False, 7210)


def test_hourly_readings_are_believed_once_their_pace_shows():
    found = run(0.0, 8, {k: {"time_s": 3600.0 * k} for k in range(8)})
    assert not any(answer.degraded for answer in found[3:])


def test_a_frozen_clock_is_never_adopted():
    found = run(0.0, 12, {key: {"time_s": 10.0} for key in range(5, 12)})
    assert all(answer.degraded for answer in found[5:])


def test_a_second_gross_surprise_costs_more_trust_than_the_first():
    watchdog = Watchdog().after(500.0, disobeyed=False)
    assert watchdog.distrust == 12
    for _ in range(20):
        watchdog = watchdog.after(0.0, disobeyed=False)
    assert watchdog.distrust == 0
    assert watchdog.after(-7.0, disobeyed=False).distrust == 60


@either_model
def test_the_memory_can_be_saved_in_the_middle_of_a_fault(model):
    faults = {3: {"load": 3.0}} | {key: {"load": 0.0} for key in range(6, 10)}
    faults |= {k: {"time_s": 10.0 * k - 5000} for k in range(12, 18)}
    for step, expected in enumerate(run(model, 18, faults)):
        if step == 0:
            utility = new_utility(model)
        assert utility.bound(*messages(step, model, **faults.get(step, {}))) == expected
        saved, utility = stored.pack(utility._core.memory.to_state()), new_utility(model)
        utility._core.memory = Memory.from_state(stored.unpack(saved))
