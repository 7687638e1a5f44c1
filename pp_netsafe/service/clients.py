"""Who may use the service, in `clients.sqlite`. The command line can change it while that runs.

A secret or a token is 256 random bits, which no search can find from their SHA-256 hash.
"""

import hashlib
import hmac
import secrets
import time
from pathlib import Path
from typing import NamedTuple

from pp_netsafe.errors import InputError, listed
from pp_netsafe.service.database import Database, make_folder
from pp_netsafe.service.devices import MAX_NAME

OPERATOR, VIEWER, AGGREGATOR = "operator", "viewer", "aggregator"
MOST_TOKENS = 100  # of one client. One more ends its oldest
_SCHEMA = """
CREATE TABLE IF NOT EXISTS clients (
    id TEXT PRIMARY KEY, name TEXT NOT NULL, role TEXT NOT NULL, secret_hash TEXT NOT NULL,
    made REAL NOT NULL, revoked REAL
);
CREATE TABLE IF NOT EXISTS tokens (
    hash TEXT PRIMARY KEY, client TEXT NOT NULL, expires REAL NOT NULL
)
"""


class Client(NamedTuple):
    """One set of credentials. An aggregator's `name` is the one in the net."""

    id: str
    name: str
    role: str
    made: float
    revoked: float | None


def _hash(secret: str) -> str:
    return hashlib.sha256(secret.encode("utf-8", "replace")).hexdigest()


def _text(words: str) -> str:
    return words.encode("utf-8", "replace").decode()


class Clients:
    """The credentials and the tokens of a state folder."""

    def __init__(self, folder: Path, *, must_exist: bool = False) -> None:
        if not (path := folder / "clients.sqlite").exists():
            if must_exist:
                raise InputError(f"{folder} has no clients. Name the folder that --state had.")
            make_folder(folder)
        # Each request reads, and must not wait while another's token is written to the disk.
        self._writer, self._reader = (Database(path, _SCHEMA) for _ in range(2))

    def close(self) -> None:
        """Close the file."""
        self._reader.close()
        self._writer.close()

    def all(self) -> list[Client]:
        """Return every client, the revoked ones too."""
        rows = self._reader.rows("SELECT id, name, role, made, revoked FROM clients ORDER BY made")
        return [Client(*row) for row in rows]

    def add(self, name: str, role: str) -> dict[str, str]:
        """Return the credentials of a new client. The secret cannot be shown again."""
        if not 0 < len(name.strip()) <= MAX_NAME:
            raise InputError(f"A client's name must have 1 to {MAX_NAME} characters.")
        identifier, secret = f"{role}-{secrets.token_hex(6)}", secrets.token_hex(32)
        with self._writer.writing() as file:
            row = identifier, _text(name), role, _hash(secret), time.time()
            file.execute("INSERT INTO clients VALUES (?, ?, ?, ?, ?, NULL)", row)
        return {"client_id": identifier, "client_secret": secret}

    def revoke(self, which: str) -> list[Client]:
        """End the client with this id, or all with this name, and their tokens. Return them."""
        active = [one for one in self.all() if one.revoked is None]
        if not (chosen := [one for one in active if which in (one.id, one.name)]):
            known = listed(f"{one.id} ({one.name})" for one in active) or "none"
            raise InputError(f"No client has the id or name {which!r}. Those in use are: {known}.")
        with self._writer.writing() as file:
            for one in chosen:
                file.execute("UPDATE clients SET revoked = ? WHERE id = ?", (time.time(), one.id))
                file.execute("DELETE FROM tokens WHERE client = ?", (one.id,))
        return chosen

    def with_secret(self, identifier: str, secret: str) -> Client | None:
        """Return the client that has these credentials."""
        query = "SELECT id, name, role, made, revoked, secret_hash FROM clients WHERE id = ?"
        for *row, hashed in self._reader.rows(query, _text(identifier)):
            if hmac.compare_digest(hashed, _hash(secret)) and row[-1] is None:
                return Client(*row)
        return None

    def new_token(self, client: Client, now: float, lifetime_s: float) -> str:
        """Return a token that stands for the client until it expires, also after a restart."""
        token = secrets.token_hex(32)
        with self._writer.writing() as file:
            file.execute(
                "DELETE FROM tokens WHERE expires <= ? OR hash IN (SELECT hash FROM tokens "
                "WHERE client = ? ORDER BY expires DESC LIMIT -1 OFFSET ?)",
                (now, client.id, MOST_TOKENS - 1),
            )
            row = _hash(token), client.id, now + lifetime_s
            file.execute("INSERT INTO tokens VALUES (?, ?, ?)", row)
        return token

    def end_token(self, token: str) -> None:
        """Make a token invalid."""
        with self._writer.writing() as file:
            file.execute("DELETE FROM tokens WHERE hash = ?", (_hash(token),))

    def with_token(self, token: str, now: float) -> Client | None:
        """Return the client that a token stands for."""
        rows = self._reader.rows(
            "SELECT id, name, role, made, revoked FROM tokens JOIN clients ON client = id "
            "WHERE hash = ? AND expires > ? AND revoked IS NULL",
            _hash(token), now,
        )  # fmt: skip
        return Client(*rows[0]) if rows else None
