"""Who may do what, and what the server refuses."""

import json
import re
import socket
import ssl

import httpx
import pytest
import trustme
from hypothesis import given
from hypothesis import strategies as st
from jsonschema import Draft202012Validator
from prometheus_client.parser import text_string_to_metric_families
from service_cases import (
    OPEN,
    OPENADR,
    REPORT,
    SUN,
    VOLT,
    Served,
    call,
    demand,
    everyone,
    feeder,
    history,
    logged_in,
    meters,
    ok,
    set_up,
    tell_all,
)

from pp_netsafe.errors import InputError
from pp_netsafe.service import web

AGGREGATORS, WATCHERS = {VOLT, SUN}, {"operator", "viewer"}
ANYONE = {*AGGREGATORS, *WATCHERS, None}
ALLOWED = {
    "GET /api/envelopes": AGGREGATORS, "GET /api/command-set": AGGREGATORS,
    "POST /api/fleet-reports": AGGREGATORS, "POST /api/power": AGGREGATORS,
    "PUT /api/requests": AGGREGATORS, "POST /api/readings": {"operator"},
    "POST /api/changes": {"operator"}, "PUT /api/history": {"operator"},
    "GET /api/status": WATCHERS, "GET /metrics": WATCHERS, "GET /health": ANYONE,
    f"GET {OPENADR}/auth/server": ANYONE, f"POST {OPENADR}/auth/token": ANYONE,
    f"POST {OPENADR}/reports": AGGREGATORS,
} | {
    f"GET {OPENADR}/{path}": AGGREGATORS
    for path in (
        "programs", "programs/{programID}", "events", "events/{eventID}", "reports",
        "reports/{reportID}", "subscriptions", "vens", "resources", "notifiers",
    )
}  # fmt: skip


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return set_up(tmp_path_factory.mktemp("state"), feeder())


@pytest.fixture
def served(folder):
    with Served(folder) as served:
        served.now = max(
            served.now, served.stepper.answers.clock.epoch_s + served.stepper.answers.time_s + 3
        )
        served.http = everyone(served)
        tell_all(served, served.http)
        yield served


def test_every_route_as_every_role_and_with_no_token(served):
    described = ok(served.http[None].get("/openapi.json"))["paths"]
    assert {f"{way.upper()} {path}" for path in described for way in described[path]} == set(
        ALLOWED
    )
    served.http["forged"] = served.client()
    served.http["forged"].headers["Authorization"] = f"Bearer {'0' * 64}"
    n_entries = served.record.last_number()
    for route, allowed in ALLOWED.items():
        way, path = route.split()
        assert ("security" in described[path][way.lower()]) == (allowed != ANYONE)
        for name, client in served.http.items():
            body = None if way == "GET" else OPEN if name != "operator" else {}
            status = client.request(way, path, json=body).status_code
            if name in allowed or allowed == ANYONE:
                assert status in (200, 400, 404), (route, name)
            else:
                assert status == (401 if name in (None, "forged") else 403), (route, name)
    for name, client in served.http.items():
        assert client.get("/").status_code == (200 if name in WATCHERS else 303)
        assert client.get("/login").status_code == 200
        assert [client.post(path).status_code for path in ("/login", "/logout")] == [403, 303]
        assert client.delete(f"{OPENADR}/events/x").status_code == (
            401 if name in (None, "forged") else 403
        )
    assert served.record.last_number() == n_entries
    assert {one.kind for one in served.record.inbox()} <= {"contacts"}


def test_an_aggregator_learns_nothing_of_the_net_or_of_another(served):
    sun, volt = served.http[SUN], served.http[VOLT]
    (of_volt, _), own = (ok(one.get(f"{OPENADR}/events")) for one in (volt, sun))
    report = ok(volt.post(f"{OPENADR}/reports", json=demand(of_volt, {"Depot": 1})), 201)

    def probes(device, event, report):
        found = [
            sun.get(f"{OPENADR}/events", params={"targets": device}),
            sun.get(f"{OPENADR}/events/{event}"),
            sun.get(f"{OPENADR}/reports/{report}"),
            sun.get(f"{OPENADR}/reports", params={"eventID": event}),
            sun.post(f"{OPENADR}/reports", json=demand({"id": event}, {"Roof": 1})),
            sun.post(f"{OPENADR}/reports", json=demand(own[0], {device: 1})),
            sun.post("/api/power", json={"kw": {device: 1}}),
            sun.put("/api/requests", json=[{"device": device}]),
        ]
        return [(one.status_code, one.text.replace(device, "?")) for one in found]

    of_nobody = probes("Nowhere", "limit-0", "report-0")
    assert probes("Depot", of_volt["id"], report["id"]) == of_nobody
    assert [status for status, _ in of_nobody] == [200, 404, 404, 200, 400, 400, 400, 400]
    seen = [text for _, text in of_nobody] + [sun.post("/api/fleet-reports", json=REPORT).text]
    seen += [sun.get(route.split()[1]).text for route in ALLOWED if route.startswith("GET")]
    assert not re.findall(r"(?i)volt|depot|mill|hill|\bbus\b|vm_pu|\bline\b|circuit", "".join(seen))
    of_fleets = volt.get("/api/command-set").text + volt.get("/api/envelopes").text
    assert not re.findall(r"(?i)sun|roof|bus|vm_pu", of_fleets)


def test_tokens_expire_and_a_revoked_client_is_out_at_once(served, folder):
    add = "client", "add", "--state", folder, "--role", "aggregator"
    assert f"Give one of {VOLT!r} and 'Sun'" in call(*add, "sun", status=2).stderr
    first, second = (call(*add, SUN).answers[0] for _ in range(2))
    one, other = (logged_in(served.url, own) for own in (first, second))
    kept = b"".join(file.read_bytes() for file in folder.iterdir())
    assert first["client_id"].encode() in kept
    assert first["client_secret"].encode() not in kept
    assert one.headers["Authorization"].split()[1].encode() not in kept

    call("client", "revoke", first["client_id"], "--state", folder)
    assert [client.get("/api/envelopes").status_code for client in (one, other)] == [401, 200]
    for wrong in (first, second | {"client_secret": first["client_secret"]}):
        refused = one.post(
            f"{OPENADR}/auth/token", data=wrong | {"grant_type": "client_credentials"}
        )
        assert ok(refused, 401)["error"] == "invalid_client"
    assert re.search(
        f"{first['client_id']}.*revoked", call("client", "list", "--state", folder).stdout
    )
    assert "No client" in call("client", "revoke", "nobody", "--state", folder, status=2).stderr
    for seconds, status in ((3599, 200), (2, 401)):
        served.now += seconds
        assert other.get("/api/envelopes").status_code == status


def test_a_large_body_is_refused_before_it_is_sent(served):
    def status_line(client, path, size):
        with socket.create_connection(("127.0.0.1", httpx.URL(served.url).port), 10) as wire:
            token = client.headers.get("Authorization", "none")
            head = f"POST {path} HTTP/1.1\r\nHost: x\r\nAuthorization: {token}\r\n"
            wire.sendall(f"{head}Content-Length: {size}\r\n\r\n".encode())
            return wire.recv(12).decode()

    assert status_line(served.http[SUN], "/api/power", 1_000_001).endswith("413")
    assert status_line(served.http["operator"], "/api/readings", 16_000_001).endswith("413")
    assert status_line(served.http[None], f"{OPENADR}/auth/token", 16_001).endswith("413")
    assert status_line(served.http[None], "/api/readings", 1000).endswith("401")
    in_chunks = served.http[SUN].post("/api/power", content=iter([b" " * 600_000] * 2))
    assert "1,000,000 bytes" in ok(in_chunks, 413)["detail"]


def test_a_client_over_its_rate_is_refused_and_holds_no_other_up(folder):
    with Served(folder, max_rate=2) as served:
        http = everyone(served)
        for name in (None, SUN):
            answers = [http[name].get(f"{OPENADR}/auth/server") for _ in range(60)]
            assert answers[0].status_code == 200
            assert {one.headers["Retry-After"] for one in answers if one.status_code == 429} == {
                "1"
            }
        ok(http[VOLT].get("/api/envelopes"))


def test_bad_input_is_named_and_not_kept(served):
    operator, volt, now = served.http["operator"], served.http[VOLT], served.now
    for words, answer in {
        "not JSON": volt.post("/api/power", content=b"{"),
        "body.kw.Depot": volt.post("/api/power", json={"kw": {"Depot": "3"}}),
        "kW of 'Depot'": volt.post("/api/power", content=b'{"kw": {"Depot": NaN}}'),
        "ahead of the utility's clock": volt.post(
            "/api/power", json={"kw": {}, "time_s": now + 60}
        ),
        "Write it like": volt.post("/api/power", json={"kw": {}, "time_s": "2025-06-02T12:00:00"}),
        "each of fleets 0": volt.post("/api/fleet-reports", json=REPORT | {"w_on": {"7": 0.1}}),
        "p_mw is": volt.post("/api/fleet-reports", json=REPORT | {"p_mw": 1e300}),
        "needs a start and a later end": volt.put(
            "/api/requests", json=[{"device": "Depot", "end_s": now}]
        ),
        "9": operator.post("/api/readings", json={"p_mw": {"9": 1}, "q_mvar": {"9": 0}}),
        "--sensors": operator.post("/api/readings", json={"measured": {"0": 1}}),
        "no row 5": operator.post("/api/changes", json=[*OPEN, OPEN[0] | {"element": 5}]),
        "meters.csv": operator.put("/api/history?name=meters.csv", content=b"nothing"),
        "query.name": operator.put("/api/history?name=../meters.csv", content=history(500)),
    }.items():
        assert words in ok(answer, 400)["detail"]
    assert {one.kind for one in served.record.inbox()} <= {"contacts"}
    assert ok(operator.get("/api/status"))["changes"] == []


NUMBERS = st.sampled_from(
    [0, 1, -1, 0.5, 1e-320, 1e308, -1e308, 10**30, 1.7e9, None, "\ud800", True]
)
SHARES = NUMBERS | st.dictionaries(st.sampled_from(["0", "00", "1", "x"]), NUMBERS, max_size=2)
TIMES = NUMBERS | st.sampled_from(
    ["2025-06-02T12:00:00Z", "9999-12-31T23:59:59Z", "0001-01-01T00:00Z"]
)
REPORTS = st.fixed_dictionaries(
    {"w_on": SHARES, "w_off": st.sampled_from([0, 1])},
    optional={"held_on": SHARES, "command": NUMBERS, "p_mw": NUMBERS},
)
POWERS = st.fixed_dictionaries(
    {"kw": st.dictionaries(st.sampled_from(["Depot", "\ud800"]), NUMBERS)},
    optional={"time_s": TIMES},
)
REQUEST = st.fixed_dictionaries(
    {"device": st.just("Depot")},
    optional={"min_kw": NUMBERS, "max_kw": NUMBERS, "start_s": TIMES, "end_s": TIMES},
)
MESSAGES = st.one_of(
    st.tuples(st.just("POST /api/fleet-reports"), REPORTS),
    st.tuples(st.just("POST /api/power"), POWERS),
    st.tuples(st.just("PUT /api/requests"), st.lists(REQUEST, max_size=2)),
)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pp_netsafe.NetSafeWarning")
def test_nothing_that_an_aggregator_sends_makes_a_step_fail(tmp_path):
    with Served(set_up(tmp_path, feeder(), hours=0)) as served:
        volt = served.client(VOLT)

        @given(st.lists(MESSAGES, min_size=4, max_size=8))
        def check(messages):
            served.go_to((served.now // 10 + 1) * 10, work=False)
            for route, body in messages:
                assert volt.request(*route.split(), content=json.dumps(body)).status_code in (
                    200,
                    400,
                )
            served.step()
            ok(volt.get(f"{OPENADR}/events"))

        check()


def test_the_answers_are_as_the_openapi_description_says(served):
    volt, description = served.http[VOLT], ok(served.http[None].get("/openapi.json"))
    for answer in (
        volt.get("/api/envelopes"),
        volt.get("/api/command-set"),
        served.http["operator"].post("/api/readings", json=meters(feeder(), served.now)),
    ):
        operation = description["paths"][answer.url.path][answer.request.method.lower()]
        schema = operation["responses"]["200"]["content"]["application/json"]["schema"]
        validator = Draft202012Validator(schema | {"components": description["components"]})
        assert validator.is_valid(ok(answer))
        assert not validator.is_valid([{}])


def test_the_metrics_are_those_of_the_status(served):
    viewer = served.http["viewer"]
    families = text_string_to_metric_families(viewer.get("/metrics").text)
    found = {
        (one.name, *one.labels.values()): one.value for family in families for one in family.samples
    }
    (depot,), allowed = (
        ok(served.http[VOLT].get(f"/api/{one}")) for one in ("envelopes", "command-set")
    )
    held = next(one for one in depot["intervals"] if one["end_s"] > served.now)
    assert found["pp_netsafe_import_limit_kw", VOLT] == held["max_kw"]
    assert found["pp_netsafe_command_max",] == allowed["u_max"]
    assert found["pp_netsafe_sensors", "ok"] == 2
    assert (found["pp_netsafe_steps_total",], found["pp_netsafe_healthy",]) == (1, 1)


def test_any_address_but_loopback_needs_tls_or_a_proxy(tmp_path):
    for host in ("0.0.0.0", "::"):  # which are refused before anything is opened
        refused = call("serve", "--demo", "--state", tmp_path / "s", "--host", host, status=2)
        assert "--tls-cert" in refused.stderr
    assert not list(tmp_path.iterdir())
    assert web.Listener("0.0.0.0", behind_proxy=True).behind_proxy
    with pytest.raises(InputError, match="PEM"):
        web.Listener(tls_cert=__file__)


def test_it_serves_over_tls_and_marks_its_cookie_so(folder, tmp_path):
    authority, trusting = trustme.CA(), ssl.create_default_context()
    authority.configure_trust(trusting)
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(tmp_path / "pem")
    with (
        Served(folder, listener=web.Listener(port=0, tls_cert=str(tmp_path / "pem"))) as served,
        httpx.Client(base_url=served.url, verify=trusting, trust_env=False) as client,
    ):
        assert ok(client.get(f"{OPENADR}/auth/server"))["tokenURL"].startswith("https://127.0.0.1")
        cookie = client.post("/login", data=served.clients.add("me", "operator")).headers[
            "set-cookie"
        ]
        assert {"Secure", "HttpOnly", "SameSite=strict"} <= set(cookie.split("; "))
        assert client.get("/").status_code == 200
        assert client.post("/api/changes", json=OPEN).status_code == 401  # a cookie is no token


@pytest.mark.parametrize("behind_proxy", [False, True])
def test_only_a_stated_proxy_is_believed_about_tls(folder, behind_proxy):
    with Served(folder, listener=web.Listener(port=0, behind_proxy=behind_proxy)) as served:
        answer = served.client().get(
            f"{OPENADR}/auth/server", headers={"X-Forwarded-Proto": "https"}
        )
        assert ok(answer)["tokenURL"].startswith("https") == behind_proxy
