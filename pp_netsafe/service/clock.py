"""The live utility counts seconds. Its clock turns ISO 8601 times into those, and back."""

import re
from dataclasses import dataclass, replace
from datetime import datetime, timedelta, timezone
from typing import Any

import pandas as pd

from pp_netsafe.common import checks
from pp_netsafe.errors import InputError

_DATE_AND_TIME = re.compile(r"\d{4}-?\d\d-?\d\d[T ]\d\d")


@dataclass(frozen=True)
class IsoClock:
    """Second 0 is `start_s` after midnight on the first time's day, as the load models count."""

    start_s: float = 0.0
    zone: str | None = None  # of the load model, if the times are in another
    origin: pd.Timestamp | None = None
    has_seconds: bool = False
    shift_s: float = 0.0  # by which the UTC offset has grown since the origin

    def __post_init__(self) -> None:
        try:
            pd.Timestamp(0, tz=self.zone)
        except (KeyError, ValueError, OSError):
            raise InputError(
                f"The time zone {self.zone} is not known. Give one such as Europe/Berlin."
            ) from None

    def to_state(self) -> dict[str, Any]:
        """Return the clock as plain values."""
        return vars(self) | {"origin": self.origin and self.origin.isoformat()}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "IsoClock":
        """Read what `to_state` wrote."""
        return cls(**state | {"origin": state["origin"] and pd.Timestamp(state["origin"])})

    @property
    def epoch_s(self) -> float:
        """Second 0 in seconds since 1970, or 0 if times are only numbers."""
        return 0.0 if self.origin is None else self.origin.timestamp()

    def at(self, epoch_s: float) -> "IsoClock":
        """Return the clock that has seen this instant, in its zone or else the machine's."""
        return self.read({"time": datetime.fromtimestamp(epoch_s).astimezone().isoformat()})[1]

    def words(self, time_s: float) -> str:
        """Return a time as people read it: by the local clock, if there is one."""
        if self.origin is None:
            return f"{time_s:.10g} s"
        moment = self.origin.to_pydatetime() + timedelta(seconds=round(time_s, 3))
        if (offset := moment.utcoffset()) is not None:
            moment = moment.astimezone(timezone(offset + timedelta(seconds=self.shift_s)))
        return moment.isoformat(" ", "milliseconds" if moment.microsecond else "seconds")

    def seconds(self, name: str, time: Any, zero_s: float = 0.0) -> float:
        """Return an ISO time on this clock, or a number in which `zero_s` stands for second 0."""
        if not isinstance(time, str):
            return checks.number(name, time) - zero_s
        if self.origin is None:
            raise InputError(f"{name} is {time[:40]!r}, and no step has an ISO time. Give seconds.")
        if (self._stamp(time).tz is None) != (self.origin.tz is None):
            raise InputError(f"{name} is {time[:40]!r}. Write it like {self.origin.isoformat()}.")
        return self.read({"time_s": time})[0]["time_s"]

    def read(self, message: Any) -> tuple[Any, "IsoClock"]:
        """Return the message with `time_s` as a number, and the clock that has seen it."""
        if not isinstance(message, dict):
            return message, self
        if "time" in message:
            if message.get("time_s") is not None:
                raise InputError('A message has both "time" and "time_s". Give one of them.')
            message = dict(message)
            message["time_s"] = str(message.pop("time"))
        if (time := message.get("time_s")) is None:
            return message, self
        if self.has_seconds if isinstance(time, str) else self.origin is not None:
            raise InputError("Some times are ISO times and some are seconds. Keep to one kind.")
        if not isinstance(time, str):
            return message, replace(self, has_seconds=True)
        stamp, origin = self._stamp(time), self.origin
        if origin is None:
            midnight = pd.Timestamp(stamp.date()).tz_localize(_fixed_zone(stamp))
            origin = midnight + pd.Timedelta(seconds=self.start_s)
        if (stamp.tz is None) != (origin.tz is None):
            raise InputError("Some times have a UTC offset and some have none. Keep to one kind.")
        shift = (stamp.utcoffset() or timedelta()) - (origin.utcoffset() or timedelta())
        seconds = (stamp.to_pydatetime(warn=False) - origin.to_pydatetime()).total_seconds()
        seen = replace(self, origin=origin, shift_s=shift.total_seconds())
        return message | {"time_s": seconds}, seen

    def _stamp(self, time: str) -> pd.Timestamp:
        stamp = pd.to_datetime(time, format="ISO8601", errors="coerce")
        if pd.isna(stamp) or not _DATE_AND_TIME.match(time):
            raise InputError(
                f"The time is {time[:40]!r}. Give seconds, or an ISO time such as "
                "2024-07-01T13:00:00+02:00."
            )
        return stamp.tz_convert(self.zone) if stamp.tz and self.zone else stamp


def _fixed_zone(stamp: pd.Timestamp) -> timezone | None:
    """Return the stamp's UTC offset as a zone without summer time."""
    offset = stamp.utcoffset()
    return None if offset is None else timezone(offset)
