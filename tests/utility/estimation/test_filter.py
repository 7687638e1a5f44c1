import copy

import numpy as np
import pandas as pd
import pytest
from cases import (
    FIXED,
    VOLTAGE_ONLY,
    assert_unchanged,
    chain,
    peak_loads,
    reading_of,
    reference_net,
)
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal, stats

import pp_netsafe as ns
from pp_netsafe.utility.estimation import counts

REPORT = ns.FleetReport(0.004, 0.009)


def transition(n, on, off):
    k = np.arange(n + 1)
    return np.array(
        [
            np.convolve(stats.binom.pmf(k, i, 1 - off), stats.binom.pmf(k, n - i, on))[: n + 1]
            for i in k
        ]
    )


@given(st.integers(1, 30), st.floats(0, 1), st.floats(0, 1), st.sampled_from([-1, -0.3, 0, 0.6, 1]))
def test_counts_move_as_two_binomials(n, w_on, w_off, command):
    groups = np.zeros(1, counts.GROUP)
    groups["n"], groups["n_rows"], groups["stride"] = n, n + 1, 1
    prior = np.random.default_rng(n).dirichlet(np.ones(n + 1))
    shares = np.array([[w_on], [w_off], [0.0], [0.0]])
    moved = np.outer(prior, [1.0, 0, 0, 1, 1])
    counts.move_counts(groups, moved, shares, float(command), *np.empty((2, n + 1, 5)))
    on, off = w_on + (1 - w_on) * max(command, 0), w_off + (1 - w_off) * max(-command, 0)
    assert moved[:, 0] == pytest.approx(
        prior @ transition(n, round(on, 12), round(off, 12)), abs=1e-6
    )


@pytest.mark.parametrize("estimator", ["flat", "filter"])
def test_the_posterior_is_bayes_rule(estimator):
    net = chain(load_mw=0.1)
    ns.create_tcl_fleet(net, 1, 12, spec=FIXED)
    utility, k = ns.Utility(net, ns.NormalLoads(net), estimator=estimator), np.arange(13)
    belief = None
    for step, p_mw in enumerate([0.13, 0.145, 0.127, 0.15]):
        reading = ns.MeterReading(10 * step, pd.Series({1: p_mw}), pd.Series({1: 0.0}))
        utility.bound(reading, ns.FleetReport(0.05, 0.1, command=0.2))
        found = utility._core.memory.belief[:, 0]
        if estimator == "flat" or step:
            prior = np.ones(13) if estimator == "flat" else belief @ transition(12, 0.24, 0.1)
            posterior = prior * stats.norm.pdf(p_mw - 0.006 * k, 0.1, 0.01)
            assert found == pytest.approx(posterior / posterior.sum(), abs=2e-3)
        belief = found


def test_the_counts_of_unlike_fleets_at_a_bus_follow_bayes_rule_together():
    net = chain(load_mw=0.02)
    ns.create_tcl_fleet(net, 1, 3, spec=ns.TclSpec(p_transfer_kw=-5.0, cop=2.5, power_factor=1.0))
    ns.create_tcl_fleet(net, 1, 4, spec=FIXED)
    utility, belief = ns.Utility(net, ns.NormalLoads(net)), None
    report = ns.FleetReport(pd.Series([0.3, 0.05]), pd.Series([0.8, 0.1]), command=0.2)
    moves = np.kron(transition(4, 0.24, 0.1), transition(3, 0.44, 0.8))
    fleets_mw = np.add.outer(0.006 * np.arange(5), 0.002 * np.arange(4)).ravel()
    for step, p_mw in enumerate([0.034, 0.041, 0.037]):
        utility.bound(ns.MeterReading(10 * step, pd.Series({1: p_mw}), pd.Series({1: 0.0})), report)
        found = utility._core.memory.belief[:, 0]
        if step:
            posterior = belief @ moves * stats.norm.pdf(p_mw - fleets_mw, 0.02, 0.002)
            assert found == pytest.approx(posterior / posterior.sum(), abs=2e-3)
        belief = found


@pytest.fixture
def net():
    return reference_net()


def make(net, **options):
    return ns.Utility(net, peak_loads(net, **options), limits=VOLTAGE_ONLY)


def test_it_needs_no_device_table_and_changes_nothing(net):
    expected = make(net).bound(reading := reading_of(net, share=0.55), REPORT)
    del net["tcl_device"]
    before = copy.deepcopy(net)
    assert make(net).bound(reading, REPORT) == expected
    assert (expected.status, expected.degraded) == ("bounded", False)
    assert_unchanged(net, before)


def test_shares_by_fleet_equal_one_share_for_all(net):
    reading, by_fleet = reading_of(net, share=0.55), pd.Series(0.004, net.tcl.index[::-1])
    assert make(net).bound(reading, ns.FleetReport(by_fleet, 0.009)) == make(net).bound(
        reading, REPORT
    )
    with pytest.raises(ns.NetSafeError, match=r"w_on has no value for net\.tcl row 0"):
        make(net).bound(reading, ns.FleetReport(by_fleet[:-1], 0.009))


def test_each_share_is_read_by_its_own_index(net):
    reading = reading_of(net, share=0.55)
    shares = pd.Series(np.linspace(0, 0.3, len(net.tcl)), net.tcl.index)
    in_order, mixed, mislabelled = (
        make(net).bound(reading, ns.FleetReport(shares, w_off))
        for w_off in (shares, shares[::-1], shares[::-1].set_axis(shares.index))
    )
    assert in_order == mixed != mislabelled


@pytest.mark.parametrize("persistence", [0.0, 0.95])
@pytest.mark.parametrize(
    "fault", ["nan", "absent", "infinite", "old", "behind the report", "absurd"]
)
def test_a_doubtful_reading_only_tightens_the_bound(net, fault, persistence):
    good = reading_of(net, 10.0, 0.55)
    p_mw, time_s, report = good.p_mw.copy(), 10.0, ns.FleetReport(0.004, 0.009, command=0.0)
    if fault == "absent":
        p_mw = p_mw[:25]
    elif fault == "old":
        time_s = -50.0
    elif fault == "behind the report":
        time_s, report = 0.0, ns.FleetReport(0.004, 0.009, command=0.0, time_s=10.0)
    else:
        p_mw.iloc[30:36] = {"nan": np.nan, "infinite": np.inf, "absurd": 0.5}[fault]
    found = []
    for reading in (good, ns.MeterReading(time_s, p_mw, good.q_mvar)):
        utility = make(net, persistence=persistence)
        utility.bound(reading_of(net, 0.0, 0.55), REPORT)
        found.append(utility.bound(reading, report))
    assert (found[0].degraded, found[1].degraded) == (False, True)
    assert found[1].u_max < found[0].u_max
    assert found[1].notes
    recovered = utility.bound(reading_of(net, 20.0, 0.55), REPORT)
    assert not recovered.degraded
    assert recovered.u_max == pytest.approx(found[0].u_max, abs=0.05)


def test_a_missing_reading_tightens_the_lower_end_too():
    net = chain(load_mw=-1.0)
    ns.create_tcl_fleet(net, 1, 150)
    loads, good = ns.NormalLoads(net, mean=1.4, std=0.02), reading_of(net, share=1.4)
    lost = ns.MeterReading(0, good.p_mw * np.nan, good.q_mvar)
    known, unknown = (ns.Utility(net, loads).bound(reading, REPORT) for reading in (good, lost))
    assert -1 < known.u_min < 0 < unknown.u_min


def test_asking_twice_for_one_step_gives_one_answer_and_a_new_step_fresh_draws(net):
    utility = make(net)
    answers = [
        utility.bound(reading_of(net, time_s, 0.55), REPORT) for time_s in (0, 0, 10, 20, 30, 40)
    ]
    assert answers[0] == answers[1]
    assert len({answer.u_max for answer in answers}) > 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"epsilon": 0}, "epsilon"),
        ({"epsilon": 1.0}, "epsilon"),
        ({"beta": float("nan")}, "beta"),
        ({"epsilon": 1e-12}, "limit is 5,000,000"),
        ({"epsilon": 1e-300, "method": "chernoff"}, "limit is 5,000,000"),
        ({"n_scenarios": 50}, "too few"),
        ({"method": "guess"}, "'exact' and 'chernoff'"),
        ({"limits": 0.95}, "Limits"),
        ({"limits": ns.Limits(pd.Series({77: 0.9}))}, "bus 77"),
    ],
)
def test_bad_options_are_named(net, options, message):
    with pytest.raises(ns.NetSafeError, match=message):
        ns.Utility(net, ns.NormalLoads(net), **options)


def test_an_unknown_bus_in_a_reading_is_named(net):
    with pytest.raises(ns.NetSafeError, match="bus 999"):
        make(net).bound(ns.MeterReading(0, pd.Series({999: 0.1}), pd.Series({1: 0.1})), REPORT)


def test_a_fleet_on_an_isolated_bus_is_named():
    net = chain(3)
    ns.create_tcl_fleet(net, 2, 5)
    net.line.loc[1, "in_service"] = False
    with pytest.raises(ns.NetSafeError, match=r"net\.tcl row 0: bus 2 is isolated"):
        ns.Utility(net)


def test_limits_can_come_from_the_net():
    net = chain(3, r_ohm=1.0, load_mw=0.2)
    ns.create_tcl_fleet(net, 2, 300)
    net.line["max_loading_percent"] = [np.nan, 8.0]
    found = ns.Utility(net, ns.NormalLoads(net), limits=ns.Limits.from_net(net)).bound(
        reading_of(net), REPORT
    )
    assert str(found.binding_max) == "max_loading_percent at line 1"
    net.line.loc[0, "max_i_ka"] = np.nan
    with pytest.raises(ns.NetSafeError, match=r"net\.line row 0: max_i_ka"):
        ns.Utility(net)


@pytest.mark.slow
@pytest.mark.parametrize("drift", [-0.0005, 0.0005])
def test_a_drifting_power_factor_does_not_pass_for_devices_that_switch(drift):
    net, rng = chain(2, load_mw=0.05), np.random.default_rng(0)
    net.load.q_mvar = 0.025
    spec = ns.TclSpec(p_transfer_kw=-15.0, cop=2.5, power_factor=0.93)  # much like the load's
    ns.create_tcl_fleet(net, 1, 4, spec=spec)
    swings = signal.lfilter([0.44], [1, -0.9], rng.normal(size=960))
    times = pd.date_range("2024-07-01", periods=960, freq="15min")
    history = pd.DataFrame({1: 0.05 + 0.01 * swings}, times)  # the fit ties q to p
    utility = ns.Utility(net, ns.FittedLoads(net, history, meters_by="bus"), n_scenarios=320)
    errors = []
    for step in range(200):
        n_on = rng.binomial(4, 0.5)
        p_mw = pd.Series({1: 0.05 + n_on * net.tcl.p_rated_mw[0]})
        q_mvar = pd.Series(
            {1: 0.025 * (1 + drift * max(step - 80, 0)) + n_on * net.tcl.q_rated_mvar[0]}
        )
        utility.bound(ns.MeterReading(10 * step, p_mw, q_mvar), ns.FleetReport(0.5, 0.5, command=0))
        errors.append(utility._core.memory.kalman.belief.mean[0, 0] - n_on)
    assert abs(np.mean(errors[160:])) < 0.25
