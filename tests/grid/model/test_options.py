import copy
import inspect
import re

import pandapower as pp
import pytest
from cases import assert_unchanged, chain, random_net
from pandapower.contingency import run_contingency
from pandapower.control import DiscreteTapControl, run_control
from pandapower.timeseries import OutputWriter, run_timeseries
from phase_cases import street

import pp_netsafe as ns
from pp_netsafe.grid.model import options


def tapped():
    net = chain(3, r_ohm=1.0, x_ohm=1.0)
    net.ext_grid.bus = high = pp.create_bus(net, 20.0)
    pp.create_transformer_from_parameters(
        net, high, 0, 4, 20, 10, 1, 6, 2, 0.1, tap_side="hv", tap_neutral=0, tap_min=-4, tap_max=4,
        tap_pos=0, tap_step_percent=1.0, tap_changer_type="Ratio",
    )  # fmt: skip
    DiscreteTapControl(net, 0, 1.02, 1.04)
    return net


def test_every_option_that_pandapower_has_is_classified():
    net = chain(x_ohm=1.0)
    pp.runpp(net, numba=False)
    names = set(inspect.signature(pp.runpp).parameters) | set(net["_options"])
    names |= set(re.findall(r"^ {8}(\w+)(?: \(.*\))?:", inspect.getsource(pp.runpp), re.MULTILINE))
    standard = re.search(r"= \[(.*?)\]", inspect.getsource(pp.set_user_pf_options), re.DOTALL)
    names |= set(re.findall(r"\w+", standard[1]))
    # Every keyword that is read by a function that runpp calls, seen through the calls' source.
    seen, waiting = set(), [pp.runpp]
    while waiting:
        if (function := waiting.pop()) in seen:
            continue
        seen.add(function)
        source = inspect.getsource(function)
        names |= set(re.findall(r"""\bkwargs(?:\.get\(|\.pop\(|\[)["'](\w+)""", source))
        called = (function.__globals__.get(name) for name in function.__code__.co_names)
        waiting += [f for f in called if inspect.isfunction(f) and "pandapower" in f.__module__]
    assert {"delta_q", "permc_spec", "VERBOSE", "copy_constraints_to_ppc"} <= names
    assert names - options.KNOWN == {"net"}


@pytest.mark.slow
@pytest.mark.parametrize(
    "given",
    [
        {"algorithm": "iwamoto_nr", "max_iteration": 50, "tolerance_mva": 1e-9},
        {"init": "results", "only_v_results": True, "v_debug": True, "use_umfpack": False},
        {"init_vm_pu": 1.02, "init_va_degree": "dc", "permc_spec": "NATURAL"},
        {"trafo3w_losses": "star", "delta_q": 1, "tdpf_delay_s": 9, "tdpf_update_r_theta": False},
        {"p_lim_default": 0.0, "q_lim_default": 0.0, "copy_constraints_to_ppc": True},
        options.MODEL,
    ],
)
def test_options_that_are_let_through_give_the_result_of_runpp(given):
    ours, theirs = random_net(1), random_net(1)
    pp.set_user_pf_options(theirs, **given)
    pp.runpp(theirs, numba=False)
    ns.run_distflow(ours, **given)
    found, expected = (net.res_bus[["vm_pu", "va_degree"]].to_numpy() for net in (ours, theirs))
    assert found == pytest.approx(expected, abs=1e-5, nan_ok=True)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"calculate_voltage_angles": "auto"}, "calculate_voltage_angles"),
        ({"trafo_model": "pi"}, "trafo_model='pi'"),
    ],
)
def test_other_options_are_refused_on_every_way_in(given, message):
    net = chain()
    ns.create_tcl_fleet(net, 1, 20)
    utility, before = ns.Utility(net), copy.deepcopy(net)
    with pytest.raises(ns.NetSafeError, match=f"The call.*{message}"):
        ns.run_distflow(net, **given)
    pp.set_user_pf_options(net, **given)
    for call in (
        ns.run_distflow, ns.cross_check, ns.Feeder, ns.Utility, ns.NormalLoads, utility.update_net,
        lambda net: ns.simulate(net, [0.1]), lambda net: ns.NetSafeController(net, [0.1]),
    ):  # fmt: skip
        with pytest.raises(ns.NetSafeError, match=f"user_pf_options.*{message}"):
            call(net)
    assert_unchanged(net, before)


@pytest.mark.parametrize("solve", [ns.run_distflow, ns.run_distflow_3ph])
@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"scenario": "winter"}, "scenario, which is ignored: runpp has no such option"),
        ({"trafo_modle": "pi"}, "trafo_modle.*write trafo_model"),
        ({"ac": False}, "ac=False"),
        ({"mode": "dc"}, "mode='dc'"),
        ({"algorithm": "gs"}, "voltage dependence"),
    ],
)
def test_an_option_with_no_effect_warns_and_the_flow_is_solved(solve, given, message):
    net = street()
    net.load.const_z_p_percent = 50.0
    name = "res_bus" if solve is ns.run_distflow else "res_bus_3ph"
    stored = copy.deepcopy(net)
    solve(expected := copy.deepcopy(net))
    with pytest.warns(ns.NetSafeWarning, match=f"The call.*{message}") as caught:
        solve(net, **given)
    assert [warning.filename for warning in caught] == [__file__]
    pp.set_user_pf_options(stored, **given)
    with pytest.warns(ns.NetSafeWarning, match=f"user_pf_options.*{message}"):
        solve(stored)
    assert net[name].equals(expected[name])
    assert stored[name].equals(expected[name])


@pytest.mark.parametrize("stored", [False, True])
def test_run_control_does_what_it_does_in_runpp(stored):
    ours, theirs = tapped(), tapped()
    for net, solver in ((ours, ns.run_distflow), (theirs, pp.runpp)):
        pp.set_user_pf_options(net, run_control=stored)
        solver(net, run_control=not stored, numba=False)
    assert ours.trafo.tap_pos[0] == theirs.trafo.tap_pos[0] == (0 if stored else -3)
    assert ours.res_bus.to_numpy() == pytest.approx(theirs.res_bus.to_numpy(), abs=1e-6)


def test_the_options_of_pandapowers_loops_pass():
    net, calls = tapped(), []
    OutputWriter(net, output_path=None)
    run_timeseries(
        net, range(2), verbose=False, run=ns.run_distflow, max_iter=9,
        progress_function=lambda *given, **_: calls.append(given[1]),
    )  # fmt: skip
    run_control(net, run=ns.run_distflow, continue_on_divergence=True, check_each_level=False)
    pp.runpp(net, run_control=True, run=ns.run_distflow)
    net.line["max_loading_percent"] = net.trafo["max_loading_percent"] = 100.0
    found = run_contingency(
        net, {"line": {"index": [1]}}, contingency_evaluation_function=ns.run_distflow,
        raise_errors=True,
    )  # fmt: skip
    assert calls == [0, 1]
    assert 1.02 < found["bus"]["vm_pu"][0] < 1.04
