"""Declares the commands of the live utility: `bound`, `serve`, `client` and `audit`."""

import sys
from pathlib import Path
from typing import Any

import click

from pp_netsafe.cli import options

option = click.option
_STATE_HELP = "The folder for the utility's state and its record."


def _state(**more: Any) -> options.Decorator:
    return option("--state", type=options.FOLDER, metavar="DIR", help=_STATE_HELP, **more)


def _setup(hours: float) -> options.Decorator:
    """Return the options that a live utility is set up with, and those of its record."""
    return options.together(
        click.argument("net", required=False),
        option("--new-setup", is_flag=True, help="Start afresh from NET, and keep the record."),
        options.number(
            "--keep-days",
            metavar="D",
            help="How long the record is kept. The folder remembers it.  [default: 30]",
        ),
        options.promise,
        options.dt,
        option("--flexible", metavar="FILE", help="A list of devices that get envelopes."),
        options.fairness,
        option("--hours", default=hours, metavar="H", help="How far ahead the schedule reaches."),
        options.interval,
        option(
            "--fleet-aggregator", default="fleets", metavar="NAME", help="Who commands the fleets."
        ),
        option(
            "--fleet-room",
            default=0.1,
            metavar="U",
            help="The envelopes leave room for the fleets' commands from -U to U.",
        ),
        options.method,
        options.number(
            "--forecast-std",
            help="Without a load option, the least error in predicting the next step's load, as a "
            "share of it.  [default: learnt]",
        ),
        options.sensors,
        option(
            "--local-zone",
            metavar="ZONE",
            help="The zone of the load's time of day, such as Europe/Berlin.  [default: "
            "--timezone, or else that of the lines' times for bound, and the machine's for serve]",
        ),
        options.three_phase,
        options.limits,
        options.fleets,
        options.loads,
        options.history_has_fleets,
        options.any_file,
    )


@click.command()
@_state()
@options.start
@_setup(hours=0.0)
@click.pass_context
def bound(ctx: click.Context, /, **values: Any) -> None:
    """Be the utility: read a JSON line each step, and answer with a command set or envelopes.

    Each line is {"reading": {...}, "report": {...}}. The fleets are those of net.tcl, --devices
    or --share. A time_s is a number of seconds, or an ISO time such as "2024-07-01T13:00:00".
    On three phases, a reading's p_mw and q_mvar are {"a": {"BUS": 0.004, ...}, "b": ..., "c": ...}.
    With --sensors, a reading is {"time_s": 0, "measured": {"0": 1.2, ...}}, by each sensor's index.
    Without a load option, a Kalman filter learns the load from the readings.

    A line can also change the net: {"changes": [{"element_type": "switch", "element": 3, "closed":
    false}]}. With --state, each answer is recorded, and a restart goes on where the last run ended.
    It then needs no NET.
    """
    from pp_netsafe.cli.bound import run

    run(ctx, values, sys.stdin.buffer)


@click.command()
@_state(required=True)
@option("--port", default=8000, type=click.IntRange(0, 65535), help="The port; 0 takes a free one.")
@option("--host", default="127.0.0.1", metavar="IP", help="Any but loopback needs TLS.")
@option("--tls-cert", metavar="FILE", help="The server's certificate chain, as PEM.")
@option("--tls-key", metavar="FILE", help="Its private key, if that is in a file of its own.")
@option("--behind-proxy", is_flag=True, help="A proxy provides TLS, and only it can reach --host.")
@option("--token-lifetime", "token_s", default=3600.0, metavar="S", help="In seconds.")
@option("--max-rate", default=50.0, metavar="N", help="The requests a second for each client.")
@option("--demo", is_flag=True, help="Also play a synthetic feeder and two aggregators.")
@_setup(hours=24.0)
@click.pass_context
def serve(ctx: click.Context, /, **values: Any) -> None:
    """Be the utility on HTTP, with a step every --dt seconds.

    Aggregators get their envelopes by OpenADR 3.1 or as plain JSON, which /openapi.json describes.
    Operators send readings and changes to the net, and have a status page. Make their credentials
    with the command client. Once --state has been set up, a restart needs no NET.
    """
    from pp_netsafe.cli.serve import run

    run(ctx, values)


@click.group()
def client() -> None:
    """Make, list and revoke the credentials for serve, also while that runs."""


@client.command(name="add")
@click.argument("name")
@option(
    "--role",
    required=True,
    type=options.one_of("aggregator", "operator", "viewer"),
    help="An aggregator gets its own limits. An operator sends readings and changes the net. A "
    "viewer only sees the status and the metrics.",
)
@_state(required=True)
def add_client(name: str, role: str, state: Path) -> None:
    """Print a new client's id and secret, as JSON. The secret cannot be shown again.

    An aggregator's NAME is the one that its devices have.
    """
    from pp_netsafe.cli.client import add

    add(state, name, role)


@client.command(name="list")
@_state(required=True)
def list_clients(state: Path) -> None:
    """Show every client."""
    from pp_netsafe.cli.client import show

    show(state)


@client.command(name="revoke")
@click.argument("which", metavar="ID|NAME")
@_state(required=True)
def revoke_client(which: str, state: Path) -> None:
    """End a client and its tokens at once, or all clients with this name."""
    from pp_netsafe.cli.client import revoke

    revoke(state, which)


@click.command()
@click.argument("folder", metavar="DIR", type=options.FOLDER)
@option("--at", metavar="TIME", help="Show what held at this ISO time, or at these seconds.")
@option("--save-net", metavar="FILE", help="With --at, write the net of that time as JSON.")
@options.as_json
def audit(folder: Path, **values: Any) -> None:
    """Compute a state folder's recorded answers again, and exit with 0 if they all agree.

    With --at, it shows what was sent at that time instead: to whom, on which net, and why. It can
    run while the utility does.
    """
    from pp_netsafe.cli.audit import run

    run(folder, **values)


COMMANDS = bound, serve, client, audit
