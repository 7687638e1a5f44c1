import copy
import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
from cases import assert_safe_but_for_chance, chain, reading_of
from click.testing import CliRunner

import pp_netsafe as ns
from pp_netsafe.cli.program import main

SHORT = ("--hours", 0.05)


def call(*args, status=0, **options):
    result = CliRunner().invoke(main, list(map(str, args)), catch_exceptions=False, **options)
    assert result.exit_code == status, result.output
    return result


def printed(*args, **options):
    return json.loads(call(*args, "--json", **options).stdout)


def saved(net, path):
    pp.to_json(net, str(path))
    return path


def with_dcline():
    net = pn.example_simple()
    pp.create_dcline(net, 3, 5, p_mw=0.1, loss_percent=1, loss_mw=0, vm_from_pu=1, vm_to_pu=1)
    return net


def test_help_imports_nothing_slow():
    code = "import sys, pp_netsafe.cli; print({'pandas', 'numpy', 'numba'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
    assert "--epsilon" in call("study", "--help").stdout


def assert_reference_result(runs):
    assert [(run["policy"], run["epsilon"], run["n_steps"]) for run in runs] == [
        ("tracking", None, 720), ("netsafe", 0.05, 720), ("netsafe", 0.02, 720),
    ]  # fmt: skip
    assert runs[0]["safety"] < 0.95
    assert all(run["safety"] >= 1 - run["epsilon"] for run in runs[1:])
    assert runs[0]["rmse_kw"] < runs[1]["rmse_kw"] < runs[2]["rmse_kw"]


@pytest.mark.slow
def test_the_default_study(tmp_path):
    study = printed("study", "--out", tmp_path)
    assert_reference_result(study["runs"])
    assert "synthetic" in study["assumptions"]["feeder56_synthetic_seed0"]["Signal"]
    slack = pd.read_csv(tmp_path / "feeder56_synthetic_seed0_netsafe-0.05.csv").query("not cut")
    assert np.sqrt(((slack.p_mw - slack.reference_mw) ** 2).mean()) < 0.025
    assert (tmp_path / "feeder56_synthetic_seed0.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
@pytest.mark.parametrize("day", [16, 17, 22])
def test_the_reference_study_on_a_real_day(data_file, day):
    files = ("--net", data_file("case_ieee123.m"), "--signal", data_file(f"regd_2020-07-{day}.csv"))
    assert_reference_result(printed("study", *files, "--start", "13:00", "--hours", 2)["runs"])


@pytest.mark.slow
@pytest.mark.parametrize(
    "make", [pn.create_cigre_network_lv, pn.create_kerber_dorfnetz, pn.case33bw]
)
def test_a_users_net_gets_a_study_that_can_be_kept_safe(tmp_path, make):
    (run,) = printed(
        "study",
        "--net",
        saved(make(), tmp_path / "net.json"),
        "--policy",
        "netsafe",
        "--epsilon",
        0.05,
        "--hours",
        0.2,
    )["runs"]
    assert_safe_but_for_chance(run["safety"], run["n_steps"])
    assert run["n_infeasible"] < run["n_steps"] / 4


@pytest.mark.slow
def test_the_sign_of_the_signal_is_the_users_choice(tmp_path):
    (signal := tmp_path / "signal.csv").write_text("1\n" * 30)
    for sign, factor in (("load", 1.4), ("pjm", 0.6)):
        call(
            "study",
            "--signal",
            signal,
            "--sign",
            sign,
            "--policy",
            "tracking",
            "--out",
            tmp_path / sign,
        )
        steps = pd.read_csv(tmp_path / sign / "feeder56_signal_seed0_tracking.csv")
        assert steps.reference_mw.tolist() == pytest.approx([0.9 * factor] * 6, abs=0.003)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("args", "words"),
    [
        (["study", "--net", "absent.json"], "absent.json"),
        (["study", "--signal", "absent.csv"], "absent.csv"),
        (["study", "--epsilon", 0.05, 1.5], "epsilon"),
        (["study", "--epsilon", 1e-12], "limit"),
        (["study", "--beta", 0], "beta"),
        (["study", "--share", 1e7], "limit"),
        (["study", "--hours", -1], "--hours"),
        (["study", "--dt", 1e-9], "limit"),
        (["study", "--start", "25:00"], "--start"),
        (["study", "--min-vm", 1.1, "--max-vm", 1], "min_vm_pu"),
        (["capacity", "feeder56", "--history", "h.csv", "--load-std", 1], "--history"),
        (["capacity", "feeder56", "--hold", 0], "--hold"),
        (["bound", "feeder56", "--share", 0.1, "--local-zone", "Mars"], "Mars"),
        (["bound", "feeder56"], "no fleet"),
        (["signal", "absent.csv"], "absent.csv"),
    ],
)
def test_bad_input_exits_with_2_and_writes_nothing(tmp_path, args, words):
    out = ["--out", tmp_path / "out"] * (args[0] in ("study", "capacity"))
    assert words in call(*args, *out, status=2).stderr
    assert not list(tmp_path.iterdir())


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir()}


@pytest.mark.slow
def test_results_are_resumed_and_never_overwritten_unasked(tmp_path):
    args = ("study", *SHORT, "--epsilon", 0.05, "--out", tmp_path)
    first, files = printed(*args), contents(tmp_path)
    assert printed(*args) == first
    assert "--overwrite" in call(*args, "--capacity", 0.1, status=2).stderr
    assert contents(tmp_path) == files
    (tmp_path / "feeder56_synthetic_seed0_netsafe-0.05.json").unlink()  # as if interrupted
    resumed = printed(*args)["runs"]
    assert resumed[0] == first["runs"][0]
    assert resumed[1] | {"seconds": 0} == first["runs"][1] | {"seconds": 0}
    assert (
        printed(*args, "--capacity", 0.1, "--overwrite")["runs"][0]["rmse_kw"]
        != resumed[0]["rmse_kw"]
    )


def test_a_users_own_report_is_not_replaced(tmp_path):
    (tmp_path / "report.html").write_text("mine")
    call("study", *SHORT, "--out", tmp_path, status=2)
    assert contents(tmp_path) == {"report.html": b"mine"}


@pytest.mark.slow
def test_a_folder_in_format_1_opens(tmp_path):
    shutil.copytree(
        Path(__file__).parents[1] / "fixtures" / "format1" / "results", tmp_path, dirs_exist_ok=True
    )
    (run,) = printed("study", *SHORT, "--policy", "netsafe", "--epsilon", 0.05, "--out", tmp_path)[
        "runs"
    ]
    record = json.loads((tmp_path / "feeder56_synthetic_seed0_netsafe-0.05.json").read_text())
    assert {key: run[key] for key in record["summary"]} == record["summary"]
    assert "<h1>" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_the_report_is_self_contained_and_names_stay_text(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    net = chain(load_mw=0.85)
    net.bus.name = ["a", "<script>alert(1)</script>"]
    call(
        "study",
        "--net",
        saved(net, "=1+1.json"),
        *SHORT,
        "--capacity",
        1,
        "--audit",
        "--out",
        "out",
    )
    page = Path("out/report.html").read_text(encoding="utf-8")
    assert "&lt;script&gt;alert(1)" in page
    assert "<script" not in page
    assert (
        "http"
        not in page.replace("http-equiv", "").split("base64")[0]
        + page.rsplit("<figure>", 1)[1].split('">')[-1]
    )
    assert (
        page.index("<h1>") < page.index("<table>") < page.index("<img") < page.index("--capacity 1")
    )
    assert set(pd.read_csv("out/summary.csv").net) == {"'=1+1.json"}


def test_one_bad_net_does_not_lose_the_others(tmp_path):
    bad = saved(with_dcline(), tmp_path / "bad.json")
    study = printed(
        "study", "--net", bad, "feeder56", *SHORT, "--seed", 1, 2, "--policy", "tracking", status=2
    )
    assert [(run["net"], run["seed"]) for run in study["runs"]] == [
        ("feeder56", 1),
        ("feeder56", 2),
    ]
    assert "net.dcline row 0" in study["failures"][0]["message"]


@pytest.mark.slow
def test_check_says_what_is_broken_or_unsupported(tmp_path):
    facts = printed("check", "feeder56")
    assert (facts["supported"], facts["agrees"], facts["elements"]["line"]) == (True, True, 55)
    assert "0.9335 pu against min_vm_pu 0.95" in call("check", "feeder56").stdout
    facts = printed("check", saved(with_dcline(), tmp_path / "net.json"), status=2)
    assert (facts["supported"], facts["unsupported"]) == (False, {"dcline": [0]})


def test_signal_says_what_was_read(tmp_path):
    (file := tmp_path / "signal.csv").write_text(
        "time;value\n00:00:00;0,5\n00:00:04;-0,5\n00:00:08;0\n"
    )
    facts = printed("signal", file)
    assert [facts[key] for key in ("n_samples", "step_s", "mean", "min", "max", "mileage")] == [
        3,
        4,
        0,
        -0.5,
        0.5,
        1.5,
    ]


def test_capacity_from_a_users_history_devices_and_weather(tmp_path):
    net = chain(load_mw=0.5)
    net.load.name = "house"
    index = pd.date_range("2024-07-01", periods=96 * 7, freq="15min", name="time")
    load_kw = np.where(index.hour >= 18, 800, 400) * np.random.default_rng(0).lognormal(
        0, 0.03, len(index)
    )
    pd.DataFrame({"house": load_kw}, index).to_csv(tmp_path / "history.csv")
    (tmp_path / "devices.csv").write_text("bus,count\n1,150\n")
    (tmp_path / "weather.csv").write_text("time,temperature\n00:00,28\n23:59,28\n")
    files = (
        "--history",
        tmp_path / "history.csv",
        "--unit",
        "kW",
        "--devices",
        tmp_path / "devices.csv",
        "--ambient",
        tmp_path / "weather.csv",
    )
    common = (saved(net, tmp_path / "net.json"), *files, "--start", "14:00")
    hours = printed("capacity", *common, "--hours", 7, "--out", tmp_path / "out")["hours"]
    assert hours[0]["up_mw"] - hours[6]["up_mw"] == pytest.approx(0.41, abs=0.05)
    assert hours[6]["from"] == "20:00"
    assert set(contents(tmp_path / "out")) == {"capacity.csv", "capacity.png", "capacity.html"}
    assert (
        printed("study", "--net", *common, *SHORT, "--policy", "netsafe")["runs"][0]["safety"] == 1
    )


def test_bound_answers_every_line_and_goes_on_after_a_bad_one(tmp_path):
    net = chain(load_mw=0.7)
    ns.create_tcl_fleet(net, 1, 200)

    def line(time_s, **changes):
        return json.dumps(
            {"reading": reading_of(net, time_s).to_dict(), "report": {"w_on": 0.0, "w_off": 0.0}}
            | changes
        ).encode()

    lines = [
        line(0),
        b"{nonsense",
        b"\xff\xfe",
        b"[]",
        line(10, report={"w_on": 2, "w_off": 0}),
        line(10),
        line(10),
        line(30, reading=None),
    ]
    result = call(
        "bound", saved(net, tmp_path / "net.json"), "--load-std", 0.02, input=b"\n".join(lines)
    )
    answers = [json.loads(text) for text in result.stdout.splitlines()]
    assert [answer.get("line") for answer in answers] == [None, 2, 3, 4, 5, None, None, None]
    assert [answer["degraded"] for answer in answers[5:]] == [False, True, True]
    assert answers[6]["u_max"] < 0 < answers[5]["u_max"]
    assert "bus" not in "".join(result.stdout.splitlines()[5:])


AGGREGATOR = """
import json, sys, pandas as pd, pp_netsafe as ns
aggregator = ns.Aggregator(pd.read_csv(sys.argv[1]), pd.read_csv(sys.argv[2]))
for line in sys.stdin:
    time_s, p_mw = json.loads(line)
    aggregator.observe(p_mw)
    print(aggregator.report(time_s).to_json(), flush=True)
    print(aggregator.command(0.9, ns.CommandSet.from_json(sys.stdin.readline())), flush=True)
assert not {"pp_netsafe.grid", "pp_netsafe.utility"} & set(sys.modules)
"""


@pytest.mark.slow
def test_the_two_parties_as_two_processes(tmp_path):
    net = chain(load_mw=0.7)
    ns.create_tcl_fleet(net, 1, 200)
    utility_net = copy.deepcopy(net)
    del utility_net["tcl_device"]
    for table in ("tcl", "tcl_device"):
        net[table].to_csv(tmp_path / f"{table}.csv")
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with (
        subprocess.Popen(
            [
                sys.executable,
                "-m",
                "pp_netsafe",
                "bound",
                saved(utility_net, tmp_path / "net.json"),
                "--load-std",
                "0",
            ],
            **pipes,
        ) as utility,
        subprocess.Popen(
            [sys.executable, "-c", AGGREGATOR, tmp_path / "tcl.csv", tmp_path / "tcl_device.csv"],
            **pipes,
        ) as aggregator,
    ):

        def ask(process, line):
            print(line.strip(), file=process.stdin, flush=True)
            return process.stdout.readline()

        class Wires:
            """Carries the lines between the two, and shows the meter to the utility."""

            def observe(self, p_mw):
                self.p_mw = p_mw

            def report(self, time_s):
                report = json.loads(ask(aggregator, json.dumps([time_s, self.p_mw])))
                q_mvar = self.p_mw * net.tcl.q_rated_mvar[0] / net.tcl.p_rated_mw[0]
                reading = ns.MeterReading(
                    time_s, pd.Series({1: 0.7 + self.p_mw}), pd.Series({1: q_mvar})
                )
                self.allowed = ask(
                    utility, json.dumps({"reading": reading.to_dict(), "report": report})
                )
                return ns.FleetReport.from_dict(report)

            def command(self, reference_mw, command_set):
                return float(ask(aggregator, self.allowed))

        result = ns.simulate(
            net,
            [0.9] * 100,
            loads=ns.NormalLoads(net, std=0),
            policy="tracking",
            aggregator=Wires(),
        )
    assert (utility.returncode, aggregator.returncode) == (0, 0)
    assert_safe_but_for_chance(result.safety, len(result.steps))
    assert 0.95 < result.steps.min_vm_pu.median() < 0.951
