"""Joins the routes, and turns each kind of error into a plain answer."""

import logging
from typing import Any

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException

from pp_netsafe import __version__
from pp_netsafe.errors import InputError
from pp_netsafe.service.clients import OPERATOR, Clients
from pp_netsafe.service.database import StorageError
from pp_netsafe.service.desk import Desk
from pp_netsafe.service.web import api, tokens
from pp_netsafe.service.web.guard import NOT_STORED, Access, Gate, Service, problem
from pp_netsafe.service.web.metrics import Metrics
from pp_netsafe.service.web.openadr import openadr_router
from pp_netsafe.service.web.watch import Page, watch_routers

_ABOUT = (
    "A live utility. Aggregators get their limits as plain JSON, or by the polling subset of "
    "OpenADR 3.1. Each route's tag names the role that may use it, and operators are viewers too."
)
_LOG = logging.getLogger(__name__)


def create_app(desk: Desk, clients: Clients, access: Access, page: Page) -> FastAPI:
    """Return the service's routes."""
    service, metrics = Service(desk, clients, access), Metrics(desk)
    # The framework's own pages of documentation would load scripts from other hosts.
    app = FastAPI(
        title="pp-netsafe", version=__version__, description=_ABOUT, docs_url=None, redoc_url=None,
        exception_handlers=_HANDLERS,
    )  # fmt: skip
    app.state.service = service
    routers = tokens.ROUTER, openadr_router(desk), *api.ROUTERS
    for routes in (*routers, *watch_routers(service, metrics, page)):
        app.include_router(routes)
    app.add_middleware(Gate, service=service, count=metrics.count)
    return app


async def _refused(request: Request, error: HTTPException) -> Response:
    return problem(error.status_code, error.detail, error.headers)


async def _bad_input(request: Request, error: InputError) -> Response:
    return problem(400, str(error))


async def _bad_shape(request: Request, error: RequestValidationError) -> Response:
    first = error.errors()[0]
    if first["type"] == "json_invalid":
        return problem(400, f"The body is not JSON, from character {first['loc'][-1]}. Correct it.")
    # Where a field has several forms, the library puts each form's name in the path.
    path = [str(part)[:80] for part in first["loc"] if not _is_a_type(part)]
    return problem(400, f"{'.'.join(path)}: {first['msg']}. See /openapi.json for the right form.")


def _is_a_type(part: Any) -> bool:
    return part in ("float", "int", "str", "bool") or "[" in str(part)


async def _not_stored(request: Request, error: StorageError) -> Response:
    _LOG.error("%s", error)
    client = request.state.client
    return problem(503, str(error) if client and client.role == OPERATOR else NOT_STORED)


async def _fault(request: Request, error: Exception) -> Response:
    return problem(500, "The utility has met a fault of its own, and has logged it.")


_HANDLERS: Any = {
    HTTPException: _refused, InputError: _bad_input, RequestValidationError: _bad_shape,
    StorageError: _not_stored, Exception: _fault,
}  # fmt: skip
