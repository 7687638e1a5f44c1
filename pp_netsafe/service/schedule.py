"""Envelopes over time: an interval's, and the schedule on which aggregators fall back."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pp_netsafe.common.arrays import Bools, Floats, Ints
from pp_netsafe.messages import BINDING_COLUMNS, Ranges
from pp_netsafe.service.devices import Devices, hull

GUARANTEED = "guaranteed"  # the status where no envelope has been certified
INSTANT_S = 1e-6


class Interval(NamedTuple):
    """Every device's envelope from one time to another."""

    start_s: float
    end_s: float
    range_kw: Floats
    status: dict[str, list[int]]  # the devices of each status but "free"
    risk_bound: float | None
    binding: dict[str, list[int]]  # the devices that each limit holds back. Only for the utility

    @classmethod
    def of(
        cls, table: pd.DataFrame, devices: Devices, at: Ints, start_s: float, end_s: float
    ) -> "Interval":
        """Return a table of envelopes for the devices `at`. The others are out of service."""
        range_mw, status = np.zeros((len(devices), 2)), np.full(len(devices), "bounded", object)
        range_mw[at], status[at] = table[["min_p_mw", "max_p_mw"]].to_numpy(), table.status
        binding = np.full((len(devices), 2), "out of service", object)
        binding[at] = table[list(BINDING_COLUMNS)].to_numpy()
        risk = float(table.risk_bound.max()) if len(table) else None
        return cls(
            start_s, end_s, devices.granted(range_mw), _by_word(status[:, None], "free"), risk,
            _by_word(binding, ""),
        )  # fmt: skip

    @classmethod
    def guaranteed(cls, start_s: float, end_s: float, range_kw: Floats) -> "Interval":
        """Return ranges that are granted without a certificate."""
        return cls(start_s, end_s, range_kw, {GUARANTEED: list(range(len(range_kw)))}, None, {})

    def to_plain(self) -> dict[str, Any]:
        """Return the interval as plain values."""
        return self._asdict() | {"range_kw": self.range_kw.tolist()}

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> "Interval":
        """Read what `to_plain` or `_asdict` gave."""
        return cls(**plain)._replace(range_kw=np.array(plain["range_kw"], float).reshape(-1, 2))

    def statuses(self) -> np.ndarray:
        """Return each device's status."""
        found = np.full(len(self.range_kw), "free", object)
        for word, devices in self.status.items():
            found[devices] = word
        return found

    def limits_on(self, devices: Iterable[int]) -> list[str]:
        """Return the limits that hold any of these devices back, those that hold most first."""
        own = set(devices)
        counts = Counter({limit: len(own & set(held)) for limit, held in self.binding.items()})
        return [limit for limit, count in counts.most_common() if count]


def _by_word(words: np.ndarray, usual: str) -> dict[str, list[int]]:
    found = sorted(set(words.ravel().tolist()) - {usual})
    return {word: np.flatnonzero((words == word).any(axis=1)).tolist() for word in found}


@dataclass(frozen=True)
class Schedule:
    """The envelopes that were given ahead of time, in order.

    A change of the net ends them. They are then `withdrawn`, and an aggregator may still follow
    them until it is known to have heard of that.
    """

    planned: tuple[Interval, ...] = ()
    withdrawn: dict[tuple[float, float], Floats] = field(default_factory=dict)

    def to_state(self) -> dict[str, Any]:
        """Return the schedule for `stored.pack`."""
        planned = [one._asdict() for one in self.planned]
        return {"planned": planned, "withdrawn": list(self.withdrawn.items())}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Schedule":
        """Read what `to_state` wrote."""
        withdrawn = {(span[0], span[1]): ranges for span, ranges in state["withdrawn"]}
        return cls(tuple(map(Interval.from_plain, state["planned"])), withdrawn)

    def missing(self, from_s: float, hours: float, interval_s: float) -> list[float]:
        """Return the starts of the intervals in the next `hours` that have not been planned.

        None is planned while an aggregator may still follow a withdrawn one in its place.
        """
        numbers = range(int(from_s // interval_s), math.ceil((from_s + 3600 * hours) / interval_s))
        starts = [one.start_s for one in self.planned] + [span[0] for span in self.withdrawn]
        known = {round(start_s / interval_s) for start_s in starts}
        return [number * interval_s for number in numbers if number not in known]

    def with_more(self, intervals: list[Interval]) -> "Schedule":
        """Return the schedule with these intervals too."""
        planned = sorted([*self.planned, *intervals], key=lambda one: one.start_s)
        return replace(self, planned=tuple(planned))

    def withdraw(self) -> "Schedule":
        """Return the schedule after a change of the net."""
        withdrawn = dict(self.withdrawn)
        for one in self.planned:
            span = one.start_s, one.end_s
            withdrawn[span] = hull(one.range_kw, withdrawn.get(span, one.range_kw))
        return Schedule((), withdrawn)

    def from_time(self, time_s: float, has_heard: Bools, idle: Floats) -> "Schedule":
        """Drop what has ended, and what was withdrawn from the devices that have heard of it."""
        withdrawn = {
            span: np.where(has_heard[:, None], idle, ranges)
            for span, ranges in self.withdrawn.items()
            if span[1] > time_s and (ranges != idle)[~has_heard].any()
        }
        return Schedule(tuple(one for one in self.planned if one.end_s > time_s), withdrawn)

    def held(self, start_s: float, end_s: float, idle: Floats) -> Floats:
        """Return all that the devices may take from any schedule between two times."""
        given = [((one.start_s, one.end_s), one.range_kw) for one in self.planned]
        return hull(
            idle,
            *(
                ranges
                for (first_s, last_s), ranges in [*given, *self.withdrawn.items()]
                if first_s < end_s - INSTANT_S and last_s > start_s + INSTANT_S
            ),
        )

    def fallback(
        self, start_s: float, end_s: float, devices: Devices, asked: Ranges
    ) -> Iterator[Interval]:
        """Yield what holds without a live envelope, with no gaps and no more than was asked for.

        That is the schedule, and else the guarantee. With an infinite `end_s`, it ends with the
        schedule.
        """
        pieces = [one for one in self.planned if one.end_s > start_s and one.start_s < end_s]
        if math.isfinite(end_s):
            pieces.append(Interval.guaranteed(end_s, end_s, devices.idle))
        for piece in pieces:
            unplanned = Interval.guaranteed(start_s, piece.start_s, devices.guaranteed)
            for one in (unplanned, piece):
                first_s, last_s = max(one.start_s, start_s), min(one.end_s, end_s)
                if last_s > first_s + INSTANT_S:
                    wanted = devices.granted(asked.during(first_s, last_s).range_mw)
                    ranges = one.range_kw.clip(wanted[:, :1], wanted[:, 1:])
                    yield one._replace(start_s=first_s, end_s=last_s, range_kw=ranges)
            start_s = piece.end_s
