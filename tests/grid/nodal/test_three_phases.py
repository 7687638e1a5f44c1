"""Three-phase flows against `runpp_3ph`, power-grid-model and Kirchhoff's law."""

import copy

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest
from nodal_cases import (
    LOADING_COLUMNS,
    P_COLUMNS,
    Q_COLUMNS,
    VM_COLUMNS,
    own_power,
    solved_3ph,
    unbalanced_net,
)
from phase_cases import street
from sensor_cases import solved

import pp_netsafe as ns

TOLERANCES = {"loading": 0.1, "unbalance": 2e-3, "va_": 2e-3, "vm_": 1e-5, "": 2e-5}


def assert_as_runpp_3ph(net):
    """Its powers at a source leave out the load there, so `assert_in_balance` judges those."""
    theirs = solved_3ph(net)
    ns.run_distflow_3ph(net)
    for table in ("bus", "line", "trafo", "load", "sgen", "asymmetric_load", "asymmetric_sgen"):
        ours, expected = net[f"res_{table}_3ph"], theirs[f"res_{table}_3ph"]
        assert ours.index.equals(net[table].index)
        if not len(ours):
            continue
        assert set(ours) == set(expected)
        for column in ours:
            rows = ours.index
            if table == "bus" and column in P_COLUMNS + Q_COLUMNS:
                rows = rows.difference(net.ext_grid.bus)
            atol = next(value for start, value in TOLERANCES.items() if column.startswith(start))
            found, wanted = (t.loc[rows, column].to_numpy(float) for t in (ours, expected))
            if column.startswith("va_"):
                found = wanted + (found - wanted + 180) % 360 - 180
            np.testing.assert_allclose(found, wanted, atol=atol, err_msg=f"{table}.{column}")


def assert_in_balance(net):
    """What all buses draw and all branches lose adds up to nothing."""
    for name in ("p{}_{}_mw", "q{}_{}_mvar"):
        parts = [
            net[f"res_{table}_3ph"].reindex(columns=[name.format(loss, x) for x in "abc"])
            for table, loss in (("bus", ""), ("line", "l"), ("trafo", "l"))
        ]
        assert sum(np.nansum(part) for part in parts) == pytest.approx(0, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_random_nets(seed):
    net = unbalanced_net(seed)
    factor = np.random.default_rng(seed).uniform(0, 1.5, (2, 37, len(net.asymmetric_load), 3))
    p_mw, q_mvar = factor * own_power(net)
    flow = ns.Feeder(net).solve_3ph(p_mw, q_mvar)
    assert flow.converged.all()
    net.asymmetric_load[P_COLUMNS], net.asymmetric_load[Q_COLUMNS] = p_mw[-1], q_mvar[-1]
    assert_as_runpp_3ph(net)
    assert_in_balance(net)
    for ours, expected in [
        (flow.vm_pu, net.res_bus_3ph[VM_COLUMNS]),
        (flow.unbalance_percent, net.res_bus_3ph.unbalance_percent),
        (flow.line_loading_percent, net.res_line_3ph[LOADING_COLUMNS]),
        (flow.trafo_loading_percent, net.res_trafo_3ph[LOADING_COLUMNS]),
    ]:
        np.testing.assert_allclose(ours[-1], expected, atol=1e-6, rtol=1e-6)


@pytest.mark.slow
def test_the_european_feeder():
    check = ns.cross_check(pn.ieee_european_lv_asymmetric(), three_phase=True)
    assert check.max_vm_error_pu < 1e-5
    assert check.max_loading_error_percent < 0.1


@pytest.mark.parametrize("x0x_max", [1.0, 3.0])
def test_a_source_supplies_its_branches_and_its_own_load_on_each_phase(x0x_max):
    net = street()
    net.ext_grid.x0x_max = x0x_max
    pp.create_asymmetric_load(net, 0, 0.01, 0.0, 0.003)
    into_line = solved_3ph(net).res_line_3ph.loc[0, [f"p_{x}_from_mw" for x in "abc"]].to_numpy()
    ns.run_distflow_3ph(net)
    supplied = net.res_ext_grid_3ph.loc[0, P_COLUMNS].to_numpy()
    assert supplied == pytest.approx(np.add(into_line, [0.01, 0.0, 0.003]), abs=1e-6)


def test_a_yzn_transformer_on_another_base_warns_and_follows_runpp_3ph():
    net = unbalanced_net(0, groups=["Yzn"], plain=True)
    net.sn_mva = 2.0
    with pytest.warns(ns.NetSafeWarning, match="net.sn_mva"):
        assert_as_runpp_3ph(net)


@pytest.mark.slow
@pytest.mark.parametrize("group", ["Dyn", "YNyn", "Yzn"])
@pytest.mark.parametrize("end", ["hv_bus", "lv_bus"])
def test_an_open_transformer_switch(group, end):
    net = unbalanced_net(0, groups=[group], plain=True)
    pp.create_line_from_parameters(
        net, *net.trafo.lv_bus, 0.1, 0.2, 0.1, 100, 0.3,
        r0_ohm_per_km=0.8, x0_ohm_per_km=0.3, c0_nf_per_km=50,
    )  # fmt: skip
    pp.create_switch(net, net.trafo[end].iloc[0], net.trafo.index[0], "t", closed=False)
    ns.run_distflow_3ph(net)
    assert_in_balance(net)
    at_open_end = net.res_trafo_3ph.iloc[0][[f"i_{x}_{end[:2]}_ka" for x in "abc"]]
    assert at_open_end.to_numpy() == pytest.approx(0, abs=1e-8)
    assert_as_runpp_3ph(net)


@pytest.mark.parametrize("kind", ["shunt", "impedance"])
def test_other_passive_elements(kind):
    net = street()
    pp.create_asymmetric_load(net, bus := pp.create_bus(net, 0.4), 0.005, 0.001)
    if kind == "impedance":
        zero = {"rft0_pu": 0.3, "xft0_pu": 0.2, "rtf0_pu": 0.3, "xtf0_pu": 0.2}
        pp.create_impedance(net, 3, bus, 0.1, 0.1, 1.0, **zero, gf0_pu=0.0, bf0_pu=0.0)
    else:
        pp.create_switch(net, 3, bus, "b")
    if kind == "shunt":
        pp.create_shunt(net, 2, -0.02, 0.001)
    assert ns.cross_check(net, three_phase=True).max_vm_error_pu < 1e-5


def test_the_shunt_of_an_impedance_is_the_admittance_that_it_states():
    """`runpp_3ph` scales it wrongly, so a shunt at each end stands in for it."""
    net, equivalent = street(), street()
    zero = {"rft0_pu": 0.3, "xft0_pu": 0.2, "rtf0_pu": 0.3, "xtf0_pu": 0.2, "gf0_pu": 0.0}
    for one, b_pu in ((net, 0.009), (equivalent, 0.0)):
        pp.create_asymmetric_load(one, pp.create_bus(one, 0.4), 0.005, 0.001)
        pp.create_impedance(one, 3, 4, 0.1, 0.1, 1.0, bf_pu=b_pu, bf0_pu=b_pu, **zero)
    pp.create_shunts(equivalent, [3, 4], -0.009)
    ns.run_distflow_3ph(net)
    expected = solved_3ph(equivalent).res_bus_3ph[VM_COLUMNS]
    np.testing.assert_allclose(net.res_bus_3ph[VM_COLUMNS], expected, atol=1e-5)


def test_a_load_that_leaves_runpp_3ph_converged_with_no_numbers_raises():
    net = pn.ieee_european_lv_asymmetric()
    net.asymmetric_load.scaling = 1000.0
    with pytest.raises(pp.LoadflowNotConverged):
        ns.run_distflow_3ph(net)
    assert not net.converged


def test_a_switch_has_the_impedance_that_z_ohm_states():
    """`runpp_3ph` gives it another, so a line stands in for it."""
    net, equivalent = street(), street()
    for one in (net, equivalent):
        pp.create_asymmetric_load(one, pp.create_bus(one, 0.4), 0.005, 0.001)
    pp.create_switch(net, 3, 4, "b", z_ohm=0.02 * np.sqrt(5))
    pp.create_line_from_parameters(
        equivalent, 3, 4, 1, 0.04, 0.02, 0, 1, r0_ohm_per_km=0.04, x0_ohm_per_km=0.02,
        c0_nf_per_km=0,
    )  # fmt: skip
    ns.run_distflow_3ph(net)
    expected = solved_3ph(equivalent).res_bus_3ph[VM_COLUMNS]
    np.testing.assert_allclose(net.res_bus_3ph[VM_COLUMNS], expected, atol=1e-5)


@pytest.mark.parametrize("kind", ["storage", "motor", "ward", "PV", "no type"])
def test_what_runpp_3ph_leaves_out_counts_as_a_wye_load(kind):
    net, equivalent = street(), street()
    if kind == "storage":
        pp.create_storage(net, 3, 0.016, 1.0, q_mvar=0.012)
    elif kind == "motor":
        pp.create_motor(net, 3, 0.008, 0.8, efficiency_percent=50)
    elif kind == "ward":
        pp.create_ward(net, 3, 0.016, 0.012, 0.0, 0.0)
    else:
        pp.create_sgen(net, 3, -0.016, -0.012, type="PV" if kind == "PV" else None)
    pp.create_load(equivalent, 3, 0.016, 0.012)
    expected = solved_3ph(equivalent).res_bus_3ph
    ns.run_distflow_3ph(net)
    np.testing.assert_allclose(net.res_bus_3ph[VM_COLUMNS], expected[VM_COLUMNS], atol=1e-5)
    np.testing.assert_allclose(net.res_bus_3ph.loc[3, P_COLUMNS], expected.loc[3, P_COLUMNS])
    flow = ns.Feeder(net).solve_3ph(*own_power(net))
    np.testing.assert_allclose(flow.vm_pu[0], expected[VM_COLUMNS], atol=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_balanced_load_on_three_phases_is_the_flow_of_runpp(seed):
    net = unbalanced_net(seed)
    net.asymmetric_load.in_service = net.asymmetric_sgen.in_service = False
    for place, bus in enumerate(net.bus.index):
        shares = {"const_z_p_percent": 40, "const_i_p_percent": 30, "const_i_q_percent": 80}
        pp.create_load(net, bus, 0.02, 0.01, type=["wye", "delta"][place % 2], **shares)
        pp.create_ward(net, bus, 0.002, 0.001, 0.003, -0.004)
    ns.run_distflow_3ph(net)
    solved(net)
    for column in VM_COLUMNS:
        np.testing.assert_allclose(net.res_bus_3ph[column], net.res_bus.vm_pu, atol=1e-7)
    for table in ("line", "trafo"):
        ours, expected = (net[f"res_{table}{end}"].loading_percent for end in ("_3ph", ""))
        np.testing.assert_allclose(ours, expected, atol=1e-4)
    assert_in_balance(net)


def test_a_constant_impedance_follows_the_voltage_of_its_own_phase():
    net = street()
    pp.create_load(net, 3, 0.03, 0.0, const_z_p_percent=100)
    net.asymmetric_load.bus = 2
    equivalent = copy.deepcopy(net)
    ns.run_distflow_3ph(net)
    vm_pu = net.res_bus_3ph.loc[3, VM_COLUMNS].to_numpy()
    equivalent.load = equivalent.load[:1]
    pp.create_asymmetric_load(equivalent, 3, *0.01 * vm_pu**2)
    expected = solved_3ph(equivalent).res_bus_3ph.loc[3, VM_COLUMNS].to_numpy()
    assert vm_pu == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_power_grid_model_finds_the_same_voltages(seed):
    pytest.importorskip("power_grid_model")
    from pgm_cases import ThreePhaseModel

    net = unbalanced_net(seed, groups=["Dyn"], plain=True)
    # Leave out what the two model differently: the source's impedance and the transformer's core.
    net.ext_grid.s_sc_max_mva, net.line.g_us_per_km = 1e8, 0.0
    net.trafo = net.trafo.assign(
        pfe_kw=0.0, i0_percent=0.0, mag0_percent=1e9, vk0_percent=0.0, vkr0_percent=0.0
    )
    factor = np.random.default_rng(seed).uniform(0, 2, (2, 20, len(net.asymmetric_load), 3))
    p_mw, q_mvar = factor * own_power(net)
    theirs = ThreePhaseModel(net).solver(p_mw, q_mvar, "newton_raphson")()
    flow = ns.Feeder(net).solve_3ph(p_mw, q_mvar)
    np.testing.assert_allclose(flow.vm_pu, theirs["node"]["u_pu"], atol=1e-6)
