"""`pp-netsafe serve`: the live utility on HTTP."""

import gc
import logging
import signal
import sys
import threading
import time
import warnings
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

import click

from pp_netsafe.cli import options
from pp_netsafe.cli.live import Opening
from pp_netsafe.errors import InputError, NetSafeWarning, listed
from pp_netsafe.pages import status_page
from pp_netsafe.service import AGGREGATOR, Clients, Desk, Stepper, demo, web

_DEMO_DT_S = 4.0
# A request gives up Python's lock at each read and write, and then waits this long behind a step.
_SWITCH_INTERVAL_S = 2e-4
_LOG = logging.getLogger("pp_netsafe")


def run(ctx: click.Context, values: dict[str, Any]) -> None:
    """Serve until the process is interrupted or terminated."""
    listener, access = options.pop(web.Listener, values), options.pop(web.Access, values)
    folder, is_demo, stop = values["state"], values["demo"], threading.Event()
    with ExitStack() as stack:
        opening = Opening(ctx, values, stack)
        listener.open().close()  # a port that is taken is refused before any work
        more = _demo_options(ctx, values, opening) if is_demo else {}
        stepper = Stepper(opening.utility(time.time(), **more))
        stepper.rehearse()
        desk, clients = Desk(stepper), stack.enter_context(closing(Clients(folder)))
        _keep_a_log()
        _warn_of_unknown(clients, desk.setup.aggregators)
        for number in (signal.SIGINT, signal.SIGTERM):
            # The handler may interrupt a wait that holds the event's lock, so it cannot set it.
            signal.signal(number, lambda *_: threading.Thread(target=stop.set).start())
        app = web.create_app(desk, clients, access, status_page.html)
        gc.collect()
        gc.freeze()  # a collection that walks all the imports would hold every request up
        sys.setswitchinterval(_SWITCH_INTERVAL_S)
        stepper.work()  # so that the first request finds answers
        url = stack.enter_context(web.Server(app, listener)).url
        if is_demo:
            player = threading.Thread(target=demo.Demo(desk, folder).run, args=(stop,))
            player.start()
            stack.callback(player.join)
            stack.callback(stop.set)
            path = demo.write_credentials(folder, clients, url, web.OPENADR)
            click.echo(
                f"This is a synthetic demo. Log in with the operator's credentials in {path}."
            )
        click.echo(f"Status page: {url}/\nOpenADR:     {url}{web.OPENADR}")
        stepper.run(stop)


def _demo_options(ctx: click.Context, values: dict[str, Any], opening: Opening) -> dict[str, Any]:
    """Return the options that set the demo up, with its files written if it is new."""
    folder: Path = values["state"]
    files, given = demo.files(folder), options.given(ctx, values)
    if clashing := [name for name in (*files, "devices", "fleet_aggregator") if name in given]:
        flags = (f"--{name}".replace("_", "-").replace("--net", "NET") for name in clashing)
        raise InputError(f"--demo has a feeder of its own. Drop it, or {listed(flags)}.")
    if not opening.has_record:
        opening.record()
        demo.write_files(folder)
    elif not Path(files["net"]).is_file():
        raise InputError(f"{folder} holds a utility that is no demo. Name another folder.")
    dt_s = values["dt_s"] if "dt_s" in given else _DEMO_DT_S
    return files | {"fleet_aggregator": demo.OF_FLEETS, "dt_s": dt_s}


def _keep_a_log() -> None:
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s", force=True)
    _LOG.setLevel(logging.INFO)
    # To show each only once, all would have to be remembered.
    warnings.simplefilter("always", NetSafeWarning)
    warnings.showwarning = lambda message, *_, **__: _LOG.warning("%s", message)


def _warn_of_unknown(clients: Clients, aggregators: list[str]) -> None:
    for one in clients.all():
        if one.role == AGGREGATOR and not one.revoked and one.name not in aggregators:
            words = "Client %s is for %r, which has no devices. The aggregators are %s."
            _LOG.warning(words, one.id, one.name, listed(map(repr, aggregators)))
