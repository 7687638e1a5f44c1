"""Where the service listens, and the server that answers there."""

import ipaddress
import socket
import ssl
import threading
from dataclasses import dataclass
from types import TracebackType

import uvicorn
from fastapi import FastAPI

from pp_netsafe.errors import InputError, NetSafeError

MOST_CONNECTIONS = 900  # which stays under the usual limit of 1,024 open files


@dataclass(frozen=True)
class Listener:
    """An address that is safe to serve on. Making one opens nothing."""

    host: str = "127.0.0.1"
    port: int = 8000
    tls_cert: str | None = None
    tls_key: str | None = None
    behind_proxy: bool = False

    def __post_init__(self) -> None:
        if self.tls_key and not self.tls_cert:
            raise InputError("--tls-key needs --tls-cert.")
        if not (self._address().is_loopback or self.tls_cert or self.behind_proxy):
            raise InputError(
                f"--host {self.host} can be reached from other machines, so the service "
                "needs TLS. Give --tls-cert and --tls-key, or --behind-proxy if a proxy has it."
            )
        try:
            if self.tls_cert:
                context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
                context.load_cert_chain(self.tls_cert, self.tls_key, password="")
        except OSError as error:
            raise InputError(
                f"--tls-cert {self.tls_cert} and its key cannot be used: {error.strerror}. Give a "
                "certificate and its unencrypted key, as PEM files."
            ) from None

    def _address(self) -> ipaddress.IPv4Address | ipaddress.IPv6Address:
        try:
            return ipaddress.ip_address("127.0.0.1" if self.host == "localhost" else self.host)
        except ValueError:
            raise InputError(
                f"--host is {self.host!r}. Give an IP address of this machine, or localhost."
            ) from None

    def open(self) -> socket.socket:
        """Return the listening socket."""
        address = self._address()
        family = socket.AF_INET if address.version == 4 else socket.AF_INET6
        try:
            opened = socket.create_server((str(address), self.port), family=family)
        except OSError as error:
            raise InputError(
                f"Port {self.port} on {self.host} cannot be opened: {error.strerror}. Give another "
                "--port or --host."
            ) from None
        # Each connection inherits this. Without it, an answer's body waits 40 ms behind its head.
        opened.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        return opened


class Server:
    """Answers requests in a thread of its own, for as long as its `with` block lasts."""

    def __init__(self, app: FastAPI, listener: Listener) -> None:
        self._socket = listener.open()
        host, port = self._socket.getsockname()[:2]
        host = f"[{host}]" if ":" in host else host
        self.url = f"{'https' if listener.tls_cert else 'http'}://{host}:{port}"
        # Python's own defaults refuse any TLS before 1.2.
        config = uvicorn.Config(
            app, ssl_certfile=listener.tls_cert, ssl_keyfile=listener.tls_key,
            ssl_ciphers="ECDHE+AESGCM:ECDHE+CHACHA20", proxy_headers=listener.behind_proxy,
            forwarded_allow_ips="*", limit_concurrency=MOST_CONNECTIONS, lifespan="off", ws="none",
            timeout_keep_alive=75, timeout_graceful_shutdown=2, server_header=False,
            log_config=None, access_log=False,
        )  # fmt: skip
        self._server = uvicorn.Server(config)
        self._thread = threading.Thread(
            target=self._server.run, args=([self._socket],), daemon=True
        )

    def __enter__(self) -> "Server":
        self._thread.start()
        while not self._server.started:
            self._thread.join(0.01)
            if not self._thread.is_alive():
                raise NetSafeError("The web server did not start. Its log, above, has the cause.")
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        self._server.should_exit = True
        self._thread.join()
        self._socket.close()
