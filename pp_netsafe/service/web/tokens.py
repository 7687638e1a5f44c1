"""OAuth2's grant by client credentials (RFC 6749, section 4.4), where OpenADR looks for it."""

import base64
from contextlib import suppress
from typing import Any
from urllib.parse import parse_qsl, unquote_plus

from fastapi import Request
from fastapi.concurrency import run_in_threadpool

from pp_netsafe.service.web.guard import (
    FORM_BYTES,
    OPENADR,
    TOKEN_PATH,
    TheService,
    problem,
    router,
)

ROUTER = router(most_bytes=FORM_BYTES, tags=["tokens"])
_FIELDS = {name: {"type": "string"} for name in ("grant_type", "client_id", "client_secret")}
_SCHEMA = {"schema": {"type": "object", "required": ["grant_type"], "properties": _FIELDS}}
_FORM = {"requestBody": {"content": {"application/x-www-form-urlencoded": _SCHEMA}}}


async def form_of(request: Request) -> dict[str, str]:
    """Return the fields of a form."""
    return dict(parse_qsl((await request.body()).decode("utf-8", "replace")))


@ROUTER.get(f"{OPENADR}/auth/server")
async def token_url(request: Request) -> dict[str, str]:
    """Find out where tokens are given."""
    return {"tokenURL": f"{str(request.base_url).rstrip('/')}{TOKEN_PATH}"}


@ROUTER.post(TOKEN_PATH, openapi_extra=_FORM, response_model=None)
async def token(request: Request, service: TheService) -> Any:
    """Get a token for all routes. The credentials are form fields, or are sent by HTTP Basic."""
    form = await form_of(request)
    if form.get("grant_type") != "client_credentials":
        error = "unsupported_grant_type" if "grant_type" in form else "invalid_request"
        words = "Send a form with grant_type=client_credentials."
        return problem(400, words, error=error, error_description=words)
    identifier, secret = form.get("client_id", ""), form.get("client_secret", "")
    scheme, _, basic = request.headers.get("authorization", "").partition(" ")
    if scheme.lower() == "basic":
        with suppress(ValueError):
            identifier, secret = map(unquote_plus, base64.b64decode(basic).decode().split(":", 1))
    if (client := service.clients.with_secret(identifier, secret)) is None:
        words = "The client's id or secret is wrong, or has been revoked. Ask the utility."
        challenge = {"WWW-Authenticate": 'Basic realm="pp-netsafe"'}
        return problem(401, words, challenge, error="invalid_client", error_description=words)
    lifetime_s, now = service.access.token_s, service.desk.stepper.now()
    made = await run_in_threadpool(service.clients.new_token, client, now, lifetime_s)
    return {"access_token": made, "token_type": "Bearer", "expires_in": int(lifetime_s)}
