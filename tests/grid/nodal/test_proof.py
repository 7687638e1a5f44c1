"""The nodal proof over boxes of power, against independent flows at their corners and inside."""

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from nodal_cases import controlled_net, unbalanced_net
from scipy.sparse.linalg import splu

import pp_netsafe as ns
from pp_netsafe.grid import ROUGH, SHARP, THOROUGH, grid_of, node_power
from pp_netsafe.grid.nodal import factors, nodal_solvers, result_columns
from pp_netsafe.grid.nodal.newton import newton

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::pp_netsafe.NetSafeWarning")]


def results(network, inputs):
    """Return each row's results, by Newton-Raphson or SciPy's factors, and not by the walk."""
    if not network.three_phase:
        voltages = [newton(network, row) for row in inputs]
    else:
        solve = splu((network.rows @ network.admittance + network.held).tocsc()).solve
        power, shift = np.split(inputs, [network.incidence.shape[0]], axis=1)
        voltages = idle = solve(network.drive @ (1 + shift.real).T).T
        for _ in range(40):
            current = np.conj(3 * network.drawn(power, voltages) / (voltages @ network.incidence.T))
            voltages = idle - solve(network.rows @ (current @ network.incidence).T).T
    return np.array([result_columns(network).at(voltage) for voltage in voltages])


def margins(network, middle, half, low, high, effort, is_wide=False):
    """Return the proof's margin for one box, about its own centre."""
    solver = nodal_solvers(network, middle, middle != 0, low, high, is_wide=is_wide)
    solver = solver[effort == THOROUGH]
    buffers, centre, size = solver.new_buffers(), solver.idle_voltage.copy(), len(middle)
    for rows, power in ((buffers.block, middle), (buffers.spread, half)):
        rows["p"][:size], rows["q"][:size] = power.real[:, None], power.imag[:, None]
    for _ in range(3):
        solver.set_centre(solver, centre)
        solver.find_margins(solver, buffers, effort)
        solver.mean_voltage(solver, buffers, centre)
    return buffers.result["margin"][0]


def worst_corners(network, middle, half, column):
    """Return the two corners of a box that the slopes of one result point to."""
    steps = np.vstack([np.diag(half.real), 1j * np.diag(half.imag)])
    steps = steps[steps.any(axis=1)]
    found = results(network, np.vstack([middle, middle + 0.01 * steps]))[:, column]
    return middle + np.outer([1, -1], np.sign(found[1:] - found[0]) @ steps)


def limits_on(values, column, low=np.nan, high=np.nan):
    found = np.full((2, len(values)), np.nan)
    found[:, column] = low, high
    return found


@pytest.mark.parametrize("make", [unbalanced_net, controlled_net])
@settings(max_examples=30)
@given(st.integers(0, 10**6))
def test_a_limit_that_a_point_of_the_box_breaks_is_never_proven(make, seed):
    net, rng = make(seed), np.random.default_rng(seed)
    network = grid_of(net, make is unbalanced_net)
    middle = node_power(net, network)
    half = rng.choice([0, 0.05, 0.6, 2]) * (abs(middle.real) + 1j * abs(middle.imag))
    values = results(network, middle[None])[0]
    column = rng.choice(np.flatnonzero(np.isfinite(values) & (values > 1e-3)))
    inside = rng.uniform(-1, 1, (2, 4, len(middle)))
    points = np.vstack([
        worst_corners(network, middle, half, column),
        middle + inside[0] * half.real + 1j * inside[1] * half.imag,
    ])  # fmt: skip
    seen = results(network, points)[:, column]
    is_voltage = column < network.n_phases * len(net.bus)
    # Wide limits on all else put this one into groups, whose first check may answer for it.
    low, high = np.full((2, len(values)), np.nan)
    high[np.isfinite(values)] = 2 * values[np.isfinite(values)] + 1
    if is_voltage and rng.random() < 0.5:
        low[column] = seen.min() + 1e-7
    else:
        high[column] = seen.max() * (1 - 1e-7)
    for effort in (ROUGH, SHARP, THOROUGH):
        for is_wide in (False, True):
            assert margins(network, middle, half, low, high, effort, is_wide) < 0


@settings(max_examples=10)
@given(st.integers(0, 10**6))
def test_a_point_is_proven_up_to_its_exact_margin(seed):
    net = unbalanced_net(seed)
    network = grid_of(net, True)
    middle = node_power(net, network)
    values = results(network, middle[None])[0]
    column = np.nanargmin(values[: 3 * len(net.bus)])
    low, high = limits_on(values, column, low=values[column] - 0.01)
    assert margins(network, middle, 0 * middle, low, high, THOROUGH) == pytest.approx(
        0.01, abs=1e-7
    )
    assert 0.0097 < margins(network, middle, 0 * middle, low, high, SHARP) <= 0.01


def test_a_limit_in_the_middle_of_a_cable_is_kept():
    net = pn.ieee_european_lv_asymmetric()
    network = grid_of(net, True)
    middle = node_power(net, network)
    ns.run_distflow_3ph(net)
    vm_pu = net.res_bus_3ph[["vm_a_pu", "vm_b_pu", "vm_c_pu"]].to_numpy().ravel()
    low, high = np.full((2, len(result_columns(network).records)), np.nan)
    for bus in (20, 150, 480):
        low[: len(vm_pu)] = 0.9
        low[3 * bus + 1] = vm_pu[3 * bus + 1] + 1e-5
        assert margins(network, middle, 0 * middle, low, high, SHARP) < 0


def test_a_wide_box_on_three_phases_loses_little_beside_its_worst_corner():
    net = pn.ieee_european_lv_asymmetric()
    network = grid_of(net, True)
    load = node_power(net, network)
    half = 0.0015 * (load != 0) + 0j  # any use of 3 kW at each home
    column, middle = 3 * 899 + 1, load + half
    low, high = limits_on(result_columns(network).records, column, low=0.5)
    at_middle, proven = (
        0.5 + margins(network, middle, h, low, high, THOROUGH) for h in (0 * half, half)
    )
    corner = results(network, worst_corners(network, middle, half, column))[:, column].min()
    assert proven <= corner
    assert at_middle - corner > 0.85 * (at_middle - proven)


def test_a_feeder_near_collapse_is_proven_where_it_is_safe():
    # 20 kV and 100 Ω carry at most 1 MW, at 0.5 pu. At 0.96 MW the closed form gives 0.6 pu.
    net = pp.create_empty_network()
    pp.create_buses(net, 11, 20.0)
    pp.create_ext_grid(net, 0, s_sc_max_mva=1e9, rx_max=0, x0x_max=1, r0x0_max=0)
    pp.create_lines_from_parameters(
        net, range(10), range(1, 11), 1.0, 10.0, 0.0, 0.0, 1.0,
        r0_ohm_per_km=10.0, x0_ohm_per_km=0.0, c0_nf_per_km=0.0,
    )  # fmt: skip
    pp.create_load(net, 10, 0.96)
    network = grid_of(net, True)
    middle, records = node_power(net, network), result_columns(network).records
    low, high = limits_on(records, 30, low=0.55)
    assert margins(network, middle, 0 * middle, low, high, THOROUGH) == pytest.approx(
        0.05, abs=1e-6
    )
    assert margins(network, middle, 0.002 * middle, low, high, SHARP) > 0.03
    assert margins(network, 1.05 * middle, 0 * middle, low, high, THOROUGH) < -1
    # The solution of low voltage, 0.4 pu, must not pass for the flow.
    assert margins(network, middle, 0 * middle, *limits_on(records, 30, high=0.5), THOROUGH) < 0


def test_the_proof_grows_in_proportion_to_a_radial_net():
    def n_terms(n_buses):
        net, bus = pp.create_empty_network(), np.arange(1, n_buses)
        pp.create_buses(net, n_buses, 20.0)
        pp.create_ext_grid(net, 0, s_sc_max_mva=100, rx_max=0.1, x0x_max=1, r0x0_max=0.1)
        pp.create_lines_from_parameters(
            net, (bus - 1) // 2, bus, 1.0, 0.1, 0.1, 10.0, 1.0,
            r0_ohm_per_km=0.4, x0_ohm_per_km=0.3, c0_nf_per_km=10.0,
        )  # fmt: skip
        pp.create_loads(net, bus, 0.001)
        network = grid_of(net, True)
        high = np.full(len(result_columns(network).records), 100.0)
        power = node_power(net, network)
        solver = nodal_solvers(network, power, power != 0, np.nan * high, high)[0]
        return len(solver.program.walk.terms) + len(solver.program.jacobian.factors.positions)

    assert n_terms(1000) < 10.5 * n_terms(100)


def test_a_net_too_meshed_to_factorise_is_refused_with_the_limit(monkeypatch):
    monkeypatch.setattr(factors, "MAX_ENTRIES", 100)
    net = pn.case30()
    with pytest.raises(ns.NetSafeError, match=r"so meshed.*limit is 100\. Split it"):
        ns.Feeder(net).solve(net.load.p_mw, net.load.q_mvar)
