"""The polling subset of OpenADR 3.1, for aggregators. Each sees only its own objects."""

import json
import secrets
from collections import deque
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import Annotated, Any, TypeVar

from fastapi import APIRouter, Depends, HTTPException, Query, Response

from pp_netsafe.errors import InputError
from pp_netsafe.service.answers import Answers, Plain
from pp_netsafe.service.clients import AGGREGATOR, Client
from pp_netsafe.service.desk import Desk
from pp_netsafe.service.web.events import (
    LIMIT,
    PROGRAM,
    Event,
    EventWriter,
    events_of,
    metadata,
    program,
)
from pp_netsafe.service.web.guard import MESSAGE_BYTES, OPENADR, Caller, router
from pp_netsafe.service.web.reports import Report, echoed, told_power

Item = TypeVar("Item")
MOST_ON_A_PAGE = 50
KEPT_REPORTS = 5  # of each client, to be read back. The record keeps the power that they told
Targets = Annotated[list[str] | None, Query()]
Text = str | None
_LEFT_OUT = (
    "This server is the polling subset of OpenADR 3.1: clients read programs and events, and post "
    "reports. It needs no enrolment, and sends no notifications. Poll /events."
)


async def _page(
    skip: Annotated[int, Query(ge=0, lt=2**31)] = 0,
    limit: Annotated[int, Query(ge=0, le=MOST_ON_A_PAGE)] = MOST_ON_A_PAGE,
) -> slice:
    return slice(skip, skip + limit)


Page = Annotated[slice, Depends(_page)]


def _one(found: Sequence[Item], what: str) -> Item:
    if not found:  # whether it is another's, or nobody's
        raise HTTPException(
            404, f"The client has no {what} with this id. List them to see the ids."
        )
    return found[0]


def _matching(objects: Iterable[Plain], **wanted: Text) -> list[Plain]:
    return [one for one in objects if all(wanted[key] in (None, one[key]) for key in wanted)]


def _json(text: str, status: int = 200) -> Response:
    return Response(text, status, media_type="application/json")


def openadr_router(desk: Desk) -> APIRouter:
    """Return the routes, with a memory of their own."""
    routes = router(AGGREGATOR, most_bytes=MESSAGE_BYTES, prefix=OPENADR, tags=["OpenADR"])
    _add_events(routes, desk)
    _add_reports(routes, desk)

    @routes.get("/subscriptions")
    @routes.get("/vens")
    @routes.get("/resources")
    async def none() -> list[Any]:
        """There are none: the credentials stand for the VEN, and the events name its devices."""
        return []

    @routes.get("/notifiers")
    async def notifiers() -> dict[str, bool]:
        """There are none, as this server is only polled."""
        return {"WEBHOOK": False}

    @routes.api_route("/{rest:path}", methods=["POST", "PUT", "DELETE"], include_in_schema=False)
    async def left_out() -> None:
        raise HTTPException(403, _LEFT_OUT)

    @routes.get("/{rest:path}", include_in_schema=False)
    async def not_found() -> None:
        raise HTTPException(404, _LEFT_OUT)

    return routes


def _add_events(routes: APIRouter, desk: Desk) -> None:
    @lru_cache(maxsize=1)
    def writer_of(answers: Answers) -> EventWriter:
        return EventWriter(answers, desk.stepper.now())

    def own_events(answers: Answers, caller: Client, is_active: bool) -> list[Event]:
        has_limits = writer_of(answers).end > (desk.stepper.now() if is_active else 0)
        own = events_of(desk.setup.devices, caller.name)
        return [one for one in own if has_limits or one.kind != LIMIT]

    def written(answers: Answers, caller: Client, chosen: list[Event]) -> list[str]:
        desk.sent(answers, caller.name, [one.at for one in chosen if one.kind == LIMIT])
        return [writer_of(answers).text(one) for one in chosen]

    @routes.get("/programs")
    async def programs(page: Page) -> list[Plain]:
        """List the one program."""
        return [program(desk.zero_s)][page]

    @routes.get("/programs/{programID}")
    async def one_program(programID: str) -> Plain:
        """Get the program."""
        return _one(_matching([program(desk.zero_s)], id=programID), "program")

    @routes.get("/events")
    async def events(
        caller: Caller, page: Page, programID: Text = None, targets: Targets = None,
        active: bool = False,
    ) -> Response:  # fmt: skip
        """List your devices' events: each one's limits, and then each one's subscription."""
        answers, wanted = desk.stepper.answers, set(targets or ())
        own = own_events(answers, caller, active) if programID in (None, PROGRAM) else []
        chosen = [one for one in own if not wanted or one.device in wanted][page]
        return _json(f"[{','.join(written(answers, caller, chosen))}]")

    @routes.get("/events/{eventID}")
    async def one_event(eventID: str, caller: Caller) -> Response:
        """Get one of your events."""
        answers = desk.stepper.answers
        found = _one(
            [one for one in own_events(answers, caller, False) if one.id == eventID], "event"
        )
        return _json(written(answers, caller, [found])[0])


def _add_reports(routes: APIRouter, desk: Desk) -> None:
    kept: dict[str, deque[Plain]] = {}

    def own(caller: Client, **wanted: Text) -> list[str]:
        return [one["text"] for one in _matching([*kept.get(caller.id, ())], **wanted)]

    @routes.post("/reports", status_code=201)
    def post_report(report: Report, caller: Caller) -> Response:
        """Tell the DEMAND of your devices, in KW."""
        if all(one.id != report.eventID for one in events_of(desk.setup.devices, caller.name)):
            raise InputError("The client has no event with this eventID. Take one from /events.")
        now = desk.stepper.now()
        for time, kw in told_power(report, caller.name, desk.stepper):
            desk.power(caller.name, kw, time)
        made = metadata("REPORT", f"report-{secrets.token_hex(10)}", now) | {"clientID": caller.id}
        text = json.dumps(made | echoed(report))
        keys = {"id": made["id"], "eventID": report.eventID, "clientName": report.clientName}
        kept.setdefault(caller.id, deque(maxlen=KEPT_REPORTS)).append(keys | {"text": text})
        return _json(text, 201)

    @routes.get("/reports")
    async def reports(
        caller: Caller, page: Page, programID: Text = None, eventID: Text = None,
        clientName: Text = None,
    ) -> Response:  # fmt: skip
        """List your last few reports."""
        found = own(caller, eventID=eventID, clientName=clientName) * (programID in (None, PROGRAM))
        return _json(f"[{','.join(found[page])}]")

    @routes.get("/reports/{reportID}")
    async def one_report(reportID: str, caller: Caller) -> Response:
        """Get one of your last few reports."""
        return _json(_one(own(caller, id=reportID), "report"))
