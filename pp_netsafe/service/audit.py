"""Reads a record: computes its answers again, and says what held at a past time."""

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from pandapower import pandapowerNet

from pp_netsafe.common import stored
from pp_netsafe.errors import InputError, NetSafeError, NetSafeWarning
from pp_netsafe.messages import Account
from pp_netsafe.service.answers import Answers, Plain, in_kw
from pp_netsafe.service.changes import cell_words, changed_net
from pp_netsafe.service.clock import IsoClock
from pp_netsafe.service.contacts import Contacts
from pp_netsafe.service.live import LiveUtility
from pp_netsafe.service.record import Record, Row
from pp_netsafe.service.recorded import answers_after, read_loads, read_part, restored
from pp_netsafe.service.schedule import INSTANT_S

_TOLERANCE = 1e-9
MOST_LISTED = 20


@dataclass
class Audit:
    """What computing a record again has shown."""

    n_entries: int = 0
    n_steps: int = 0
    first: str | None = None  # step's time
    last: str | None = None
    releases: list[str] = field(default_factory=list)  # that wrote the record
    n_differing: int = 0
    differing: list[str] = field(default_factory=list)  # the first few

    def differs(self, words: str) -> None:
        """Count an entry that does not agree."""
        self.n_differing += 1
        self.differing += [words][: MOST_LISTED - len(self.differing)]


def recompute(record: Record, progress: Callable[[], object] | None = None) -> Audit:
    """Apply every entry again, from the first checkpoint on, and compare the answers.

    After an entry that differs, the state may too, so it goes on from the next checkpoint's.
    """
    checkpoints = record.checkpoints()
    audit, number, is_astray = Audit(), checkpoints[0], False
    live, is_checkpoint = restored(record, number), set(checkpoints).__contains__
    for row in record.rows_after(number):
        if row.number != number + 1:
            audit.differs(f"entries {number + 1} to {row.number - 1} are missing")
            is_astray = True
        number, audit.n_entries = row.number, audit.n_entries + 1
        if "setup" not in row.entry:
            live, problem = _again(record, live, row)
            if problem:
                audit.differs(f"entry {number}, at {_when(live)}: {problem}")
                is_astray = True
        if is_checkpoint(number) and (is_astray or "setup" in row.entry):
            live, is_astray = restored(record, number), False
        if row.entry.get("release") not in (None, *audit.releases):
            audit.releases.append(row.entry["release"])
        if "step" in row.entry:
            audit.n_steps, audit.last = audit.n_steps + 1, _when(live)
            audit.first = audit.first or audit.last
        if progress:
            progress()
    if number < record.last_number():
        audit.differs(f"entries {number + 1} to {record.last_number()} are missing")
    return audit


def _when(live: LiveUtility) -> str:
    return live.answers.clock.words(live.answers.time_s)


def _again(record: Record, live: LiveUtility, row: Row) -> tuple[LiveUtility, str | None]:
    """Return the utility after an entry, and how its answer differs from the recorded one."""
    try:
        with stored.reading("it"), warnings.catch_warnings():
            warnings.simplefilter("ignore", NetSafeWarning)  # they were given at the time
            loads = read_loads(record, row.number) if "load_model" in row.entry else None
            live, answer = live.after(row.entry, loads)
    except NetSafeError as error:
        return live, f"it cannot be computed: {error}"
    return live, next(_differences("the answer", row.answer, answer), None)


def _differences(name: str, recorded: Any, found: Any) -> Iterator[str]:
    if isinstance(recorded, dict) and isinstance(found, dict) and recorded.keys() == found.keys():
        for key in found:
            if key != "notes":  # whose words may change with a release
                yield from _differences(key, recorded[key], found[key])
    elif isinstance(recorded, list) and isinstance(found, list) and len(recorded) == len(found):
        for pair in zip(recorded, found, strict=True):
            yield from _differences(name, *pair)
    elif recorded != found and not (
        isinstance(recorded, float)
        and isinstance(found, float)
        and math.isclose(recorded, found, rel_tol=_TOLERANCE, abs_tol=_TOLERANCE)
    ):
        yield f"{name} is {str(recorded)[:80]} in the record, and {str(found)[:80]} when computed"


def instant_of(record: Record, given: str) -> float:
    """Return an ISO time, or seconds as the answers give them, as the record counts it."""
    state = read_part(record, "state", record.last_number())
    clock = IsoClock.from_state(state["answers"]["clock"])
    with suppress(ValueError):
        if math.isfinite(seconds := float(given)):  # over HTTP, they count from 1970
            return seconds if seconds >= clock.epoch_s else clock.epoch_s + seconds
    return clock.epoch_s + clock.seconds("--at", given)


def held_at(record: Record, instant: float) -> tuple[Plain, pandapowerNet]:
    """Return what held at an instant, for whom and why, as it was recorded, and the net then."""
    instant += INSTANT_S
    if (row := record.last_step_by(instant)) is None or row.given is None:
        raise InputError("The record has no step by that time. Without --at, its span is shown.")
    answers = answers_after(record, row.number)
    is_ahead = answers.clock.epoch_s + row.answer["step"]["start_s"] > instant
    if is_ahead and (before := record.last_step_by(row.given - INSTANT_S)):
        row, answers = before, answers_after(record, before.number)
    following = None
    for later in record.rows_after(row.number):
        is_past = later.given is not None and later.given <= instant
        if "setup" in later.entry or (following and not is_past):
            break
        if "step" in later.entry:
            following = following or later
        elif is_past:
            answers = answers.told(later.entry).given(later.answer)
    setup, clock, step = answers.setup, answers.clock, row.answer["step"]
    time_s, span = instant - clock.epoch_s, (step["start_s"], step["start_s"] + setup.settings.dt_s)
    fetched = following.entry.get("fetched") if following else None
    if "fetched" in row.entry and row == record.last_step_by(math.inf):
        fetched = Contacts.of(record).fetched(answers)
    facts = {
        "time": clock.words(time_s), "entry": row.number, "step": clock.words(step["time_s"]),
        "holds": [clock.words(one) for one in span], "has_expired": time_s >= span[1],
        "is_void": answers.has_changed, "net": setup.source.get("net", []),
        "changes": cell_words(answers.changed),
        "basis": setup.words | {"Load": answers.load_words}, "degraded": step["degraded"],
        "notes": step["notes"], "account": str(Account(**step["account"])),
        "inputs": row.entry["step"],
        "sent": {name: _sent(answers, name, time_s, fetched) for name in setup.aggregators},
    }  # fmt: skip
    return facts, changed_net(setup.net, answers.changed)


def _sent(answers: Answers, aggregator: str, time_s: float, fetched: Plain | None) -> Plain:
    """Return an aggregator's limits, and when it fetched them if that is known."""
    found: Plain = {"fetched": None}
    if fetched is not None:
        times = {kind: own[aggregator] for kind, own in fetched.items() if aggregator in own}
        found["fetched"] = {kind: answers.clock.words(when) for kind, when in times.items()}
    if own := answers.devices.of.get(aggregator):
        interval = answers.at(time_s)
        statuses = interval.statuses()
        found["envelopes"] = [
            {"device": device, **in_kw(interval.range_kw[at]), "status": statuses[at]}
            | {"risk_bound": interval.risk_bound, "binding": interval.limits_on([at])}
            for device, at in own.items()
        ]
    allowed = answers.command_set()
    if allowed and answers.step and aggregator == answers.setup.options.fleet_aggregator:
        found["command_set"] = allowed.to_dict() | {"binding": answers.step["command_binding"]}
    return found
