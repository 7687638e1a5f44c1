import copy

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
from cases import assert_unchanged, chain, random_net
from hypothesis import given
from hypothesis import strategies as st
from nodal_cases import assert_same_tables

import pp_netsafe as ns


@pytest.mark.slow
@given(seed=st.integers(0, 10**6), n_loops=st.sampled_from([0, 0, 2]))
def test_random_nets_of_every_element_fill_the_tables_as_runpp_does(seed, n_loops):
    net = random_net(seed, n_loops=n_loops)
    pp.create_bus(net, 20.0, index=999)  # with sources alone, runpp skips its solver and the angles
    pp.create_line(net, net.ext_grid.bus.iloc[0], 999, 1.0, "NA2XS2Y 1x95 RM/25 12/20 kV")
    # runpp's result for a source leaves out how a load on its own node depends on voltage.
    assert_same_tables(net, skip=["ext_grid", "bus"] if net.load.const_z_p_percent.any() else [])
    flow = ns.Feeder(net).solve([net.load.p_mw], [net.load.q_mvar])
    np.testing.assert_allclose(flow.vm_pu[0], net.res_bus.vm_pu, atol=1e-9)
    np.testing.assert_allclose(
        flow.line_loading_percent[0], net.res_line.loading_percent.astype(float), atol=1e-6
    )
    np.testing.assert_allclose(
        flow.trafo_loading_percent[0], net.res_trafo.loading_percent.astype(float), atol=1e-6
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        pn.mv_oberrhein,
        pn.create_cigre_network_lv,
        lambda: pn.create_cigre_network_mv(with_der="all"),
        pn.ieee_european_lv_asymmetric,
        pn.simple_mv_open_ring_net,
        pn.example_simple,
        pn.example_multivoltage,
    ],
)
def test_pandapowers_own_nets(make):
    assert_same_tables(make())


@pytest.mark.slow
def test_simbench_transformers_in_parallel():
    net = pytest.importorskip("simbench").get_simbench_net("1-MV-rural--0-sw")
    check = ns.cross_check(net)
    assert check.max_vm_error_pu < 1e-6
    assert check.max_loading_error_percent < 0.01
    # Its profiles, which are slow to load, give a forecast as well.
    absolute = pytest.importorskip("simbench").get_absolute_values(
        net, profiles_instead_of_study_cases=True
    )
    for model in (ns.ProfileLoads(net, std=0), ns.ProfileLoads(net, absolute, std=0)):
        p_mw = model.quantiles(900.0 * 5000, np.zeros(1))[0][:, 0]
        for is_sgen, table in enumerate(["load", "sgen"]):
            assert p_mw[model.is_sgen == is_sgen].sum() == pytest.approx(
                absolute[table, "p_mw"].iloc[5000].sum(), rel=1e-5
            )


def test_closed_rings_and_unequal_taps_circulate_current():
    net = pn.create_cigre_network_mv()
    net.switch.closed = True
    net.trafo.loc[0, ["tap_side", "tap_changer_type"]] = "hv", "Ratio"
    net.trafo.loc[0, ["tap_neutral", "tap_pos", "tap_step_percent"]] = 0, 2, 1.5
    assert_same_tables(net)


def test_a_transformer_fed_from_its_low_side_with_tabled_taps():
    net = chain(r_ohm=1.0, x_ohm=1.0)
    high = pp.create_bus(net, 20.0)
    pp.create_transformer_from_parameters(
        net, high, 1, 2, 20, 10, 1, 6, 2, 0.3, 30, tap_side="hv", tap_neutral=0,
        tap_pos=1, tap_changer_type="Tabular", tap_dependency_table=True, id_characteristic_table=0,
    )  # fmt: skip
    net["trafo_characteristic_table"] = pd.DataFrame(
        {"id_characteristic": 0, "step": [0, 1], "voltage_ratio": [1, 1.03], "angle_deg": [0, 2.0]}
    ).assign(vk_percent=[6, 7.0], vkr_percent=[1, 1.2])
    pp.create_load(net, high, 0.7, 0.2)
    assert_same_tables(net)
    net.trafo.tap_pos = -1
    with pytest.raises(ns.NetSafeError, match=r"net\.trafo row 0.*no row for its tap_pos"):
        ns.Feeder(net)


def test_a_line_to_a_bus_out_of_service_stays_charged():
    net = chain(4, x_ohm=1.0)
    net.line.c_nf_per_km, net.bus.in_service = 300.0, [True, True, False, True]
    assert_same_tables(net)
    assert net.res_line.i_from_ka[1] > 0


def test_a_changed_net_is_not_served_from_the_cache():
    net = pn.mv_oberrhein()
    ns.run_distflow(net)
    net.trafo.tap_pos += 2
    net.switch.loc[net.switch.index[~net.switch.closed][0], "closed"] = True
    assert_same_tables(net)


def test_a_zero_impedance_line_is_a_wire_but_two_are_refused():
    net = chain(3)
    net.line.loc[1, "r_ohm_per_km"] = 0.0
    ns.run_distflow(net)
    assert net.res_bus.vm_pu.tolist()[1:] == pytest.approx([(1 + np.sqrt(1 - 0.16)) / 2] * 2)
    pp.create_line_from_parameters(net, 1, 2, 1, 0, 0, 0, 1)
    with pytest.raises(ns.UnsupportedElementError, match=r"net\.line row 2.*no impedance"):
        ns.Feeder(net)


def test_unmodelled_elements_are_refused_by_table_and_index():
    net = chain(3, x_ohm=1.0)
    pp.create_dcline(net, 1, 2, 0.1, 1.0, 0.0, 1.0, 1.0, index=7)
    pp.create_svc(net, 2, 1.0, -10.0, 1.0, 145.0)
    with pytest.raises(ns.UnsupportedElementError, match=r"net\.dcline row 7.*replace") as caught:
        ns.Feeder(net)
    assert caught.value.elements == {"dcline": [7], "svc": [0]}
    net.dcline.in_service = net.svc.in_service = False
    assert_same_tables(net)


def test_a_heavy_mesh_is_solved():
    net = chain(3, x_ohm=1.0)
    pp.create_lines_from_parameters(net, [0] * 33, [2] * 33, 1, 1, 1, 0, 1)
    assert_same_tables(net)


@pytest.mark.parametrize(
    ("table", "column", "value", "message"),
    [
        ("line", "r_ohm_per_km", np.nan, r"net\.line row 0: r_ohm_per_km"),
        ("line", "to_bus", 77, r"net\.line row 0: to_bus 77"),
        ("load", "p_mw", np.inf, r"net\.load row 0: p_mw"),
        ("bus", "vn_kv", 0.0, r"net\.bus row 0: vn_kv"),
        ("ext_grid", "in_service", False, "create_ext_grid"),
    ],
)
def test_bad_values_are_named_and_change_nothing(table, column, value, message):
    net = chain()
    net[table].loc[0, column] = value
    before = copy.deepcopy(net)
    with pytest.raises(ns.NetSafeError, match=message):
        ns.run_distflow(net)
    assert_unchanged(net, before)


def test_options_that_change_the_model_are_refused():
    net = chain()
    ns.run_distflow(net, init="results", numba=False, recycle=None)
    with pytest.raises(ns.UnsupportedElementError, match="trafo_model"):
        ns.run_distflow(net, trafo_model="pi")
    pp.set_user_pf_options(net, consider_line_temperature=True)
    with pytest.raises(ns.UnsupportedElementError, match="user_pf_options"):
        ns.Feeder(net)


def test_divergence_is_pandapowers_error_and_leaves_no_stale_result():
    net = chain()
    ns.run_distflow(net)
    net.load.p_mw = 7.0
    with pytest.raises(pp.LoadflowNotConverged):
        ns.run_distflow(net)
    assert not net.converged
    assert net.res_bus.vm_pu.isna().all()
