"""What the live utility has answered so far, and the JSON forms in which that leaves it.

All of it follows from the record's entries and their answers with no flow solved, so the audit
shows a past time with the very code that sent it.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from pp_netsafe.common.arrays import Floats
from pp_netsafe.messages import CommandSet, Ranges
from pp_netsafe.service.changes import Cell, new_cells
from pp_netsafe.service.clock import IsoClock
from pp_netsafe.service.devices import Devices
from pp_netsafe.service.schedule import INSTANT_S, Interval, Schedule
from pp_netsafe.service.setup import Setup

Plain = dict[str, Any]
FALLBACK_COMMAND = 0.0  # which leaves the devices to their thermostats


@dataclass(frozen=True, eq=False)
class Answers:
    """The last step's answers and the schedule, with the net and the requests that they are for."""

    setup: Setup
    clock: IsoClock = field(default_factory=IsoClock)
    load_words: str = ""
    changed: list[Cell] = field(default_factory=list)  # in which the net differs from the set-up's
    has_changed: bool = False  # since the last step, whose certificate is then void
    requests: dict[str, list[list[Any]]] = field(default_factory=dict)
    schedule: Schedule = field(default_factory=Schedule)
    step: Plain | None = None  # the last step's answer
    earlier: Plain | None = None  # the envelopes of the step before it

    def to_state(self) -> Plain:
        """Return all but the set-up, for `stored.pack`."""
        names = ("load_words", "changed", "has_changed", "requests", "step", "earlier")
        parts = {"clock": self.clock.to_state(), "schedule": self.schedule.to_state()}
        return {name: getattr(self, name) for name in names} | parts

    @classmethod
    def from_state(cls, setup: Setup, state: Plain) -> "Answers":
        """Read what `to_state` wrote."""
        clock, schedule = (
            IsoClock.from_state(state["clock"]),
            Schedule.from_state(state["schedule"]),
        )
        return replace(cls(setup, **state), clock=clock, schedule=schedule)

    def told(self, entry: Plain) -> "Answers":
        """Return these answers after the parts of an entry that come before its step."""
        new: Plain = {}
        if "clock" in entry:
            new["clock"] = IsoClock.from_state(entry["clock"])
        if "requests" in entry:
            new["requests"] = self.requests | entry["requests"]
        if "changes" in entry or "load_model" in entry:
            new |= {"has_changed": True, "schedule": self.schedule.withdraw()}
            new["changed"] = new_cells(self.setup.net, self.changed + entry.get("changes", []))
            new["load_words"] = entry.get("load_model", self.load_words)
        return replace(self, **new)

    def given(self, answer: Plain) -> "Answers":
        """Return these answers with an entry's `step`, and the intervals that it has `planned`."""
        found = self
        if step := answer.get("step"):
            earlier = self.step["envelopes"] if self.step and not self.has_changed else None
            schedule = self.schedule_at(step["time_s"], step["silent"])
            found = replace(self, step=step, earlier=earlier, schedule=schedule, has_changed=False)
        if planned := [*map(Interval.from_plain, answer.get("planned", ()))]:
            found = replace(found, schedule=found.schedule.with_more(planned))
        return found

    def schedule_at(self, time_s: float, silent: list[str]) -> Schedule:
        """Return the schedule at a new step. The `silent` did not get the last step's answers."""
        has_heard = ~self.devices.owned_by(silent) & (not self.has_changed)
        return self.schedule.from_time(time_s, has_heard, self.devices.idle)

    @property
    def devices(self) -> Devices:
        """The flexible rows."""
        return self.setup.devices

    @property
    def time_s(self) -> float:
        """The time of the last step's reading, or 0."""
        return self.step["time_s"] if self.step else 0.0

    @cached_property
    def asked(self) -> Ranges:
        """The requests, to look up by time."""
        return self.devices.asked(self.requests)

    @cached_property
    def timeline(self) -> list[Interval]:
        """The envelopes as the aggregators get them, with no gaps: live ones, then the schedule."""
        if not (self.step and self.step["envelopes"]):
            return []
        live = [Interval.from_plain(one) for one in (self.earlier, self.step["envelopes"]) if one]
        if len(live) == 2 and not self.time_s < live[0].end_s <= live[1].start_s + INSTANT_S:
            del live[0]
        found, time_s = [], min(live[0].start_s, self.time_s)
        for one in live:
            found += self._fallback(time_s, one.end_s if self.has_changed else one.start_s)
            found += [] if self.has_changed else [one]
            time_s = one.end_s
        return found + self._fallback(time_s, math.inf)

    def _fallback(self, start_s: float, end_s: float) -> list[Interval]:
        return [*self.schedule.fallback(start_s, end_s, self.devices, self.asked)]

    @cached_property
    def after_kw(self) -> Floats:
        """What holds after the timeline: each guarantee, as far as it is asked for at all times."""
        devices = self.devices
        untimed = {name: [r for r in own if r[3] is None] for name, own in self.requests.items()}
        wanted = devices.granted(devices.asked(untimed).during(0, 1).range_mw)
        return np.clip(devices.guaranteed, wanted[:, :1], wanted[:, 1:])

    def at(self, time_s: float) -> Interval:
        """Return the envelopes that hold at a time."""
        after = Interval.guaranteed(time_s, math.inf, self.after_kw)
        return next((one for one in self.timeline if one.start_s <= time_s < one.end_s), after)

    def command_set(self, zero_s: float = 0.0) -> CommandSet | None:
        """Return the last command set with its expiry. Its second 0 is written as `zero_s`."""
        if not (self.step and self.step["command_set"]):
            return None
        allowed = CommandSet.from_dict(self.step["command_set"])
        if self.has_changed:
            allowed = replace(without_room(allowed), status="infeasible", risk_bound=1.0)
        due_s = zero_s + self.step["command_set"]["time_s"]
        return replace(allowed, time_s=due_s, valid_until_s=due_s, fallback=FALLBACK_COMMAND)

    def envelopes(self, aggregator: str, zero_s: float = 0.0) -> list[Plain]:
        """Return each of an aggregator's devices with its intervals, and what holds after them."""
        own = self.devices.of.get(aggregator, {})
        at = list(own.values())
        found: list[Plain] = [
            {"device": name, "intervals": [], "after": in_kw(self.after_kw[own[name]])}
            for name in own
        ]
        for one in self.timeline:
            span = {"start_s": zero_s + one.start_s, "end_s": zero_s + one.end_s}
            parts = zip(found, one.range_kw[at].tolist(), one.statuses()[at], strict=True)
            for device, ends, status in parts:
                certificate = {"status": status, "risk_bound": one.risk_bound}
                device["intervals"].append(span | in_kw(ends) | certificate)
        return found


def in_kw(ends: Any) -> dict[str, float]:
    """Return the two ends of a range by their names."""
    return {"min_kw": float(ends[0]), "max_kw": float(ends[1])}


def without_room(allowed: CommandSet) -> CommandSet:
    """Return a set with only its one command that is nearest to the fallback."""
    command = min(max(FALLBACK_COMMAND, allowed.u_min), allowed.u_max)
    status: Any = "infeasible" if allowed.status == "infeasible" else "bounded"
    return replace(allowed, u_min=command, u_max=command, degraded=True, status=status)
