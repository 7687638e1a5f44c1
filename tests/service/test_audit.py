import json
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from service_cases import (
    DT_S,
    NOON,
    OPEN,
    SUN,
    VOLT,
    Served,
    call,
    everyone,
    feeder,
    logged_in,
    ok,
    set_up,
    tell_all,
)

FORMAT_3 = Path(__file__).parents[1] / "fixtures" / "format3"


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """A folder, and by the time what Volt was sent then. Sun never fetches anything."""
    folder, sent = set_up(tmp_path_factory.mktemp("state"), feeder()), {}
    with Served(folder) as served:
        http = everyone(served)
        for k in range(3):
            tell_all(served, http)
            for offset in (3.0, 6.0, 8.0):
                served.go_to(NOON + k * DT_S + offset)
                if (k, offset) == (1, 8.0):
                    ok(http["operator"].post("/api/changes", json=OPEN))
                sent[served.now] = [
                    ok(http[VOLT].get(f"/api/{one}")) for one in ("envelopes", "command-set")
                ]
        served.go_to(served.now)
        sent[NOON + 1000] = sent[served.now]
        assert "All agree" in call("audit", folder).stdout  # while it runs
    return folder, sent


def test_it_shows_what_an_aggregator_was_sent_at_any_time(run):
    folder, sent = run
    for now in NOON + np.array([13, 16, 18, 23, 26, 1000]):
        (depot,), allowed = sent[now]
        (facts,) = call(
            "audit", folder, "--at", pd.Timestamp(now, unit="s", tz="UTC"), "--json"
        ).answers
        spans = (one for one in depot["intervals"] if one["start_s"] <= now < one["end_s"])
        held = next(spans, depot["after"])
        (shown,) = facts["sent"][VOLT]["envelopes"]
        assert {key: shown[key] for key in held.keys() & shown.keys()}.items() <= held.items()
        assert shown["max_kw"] == held["max_kw"]
        assert bool(facts["changes"]) == (now >= NOON + 18)
        assert facts["has_expired"] == (now == NOON + 1000)
        if now % DT_S > 5:
            assert facts["sent"][VOLT]["command_set"]["u_max"] == allowed["u_max"]


def test_it_says_to_whom_on_which_net_and_why(run, tmp_path):
    args = "audit", run[0], "--at", NOON + 26, "--save-net", tmp_path / "then.json"
    shown = call(*args).stdout
    assert "switch 0: closed is false" in shown
    assert "kW, curtailed; risk at most 0.05; min_vm_pu at bus 2" in shown
    assert f"{VOLT!r}, which fetched its envelopes at 2025-06-02 12:00:23+00:00" in shown
    assert f"{SUN!r}, which fetched nothing" in shown
    assert not pp.from_json(str(tmp_path / "then.json")).switch.closed.any()
    assert "exists already" in call(*args, status=2).stderr


@pytest.mark.parametrize(
    ("edit", "words"),
    [
        (
            "UPDATE entries SET answer = json_set(answer, '$.step.command_set.u_max', 0.9)",
            "u_max is 0.9",
        ),
        (
            "UPDATE entries SET entry = json_set(entry, '$.step.reading.p_mw.2', 0.8)",
            "when computed",
        ),
        (
            "UPDATE entries SET entry = json_remove(entry, '$.step.reading.time_s')",
            "cannot be computed",
        ),
        ("DELETE FROM entries", "missing"),
    ],
)
def test_a_record_that_was_altered_does_not_agree(run, tmp_path, edit, words):
    folder = shutil.copytree(run[0], tmp_path / "copy")
    with closing(sqlite3.connect(folder / "record.sqlite")) as file, file:
        file.execute(f"{edit} WHERE number = (SELECT max(number) FROM entries WHERE is_step)")
    assert words in call("audit", folder, status=1).stdout


def test_bad_arguments_are_refused(run, tmp_path):
    assert "no record.sqlite" in call("audit", tmp_path, status=2).stderr
    assert not list(tmp_path.iterdir())
    for time, words in (
        ("2025-06-02 12:00:10", "+00:00"),
        ("2020-01-01T00:00Z", "no step"),
        ("noon", "ISO"),
    ):
        assert words in call("audit", run[0], "--at", time, status=2).stderr


def test_a_state_folder_of_format_3_goes_on_with_its_record_and_its_clients(tmp_path):
    folder = shutil.copytree(FORMAT_3 / "state", tmp_path / "state")
    known = json.loads((FORMAT_3 / "state_next.json").read_text())
    assert "switch 0: closed is false" in call("audit", folder, "--at", NOON + 26).stdout
    with Served(folder) as served, closing(logged_in(served.url, known["credentials"])) as volt:
        served.now = NOON + 2.25 * DT_S
        assert ok(volt.get("/api/envelopes")) == known["envelopes"]
        tell_all(served, everyone(served))
        assert ok(volt.get("/api/command-set"))["u_max"] == pytest.approx(known["u_max"], abs=0.03)


def test_a_folder_of_a_later_format_is_refused(run, tmp_path):
    folder = shutil.copytree(run[0], tmp_path / "copy")
    with closing(sqlite3.connect(folder / "record.sqlite")) as file:
        file.execute("PRAGMA user_version = 99")
    assert "Upgrade pp-netsafe" in call("bound", "--state", folder, status=2).stderr
