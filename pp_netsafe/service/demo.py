"""A synthetic feeder with two aggregators, played beside the service.

The utility is set up from ordinary files, which a pilot can take for examples. The feeder's true
flow is pandapower's.
"""

import json
import logging
import math
import threading
from pathlib import Path
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from pp_netsafe.aggregator import Aggregator
from pp_netsafe.common.arrays import Floats
from pp_netsafe.errors import NetSafeError
from pp_netsafe.fleet import Devices, Thermal, baseline_mw, create_tcl_fleet, device_columns
from pp_netsafe.io import own_copy, write_table, write_text
from pp_netsafe.messages import is_fleet
from pp_netsafe.service.clients import AGGREGATOR, OPERATOR, Clients
from pp_netsafe.service.desk import Desk

FILE = "demo.json"
OF_FLEETS, OF_PLANTS = "Plug and Heat", "Sunny Roofs"
_ROADS, _N_STATIONS = ("Mill Road", "Church Lane"), 5
_STATION_KW, _Q_PER_P, _SPREAD, _MEMORY_S = 260.0, 0.3, 0.08, 1800.0
_DAY = {0: 0.55, 4: 0.45, 8: 0.8, 15: 0.75, 19: 1.0, 22: 0.8}  # the load's share, by the hour
_HISTORY_DAYS = 21
# By kind: its aggregator, its name, the stations of each road that have one, and its kW.
_DEVICES = {
    "charger": (OF_FLEETS, "Depot", (2, 3, 4, 5), 700.0, 20.0),
    "pv": (OF_PLANTS, "Roofs", (3, 4, 5), 900.0, 0.0),
    "battery": (OF_PLANTS, "Battery", (4,), 300.0, 0.0),
}
_LOG = logging.getLogger(__name__)


def _ring() -> pp.pandapowerNet:
    """Return two roads from one substation, with an open tie between their ends."""
    net = pp.create_empty_network()
    source, ends = pp.create_bus(net, 10.0, name="Substation"), []
    pp.create_ext_grid(net, source, vm_pu=1.02)
    cable = {"length_km": 1.6, "std_type": "NA2XS2Y 1x95 RM/25 12/20 kV"}
    for road in _ROADS:
        above = source
        for number in range(1, _N_STATIONS + 1):
            bus = pp.create_bus(net, 10.0, name=(name := f"{road} {number}"))
            line = pp.create_line(net, above, bus, name=f"to {name}", **cable)
            pp.create_load(net, bus, _STATION_KW / 1e3, _Q_PER_P * _STATION_KW / 1e3, name=name)
            if number == _N_STATIONS:
                pp.create_switch(net, above, line, "l", name=f"{road} end")
            above = bus
        ends.append(above)
    tie = pp.create_line(net, *ends, name="tie", **cable)
    pp.create_switch(net, ends[0], tie, "l", closed=False, name="tie")
    for bus in net.bus.index[1:]:
        create_tcl_fleet(net, bus, 30)
    return net


def _usual_kw(hour: Any) -> Any:
    return _STATION_KW * np.interp(hour, list(_DAY), list(_DAY.values()), period=24)


def _next_scores(scores: Floats, step_s: float, rng: np.random.Generator) -> Floats:
    kept = math.exp(-step_s / _MEMORY_S)
    return kept * scores + math.sqrt(1 - kept**2) * rng.standard_normal(len(scores))


def files(folder: Path) -> dict[str, str]:
    """Return the demo's files, by the option that takes each."""
    names = {"net": "net.json"} | {one: f"{one}.csv" for one in ("flexible", "sensors", "history")}
    return {option: str(folder / "demo" / name) for option, name in names.items()}


def write_files(folder: Path) -> None:
    """Write the net, its devices and sensors, and some weeks of its meters."""
    net, paths, rng = _ring(), files(folder), np.random.default_rng(0)
    Path(paths["net"]).parent.mkdir(exist_ok=True)
    write_text(pp.to_json(net), paths["net"])
    devices = [
        (f"{name} {road} {number}", aggregator, kind, f"{road} {number}", rated_kw, guaranteed_kw)
        for kind, (aggregator, name, numbers, rated_kw, guaranteed_kw) in _DEVICES.items()
        for road in _ROADS
        for number in numbers
    ]
    columns = ["name", "aggregator", "kind", "bus", "rated_kw", "guaranteed_kw"]
    write_table(pd.DataFrame(devices, columns=columns), paths["flexible"])
    sensors = [(kind, "line", f"to {road} 1", "from", 0.005) for road in _ROADS for kind in "pq"]
    sensors += [("v", "bus", f"{road} {_N_STATIONS}", "", 0.0005) for road in _ROADS]
    columns = ["measurement_type", "element_type", "element", "side", "std_dev"]
    write_table(pd.DataFrame(sensors, columns=columns), paths["sensors"])
    today = pd.Timestamp.today().normalize()
    first = today - pd.Timedelta(days=_HISTORY_DAYS)
    times = pd.date_range(first, today, freq="15min", inclusive="left")
    names = net.load["name"][~is_fleet(net)]
    scores: list[Floats] = [rng.standard_normal(len(names))]
    while len(scores) < len(times):
        scores.append(_next_scores(scores[-1], 900, rng))
    kw = _usual_kw(times.hour + times.minute / 60)[:, None] * (1 + _SPREAD * np.array(scores))
    history = pd.DataFrame(kw.round(1), times.rename("time"), [f"{name} (kW)" for name in names])
    write_table(history, paths["history"], index=True)


def write_credentials(folder: Path, clients: Clients, url: str, openadr: str) -> Path:
    """Write where the demo is, and who can use it. Credentials that still work are kept."""
    path = folder / FILE
    try:
        earlier = json.loads(path.read_text(encoding="utf-8"))
        known = earlier["aggregators"] | {OPERATOR: earlier[OPERATOR]}
    except (OSError, ValueError, LookupError, TypeError):
        known = {}

    def credentials(name: str, role: str) -> dict[str, str]:
        own = known.get(name)
        return own if own and clients.with_secret(*own.values()) else clients.add(name, role)

    aggregators = {name: credentials(name, AGGREGATOR) for name in (OF_FLEETS, OF_PLANTS)}
    found = {"url": url + openadr, "aggregators": aggregators, "status_page": url}
    write_text(
        json.dumps(found | {OPERATOR: credentials(OPERATOR, OPERATOR)}, indent=2), path, mode=0o600
    )
    return path


class Demo:
    """The sensors and both aggregators. They use the `Desk` as the routes do."""

    def __init__(self, desk: Desk, folder: Path) -> None:
        self._desk, self._rng, self._dt_s = desk, np.random.default_rng(), desk.stepper.dt_s
        net = pp.from_json(files(folder)["net"])
        columns = device_columns(net.tcl_device, np.arange(len(net.tcl_device)))
        self._tcls = Devices(Thermal(columns), columns, self._dt_s)
        self._fleet_of_tcl = np.repeat(np.arange(len(net.tcl)), net.tcl.n_devices)
        self._aggregator = Aggregator(net.tcl, net.tcl_device, dt_s=self._dt_s)
        self._baseline_mw, self._stations = baseline_mw(net), net.load.index[~is_fleet(net)]
        self._scores: Floats = self._rng.standard_normal(len(self._stations))
        self._kw = np.zeros(len(desk.setup.devices))

    def run(self, stop: threading.Event) -> None:
        """Read the sensors at each step's instant, and follow the answers once they hold."""
        clock = self._desk.stepper.time_s
        while True:
            time_s = math.ceil(clock() / self._dt_s) * self._dt_s
            for steps, act in ((0.0, self.measure), (0.6, self.follow)):
                if stop.wait(max(time_s + steps * self._dt_s - clock(), 0)):
                    return
                try:
                    act(time_s)
                except (NetSafeError, pp.LoadflowNotConverged) as error:
                    _LOG.warning("The demo's feeder has missed a step: %s", error)

    def _hour(self, time_s: float) -> float:
        return (time_s + self._desk.stepper.answers.clock.shift_s) / 3600 % 24

    def measure(self, time_s: float) -> None:
        """Solve the feeder as the operator has last set it, and send all that is read."""
        desk, devices = self._desk, self._desk.setup.devices
        net, at = own_copy(desk.stepper.utility.live.net), desk.zero_s + time_s
        self._scores = _next_scores(self._scores, self._dt_s, self._rng)
        p_mw = _usual_kw(self._hour(time_s)) * (1 + _SPREAD * self._scores) / 1e3
        net.load.loc[self._stations, ["p_mw", "q_mvar"]] = np.outer(p_mw, [1, _Q_PER_P])
        for column, rated in zip(("p_mw", "q_mvar"), self._tcls.thermal.rated, strict=True):
            net.load.loc[is_fleet(net), column] = np.bincount(
                self._fleet_of_tcl, rated * self._tcls.on
            )
        for (table, row), kw in zip(devices.keys, self._kw, strict=True):
            net[table].at[row, "p_mw"] = kw / 1e3
        pp.runpp(net, numba=False)
        measured = {}
        for index, one in desk.setup.sensors.iterrows():  # type: ignore[union-attr]
            column = {"p": "p_from_mw", "q": "q_from_mvar", "v": "vm_pu"}[one.measurement_type]
            value = net[f"res_{one.element_type}"].at[one.element, column]
            measured[str(index)] = self._rng.normal(value, one.std_dev)
        desk.reading("demo", {"time_s": at, "measured": measured})
        for name, own in devices.of.items():
            desk.power(name, {device: float(self._kw[row]) for device, row in own.items()}, at)
        self._aggregator.observe(self._tcls.p_mw())
        desk.report(OF_FLEETS, self._aggregator.report(at).to_dict())

    def follow(self, time_s: float) -> None:
        """Let each aggregator take what it wants, as far as its limits allow."""
        desk, answers = self._desk, self._desk.stepper.answers
        devices, hour = answers.devices, self._hour(time_s)
        for name, own in devices.of.items():
            desk.heard(name)
            desk.sent(answers, name, list(own.values()))
        swing = np.sin(2 * np.pi * (time_s / 600 + np.arange(len(devices)) / 7))
        sun = max(math.sin(math.pi * (hour - 6) / 12), 0.0)
        kinds = np.array(devices.kinds)
        share = np.select([kinds == "pv", kinds == "battery"], [sun, swing], 0.6 + 0.4 * swing)
        limits = answers.at(time_s + self._dt_s).range_kw
        self._kw = np.clip(share * devices.whole[:, 1], *limits.T)
        allowed, command = desk.command_set(OF_FLEETS), 0.0
        if allowed and allowed.valid_until_s and allowed.valid_until_s > desk.stepper.now():
            reference_mw = self._baseline_mw * (1 + 0.2 * math.sin(2 * math.pi * time_s / 300))
            command = self._aggregator.command(reference_mw, allowed)
        coming = self._tcls.uncommanded()
        self._tcls.advance(coming, coming.modes(command, self._rng.random(len(coming.on))))
