import json
import shutil
from functools import cache
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from cases import chain
from click.testing import CliRunner

import pp_netsafe as ns
from pp_netsafe.cli.options import take_reading
from pp_netsafe.cli.program import main
from pp_netsafe.pages import report
from pp_netsafe.study import CaseOptions, Folder, RunOptions, Study, promise

FIXTURES = Path(__file__).parents[1] / "fixtures"
HEAD = "measurement_type,element_type,element,side,std_dev\np,line,0,from,0.002\n"
RUN = "study --net net.json --policy netsafe --epsilon 0.05 --dt 60"
REPLAY = f"{RUN} --replay meters.csv --sensors sensors.csv --start 18:00"


def call(line, *more, status=0, **options):
    result = CliRunner().invoke(main, [*line.split(), *more], catch_exceptions=False, **options)
    assert result.exit_code == status, result.output
    return result


def write_meters(change=lambda table: table, name="meters.csv"):
    """Six synthetic days of one-minute means, at which the fleet's baseline is near the limit."""
    index = pd.date_range("2024-06-01", periods=6 * 1440, freq="min", name="time")
    power_kw = np.random.default_rng(0).normal(830, 10, len(index)).round(1)
    change(pd.DataFrame({"house (kW)": power_kw}, index)).to_csv(name)


@cache
def net_as_json():
    net = chain(load_mw=0.8)
    net.load.name = "house"
    ns.create_tcl_fleet(net, 1, 200)
    return pp.to_json(net)


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("net.json").write_text(net_as_json())
    Path("sensors.csv").write_text(HEAD)
    write_meters()


def plan(case=None, **options):
    case = CaseOptions(**{"replay": "meters.csv", "start": "18:00"} | (case or {}))
    study = Study(
        ("net.json",),
        policies=("netsafe",),
        epsilons=(0.05,),
        case=case,
        run=RunOptions(0.2, 60, **options),
    )
    return study.plan(lambda _, error: pytest.fail(str(error)))


@pytest.mark.slow
def test_a_replay_answers_in_the_terminal_and_the_report_and_resumes(monkeypatch):
    Path("signal.csv").write_text("1\n" * 900)
    shutil.copy("sensors.csv", "<b>&.csv")
    monkeypatch.setattr(report, "_CASES_IN_FULL", 1)
    line = f"{RUN} --replay meters.csv --sensors <b>&.csv --signal signal.csv --out out"
    sentence = call(line).stdout.splitlines()[-1]
    page = Path("out/report.html").read_text(encoding="utf-8")
    assert "binding steps of 3 replayed days" in sentence
    for words in (sentence, "Promised against observed risk", "running account", "&lt;b&gt;&amp;"):
        assert words in page
    assert "<b>" not in page
    assert "coarser" not in page

    resumed = call(line, "--json")
    assert "step/s" not in resumed.stderr
    study = json.loads(resumed.stdout)
    (found,), (account,) = study["findings"], study["accounts"]
    steps = pd.concat(map(pd.read_csv, Path("out").glob("*netsafe*.csv")))
    audited = steps.query("status != 'infeasible'").true_risk.dropna()
    assert found["sentence"] == sentence
    assert (found["binding"]["n_steps"], found["binding"]["mean"]) == pytest.approx(
        (len(audited), audited.mean())
    )
    assert found["binding"]["low"] < 0.05
    assert account["n_readings"] == steps.n_readings[29].sum() > 60
    assert pd.read_csv("out/summary.csv").day.tolist() == [f"2024-06-0{k}" for k in (4, 5, 6)]


@pytest.mark.slow
def test_the_world_has_the_days_load_and_the_utility_has_not():
    before = plan({"sensors": "sensors.csv"})[0]
    write_meters(lambda table: table.sub(300.0 * (table.index >= "2024-06-04"), axis=0))
    after = plan({"sensors": "sensors.csv"})[0]
    np.testing.assert_array_equal(before.case.loads.mean, after.case.loads.mean)
    np.testing.assert_array_equal(before.case.loads.shape, after.case.loads.shape)
    assert (
        after.simulate()[0].steps.min_vm_pu.mean()
        > before.simulate()[0].steps.min_vm_pu.mean() + 0.005
    )


def test_coarse_meters_few_steps_and_the_notes_are_reported(monkeypatch):
    monkeypatch.setattr(
        report.pictures, "png", lambda *_, **__: b""
    )  # drawing takes most of the time
    write_meters(lambda table: table.resample("15min").mean())
    result = call(f"{REPLAY} --replay-days 2024-06-05 --hours 0.2 --no-audit --out out")
    assert "too few binding steps to tell" in result.stdout
    assert "(900 s) is coarser than the step (60 s)" in result.stdout
    page = Path("out/report.html").read_text(encoding="utf-8")
    assert "The meter data is coarser than the step." in page
    assert pd.read_csv("out/summary.csv").n_audited.tolist() == [0]

    (file,) = Path("out").glob("*netsafe*.csv")
    steps = pd.read_csv(file, dtype=str).assign(notes="")
    steps.loc[1:2, "notes"] = [
        f"sensor <0> is set aside; it moves {x} times as far" for x in (1.3, 2)
    ]
    steps.to_csv(file, index=False)
    Path("out/report.html").unlink()
    call(f"{REPLAY} --replay-days 2024-06-05 --hours 0.2 --no-audit --out out")
    page = Path("out/report.html").read_text(encoding="utf-8")
    assert "In 2 steps, sensor &lt;0&gt; is set aside." in page
    assert "In 2 steps, it moves 1.3 to 2 times as far." in page


@pytest.mark.slow
def test_sensors_and_drift_work_without_a_replay():
    def run(more):
        study = json.loads(call(f"{RUN} --hours 0.2 --load-level 1 --json {more}").stdout)
        assert study["findings"] == []
        return study["runs"][0]

    plain, sensed, drifting = map(run, ("", "--sensors sensors.csv", "--source-std 0.01"))
    assert sensed["rmse_kw"] != plain["rmse_kw"]
    assert sensed["n_audited"] == 0
    assert drifting["max_vm_pu"] != plain["max_vm_pu"] == 1


@pytest.mark.slow
def test_a_runs_identity_has_its_sensors_meters_and_source():
    sensed = {"sensors": "sensors.csv"}
    runs = [*plan(), *plan(sensed), *plan(sensed, source_std_pu=0.003)]
    Path("sensors.csv").write_text(HEAD.replace("0.002", "0.004"))
    runs += plan(sensed)
    write_meters(lambda table: table + 1)
    runs += plan(sensed)
    assert len({run.fingerprint for run in runs}) == len(runs) == 15


def test_reading_options_leave_the_identity_of_a_format_1_run_alone():
    assert set(take_reading({"decimal": (",",)})) == {"signal", "history", "devices", "ambient"}
    assert take_reading({"sheet": ("sensors=A",), "sensors": "a.xlsx"}) == {
        "sensors": {"sheet": "A"}
    }


def test_a_format_1_run_gains_the_new_columns():
    study = Study(policies=("netsafe",), epsilons=(0.05,), run=RunOptions(hours=0.05))
    (run,) = study.plan(lambda _, error: pytest.fail(str(error)))
    done = Folder(
        shutil.copytree(FIXTURES / "format1" / "results", Path("old")), [run], False
    ).load(run)
    assert done.result.steps[
        ["n_readings", "n_outside", "notes"]
    ].drop_duplicates().to_numpy().tolist() == [[0, 0, ""]]
    assert promise.accounts([done]) == []


def format_2_study():
    """Write the synthetic files of the stored replay, byte for byte, and return its command."""
    loads = ns.networks.feeder56().load
    rows = ["time," + ",".join(map(str, loads.index))]
    for hour, time in enumerate(pd.date_range("2024-06-01", periods=96, freq="h")):
        watts = (
            round(p_mw * 1e3) * (600 + (7 * hour + 13 * k) % 50)
            for k, p_mw in enumerate(loads.p_mw)
        )
        rows.append(f"{time}," + ",".join(map(str, watts)))
    Path("meters.csv").write_bytes("\n".join(rows).encode())
    Path("sensors.csv").write_bytes(HEAD.encode())
    return (
        "study --replay meters.csv --unit W --meters-by load --sensors sensors.csv --start 18:00 "
        "--source-std 0.001 --policy netsafe --epsilon 0.05 --dt 60 --hours 0.1 --out out --json"
    )


def test_a_folder_in_format_2_opens_and_takes_no_other_sensors():
    line = format_2_study()
    shutil.copytree(FIXTURES / "format2" / "results", "out")
    Path("out/report.html").touch()  # so that it is not drawn again
    record = json.loads(next(Path("out").glob("*.json")).read_text())
    (run,) = json.loads(call(line).stdout)["runs"]
    assert record["format_version"] == 2
    assert {key: run[key] for key in record["summary"]} == record["summary"]
    Path("sensors.csv").write_text(HEAD.replace("0.002", "0.004"))
    assert "--overwrite" in call(line, status=2).stderr


@pytest.mark.parametrize(
    ("line", "words"),
    [
        (f"{REPLAY} --history meters.csv", "Drop --history"),
        (f"{REPLAY} --load-std 0.1", "other load options"),
        (f"{REPLAY} --history-has-fleets", "must not include"),
        (f"{REPLAY} --estimator flat", "--estimator flat"),
        (f"{REPLAY} --source-std 2", "--source-std"),
        (f"{REPLAY} --replay-days 9", "has only 3"),
        (f"{RUN} --replay-days 2", "needs --replay"),
        (f"{RUN} --sensors absent.csv", "absent.csv"),
        ("study --policy tracking --sensors sensors.csv", "--policy netsafe"),
    ],
)
def test_clashing_options_exit_with_2_and_write_nothing(line, words):
    assert words in call(f"{line} --out out", status=2).stderr
    assert not Path("out").exists()


def test_bound_reads_sensors_and_goes_on_without_a_reading():
    def line(time_s, **reading):
        reading = {"time_s": time_s, **reading} if reading else None
        return json.dumps({"reading": reading, "report": {"w_on": 0.0, "w_off": 0.0}})

    lines = [
        line(0, measured={"0": 1.15}),
        line(10),
        "{nonsense",
        line(20, measured={"7": 1.15}),
        line(20, p_mw={"1": 1.1}, q_mvar={"1": 0}),
        line(20, measured={"0": None}),
        line(30, measured={"0": 1.15}),
    ]

    def answers(more):
        result = call(f"bound net.json --load-std 0.02 {more}", input="\n".join(lines))
        return [json.loads(text) for text in result.stdout.splitlines()]

    found = answers("--sensors sensors.csv")
    assert [answer.get("line") for answer in found] == [None, None, 3, 4, 5, None, None]
    assert [answer["time_s"] for answer in found if "line" not in answer] == [10, 20, 30, 40]
    assert '"measured"' in found[4]["error"]
    assert found[1]["u_max"] < found[0]["u_max"]
    assert answers("--sensors sensors.csv --source-std 0.005")[0]["u_max"] < found[0]["u_max"]
    assert "--sensors" in answers("")[0]["error"]
