"""The envelopes as OpenADR 3.1 objects.

Each device is the *target* of two events. One has all its limits, live and ahead, so that no event
overlaps another or leaves a gap. The other has its *subscription*, which holds after those.
"""

import hashlib
import json
from datetime import datetime, timezone
from functools import lru_cache
from typing import NamedTuple

from pp_netsafe.service.answers import Answers, Plain
from pp_netsafe.service.devices import Devices

PROGRAM = "operating-envelopes"
LIMIT, SUBSCRIPTION = "LIMIT", "SUBSCRIPTION"
_PRIORITY = {LIMIT: 0, SUBSCRIPTION: 1}
_TEN_YEARS = "P3653D"  # OpenADR's P9999Y ends after the last date that most clients can hold
_DEMAND = {"payloadType": "DEMAND", "readingType": "DIRECT_READ", "units": "KW"}


def _event_id(kind: str, *names: str) -> str:
    """Return an id that stays the same, and that tells nothing of any other aggregator."""
    return f"{kind.lower()}-{hashlib.sha256(json.dumps(names).encode()).hexdigest()[:20]}"


def rfc3339(epoch_s: float) -> str:
    """Return an instant in UTC, to the millisecond."""
    moment = datetime.fromtimestamp(round(epoch_s, 3), timezone.utc)
    return moment.isoformat(timespec="milliseconds").replace("+00:00", "Z")


def metadata(kind: str, identifier: str, made: float, changed: float | None = None) -> Plain:
    """Return the fields that every object has."""
    times = {"createdDateTime": rfc3339(made), "modificationDateTime": rfc3339(changed or made)}
    return {"id": identifier, "objectType": kind} | times


def _descriptors(kind: str) -> list[Plain]:
    return [
        {"objectType": "EVENT_PAYLOAD_DESCRIPTOR", "payloadType": f"{way}_CAPACITY_{kind}"}
        | {"units": "KW"}
        for way in ("IMPORT", "EXPORT")
    ]


def program(made: float) -> Plain:
    """Return the one program."""
    return metadata("PROGRAM", PROGRAM, made) | {"programName": PROGRAM}


class Event(NamedTuple):
    """Which event is meant."""

    id: str
    kind: str
    device: str
    at: int  # the device's position


@lru_cache(maxsize=1024)
def events_of(devices: Devices, aggregator: str) -> list[Event]:
    """Return an aggregator's events in an order that never changes, with the limits first."""
    return [
        Event(_event_id(kind, aggregator, device), kind, device, at)
        for kind in _PRIORITY
        for device, at in devices.of.get(aggregator, {}).items()
    ]


class EventWriter:
    """Writes the events of one state of the answers.

    It fills in text: a page has thousands of intervals, and encoding each would hold others up.
    """

    def __init__(self, answers: Answers, now: float) -> None:
        self._answers, self._now, self._zero_s = answers, now, answers.clock.epoch_s
        timeline, devices = answers.timeline, answers.devices
        self.end = self._zero_s + timeline[-1].end_s if timeline else 0.0
        self._periods = [self._period(one.start_s, one.end_s) for one in timeline]
        self._limits = [devices.import_and_export(one.range_kw).tolist() for one in timeline]
        self._after = devices.import_and_export(answers.after_kw).tolist()
        self._written: dict[str, str] = {}

    def _period(self, start_s: float, end_s: float) -> str:
        start, end = (round(self._zero_s + one, 3) for one in (start_s, end_s))
        duration = f"{end - start:.3f}".rstrip("0").rstrip(".")
        return f'{{"start":"{rfc3339(start)}","duration":"PT{duration}S"}}'

    def text(self, event: Event) -> str:
        """Return an event as JSON."""
        if event.id not in self._written:
            self._written[event.id] = self._write(event)
        return self._written[event.id]

    def _write(self, event: Event) -> str:
        kind = event.kind
        head = metadata("EVENT", event.id, self._zero_s, self._now) | {
            "programID": PROGRAM, "eventName": f"{kind.lower()} of {event.device}",
            "priority": _PRIORITY[kind], "targets": [event.device],
            "payloadDescriptors": _descriptors(kind),
        }  # fmt: skip
        if kind == LIMIT:
            periods, values = self._periods, [one[event.at] for one in self._limits]
            when = {"frequency": 0, "repeat": -1, "reportIntervals": "OPEN_INTERVALS"}
            head["reportDescriptors"] = [_DEMAND | {"targets": [event.device]} | when]
        else:
            periods = [f'{{"start":"{rfc3339(self._zero_s)}","duration":"{_TEN_YEARS}"}}']
            values = [self._after[event.at]]
        intervals = ",".join(
            f'{{"id":{number},"intervalPeriod":{period},"payloads":['
            f'{{"type":"IMPORT_CAPACITY_{kind}","values":[{drawn}]}},'
            f'{{"type":"EXPORT_CAPACITY_{kind}","values":[{given}]}}]}}'
            for number, (period, (drawn, given)) in enumerate(zip(periods, values, strict=True))
        )
        return f'{json.dumps(head)[:-1]},"intervalPeriod":{periods[0]},"intervals":[{intervals}]}}'
