import copy
import json
import subprocess
import sys
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from cases import VOLTAGE_ONLY, assert_unchanged, chain, peak_loads, reference_net, rising
from pandapower.control import ConstControl, DiscreteTapControl, run_control
from pandapower.timeseries import DFData, OutputWriter, run_timeseries

import pp_netsafe as ns

LOGGED = ("command", "u_min", "u_max", "p_mw", "n_on")


def run(net, steps, more=(), **options):
    writer = OutputWriter(
        net, output_path=None, log_variables=[("res_tcl", name) for name in LOGGED] + list(more)
    )
    run_timeseries(net, steps, verbose=False, **options)
    return writer.output


def substation():
    """A tapped 20/10 kV transformer, then two buses of line."""
    net = chain(3, r_ohm=1.0, x_ohm=1.0, load_mw=0.6)
    net.ext_grid.bus = high = pp.create_bus(net, 20.0)
    pp.create_transformer_from_parameters(
        net, high, 0, 4, 20, 10, 1, 6, 2, 0.1, tap_side="hv", tap_neutral=0, tap_min=-4, tap_max=4,
        tap_pos=0, tap_step_percent=1.0, tap_changer_type="Ratio",
    )  # fmt: skip
    ns.create_tcl_fleet(net, 2, 300)
    ns.create_tcl_fleet(net, 1, 50)
    return net


@pytest.mark.parametrize("solver", [pp.runpp, ns.run_distflow])
def test_it_gives_the_commands_of_simulate(solver):
    net = reference_net()
    options = {"loads": peak_loads(net, persistence=0.5), "limits": VOLTAGE_ONLY, "seed": 4}
    expected = ns.simulate(net, reference := rising(net, 30), **options).steps
    ns.NetSafeController(net, reference, **options)
    output = run(net, range(30), [("res_bus", "vm_pu")], run=solver)
    assert expected.cut.sum() > 10
    assert output["res_tcl.command"][0].to_numpy() == pytest.approx(
        expected.command.to_numpy(), abs=1e-12
    )
    assert output["res_tcl.p_mw"].sum(axis=1).to_numpy() == pytest.approx(expected.p_mw.to_numpy())
    assert output["res_bus.vm_pu"].min(axis=1).to_numpy() == pytest.approx(
        expected.min_vm_pu.to_numpy(), abs=1e-7
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "limit",
    ["max_vm_pu at bus 2", "max_loading_percent at trafo 0", "max_loading_percent at line 1"],
)
def test_runpp_finds_it_safe_where_tracking_is_not(limit):
    net, top = substation(), 2.0
    if "vm" in limit:
        pp.create_sgen(net, 2, 3.75)
        top = 0.1
    elif "trafo" in limit:
        net.trafo.df = 0.52
    else:
        net.line.max_i_ka = [1.0, 0.08]
    limits, loads = ns.Limits(0.9, 1.05, 100), ns.NormalLoads(net, std=0.03, sgen_std=0.01)
    reference = np.r_[np.linspace(1, top, 10), np.full(110, top)] * ns.baseline_mw(net)
    assert ns.simulate(net, reference, loads=loads, limits=limits, policy="tracking").safety < 0.7
    controller = ns.NetSafeController(net, reference, loads=loads, limits=limits, epsilon=0.1)
    output = run(
        net,
        range(120),
        [("res_bus", "vm_pu"), ("res_line", "loading_percent"), ("res_trafo", "loading_percent")],
    )
    worst = {
        name: output[f"res_{name}"].max(axis=1)
        for name in ("bus.vm_pu", "line.loading_percent", "trafo.loading_percent")
    }
    safe = (
        (worst["bus.vm_pu"] <= 1.05)
        & (worst["line.loading_percent"] <= 100)
        & (worst["trafo.loading_percent"] <= 100)
    )
    assert 0.9 <= safe.mean() < 1  # it works near the limit, rather than far from it
    assert limit in repr(controller.command_set)


def profiled(n_steps=80):
    net, k = substation(), np.arange(n_steps)
    noise = np.random.default_rng(0).normal(0, 0.004, (n_steps, 2))
    profile = pd.DataFrame(0.5 + 0.1 * np.sin(k / 20)[:, None] + noise)
    ConstControl(net, "load", "p_mw", [0, 1], [0, 1], DFData(profile))
    return net, profile


@pytest.mark.slow
def test_with_the_users_profiles_it_forecasts_and_costs_one_flow_a_step():
    (net, profile), calls = profiled(200), []

    def runpp(net, **options):
        calls.append(isinstance(options["recycle"], dict) and not options["only_v_results"])
        pp.runpp(net, **options)

    ns.NetSafeController(net, [1.8] * 200)
    output = run(net, range(200), [("res_bus", "vm_pu"), ("res_load", "p_mw")], run=runpp)
    lowest = output["res_bus.vm_pu"].min(axis=1)
    assert calls == [True] * 200
    assert output["res_load.p_mw"][[0, 1]].to_numpy() == pytest.approx(profile.to_numpy())
    assert (lowest >= 0.95).mean() >= 0.95
    assert lowest[30:].median() < 0.9525


def test_the_default_output_writer_sees_fresh_results():
    net = substation()
    ns.NetSafeController(net, [0.2, 0.9], limits=ns.Limits(0.8))
    writer = OutputWriter(net, output_path=None)
    run_timeseries(net, range(2), verbose=False)
    fresh = copy.deepcopy(net)
    pp.runpp(fresh)
    assert net.res_bus.vm_pu.to_numpy() == pytest.approx(fresh.res_bus.vm_pu.to_numpy(), abs=1e-7)
    assert writer.output["res_bus.vm_pu"][2].diff()[1] < -0.005


def test_the_next_bound_uses_the_tap_that_another_controller_set():
    power = {}
    for regulated in (False, True):
        net = substation()
        ns.NetSafeController(net, [2.0] * 6, loads=ns.NormalLoads(net, std=0.02))
        DiscreteTapControl(net, 0, 1.01, 1.03, in_service=regulated)
        with pytest.warns(ns.NetSafeWarning, match="grid") if regulated else nullcontext():
            power[regulated] = run(net, range(6))["res_tcl.p_mw"].sum(axis=1)
    assert power[True][0] == power[False][0]
    assert power[True][1] > power[False][1] + 0.5


def test_a_switch_that_cuts_a_fleet_off_and_back_is_followed():
    net = substation()
    switch = pp.create_switch(net, 1, 1, "l")
    ConstControl(
        net,
        "switch",
        "closed",
        switch,
        "closed",
        DFData(pd.DataFrame({"closed": [True, False, False, True]})),
    )
    ns.NetSafeController(net, [0.25] * 4)
    power = run(net, range(4))["res_tcl.p_mw"]
    assert (power[0] > 0).tolist() == [True, False, False, True]
    assert power.sum(axis=1).to_numpy() == pytest.approx(0.25, abs=0.07)


@pytest.mark.parametrize("solver", [pp.runpp, ns.run_distflow])
def test_a_diverged_step_does_not_corrupt_the_next(solver):
    net, profile = profiled(12)
    profile.loc[5] = 500.0
    controller = ns.NetSafeController(net, [0.55] * 12)
    output = run(net, range(12), [("res_bus", "vm_pu")], run=solver, continue_on_divergence=True)
    assert output["Parameters"].powerflow_failed.tolist() == [step == 5 for step in range(12)]
    assert output["res_bus.vm_pu"][2][6:].between(0.95, 1).all()
    assert output["res_tcl.p_mw"].sum(axis=1)[7:].to_numpy() == pytest.approx(0.55, abs=0.06)
    assert not controller.command_set.degraded


def test_each_run_control_is_one_step():
    net = substation()
    options = {"loads": ns.NormalLoads(net), "seed": 2}
    expected = ns.simulate(net, [0.3, 0.9, 0.5], **options).steps.p_mw
    ns.NetSafeController(net, [0.3, 0.9, 0.5], **options)
    for p_mw in expected:
        run_control(net)
        assert net.res_load.p_mw[2:].sum() == pytest.approx(p_mw)
    with pytest.raises(ns.NetSafeError, match="steps 0 to 2"):
        run_control(net)


CONTINUE = """
import json, sys, pandapower as pp
from pandapower.timeseries import OutputWriter, run_timeseries
commands = []
for path in sys.argv[1:]:
    net = pp.from_json(path)
    writer = OutputWriter(net, output_path=None, log_variables=[("res_tcl", "command")])
    run_timeseries(net, range(50, 70), verbose=False)
    commands.append(writer.output["res_tcl.command"][0].tolist())
print(json.dumps(commands))
"""


def controlled(modelled):
    net = substation() if modelled else profiled()[0]
    net.tcl_device.min_off_s = 40.0
    options = {
        "loads": ns.NormalLoads(net, persistence=0.9, correlation=0.3),
        "ambient_c": pd.Series([30.0, 33], [0, 700]),
    }
    limits = ns.Limits(pd.Series({2: 0.95}), None)
    ns.NetSafeController(
        net,
        1.2 + 0.7 * np.sin(np.arange(70) / 3),
        limits=limits,
        seed=9,
        **options if modelled else {},
    )
    return net


@pytest.mark.slow
def test_a_run_saved_midway_goes_on_in_a_fresh_process(tmp_path):
    expected, paths = [], [tmp_path / "modelled.json", tmp_path / "forecast.json"]
    for modelled, path in zip((True, False), paths, strict=True):
        expected.append(run(controlled(modelled), range(70))["res_tcl.command"][0][50:].tolist())
        run(net := controlled(modelled), range(50))
        pp.to_json(net, str(path))
        assert run(copy.deepcopy(net), range(50, 70))["res_tcl.command"][
            0
        ].tolist() == pytest.approx(expected[-1], abs=1e-9)
    printed = subprocess.run(
        [sys.executable, "-c", CONTINUE, *paths], capture_output=True, text=True, check=True
    ).stdout
    assert np.array(json.loads(printed)) == pytest.approx(np.array(expected), abs=1e-9)


@pytest.mark.parametrize("name", ["modelled", "forecast"])
def test_nets_saved_in_format_1_open_and_go_on(name):
    folder = Path(__file__).parent / "fixtures" / "format1"
    net = pp.from_json(str(folder / f"{name}.json"))
    assert "at step 50 of 70" in repr(net.controller["object"].iloc[-1])
    expected = json.loads((folder / "commands.json").read_text())[name]
    assert run(net, range(50, 53))["res_tcl.command"][0].tolist() == pytest.approx(
        expected, abs=0.01
    )


def test_a_later_format_is_refused():
    packed = controlled(True).controller["object"][0].to_dict() | {"format_version": 99}
    with pytest.raises(ns.NetSafeError, match="Upgrade"):
        ns.NetSafeController.from_dict(packed)


@pytest.mark.parametrize(
    ("reference", "options", "message"),
    [
        ([0.1, np.nan], {}, "NaN or infinite at step 1"),
        (pd.Series([0.1, 0.2], [50, 60]), {}, "time starts at 0"),
        ([0.1], {"epsilon": 2}, "epsilon"),
        ([0.1], {"dt_s": 0}, "dt_s"),
        ([0.1], {"aggregator": object()}, "observe"),
        ([0.1], {"loads": "normal"}, "NormalLoads"),
    ],
)
def test_bad_input_is_named_and_changes_nothing(reference, options, message):
    before = copy.deepcopy(net := substation())
    for call in (ns.NetSafeController, ns.simulate):
        with pytest.raises(ns.NetSafeError, match=message):
            call(net, reference, **options)
    assert_unchanged(net, before)


def test_a_second_controller_is_refused():
    ns.NetSafeController(net := substation(), [0.1])
    with pytest.raises(ns.NetSafeError, match="another NetSafeController"):
        ns.NetSafeController(net, [0.1])
