"""What a request must pass before its route sees it: the rate, the token, the role and the size.

All four are checked before a body is read.
"""

import asyncio
import math
import time
from collections import OrderedDict
from collections.abc import Callable, Coroutine
from dataclasses import dataclass
from http import HTTPStatus
from typing import Annotated, Any

from fastapi import APIRouter, Depends, HTTPException, Request, Response
from fastapi.openapi.models import OAuthFlowClientCredentials, OAuthFlows
from fastapi.responses import JSONResponse
from fastapi.routing import APIRoute
from fastapi.security import OAuth2
from starlette.requests import ClientDisconnect
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from pp_netsafe.common import checks
from pp_netsafe.errors import listed
from pp_netsafe.service.clients import AGGREGATOR, Client, Clients
from pp_netsafe.service.database import StorageError
from pp_netsafe.service.desk import Desk
from pp_netsafe.service.web.bodies import Problem

OPENADR = "/openadr3/3.1.0"
TOKEN_PATH = f"{OPENADR}/auth/token"
FORM_BYTES, MESSAGE_BYTES = 16_000, 1_000_000
NOT_STORED = "The utility cannot use its record now, so nothing was taken. Try again later."
_BURST_S = 5.0  # a client may use the requests of this many seconds at once
_MOST_SENDERS = 10_000  # whose rates are remembered
_PATIENCE_S, _SLOWEST_BYTES_PER_S = 10.0, 1e6  # for a body
_HEADERS = [
    (b"cache-control", b"no-store"), (b"x-content-type-options", b"nosniff"),
    (b"content-security-policy", b"frame-ancestors 'none'; form-action 'self'"),
]  # fmt: skip
_FLOW = OAuthFlows(clientCredentials=OAuthFlowClientCredentials(tokenUrl=TOKEN_PATH))


@dataclass(frozen=True)
class Access:
    """How long a token lasts, and how many requests a second each client may make."""

    token_s: float = 3600.0
    max_rate: float = 50.0

    def __post_init__(self) -> None:
        checks.number("--token-lifetime", self.token_s, 1, 86_400)
        checks.number("--max-rate", self.max_rate, 1, 1e6)


@dataclass(frozen=True)
class Service:
    """What the routes work on."""

    desk: Desk
    clients: Clients
    access: Access


async def _service(request: Request) -> Service:
    return request.app.state.service


async def _client(request: Request) -> Client:
    return request.state.client


TheService = Annotated[Service, Depends(_service)]
Caller = Annotated[Client, Depends(_client)]


def problem(status: int, detail: str, headers: Any = None, **more: str) -> JSONResponse:
    """Return an error in the form of RFC 9457, which OpenADR uses too."""
    text = detail[:2000].encode("utf-8", "replace").decode()
    body = {"title": HTTPStatus(status).phrase, "status": status, "detail": text}
    return JSONResponse(body | more, status, headers)


class Gate:
    """Finds out who sends each request, and holds each sender to its rate.

    Requests without a valid token count against their address, so they never hold a client up.
    """

    def __init__(self, app: ASGIApp, service: Service, count: Callable[[int, float], None]) -> None:
        self._app, self._service, self._count = app, service, count
        self._full_at: OrderedDict[str, float] = OrderedDict()  # when each allowance is whole again

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        began = time.monotonic()

        async def send_marked(message: Message) -> None:
            if message["type"] == "http.response.start":
                message["headers"] = [*message["headers"], *_HEADERS]
                self._count(message["status"], time.monotonic() - began)
            await send(message)

        request, app = Request(scope), self._app
        try:
            request.state.client = client = self._sender(request)
        except StorageError:
            app = problem(503, NOT_STORED)
        else:
            address = request.client.host if request.client else ""
            if wait_s := self._wait_s(f"client {client.id}" if client else address, began):
                words = f"The limit is {self._service.access.max_rate:g} requests a second."
                app = problem(429, f"{words} Send fewer.", {"Retry-After": str(math.ceil(wait_s))})
        await app(scope, receive, send_marked)

    def _sender(self, request: Request) -> Client | None:
        scheme, _, token = request.headers.get("authorization", "").partition(" ")
        if scheme.lower() != "bearer":
            return None
        desk = self._service.desk
        client = self._service.clients.with_token(token.strip(), desk.stepper.now())
        if client and client.role == AGGREGATOR:
            desk.heard(client.name)
        return client

    def _wait_s(self, sender: str, now: float) -> float:
        """Use one of a sender's requests, or return how long it must wait for one."""
        full_at = max(self._full_at.get(sender, now), now) + 1 / self._service.access.max_rate
        if full_at - now > _BURST_S:
            return full_at - now - _BURST_S
        self._full_at[sender] = full_at
        self._full_at.move_to_end(sender)
        if len(self._full_at) > _MOST_SENDERS:
            self._full_at.popitem(last=False)
        return 0.0


def router(*roles: str, most_bytes: int = 0, **options: Any) -> APIRouter:
    """Return a router whose routes are for these roles, or with none for anyone."""

    class Guarded(APIRoute):
        def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
            handle = super().get_route_handler()

            async def guarded(request: Request) -> Response:
                _require(request.state.client, roles)
                return await handle(await _with_body(request, most_bytes))

            return guarded

    if roles:  # for the OpenAPI description
        options["dependencies"] = [Depends(OAuth2(flows=_FLOW, auto_error=False))]
    errors: Any = {"4XX": {"model": Problem, "description": "The request is refused."}}
    return APIRouter(route_class=Guarded, responses=errors, **options)


def _require(client: Client | None, roles: tuple[str, ...]) -> None:
    if roles and client is None:
        words = f"The token is missing, unknown or expired. Get a new one from {TOKEN_PATH}."
        raise HTTPException(401, words, {"WWW-Authenticate": "Bearer"})
    if roles and client and client.role not in roles:
        allowed = listed(f"{role}s" for role in roles)
        raise HTTPException(403, f"This route is for {allowed}, and the client is not one.")


async def _with_body(request: Request, most_bytes: int) -> Request:
    """Return the request with its body at hand. That is taken for JSON, whatever its label."""
    too_large = HTTPException(413, f"The limit for this body is {most_bytes:,} bytes. Send less.")
    if (stated := int(request.headers.get("content-length", 0))) > most_bytes:
        raise too_large
    if not most_bytes:
        return request
    body = bytearray()

    async def read() -> None:
        async for chunk in request.stream():
            body.extend(chunk)
            if len(body) > most_bytes:
                raise too_large

    async def replay() -> Message:
        return {"type": "http.request", "body": bytes(body)}

    try:
        await asyncio.wait_for(read(), _PATIENCE_S + (stated or most_bytes) / _SLOWEST_BYTES_PER_S)
    except (asyncio.TimeoutError, ClientDisconnect):
        raise HTTPException(408, "The body did not arrive in time. Send it again.") from None
    headers = [one for one in request.scope["headers"] if one[0] != b"content-type"]
    headers.append((b"content-type", b"application/json"))
    return Request({**request.scope, "headers": headers}, replay)
