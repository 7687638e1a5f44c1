import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from cases import FIXED, chain
from hypothesis import given
from hypothesis import strategies as st
from pandapower.control import ConstControl
from pandapower.timeseries import DFData
from scipy import signal, stats

import pp_netsafe as ns
from pp_netsafe.loads.model import SCORES
from pp_netsafe.loads.normal import truncated_normal


@given(
    st.floats(-1, 2),
    st.floats(0.02, 1),
    st.sampled_from([(-np.inf, np.inf), (0, np.inf), (-0.25, 0.675)]),
)
def test_truncated_quantiles_are_scipys(mean, std, ends):
    truth = stats.truncnorm((ends[0] - mean) / std, (ends[1] - mean) / std, mean, std)
    assert truncated_normal(SCORES, mean, std, *ends) == pytest.approx(
        truth.ppf(stats.norm.cdf(SCORES)), abs=1e-6
    )


def test_normal_loads_follow_a_ramp_and_leave_fleets_out():
    net = chain()
    pp.create_load(net, 1, 0.2, 0.1, scaling=0.5)
    ns.create_tcl_fleet(net, 1, 50)
    model = ns.NormalLoads(net, mean=pd.Series([0.5, 1.0], [0, 100]))
    p_mw, q_mvar = model.quantiles(50.0, np.array([0.0, 2.0]))
    assert (p_mw[0].tolist(), q_mvar[0, 0]) == (pytest.approx([0.45, 0.57]), pytest.approx(0.0375))


def history(n_days, seed=0, n_meters=6):
    """Log-normal load with a daily wave, persistence 0.8 and correlation 0.3."""
    rng, size = np.random.default_rng(seed), 96 * n_days
    fresh = np.sqrt(0.3) * rng.standard_normal((size, 1)) + np.sqrt(0.7) * rng.standard_normal(
        (size, n_meters)
    )
    scores = signal.lfilter([0.6], [1, -0.8], fresh, axis=0)
    wave = 0.1 * (1 + 0.5 * np.sin(2 * np.pi * (np.arange(size) + 0.5) / 96))
    index = pd.date_range("2024-01-01", periods=size, freq="15min")
    return pd.DataFrame(
        wave[:, None] * np.exp(0.4 * scores), index, [f"m{i}" for i in range(n_meters)]
    )


@pytest.fixture
def net():
    net = chain(7, r_ohm=1.0, x_ohm=0.5, load_mw=0.1)
    net.load.name, net.load.q_mvar = [f"m{i}" for i in range(6)], 0.02
    return net


def test_a_fit_finds_the_pattern_the_skew_and_the_dependence(net):
    data = history(120)
    data = data.mask(np.random.default_rng(1).random(data.shape) < 0.05)
    model = ns.FittedLoads(net, data, start="05:00")
    assert (model.persistence, model.correlation) == pytest.approx((0.8, 0.3), abs=0.03)
    assert model.persistence_over(10, 10) == pytest.approx(model.persistence ** (1 / 90))
    scores = np.array([-2.0, 0.0, 2.0])
    p_mw, q_mvar = model.quantiles(3600.0, scores)  # 06:00, the top of the wave
    assert p_mw.mean(axis=0) == pytest.approx(0.15 * np.exp(0.4 * scores), rel=0.06)
    assert q_mvar == pytest.approx(0.2 * p_mw)


def test_a_fit_covers_the_tails_of_other_weeks(net):
    model, later = ns.FittedLoads(net, history(42)), history(120, seed=5)
    high = np.array(
        [model.quantiles(900.0 * k + 450, stats.norm.ppf([0.95]))[0][:, 0] for k in range(96)]
    )
    assert (later.to_numpy() > np.tile(high, (120, 1))).mean() == pytest.approx(0.05, abs=0.012)


def test_the_fleets_share_comes_out_of_a_history(net):
    ns.create_tcl_fleet(net, 1, 20, spec=FIXED)
    data, middle = history(10), np.zeros(1)
    plain = ns.FittedLoads(net, data).quantiles(0.0, middle)[0]
    data["m0"] += 0.25 * 20 * 0.006
    assert ns.FittedLoads(net, data, fleet_duty=0.25).quantiles(0.0, middle)[0] == pytest.approx(
        plain
    )


def test_meters_are_found_by_either_name_and_with_a_unit(net):
    data = history(4)
    plain = ns.FittedLoads(net, data).to_dict()
    net.bus.name = ["source", *net.load.name]
    for unit in ("", " (kW)", "_kWh", " [W]"):
        assert ns.FittedLoads(net, data.add_suffix(unit)).to_dict() == plain


def test_histories_that_do_not_fit_are_named(net):
    with pytest.raises(ns.NetSafeError, match="'other'"):
        ns.FittedLoads(net, history(5).rename(columns={"m2": "other"}))
    with pytest.raises(ns.NetSafeError, match="m0 has under 3 days"):
        ns.FittedLoads(net, history(2))
    with pytest.raises(ns.NetSafeError, match="regular interval"):
        ns.FittedLoads(net, history(5).drop(pd.Timestamp("2024-01-02")))
    with pytest.warns(ns.NetSafeWarning, match="Bus 6 has load but no meter"):
        ns.FittedLoads(net, history(5).drop(columns="m5"))


def test_profiles_come_from_controllers_and_end_with_a_message(net):
    source = DFData(pd.DataFrame({"a": [0.1, 0.3], "b": [0.0, 0.0]}))
    ConstControl(net, "load", "p_mw", [0, 2], ["a", "b"], source, scale_factor=2.0)
    ConstControl(net, "load", "scaling", 3, "a", source)
    model = ns.ProfileLoads(net, std=0.0, step_s=60)
    assert model.quantiles(30.0, np.zeros(1))[0][:4, 0] == pytest.approx([0.4, 0.1, 0.0, 0.02])
    with pytest.raises(ns.NetSafeError, match="profiles end 120 s"):
        model.quantiles(121.0, np.zeros(1))


class Uniform(ns.LoadModel):
    def quantiles(self, time_s, scores):
        share = 2 * stats.norm.cdf(scores)
        return np.outer(self.p_mw, share), np.outer(self.q_mvar, share)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["fitted", "profiles", "own"])
def test_every_model_runs_the_closed_loop_and_is_saved_whole(net, kind):
    ns.populate_tcl_fleets(net, 0.6)
    profiles = {("load", "p_mw"): history(1).set_axis(range(6), axis=1)}
    model = {
        "fitted": lambda: ns.FittedLoads(net, history(20)),
        "profiles": lambda: ns.ProfileLoads(net, profiles),
        "own": lambda: Uniform(net),
    }[kind]()
    result = ns.simulate(net, [0.9] * 120, loads=model, audit_replays=200)
    assert result.steps.cut.mean() > 0.5
    assert result.summary()["true_risk"] <= 0.05
    copied = type(model).from_dict(model.to_dict())
    assert np.array_equal(copied.quantiles(70.0, SCORES), model.quantiles(70.0, SCORES))


def test_a_model_of_another_net_is_refused(net):
    ns.populate_tcl_fleets(net)
    with pytest.raises(ns.NetSafeError, match="Make it again"):
        ns.Utility(net, ns.NormalLoads(chain(3)))


@pytest.mark.parametrize(("labels", "way"), [(["near", "far"], None), ([1, 2], "bus")])
def test_the_meter_of_a_load_that_is_out_of_service_counts_for_nothing(labels, way):
    net, times = chain(3), pd.date_range("2024-01-01", periods=24 * 10, freq="h")
    net.load["name"], net.load["in_service"] = ["near", "far"], [True, False]
    power = np.random.default_rng(0).normal(0.5, 0.05, (len(times), 2))
    model = ns.FittedLoads(net, pd.DataFrame(power, times, labels), meters_by=way)
    near, far = model.quantiles(0.0, np.array([0.0, 3.0]))[0]
    assert near[0] == pytest.approx(0.5, abs=0.05) and not far.any()
