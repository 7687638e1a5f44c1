import itertools
from datetime import datetime, timedelta, timezone

import openadr3
import pytest
import yaml
from openapi_schema_validator import OAS30Validator, oas30_format_checker
from pydantic import create_model
from service_cases import (
    DT_S,
    OPENADR,
    SUN,
    VOLT,
    Served,
    demand,
    everyone,
    feeder,
    limits_at,
    ok,
    set_up,
    spans,
    tell_all,
)

N_CARS = 30  # so that the events fill two pages


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    with Served(set_up(tmp_path_factory.mktemp("state"), feeder(n_more=N_CARS))) as served:
        served.http = everyone(served)
        for _ in range(2):
            tell_all(served, served.http)
        yield served


@pytest.fixture
def now(served):
    """The instant of the next step, to which the clock is moved."""
    served.step()
    served.go_to(served.now + 0.75 * DT_S)
    return datetime.fromtimestamp(served.now, timezone.utc)


def told(served):
    """Take the step, and return the power that it was told."""
    served.step()
    return served.record.last_step_by(served.now).entry["step"]["power"]


def test_the_events_are_the_envelopes_with_no_gaps_and_then_the_guarantee(served):
    events = ok(served.http[SUN].get(f"{OPENADR}/events"))
    roof, cellar = ok(served.http[SUN].get("/api/envelopes"))
    assert [(one["targets"], one["priority"]) for one in events] == [
        (["Roof"], 0), (["Cellar"], 0), (["Roof"], 1), (["Cellar"], 1),
    ]  # fmt: skip
    assert spans(events[0]) == [
        (i["start_s"], i["end_s"], 0, i["max_kw"]) for i in roof["intervals"]
    ]
    assert spans(events[1]) == [
        (one["start_s"], one["end_s"], one["max_kw"], -one["min_kw"]) for one in cellar["intervals"]
    ]
    assert all(a[1] == b[0] for a, b in itertools.pairwise(spans(events[0])))
    assert spans(events[0])[0][0] <= served.now < served.now + 1800 <= spans(events[0])[-1][1]
    of_depot = ok(served.http[VOLT].get(f"{OPENADR}/events", params={"targets": "Depot"}))
    assert limits_at(of_depot, "Depot", served.now + 86_400) == (20, 0)
    assert of_depot[1]["intervals"][0]["payloads"][0]["type"] == "IMPORT_CAPACITY_SUBSCRIPTION"


def test_filters_and_pages(served):
    def ids(**query):
        return [one["id"] for one in ok(served.http[VOLT].get(f"{OPENADR}/events", params=query))]

    every = ids() + ids(skip=50)
    assert (len(ids()), len(set(every))) == (50, 2 * (N_CARS + 1))
    assert ids(skip=3, limit=4, programID="operating-envelopes", active=True) == every[3:7]
    assert ids(targets=["Car 0", "Car 1"], limit=2) == every[1:3]
    assert ids(programID="other") == ids(limit=0) == []
    served.now += 3000  # after the schedule
    assert ids(active=True) == every[N_CARS + 1 :]
    served.now -= 3000


def test_an_aggregator_is_silent_until_it_has_every_page(served):
    for query, is_silent in (({"limit": N_CARS}, True), ({}, False)):
        served.step()
        ok(served.http[VOLT].get(f"{OPENADR}/events", params=query))
        served.step()
        assert (VOLT in served.stepper.answers.step["silent"]) == is_silent


def test_the_client_openadr3_gets_a_token_pages_and_reports(served, now):
    url = served.url + OPENADR
    token = openadr3.fetch_token(url, *served.clients.add(VOLT, "aggregator").values())
    with openadr3.create_ven_client(url, token) as ven:
        (program,) = ven.programs()
        events = [one for skip in (0, 50) for one in ven.events(programID=program.id, skip=skip)]
        assert len({one.id for one in events}) == 2 * (N_CARS + 1)
        assert events[0].intervals[0].interval_period.duration == timedelta(seconds=DT_S)
        made = ven.create_report(
            demand({"id": events[0].id}, {"Depot": 7.5}, start=now.isoformat())
        )
        assert ven.report(ok(made, 201)["id"]).client_name == "ven"
    assert told(served) == {VOLT: {"Depot": 7.5}}


def test_the_client_openadr3_client_gets_a_token_pages_and_reports(served, now, monkeypatch):
    pytest.importorskip("openadr3_client", reason="openadr3-client needs Python 3.12 or later")
    from openadr3_client.oadr310.models.report.report import NewReport
    from openadr3_client.ven.http_factory import VirtualEndNodeHttpClientFactory
    from openadr3_client.version import OADRVersion

    monkeypatch.setenv("OAUTHLIB_INSECURE_TRANSPORT", "1")
    ven = VirtualEndNodeHttpClientFactory.create_http_ven_client(
        vtn_base_url=served.url + OPENADR, **served.clients.add(VOLT, "aggregator"),
        allow_insecure_http=True, version=OADRVersion.OADR_310,
    )  # fmt: skip
    Page = create_model("Page", skip=(int, ...), limit=(int, 50))  # the client's own is private
    pages = (Page(skip=skip) for skip in (0, 50))
    events = [one for page in pages for one in ven.events.get_events(None, page, None)]
    assert len({one.id for one in events}) == 2 * (N_CARS + 1)
    report = demand({"id": events[0].id}, {"Depot": 7.5}, start=now.isoformat(), duration="PT0S")
    report["payloadDescriptors"] = [{"payloadType": "DEMAND", "units": "KW"}]
    assert ven.reports.create_report(NewReport.model_validate(report)).client_name == "ven"
    assert told(served) == {VOLT: {"Depot": 7.5}}


@pytest.mark.parametrize(
    ("kw", "period", "described", "wanted"),
    [
        ({"Roof": 40, "Cellar": -5}, {}, {}, {"Roof": 40, "Cellar": -5}),
        ({"Roof": -40}, {"start": -5, "duration": "PT10S"}, {}, {"Roof": 40}),
        (
            {"Cellar": 500},
            {},
            {"units": "W", "objectType": "EVENT_PAYLOAD_DESCRIPTOR"},
            {"Cellar": 0.5},
        ),
        ({"Roof": 40}, {"start": -900, "duration": "PT15M"}, {}, None),
        ({"Roof": 40}, {"start": -60}, {}, None),
        ({"Roof": 40}, {"start": 60}, {}, None),
        ({"Roof": 40}, {}, {"readingType": "FORECAST"}, None),
    ],
    ids=["now", "a step's mean", "watts", "a long mean", "old", "ahead", "forecast"],
)
def test_only_the_power_of_the_steps_own_instant_is_used(
    served, now, kw, period, described, wanted
):
    sun = served.http[SUN]
    start = {"start": (now + timedelta(seconds=period["start"])).isoformat()} if period else {}
    report = demand(ok(sun.get(f"{OPENADR}/events"))[0], kw, **period | start)
    report["payloadDescriptors"] = [{"payloadType": "DEMAND"} | described]
    ok(sun.post(f"{OPENADR}/reports", json=report), 201)
    assert told(served).get(SUN) == wanted


def test_every_response_is_valid_by_the_specifications_own_file(served, data_file):
    spec = yaml.safe_load(data_file("openadr/openadr3.yaml").read_text(encoding="utf-8"))
    sun, nobody = served.http[SUN], served.http[None]
    event = ok(sun.get(f"{OPENADR}/events"))[0]
    stray = demand(
        event,
        {"Roof": 1},
        start="2025-06-02T12:00:00+02:00",
        duration="PT0.5S",
        randomizeStart=None,
    )
    stray["payloadDescriptors"] = [
        {"payloadType": "DEMAND", "objectType": "EVENT_PAYLOAD_DESCRIPTOR"}
    ]
    stray["resources"][0]["intervalPeriod"] = None
    posted = sun.post(f"{OPENADR}/reports", json=stray)
    ids = {
        "eventID": event["id"],
        "programID": event["programID"],
        "reportID": ok(posted, 201)["id"],
    }
    form = served.clients.add(SUN, "aggregator") | {"grant_type": "client_credentials"}
    answers = [("/reports", posted), ("/events", sun.get(f"{OPENADR}/events?limit=51"))]
    for data in (form, form | {"client_secret": "x"}, form | {"grant_type": "password"}):
        answers.append(("/auth/token", nobody.post(f"{OPENADR}/auth/token", data=data)))
    for path, operations in spec["paths"].items():
        for way in operations.keys() & {"get", "post", "put", "delete"}:
            for client, known in ((sun, ids), (sun, {}), (nobody, {}), (served.http["viewer"], {})):
                names = dict.fromkeys((*ids, "subscriptionID", "venID", "resourceID"), "x") | known
                answers.append((path, client.request(way, OPENADR + path.format(**names))))

    def validator(schema):
        whole = schema | {"components": spec["components"]}
        return OAS30Validator(whole, format_checker=oas30_format_checker)

    for path, answer in answers:
        listed = spec["paths"][path][answer.request.method.lower()]["responses"]
        status = str(answer.status_code)
        # For a few routes, the file forgets the refusal of a client that lacks the right.
        assert status in listed or status in ("401", "403"), (path, answer.request.method)
        described = listed.get(status, {"$ref": "/forbidden"})
        if "$ref" in described:
            described = spec["components"]["responses"][described["$ref"].split("/")[-1]]
        validator(described["content"]["application/json"]["schema"]).validate(answer.json())
    assert {answer.status_code for _, answer in answers} == {200, 201, 400, 401, 403, 404}
    assert not validator({"$ref": "#/components/schemas/report"}).is_valid(posted.json() | stray)
