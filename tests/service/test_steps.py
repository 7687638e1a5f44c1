"""What the service answers as its clock moves on, whatever comes or fails to."""

import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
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
    history,
    meters,
    ok,
    send_all,
    set_up,
    tell_all,
)

from pp_netsafe.service import Answers, IsoClock, LiveOptions, RecordedUtility, Setup
from pp_netsafe.service.schedule import Interval
from pp_netsafe.study import CaseOptions
from pp_netsafe.utility import Settings


@pytest.fixture
def served(tmp_path):
    with Served(set_up(tmp_path, feeder())) as served:
        served.http = everyone(served)
        yield served


def envelope(served, name, device=0, ahead_s=DT_S / 2):
    intervals = ok(served.http[name].get("/api/envelopes"))[device]["intervals"]
    return next(one for one in intervals if one["end_s"] > served.now + ahead_s)


def test_steps_follow_the_clock_with_no_message_and_a_missed_one_is_counted(served):
    http = served.http
    assert [
        http[None].get("/health").status_code,
        http[VOLT].get("/api/command-set").status_code,
    ] == [503, 503]
    for k in range(2):
        served.step()
        allowed = ok(http[VOLT].get("/api/command-set"))
        assert (allowed["valid_until_s"], allowed["fallback"]) == (NOON + (k + 1) * DT_S, 0)
        assert allowed["degraded"] and allowed["u_min"] == allowed["u_max"] == 0
        assert envelope(served, VOLT)["end_s"] == NOON + (k + 1.5) * DT_S
    assert ok(http[None].get("/health")) == {"status": "ok"}
    served.go_to(served.now + 2 * DT_S, work=False)
    assert [
        http[None].get("/health").status_code,
        http[VOLT].get("/api/command-set").status_code,
    ] == [503, 503]
    served.go_to(served.now)
    assert ok(http["viewer"].get("/api/status"))["steps"].items() >= {"taken": 3, "late": 1}.items()


def test_a_message_goes_to_the_nearest_step_and_its_receipt_says_so(served):
    served.step()
    whole, post = meters(feeder(), 0.0), served.http["operator"].post
    assert ok(post("/api/readings", json=whole | {"time_s": None}))["step_s"] is None
    served.now = NOON + 0.9 * DT_S
    for bus, time in (("1", served.now), ("2", "2025-06-02T14:00:10+02:00")):
        part = {key: {bus: whole[key][bus]} for key in ("p_mw", "q_mvar")}
        assert ok(post("/api/readings", json=part | {"time_s": time}))["step_s"] == NOON + DT_S
    served.step()
    assert served.record.last_step_by(served.now).entry["step"]["reading"]["p_mw"] == whole["p_mw"]


def test_a_change_voids_all_that_was_certified_for_the_old_net(served):
    for _ in range(2):
        tell_all(served, served.http)
    before = envelope(served, VOLT)
    assert ok(served.http["operator"].post("/api/changes", json=OPEN))["changed"]
    (depot,) = ok(served.http[VOLT].get("/api/envelopes"))
    assert {(one["max_kw"], one["status"], one["risk_bound"]) for one in depot["intervals"]} == {
        (20, "guaranteed", None)
    }
    allowed = ok(served.http[VOLT].get("/api/command-set"))
    assert (allowed["status"], allowed["risk_bound"], allowed["u_max"]) == ("infeasible", 1, 0)
    tell_all(served, served.http)
    after = envelope(served, VOLT)
    assert after["status"] == "curtailed" and 20 < after["max_kw"] < before["max_kw"] / 2
    assert ok(served.http["operator"].post("/api/changes", json=OPEN))["changed"] == []
    assert envelope(served, VOLT) == after


def test_one_that_has_not_heard_of_a_change_keeps_its_room_and_holds_the_new_schedule_back(served):
    tell_all(served, served.http)
    of_old_net = envelope(served, VOLT, ahead_s=100)["max_kw"]
    tell_all(served, served.http)
    ok(served.http["operator"].post("/api/changes", json=OPEN))
    for _ in range(3):  # Volt is silent, and may take far more than the net now carries
        tell_all(served, served.http)
        cellar = envelope(served, SUN, 1)
        assert cellar["status"] == "infeasible" and cellar["risk_bound"] > 0.5
        assert not served.stepper.answers.schedule.planned
    assert envelope(served, VOLT)["max_kw"] == 20  # from the moment that it is back
    tell_all(served, served.http)
    assert envelope(served, VOLT)["max_kw"] < of_old_net / 2
    assert envelope(served, VOLT)["risk_bound"] <= 0.05
    assert 20 < envelope(served, VOLT, ahead_s=100)["max_kw"] < of_old_net / 2


@pytest.mark.filterwarnings("ignore::pp_netsafe.NetSafeWarning")
def test_the_fleets_room_gives_way_before_the_schedule_does(tmp_path):
    net, found = feeder(n_tcls=200), []
    with Served(set_up(tmp_path, net, load_std=0.01)) as served:
        served.http = everyone(served)
        for k in range(12):  # the fleet is switched further on at each step
            served.go_to(NOON + k * DT_S, work=False)
            send_all(served, served.http, net=net)
            served.step()
            envelope(served, SUN)
            u_max = ok(served.http[VOLT].get("/api/command-set"))["u_max"]
            found.append((envelope(served, VOLT)["status"], u_max > 0.07))
            net.load.loc[2, ["p_mw", "q_mvar"]] *= 1.04
    stages = [stage for stage, _ in itertools.groupby(found)]
    assert stages == [("bounded", True), ("bounded", False), ("curtailed", False)]


def test_one_that_has_never_been_in_contact_holds_nobody_back(served):
    served.step()
    envelope(served, SUN)
    ok(served.http["operator"].post("/api/changes", json=OPEN))
    for _ in range(2):
        served.step()
        assert envelope(served, SUN, 1)["risk_bound"] <= 0.05
    assert envelope(served, SUN, 1, ahead_s=100)["risk_bound"] <= 0.05


def test_a_request_frees_room_and_outlasts_a_restart_before_its_step(tmp_path):
    with Served(set_up(tmp_path, feeder(), hours=0)) as served:
        served.http = everyone(served)
        tell_all(served, served.http)
        shared = envelope(served, VOLT)["max_kw"]
        ok(served.http[SUN].put("/api/requests", json=[{"device": "Cellar", "max_kw": 0}]))
    with Served(tmp_path) as served:
        served.http, served.now = everyone(served), NOON + DT_S
        tell_all(served, served.http)
        assert envelope(served, SUN, 1)["max_kw"] == 0
        assert envelope(served, VOLT)["max_kw"] > shared + 50


@pytest.mark.slow
def test_a_restart_between_the_messages_and_their_step_changes_no_answer(tmp_path):
    def answers(folder, restarts):
        found, served = [], Served(set_up(folder, feeder()))
        for k in range(3):
            served.go_to(NOON + k * DT_S, work=False)
            served.http = everyone(served)
            if k == 1:  # the schedule is then curtailed, unless an aggregator counts as silent
                ok(served.http["operator"].post("/api/changes", json=OPEN))
            send_all(served, served.http)
            if restarts:
                served.close()
                served = Served(folder)
                served.http = everyone(served)
            served.go_to(NOON + (k + 0.25) * DT_S)
            found += [envelope(served, SUN), envelope(served, VOLT)]
            found.append(ok(served.http[VOLT].get("/api/command-set")))
            served.go_to(served.now)
        served.close()
        return found

    unbroken = answers(tmp_path / "a", False)
    assert answers(tmp_path / "b", True) == unbroken
    assert unbroken[4]["status"] == "curtailed" and not unbroken[-1]["degraded"]


def test_on_a_full_disk_nothing_new_is_sent_and_the_service_recovers(served):
    http = served.http
    tell_all(served, http)
    before, file = ok(http[VOLT].get("/api/envelopes")), served.record._file
    with file.writing() as connection:
        connection.execute("CREATE TABLE filler (x)")
    file.rows("PRAGMA max_page_count = 1")  # no more than it has
    with pytest.raises(Exception, match="full"):
        for _ in range(10_000):
            file.rows("INSERT INTO filler VALUES (zeroblob(500))")
    served.go_to(served.now + DT_S)
    assert ok(http[VOLT].get("/api/envelopes")) == before
    assert http[None].get("/health").status_code == 503
    assert "disk is full" in ok(http["viewer"].get("/api/status"))["problems"][0]
    many = [{"device": "Roof", "start_s": k, "end_s": k + 1} for k in range(400)]
    assert "sqlite" not in ok(http[SUN].put("/api/requests", json=many), 503)["detail"]
    file.rows("PRAGMA query_only = 1")  # a small entry may still fit in a page that is not full
    assert "make room" in ok(http["operator"].post("/api/changes", json=OPEN), 503)["detail"]
    assert ok(http["viewer"].get("/api/status"))["changes"] == []
    for pragma in ("max_page_count = 1000000", "query_only = 0"):
        file.rows(f"PRAGMA {pragma}")
    tell_all(served, http)
    ok(http[None].get("/health"))
    assert "with 2 steps" in call("audit", served.folder).stdout


@pytest.mark.slow
def test_a_history_over_http_replaces_the_schedule(served):
    tell_all(served, served.http)
    before = envelope(served, VOLT, ahead_s=100)["max_kw"]
    answer = ok(served.http["operator"].put("/api/history?name=may.csv", content=history(800)))
    assert "may.csv" in answer["load_model"]
    for _ in range(2):
        tell_all(served, served.http, share=1.6)
        envelope(served, SUN), envelope(served, VOLT)
    assert 20 < envelope(served, VOLT, ahead_s=100)["max_kw"] < before - 400


def test_a_history_follows_the_local_clock_into_summer_time(tmp_path):
    (file := tmp_path / "meters.csv").write_bytes(history(500))
    case = CaseOptions(history=str(file), start="2025-03-30 00:00")
    setup = Setup.of(feeder(n_tcls=0), case, Settings(), LiveOptions())
    winter, summer = (
        pd.Timestamp(f"2025-03-30T{one}").timestamp() for one in ("01:00+01", "12:00+02")
    )
    utility = RecordedUtility.begin(setup, clock := IsoClock(zone="Europe/Berlin").at(winter))
    at_noon = utility.live.loads.quantiles(12 * 3600, np.zeros(1))
    utility.take({"clock": clock.at(summer).to_state()})
    assert np.array_equal(
        utility.live.loads.quantiles(summer - clock.epoch_s, np.zeros(1)), at_noon
    )
    assert utility.live.answers.clock.words(summer - clock.epoch_s) == "2025-03-30 12:00:00+02:00"


@pytest.fixture(scope="module")
def setup():
    return Setup.of(feeder(n_tcls=0), CaseOptions(), Settings(), LiveOptions())


@given(
    planned=st.sets(st.integers(0, 5)),
    steps=st.lists(st.tuples(st.integers(1, 9), st.booleans()), min_size=1, max_size=4),
    asked_kw=st.floats(0, 2500),
)
def test_the_timeline_has_no_gaps_and_no_fallback_exceeds_a_request(
    setup, planned, steps, asked_kw
):
    def whole(start_s, length_s):
        return Interval(start_s, start_s + length_s, setup.devices.whole, {}, 0.05, {}).to_plain()

    answers = Answers(setup).given({"planned": [whole(60.0 * k, 60) for k in planned]})
    answers, time_s = answers.told({"requests": {VOLT: [[0, 0.0, asked_kw, None, None]]}}), 0.0
    for gap, changes in steps:
        time_s += 10 * gap
        step = {"time_s": time_s, "silent": [], "envelopes": whole(time_s + 5, 10)}
        answers = answers.given({"step": step}).told({"changes": []} if changes else {})
        timeline = answers.timeline
        assert timeline[0].start_s <= time_s < time_s + 15 <= timeline[-1].end_s
        assert all(a.start_s < a.end_s == b.start_s for a, b in itertools.pairwise(timeline))
        later = [one.range_kw for one in timeline if one.start_s >= time_s + 15 or changes]
        assert all(one[0, 1] <= asked_kw + 1e-6 for one in [*later, answers.after_kw])
