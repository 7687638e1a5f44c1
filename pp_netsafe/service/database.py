"""The SQLite files of a state folder: how they are opened, locked, and how their errors read."""

import sqlite3
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from pp_netsafe.common.stored import FORMAT_VERSION
from pp_netsafe.errors import InputError, NetSafeError

_APPLICATION_ID = 0x70704E53  # "ppNS"


class StorageError(NetSafeError):
    """A state folder cannot be read or written."""


class Database:
    """One file, for any thread. Without a `schema`, it is only read, as it was when opened."""

    def __init__(self, path: Path, schema: str | None = None) -> None:
        self.path, self._lock = path, threading.RLock()
        with self._errors("opened"):
            if schema and not path.exists():
                path.touch(mode=0o600)
            self._connection = sqlite3.connect(
                f"{path.resolve().as_uri()}?mode={'rw' if schema else 'ro'}",
                uri=True, isolation_level=None, check_same_thread=False,
            )  # fmt: skip
            try:
                self._prepare(schema)
            except BaseException:
                self._connection.close()
                raise

    def _prepare(self, schema: str | None) -> None:
        run = self._connection.execute
        (owner,) = run("PRAGMA application_id").fetchone()
        (version,) = run("PRAGMA user_version").fetchone()
        is_new = not run("SELECT 1 FROM sqlite_master").fetchone()
        if owner != _APPLICATION_ID and not (is_new and schema):
            raise InputError(f"{self.path} holds no state of pp-netsafe. Name another folder.")
        if version > FORMAT_VERSION:
            raise InputError(
                f"{self.path} has format version {version}, and this release reads versions up to "
                f"{FORMAT_VERSION}. Upgrade pp-netsafe."
            )
        if not schema:
            run("BEGIN")
            return
        run("PRAGMA journal_mode = WAL")
        run("PRAGMA synchronous = FULL")
        run("PRAGMA journal_size_limit = 16000000")
        if is_new:
            self._connection.executescript(
                f"BEGIN IMMEDIATE; {schema}; PRAGMA application_id = {_APPLICATION_ID}; "
                f"PRAGMA user_version = {FORMAT_VERSION}; COMMIT"
            )

    @contextmanager
    def _errors(self, action: str) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, OSError) as error:
            remedy = "If the disk is full, make room on it. Else check the folder's permissions."
            if type(error) is sqlite3.DatabaseError:
                remedy = "The file is damaged. Restore it from a backup, or name another folder."
            raise StorageError(f"{self.path} cannot be {action}: {error}. {remedy}") from error

    def rows(self, query: str, *values: Any) -> list[Any]:
        """Return the rows of a query."""
        with self._lock, self._errors("read"):
            return self._connection.execute(query, values).fetchall()

    @contextmanager
    def writing(self) -> Iterator[sqlite3.Connection]:
        """Write all or nothing. It is on the disk when the block has ended."""
        with self._lock, self._errors("written"):
            self._connection.execute("BEGIN IMMEDIATE")
            try:
                yield self._connection
                self._connection.execute("COMMIT")
            finally:
                self._connection.rollback()

    def close(self) -> None:
        """Close the file."""
        with self._lock:
            self._connection.close()


def make_folder(folder: Path) -> None:
    """Make a state folder if need be, for its owner alone."""
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError as error:
        raise StorageError(f"{folder} cannot be made: {error.strerror}. Name another.") from error


def claim(folder: Path) -> sqlite3.Connection:
    """Make the folder if need be, and hold it until the result is closed or the process ends."""
    make_folder(folder)
    try:
        lock = sqlite3.connect(
            folder / "lock", timeout=0, isolation_level=None, check_same_thread=False
        )
    except sqlite3.Error as error:
        raise StorageError(f"{folder} cannot be a state folder: {error}. Name another.") from error
    try:
        lock.execute("PRAGMA journal_mode = OFF")
        lock.execute("BEGIN EXCLUSIVE")
    except sqlite3.Error as error:
        lock.close()
        if "locked" not in str(error):
            raise StorageError(f"{folder} cannot be locked: {error}. Name another.") from error
        raise InputError(
            f"{folder} is in use by another pp-netsafe process. Stop that, or name another folder."
        ) from None
    return lock
