"""Fleets, limits, sensors and the bound on a net from OpenDSS, with the engine as the judge."""

import copy
import json

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from click.testing import CliRunner
from opendss_cases import FEEDERS, MILL_ROAD, Judge, read, read_circuit
from pandapower.timeseries import run_timeseries
from phase_cases import FIVE_KW, P_COLUMNS, Q_COLUMNS

import pp_netsafe as ns
from pp_netsafe.cli.program import main
from pp_netsafe.errors import InputError
from pp_netsafe.grid import CONNECTIONS, grid_of, phase_power, power_by_terminal, sensors_on
from pp_netsafe.loads import Sites, require_fleets
from pp_netsafe.simulation import Plant

REPORT = ns.FleetReport(0.0, 0.0)
WIDE = ns.Limits(0.9, 1.1, None)


@pytest.fixture(scope="module")
def mill_road():
    return read(MILL_ROAD)


@pytest.fixture
def net(mill_road):
    return copy.deepcopy(mill_road)


def bus(net, name):
    return net.bus.index[net.bus.name == name][0]


def with_fleets(net):
    for name, n, phase in (
        ("hill", 40, "a"),  # beside a load of constant impedance
        ("orchard", 30, "unknown"),
        ("house", 1, "ab"),
        ("workshop", 12, "unknown"),
    ):
        ns.create_tcl_fleet(net, bus(net, name), n, phase=phase, spec=FIVE_KW)
    return net


def all_off(net):
    net.tcl_device["on"] = False
    net.asymmetric_load.loc[net.asymmetric_load.tcl_id.notna(), P_COLUMNS + Q_COLUMNS] = 0.0


def reading(net):
    power = pd.DataFrame(phase_power(net, "asymmetric_load"), net.asymmetric_load.bus, CONNECTIONS)
    power = power.groupby(level=0).sum()
    return ns.MeterReading(0, power.map(np.real), power.map(np.imag))


def test_fleets_draw_constant_power_on_the_phases_that_a_bus_has(net):
    judge = Judge(MILL_ROAD)
    judge.add_fleets(with_fleets(net))
    assert judge.error(net) < 1e-6
    phases = net.tcl_device.groupby("tcl_id", sort=False).phase.agg(lambda own: set(own.dropna()))
    assert phases.tolist() == [set(), {"b", "c"}, set(), {"ab", "bc", "ca"}]

    sites = Sites(net, loads := ns.NormalLoads(net), require_fleets(net), WIDE)
    fleets = Plant(net, sites, 10.0, None).power()
    flow = sites.solve(sites.padded(sites.view.stated), fleets=fleets)
    expected = net.res_bus_3ph.filter(regex="^vm_._pu").to_numpy()
    expected[bus(net, "workshop")] = net.res_bus_3ph.filter(regex="^vm_.._pu").loc[
        bus(net, "workshop")
    ]
    np.testing.assert_allclose(flow.vm_pu[0], expected, atol=1e-7)
    assert np.isfinite(flow.unbalance_percent[0]).tolist() == (net.bus.phases == "abc").tolist()
    assert loads.fits(net)


@pytest.mark.parametrize(
    ("name", "phase", "choices"),
    [
        ("hill", "b", "'a' and 'unknown'"),
        ("orchard", "abc", "'b', 'c', 'bc' and 'unknown'"),
        ("workshop", "a", "'ab', 'bc', 'ca' and 'unknown'"),
    ],
)
def test_a_fleet_on_a_phase_that_is_not_there_is_refused(net, name, phase, choices):
    with pytest.raises(InputError, match=rf"\({name}\) cannot take .* Use one of {choices}"):
        ns.create_tcl_fleet(net, bus(net, name), 5, phase=phase)
    assert "tcl" not in net


def test_fleets_follow_the_loads_connections_by_default(net):
    ns.populate_tcl_fleets(net, share=0.2)
    phases = net.tcl.groupby(net.bus.name[net.tcl.bus].to_numpy()).phase.agg(set)
    assert (phases.pond, phases.orchard) == ({"c"}, {"b", "bc"})
    assert phases.workshop == {"ab", "bc", "ca"}
    assert ns.baseline_mw(net) == pytest.approx(0.2 * 3.449, rel=0.02)


def test_a_battery_on_one_phase_stays_there_when_its_power_is_unknown(tmp_path):
    net, _ = read_circuit(tmp_path, "plants")
    net.storage, net.asymmetric_sgen = net.storage[:1], net.asymmetric_sgen[:0]
    ns.populate_tcl_fleets(net, share=0.05)
    sites = Sites(net, ns.NormalLoads(net, cover_storage=True), require_fleets(net), WIDE)
    assert sites.connection[sites.is_sgen].tolist() == [2]
    assert np.ptp(sites.table(0)[0, sites.is_sgen]) == pytest.approx(0.2)


def test_a_limit_holds_from_phase_to_neutral(tmp_path):
    net, path = read_circuit(tmp_path, "four wires at 50 Hz")
    power = [net.asymmetric_load[columns].to_numpy() for columns in (P_COLUMNS, Q_COLUMNS)]
    theirs = Judge(path).voltages(net)
    expected = abs(theirs[:, :3] - np.nan_to_num(theirs[:, 3:]))
    np.testing.assert_allclose(ns.Feeder(net).solve_3ph(*power).vm_pu[0], expected, atol=2e-5)
    with pytest.raises(InputError, match="row 1: is given power on a phase"):
        ns.Feeder(net).solve_3ph(power[0] + 1e-3, power[1])


def test_without_an_earthed_winding_the_bound_keeps_the_voltage_between_phases(tmp_path):
    net, path = read_circuit(tmp_path, "no earthed winding")
    ns.create_tcl_fleet(net, bus(net, "f"), 200, phase="unknown", spec=FIVE_KW)
    all_off(net)
    loads, limits = ns.NormalLoads(net, std=0.001), ns.Limits(0.93, None, None)
    allowed = ns.Utility(net, loads, limits=limits).bound(reading(net), REPORT)
    assert (allowed.binding_max.index, allowed.binding_max.phase) == (bus(net, "f"), "ca")
    lowest = []
    for deviations in (1, 3):  # of the number that is on; the risk of 5 % lies between them
        n_on = 200 * allowed.u_max + deviations * np.sqrt(200 * allowed.u_max * (1 - allowed.u_max))
        rated = net.tcl[["p_rated_mw", "q_rated_mvar"]].to_numpy()[0]
        net.asymmetric_load.loc[3, ["p_c_mw", "q_c_mvar"]] = n_on * rated
        judge = Judge(path)
        judge.add_fleets(net)
        a, _, c, _ = judge.voltages(net)[bus(net, "f")]
        lowest.append(abs(c - a) / 3**0.5)
    assert lowest[1] < 0.93 < lowest[0]


@pytest.mark.slow
def test_the_true_risk_on_ieee_123_is_between_half_of_epsilon_and_epsilon(data_file):
    net, judge = read(path := data_file(FEEDERS["ieee123"])), Judge(path)
    names = net.asymmetric_load.name.tolist()
    ns.populate_tcl_fleets(net, share=0.25, spec=FIVE_KW)
    all_off(net)
    utility = ns.Utility(net, ns.NormalLoads(net), limits=ns.Limits(0.95, None, None))
    allowed = utility.bound(reading(net), REPORT)
    assert allowed.status == "bounded"

    for name, node in ((name, node) for name in ("s47", "s48") for node in (1, 2, 3)):
        judge.dss.Loads.Name(name)  # each phase varies by itself
        kw, kvar = judge.dss.Loads.kW() / 3, judge.dss.Loads.kvar() / 3
        own = f"phases=1 bus1={name[1:]}.{node} kv={4.16 / 3**0.5} kw={kw} kvar={kvar}"
        judge.do(f"new load.{name}_{node} like={name} {own} vminpu=0.1 vmaxpu=3")
    judge.do("disable load.s47", "disable load.s48", "set tolerance=1e-6")
    fleets = net.asymmetric_load.tcl_id.notna()
    for columns, rated in ((P_COLUMNS, net.tcl.p_rated_mw), (Q_COLUMNS, net.tcl.q_rated_mvar)):
        its_phase = net.tcl.phase.str[0].to_numpy(str)[:, None] == list("abc")
        net.asymmetric_load.loc[fleets, columns] = its_phase * rated.to_numpy()[:, None]
    judge.add_fleets(net)  # each with one device on

    own, rng, size = judge.dss.Loads, np.random.default_rng(0), 8000
    stated = np.array([(own.Idx(), one.kW(), one.kvar()) for one in own])
    assert len(stated) == len(names) + 4 + len(net.tcl)
    factor = rng.normal(1, 0.1, (size, len(stated), 2))
    n_on = rng.binomial(net.tcl.n_devices, allowed.u_max, (size, len(net.tcl)))
    factor[:, -len(net.tcl) :] = n_on[..., None]
    index, n_unsafe = stated[:, 0].astype(int).tolist(), 0
    is_earthed = [not name.startswith("610.") for name in judge.dss.Circuit.AllNodeNames()]
    for scenario in (factor * stated[:, 1:]).tolist():
        for at, (kw, kvar) in zip(index, scenario, strict=True):
            own.Idx(at)
            own.kW(kw)
            own.kvar(kvar)
        judge.dss.Solution.Solve()
        n_unsafe += np.array(judge.dss.Circuit.AllBusMagPu())[is_earthed].min() < 0.95
    assert 0.025 < n_unsafe / size < 0.05


def sensor_table(net):
    for kind, table, element, side, phase, std in (
        ("p", "line", 0, "from", "a", 0.002),
        ("p", "line", 0, "from", "b", 0.002),
        ("p", "line", 0, "from", "c", 0.002),
        ("q", "ext_grid", 0, None, None, 0.002),
        ("i", "line", 4, "to", "c", 0.0002),
        ("v", "bus", bus(net, "workshop"), None, "b", 0.001),
        ("p", "bus", bus(net, "hill"), None, "a", 0.001),
        ("p", "bus", bus(net, "house"), None, None, 0.0001),
    ):
        row = {"measurement_type": kind, "element_type": table, "element": element, "side": side}
        yield row | {"phase": phase, "std_dev": std}


def test_sensors_read_what_opendss_finds(net):
    judge, table = Judge(MILL_ROAD), pd.DataFrame(sensor_table(with_fleets(net)))
    judge.add_fleets(net)
    _, b, c, _ = judge.voltages(net)[bus(net, "workshop")]

    def of(name, method="Powers"):
        judge.dss.Circuit.SetActiveElement(name)
        return np.array(getattr(judge.dss.CktElement, method)()) / 1e3

    expected = [
        *of("line.head_church")[:6:2],
        -of("vsource.source")[1::2].sum(),
        of("line.pond", "CurrentsMagAng")[2],
        abs(b - c) / 3**0.5,
        -of("line.hill")[2],
        -of("line.drop")[4::2].sum(),
    ]
    sensors = sensors_on(net, grid_of(net, True), table)
    power = (power_by_terminal(net, True, only_constant=only) for only in (False, True))
    point = sensors.read(next(power), np.zeros(1), next(power))
    np.testing.assert_allclose(point.values, expected, rtol=1e-5)
    at_pond = {"element_type": "bus", "element": bus(net, "pond"), "side": None}
    for place in ({"element": 4}, at_pond):
        with pytest.raises(InputError, match="that phase is not there"):
            ns.Utility(net, sensors=table[:1].assign(**place))


@pytest.mark.slow
@pytest.mark.parametrize("has_sensors", [False, True])
def test_a_run_keeps_its_promise(net, has_sensors):
    ns.populate_tcl_fleets(net, share=0.15, phase="unknown")
    sensors = pd.DataFrame(sensor_table(net)) if has_sensors else None
    loads = ns.NormalLoads(net, mean=0.7, std=0.05, persistence=0.9)
    result = ns.simulate(
        net, np.full(80, 2.3 * ns.baseline_mw(net)), loads=loads, sensors=sensors, audit_replays=400
    )
    assert result.steps.cut.any()
    assert 0 < result.steps.true_risk.mean() < 0.05
    assert not result.steps.degraded.any()
    ns.plots.feeder(net, result)


@pytest.mark.parametrize("has_model", [True, False], ids=["count filter", "Kalman filter"])
def test_generation_beside_an_impedance_is_constant_power_in_the_bound(net, has_model):
    """Taken for an impedance, the plant would give 6 % less, and the voltage would be too low."""
    hill = bus(net, "hill")
    net.asymmetric_load.loc[net.asymmetric_load.name == "hill", "p_a_mw"] += 1.5
    pp.create_asymmetric_sgen(net, hill, p_a_mw=1.5)
    ns.create_tcl_fleet(net, hill, 1, phase="a", spec=FIVE_KW)
    ns.run_distflow_3ph(net)
    vm_pu, sgen = net.res_bus_3ph.vm_a_pu[hill], pd.DataFrame({"a": {hill: 1.5}})
    assert vm_pu < 0.98
    loads = ns.NormalLoads(net, std=1e-4) if has_model else None
    for offset, is_safe in ((-0.002, True), (0.002, False)):
        limits = ns.Limits(pd.Series({hill: vm_pu + offset}), None, None)
        utility, now = ns.Utility(net, loads, limits=limits), reading(net)
        for step in range(1 if has_model else 150):
            seen = ns.MeterReading(
                10 * step, now.p_mw, now.q_mvar, sgen_p_mw=sgen, sgen_q_mvar=0 * sgen
            )
            allowed = utility.bound(seen, REPORT)
        assert (allowed.status != "infeasible") == is_safe, allowed


@pytest.mark.slow
def test_a_saved_controller_goes_on_as_before(net):
    loads = ns.ProfileLoads(with_fleets(net), start_s=12 * 3600)
    ns.NetSafeController(net, np.full(4, 0.3), loads=loads, limits=WIDE)
    options = {"run": ns.run_distflow_3ph, "verbose": False}
    run_timeseries(net, range(2), **options)
    saved = pp.from_json_string(pp.to_json(net))
    for one in (net, saved):
        one.trafo.loc[1, "tap_pos"] += 1
        run_timeseries(one, range(2, 4), **options)
    pd.testing.assert_frame_equal(saved.res_tcl, net.res_tcl)
    np.testing.assert_allclose(saved.res_bus_3ph, net.res_bus_3ph, atol=1e-8)
    with pytest.raises(InputError, match="no balanced model"):
        ns.Utility(net, three_phase=False)


def test_check_compares_with_opendss(net, tmp_path):
    facts = json.loads(CliRunner().invoke(main, ["check", str(MILL_ROAD), "--json"]).stdout)
    assert (facts["compared_with"], facts["agrees"], facts["n_loops"]) == ("OpenDSS", True, 0)
    net.shunt["step"] = 0
    pp.to_json(net, str(tmp_path / "net.json"))
    done = CliRunner().invoke(main, ["check", str(tmp_path / "net.json")])
    assert "OpenDSS:    The net has changed since OpenDSS solved it" in done.stdout


@pytest.mark.slow
@pytest.mark.parametrize(
    "words",
    [
        ["study", "--hours", "0.02", "--epsilon", "0.05", "--profiles-day", "1", "--net"],
        ["capacity", "--hours", "1"],
    ],
    ids=["study", "capacity"],
)
def test_a_command_writes_its_page(words, tmp_path):
    arguments = [*words, str(MILL_ROAD), "--out", str(tmp_path)]
    done = CliRunner().invoke(main, arguments, catch_exceptions=False)
    assert done.exit_code == 0, done.output
    assert list(tmp_path.glob("*.html"))
