"""The record of a live utility, in `record.sqlite`.

`entries` has every input with its answer, as JSON. `parts` has the large things from the entry at
which each begins to hold: the set-up, the load model, its history, and the state. Of the states,
the last is kept to go on from, and a *checkpoint* now and then for the audit to start from.
`inbox` has the messages that wait for the next step, and `retention` how long entries are kept.
"""

import json
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from pp_netsafe.common import stored
from pp_netsafe.errors import InputError
from pp_netsafe.service.database import Database, claim

FILE = "record.sqlite"
KEEP_DAYS = 30.0
CHECKPOINT_ENTRIES = 360
_SCHEMA = f"""
CREATE TABLE IF NOT EXISTS entries (
    number INTEGER PRIMARY KEY, recorded REAL NOT NULL, given REAL, is_step INTEGER NOT NULL,
    line_digest TEXT, entry TEXT NOT NULL, answer TEXT NOT NULL
);
CREATE INDEX IF NOT EXISTS by_time ON entries (given) WHERE is_step;
CREATE INDEX IF NOT EXISTS by_line ON entries (line_digest) WHERE line_digest IS NOT NULL;
CREATE TABLE IF NOT EXISTS parts (
    name TEXT NOT NULL, number INTEGER NOT NULL, is_kept INTEGER NOT NULL, data BLOB NOT NULL,
    PRIMARY KEY (name, number)
);
CREATE TABLE IF NOT EXISTS inbox (
    id INTEGER PRIMARY KEY AUTOINCREMENT, kind TEXT NOT NULL, sender TEXT NOT NULL,
    time_s REAL NOT NULL, body TEXT NOT NULL
);
CREATE TABLE IF NOT EXISTS retention (days REAL NOT NULL);
INSERT INTO retention VALUES ({KEEP_DAYS})
"""
_ROW = "SELECT number, given, line_digest, entry, answer FROM entries"


class Row(NamedTuple):
    """One entry, with its answer."""

    number: int
    given: float | None  # in seconds since 1970, or by the utility's clock if that has no date
    line_digest: str | None  # of the line of standard input that it came from
    entry: dict[str, Any]
    answer: dict[str, Any]


class Message(NamedTuple):
    """What a client has sent for the next step."""

    id: int
    kind: str
    sender: str
    time_s: float
    body: Any


class Record:
    """A state folder. Only one process at a time can open it for `writing`."""

    def __init__(self, folder: Path, *, writing: bool) -> None:
        if not writing and not (folder / FILE).is_file():
            raise InputError(f"{folder} has no {FILE}. Name the folder that --state had.")
        self.folder = folder
        self._claim = claim(folder) if writing else None
        try:
            self._file = Database(folder / FILE, _SCHEMA if writing else None)
        except BaseException:
            if self._claim:
                self._claim.close()
            raise

    def close(self) -> None:
        """Close the files, and let another process have the folder."""
        self._file.close()
        if self._claim:
            self._claim.close()

    @property
    def keep_days(self) -> float:
        """For how long an entry is kept at least."""
        return self._file.rows("SELECT days FROM retention")[0][0]

    def keep_for(self, days: float) -> None:
        """Set `keep_days`, for later runs too."""
        with self._file.writing() as file:
            file.execute("UPDATE retention SET days = ?", (days,))

    def last_number(self) -> int:
        """Return the number of the entry that the last state follows, or 0 in a new folder."""
        return self._file.rows("SELECT max(number) FROM parts WHERE name = 'state'")[0][0] or 0

    def checkpoints(self) -> list[int]:
        """Return the numbers of the entries after which the state is kept."""
        query = "SELECT number FROM parts WHERE name = 'state' AND is_kept ORDER BY number"
        return [number for (number,) in self._file.rows(query)]

    def part(self, name: str, number: int) -> bytes | None:
        """Return a part as it was after an entry."""
        query = "SELECT data FROM parts WHERE name = ? AND number <= ? ORDER BY number DESC LIMIT 1"
        return next((data for (data,) in self._file.rows(query, name, number)), None)

    def append(
        self, entry: dict[str, Any], answer: dict[str, Any], parts: dict[str, bytes], *,
        given: float | None, line_digest: str | None = None, taken: Sequence[int] = (),
    ) -> None:  # fmt: skip
        """Store an entry with the `parts` that it changes, and drop the messages it has `taken`."""
        texts = [json.dumps(one, separators=(",", ":")) for one in (entry, answer)]
        with self._file.writing() as file:
            number, now = self.last_number() + 1, time.time()
            is_kept = len(parts) > 1 or number % CHECKPOINT_ENTRIES == 0
            file.execute("DELETE FROM parts WHERE name = 'state' AND NOT is_kept")
            file.executemany("DELETE FROM inbox WHERE id = ?", [(one,) for one in taken])
            if "setup" in parts:
                file.execute("DELETE FROM inbox")
            row = number, now, given, "step" in entry, line_digest, *texts
            file.execute("INSERT INTO entries VALUES (?, ?, ?, ?, ?, ?, ?)", row)
            for name, data in parts.items():
                file.execute("INSERT INTO parts VALUES (?, ?, ?, ?)", (name, number, is_kept, data))
            if is_kept:
                self._forget(file, now - 86_400 * self.keep_days)

    def _forget(self, file: Any, before: float) -> None:
        """Drop all that comes before the last checkpoint that is older than `before`."""
        (first,) = file.execute(
            "SELECT max(number) FROM parts JOIN entries USING (number) "
            "WHERE name = 'state' AND is_kept AND recorded <= ?",
            (before,),
        ).fetchone()
        if first:
            file.execute("DELETE FROM entries WHERE number < ?", (first,))
            file.execute(
                "DELETE FROM parts WHERE number < (SELECT max(number) FROM parts AS later "
                "WHERE later.name = parts.name AND later.number <= ?)",
                (first,),
            )

    def _rows(self, where: str, *values: Any) -> list[Row]:
        rows = self._file.rows(f"{_ROW} WHERE {where}", *values)
        with stored.reading(f"The record in {self.folder}"):
            return [
                Row(number, given, digest, {**json.loads(entry)}, {**json.loads(answer)})
                for number, given, digest, entry, answer in rows
            ]

    def rows_after(self, number: int) -> Iterator[Row]:
        """Yield the entries that follow one."""
        while rows := self._rows("number > ? ORDER BY number LIMIT 50", number):
            yield from rows
            number = rows[-1].number

    def last_step_by(self, instant: float) -> Row | None:
        """Return the last step that was given at or before an instant."""
        where = "is_step AND given <= ? ORDER BY given DESC, number DESC LIMIT 1"
        return next(iter(self._rows(where, instant)), None)

    def last_of_line(self, digest: str) -> Row | None:
        """Return the last entry of the present set-up that came from a line with this digest."""
        where = (
            "line_digest = ? AND number > (SELECT max(number) FROM parts WHERE name = 'setup') "
            "ORDER BY number DESC LIMIT 1"
        )
        return next(iter(self._rows(where, digest)), None)

    def post(self, kind: str, sender: str, time_s: float, body: Any, *, replaces: bool) -> None:
        """Keep a message for the next step. It `replaces` the sender's earlier ones of its kind."""
        with self._file.writing() as file:
            if replaces:
                file.execute("DELETE FROM inbox WHERE kind = ? AND sender = ?", (kind, sender))
            row = kind, sender, time_s, json.dumps(body)
            file.execute("INSERT INTO inbox VALUES (NULL, ?, ?, ?, ?)", row)

    def inbox(self) -> list[Message]:
        """Return the messages that no step has taken, the oldest first."""
        rows = self._file.rows("SELECT * FROM inbox ORDER BY time_s, id")
        return [Message(*row[:4], json.loads(row[4])) for row in rows]  # type: ignore[call-arg]

    def discard(self, ids: Sequence[int]) -> None:
        """Drop messages that no step will take."""
        with self._file.writing() as file:
            file.executemany("DELETE FROM inbox WHERE id = ?", [(one,) for one in ids])
