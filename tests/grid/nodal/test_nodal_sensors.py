"""Sensors on the nodal solver read pandapower's results, and move as those do."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from cases import chain
from nodal_cases import controlled_net, solved_3ph, unbalanced_net
from pandapower.estimation import estimate
from phase_cases import street
from sensor_cases import every_sensor, from_results, solved, table

from pp_netsafe.errors import InputError
from pp_netsafe.grid import grid_of, power_by_terminal, sensors_on

ENDS = {"line": ("from", "to"), "trafo": ("hv", "lv")}
RESULT = {"p": "p_{}_mw", "q": "q_{}_mvar", "v": "vm_{}_pu", "i": "i_{}_ka"}


def everywhere(net, three_phase):
    rows = every_sensor(net)
    if not three_phase:
        return table(rows)
    totals = table([row for row in rows if row[0] in "pq"], phase="")
    return pd.concat([totals, *(table(rows, phase=x) for x in "abc")], ignore_index=True)


def read(net, three_phase, chosen=None, shift=0.0):
    grid = grid_of(net, three_phase)
    sensors = sensors_on(net, grid, everywhere(net, three_phase) if chosen is None else chosen)
    shifts = np.zeros(len(grid.source_inputs)) + shift
    return sensors, sensors.read(power_by_terminal(net, three_phase), shifts)


def local_load(net, results, bus, phase):
    """The power that the elements at a bus draw from one phase."""
    vm, va = (
        np.array([results["res_bus_3ph"][name.format(x)][bus] for x in "abc"])
        for name in ("vm_{}_pu", "va_{}_degree")
    )
    voltage = vm * np.exp(1j * np.deg2rad(va))
    wye, delta = power_by_terminal(net, True).reshape(-1, 2, 3)[net.bus.index.get_loc(bus)]
    across = delta / (voltage - np.roll(voltage, -1))
    return (wye + voltage * (across - np.roll(across, 1)))["abc".index(phase)]


def judged(net, three_phase):
    """On three phases, a bus draws what its branches bring: `res_bus_3ph` does not always.

    Nor does `res_ext_grid_3ph` hold all that is supplied, so that is put together here too.
    """
    sensors = everywhere(net, three_phase)
    if not three_phase:
        return from_results(solved(net), sensors).to_numpy()
    results = {name: cells.to_dict() for name, cells in solved_3ph(net).items() if "_3ph" in name}
    bus_at = {(name, end): net[name][f"{end}_bus"].to_dict() for name in ENDS for end in ENDS[name]}

    def value(kind, name, index, side, phase):
        if name == "ext_grid":
            bus = net.ext_grid.bus[index]
            vm_pu = value("v", "bus", bus, None, phase)
            power = local_load(net, results, bus, phase)
            power -= value("p", "bus", bus, None, phase) + 1j * value("q", "bus", bus, None, phase)
            i_ka = abs(power) * np.sqrt(3) / (vm_pu * net.bus.vn_kv[bus])
            return {"p": power.real, "q": power.imag, "v": vm_pu, "i": i_ka}[kind]
        if kind == "v":
            bus = index if name == "bus" else bus_at[name, side][index]
            return results["res_bus_3ph"][f"vm_{phase}_pu"][bus]
        if name != "bus":
            return results[f"res_{name}_3ph"][RESULT[kind].format(f"{phase}_{side}")][index]
        shunts = net.shunt.loc[net.shunt.bus == index, "p_mw" if kind == "p" else "q_mvar"].sum()
        return -shunts / 3 * value("v", name, index, side, phase) ** 2 - sum(
            value(kind, branch, row, end, phase)
            for (branch, end), buses in bus_at.items()
            for row in buses
            if buses[row] == index
        )

    rows = sensors.drop(columns="std_dev").to_numpy()
    return np.array([sum(value(*row[:-1], x) for x in row[-1] or "abc") for row in rows])


def some_net(seed, three_phase):
    if not three_phase:
        return controlled_net(seed)
    net = unbalanced_net(seed, plain=True)
    net.asymmetric_load.loc[net.asymmetric_load.index[1::3], "type"] = "delta"
    if seed % 2:
        pp.create_shunt(net, net.bus.index[-1], -0.03, 0.001)
    return net


@pytest.mark.slow
@pytest.mark.parametrize("three_phase", [False, True])
@pytest.mark.parametrize("seed", range(1, 6))
def test_every_sensor_reads_pandapowers_result(seed, three_phase):
    net, shift = some_net(seed, three_phase), 0.01 * (seed % 2)
    values = read(net, three_phase, shift=shift)[1].values
    sources = [*net.ext_grid.bus, *net.gen.bus[net.gen.slack]]
    for name in ("ext_grid", "gen"):
        net[name].loc[net[name].bus.isin(sources), "vm_pu"] *= 1 + shift
    np.testing.assert_allclose(*map(np.nan_to_num, (values, judged(net, three_phase))), atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("three_phase", [False, True])
@pytest.mark.parametrize("seed", range(1, 5))
def test_slopes_are_pandapowers_finite_differences(seed, three_phase):
    net, rng = some_net(seed, three_phase), np.random.default_rng(seed)
    sensors, point = read(net, three_phase)
    by_terminal, by_source = sensors.slopes(point)
    name, wide = "asymmetric_load" if three_phase else "load", ~sensors.is_local
    columns = net[name].filter(regex="^[pq]_").columns
    moves = 0.01 * net[name][columns] * rng.normal(size=(len(net[name]), len(columns)))
    sources = [*net.ext_grid.bus, *net.gen.bus[net.gen.slack]]
    for share, shift in ((1, 0.0), (0, 1e-4)):
        ends, powers = [], []
        for way in (1, -1):
            moved = copy.deepcopy(net)
            moved[name][columns] += way * share * moves
            for kind in ("ext_grid", "gen"):
                moved[kind].loc[moved[kind].bus.isin(sources), "vm_pu"] *= 1 + way * shift
            ends.append(judged(moved, three_phase))
            powers.append(power_by_terminal(moved, three_phase))
        found = (by_terminal.conj() @ (powers[0] - powers[1])).real + 2 * shift * by_source.sum(1)
        expected, kinds = (ends[0] - ends[1])[wide], sensors.kind[wide]
        for kind in "pqvi":
            own = (kinds == kind) & ~np.isnan(point.values[wide])
            atol = 2e-3 * abs(expected[own]).max() + 1e-7
            np.testing.assert_allclose(found[own], expected[own], 0.01, atol, err_msg=kind)


def test_slopes_are_exact_enough_on_a_stiff_net_with_little_load():
    net = chain(40, r_ohm=0.02, x_ohm=0.05, load_mw=0.005)
    pp.create_gen(net, 20, 5.0, 1.0)
    chosen = table([("v", "bus", 39, None, 1.0), ("p", "line", 0, "from", 1.0)])
    sensors, point = read(net, False, chosen)
    found = sensors.slopes(point)[0]
    for bus in (1, 25, 39):
        ends = []
        for way in (1, -1):
            moved = copy.deepcopy(net)
            pp.create_load(moved, bus, way * 0.01)
            pp.runpp(moved, numba=False)
            ends.append(from_results(moved, chosen).to_numpy())
        assert found[:, bus].real == pytest.approx((ends[0] - ends[1]) / 0.02, rel=5e-3, abs=1e-6)


def test_a_local_sensor_reads_the_power_at_its_terminal():
    net = street()
    sensors, point = read(net, True)
    power = power_by_terminal(net, True)[sensors.terminal]
    expected = np.where(sensors.kind == "p", power.real, power.imag)
    assert sensors.is_local.sum() == 3 * 3 * 2
    assert point.values[sensors.is_local] == pytest.approx(expected[sensors.is_local])


def test_a_bus_fused_with_a_generators_reads_its_own_load():
    net = chain(3, x_ohm=3.0)
    pp.create_gen(net, 2, 0.2)
    pp.create_switch(net, 2, fused := pp.create_bus(net, 10.0), "b")
    pp.create_load(net, fused, 0.2, 0.05)
    chosen = table([(kind, "bus", fused, None, 1.0) for kind in "pq"])
    assert read(net, False, chosen)[1].values == pytest.approx([0.2, 0.05])
    with pytest.raises(InputError, match="closed switches join that bus"):
        read(net, False, chosen.assign(element=2))


def test_pandapowers_estimator_finds_the_flow_from_what_the_sensors_read():
    net = chain(4, r_ohm=1.0, x_ohm=2.0)
    pp.create_shunt(net, 1, -0.4, 0.05)
    pp.create_ward(net, 2, 0.1, 0.05, 0.3, 0.2)
    pp.create_xward(net, 3, 0.1, 0.05, 0.2, 0.1, 2.0, 9.0, 1.0)
    ends = [pp.create_bus(net, kv) for kv in (3.0, 0.4)]
    pp.create_transformer3w_from_parameters(
        net, 1, *ends, 10, 3, 0.4, 2, 1, 1, 6, 6, 6, 1, 1, 1, 0, 0
    )
    pp.create_loads(net, ends, [0.3, 0.1], [0.1, 0.05])
    rows = [row for row in every_sensor(net) if row[1] == "bus" or row[0] in "pq"]
    chosen = table([row for row in rows if row[1] != "ext_grid"], std_dev=1e-3)
    values = read(net, False, chosen)[1].values
    net.measurement = chosen.assign(name=None, value=values).reset_index(drop=True)
    expected = solved(net).res_bus.vm_pu.to_numpy()
    net["res_xward_est"] = net.res_xward.copy()  # the estimator fails to make this table
    estimate(net, init="results")
    assert net.res_bus_est.vm_pu.to_numpy() == pytest.approx(expected, abs=1e-7)


def test_an_external_grid_feeds_the_voltage_dependent_load_at_its_own_node():
    net = chain(3, x_ohm=3.0, vm_pu=1.05)
    pp.create_gen(net, 2, 0.2, 1.04)
    pp.create_switch(net, 0, fused := pp.create_bus(net, 10.0), "b")
    pp.create_load(net, fused, 0.2, const_z_p_percent=100)
    chosen = table([("p", "ext_grid", 0, None, 1.0)])
    sensors, point = read(net, False, chosen)
    assert point.values[0] == pytest.approx(solved(net).res_line.p_from_mw[0] + 0.2 * 1.05**2)
    assert sensors.slopes(point)[0][0, fused] == pytest.approx(1.05**2, abs=1e-4)
    net.load.const_z_p_percent = 0.0
    pp.create_gen(net, fused, 0.1, 1.05)
    with pytest.raises(InputError, match="row 10: a gen holds the same node"):
        read(net, False, chosen)


def test_a_phase_is_needed_on_three_phases_and_refused_on_one():
    chosen = table([("v", "bus", 1, None, 1.0)])
    with pytest.raises(InputError, match=r"row 10.*Give it a phase"):
        read(street(), True, chosen)
    with pytest.raises(InputError, match="row 10 has a phase"):
        read(street(), False, chosen.assign(phase="b"))


def test_a_flow_that_diverges_reads_nothing():
    net = street()
    net.asymmetric_load.p_a_mw = 5.0
    assert read(net, True)[1] is None
