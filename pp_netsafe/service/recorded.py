"""The live utility with its record. Standard input and HTTP both come through here."""

import hashlib
import json
import threading
from collections.abc import Callable, Sequence
from typing import Any

import pandapower as pp

from pp_netsafe import __version__
from pp_netsafe.common import stored
from pp_netsafe.loads import LoadModel
from pp_netsafe.service.answers import Answers, Plain
from pp_netsafe.service.changes import changed_net, checked_changes, new_cells, touches_load
from pp_netsafe.service.clock import IsoClock
from pp_netsafe.service.live import LiveUtility
from pp_netsafe.service.record import Record
from pp_netsafe.service.setup import History, Setup


def _packed(state: Plain) -> bytes:
    return json.dumps(stored.pack(state)).encode()


def read_part(record: Record, name: str, number: int) -> Plain:
    """Return the set-up or the state as it was after an entry."""
    with stored.reading(f"The {name} in {record.folder}"):
        return stored.unpack(json.loads(record.part(name, number) or b""))


def read_loads(record: Record, number: int) -> LoadModel | None:
    """Return the load model as it was after an entry."""
    data = record.part("loads", number)
    return pp.from_json_string(data.decode()) if data else None


def restored(record: Record, number: int) -> LiveUtility:
    """Return the utility as it was after the last entry, or after a checkpoint."""
    with stored.reading(f"The state in {record.folder}"):
        setup = Setup.from_state(read_part(record, "setup", number))
        state = read_part(record, "state", number)
        return LiveUtility.start(setup, read_loads(record, number), state)


def answers_after(record: Record, number: int) -> Answers:
    """Return what had been answered after any entry, as it was recorded."""
    with stored.reading(f"The record in {record.folder}"):
        first = max(one for one in record.checkpoints() if one <= number)
        setup = Setup.from_state(read_part(record, "setup", first))
        answers = Answers.from_state(setup, read_part(record, "state", first)["answers"])
        for row in record.rows_after(first):
            if row.number > number:
                break
            answers = answers.told(row.entry).given(row.answer)
        return answers


class RecordedUtility:
    """`live` moves on only when an entry has been stored, so no answer is ever unrecorded.

    Any thread may read `live`, and `take` an entry. Where the machine's clock leads, `now` gives
    its seconds since 1970.
    """

    def __init__(self, live: LiveUtility, record: Record | None) -> None:
        self.live, self.record = live, record
        self.now: Callable[[], float] | None = None
        self._history: History | None = None  # where there is no record to keep it
        self._release: str | None = __version__  # to note in this process's first entry
        self._applying, self._changing = threading.Lock(), threading.Lock()

    @classmethod
    def resume(cls, record: Record) -> "RecordedUtility":
        """Return the utility of a folder, as it was after its last entry."""
        return cls(restored(record, record.last_number()), record)

    @classmethod
    def begin(
        cls, setup: Setup, clock: IsoClock, open_record: Callable[[], Record] | None = None
    ) -> "RecordedUtility":
        """Return a new utility. `open_record` is called only once its input has proved good."""
        loads, words = setup.load_model(setup.net, None, 0.0)
        history = History.read(setup.case.history) if setup.case.history and open_record else None
        loads = setup.on_clock(loads, clock.shift_s)
        entry = {"clock": clock.to_state(), "load_model": words}
        live = LiveUtility.start(setup, loads).after(entry)[0]
        if not open_record:
            return cls(live, None)
        parts = {"setup": _packed(setup.to_state()), "state": _packed(live.to_state())}
        parts |= {"history": b""} | _model_parts(loads, history)
        record = open_record()
        record.append(entry | {"setup": setup.words, "release": __version__}, {}, parts, given=None)
        return cls.resume(record)  # so that from here on it is what a restart would find

    def take(
        self, entry: Plain, *, changes: Any = None, history: History | None = None,
        line_digest: str | None = None, taken: Sequence[int] = (),
    ) -> Plain:  # fmt: skip
        """Apply and store an entry, with an operator's `changes` and new `history` in it.

        Return the whole entry. After an error, all is as it was.
        """
        if changes is None and history is None:
            return self._apply(entry, None, None, line_digest, taken)
        with self._changing:  # a fit may take long, and the steps go on meanwhile
            live, loads = self.live, None
            cells = checked_changes(live.net, [] if changes is None else changes)
            if cells := new_cells(live.net, cells):
                entry = entry | {"changes": cells}
            if history or (live.loads and touches_load(live.net, cells)):
                net, source = changed_net(live.net, cells), history or self._last_history()
                loads, words = live.setup.load_model(net, source, live.answers.time_s)
                entry = entry | {"load_model": words}
            if history:
                entry["history"] = [history.name, hashlib.sha256(history.data).hexdigest()]
            return self._apply(entry, loads, history, line_digest, taken)

    def _last_history(self) -> History | None:
        if self.record is None:
            return self._history
        kept = self.record.part("history", self.record.last_number()) or b""
        name, _, data = kept.partition(b"\0")
        return History(name.decode("utf-8", "replace"), data) if name else None

    def _apply(
        self, entry: Plain, loads: LoadModel | None, history: History | None,
        line_digest: str | None, taken: Sequence[int],
    ) -> Plain:  # fmt: skip
        with self._applying:
            before = self.live
            shift_s = (entry.get("clock") or vars(before.answers.clock))["shift_s"]
            loads = before.setup.on_clock(loads or before.loads, shift_s)
            if loads is before.loads:
                loads = None
            else:
                entry = {"load_model": before.answers.load_words} | entry
            live, answer = before.after(entry, loads)
            if self.record:
                parts = {"state": _packed(live.to_state())}
                parts |= _model_parts(loads, history) if loads else {}
                of_step = live.answers.clock.epoch_s + live.answers.time_s
                self.record.append(
                    entry | ({"release": self._release} if self._release else {}), answer, parts,
                    given=self.now() if self.now else of_step if "step" in entry else None,
                    line_digest=line_digest, taken=taken,
                )  # fmt: skip
            else:
                self._history = history or self._history
            self.live, self._release = live, None
        return entry


def _model_parts(loads: LoadModel | None, history: History | None) -> dict[str, bytes]:
    parts = {"loads": pp.to_json(loads).encode() if loads else b""}
    if history:
        parts["history"] = history.name.encode("utf-8", "replace") + b"\0" + history.data
    return parts
