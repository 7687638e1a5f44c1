"""A closed loop through HTTP, in a world that shares no code with the utility's flow or load model.

Both aggregators take all that they may. The switch opens while Sun is silent, and later the server
is killed for four steps, after which Volt, with the fleet, falls silent.
"""

from contextlib import closing, suppress

import httpx
import numpy as np
import pandapower as pp
import pandas as pd
from service_cases import (
    DT_S,
    LOAD_MW,
    NOON,
    OPEN,
    OPENADR,
    SUN,
    VOLT,
    demand,
    feeder,
    in_a_process,
    limits_at,
    logged_in,
    meters,
    ok,
    serving,
    set_up,
)

import pp_netsafe as ns
from pp_netsafe.fleet import Devices, Thermal, device_columns
from pp_netsafe.service import Clients

PARTS = ("start", "sun silent", "switched", "after", "killed", "restarted", "volt silent")


class Server:
    def __init__(self, folder):
        self.folder, self.port = folder, 0
        self.start()

    def start(self):
        self.process, self.pipe = in_a_process(serving, self.folder, self.port)
        self.url = self.pipe.recv()
        self.port = httpx.URL(self.url).port

    def go_to(self, now, work=True):
        if self.process.is_alive():
            self.pipe.send((now, work))
            assert self.pipe.recv() == {}

    def kill(self):
        self.process.kill()
        self.process.join()


class World:
    def __init__(self, seed):
        self.net, self.rng = feeder(), np.random.default_rng(1000 + seed)
        columns = device_columns(self.net.tcl_device, np.arange(len(self.net.tcl_device)))
        self.tcls, self.scores = Devices(Thermal(columns), columns, DT_S), self.rng.normal(size=2)
        self.aggregator = ns.Aggregator(self.net.tcl, self.net.tcl_device)
        self.events, self.kw = {}, {VOLT: {"Depot": 0.0}, SUN: {"Roof": 0.0, "Cellar": 0.0}}

    def advance(self, now, command):
        """Move to an instant, and return the lowest voltage then."""
        net, coming = self.net, self.tcls.uncommanded()
        self.tcls.advance(coming, coming.modes(command, self.rng.random(len(coming.on))))
        self.scores = 0.9 * self.scores + np.sqrt(1 - 0.9**2) * self.rng.normal(size=2)
        for name, device in ((VOLT, "Depot"), (SUN, "Cellar")):
            self.kw[name][device] = limits_at(self.events[name], device, now)[0]
        net.load.loc[[0, 1], "p_mw"] = LOAD_MW * (1 + 0.1 * self.scores)
        net.load.loc[2, ["p_mw", "q_mvar"]] = self.tcls.thermal.rated @ self.tcls.on
        net.load.loc[3, "p_mw"] = self.kw[VOLT]["Depot"] / 1e3
        net.storage.p_mw = self.kw[SUN]["Cellar"] / 1e3
        pp.runpp(net, numba=False)
        return net.res_bus.vm_pu.min()


def closed_loop(folder, seed, n_steps, *, is_reported=True):
    """Return a row for each step, with `n_steps` of them in each part but the kill."""
    world = World(seed)
    with closing(Clients(set_up(folder, feeder(), seed=seed, hours=1))) as clients:
        made = {name: clients.add(name, "aggregator") for name in (VOLT, SUN)}
        made["operator"] = clients.add("scada", "operator")
    server, rows = Server(folder), []
    try:
        http = {name: logged_in(server.url, own) for name, own in made.items()}
        parts = [part for part in PARTS for _ in range(4 if part == "killed" else n_steps)]
        for k, part in enumerate(parts):
            now, begins = NOON + k * DT_S, parts[k - 1] != part
            if begins and part in ("killed", "restarted"):
                server.kill() if part == "killed" else server.start()
            silent = {"sun silent": SUN, "switched": SUN, "volt silent": VOLT}.get(part)
            allowed = None
            with suppress(httpx.TransportError):
                server.go_to(now, work=False)
                _send(world, http, now, silent)
                if begins and part == "switched":
                    world.net.switch.closed = False
                    ok(http["operator"].post("/api/changes", json=OPEN * is_reported))
                server.go_to(now + 0.25 * DT_S)
                for name in {VOLT, SUN} - {silent}:
                    world.events[name] = ok(http[name].get(f"{OPENADR}/events"))
                if silent != VOLT:
                    allowed = ns.CommandSet.from_dict(ok(http[VOLT].get("/api/command-set")))
                server.go_to(now + 0.3 * DT_S)
            reference_mw = 1.3 * ns.baseline_mw(world.net)
            command = world.aggregator.command(
                reference_mw, allowed or ns.CommandSet(0, 0, "free", 1, 0)
            )
            lowest = world.advance(now + DT_S, command)
            status = allowed and allowed.status
            rows.append((part, lowest, world.kw[VOLT]["Depot"], world.tcls.p_mw(), status))
    finally:
        server.kill()
    return pd.DataFrame(rows, columns=["part", "vm_pu", "depot_kw", "fleet_mw", "status"])


def _send(world, http, now, silent):
    world.aggregator.observe(world.tcls.p_mw())
    ok(http["operator"].post("/api/readings", json=meters(world.net, now)))
    for name in world.events.keys() - {silent}:
        report = demand(world.events[name][0], world.kw[name])
        ok(http[name].post(f"{OPENADR}/reports", json=report), 201)
    if silent != VOLT:
        ok(http[VOLT].post("/api/fleet-reports", json=world.aggregator.report(now).to_dict()))
