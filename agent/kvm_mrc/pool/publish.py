"""Serves the pool's report: as /metrics on TCP, and as JSON to whoever opens the status socket."""

import json
import os
import socket
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from socketserver import BaseRequestHandler

from kvm_mrc.base.http import BoundedServer, metrics_handler, rendering, running
from kvm_mrc.pool.listeners import Endpoint
from kvm_mrc.pool.metrics import render_metrics
from kvm_mrc.pool.report import PoolReport
from kvm_mrc.pool.settings import PoolSettings


@contextmanager
def publishing(settings: PoolSettings, report: Callable[[], PoolReport]) -> Iterator[None]:
    """Serve both on threads of their own."""

    class StatusHandler(BaseRequestHandler):
        def handle(self) -> None:
            with rendering:
                body = json.dumps(report(), default=vars).encode()
            self.request.sendall(body)

    with (
        _serving(Endpoint(socket.AF_UNIX, settings.status_socket), StatusHandler),
        _serving(Endpoint.tcp(settings.metrics), metrics_handler(lambda: render_metrics(report()))),
    ):
        yield


@contextmanager
def _serving(endpoint: Endpoint, handler: type[BaseRequestHandler]) -> Iterator[None]:
    with endpoint.binding():
        server = BoundedServer(endpoint.family, endpoint.address, handler)
        if not endpoint.is_tcp:
            os.chmod(endpoint.address, 0o666)
    try:
        with running(server):
            yield
    finally:
        endpoint.remove()
