import copy

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest
from cases import assert_unchanged, chain
from thread_cases import on_threads

import pp_netsafe as ns


@pytest.fixture(params=["feeder56", "case_ieee123.m", "case33bw"])
def net(request, data_file):
    if request.param.endswith(".m"):
        return ns.read_network(data_file(request.param))
    return ns.networks.feeder56() if request.param == "feeder56" else pn.case33bw()


def solve_scaled(net, shares):
    return ns.Feeder(net).solve(np.outer(shares, net.load.p_mw), np.outer(shares, net.load.q_mvar))


def newton(net, share):
    net = copy.deepcopy(net)
    net.load.scaling = share
    pp.runpp(net, tolerance_mva=1e-11, max_iteration=60)
    return net


@pytest.mark.slow
def test_agrees_with_newton_up_to_collapse_and_diverges_beyond(net):
    low, high = 1.0, 10.0
    for _ in range(11):  # Newton-Raphson finds the nose, independently of the sweep
        try:
            newton(net, middle := (low + high) / 2)
            low = middle
        except pp.LoadflowNotConverged:
            high = middle
    shares = [0.0, 0.01, 1.0, 0.7 * low, 0.99 * low, 0.999 * low]
    flow = solve_scaled(net, [*shares, 1.002 * high, 3 * high, 1e6])
    assert flow.converged.tolist() == [True] * 6 + [False] * 3
    assert np.isnan(flow.vm_pu[6:]).all()
    assert flow.vm_pu[5].min() < 0.6
    for row, share in enumerate(shares):
        assert abs(flow.vm_pu[row] - newton(net, share).res_bus.vm_pu).max() < 1e-8


def test_two_buses_have_their_closed_form():
    p_mw = np.array([[0.5], [3.0], [6.2], [-4.0]])
    flow = ns.Feeder(chain()).solve(p_mw, 0 * p_mw)
    assert flow.vm_pu[:, 1] == pytest.approx((1 + np.sqrt(1 - 4 * 0.04 * p_mw[:, 0])) / 2, abs=1e-8)


def test_the_solution_meets_the_distflow_equations():
    net = ns.networks.feeder56()
    ns.run_distflow(net)
    z = (net.line.r_ohm_per_km + 1j * net.line.x_ohm_per_km) * net.line.length_km / 4.16**2
    r, x, line = z.to_numpy().real, z.to_numpy().imag, net.res_line
    current2 = (line.p_from_mw**2 + line.q_from_mvar**2) / line.vm_from_pu**2
    drop = 2 * (r * line.p_from_mw + x * line.q_from_mvar) - (r**2 + x**2) * current2
    assert abs(line.vm_from_pu**2 - drop - line.vm_to_pu**2).max() < 1e-9
    assert abs(line.pl_mw - r * current2).max() < 1e-9


def test_agrees_with_power_grid_model():
    pgm = pytest.importorskip("power_grid_model")
    net = ns.networks.feeder56()
    tables = {"node": net.bus, "line": net.line, "sym_load": net.load, "source": net.ext_grid}
    data = {kind: pgm.initialize_array("input", kind, len(table)) for kind, table in tables.items()}
    for number, rows in enumerate(data.values()):
        rows["id"] = 1000 * number + np.arange(len(rows))
    columns = {
        "node": {"u_rated": 4160},
        "line": {
            "from_node": net.line.from_bus, "to_node": net.line.to_bus,
            "from_status": 1, "to_status": 1,
            "r1": net.line.r_ohm_per_km * net.line.length_km, "c1": 0, "tan1": 0,
            "x1": net.line.x_ohm_per_km * net.line.length_km,
        },
        "sym_load": {
            "node": net.load.bus, "status": 1, "type": 0,
            "p_specified": net.load.p_mw * 1e6, "q_specified": net.load.q_mvar * 1e6,
        },
        "source": {"node": 0, "status": 1, "u_ref": 1.0, "sk": 1e20},
    }  # fmt: skip
    for kind, values in columns.items():
        for name, value in values.items():
            data[kind][name] = value
    theirs = pgm.PowerGridModel(data).calculate_power_flow(error_tolerance=1e-11)["node"]["u_pu"]
    assert abs(solve_scaled(net, [1.0]).vm_pu[0] - theirs).max() < 1e-8


def test_results_do_not_depend_on_the_thread_count():
    net, flows = ns.networks.feeder56(), []
    for count in (1, 3):
        with on_threads(count):
            flows.append(solve_scaled(net, np.random.default_rng(0).uniform(0, 3, 9001)).vm_pu)
    assert np.array_equal(*flows)


def test_scaling_and_service_still_apply_and_nan_spoils_one_scenario_only():
    net = chain(4, x_ohm=1.0, r_ohm=1.0)
    net.load.scaling, net.load.in_service = [0.5, 2.0, 1.0], [True, True, False]
    p_mw = [[0.5, 0.5, np.nan], [np.nan, 0.5, 0.5]]
    flow = ns.Feeder(net).solve(p_mw, np.zeros((2, 3)))
    pp.runpp(net)
    assert flow.converged.tolist() == [True, False]
    assert flow.vm_pu[0] == pytest.approx(net.res_bus.vm_pu.to_numpy(), abs=1e-8)
    assert flow.line_loading_percent[0] == pytest.approx(
        net.res_line.loading_percent.to_numpy(), abs=1e-5
    )
    assert flow.trafo_loading_percent.shape == (2, 0)


@pytest.mark.parametrize("shapes", [((3, 2), (3, 2)), ((3, 1), (2, 1)), ((1, 1, 1), (1, 1))])
def test_wrong_shapes_are_named(shapes):
    with pytest.raises(ns.NetSafeError, match="p_mw has"):
        ns.Feeder(chain()).solve(*map(np.zeros, shapes))


def test_cross_check_leaves_the_net_alone():
    before = copy.deepcopy(net := ns.networks.feeder56())
    assert ns.cross_check(net).max_vm_error_pu < 1e-8
    assert_unchanged(net, before)


def test_the_reference_feeder_has_the_published_figures(data_file):
    net = ns.networks.feeder56()
    pp.runpp(net)
    assert (len(net.bus), net.load.p_mw.sum()) == (56, pytest.approx(3.49))
    assert net.res_bus.vm_pu.min() == pytest.approx(0.9335, abs=0.002)
    published = ns.read_network(data_file("case_ieee123.m"))
    pp.runpp(published)
    assert np.sort(net.res_bus.vm_pu) == pytest.approx(np.sort(published.res_bus.vm_pu), abs=5e-4)
