"""No false certificate on random nets, by a judge that shares no code with the bound."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from cases import FIXED, chain
from hypothesis import given, settings
from hypothesis import strategies as st
from random_cases import EPSILON, RandomCase
from random_nodal_cases import GeneratorCase, ThreePhaseCase

import pp_netsafe as ns


def assert_honest(found):
    if found["status"] == "infeasible":
        assert found["least"] > 0.3 * EPSILON
        assert found["highest"] < found["least"] + 0.1
        assert found["risk_bound"] > EPSILON
    else:
        assert found["highest"] <= EPSILON
        assert found.get("beyond", 1) > 0.2 * EPSILON


@pytest.mark.slow
@settings(max_examples=40)
@given(st.integers(0, 10**6))
def test_every_command_in_the_set_keeps_the_promise(seed):
    assert_honest(RandomCase(seed).findings())


@pytest.mark.slow
@pytest.mark.parametrize("kind", [GeneratorCase, ThreePhaseCase])
@settings(max_examples=12)
@given(st.integers(0, 10**6))
def test_it_does_so_on_the_nodal_solver_too(kind, seed):
    assert_honest(kind(seed).findings())


@pytest.mark.slow
@settings(max_examples=6)
@given(st.integers(0, 10**6))
def test_so_does_every_command_in_the_papers_set(seed):
    assert_honest(RandomCase(seed).findings(method="chernoff", n_scenarios=60_000))


@pytest.mark.parametrize("method", ["exact", "chernoff"])
def test_commands_that_are_unsafe_between_two_safe_ends_are_left_out(method):
    # Behind a pure reactance, the voltage peaks where the fleet just cancels the generation.
    net = chain(r_ohm=0.0, x_ohm=20.0, load_mw=-0.6)
    ns.create_tcl_fleet(net, 1, 200, spec=FIXED)
    limits = ns.Limits(None, pd.Series({1: 0.999}), None)
    utility = ns.Utility(net, ns.NormalLoads(net, std=0.001), limits=limits, method=method)
    reading = ns.MeterReading(0, pd.Series({1: 0.0}), pd.Series({1: 0.0}))
    found = utility.bound(reading, ns.FleetReport(0.0, 0.0))
    assert (found.status, found.u_min) == ("bounded", -1)
    assert found.u_max == pytest.approx(-0.47, abs=0.05)  # 0.999 pu is 37 devices from the peak


@pytest.mark.parametrize("method", ["exact", "chernoff"])
@pytest.mark.parametrize(("kind", "eases"), [("pv", -1), ("impedance", 1)])
def test_an_overload_with_no_fleet_below_it_is_eased_through_the_voltage(kind, eases, method):
    net = chain(3, r_ohm=1.5, x_ohm=1.0, load_mw=0.0)
    if kind == "pv":
        pp.create_sgen(net, 2, 1.0)
    else:
        net.load.loc[1, ["p_mw", "const_z_p_percent"]] = 1.0, 100.0
    net.line.loc[1, "max_i_ka"] = 0.04  # broken whatever the fleet does
    ns.create_tcl_fleet(net, 1, 400, spec=FIXED)
    utility = ns.Utility(
        net, ns.NormalLoads(net, std=0.01), limits=ns.Limits(0.9, 1.1), method=method
    )
    p_mw = pd.Series({1: 1.2, 2: net.load.p_mw[1]})
    found = utility.bound(ns.MeterReading(0, p_mw, 0 * p_mw), ns.FleetReport(0.0, 0.0))
    assert (found.status, found.u_min, found.u_max) == ("infeasible", eases, eases)
    assert str(found.binding_min or found.binding_max) == "max_loading_percent at line 1"


@pytest.mark.parametrize("load_mw", [2.0, 7.0, 600.0])
def test_when_every_command_is_unsafe_the_one_sent_eases_the_limit(load_mw):
    net = chain(load_mw=load_mw)  # it collapses at 6.25 MW
    ns.create_tcl_fleet(net, 1, 200, spec=FIXED)
    reading = ns.MeterReading(0, pd.Series({1: load_mw + 0.6}), pd.Series({1: 0.0}))
    utility = ns.Utility(net, ns.NormalLoads(net, std=0.001))
    found = utility.bound(reading, ns.FleetReport(0.0, 0.0))
    assert found.status == "infeasible"
    assert np.isclose(found.u_max, -1)


@pytest.mark.parametrize("n_above", [1, 3])
def test_a_loop_far_from_the_source_has_the_bound_of_its_equivalent_line(n_above):
    def bound(is_loop):
        net = chain(n_above + 2, r_ohm=4.0 / (n_above + 1), load_mw=0.05)
        if is_loop:
            a, b = n_above, n_above + 1
            pp.create_line_from_parameters(net, a, b, 1.0, 4.0 / (n_above + 1), 0.0, 0.0, 1.0)
        else:
            net.line.loc[n_above, "parallel"] = 2
        ns.create_tcl_fleet(net, n_above + 1, 400, spec=FIXED)
        p_mw = net.load[net.load.tcl_id.isna()].set_index("bus").p_mw
        utility = ns.Utility(net, ns.NormalLoads(net, std=0.01))
        return utility.bound(ns.MeterReading(0, p_mw, 0 * p_mw), ns.FleetReport(0.0, 0.0))

    assert bound(False).status == "bounded"
    assert bound(True).u_max == pytest.approx(bound(False).u_max, abs=0.005)


@pytest.mark.parametrize("seed", [1039, 1099, 1979, 2224, 2868])
def test_random_nets_with_such_a_loop_keep_the_promise(seed):
    assert_honest(RandomCase(seed).findings())
