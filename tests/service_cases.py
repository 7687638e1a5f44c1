"""A small feeder for the live utility, and the real server on loopback, on a clock that we set."""

import copy
import json
import logging
import multiprocessing
import os
import ssl
import sys
import warnings
from contextlib import ExitStack, closing
from datetime import datetime, timezone
from functools import cache

import httpx
import pandapower as pp
import pandas as pd
from cases import chain
from click.testing import CliRunner

import pp_netsafe as ns
from pp_netsafe.cli.program import main
from pp_netsafe.pages import status_page
from pp_netsafe.service import (
    Clients,
    Desk,
    IsoClock,
    LiveOptions,
    Record,
    RecordedUtility,
    Setup,
    Stepper,
    web,
)
from pp_netsafe.study import CaseOptions
from pp_netsafe.utility import Settings

DT_S, NOON = 10.0, datetime(2025, 6, 2, 12, tzinfo=timezone.utc).timestamp()
VOLT, SUN = "Volt <b>&amp;</b>", "Sun"  # Volt has the fleet too
FAR_END = "<img src=x onerror=alert(1)> Hill"
LOAD_MW = 0.5
OPEN = [{"element_type": "switch", "element": "second circuit", "closed": False}]
REPORT = {"w_on": 0.004, "w_off": 0.008}
OPENADR = web.OPENADR
_TLS = ssl.create_default_context()  # which takes long to make for each client


def feeder(n_tcls=60, n_more=0, flexible=True):
    """Two circuits lead to bus 1, and one line on to bus 2. A switch opens the second circuit."""
    return copy.deepcopy(_feeder(n_tcls, n_more, flexible))


@cache
def _feeder(n_tcls, n_more, flexible):
    net = chain(3, r_ohm=2.0, x_ohm=1.0, load_mw=LOAD_MW)
    net.bus.name, net.line.length_km = ["Substation", "Mill", FAR_END], [1.0, 0.5]
    second = pp.create_line_from_parameters(net, 0, 1, 1.0, 2.0, 1.0, 0.0, 1.0)
    pp.create_switch(net, 0, second, "l", name="second circuit")
    if n_tcls:
        ns.create_tcl_fleet(net, 2, n_tcls)
    if flexible:
        depot = pp.create_load(net, 2, 0.0, name="Depot")
        ns.set_flexible(
            net, "load", depot, aggregator=VOLT, min_p_mw=0, max_p_mw=2.5, guaranteed_p_mw=0.02
        )
        roof = pp.create_sgen(net, 2, 0.0, name="Roof")
        ns.set_flexible(net, "sgen", roof, aggregator=SUN, min_p_mw=0, max_p_mw=0.3)
        cellar = pp.create_storage(net, 1, 0.0, 1.0, name="Cellar")
        ns.set_flexible(net, "storage", cellar, aggregator=SUN, min_p_mw=-0.15, max_p_mw=0.15)
    if n_more:
        more = pp.create_loads(net, [1] * n_more, 0.0, name=[f"Car {k}" for k in range(n_more)])
        ns.set_flexible(net, "load", more, aggregator=VOLT, min_p_mw=0, max_p_mw=0.001)
    return net


def meters(net, time_s, share=1.0):
    """A reading of the net as it stands, with its other load at `share`."""
    rows = net.load[net.load.in_service]
    factor = rows.scaling * rows.index.map(lambda row: share if row < 2 else 1.0)
    total = rows[["p_mw", "q_mvar"]].mul(factor, axis=0).groupby(rows.bus).sum()
    return ns.MeterReading(time_s, total.p_mw, total.q_mvar).to_dict()


def history(kw, days=10):
    """A meter export of the two loads, as CSV."""
    times = pd.date_range("2025-05-01", periods=48 * days, freq="30min", name="time")
    swing = 1 + 0.1 * pd.Series(range(len(times)), times).map(lambda k: k * 7919 % 13 / 6 - 1)
    return pd.DataFrame({"Mill (kW)": kw * swing, f"{FAR_END} (kW)": kw * swing}).to_csv().encode()


def as_text(lines):
    return "".join(f"{one if isinstance(one, str) else json.dumps(one)}\n" for one in lines)


def call(*args, lines=(), status=0):
    """Run the program here. Return its result, with each line of its output as `answers`."""
    result = CliRunner().invoke(
        main, list(map(str, args)), input=as_text(lines), catch_exceptions=False
    )
    assert result.exit_code == status, result.output
    result.answers = [json.loads(one) for one in result.stdout.splitlines() if one[:1] == "{"]
    return result


def saved(net, folder):
    pp.to_json(net, path := str(folder / "net.json"))
    return path


def set_up(folder, net, *, seed=0, hours=0.5, epsilon=0.05, **case):
    """Make a state folder for `Served`."""
    case = CaseOptions(**case or {"load_std": 0.1, "persistence": 0.9})
    options = LiveOptions(hours=hours, fleet_aggregator=VOLT)
    setup = Setup.of(
        net, case, Settings(seed=seed, epsilon=epsilon), options, {"net": ["net.json", "0"]}
    )
    with closing(Record(folder, writing=True)) as record:
        RecordedUtility.begin(setup, IsoClock(zone="UTC").at(NOON), lambda: record)
    return folder


class Served(ExitStack):
    """What `serve` runs, but it works only when `go_to` moves its clock."""

    def __init__(self, folder, port=0, listener=None, **access):
        super().__init__()
        self.folder, self.now = folder, NOON
        self.record = self.enter_context(closing(Record(folder, writing=True)))
        self.clients = self.enter_context(closing(Clients(folder)))
        self.stepper = Stepper(RecordedUtility.resume(self.record), lambda: self.now)
        access = web.Access(**{"max_rate": 1e5} | access)
        self.app = web.create_app(Desk(self.stepper), self.clients, access, status_page.html)
        self.url = self.enter_context(web.Server(self.app, listener or web.Listener(port=port))).url

    def go_to(self, now, work=True):
        self.now = now
        while work and self.stepper.work():
            pass

    def step(self):
        """Take the next step, and stop the clock where its answers have just come."""
        self.go_to((self.now / DT_S - 0.25) // 1 * DT_S + 1.25 * DT_S)
        assert not self.stepper.problems

    def client(self, name=None, role="aggregator"):
        credentials = name and self.clients.add(name, role)
        return self.enter_context(closing(logged_in(self.url, credentials)))


def logged_in(url, credentials):
    """Return an HTTP client with a token, or for None without one."""
    client = httpx.Client(base_url=url, trust_env=False, verify=_TLS, timeout=60)
    if credentials:
        form = credentials | {"grant_type": "client_credentials"}
        token = client.post(f"{OPENADR}/auth/token", data=form).json()["access_token"]
        client.headers["Authorization"] = f"Bearer {token}"
    return client


def send_all(served, http, share=1.0, net=None):
    """Send a reading, a report and the devices' power."""
    ok(http["operator"].post("/api/readings", json=meters(net or feeder(), served.now, share)))
    ok(http[VOLT].post("/api/fleet-reports", json=REPORT))
    ok(http[VOLT].post("/api/power", json={"kw": {"Depot": 0}}))
    ok(http[SUN].post("/api/power", json={"kw": {"Roof": 0, "Cellar": 0}}))


def tell_all(served, http, share=1.0):
    """Send all that at the next step's instant, and take the step."""
    served.go_to((served.now / DT_S + 0.75) // 1 * DT_S, work=False)
    send_all(served, http, share)
    served.step()


def everyone(served):
    """Return a client of each role, by its name, and under None one that has no token."""
    roles = {"operator": "operator", "viewer": "viewer", VOLT: "aggregator", SUN: "aggregator"}
    return {name: served.client(name, role) for name, role in roles.items()} | {
        None: served.client()
    }


def ok(response, status=200):
    assert response.status_code == status, response.text
    return response.json()


def spans(event):
    """Return an event's intervals as their start, end, import and export."""
    found = []
    for one in event["intervals"]:
        start = pd.Timestamp(one["intervalPeriod"]["start"])
        end = start + pd.Timedelta(one["intervalPeriod"]["duration"])
        values = {payload["type"][:6]: payload["values"][0] for payload in one["payloads"]}
        found.append((start.timestamp(), end.timestamp(), values["IMPORT"], values["EXPORT"]))
    return found


def limits_at(events, device, now):
    """Return the import and export in kW that a VEN takes from its events."""
    own = sorted((one for one in events if device in one["targets"]), key=lambda e: e["priority"])
    return next(one[2:] for event in own for one in spans(event) if one[0] <= now < one[1])


def demand(event, kw, **period):
    """Return a report of each device's kW."""

    def resource(name):
        interval = {"id": 0, "payloads": [{"type": "DEMAND", "values": [kw[name]]}]}
        return {"resourceName": name, "intervals": [interval | {"intervalPeriod": period}]}

    return {"eventID": event["id"], "clientName": "ven", "resources": [*map(resource, kw)]}


@cache
def _forks():
    """Processes that begin with the package imported, so that a test can afford to kill many."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["pp_netsafe.cli.serve", "pp_netsafe.cli.bound", "httpx"])
    return context


def in_a_process(target, *args):
    """Start `target(pipe, *args)`. Return the process, and our end of the pipe."""
    ours, theirs = _forks().Pipe()
    process = _forks().Process(target=target, args=(theirs, *args), daemon=True)
    process.start()
    theirs.close()
    return process, ours


def serving(pipe, folder, port):
    """Send the URL, and then go to each time that comes."""
    warnings.simplefilter("ignore")
    with Served(folder, port) as served:
        pipe.send(served.url)
        while order := pipe.recv():
            served.go_to(*order)
            pipe.send(served.stepper.problems)


def running(pipe, args, stdin, stdout, most_bytes=None):
    """Run the program on files, each at most `most_bytes` long, and send its exit status."""
    import resource

    if most_bytes:
        resource.setrlimit(resource.RLIMIT_FSIZE, (most_bytes, most_bytes))
    logging.getLogger("pandapower").setLevel(logging.ERROR)
    errors = stdout.with_suffix(".err")
    with stdin.open() as sys.stdin, stdout.open("w") as sys.stdout, errors.open("w") as sys.stderr:
        try:
            main(list(map(str, args)))
        except SystemExit as end:
            sys.stderr.flush()
            pipe.send(end.code)
            os._exit(0)
