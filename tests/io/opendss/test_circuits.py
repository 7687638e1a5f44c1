"""Nets from OpenDSS against the engine's own flows."""

import subprocess
import sys

import numpy as np
import pandapower as pp
import pytest
from opendss_cases import (
    CIRCUITS,
    END,
    FEEDERS,
    MILL_ROAD,
    START,
    Judge,
    read,
    read_circuit,
    written,
)

import pp_netsafe as ns
from pp_netsafe.errors import InputError, NetSafeWarning, UnsupportedElementError
from pp_netsafe.grid import grid_of


@pytest.fixture
def net():
    return read(MILL_ROAD)


def row(net, table, name):
    return net[table].index[net[table].name == name][0]


@pytest.mark.parametrize("name", CIRCUITS)
def test_a_circuit_agrees_with_opendss(name, tmp_path):
    net, path = read_circuit(tmp_path, name)
    most = 1e-6
    assert Judge(path).error(net) < most
    check = ns.cross_check(net)
    assert check.max_vm_error_pu < most
    assert check.max_loading_error_percent < 0.02


@pytest.mark.parametrize(
    "name", [*list(FEEDERS)[:3], pytest.param("ieee8500", marks=pytest.mark.slow)]
)
def test_a_published_feeder_agrees_with_opendss(name, data_file):
    path = data_file(FEEDERS[name])
    assert Judge(path).error(read(path)) < 1e-6


def test_the_power_in_the_results_is_the_engines(net):
    judge = Judge(MILL_ROAD)
    judge.error(net)
    supplied = net.res_ext_grid_3ph.filter(like="p_").sum(axis=1)[0]
    assert supplied == pytest.approx(-judge.dss.Circuit.TotalPower()[0] / 1e3, rel=1e-6)
    lost = sum(net[f"res_{t}_3ph"].filter(like="pl_").sum().sum() for t in ("line", "trafo"))
    assert lost == pytest.approx(judge.dss.Circuit.Losses()[0] / 1e6, rel=1e-5)
    assert -net.res_bus_3ph.filter(like="p_").sum().sum() == pytest.approx(lost, rel=1e-6)
    for name, drawn in net.res_asymmetric_load_3ph.set_axis(net.asymmetric_load.name).iterrows():
        judge.dss.Circuit.SetActiveElement(f"load.{name}")
        kw = judge.dss.CktElement.TotalPowers()[0]
        assert drawn.filter(like="p_").sum() == pytest.approx(kw / 1e3, rel=1e-6)
    pond = net.res_line_3ph.loc[row(net, "line", "pond")]
    assert np.isnan([pond.i_a_ka, pond.loading_b_percent]).all()
    assert pond.loading_percent == pond.loading_c_percent > 0


def test_taps_steps_and_switches_move_as_in_opendss(net):
    judge, topology = Judge(MILL_ROAD), grid_of(net, True).topology
    net.trafo.loc[row(net, "trafo", "reg_b"), "tap_pos"] = -5
    net.trafo.loc[row(net, "trafo", "service"), "tap_pos"] = 4
    net.shunt["step"], net.ext_grid["vm_pu"] = 2, 1.01
    judge.do("transformer.reg_b.taps=[1 0.96875]", "transformer.service.taps=[1.025 1 1]")
    judge.do("capacitor.mill.states=[1 1]", "vsource.source.pu=1.01")
    assert judge.error(net) < 1e-6
    assert grid_of(net, True).topology.parent is topology.parent
    net.switch["closed"], net.shunt["step"] = True, 0
    net.line.loc[row(net, "line", "farm"), "in_service"] = False
    net.line.loc[row(net, "line", "hill"), "in_service"] = False
    judge.do("close line.tie 2", "disable line.farm", "disable line.hill", "disable capacitor.mill")
    assert judge.error(net) < 1e-6


def test_what_is_switched_off_can_be_switched_on(tmp_path):
    net, path = read_circuit(tmp_path, "switches and sources")
    net.line["in_service"], net.switch["closed"], net.shunt["step"] = True, True, 1
    judge = Judge(path)
    judge.do("enable line.off", "close line.tie 1", "close capacitor.c 1")
    assert judge.error(net) < 1e-6


@pytest.mark.parametrize(
    ("name", "table", "element", "command"),
    [
        ("three windings", "trafo3w", "t", "transformer.t.taps=[1 0.95 1]"),
        ("no earthed winding", "trafo", "cb", "transformer.cb.taps=[1 0.95]"),
        ("an autotransformer and series elements", "trafo", "g", "transformer.g.taps=[0.95 1]"),
    ],
)
def test_the_tap_of_any_winding_moves(name, table, element, command, tmp_path):
    (net, path), judge = read_circuit(tmp_path, name), Judge(tmp_path / "master.dss")
    net[table].loc[row(net, table, element), "tap_pos"] = -8
    judge.do(command)
    assert judge.error(net) < 1e-6, path


def test_an_inverter_stays_where_its_control_left_it(tmp_path):
    net, path = read_circuit(tmp_path, "plants")
    dss = Judge(path).dss
    dss.Text.Commands(["clear", f'compile "{path}"', "set maxcontroliter=200", "solve"])
    dss.Circuit.SetActiveElement("pvsystem.p")
    own = net.asymmetric_sgen.loc[row(net, "asymmetric_sgen", "p")]
    assert abs(own.q_b_mvar) > 0.01
    assert [-1e3 * own.p_b_mw, -1e3 * own.q_b_mvar] == pytest.approx(
        dss.CktElement.TotalPowers(), rel=1e-3
    )


def test_a_net_survives_pandapowers_tools(net):
    ns.run_distflow_3ph(net)
    before = net.res_bus_3ph.set_axis(net.bus.name)
    pp.toolbox.reindex_buses(net, {bus: 100 - bus for bus in net.bus.index})
    net.line = net.line.iloc[::-1]
    net = pp.from_json_string(pp.to_json(net))
    ns.run_distflow_3ph(net)
    after = net.res_bus_3ph.set_axis(net.bus.name).loc[before.index]
    np.testing.assert_allclose(after, before, atol=1e-6)


@pytest.mark.slow
def test_a_saved_net_needs_no_engine_and_a_script_says_how_to_get_it(net, tmp_path):
    pp.to_json(net, str(tmp_path / "net.json"))
    code = (
        "import sys; sys.modules['opendssdirect'] = sys.modules['dss'] = None\n"
        "import pp_netsafe as ns\n"
        "print(ns.cross_check(ns.read_network(sys.argv[1])).max_vm_error_pu < 1e-6)\n"
        "ns.read_network(sys.argv[2])"
    )
    arguments = [sys.executable, "-c", code, tmp_path / "net.json", MILL_ROAD]
    done = subprocess.run(arguments, capture_output=True, text=True)
    assert done.stdout == "True\n"
    assert "pip install 'pp-netsafe[opendss]'" in done.stderr.splitlines()[-1]


def test_a_balanced_flow_is_refused(net):
    for call in (ns.run_distflow, lambda net: ns.Feeder(net).solve([], [])):
        with pytest.raises(InputError, match="run_distflow_3ph"):
            call(net)
    for run in (pp.runpp, pp.runpp_3ph):
        with pytest.raises(Exception):  # noqa: B017 (which one is pandapower's affair)
            run(net)


@pytest.mark.parametrize(
    ("edit", "words"),
    [
        (lambda net: net.update(line=net.line.assign(length_km=1.0)), "length_km was changed"),
        (
            lambda net: net.update(line=net.line.assign(r_ohm_per_km=0.1)),
            "r_ohm_per_km was changed",
        ),
        (lambda net: net.update(shunt=net.shunt.assign(q_mvar=-1.0)), "q_mvar was changed"),
        (
            lambda net: net.update(shunt=net.shunt.assign(step=3)),
            "step is not a whole number from 0",
        ),
        (lambda net: net.update(trafo=net.trafo.assign(tap_side="hv")), "tap_side was changed"),
        (lambda net: pp.create_line(net, 2, 3, 1.0, "NAYY 4x50 SE"), "not read from OpenDSS"),
        (lambda net: pp.create_load(net, row(net, "bus", "pond"), 0.1), "has power on a and b"),
        (lambda net: pp.create_sgen(net, row(net, "bus", "workshop"), 0.1), "does not have"),
    ],
)
def test_an_edit_that_the_admittances_would_miss_is_refused(net, edit, words):
    edit(net)
    with pytest.raises(InputError, match=words):
        ns.run_distflow_3ph(net)


@pytest.mark.parametrize(
    ("more", "words"),
    [
        ("New Isource.i bus1=m amps=5", "isource.i: this class is not modelled"),
        ("New Load.n bus1=m.4 phases=1 kv=7.2 kw=1", "load.n at m.4.0 is neither between"),
        (
            "New Load.n bus1=m.1.4 phases=1 kv=7.2 kw=1",
            r"\(m\) has power between a phase and a neu",
        ),
        ("Set CktModel=Positive", "CktModel=Positive is not modelled"),
        (
            "New Transformer.t buses=[m d] conns=[delta delta] kvs=[12.47 0.48]\n"
            "New Load.w bus1=d.1 phases=1 kv=0.277 kw=10 model=2",
            r"\(d\) has power between a phase and a neutral that no winding",
        ),
    ],
)
def test_what_is_not_modelled_is_refused_by_name(more, words, tmp_path):
    with pytest.raises(UnsupportedElementError, match=words):
        ns.read_network(written(tmp_path, START + more + END))


def test_a_wye_without_a_neutral_is_a_delta(tmp_path):
    more = """
        New Transformer.t buses=[m d] conns=[wye delta] kvs=[12.47 0.48]
        New Load.w bus1=d kv=0.48 kw=300 model=2
        New Load.ab bus1=d.1.2 phases=1 kv=0.48 kw=100
        New Load.floating bus1=m.1.2.3.4 kv=12.47 kw=500 model=2
    """
    net = read(written(tmp_path, START + more + END))
    assert net.asymmetric_load.type.eq("delta").all()
    assert ns.cross_check(net).max_vm_error_pu < 1e-6
    assert "load.w and load.floating is in wye" in net.opendss["notes"][-2]


def test_what_is_approximated_is_named(tmp_path):
    with pytest.warns(NetSafeWarning, match=r"(?s)1 invcontrol.*outside vminpu and vmaxpu"):
        ns.read_network(written(tmp_path, CIRCUITS["plants"] + END))
    notes = " ".join(read_circuit(tmp_path, "load models")[0].opendss["notes"])
    assert all(words in notes for words in ("load.d4 is exponential", "load.w8 has a cut-off"))
    assert "That now holds for load." in notes
    net = read(written(tmp_path, f"{START}New Load.far bus1=m kv=115{END}"))
    assert "load.far is rated for a far higher voltage" in net.opendss["notes"][-1]


@pytest.mark.parametrize(
    ("bases", "vn_kv", "note"),
    [
        ("", 0.23 * 3**0.5, "as the script gives none"),
        ("Set VoltageBases=[12.47 0.48]", 0.23 * 3**0.5, "in place of the script's 0.48 kV"),
        ("Set VoltageBases=[12.47 0.433]", 0.433, "keeps the script's voltage base"),
        ("Set VoltageBases=[12.47 0.4]", 0.4, None),
    ],
)
def test_a_voltage_base_is_held_against_the_loads(bases, vn_kv, note, tmp_path):
    more = """
        New Transformer.t buses=[m lv] conns=[delta wye] kvs=[12.47 0.433]
        New Load.home bus1=lv.1 phases=1 kv=0.23 kw=5
    """
    net = read(written(tmp_path, f"{START}{more}{bases}\nCalcVoltageBases"))
    assert net.bus.vn_kv.tolist() == pytest.approx([12.47, 12.47, vn_kv])
    notes = [one for one in net.opendss["notes"] if one.startswith("Bus lv")]
    assert [note in one for one in notes] == [True] * bool(note)


def test_shapes_are_the_profiles_that_opendss_follows(tmp_path):
    more = """
        New Loadshape.slow npts=2 interval=1 mult=[0.5 0.8] qmult=[0.1 0.3]
        New Loadshape.kw npts=4 minterval=30 mult=[10 40 20 30] useactual=yes
        New Loadshape.sun npts=3 minterval=30 mult=[0.2 1 0.6]
        New Line.two bus1=m bus2=n
        New Load.a bus1=m.1 phases=1 kv=7.2 kw=100 kvar=30 daily=slow
        New Load.b bus1=n kv=12.47 kw=100 pf=0.9 daily=kw
        New Load.c bus1=s kv=12.47 kw=70 kvar=20 daily=slow status=fixed
        New PVSystem.p bus1=m.2 phases=1 kv=7.2 kva=100 pmpp=130 daily=sun
    """
    path = written(tmp_path, START + more + END)
    net, judge = read(path), Judge(path)
    loads = ns.ProfileLoads(net, std=0)
    names = ["load.c", "load.a", "load.b", "pvsystem.p"]
    judge.do("set mode=daily number=1 stepsize=1h")
    for time_s in (1800, 5400):  # OpenDSS solves at the end of each interval
        judge.do("solve")
        found = np.hstack(loads.quantiles(time_s, np.zeros(1))) * 1e3
        for name, ours, sign in zip(names, found, (1, 1, 1, -1), strict=True):
            judge.dss.Circuit.SetActiveElement(name)
            theirs = np.array(judge.dss.CktElement.TotalPowers()[:2]) * sign
            np.testing.assert_allclose(ours, theirs, atol=1e-3)
