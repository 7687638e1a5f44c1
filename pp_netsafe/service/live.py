"""The live utility. It has no input or output of its own, and never changes: an *entry* of the
record leads from one state to the next, and gives an *answer*. The audit can thus do it all again.

An entry has any of these parts, which take effect in this order:

- `clock`: the new state of the clock;
- `changes`: cells of the net, and `load_model`: words for a new model, which comes beside it;
- `requests`: by aggregator, all that it now asks for;
- `step`: a `reading` and a `report`, which may be None; the `power` that is told; the aggregators
  that are `silent`; the step's `time_s`, if not theirs; and the `delay_s` until the answers hold;
- `plan`: the `most` intervals to add to the schedule, `from_s` on or else from this step.
"""

import copy
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_netsafe.common.arrays import Floats
from pp_netsafe.errors import InputError, listed
from pp_netsafe.grid import set_power
from pp_netsafe.loads import LoadModel, active_fleets
from pp_netsafe.messages import (
    BINDING_COLUMNS,
    SHARED_COLUMNS,
    FleetReport,
    MeterReading,
    fleet_table,
)
from pp_netsafe.service.answers import Answers, Plain, without_room
from pp_netsafe.service.changes import Cell, changed_net
from pp_netsafe.service.devices import hull
from pp_netsafe.service.schedule import Interval
from pp_netsafe.service.setup import Setup
from pp_netsafe.utility import SteadyEnvelopes, UtilityCore, claimed_time

_NO_ENVELOPES = pd.DataFrame(columns=[*SHARED_COLUMNS, *BINDING_COLUMNS])
_OF_ONE_STEP = ("command", "time_s", "p_mw")  # in a report
_NO_REPORT = "no report has come, so the fleets get no room to regulate"
_TOLERATED = 0.02  # of a device's size, by which a meter may read it outside its envelope


@dataclass(frozen=True, eq=False)
class LiveUtility:
    """All that has been told, learnt and answered so far."""

    answers: Answers
    loads: LoadModel | None
    net: pandapowerNet  # as it is now
    core: UtilityCore
    report: Plain | None = None  # the last one that came
    claimed_s: float | None = None  # the time that the last step's messages gave
    health: np.ndarray | None = None  # as from `Tracker.health`. It is not saved

    @classmethod
    def start(
        cls, setup: Setup, loads: LoadModel | None, state: Plain | None = None
    ) -> "LiveUtility":
        """Return a new utility, or the one whose `to_state` is given."""
        if state is None:
            return cls(Answers(setup), loads, setup.net, _core(setup, setup.net, loads))
        answers = Answers.from_state(setup, state["answers"])
        net = changed_net(setup.net, answers.changed)
        core = _core(setup, net, loads, state["core"])
        return cls(answers, loads, net, core, state["report"], state["claimed_s"])

    def to_state(self) -> Plain:
        """Return all but the set-up and the load model, for `stored.pack`."""
        return {
            "answers": self.answers.to_state(), "core": self.core.progress(),
            "report": self.report, "claimed_s": self.claimed_s,
        }  # fmt: skip

    @property
    def setup(self) -> Setup:
        """What the utility started from."""
        return self.answers.setup

    def unplanned(self, from_s: float) -> list[float]:
        """Return the starts of the intervals that the schedule lacks."""
        if not (self.setup.wants_schedule and self.loads and len(self.core.sites.flexible)):
            return []
        options = self.setup.options
        return self.answers.schedule.missing(from_s, options.hours, options.interval_s)

    def checked_reading(self, plain: Any) -> MeterReading:
        """Return a reading, or raise if it is not one of this utility's meters or sensors."""
        reading, sensors = MeterReading.from_dict(plain), self.setup.sensors
        if reading.measured is not None and sensors is None:
            raise InputError('The reading has "measured". Give p_mw and q_mvar, or add --sensors.')
        if reading.measured is None and sensors is not None:
            raise InputError(
                'With --sensors, a reading has "measured" in place of p_mw and q_mvar.'
            )
        self.core.tracker.check(reading)
        return reading

    def after(self, entry: Plain, loads: LoadModel | None = None) -> tuple["LiveUtility", Plain]:
        """Return the utility after an entry, and its answer. `loads` is the `load_model`."""
        live, answer = replace(self, answers=self.answers.told(entry)), {}
        if "changes" in entry or loads is not None:
            live = live._changed(entry.get("changes", []), loads)
        if "step" in entry:
            live = live._stepped(entry["step"])
            answer["step"] = live.answers.step
        if "plan" in entry:
            starts = live.unplanned(entry["plan"].get("from_s", live.answers.time_s))
            if starts := starts[: entry["plan"]["most"]]:
                planned: Plain = {"planned": [one.to_plain() for one in live._planned(starts)]}
                live, answer = replace(live, answers=live.answers.given(planned)), answer | planned
        return live, answer

    def _changed(self, cells: list[Cell], loads: LoadModel | None) -> "LiveUtility":
        net = changed_net(self.net, cells)
        core = _core(self.setup, self.net, self.loads, self.core.progress())
        core.update_net(net, active_fleets(net, core.settings.three_phase), loads)
        return replace(self, net=net, core=core, loads=loads or self.loads, health=None)

    def _messages(self, given: Plain) -> tuple[MeterReading, FleetReport, float]:
        """Return a step's reading and report, and the time that they claim."""
        dt_s, plain = self.setup.settings.dt_s, given.get("report")
        due_s = self.answers.time_s + dt_s if self.answers.step else 0.0
        if plain is None:  # the last report stands in, with nothing that was only true then
            plain = (self.report or {"w_on": 0.0, "w_off": 0.0}) | dict.fromkeys(_OF_ONE_STEP)
        elif not self.setup.fleets:
            raise InputError(
                "The net has no fleet, so there is nothing to report. Drop the report."
            )
        report = FleetReport.from_dict(plain)
        if given.get("time_s") is not None:
            report = replace(report, time_s=given["time_s"])
        if given.get("reading") is None:
            reading = self._empty_reading(due_s if report.time_s is None else report.time_s)
        else:
            reading = self.checked_reading(given["reading"])
        claimed_s = claimed_time(reading.time_s, report.time_s)
        # A repeated time would replace the last step. Here it is a new step, and stale.
        if claimed_s == self.claimed_s and claimed_s + dt_s == due_s:
            report = replace(report, time_s=due_s)
        return reading, report, claimed_s

    def _empty_reading(self, time_s: float) -> MeterReading:
        nothing: pd.Series | pd.DataFrame = pd.Series(dtype=float)
        if self.setup.sensors is not None:
            return MeterReading(time_s, measured=nothing)
        if self.core.sites.three_phase:
            nothing = pd.DataFrame(columns=list("abc"), dtype=float)
        return MeterReading(time_s, nothing, nothing)

    def _stepped(self, given: Plain) -> "LiveUtility":
        """Give the envelopes first, and then the command set that covers them."""
        setup, core, devices = self.setup, copy.copy(self.core), self.setup.devices
        reading, report, claimed_s = self._messages(given)
        now_kw, silent = devices.told(given.get("power", {})), given.get("silent", [])
        is_fresh = given.get("report") is not None or not setup.fleets
        time_s = core.time_of(reading, report)
        start_s = time_s + given.get("delay_s", 0.0)
        span = start_s, start_s + setup.settings.dt_s
        step: Plain = {"time_s": time_s, "start_s": start_s, "silent": silent}
        step |= {"envelopes": None, "command_set": None, "command_binding": []}
        notes, table = self._overdrawn(now_kw, time_s), _NO_ENVELOPES

        at = devices.positions(core.sites.flexible.table)
        if len(at):
            asked, room = 1e3 * self.answers.asked.during(*span).range_mw, setup.options.fleet_room
            held = self.answers.schedule_at(time_s, silent).held(*span, devices.idle)
            table = core.envelopes(
                reading, devices.frame(at, asked[at], p_mw=now_kw[at] / 1e3),
                devices.frame(at, held[at]), setup.options.fairness, (-room, room), report=report,
                is_fresh=is_fresh, is_silent=devices.owned_by(silent)[at], is_room_firm=False,
            )  # fmt: skip
            notes, step["degraded"] = [*table.attrs["notes"], *notes], table.attrs["degraded"]
        if len(devices):
            step["envelopes"] = Interval.of(table, devices, at, *span).to_plain()
        if setup.fleets or not len(at):
            allowed = core.bound(reading, report, is_fresh=is_fresh)
            notes = [*allowed.notes, *notes, *[_NO_REPORT] * (not is_fresh)]
            allowed = allowed if is_fresh else without_room(allowed)
            step["degraded"] = allowed.degraded
            if setup.fleets:
                step["command_set"] = allowed.to_dict()
                ends = {"u_min": allowed.binding_min, "u_max": allowed.binding_max}
                step["command_binding"] = [f"{k} set by {one}" for k, one in ends.items() if one]
        step |= {"notes": list(dict.fromkeys(notes)), "account": asdict(core.memory.account)}
        return replace(
            self, answers=self.answers.given({"step": step}), core=core, claimed_s=claimed_s,
            report=given.get("report") or self.report,
            health=core.tracker.health(core.memory, reading),
        )  # fmt: skip

    def _overdrawn(self, now_kw: Floats, time_s: float) -> list[str]:
        """Return a note on the devices that say they are outside their last envelopes."""
        last, devices = self.answers.step and self.answers.step["envelopes"], self.setup.devices
        if not last or not last["start_s"] < time_s <= last["end_s"]:
            return []
        least, most = np.transpose(last["range_kw"])
        slack = _TOLERATED * abs(devices.whole).max(axis=1)
        outside = np.flatnonzero((now_kw < least - slack) | (now_kw > most + slack))
        names = listed(f"{devices.names[at]} of {devices.table.aggregator[at]}" for at in outside)
        return [f"outside its envelope, which the promise rests on: {names}"] * bool(names)

    def _planned(self, starts: list[float]) -> list[Interval]:
        sites, devices, options = self.core.sites, self.setup.devices, self.setup.options
        at, duty = devices.positions(sites.flexible.table), np.zeros(len(sites.fleets))
        for table in fleet_table.LOAD_TABLES:  # the fleets draw what the net states
            own = sites.fleets.in_table(table)
            duty[own] = set_power(self.net, table).real[sites.fleets.load_row[own]]
        duty /= sites.fleets.n_devices * sites.fleets.rated[:, 0]
        ahead = SteadyEnvelopes(sites, self.core.settings, options.fairness, options.fleet_room)
        found = []
        for start_s in starts:
            span = start_s, start_s + options.interval_s
            # A planned interval is firm, so it keeps room for a guarantee that is asked for later.
            asked = hull(self.answers.asked.during(*span).range_mw, devices.guaranteed / 1e3)
            found.append(Interval.of(ahead.during(*span, duty, asked[at]), devices, at, *span))
        return found


def _core(
    setup: Setup, net: pandapowerNet, loads: LoadModel | None, progress: Plain | None = None
) -> UtilityCore:
    fleets = active_fleets(net, setup.settings.three_phase)
    return UtilityCore(
        net, fleets, loads, setup.limits, setup.settings, setup.sensors, progress=progress
    )
