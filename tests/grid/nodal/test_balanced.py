"""Generators, three-winding transformers, extended wards and meshes, against `runpp`."""

import copy

import numpy as np
import pandapower as pp
import pytest
from cases import chain, random_net
from nodal_cases import assert_same_tables, controlled_net
from sensor_cases import solved

import pp_netsafe as ns
from pp_netsafe.grid import RATED_TABLES, grid_of
from pp_netsafe.grid.nodal import Network


def assert_batch_as_runpp(net, seed):
    factor = np.random.default_rng(seed).uniform(0, 1.5, (2, 37, len(net.load)))
    p_mw, q_mvar = factor * net.load[["p_mw", "q_mvar"]].to_numpy().T[:, None]
    flow = ns.Feeder(net).solve(p_mw, q_mvar)
    assert flow.converged.all()
    net.load.p_mw, net.load.q_mvar = p_mw[-1], q_mvar[-1]
    np.testing.assert_allclose(flow.vm_pu[-1], solved(net).res_bus.vm_pu, atol=1e-7)
    for table in RATED_TABLES:
        expected = net[f"res_{table}"].loading_percent.astype(float)
        ours = getattr(flow, f"{table}_loading_percent")[-1]
        np.testing.assert_allclose(ours, expected, atol=1e-3, err_msg=table)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_random_nets_with_voltage_control(seed):
    net = controlled_net(seed, n_loops=40 if seed % 4 == 3 else seed % 4)
    assert_same_tables(net)
    assert_batch_as_runpp(net, seed)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_random_meshes_of_every_other_element(seed):
    net = random_net(seed, n_loops=40)
    assert isinstance(grid_of(net), Network)
    # runpp's result for a source leaves out how a load on its own node depends on voltage.
    assert_same_tables(net, skip=["ext_grid", "bus"] if net.load.const_z_p_percent.any() else [])
    assert_batch_as_runpp(net, seed)


@pytest.mark.slow
@pytest.mark.parametrize("side", ["hv", "mv", "lv"])
@pytest.mark.parametrize(
    ("changer", "percent", "degree", "at_star"),
    [
        ("Ratio", 1.5, np.nan, False),
        ("Ratio", 1.5, np.nan, True),
        ("Ratio", 1.5, 0.0, True),
        ("Ideal", np.nan, 2.0, False),
    ],
)
def test_a_tap_on_each_winding(changer, percent, degree, side, at_star):
    net = controlled_net(1)
    net.switch.closed = net.trafo3w.in_service = True
    net.trafo3w = net.trafo3w.assign(
        tap_side=side, tap_at_star_point=at_star, tap_pos=4.0, tap_changer_type=changer,
        tap_step_percent=percent, tap_step_degree=degree,
    )  # fmt: skip
    assert_same_tables(net)


@pytest.mark.parametrize(("percent", "at_star"), [(1.5, False), (np.nan, True)])
def test_a_phase_shifter_that_runpp_fails_on_is_refused_by_its_own_table(percent, at_star):
    net = controlled_net(1)
    net.trafo3w = net.trafo3w.assign(
        in_service=True, tap_pos=4.0, tap_changer_type="Ideal", tap_step_degree=2.0,
        tap_step_percent=percent, tap_at_star_point=at_star,
    )  # fmt: skip
    with pytest.raises(ns.NetSafeError, match=r"net\.trafo3w rows.*ideal phase shifter"):
        ns.Feeder(net)


@pytest.mark.parametrize(
    "ranges", [[(np.nan, np.nan), (-1, 2)], [(1, 1), (2, 2)], [(0, 0), (-1, 3)], [(np.nan, 1)] * 2]
)
@pytest.mark.parametrize("bus", [0, 2])
def test_generators_at_one_bus_share_q_as_in_runpp(bus, ranges):
    net = chain(3, r_ohm=1.0, x_ohm=3.0)
    for low, high in ranges:
        pp.create_gen(net, bus, 0.2, min_q_mvar=low, max_q_mvar=high)
    assert_same_tables(net)


def test_a_generator_in_a_dead_part_or_out_of_service_holds_nothing():
    net = chain(4, r_ohm=1.0, x_ohm=3.0)
    net.line.loc[2, "in_service"] = False
    pp.create_gens(net, [1, 2, 3], 0.2, [1.05, 1.0, 1.02], in_service=[False, True, True])
    assert_same_tables(net)
    assert_batch_as_runpp(net, 0)


def test_two_voltages_at_one_bus_are_refused():
    net = chain(3, x_ohm=3.0)
    pp.create_gens(net, [2, 2], 0.2, [1.0, 1.01])
    with pytest.raises(ns.NetSafeError, match=r"net\.gen row.*another vm_pu"):
        ns.Feeder(net)


@pytest.mark.parametrize("first", [1.0, np.nan, 1e4])
def test_a_bad_scenario_spoils_no_other(first):
    net = controlled_net(1)
    factor = np.array([first, np.nan, 1e4, np.inf, 1.0])[:, None]
    flow = ns.Feeder(net).solve(factor * net.load.p_mw.to_numpy(), [net.load.q_mvar] * 5)
    assert flow.converged.tolist() == [first == 1, False, False, False, True]
    assert np.isnan(flow.vm_pu[~flow.converged]).all()
    assert np.isnan(flow.trafo3w_loading_percent[~flow.converged]).all()
    np.testing.assert_allclose(flow.vm_pu[-1], solved(net).res_bus.vm_pu, atol=1e-7)


def test_collapse_raises_and_leaves_no_stale_result():
    net = controlled_net(1)
    ns.run_distflow(net)
    net.load.p_mw *= 1e3
    with pytest.raises(pp.LoadflowNotConverged):
        ns.run_distflow(net)
    assert not net.converged
    assert net.res_bus.vm_pu.isna().all()
    assert net.res_trafo3w.loading_percent.isna().all()


def test_a_changed_net_is_not_served_from_the_cache():
    net = controlled_net(1)
    for table in ("gen", "xward", "trafo3w"):
        net[table].in_service = True
    feeder, power = ns.Feeder(net), copy.deepcopy((net.load.p_mw, net.load.q_mvar))
    before = feeder.solve(*power).vm_pu
    for table, column, step in [
        ("gen", "p_mw", 1.0), ("xward", "vm_pu", 0.01), ("xward", "x_ohm", 1.0),
        ("xward", "qz_mvar", 1.0), ("trafo3w", "tap_pos", 1), ("trafo3w", "vk_mv_percent", 1.0),
    ]:  # fmt: skip
        net[table][column] += step
        assert_same_tables(net)
    net.gen.loc[~net.gen.bus.isin(net.ext_grid.bus), "vm_pu"] += 0.01
    assert_same_tables(net)
    np.testing.assert_array_equal(feeder.solve(*power).vm_pu, before)


@pytest.mark.parametrize("has_generator", [False, True])
def test_the_batch_solves_a_meshed_net_without_a_newton_run_for_each_flow(
    monkeypatch, has_generator
):
    net = chain(3, x_ohm=2.0)
    pp.create_line_from_parameters(net, 0, 2, 1.0, 4.0, 2.0, 0.0, 1.0)
    if has_generator:
        pp.create_gen(net, 1, 0.1, vm_pu=0.99)
    else:
        ns.set_flexible(net, "load", [1], aggregator="A", min_p_mw=0, max_p_mw=1)
    assert isinstance(grid_of(net), Network)
    monkeypatch.setattr("pp_netsafe.grid.nodal.batch.newton", lambda *_: None)
    assert_batch_as_runpp(net, 0)
