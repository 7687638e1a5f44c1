"""Measure the live service on loopback, with 50 aggregators on the 56-bus feeder. All is synthetic.

    python benchmarks/service.py latency [--seconds 180] [--dt 2]
    python benchmarks/service.py memory [--steps 20000]

`latency` runs `pp-netsafe serve` on the machine's clock. Each aggregator polls its OpenADR events
every second, and sends a report each step. The peer is the same web framework with nothing to do
but send the same bytes. `memory` runs the same service on a clock that jumps from step to step.
"""

import argparse
import http.client
import json
import math
import multiprocessing
import socket
import subprocess
import sys
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
import uvicorn
from fastapi import FastAPI, Response
from prometheus_client.parser import text_string_to_metric_families

import pp_netsafe as ns
from pp_netsafe.service import Clients, Record

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from service_cases import (
    DT_S,
    NOON,
    OPENADR,
    REPORT,
    VOLT,
    demand,
    in_a_process,
    logged_in,
    ok,
    serving,
    set_up,
)

NAMES = [VOLT, *(f"Aggregator {k}" for k in range(2, 51))]
LEVEL, STD, PERSISTENCE = 0.4, 0.1, 0.9
EVENTS = f"{OPENADR}/events"


def feeder():
    """Each aggregator has a charger and a PV plant, and the first has the fleets too."""
    net = ns.networks.feeder56()
    ns.populate_tcl_fleets(net, share=0.1)
    buses = np.resize(net.load.bus.unique(), len(NAMES))
    for table, create, name in (("load", pp.create_loads, "EV"), ("sgen", pp.create_sgens, "PV")):
        rows = create(net, buses, 0.0, name=name)
        ns.set_flexible(net, table, rows, aggregator=NAMES, min_p_mw=0, max_p_mw=0.15)
    return net


class Meters:
    def __init__(self, net):
        self.rows, self.rng = net.load, np.random.default_rng(0)
        self.scores = self.rng.normal(size=len(net.load))

    def read(self, time_s):
        news = self.rng.normal(size=len(self.scores)) * math.sqrt(1 - PERSISTENCE**2)
        self.scores = PERSISTENCE * self.scores + news
        share = np.where(self.rows.tcl_id.isna(), LEVEL * (1 + STD * self.scores), 1)
        total = self.rows[["p_mw", "q_mvar"]].mul(share, axis=0).groupby(self.rows.bus).sum()
        return ns.MeterReading(time_s, total.p_mw, total.q_mvar).to_dict()


def credentials(folder):
    with closing(Clients(folder)) as clients:
        made = {name: clients.add(name, "aggregator") for name in NAMES}
        return made | {"operator": clients.add("scada", "operator")}


def metrics(operator):
    families = text_string_to_metric_families(operator.get("/metrics").text)
    return {one.name: one.value for family in families for one in family.samples}


def poll(port, token, report, dt_s, until, seed):
    """Return the kind, the start and the duration of each request of one aggregator.

    A poll's duration counts from when it was due, so that a stall cannot hide the polls it delays.
    """
    wire, found = http.client.HTTPConnection("127.0.0.1", port), []
    rng, first = np.random.default_rng(seed), math.ceil(time.time())
    polls = [(one + rng.uniform(0, 0.9), "poll") for one in range(first, int(until))]
    steps = range(math.ceil(first / dt_s), int(until / dt_s))
    for due, kind in sorted(
        [*polls, *((dt_s * k + rng.uniform(-0.5, 0), "report") for k in steps)]
    ):
        time.sleep(max(due - time.time(), 0))
        request = (
            ("GET", EVENTS, None) if kind == "poll" else ("POST", f"{OPENADR}/reports", report)
        )
        wire.request(*request, {"Authorization": token})
        (answer := wire.getresponse()).read()
        assert answer.status in (200, 201), answer.status
        found.append((kind, due, time.time() - due))
    return found


def load(port, tokens, reports, dt_s, seconds):
    until = time.time() + seconds
    with ThreadPoolExecutor(len(NAMES)) as pool:
        runs = [
            pool.submit(poll, port, tokens[name], reports[name], dt_s, until, seed)
            for seed, name in enumerate(NAMES)
        ]
    return pd.DataFrame([row for run in runs for row in run.result()], columns=["kind", "at", "s"])


def idle_peer(listening, page):
    app = FastAPI()

    @app.api_route("/{path:path}", methods=["GET", "POST"])
    async def anything():
        return Response(page)

    uvicorn.Server(uvicorn.Config(app, log_level="error")).run([listening])


def feed(clients, net, dt_s, stop):
    meters = Meters(net)
    while not stop.wait(dt_s - time.time() % dt_s):
        ok(clients["operator"].post("/api/readings", json=meters.read(time.time())))
        ok(clients[VOLT].post("/api/fleet-reports", json=REPORT))


def latency(folder, seconds, dt_s):
    net, made, stop = feeder(), credentials(folder), threading.Event()
    pp.to_json(net, path := str(folder / "net.json"))
    args = ["serve", path, "--state", folder, "--port", 0, "--dt", dt_s, "--fleet-aggregator", VOLT]
    args += ["--load-level", LEVEL, "--load-std", STD, "--persistence", PERSISTENCE]
    args += ["--local-zone", "UTC"]  # so that the steps are at multiples of dt since 1970
    command = [sys.executable, "-m", "pp_netsafe", *map(str, args)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            url = server.stdout.readline().split()[-1].rstrip("/")
            clients = {name: logged_in(url, own) for name, own in made.items()}
            tokens = {name: one.headers["Authorization"] for name, one in clients.items()}
            first = {name: ok(clients[name].get(EVENTS))[0] for name in NAMES}
            reports = {name: json.dumps(demand(first[name], {"EV": 0, "PV": 0})) for name in NAMES}
            (feeding := threading.Thread(target=feed, args=(clients, net, dt_s, stop))).start()
            ours = load(int(url.split(":")[-1]), tokens, reports, dt_s, seconds)
            stop.set()
            feeding.join()
            counts, page = metrics(clients["operator"]), clients[VOLT].get(EVENTS).content
        finally:
            stop.set()
            server.terminate()
    with closing(Record(folder, writing=False)) as record:
        steps = [row for row in record.rows_after(0) if "step" in row.entry][1:]
    ended = np.array([row.given for row in steps])
    began = (ended / dt_s - 0.25) // 1 * dt_s + dt_s / 4
    start, end = ours["at"].to_numpy()[:, None], (ours["at"] + ours.s).to_numpy()[:, None]
    is_busy = ((start < ended) & (end > began)).any(axis=1)
    with socket.create_server(("127.0.0.1", 0)) as listening:
        listening.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        peer = multiprocessing.get_context("spawn").Process(
            target=idle_peer, args=(listening, page)
        )
        peer.start()
        logged_in(f"http://127.0.0.1:{listening.getsockname()[1]}", None).get("/")
        idle = load(listening.getsockname()[1], tokens, reports, dt_s, seconds / 3)
        peer.terminate()
    is_poll, of_peer = ours.kind == "poll", idle.s[idle.kind == "poll"]
    print("| Requests | Number | Median | 99th percentile | Over the peer's | Slowest |")
    for name, times in {
        "all polls": ours.s[is_poll], "polls during a step": ours.s[is_poll & is_busy],
        "reports": ours.s[~is_poll], "the idle peer's polls": of_peer,
    }.items():  # fmt: skip
        middle, high, top = 1e3 * times.quantile([0.5, 0.99, 1])
        ratio = high / 1e3 / of_peer.quantile(0.99)
        cells = f"{middle:.1f} ms | {high:.1f} ms | {ratio:.1f} | {top:.0f} ms"
        print(f"| {name} | {len(times):,} | {cells} |")
    n_bounded = sum(bool(row.answer["step"]["envelopes"]["binding"]) for row in steps)
    print(
        f"{len(steps)} steps of {dt_s:g} s, {n_bounded} with a binding limit, took a median of "
        f"{np.median(ended - began):.2f} s and at most {(ended - began).max():.2f} s. Late: "
        f"{counts['pp_netsafe_late_steps_total']:.0f}. Failed: "
        f"{counts['pp_netsafe_failed_steps_total']:.0f}. A page has {len(page) / 1e3:.0f} kB."
    )


def memory(folder, n_steps):
    """Five aggregators in turn poll and report each step, and the source moves every 500 steps."""
    net, case = feeder(), {"load_level": LEVEL, "load_std": STD, "persistence": PERSISTENCE}
    set_up(folder, net, hours=6, epsilon=0.2, **case)  # fewer scenarios shorten the run
    made, meters = credentials(folder), Meters(net)
    with closing(Record(folder, writing=True)) as record:
        record.keep_for(300 / 86_400)  # by the machine's clock
    process, pipe = in_a_process(serving, folder, 0)
    url, resident = pipe.recv(), []

    def go_to(now, work):
        pipe.send((now, work))
        assert pipe.recv() == {}

    for step in range(n_steps):
        go_to(now := NOON + step * DT_S, False)
        if step % 300 == 0:  # before the tokens expire
            clients = {name: logged_in(url, own) for name, own in made.items()}
        ok(clients["operator"].post("/api/readings", json=meters.read(now)))
        ok(clients[VOLT].post("/api/fleet-reports", json=REPORT))
        for name in NAMES[step % 10 :: 10] if step else ():
            event = ok(clients[name].get(EVENTS))[0]
            report = demand(event, {"EV": 0, "PV": 0})
            ok(clients[name].post(f"{OPENADR}/reports", json=report), 201)
        if step % 500 == 499:
            change = {"element_type": "ext_grid", "element": 0, "vm_pu": 1 + step % 7 / 1e3}
            ok(clients["operator"].post("/api/changes", json=[change]))
        go_to(now + DT_S / 4, True)
        if (step + 1) % (n_steps // 20) == 0:
            resident.append(metrics(clients["operator"])["process_resident_memory_bytes"] / 1e6)
            size = (folder / "record.sqlite").stat().st_size / 1e6
            print(
                f"step {step + 1:6,}: {resident[-1]:.1f} MB resident, record {size:.0f} MB",
                flush=True,
            )
    process.kill()
    print(f"The end over the first quarter's end: {resident[-1] / resident[4]:.3f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["latency", "memory"])
    parser.add_argument("--seconds", type=float, default=180)
    parser.add_argument("--dt", type=float, default=2)
    parser.add_argument("--steps", type=int, default=20_000)
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        if given.what == "latency":
            latency(Path(scratch), given.seconds, given.dt)
        else:
            memory(Path(scratch), given.steps)
