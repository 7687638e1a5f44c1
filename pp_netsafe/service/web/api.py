"""The plain JSON routes. One that writes is no coroutine, so it waits for the disk in a thread."""

import json
from functools import lru_cache
from typing import Annotated, Any

from fastapi import HTTPException, Query, Request, Response
from fastapi.concurrency import run_in_threadpool

from pp_netsafe.service.answers import Answers
from pp_netsafe.service.clients import AGGREGATOR, OPERATOR
from pp_netsafe.service.lines import MAX_LINE_BYTES
from pp_netsafe.service.setup import MAX_HISTORY_BYTES, History
from pp_netsafe.service.web import bodies
from pp_netsafe.service.web.guard import MESSAGE_BYTES, Caller, TheService, router

_of_aggregators = router(AGGREGATOR, most_bytes=MESSAGE_BYTES, prefix="/api", tags=[AGGREGATOR])
_of_operators = router(OPERATOR, most_bytes=MAX_LINE_BYTES, prefix="/api", tags=[OPERATOR])
_of_files = router(OPERATOR, most_bytes=MAX_HISTORY_BYTES, prefix="/api", tags=[OPERATOR])
ROUTERS = _of_aggregators, _of_operators, _of_files
_FILE = {"requestBody": {"required": True, "content": {"application/octet-stream": {}}}}


@lru_cache(maxsize=1)
def _written(answers: Answers) -> dict[str, str]:
    """Return the place for each aggregator's envelopes, which are polled many times a step."""
    return {}


@_of_aggregators.get("/envelopes", response_model=list[bodies.DeviceEnvelopes])
async def envelopes(service: TheService, caller: Caller) -> Response:
    """Get the envelopes of your devices, live and ahead. Times are in seconds since 1970."""
    desk, name = service.desk, caller.name
    written = _written(answers := desk.stepper.answers)
    if name not in written:
        written[name] = json.dumps(answers.envelopes(name, desk.zero_s), separators=(",", ":"))
    desk.sent(answers, name, list(answers.devices.of.get(name, {}).values()))
    return Response(written[name], media_type="application/json")


@_of_aggregators.get("/command-set", response_model=bodies.CommandSet)
async def command_set(service: TheService, caller: Caller) -> Any:
    """Get the fleets' last command set. Broadcast one command for each new `time_s`."""
    if (allowed := service.desk.command_set(caller.name)) is None:
        raise HTTPException(503, "No command set holds now. Broadcast 0, and ask again.")
    return allowed.to_dict()


@_of_aggregators.post("/fleet-reports", response_model=bodies.Receipt)
def fleet_report(body: bodies.FleetReport, service: TheService, caller: Caller) -> Any:
    """Tell what the fleets' thermostats will do in the next step."""
    return service.desk.report(caller.name, body.plain())


@_of_aggregators.post("/power", response_model=bodies.Receipt)
def power(body: bodies.DevicePower, service: TheService, caller: Caller) -> Any:
    """Tell what your devices draw or give now."""
    return service.desk.power(caller.name, body.kw, body.time_s)


@_of_aggregators.put("/requests", response_model=bodies.Receipt)
def requests(body: list[bodies.PowerRequest], service: TheService, caller: Caller) -> Any:
    """Replace all your requests. A device that has none asks for its whole range."""
    return service.desk.requests(caller.name, [one.plain() for one in body])


@_of_operators.post("/readings", response_model=bodies.Receipt)
def reading(body: bodies.Reading, service: TheService, caller: Caller) -> Any:
    """Send a reading. Several parts for one step are joined."""
    return service.desk.reading(caller.id, body.plain())


@_of_operators.post("/changes", response_model=bodies.Changed)
def changes(body: list[bodies.Change], service: TheService, caller: Caller) -> Any:
    """Change the net: all of these, or after an error none."""
    return service.desk.change(caller.id, [one.plain() for one in body])


@_of_files.put("/history", response_model=bodies.Changed, openapi_extra=_FILE)
async def history(
    request: Request,
    service: TheService,
    caller: Caller,
    name: Annotated[str, Query(pattern=r"^\w[\w .()-]*$", max_length=60)] = "history.csv",
) -> Any:
    """Fit the load model to a new meter export. `name` is its file name."""
    given = History(name, await request.body())
    return await run_in_threadpool(service.desk.change, caller.id, None, given)
