"""An HTTP server, on TCP or a Unix socket, on which clients can only take so much."""

import logging
import socket
import socketserver
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from typing import Any

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"

# Rendering holds the GIL, so many clients at once would starve the service's main thread.
rendering = threading.Lock()

_MAX_CLIENTS = 32
_DEADLINE_SECONDS = 10

log = logging.getLogger(__name__)


class BoundedServer(socketserver.ThreadingTCPServer):
    """Hangs up on a client that overstays, or on the oldest when there are too many."""

    allow_reuse_address = True
    daemon_threads = True
    request_queue_size = 128

    def __init__(self, family: socket.AddressFamily, address: Any, handler: Any) -> None:
        self.address_family = family
        self._deadlines: dict[socket.socket, float] = {}
        super().__init__(address, handler)

    def exempt(self, client: socket.socket) -> None:
        """Let a trusted client stay for as long as it likes."""
        self._deadlines.pop(client, None)

    def process_request(self, request: Any, client_address: Any) -> None:
        # Refusing the newcomer instead would let idle clients lock Prometheus out.
        for client in list(self._deadlines)[: 1 - _MAX_CLIENTS]:
            self._hang_up(client)
        self._deadlines[request] = time.monotonic() + _DEADLINE_SECONDS
        super().process_request(request, client_address)

    def shutdown_request(self, request: Any) -> None:
        self._deadlines.pop(request, None)
        super().shutdown_request(request)

    def service_actions(self) -> None:
        for client, deadline in self._deadlines.copy().items():
            if deadline < time.monotonic():
                self._hang_up(client)

    def handle_error(self, request: Any, client_address: Any) -> None:
        log.debug("a request failed", exc_info=True)

    def _hang_up(self, client: socket.socket) -> None:
        self._deadlines.pop(client, None)
        with suppress(OSError):
            client.shutdown(socket.SHUT_RDWR)


class Handler(BaseHTTPRequestHandler):
    """The base of every route."""

    server: BoundedServer

    def log_message(self, format: str, *args: Any) -> None:
        """Clients do not get to write to the journal."""

    def reply(self, status: HTTPStatus, body: bytes, content_type: str = "text/plain") -> None:
        """Send a whole response."""
        self.send_response(status)
        self.send_header("Content-Type", content_type)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)


def metrics_handler(render: Callable[[], bytes]) -> type[Handler]:
    """Return a handler that serves Prometheus's text format, from `render`, at /metrics."""

    class MetricsHandler(Handler):
        def do_GET(self) -> None:
            if self.path.partition("?")[0] != "/metrics":
                return self.reply(HTTPStatus.NOT_FOUND, b"kvm-mrc serves /metrics\n")
            with rendering:
                body = render()
            return self.reply(HTTPStatus.OK, body, CONTENT_TYPE)

    return MetricsHandler


@contextmanager
def running(server: BoundedServer) -> Iterator[BoundedServer]:
    """Serve on a background thread."""
    with server:
        threading.Thread(target=server.serve_forever, name="http", daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()
