"""What three-phase flows refuse, and what they leave alone."""

import copy
import pickle

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest
from cases import assert_unchanged, chain
from nodal_cases import VM_COLUMNS, controlled_net, own_power, solved_3ph, unbalanced_net
from phase_cases import street
from thread_cases import on_threads

import pp_netsafe as ns
from pp_netsafe.errors import InputError
from pp_netsafe.grid import grid_of, node_power, solve


def with_an_impedance():
    net = chain(3, x_ohm=1.0)
    pp.create_impedance(net, 2, pp.create_bus(net, 10.0), 0.01, 0.02, 1.0)
    return net


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "names"),
    [
        (pn.simple_four_bus_system, ["s_sc_max_mva", "r0_ohm_per_km", "vk0_percent", "mag0_rx"]),
        (pn.create_cigre_network_lv, ["x0x_max", "c0_nf_per_km", "vector_group"]),
        (with_an_impedance, ["rft0_pu", "xtf0_pu"]),
    ],
)
def test_missing_data_is_named_and_the_remedy_works(make, names):
    net = make()
    net.sgen["type"] = "wye"  # or runpp_3ph leaves them out
    pp.create_asymmetric_load(net, net.load.bus.iloc[-1], 0.002)
    feeder, before = ns.Feeder(net), copy.deepcopy(net)
    with pytest.raises(InputError, match="zero-sequence"):
        feeder.solve_3ph(*own_power(net))
    with pytest.raises(InputError) as caught:
        ns.run_distflow_3ph(net)
    assert_unchanged(net, before)
    problem, *remedy = str(caught.value).splitlines()
    assert [name for name in names if name not in problem] == []
    for line in remedy:
        exec(line.strip(), {"net": net})
    assert ns.cross_check(net, three_phase=True).max_vm_error_pu < 1e-5


def test_the_remedy_keeps_the_data_that_is_there():
    net = street()
    net.line.loc[1, "r0_ohm_per_km"] = np.nan
    net.line.loc[2, "r0_ohm_per_km"] = 0.5
    with pytest.raises(InputError, match=r"net\.line row 1 has no r0_ohm_per_km\.") as caught:
        ns.run_distflow_3ph(net)
    exec(str(caught.value).splitlines()[1].strip(), {"net": net})
    assert net.line.r0_ohm_per_km.tolist() == [0.8, 0.8, 0.5]


@pytest.mark.parametrize("blank", [None, np.nan, "", "nan"])
def test_the_remedy_keeps_the_vector_groups_that_are_there(blank):
    net = unbalanced_net(0, groups=["Yzn"])
    net.trafo["vector_group"] = ["Yzn", blank]
    with pytest.raises(InputError, match="has no vector_group") as caught:
        ns.run_distflow_3ph(net)
    exec(str(caught.value).splitlines()[1].strip(), {"net": net})
    assert net.trafo.vector_group.tolist() == ["Yzn", "Dyn"]


def test_a_row_out_of_service_needs_no_data():
    net = street()
    pp.create_line(net, 0, 3, 0.1, "NAYY 4x50 SE", in_service=False)
    pp.create_transformer(net, pp.create_bus(net, 20), 0, "0.4 MVA 20/0.4 kV", in_service=False)
    pp.create_ext_grid(net, 2, in_service=False)
    pp.create_gen(net, 2, 0.1, in_service=False)
    ns.run_distflow_3ph(net)
    expected = solved_3ph(street()).res_bus_3ph[VM_COLUMNS]
    np.testing.assert_allclose(net.res_bus_3ph[VM_COLUMNS][:4], expected, atol=1e-5)


def test_voltage_control_is_refused():
    net = pn.example_multivoltage()
    with pytest.raises(ns.UnsupportedElementError, match="only on a balanced net") as caught:
        ns.run_distflow_3ph(net)
    assert caught.value.elements == {"gen": [0], "trafo3w": [0], "xward": [0, 1]}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("table", "values", "message"),
    [
        ("trafo", {"vector_group": "Dyn5"}, "shift_degree"),
        *(
            ("trafo", {"vector_group": g}, "Dyn, YNyn or Yzn")
            for g in ("Yyn", "Dy", "Yy", "Yd", "Dd")
        ),
        ("trafo", {"xn_ohm": 1.0}, "xn_ohm"),
        ("trafo", {"si0_hv_partial": 1.5}, "si0_hv_partial"),
        ("trafo", {"vkr0_percent": 50.0}, "vkr0_percent"),
        ("trafo", {"mag0_percent": 0.0}, "mag0_percent"),
        ("line", {"r0_ohm_per_km": 0.0, "x0_ohm_per_km": 0.0}, "zero-sequence impedance is 0"),
        ("line", {"length_km": 0.0}, "no impedance"),
        ("ext_grid", {"s_sc_max_mva": 0.0}, "s_sc_max_mva"),
        ("asymmetric_load", {"p_b_mw": np.nan}, "p_b_mw"),
    ],
)
def test_bad_values_are_named_and_change_nothing(table, values, message):
    net = unbalanced_net(0, plain=True)
    net[table] = net[table].assign(**values)
    before = copy.deepcopy(net)
    with pytest.raises(ns.NetSafeError, match=rf"net\.{table} row.*{message}"):
        ns.run_distflow_3ph(net)
    assert_unchanged(net, before)


def test_load_with_no_path_to_earth_is_refused():
    net = street()
    pp.create_transformer_from_parameters(
        net, high := pp.create_bus(net, 10.0), 3, 0.1, 10, 0.4, 1, 4, 0, 0, 150, vector_group="Dyn",
        vk0_percent=4, vkr0_percent=1, mag0_percent=100, mag0_rx=0, si0_hv_partial=0.9,
    )  # fmt: skip
    ns.run_distflow_3ph(net)
    assert net.res_bus_3ph.loc[high, VM_COLUMNS].between(0.95, 1.0).all()
    pp.create_asymmetric_load(net, high, 0.001)
    with pytest.raises(ns.UnsupportedElementError, match="no path to earth"):
        ns.run_distflow_3ph(net)


@pytest.mark.parametrize(
    ("p_mw", "q_mvar", "message"),
    [
        (np.zeros((4, 6)), np.zeros((4, 6)), r"p_mw has shape.*\(scenarios, 2, 3\)"),
        (np.zeros((4, 2, 3)), np.zeros((4, 3, 2)), r"q_mvar has shape \(4, 3, 2\)"),
        (np.zeros((4, 2, 3)), np.zeros((5, 2, 3)), "4 scenarios and q_mvar 5"),
        ("much", 0, "must hold numbers"),
    ],
)
def test_wrong_shapes_are_named(p_mw, q_mvar, message):
    with pytest.raises(InputError, match=message):
        ns.Feeder(street()).solve_3ph(p_mw, q_mvar)


def test_no_scenario_one_scenario_and_no_asymmetric_load():
    net = street()
    assert ns.Feeder(net).solve_3ph(*own_power(net, 0)).vm_pu.shape == (0, 4, 3)
    assert ns.Feeder(net).solve_3ph(*(x[0] for x in own_power(net))).vm_pu.shape == (1, 4, 3)
    net.asymmetric_load = net.asymmetric_load[:0]
    assert ns.Feeder(net).solve_3ph(*own_power(net, 2)).unbalance_percent.max() < 1e-9
    net.load = net.load[:0]
    assert ns.Feeder(net).solve_3ph(*own_power(net, 2)).vm_pu == pytest.approx(1.0)


def test_a_bad_scenario_is_nan_and_spoils_no_other():
    net = street()
    p_mw, q_mvar = own_power(net, 4)
    p_mw[:3, 1, 2] = np.nan, 5.0, np.inf
    flow = ns.Feeder(net).solve_3ph(p_mw, q_mvar)
    assert flow.converged.tolist() == [False, False, False, True]
    for part in (flow.vm_pu, flow.line_loading_percent, flow.unbalance_percent):
        assert np.isnan(part[:3]).all()
    np.testing.assert_allclose(flow.vm_pu[3], solved_3ph(net).res_bus_3ph[VM_COLUMNS], atol=1e-5)


def test_collapse_raises_and_leaves_no_stale_result():
    net = street()
    ns.run_distflow_3ph(net)
    net.asymmetric_load.p_c_mw = 5.0
    with pytest.raises(pp.LoadflowNotConverged):
        ns.run_distflow_3ph(net)
    assert not net.converged
    assert net.res_bus_3ph.isna().all(axis=None)
    assert net.res_line_3ph.isna().all(axis=None)


def test_a_feeder_leaves_the_net_alone_and_sees_no_later_change():
    net = unbalanced_net(0)
    before, power = copy.deepcopy(net), own_power(net)
    expected, feeder = ns.Feeder(net).solve_3ph(*power).vm_pu, ns.Feeder(net)
    assert_unchanged(net, before)
    net.line.loc[:, "r0_ohm_per_km"] *= 2
    net.asymmetric_load.loc[:, "scaling"] = 0.1
    net.sgen.loc[:, "p_mw"] *= 2
    net.f_hz = 60.0
    np.testing.assert_array_equal(feeder.solve_3ph(*power).vm_pu, expected)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("table", "column", "value"),
    [
        ("line", "x0_ohm_per_km", 2.0),
        ("trafo", "vector_group", "Yzn"),
        ("trafo", "tap_pos", 3.0),
        ("ext_grid", "s_sc_max_mva", 5.0),
        ("asymmetric_load", "type", "delta"),
    ],
)
def test_a_changed_net_is_not_served_from_the_cache(table, column, value):
    net = unbalanced_net(0, plain=True)
    net.sn_mva = 1.0
    before = grid_of(net, three_phase=True)
    net[table][column] = value
    assert grid_of(net, three_phase=True) is not before
    assert ns.cross_check(net, three_phase=True).max_vm_error_pu < 1e-5


@pytest.mark.parametrize("seed", range(3))
def test_a_flow_of_pandapowers_does_not_change_the_grid(seed):
    net = unbalanced_net(seed)
    grids = [grid_of(net, three_phase) for three_phase in (False, True)]
    for run in (pp.runpp_3ph, pp.runpp, ns.run_distflow_3ph):
        run(net, numba=False)
        assert grid_of(net) is grids[0]
        assert grid_of(net, three_phase=True) is grids[1]


@pytest.mark.parametrize("three_phase", [False, True])
def test_a_grid_that_has_been_used_can_be_pickled(three_phase):
    net = unbalanced_net(1) if three_phase else controlled_net(1)
    grid, none = grid_of(net, three_phase), np.zeros((1, 0))
    inputs = node_power(net, grid), np.zeros(0, int), none, none
    expected = solve(grid, *inputs)
    assert expected.converged.all()
    restored = pickle.loads(pickle.dumps(grid))
    np.testing.assert_array_equal(solve(restored, *inputs).vm_pu, expected.vm_pu)


@pytest.mark.slow
@pytest.mark.parametrize("three_phase", [False, True])
def test_results_do_not_depend_on_the_number_of_threads(three_phase):
    net = unbalanced_net(1) if three_phase else controlled_net(1)
    feeder, found = ns.Feeder(net), []
    shape = (len(net.asymmetric_load), 3) if three_phase else (len(net.load),)
    power = np.random.default_rng(0).uniform(0, 0.01 if three_phase else 3, (2, 501, *shape))
    for count in (1, 3):
        with on_threads(count):
            found.append((feeder.solve_3ph if three_phase else feeder.solve)(*power))
    assert found[0].converged.all()
    np.testing.assert_equal(*map(vars, found))
