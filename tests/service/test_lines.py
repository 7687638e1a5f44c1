"""The live utility on standard input, with and without its record."""

import json
import sqlite3
import time
from contextlib import closing

import numpy as np
import pandapower as pp
import pytest
from service_cases import (
    OPEN,
    REPORT,
    SUN,
    VOLT,
    as_text,
    call,
    feeder,
    history,
    in_a_process,
    meters,
    running,
    saved,
)

import pp_netsafe as ns
from pp_netsafe.service import Record

MODEL = "--load-std", 0.1, "--persistence", 0.9
POWER = {VOLT: {"Depot": 0}, SUN: {"Roof": 0, "Cellar": 0}}


def step(net, k, **more):
    share = np.random.default_rng(k).normal(1, 0.03)
    return {"reading": meters(net, 10.0 * k, share), "report": REPORT} | more


def eventful(net, n_steps=8):
    """Steps with requests, a switch, a lost reading and a bad line among them."""
    lines = [step(net, k, power=POWER) for k in range(n_steps)]
    lines[5] |= {"reading": None, "time_s": 50.0, "silent": [SUN]}
    asked = {"requests": {VOLT: [{"device": "Depot", "max_kw": 900}]}}
    return [*lines[:2], asked, lines[2], {"changes": OPEN}, "{", *lines[3:]]


def comparable(answers):
    return [{key: value for key, value in one.items() if key != "line"} for one in answers]


def lowest_voltage(net, fleet_mw):
    net.load.loc[2, ["p_mw", "q_mvar"]] = (
        fleet_mw * net.load.loc[2, ["p_mw", "q_mvar"]] / net.load.p_mw[2]
    )
    pp.runpp(net, numba=False)
    return net.res_bus.vm_pu.min()


def test_a_switch_that_is_told_narrows_the_set_to_what_the_weaker_net_can_carry(tmp_path):
    net = feeder(n_tcls=250, flexible=False)
    lines = [{"reading": meters(net, 10.0 * k), "report": REPORT} for k in range(3)]
    lines[2]["changes"] = OPEN
    *_, before, after = call("bound", saved(net, tmp_path), "--load-std", 0.02, lines=lines).answers
    on_mw, rated_mw = net.load.p_mw[2], 250 * net.tcl.p_rated_mw[0]
    net.switch.closed = False
    old, new = (
        lowest_voltage(net, on_mw + one["u_max"] * (rated_mw - on_mw)) for one in (before, after)
    )
    assert old < 0.95 < new < 0.958


def test_with_a_record_a_set_says_until_when_it_holds_and_without_it_keeps_version_1(tmp_path):
    net = feeder(flexible=False)
    args, lines = ("bound", saved(net, tmp_path), *MODEL), [step(net, 0)]
    (plain,), (full,) = (
        call(*args, *more, lines=lines).answers for more in ((), ("--state", tmp_path / "s"))
    )
    assert plain["version"] == 1
    assert full == plain | {"version": 3, "valid_until_s": 10.0, "fallback": 0.0}
    assert ns.CommandSet.from_dict(full).valid_until_s == 10.0


def test_envelopes_need_no_fleet_and_are_those_of_the_library(tmp_path):
    net = feeder(n_tcls=0)
    (answer,) = call(
        "bound", saved(net, tmp_path), *MODEL, lines=[{"reading": meters(net, 0.0)}]
    ).answers
    utility = ns.Utility(net, ns.NormalLoads(net, std=0.1, persistence=0.9))
    wanted = utility.envelopes(ns.MeterReading.from_dict(meters(net, 0.0)))
    ((now,), after) = (answer["envelopes"][VOLT][0][key] for key in ("intervals", "after"))
    assert now["max_kw"] == pytest.approx(1e3 * wanted.max_p_mw[0], abs=1e-3)
    assert (now["start_s"], now["end_s"], now["status"]) == (0, 10, "bounded")
    assert after == {"min_kw": 0, "max_kw": 20}
    assert answer["command_set"] is None


@pytest.mark.slow
def test_a_restart_after_any_line_gives_the_answers_of_an_unbroken_run(tmp_path):
    net, state = feeder(), ("--state", tmp_path / "state")
    args, lines = ("bound", saved(net, tmp_path)), eventful(net, 6)
    unbroken = comparable(call(*args, lines=lines).answers)
    found = call(*args, *state, lines=lines[:1]).answers
    for line in lines[1:]:
        found += call("bound", *state, lines=[line]).answers
    assert comparable(found) == unbroken
    assert "with 6 steps" in call("audit", tmp_path / "state").stdout


def run_on_files(folder, args, lines, most_bytes=None):
    (given := folder / "in").write_text(as_text(lines))
    (out := folder / "out").write_text("")
    return *in_a_process(running, args, given, out, most_bytes), out


def whole_lines(path):
    return [json.loads(one) for one in path.read_text().split("\n")[:-1]]


@pytest.mark.slow
def test_after_kill_9_at_random_moments_it_goes_on_as_an_unbroken_run(tmp_path):
    net, rng = feeder(), np.random.default_rng(0)
    args, lines = ["bound", saved(net, tmp_path), *MODEL, "--hours", 0.5], eventful(net, 14)
    unbroken, found, n_kills = comparable(call(*args, lines=lines).answers), [], 0
    while len(found) < len(lines):
        process, _, out = run_on_files(
            tmp_path, [*args, "--state", tmp_path / "s"], lines[len(found) :]
        )
        while process.is_alive() and n_kills < 3 and len(whole_lines(out)) < 2:
            time.sleep(0.002)
        process.join(rng.uniform(0, 0.1) if n_kills < 3 else None)
        n_kills += process.is_alive()
        process.kill()
        process.join()
        assert whole_lines(out), out.with_suffix(".err").read_text()
        found += whole_lines(out)
    assert n_kills >= 2
    assert comparable(found) == unbroken
    all_again = call("bound", "--state", tmp_path / "s", lines=lines).answers
    assert comparable(all_again) == unbroken
    assert "with 14 steps" in call("audit", tmp_path / "s").stdout


@pytest.mark.slow
def test_a_disk_that_fills_gives_an_error_and_no_unrecorded_answer(tmp_path):
    net, state = feeder(flexible=False), ("--state", tmp_path / "s")
    args, lines = ("bound", saved(net, tmp_path), *MODEL), [step(net, k) for k in range(40)]
    unbroken = call(*args, "--state", tmp_path / "other", lines=lines).answers
    call(*args, *state)
    _, pipe, out = run_on_files(tmp_path, ["bound", *state], lines, most_bytes=400_000)
    assert pipe.recv() == 2
    *answered, error = whole_lines(out)
    assert 0 < len(answered) < len(lines)
    assert "If the disk is full, make room" in error["error"]
    assert f"with {len(answered)} steps" in call("audit", tmp_path / "s").stdout
    assert answered + call("bound", *state, lines=lines[len(answered) :]).answers == unbroken


def test_a_folder_is_refused_while_it_is_in_use_or_if_the_set_up_differs(tmp_path):
    net, state = feeder(flexible=False), ("--state", tmp_path / "s")
    args = "bound", saved(net, tmp_path), *MODEL, *state
    (first,) = call(*args, lines=[line := step(net, 0)]).answers
    with closing(Record(tmp_path / "s", writing=True)):
        assert "in use by another" in call(*args, status=2).stderr
    assert "another --epsilon" in call(*args, "--epsilon", 0.1, status=2).stderr
    assert "give only --state" in call("bound", *state, "--epsilon", 0.05, status=2).stderr
    net.line.length_km *= 1.1
    saved(net, tmp_path)
    assert "another NET" in call(*args, status=2).stderr
    (again,) = call(*args, "--new-setup", "--min-vm", 0.98, lines=[line]).answers
    assert again["u_max"] < first["u_max"]  # and not the recorded answer to the same line
    assert "with 2 steps" in call("audit", tmp_path / "s").stdout


@pytest.mark.parametrize(
    ("content", "words"), [(b"my notes" * 200, "damaged"), (None, "no state of pp-netsafe")]
)
def test_another_file_of_the_records_name_is_left_as_it_is(tmp_path, content, words):
    file = tmp_path / "record.sqlite"
    if content:
        file.write_bytes(content)
    else:
        with closing(sqlite3.connect(file)) as other:
            other.execute("CREATE TABLE mine (x)")
    before = file.read_bytes()
    assert words in call("bound", "feeder56", "--share", 0.1, "--state", tmp_path, status=2).stderr
    assert file.read_bytes() == before


def test_bad_options_make_no_folder(tmp_path):
    for args in (("feeder56",), ("feeder56", "--share", 0.1, "--hours", -1), ()):
        call("bound", *args, "--state", tmp_path / "s", status=2)
    assert not list(tmp_path.iterdir())


def test_a_bad_line_names_its_fault_and_changes_nothing(tmp_path):
    net = feeder()
    bad = {
        "has no row 'third'": {"changes": [*OPEN, OPEN[0] | {"element": "third"}]},
        "true or false": {"changes": [OPEN[0] | {"closed": "no"}]},
        "it can set in_service": {"changes": [{"element_type": "line", "element": 0, "r": 1}]},
        "stands for a fleet": {"changes": [{"element_type": "load", "element": 2, "p_mw": 1}]},
        "must be a list": {"changes": OPEN[0]},
        "w_on": step(net, 0, changes=OPEN, report={"w_on": 2, "w_off": 0}),
        "no device 'Roof'": step(net, 0, power={VOLT: {"Roof": 1}}),
        "min_kw above max_kw": {"requests": {SUN: [{"device": "Roof", "min_kw": 2, "max_kw": 1}]}},
        "absent.csv": {"history": str(tmp_path / "absent.csv")},
        "A line may also have": {"switch": 0},
    }
    args, good = ("bound", saved(net, tmp_path), *MODEL), step(net, 0, power=POWER)
    *errors, answer = call(*args, "--state", tmp_path / "s", lines=[*bad.values(), good]).answers
    for words, error in zip(bad, errors, strict=True):
        assert words in error["error"]
    assert [answer] == call(*args, lines=[good]).answers


def depot_kw(answer, at=0):
    return answer["envelopes"][VOLT][0]["intervals"][at]["max_kw"]


def test_a_tap_and_elements_out_of_service_move_the_envelopes(tmp_path):
    net = feeder(n_tcls=0)
    high = pp.create_bus(net, 20.0)
    net.ext_grid.bus = high
    pp.create_transformer_from_parameters(
        net, high, 0, 40, 20, 10, 0.3, 4, 0, 0, tap_side="lv", tap_neutral=0, tap_min=-2, tap_max=2,
        tap_pos=0, tap_step_percent=1, tap_changer_type="Ratio",
    )  # fmt: skip
    changes = [
        [],
        [{"element_type": "trafo", "element": 0, "tap_pos": -1}],
        [{"element_type": "load", "element": 1, "in_service": False}],
        [{"element_type": "line", "element": 1, "in_service": False}],
        [{"element_type": "load", "element": "Depot", "in_service": False}],
    ]
    lines = [{"time_s": 10.0 * k, "changes": one} for k, one in enumerate(changes)]
    answers = call("bound", saved(net, tmp_path), "--load-std", 0, lines=lines).answers
    for answer, change in zip(answers[:3], changes, strict=False):
        for one in change:
            column = ({*one} - {"element_type", "element"}).pop()
            net[one["element_type"]].at[one["element"], column] = one[column]
        net.load.at[2, "p_mw"], net.storage.p_mw = depot_kw(answer) / 1e3, 0.15
        pp.runpp(net, numba=False)
        assert 0.95 <= net.res_bus.vm_pu.min() < 0.953
    assert answers[3]["type"] == "answers"  # with the far end cut off
    assert depot_kw(answers[4]) == 0


@pytest.mark.slow
def test_a_new_history_is_fitted_recorded_and_kept_for_later_changes(tmp_path):
    net, state = feeder(n_tcls=0), ("--state", tmp_path / "s")
    for kw in (400, 700):
        (tmp_path / f"{kw}.csv").write_bytes(history(kw))
    lines = [{"time_s": 0.0}, {"history": str(tmp_path / "700.csv")}, {"time_s": 10.0}]
    args = "bound", saved(net, tmp_path), "--history", tmp_path / "400.csv"
    light, _, heavy = call(*args, *state, lines=lines).answers
    assert depot_kw(light) - depot_kw(heavy) > 400  # both loads have grown by 300 kW
    for kw in (400, 700):
        (tmp_path / f"{kw}.csv").unlink()
    off = {"changes": [{"element_type": "load", "element": 1, "in_service": False}], "time_s": 20.0}
    (lighter,) = call("bound", *state, lines=[off]).answers
    assert depot_kw(lighter) - depot_kw(heavy) > 600
    assert "All agree" in call("audit", tmp_path / "s").stdout


def test_a_history_that_clashes_with_an_option_is_refused_and_the_folder_still_opens(tmp_path):
    (file := tmp_path / "meters.csv").write_bytes(history(500))
    args = (
        "bound",
        saved(feeder(n_tcls=0), tmp_path),
        "--forecast-std",
        0.1,
        "--state",
        tmp_path / "s",
    )
    assert "forecast_std" in call(*args, lines=[{"history": str(file)}]).answers[0]["error"]
    assert call(*args, lines=[{"time_s": 0}]).answers[0]["type"] == "answers"


def test_the_record_is_kept_for_the_stated_days_and_the_rest_still_audits(tmp_path, monkeypatch):
    monkeypatch.setattr("pp_netsafe.service.record.CHECKPOINT_ENTRIES", 3)
    net, state, today = feeder(flexible=False), ("--state", tmp_path / "s"), time.time()
    call("bound", saved(net, tmp_path), *MODEL, *state, "--keep-days", 100)

    def n_steps_after(days, steps):
        with monkeypatch.context() as patch:
            patch.setattr(time, "time", lambda: today + 86_400 * days)
            call("bound", *state, lines=[step(net, k) for k in steps])
        return call("audit", tmp_path / "s", "--json").answers[0]["n_steps"]

    assert n_steps_after(0, range(5)) == 5
    assert n_steps_after(99, range(5, 8)) == 8
    assert n_steps_after(101, range(8, 11)) == 6
