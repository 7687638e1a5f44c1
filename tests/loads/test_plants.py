"""Generation and storage in the load model, on synthetic histories with known statistics."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from cases import FIXED, VOLTAGE_ONLY, chain
from pandapower.control import run_control
from scipy import stats

import pp_netsafe as ns

TIMES = pd.date_range("2024-06-03", periods=28 * 96, freq="15min")  # from a Monday
HOURS = (TIMES.hour + TIMES.minute / 60).to_numpy()
NOON_S, NIGHT_S, SCORES = 12 * 3600, 3 * 3600, np.array([-3.0, 0.0, 3.0])
ROOM_MW = (0.95 - 0.95**2) / 0.04


def sunny_net(battery=False):
    net = chain(3, load_mw=0.2)
    net.load["name"] = ["home 1", "home 2"]
    pp.create_sgens(net, [1, 2], [0.4, 0.1], name=["pv 1", "pv 2"])
    if battery:
        pp.create_storage(net, 2, -0.05, 0.1, name="battery")
    return net


def meters(seed=0):
    """Each day's sun is between a fifth and four fifths of the rating at noon."""
    rng = np.random.default_rng(seed)
    sun = np.cos((HOURS - 12) / 12 * np.pi).clip(0) * rng.uniform(0.2, 0.8, 28).repeat(96)
    homes = rng.normal(0.1, 0.01, (2, len(TIMES)))
    columns = {"home 1": homes[0], "home 2": homes[1], "pv 1": 0.4 * sun, "pv 2": 0.1 * sun}
    return pd.DataFrame(columns | {"battery": 0.05 * (HOURS < 6)}, TIMES)


def net_mw(model, time_s):
    """The feeder's net load at SCORES, with generation at the opposite scores."""
    p_mw = model.quantiles(time_s, SCORES)[0]
    return p_mw[~model.is_sgen].sum(axis=0) - p_mw[model.is_sgen].sum(axis=0)[::-1]


def test_each_plants_meter_is_read_in_its_own_sign():
    model = ns.FittedLoads(sunny_net(battery=True), meters())
    assert net_mw(model, NIGHT_S)[1] == pytest.approx(0.25, abs=0.01)  # the battery charges
    assert net_mw(model, NOON_S)[1] == pytest.approx(0.2 - 0.5 * 0.5, abs=0.04)
    assert model.correlation < 0.05 < 0.95 < model.sgen_correlation
    assert not model.unknown_plants


@pytest.mark.parametrize("kind", ["net", "net, stated", "net and plant", "plant", "shares"])
def test_every_kind_of_data_gives_the_same_net_load(kind):
    full, options = meters().drop(columns="battery"), {}
    history = full.drop(columns="pv 2")
    if kind.startswith("net"):
        history = full.assign(**{f"home {k}": full[f"home {k}"] - full[f"pv {k}"] for k in (1, 2)})
        history = history.drop(columns=["pv 2"] if kind == "net and plant" else ["pv 1", "pv 2"])
        options = {"net_meters": True}
        if kind == "net":  # the second home never exports, so it is not seen to be net
            history, options = history.assign(**{c: full[c] for c in ("home 2", "pv 2")}), {}
    elif kind == "plant":
        options = {"sgen_profile": "pv 1"}
    else:
        history, options = history.drop(columns="pv 1"), {"sgen_profile": full["pv 1"] / 0.4}
    model, expected = (
        ns.FittedLoads(sunny_net(), history, **options),
        ns.FittedLoads(sunny_net(), full),
    )
    for time_s in (NIGHT_S, NOON_S):
        assert net_mw(model, time_s)[1] == pytest.approx(net_mw(expected, time_s)[1], abs=0.015)


def test_net_meters_move_together_at_noon_and_not_at_night():
    full = meters()
    history = pd.DataFrame({f"home {k}": full[f"home {k}"] - full[f"pv {k}"] for k in (1, 2)})
    model = ns.FittedLoads(sunny_net(), history, net_meters=True)
    assert model.correlations(NOON_S)[0] > 0.75


def test_an_unknown_plant_is_covered_over_its_whole_range():
    with pytest.warns(ns.NetSafeWarning, match="net.sgen row 0 and 1, and net.storage row 0"):
        model = ns.FittedLoads(sunny_net(battery=True), meters()[["home 1", "home 2"]])
    generation = model.quantiles(NIGHT_S, SCORES)[0][model.is_sgen]
    assert generation[:, [0, 2]] == pytest.approx(np.array([[0, 0.4], [-0.05, 0.15]]), abs=1e-6)


@pytest.mark.parametrize("is_fitted", [True, False])
def test_an_offer_holds_while_an_unknown_battery_charges(is_fitted):
    net = chain(load_mw=0.5)
    pp.create_storage(net, 1, -0.3, 1.0)
    ns.create_tcl_fleet(net, 1, 100, spec=FIXED)
    model = ns.NormalLoads(net, std=0.1, cover_storage=True)
    if is_fitted:
        history = pd.DataFrame({1: np.random.default_rng(0).normal(0.5, 0.05, len(TIMES))}, TIMES)
        with pytest.warns(ns.NetSafeWarning, match="Nothing is known"):
            model = ns.FittedLoads(net, history, meters_by="bus")
    hour = ns.regulation_capacity(net, model, hours=1, limits=VOLTAGE_ONLY).iloc[0]
    on = np.arange(101)
    chances = stats.binom.pmf(on, 100, (hour.baseline_mw + hour.up_mw) / 0.6)
    assert 0.01 < chances @ stats.norm(0.5, 0.05).sf(ROOM_MW - 0.3 - 0.006 * on) <= 0.05


def test_a_stated_level_places_the_generators_without_a_meter():
    model = ns.FittedLoads(sunny_net(), meters()[["home 1", "home 2", "pv 2"]], sgen_level=0.5)
    assert model.quantiles(NIGHT_S, SCORES)[0][2] == pytest.approx([0.14, 0.2, 0.26], abs=1e-3)


def test_a_forecast_takes_the_place_of_the_plants_history():
    forecast = pd.Series([0.0, 0.9, 0.9, 0.0], pd.date_range("2024-07-01", periods=4, freq="6h"))
    options = {"start": "2024-07-01 00:00", "sgen_forecast": forecast}
    model = ns.FittedLoads(sunny_net(), meters().drop(columns="battery"), **options)
    assert model.quantiles(NOON_S, SCORES)[0][2] == pytest.approx([0.18, 0.36, 0.4])
    with pytest.raises(ns.NetSafeError, match="sgen_forecast has no value for 2024-07-02 12:00"):
        model.quantiles(NOON_S + 86400, SCORES)


@pytest.mark.parametrize(
    ("column", "factor", "options", "words"),
    [
        ("pv 1", -1, {}, "'pv 1' is mostly negative"),
        ("pv 1", 1, {"sgen_profile": "home 1"}, "sgen_profile is 'home 1'"),
        ("pv 1", 1, {"sgen_profile": pd.Series(50.0, TIMES)}, "share of the rating"),
        ("pv 1", 1, {"sgen_forecast": pd.Series(0.5, TIMES)}, "needs a date"),
        ("pv 1", 1, {"start": "2024-02-30 10:00"}, "start is '2024-02-30 10:00'"),
        ("pv 1", 1, {"holidays": ["Easter"]}, "holidays is 'Easter'"),
    ],
)
def test_bad_data_of_plants_is_named(column, factor, options, words):
    history = meters().drop(columns="battery")
    with pytest.raises(ns.NetSafeError, match=words):
        ns.FittedLoads(sunny_net(), history.assign(**{column: factor * history[column]}), **options)


def homes_only(power, **options):
    net = chain(load_mw=0.2)
    history = pd.DataFrame({1: power}, TIMES[: len(power)])
    return ns.FittedLoads(net, history, meters_by="bus", **options)


def test_with_a_date_each_day_is_fitted_to_its_kind():
    power = np.where(TIMES.dayofweek < 5, 0.3, 0.1) + np.random.default_rng(0).normal(0, 0.01, 2688)
    model = homes_only(power, start="2024-07-05 12:00", holidays=["2024-07-09"])  # a Friday
    medians = [model.quantiles(86400 * day, np.zeros(1))[0][0, 0] for day in range(5)]
    assert medians == pytest.approx([0.3, 0.1, 0.1, 0.3, 0.1], abs=0.01)


def test_with_a_date_recent_days_count_for_more():
    power = np.linspace(0.1, 0.3, len(TIMES))
    dated, plain = homes_only(power, start="2024-07-01 12:00"), homes_only(power, start="12:00")
    assert dated.quantiles(0, np.zeros(1))[0] > plain.quantiles(0, np.zeros(1))[0] + 0.015


@pytest.mark.parametrize("n_days", [4, 10, 28])
def test_a_limit_from_a_short_history_holds_on_other_days(n_days):
    """Each day has a level of its own, so a history has only as many samples as days."""
    rng, risks = np.random.default_rng(n_days), []
    for _ in range(40):
        power = rng.normal(0.2, 0.02, n_days).repeat(96) + rng.normal(0, 0.01, 96 * n_days)
        limit = homes_only(power).quantiles(NOON_S, stats.norm.isf([0.0375]))[0][0, 0]
        risks.append(stats.norm(0.2, np.hypot(0.02, 0.01)).sf(limit))
    assert np.mean(risks) <= 0.05


def with_fleet():
    net = sunny_net(battery=True)
    ns.create_tcl_fleet(net, 2, 20, spec=FIXED)
    return net


@pytest.mark.parametrize("hour", [3, 12])
def test_a_replay_follows_the_plants_meters_as_runpp_does(hour):
    net, actual = with_fleet(), meters(1)[:96]
    model = ns.FittedLoads(net, meters(), start=f"{hour}:00")
    result = ns.simulate(net, [0.03] * 2, loads=model, actual=actual, dt_s=900)
    row = actual.iloc[4 * hour]
    net.load.p_mw = [row["home 1"], row["home 2"], result.steps.p_mw[0]]
    net.sgen.p_mw, net.storage.p_mw = [row["pv 1"], row["pv 2"]], row["battery"]
    ns.run_distflow(net)
    assert result.steps.min_vm_pu[0] == pytest.approx(net.res_bus.vm_pu.min(), abs=1e-6)
    assert not result.steps.degraded.any()


def test_a_controller_writes_the_drawn_storage_and_is_saved_with_its_model():
    net = with_fleet()
    net.storage.bus = 0
    history = meters()
    model = ns.FittedLoads(
        net,
        history.drop(columns="pv 2"),
        start="2024-07-01 03:00",
        sgen_profile=history["pv 1"] / 0.4,
    )
    ns.NetSafeController(net, [0.03] * 3, loads=model)
    run_control(net, run=ns.run_distflow)
    assert net.storage.p_mw[0] == pytest.approx(0.05, abs=0.01)
    saved = pp.from_json_string(pp.to_json(net))
    for each in (net, saved):
        run_control(each, run=ns.run_distflow)
    assert saved.res_bus.vm_pu.to_numpy() == pytest.approx(net.res_bus.vm_pu.to_numpy(), abs=1e-9)


def test_profiles_drive_storage():
    net = sunny_net(battery=True)
    profiles = {("storage", "p_mw"): pd.DataFrame({0: [0.04, -0.04]})}
    model = ns.ProfileLoads(net, profiles, std=0)
    assert [net_mw(model, time_s)[1] for time_s in (0, 900)] == pytest.approx([-0.06, -0.14])
