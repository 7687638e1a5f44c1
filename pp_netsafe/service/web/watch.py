"""How an operator watches the service: its health, its metrics, and the status page with a login.

The page's cookie opens nothing else, so another site cannot make a browser change anything.
"""

from collections.abc import Callable
from typing import Any

from fastapi import APIRouter, Request, Response
from fastapi.concurrency import run_in_threadpool
from fastapi.responses import HTMLResponse, JSONResponse, RedirectResponse
from prometheus_client import CONTENT_TYPE_LATEST

from pp_netsafe.service.answers import Plain
from pp_netsafe.service.clients import OPERATOR, VIEWER
from pp_netsafe.service.status import status_of
from pp_netsafe.service.web.guard import FORM_BYTES, Service, router
from pp_netsafe.service.web.metrics import Metrics
from pp_netsafe.service.web.tokens import form_of

# Given the status or None, and whether a login has just failed, it returns the page.
Page = Callable[[Plain | None, bool], str]
_COOKIE, _WATCHERS = "pp_netsafe_session", (OPERATOR, VIEWER)


def watch_routers(service: Service, metrics: Metrics, page: Page) -> tuple[APIRouter, APIRouter]:
    """Return the routes that need a token, and those that do not."""
    desk, clients = service.desk, service.clients
    closed, public = router(*_WATCHERS, tags=[VIEWER]), router(most_bytes=FORM_BYTES)

    @closed.get("/api/status")
    def status() -> Plain:
        """Get all that the status page shows."""
        return status_of(desk)

    @closed.get("/metrics", response_class=Response)
    def prometheus() -> Response:
        """Get the metrics, in Prometheus's text format."""
        return Response(metrics.text(), media_type=CONTENT_TYPE_LATEST)

    @public.get("/health")
    async def health() -> Any:
        """Answer with 200 while the last step's answers hold, and else with 503."""
        if desk.stepper.is_healthy:
            return {"status": "ok"}
        return JSONResponse({"status": "failing"}, 503)

    @public.get("/", include_in_schema=False)
    def status_page(request: Request) -> Response:
        session = clients.with_token(request.cookies.get(_COOKIE, ""), desk.stepper.now())
        client = request.state.client or session
        if client and client.role in _WATCHERS:
            return HTMLResponse(page(status_of(desk), False))
        return RedirectResponse("login", 303)

    @public.get("/login", include_in_schema=False)
    async def login_page() -> Response:
        return HTMLResponse(page(None, False))

    @public.post("/login", include_in_schema=False)
    async def login(request: Request) -> Response:
        form, lifetime_s = await form_of(request), service.access.token_s
        given = (form.get(name, "").strip() for name in ("client_id", "client_secret"))
        if (client := clients.with_secret(*given)) is None or client.role not in _WATCHERS:
            return HTMLResponse(page(None, True), 403)
        token = await run_in_threadpool(clients.new_token, client, desk.stepper.now(), lifetime_s)
        response = RedirectResponse("./", 303)
        response.set_cookie(
            _COOKIE, token, int(lifetime_s), secure=request.url.scheme == "https", httponly=True,
            samesite="strict",
        )  # fmt: skip
        return response

    @public.post("/logout", include_in_schema=False)
    def logout(request: Request) -> Response:
        response = RedirectResponse("login", 303)
        if token := request.cookies.get(_COOKIE):
            clients.end_token(token)
            response.delete_cookie(_COOKIE)
        return response

    return closed, public
