import json

import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
from click.testing import CliRunner
from phase_cases import VM_COLUMNS, phase_reading, street

import pp_netsafe as ns
from pp_netsafe.cli.program import main

SHORT = ("--hours", 0.02, "--epsilon", 0.05)


@pytest.fixture
def call(tmp_path, monkeypatch):
    """Run a command on a net, in a folder of its own."""
    monkeypatch.chdir(tmp_path)

    def run(command, net, *args, status=0, **options):
        pp.to_json(net, "net.json")
        words = [command, *["--net"] * (command == "study"), "net.json", *map(str, args)]
        result = CliRunner().invoke(main, words, catch_exceptions=False, **options)
        assert result.exit_code == status, result.output
        return result

    return run


@pytest.mark.slow
def test_check_finds_the_phase_that_a_balanced_flow_hides(call):
    facts = json.loads(call("check", net := pn.ieee_european_lv_asymmetric(), "--json").stdout)
    pp.runpp_3ph(net)
    phases, theirs = facts["three_phase"], net.res_bus_3ph
    highest = phases["highest"]
    assert (facts["agrees"], phases["agrees"]) == (True, True)
    assert highest["vm_pu"] == pytest.approx(1.068, abs=5e-4)
    assert theirs.at[highest["bus"], f"vm_{highest['phase']}_pu"] == pytest.approx(1.068, abs=5e-4)
    assert phases["unbalance"]["percent"] == pytest.approx(theirs.unbalance_percent.max(), abs=1e-3)
    assert f"phase {highest['phase']} is at 1.068 pu" in facts["broken_limits"][-1]


@pytest.mark.slow
def test_check_compares_three_phases_without_what_runpp_3ph_gets_wrong(call):
    net = street()
    pp.create_storage(net, 3, 0.01, 1.0)
    pp.create_motor(net, 3, 0.01, 0.9)
    pp.create_sgen(net, 3, 0.02, type="PV")
    pp.create_load(net, 2, 0.03, const_z_p_percent=100)
    pp.create_wards(net, [0, 2], 0.01, 0.0, 0.1, 0.05)
    pp.create_shunt(net, 0, 0.5)
    pp.create_loads(net, ends := pp.create_buses(net, 2, 0.4), 0.01)
    pp.create_switch(net, 3, ends[0], "b", z_ohm=0.05)
    zero = dict.fromkeys(("rft0_pu", "xft0_pu", "rtf0_pu", "xtf0_pu"), 0.3)
    pp.create_impedance(net, 3, ends[1], 0.1, 0.1, 1.0, bf_pu=0.01, **zero)
    phases = json.loads(call("check", net, "--json").stdout)["three_phase"]
    assert (phases["agrees"], len(phases["not_compared"])) == (True, 8)
    ns.run_distflow_3ph(net)
    assert phases["lowest"]["vm_pu"] == pytest.approx(net.res_bus_3ph[VM_COLUMNS].min().min())
    assert "agrees without storage, motors, " in call("check", net).stdout


@pytest.mark.slow
@pytest.mark.parametrize("name", ["runpp", "runpp_3ph"])
def test_check_does_not_call_a_net_supported_if_the_flows_differ(call, monkeypatch, name):
    solve = getattr(pp, name)

    def with_more_load(net, **options):
        net.load.scaling = 2.0
        solve(net, **options)

    monkeypatch.setattr(pp, name, with_more_load)
    result = call("check", street(), status=2)
    assert "Supported:  no" in result.stdout
    assert f"{name + ':':12}DIFFERS" in result.stdout
    assert f"differs from {name} on" in result.stderr
    assert not json.loads(call("check", street(), "--json", status=2).stdout)["supported"]


def test_check_limits_the_unbalance_unless_the_net_is_taken_as_balanced(call):
    words = call("check", street(), "--max-unbalance", 0.01).stdout
    assert "Unbalance:  up to" in words
    assert "against max_unbalance_percent 0.01" in words
    assert "phase" not in call("check", street(), "--balanced").stdout


def test_check_names_the_zero_sequence_data_that_is_missing(call):
    net = street()
    del net.line["x0_ohm_per_km"]
    words = call("check", net).stdout
    assert "net.line['x0_ohm_per_km'] =" in words
    assert "unknown on each phase" in words
    result = call("check", net, "--three-phase", status=2)
    assert "Supported:  yes" in result.stdout
    assert "Missing:    x0_ohm_per_km in net.line" in result.stdout
    assert "net.line['x0_ohm_per_km'] =" in result.stderr
    facts = json.loads(call("check", net, "--three-phase", "--json", status=2).stdout)
    assert (facts["supported"], facts["missing_data"]) == (True, {"line": ["x0_ohm_per_km"]})


@pytest.mark.slow
def test_check_solves_generators_and_names_the_flag_that_they_need(call):
    facts = json.loads(call("check", pn.example_multivoltage(), "--json").stdout)
    assert facts["agrees"]
    assert {"gen", "trafo3w", "xward"} <= facts["elements"].keys()
    assert "--balanced" in call("check", pn.example_simple(), "--three-phase", status=2).stderr


@pytest.mark.slow
def test_a_study_on_one_phase_reports_the_unbalance_and_resumes(call, tmp_path):
    args = ("--share", 2, "--phase", "b", "--max-unbalance", 2, *SHORT, "--out", "out")
    first = call("study", street(), *args)
    assert "max_unbalance_percent" in first.stdout
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    for words in ("on phase b", "worst phase", "Unbalance of the voltages", "Highest unbalance"):
        assert words in page
    again = call("study", street(), *args)
    assert "2 of 2 runs are in the folder already" in again.stderr
    assert again.stdout == first.stdout


def test_a_balanced_study_of_unbalanced_load_warns_until_it_is_asked_for(call):
    args = ("--share", 2, "--policy", "tracking", *SHORT)
    assert "Pass --three-phase" in call("study", street(), *args).stderr
    assert "Warning" not in call("study", street(), *args, "--balanced").stderr


def test_one_phase_carries_less_than_a_balanced_net_suggests(call):
    def up_mw(*flags):
        args = ("--hours", 1, "--load-level", 1, "--json", *flags)
        return json.loads(call("capacity", street((3, 8, "c")), *args).stdout)["hours"][0]["up_mw"]

    assert up_mw() < up_mw("--balanced")


def test_bound_takes_readings_by_phase_and_steps_without_one(call):
    net, report = street((3, 8, "c")), {"w_on": 0.01, "w_off": 0.01}
    readings = [json.loads(phase_reading(net).to_json()), None]
    readings.append({"time_s": 20, "p_mw": {"1": 0.012}, "q_mvar": {"1": 0.003}})
    lines = "\n".join(json.dumps({"reading": one, "report": report}) for one in readings)
    answers = call("bound", net, "--load-level", 1, input=lines).stdout.splitlines()
    read, unread, by_bus = map(json.loads, answers)
    expected = ns.Utility(net, ns.NormalLoads(net)).bound(
        phase_reading(net), ns.FleetReport(**report)
    )
    assert read["u_max"] == expected.u_max < 1
    assert (read["degraded"], unread["degraded"]) == (False, True)
    assert "three phases" in by_bus["error"]


def test_a_study_reads_the_sensors_phases(call):
    sensors = {"measurement_type": "v", "element_type": "bus", "element": 3, "std_dev": 1e-3}
    pd.DataFrame(sensors | {"Phase": ["A", "L2", "3"]}).to_csv("sensors.csv", index=False)
    args = ("--sensors", "sensors.csv", "--policy", "netsafe", *SHORT)
    assert "ignored" not in call("study", street((3, 8, "c")), *args).stderr
    assert "--three-phase" in call("study", street((3, 8, "abc")), *args, status=2).stderr


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (("--balanced", "--max-unbalance", 2), "--max-unbalance needs three phases"),
        (("--devices", "devices.csv", "--phase", "a"), "Drop --phase"),
        (("--phase", "a"), "has fleets already"),
    ],
)
def test_flags_that_contradict_each_other_are_refused(call, flags, words):
    assert words in call("capacity", street((3, 8, "c")), *flags, status=2).stderr
