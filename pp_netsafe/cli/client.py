"""`pp-netsafe client`: the credentials for `serve`."""

import json
import time
from contextlib import closing
from pathlib import Path

import click

from pp_netsafe.errors import InputError, listed
from pp_netsafe.service import AGGREGATOR, FILE, Clients, Record, Setup, read_part


def add(folder: Path, name: str, role: str) -> None:
    """Print a new client's credentials. Once the folder is set up, an aggregator must be in it."""
    if role == AGGREGATOR and (folder / FILE).is_file():
        with closing(Record(folder, writing=False)) as record:
            if number := record.last_number():
                known = Setup.from_state(read_part(record, "setup", number)).aggregators
                if name not in known:
                    names = listed(map(repr, known), 20)
                    raise InputError(f"{folder} has no aggregator {name!r}. Give one of {names}.")
    with closing(Clients(folder)) as clients:
        click.echo(json.dumps(clients.add(name, role)))


def show(folder: Path) -> None:
    """Print a line for each client."""
    with closing(Clients(folder, must_exist=True)) as clients:
        for one in clients.all():
            end = f", revoked {_date(one.revoked)}" if one.revoked else ""
            click.echo(f"{one.id:24} {one.role:11} {one.name!r}, made {_date(one.made)}{end}")


def revoke(folder: Path, which: str) -> None:
    """End the clients with this id or name."""
    with closing(Clients(folder, must_exist=True)) as clients:
        for one in clients.revoke(which):
            click.echo(f"Revoked {one.id}, of {one.name!r}.")


def _date(epoch_s: float) -> str:
    return time.strftime("%Y-%m-%d %H:%M", time.localtime(epoch_s))
