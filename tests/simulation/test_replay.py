"""`simulate` on a table of measured load, and with few sensors."""

import numpy as np
import pandas as pd
import pytest
from cases import FIXED, VOLTAGE_ONLY, chain
from sensor_cases import HEAD, METERS, VOLTAGES, from_results, solved, street, table
from thread_cases import on_threads

import pp_netsafe as ns
from pp_netsafe.loads import Sites, require_fleets
from pp_netsafe.simulation.sensors import FewSensors


def one_fleet():
    net = chain(4, r_ohm=1.0, x_ohm=0.5, load_mw=0.3)
    net.load.q_mvar, net.load["name"] = [0.1, 0.05, 0.15], ["a", "b", "c"]
    ns.create_tcl_fleet(net, 3, 200, spec=FIXED)
    return net


def metered(n_rows, freq="10s", start="2024-06-11 18:00"):
    values = np.random.default_rng(0).normal([0.2, 0.4, 0.3], 0.01, (n_rows, 3))
    return pd.DataFrame(values, pd.date_range(start, periods=n_rows, freq=freq), ["c", "a", "b"])


def assert_ran_on(row, step):
    net = one_fleet()
    p_mw = row[["a", "b", "c"]].to_numpy()
    net.load.q_mvar = [*(p_mw * net.load.q_mvar[:3] / 0.3), 0.0]
    net.load.p_mw = [*p_mw, step.p_mw]
    assert step.min_vm_pu == pytest.approx(solved(net).res_bus.vm_pu.min(), abs=1e-7)


@pytest.mark.parametrize("policy", ["netsafe", "tracking", "opf"])
def test_each_step_is_runpp_on_its_row_whatever_the_utility_believes(policy):
    net, actual = one_fleet(), metered(6)
    steps = ns.simulate(
        net, [0.5] * 6, actual=actual, loads=ns.NormalLoads(net, std=0.3), sensors=table(HEAD),
        policy=policy,
    ).steps  # fmt: skip
    for step in (0, 3, 5):
        assert_ran_on(actual.iloc[step], steps.iloc[step])


def test_a_fitted_model_starts_the_replay_at_its_own_time_of_day():
    net, actual = one_fleet(), metered(400, start="2024-06-11 23:30")
    loads = ns.FittedLoads(net, metered(96 * 8, "15min", "2024-06-01"), start=600.0)
    steps = ns.simulate(net, [0.5] * 3, actual=actual, loads=loads, policy="tracking").steps
    assert_ran_on(actual.loc["2024-06-12 00:10:20"], steps.iloc[2])


def test_coarse_rows_are_warned_of_and_joined_by_straight_lines():
    actual = metered(3, "30s")
    with pytest.warns(ns.NetSafeWarning, match="means over 30 s, and a step is 10 s"):
        steps = ns.simulate(one_fleet(), [0.5] * 9, actual=actual, policy="tracking").steps
    assert_ran_on(actual.iloc[1], steps.iloc[4])
    assert_ran_on((2 * actual.iloc[1] + actual.iloc[2]) / 3, steps.iloc[5])


def test_a_short_gap_is_bridged_even_in_a_long_fine_table():
    actual = metered(200_000, "100ms")
    actual.iloc[295:305] = np.nan
    steps = ns.simulate(one_fleet(), [0.5] * 333, actual=actual, dt_s=60, policy="tracking").steps
    assert_ran_on((actual.iloc[294] + actual.iloc[305]) / 2, steps.iloc[0])


@pytest.mark.parametrize(
    ("actual", "message"),
    [
        (metered(10), "actual ends at .* needs 120 s"),
        (metered(12).reset_index(drop=True), "indexed by time"),
        (metered(13).drop(metered(13).index[4]), "one regular interval"),
        (metered(12).assign(b=np.nan), "meter b has a gap"),
        (metered(12).assign(b="high"), "b must hold numbers"),
    ],
)
def test_a_table_that_cannot_carry_the_run_is_refused(actual, message):
    with pytest.raises(ns.NetSafeError, match=message):
        ns.simulate(one_fleet(), [0.5] * 12, actual=actual)


def test_the_bound_keeps_a_replay_safe_from_the_head_alone():
    net, options = one_fleet(), {"actual": metered(100), "limits": VOLTAGE_ONLY}
    reference = np.minimum(np.linspace(0.5, 8, 100), 1.2)
    assert ns.simulate(net, reference, policy="tracking", **options).safety < 0.8
    result = ns.simulate(net, reference, sensors=table(HEAD), audit_replays=200, **options)
    assert result.summary()["true_risk"] <= 0.05
    assert result.steps.min_vm_pu.min() < 0.956


def sensors_on(net, sensors, seed=0):
    sites = Sites(net, ns.NormalLoads(net), require_fleets(net), ns.Limits())
    return FewSensors(net, sites, sensors, 10.0, seed)


def test_late_values_are_means_of_runpps_results_over_their_own_steps():
    net, rng = street(), np.random.default_rng(0)
    timing = {"interval_s": [0, 30, 0, 40, 20], "delay_s": [0, 0, 20, 50, 20]}
    sensors = table(HEAD + VOLTAGES[1:] + METERS[:2], std_dev=1e-12, **timing)
    meters, truth, found = sensors_on(net, sensors), {}, {}
    for time_s in range(-10, 150, 10):
        power = rng.uniform(0.1, 0.4, (2, 4))
        net.load[["p_mw", "q_mvar"]] = np.vstack([power.T, np.zeros((2, 2))])
        truth[time_s] = from_results(solved(net), sensors)
        found[time_s] = meters.read(time_s, power, None).measured
    truth, found = pd.DataFrame(truth).T, pd.DataFrame(found).T
    for row in sensors.itertuples():
        length = max(row.interval_s, 10)
        expected = {
            end + row.delay_s: truth.loc[end - length + 1 : end, row.Index].mean()
            for end in range(length - 20, 150 - row.delay_s, 10)
            if end % length == 0
        }
        assert found[row.Index].dropna().to_dict() == pytest.approx(expected, abs=1e-7)


def test_noise_has_the_stated_spread_and_is_independent():
    sensors = table(HEAD[:1] * 2, std_dev=[0.01, 0.03])
    meters, power = sensors_on(street(), sensors), np.full((2, 4), 0.2)
    values = np.array([meters.read(10 * step, power, None).measured for step in range(500)])
    assert values.std(axis=0) == pytest.approx([0.01, 0.03], rel=0.12)
    assert abs(np.corrcoef([*values[1:].T, values[:-1, 0]]) - np.eye(3)).max() < 0.18


def test_a_run_does_not_depend_on_the_thread_count():
    sensors, runs = table(HEAD + VOLTAGES + METERS[:1], interval_s=[0, 0, 0, 20, 30]), []
    for count in (1, 2):
        with on_threads(count):
            result = ns.simulate(street(), [1.1] * 8, sensors=sensors, source_std_pu=0.003)
        runs.append(result.steps)
    assert runs[0].cut.any()
    pd.testing.assert_frame_equal(*runs, check_exact=True)
