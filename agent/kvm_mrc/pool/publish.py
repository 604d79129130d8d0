"""Serves the pool's report: as /metrics on TCP, and as JSON to whoever opens the status socket."""

import json
import os
import socket
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from socketserver import BaseRequestHandler

from kvm_mrc.base.http import BoundedServer, running
from kvm_mrc.export.metrics import CONTENT_TYPE
from kvm_mrc.pool.doors import Door
from kvm_mrc.pool.metrics import render_metrics
from kvm_mrc.pool.report import PoolReport
from kvm_mrc.pool.settings import PoolSettings


@contextmanager
def publishing(settings: PoolSettings, report: Callable[[], PoolReport]) -> Iterator[None]:
    """Serve both on threads of their own."""
    # Many readers at once would take the GIL from the thread that gives memory back.
    one_at_a_time = threading.Lock()

    class MetricsHandler(BaseHTTPRequestHandler):
        def do_GET(self) -> None:
            if self.path.partition("?")[0] != "/metrics":
                return self.send_error(HTTPStatus.NOT_FOUND, "the pool serves /metrics")
            with one_at_a_time:
                body = render_metrics(report())
            self.send_response(HTTPStatus.OK)
            self.send_header("Content-Type", CONTENT_TYPE)
            self.end_headers()
            self.wfile.write(body)
            return None

        def log_message(self, format: str, *args: object) -> None:
            """Clients do not get to write to the journal."""

    class StatusHandler(BaseRequestHandler):
        def handle(self) -> None:
            with one_at_a_time:
                body = json.dumps(report(), default=vars).encode()
            self.request.sendall(body)

    with (
        _serving(Door(socket.AF_UNIX, settings.status_socket), StatusHandler),
        _serving(Door.tcp(settings.metrics), MetricsHandler),
    ):
        yield


@contextmanager
def _serving(door: Door, handler: type[BaseRequestHandler]) -> Iterator[None]:
    with door.binding():
        server = BoundedServer(door.family, door.address, handler)
        if not door.is_tcp:
            os.chmod(door.address, 0o666)
    try:
        with running(server):
            yield
    finally:
        door.remove()
