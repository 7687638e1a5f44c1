"""The live utility on standard input: one JSON line in, and one out."""

import hashlib
import json
from collections.abc import Iterator
from typing import Any, BinaryIO

from pp_netsafe.common import checks
from pp_netsafe.errors import InputError, listed
from pp_netsafe.messages import parse_json
from pp_netsafe.service.answers import Answers, Plain
from pp_netsafe.service.record import Record, Row
from pp_netsafe.service.recorded import RecordedUtility, answers_after
from pp_netsafe.service.setup import MAX_INTERVALS, History

MAX_LINE_BYTES = 16_000_000
_OF_A_STEP = ("reading", "report", "power", "silent", "time_s", "time")
_KEYS = (*_OF_A_STEP, "requests", "changes", "history")


def lines_of(source: BinaryIO) -> Iterator[bytes | None]:
    """Yield each line, or None for one that is too long."""
    while line := source.readline(MAX_LINE_BYTES + 1):
        too_long = len(line) > MAX_LINE_BYTES
        while too_long and line and not line.endswith(b"\n"):
            line = source.readline(MAX_LINE_BYTES)
        yield None if too_long else line


class Lines:
    """Answers lines. One that was recorded before a restart, and comes again, gets its old answer.

    The sender cannot know whether the line at which the process died was stored, so it may send
    again from that line, or from any earlier one that has a time.
    """

    def __init__(self, utility: RecordedUtility) -> None:
        self._utility, self._is_catching_up = utility, utility.record is not None
        self._repeated: tuple[Row, Answers] | None = None  # of the last line that came again

    def answer(self, line: bytes | None) -> tuple[Plain, Plain | None]:
        """Return the answer to a line, and its entry if it is new."""
        if line is None:
            raise InputError(f"The line is longer than the limit of {MAX_LINE_BYTES:,} bytes.")
        plain, utility = parse_json(line.decode("utf-8-sig", "replace")), self._utility
        entry, digest = _entry(plain, utility.live.answers), None
        if utility.record:
            digest = hashlib.sha256(json.dumps(plain, sort_keys=True).encode()).hexdigest()[:32]
            if self._is_catching_up and (found := self._earlier(utility.record, digest, entry)):
                self._repeated = found
                return self._written(found[1], entry), None
        entry = utility.take(
            entry, changes=plain.get("changes"), line_digest=digest,
            history=History.read(plain["history"]) if "history" in plain else None,
        )  # fmt: skip
        self._is_catching_up = False
        return self._written(utility.live.answers, entry), entry

    def _earlier(self, record: Record, digest: str, entry: Plain) -> tuple[Row, Answers] | None:
        if self._repeated:
            last, answers = self._repeated
            row = next(record.rows_after(last.number), None)
            if row and row.line_digest == digest:
                return row, answers.told(row.entry).given(row.answer)
            if row is None:
                return None
        step, row = entry.get("step", {}), record.last_of_line(digest)
        timed = (step, step.get("reading"), step.get("report"))
        has_time = any(isinstance(one, dict) and one.get("time_s") is not None for one in timed)
        if row and (has_time or (not step and row.number == record.last_number())):
            return row, answers_after(record, row.number)
        return None

    def _written(self, answers: Answers, entry: Plain) -> Plain:
        if "step" not in entry or answers.step is None:
            return {"type": "accepted", "version": 1}
        allowed = answers.command_set()
        if allowed and not len(answers.devices):
            # Without a record, it is written in version 1, which any release of a peer can read.
            return allowed.to_dict() if self._utility.record else answers.step["command_set"]
        return {
            "type": "answers", "version": 1, "time_s": answers.time_s,
            "degraded": answers.step["degraded"], "command_set": allowed and allowed.to_dict(),
            "envelopes": {name: answers.envelopes(name) for name in answers.devices.of},
        }  # fmt: skip


def _entry(plain: Any, answers: Answers) -> Plain:
    """Return a line's entry, with its times in seconds, and without its changes and history."""
    setup, clock = answers.setup, answers.clock
    if not isinstance(plain, dict) or not plain or plain.keys() - set(_KEYS):
        raise InputError(
            'Expected {"reading": {...}, "report": {...}}. A line may also have '
            f"{listed(_KEYS[2:], 9)}."
        )
    entry: Plain = {}
    if step := {key: plain[key] for key in _OF_A_STEP if key in plain}:
        if setup.fleets and "report" not in step:
            raise InputError('The line has no "report". If none has come, give "report": null.')
        step, clock = clock.read(step)
        for key in ("reading", "report"):
            step[key], clock = clock.read(step.get(key))
        if not isinstance(silent := step.get("silent", []), list):
            raise InputError("silent must be a list of aggregators.")
        for name in silent:
            checks.choice("A silent aggregator", name, setup.aggregators)
        entry = {"step": step} | ({"plan": {"most": MAX_INTERVALS}} if setup.wants_schedule else {})
    if "requests" in plain:
        if not isinstance(plain["requests"], dict):
            raise InputError('requests must be like {"AGGREGATOR": [{"device": "NAME", ...}]}.')
        entry["requests"] = {}
        for name, own in plain["requests"].items():
            checks.choice("An aggregator with requests", name, list(setup.devices.of) or ["none"])
            entry["requests"][name] = setup.devices.checked_requests(name, own, clock.seconds)
    return entry | ({"clock": clock.to_state()} if clock != answers.clock else {})
