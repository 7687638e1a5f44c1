"""The live utility over HTTP. It needs the extra `serve`.

`server` listens, and `app` joins the routes: `tokens`, the plain JSON ones in `api` with their
`bodies`, OpenADR's in `openadr` with its `events` and `reports`, and the operator's in `watch` with
the `metrics`. Each request first passes the `guard`. The imports below are what it offers.
"""

from pp_netsafe.errors import InputError

try:
    import fastapi
    import prometheus_client
    import uvicorn
except ImportError:
    raise InputError(
        "Serving needs a web framework. Install it: pip install 'pp-netsafe[serve]'"
    ) from None

from pp_netsafe.service.web.app import create_app
from pp_netsafe.service.web.guard import OPENADR, Access
from pp_netsafe.service.web.server import Listener, Server
