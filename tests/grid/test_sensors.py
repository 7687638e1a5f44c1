"""Sensors read what `runpp` puts in its result tables, and move as those do."""

import copy

import numpy as np
import pandapower as pp
import pytest
from cases import chain, random_net
from sensor_cases import every_sensor, from_results, outside_bus_sensors, solved, table

import pp_netsafe as ns
from pp_netsafe.grid import grid_of, sensors_on
from pp_netsafe.grid.model import injections
from pp_netsafe.loads import Sites, require_fleets


def everywhere(net):
    return table(every_sensor(net))


def read(net, shift=0.0):
    tree = grid_of(net)
    sensors = sensors_on(net, tree, everywhere(net))
    shifts = np.zeros(len(tree.topology.source_pu)) + shift
    return sensors, sensors.read(injections.power_by_terminal(net), shifts)


def judged(net):
    """Every sensor's value, and which of them can be trusted.

    `res_bus` is out of balance with the branches where an asymmetric load is, and where ZIP loads
    share a node with other elements. `res_ext_grid` leaves out the voltage dependence at its node.
    """
    sensors = everywhere(net)
    values = from_results(solved(net), sensors).to_numpy()
    is_plain = not len(net.asymmetric_load) and not net.load.const_z_p_percent.any()
    on_branch = sensors.side.notna()
    return values, is_plain | on_branch | (sensors.measurement_type == "v")


def some_net(seed):
    """Odd seeds keep their ZIP loads and asymmetric loads."""
    net = random_net(seed, n_loops=seed % 3)
    if seed % 2 == 0:
        net.asymmetric_load = net.asymmetric_load[:0]
        net.load[net.load.columns[net.load.columns.str.startswith("const_")]] = 0.0
    return net


def assert_as_runpp(values, net):
    (expected, is_trusted), is_read = judged(net), ~np.isnan(values)
    assert not np.nan_to_num(expected[is_trusted & ~is_read]).any()
    chosen = is_trusted & is_read
    np.testing.assert_allclose(values[chosen], expected[chosen], atol=1e-6)
    sensors = everywhere(net)
    at_buses = values[(sensors.element_type == "bus") & (sensors.measurement_type == "p")]
    losses = sum(net[f"res_{name}"].pl_mw.sum() for name in ("line", "trafo", "impedance"))
    losses += (
        net.res_switch.reindex(columns=["p_from_mw", "p_to_mw"])[net.switch.z_ohm > 0].sum().sum()
    )
    losses += outside_bus_sensors(net).sum().real
    assert np.nansum(at_buses) == pytest.approx(-losses, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(16))
def test_every_sensor_reads_runpps_result(seed):
    net = some_net(seed)
    assert_as_runpp(read(net)[1].values, net)


@pytest.mark.parametrize("seed", range(16, 22))
def test_a_shift_of_the_sources_is_another_vm_pu(seed):
    net = some_net(seed)
    shift = np.array([0.02, -0.01])[: len(net.ext_grid)]
    values = read(net, shift)[1].values
    net.ext_grid.vm_pu *= 1 + shift
    assert_as_runpp(values, net)


@pytest.mark.parametrize("n_loops", [0, 2])
def test_each_scenario_has_its_own_shift(n_loops):
    net = chain(5, r_ohm=1.0, x_ohm=1.0)
    pp.create_ext_grid(net, other := pp.create_bus(net, 10.0), 1.01)
    for a, b in [(other, 4), (1, 3)][:n_loops]:
        pp.create_line_from_parameters(net, a, b, 1.0, 2.0, 1.0, 200.0, 1.0)
    ns.create_tcl_fleet(net, 4, 10)
    net.load.loc[net.load.tcl_id.notna(), ["p_mw", "q_mvar"]] = 0.0
    sites = Sites(net, ns.NormalLoads(net), require_fleets(net), ns.Limits())
    shifts = np.random.default_rng(0).normal(0, 0.02, (40, 2))
    power = np.repeat(sites.padded(sites.loads.site_power(net))[:, None], 40, axis=1)
    flow, vm_pu = sites.solve(power, shifts), net.ext_grid.vm_pu.copy()
    for scenario in (0, 17, 39):
        net.ext_grid.vm_pu = vm_pu * (1 + shifts[scenario])
        assert flow.vm_pu[scenario] == pytest.approx(solved(net).res_bus.vm_pu.to_numpy(), abs=1e-7)
        loading = net.res_line.loading_percent.to_numpy()
        assert flow.line_loading_percent[scenario] == pytest.approx(loading, abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_slopes_are_runpps_finite_differences(seed):
    net, rng = some_net(seed), np.random.default_rng(seed)
    sensors, point = read(net)
    by_bus, by_source = sensors.slopes(point)
    # A current has no slope at zero.
    is_smooth = ~np.isnan(point.values) & ((sensors.kind != "i") | (point.values > 1e-4))
    power = 1e-5 * rng.normal(size=(len(net.bus), 2))
    for moves, shift in ((1, 0), (0, 1e-5 * rng.normal(size=len(net.ext_grid)))):
        ends = []
        for way in (1, -1):
            moved = copy.deepcopy(net)
            pp.create_sgens(moved, net.bus.index, *(-way * moves * power.T))
            moved.ext_grid.vm_pu *= 1 + way * shift
            values, is_trusted = judged(moved)
            ends.append(values)
            is_smooth &= is_trusted.to_numpy()
        found = moves * (by_bus.conj() @ (power @ [1, 1j])).real + (by_source * shift).sum(axis=1)
        wide = ~sensors.is_local
        expected = (ends[0] - ends[1]) / 2
        np.testing.assert_allclose(
            found[is_smooth[wide]], expected[is_smooth & wide], rtol=0.01, atol=3e-8
        )


def test_a_dead_part_reads_nothing_and_spoils_no_slope():
    net = chain(4, x_ohm=1.0)
    net.line.loc[2, "in_service"] = False
    net.load.loc[1, "p_mw"] = 0.0
    sensors, point = read(net)
    dead = (sensors.table.element_type == "bus") & (sensors.table.element == 3)
    assert np.isnan(point.values[dead]).all()
    assert all(np.isfinite(slopes).all() for slopes in sensors.slopes(point))
    assert_as_runpp(point.values, net)


def test_the_slack_bus_reads_its_supply_less_its_own_load():
    net = chain(3, x_ohm=1.0)
    pp.create_load(net, 0, 0.3, 0.1)
    pp.create_switch(net, 0, fused := pp.create_bus(net, 10.0), "b")
    pp.create_load(net, fused, 0.2, 0.05)
    values = read(net)[1].values
    assert values[0] < -1.2
    assert_as_runpp(values, net)


def test_external_grids_on_one_node_share_its_supply_and_idle_elements_read_zero():
    net = chain(3, x_ohm=1.0)
    pp.create_load(net, 0, 0.3, 0.1)
    pp.create_shunt(net, 0, 0.2, 0.01)
    pp.create_ext_grid(net, 0)
    pp.create_ext_grid(net, 2, in_service=False)
    pp.create_transformer3w(net, 0, 1, 2, "63/25/38 MVA 110/20/10 kV", in_service=False)
    sensors, point = read(net)
    reads_power = sensors.table.element_type.isin(["ext_grid", "trafo3w"]) & (sensors.kind == "p")
    supplied = solved(net).res_ext_grid.p_mw.sum()
    assert point.values[reads_power] == pytest.approx([0, 0, 0, supplied / 2, supplied / 2, 0])


def test_a_zip_load_is_read_at_its_voltage_and_cancels_at_the_slack_bus():
    net = chain(2, x_ohm=1.0, vm_pu=1.05)
    pp.create_load(net, 0, 0.3)
    net.load.q_mvar, net.load.const_z_p_percent, net.load.const_i_q_percent = 0.2, 60.0, 100.0
    (sensors, point), results = read(net), solved(net).res_line.loc[0]
    flows = results[["p_from_mw", "q_from_mvar", "p_to_mw", "q_to_mvar"]].to_numpy(float)
    assert point.values[[0, 1, 3, 4]] == pytest.approx(-flows, abs=1e-7)
    for slopes in sensors.slopes(point):  # p and q at bus 0, two voltages, then the line's from-end
        assert slopes[:2] == pytest.approx(-slopes[4:6], abs=1e-4)


def test_a_flow_that_diverges_reads_nothing():
    assert read(chain(load_mw=100.0))[1] is None
