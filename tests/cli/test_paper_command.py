import base64
import json
import re
import shutil
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from cases import chain
from click.testing import CliRunner

import pp_netsafe as ns
from pp_netsafe.cli.program import main
from pp_netsafe.pages import pictures
from pp_netsafe.study import Run

SHORT = ("--hours", "0.05")
SMALL = ("--net", "<b>net.json", *SHORT, "--out", "out")


def call(*args, status=0):
    result = CliRunner().invoke(main, ["paper", *map(str, args)])
    assert result.exit_code == status, result.output
    return result


def contents(folder):
    return {file.name: file.read_bytes() for file in Path(folder).iterdir()}


@pytest.fixture
def small(tmp_path, monkeypatch):
    """A folder with a net of two buses. No pictures are drawn, as they take most of the time."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(pictures, "png", lambda *_, **__: b"")
    pp.to_json(chain(load_mw=0.5), "<b>net.json")


def test_with_no_file_it_prints_the_table_and_draws_the_three_figures(tmp_path):
    lines = call(*SHORT, "--out", tmp_path).stdout.splitlines()
    rows = [re.split(r"\s{2,}", line) for line in lines[2:8]]
    assert [(row[2], row[4]) for row in rows[:4]] == [
        ("77.05", "0.908"), ("168.3", "1.00"), ("102.8", "0.981"), ("118.8", "0.986"),
    ]  # fmt: skip
    names = ["tracking", "opf", "netsafe-0.05_chernoff", "netsafe-0.02_chernoff"]
    for row, name in zip(rows, [*names, "netsafe-0.05", "netsafe-0.02"], strict=True):
        steps = pd.read_csv(tmp_path / f"feeder56_synthetic_seed0_{name}.csv")
        rmse_kw = 1e3 * np.sqrt(np.mean((steps.p_mw - steps.reference_mw) ** 2))
        safety = row[3] if len(row) == 5 else row[2]
        assert (row[1], safety) == (f"{rmse_kw:.1f}", f"{steps.safe.mean():.3f}")

    page = (tmp_path / "paper.html").read_text(encoding="utf-8")
    shown = re.findall(r'<figcaption>Fig\. (\d)\..*?src="data:image/png;base64,(.*?)"', page, re.S)
    assert [number for number, _ in shown] == ["3", "4", "5"]
    for number, picture in shown:
        assert base64.b64decode(picture) == (tmp_path / f"figure{number}.png").read_bytes()
    for words in ("a synthetic signal", "our own reduction", "3 steps of 60 s", "last 0.05 h"):
        assert words in page
    assert not re.search(r'(src|href)="(?!data:)', page)


def test_more_seeds_add_an_interval_and_repeat_no_run(small):
    (one, *_) = json.loads(call(*SMALL, "--json").stdout)["table"]
    assert one["rmse_kw_half_width"] is None
    kept = {name: data for name, data in contents("out").items() if "seed0" in name}

    result = call(*SMALL, "--seeds", 2)
    assert "6 of 12 runs are in the folder already" in result.stderr
    assert kept.items() <= contents("out").items()
    assert result.stdout.splitlines()[2].count("±") == 2
    other = json.loads(Path("out/b-net_synthetic_seed1_tracking.json").read_text())["summary"]
    mean = pd.read_csv("out/table1.csv").rmse_kw[0]
    assert mean == pytest.approx((one["rmse_kw"] + other["rmse_kw"]) / 2)
    page = Path("out/paper.html").read_text(encoding="utf-8")
    assert "&lt;b&gt;net.json is not the paper's feeder" in page
    assert "<b>" not in page


def test_results_are_replaced_only_when_asked_and_not_by_a_command_that_fails(small, monkeypatch):
    call(*SMALL)
    before = contents("out")
    assert "--overwrite" in call(*SMALL, "--dt", 30, status=2).stderr
    call(*SMALL, "--overwrite", "--signal", "absent.csv", status=2)

    simulate = Run.simulate

    def fail_if_whole(run, progress=None):
        if len(run.reference_mw) > 1:
            raise ns.NetSafeError("It went wrong.")
        return simulate(run, progress)

    with monkeypatch.context() as patch:
        patch.setattr(Run, "simulate", fail_if_whole)
        assert "seed0_opf: It went wrong." in call(*SMALL, "--overwrite", status=2).stderr
    assert contents("out") == before
    assert "6 steps of 30 s" in call(*SMALL, "--dt", 30, "--overwrite").stdout


def test_a_file_of_the_users_with_a_figures_name_is_left_alone(small):
    Path("out").mkdir()
    Path("out/figure4.png").write_text("mine")
    assert "figure4.png" in call(*SMALL, status=2).stderr
    assert contents("out") == {"figure4.png": b"mine"}


@pytest.mark.parametrize(
    ("args", "words"),
    [
        (["--seeds", 0], "--seeds is 0"),
        (["--hours", "nan"], "--hours is nan"),
        (["--dt", 0], "--dt is 0"),
        (["--start", "noon"], "--start is 'noon'"),
        (["--net", "absent.json"], "--net: absent.json"),
        (["--signal", "synthetic", "absent.csv"], "--signal: absent.csv"),
        (["--signal", "short.csv"], "Change .*--start"),
        (["--net", "crowded.json"], "--net crowded.json .* at most 5,000 devices.* Give another"),
    ],
)
def test_bad_input_names_the_option_and_writes_nothing(small, args, words):
    Path("short.csv").write_text("0.5\n" * 100)
    if "crowded.json" in args:
        ns.create_tcl_fleet(net := chain(), 1, 5001)
        pp.to_json(net, "crowded.json")
    assert re.search(words, call(*SMALL, *args, status=2).stderr)
    assert not Path("out").exists()


def test_it_asks_for_a_folder():
    assert "Add --out" in call(status=2).stderr


def test_the_published_feeder_and_a_real_signal_are_taken_for_what_they_are(small, data_file):
    net, signal = (
        shutil.copy(data_file(n), ".") for n in ("case_ieee123.m", "regd_2020-07-16.csv")
    )
    call("--net", net, "--signal", signal, "--hours", 0.01, "--out", "out")
    page = Path("out/paper.html").read_text(encoding="utf-8")
    assert "gets the paper's load and limit" in page
    assert "synthetic signal" not in page
    record = json.loads(next(Path("out").glob("*_tracking.json")).read_text())
    first = pd.read_csv(next(Path("out").glob("*_tracking.csv"))).reference_mw[0]
    asked = ns.read_regulation_signal(signal, start="13:00", hours=0.01).iloc[0]
    assert first == pytest.approx(record["result"]["baseline_mw"] * (1 + 0.4 * asked))
