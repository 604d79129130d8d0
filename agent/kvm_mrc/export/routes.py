"""/metrics on TCP, and the command line's routes on the status socket."""

import json
import os
import socket
import struct
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from pathlib import Path
from typing import Any
from urllib.parse import parse_qs, urlsplit

from kvm_mrc.base.http import BoundedServer, running
from kvm_mrc.errors import UserError
from kvm_mrc.export.board import Board
from kvm_mrc.export.metrics import CONTENT_TYPE
from kvm_mrc.recording.format import Header, encode_header, encode_period
from kvm_mrc.settings import split_address
from kvm_mrc.snapshot import State, VmReport

# Rendering holds the GIL, so many clients at once would starve the tracking thread.
_rendering = threading.Lock()


class _Handler(BaseHTTPRequestHandler):
    server: BoundedServer

    def __init__(self, board: Board, *args: Any) -> None:
        self.board = board
        super().__init__(*args)

    def log_message(self, format: str, *args: Any) -> None:
        """Clients do not get to write to the journal."""

    def reply(self, status: HTTPStatus, body: bytes, content_type: str = "text/plain") -> None:
        self.send_response(status)
        self.send_header("Content-Type", content_type)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)


class _MetricsHandler(_Handler):
    def do_GET(self) -> None:
        if urlsplit(self.path).path != "/metrics":
            return self.reply(HTTPStatus.NOT_FOUND, b"kvm-mrc serves /metrics\n")
        with _rendering:
            body = self.board.metrics.render()
        return self.reply(HTTPStatus.OK, body, CONTENT_TYPE)


class _StatusHandler(_Handler):
    def do_GET(self) -> None:
        url, snapshot = urlsplit(self.path), self.board.snapshot
        if wanted := parse_qs(url.query).get("vm"):
            vms = [vm for vm in snapshot.vms if vm.name == wanted[0]]
            vms = vms or [vm for vm in snapshot.vms if vm.uuid == wanted[0]]
            if not vms:
                unknown = f"no running VM is called '{wanted[0]}'; 'kvm-mrc status' lists them"
                return self._refuse(HTTPStatus.NOT_FOUND, snapshot.problem or unknown)
            snapshot = replace(snapshot, vms=(vms[0],))
        if url.path == "/v1/record" and wanted:
            return self._record(snapshot.vms[0])
        if url.path != "/v1/status":
            return self._refuse(HTTPStatus.NOT_FOUND, "the agent has no such route; restart it")
        with _rendering:
            body = json.dumps(snapshot, default=vars).encode()
        return self.reply(HTTPStatus.OK, body, "application/json")

    def _refuse(self, status: HTTPStatus, message: str) -> None:
        self.reply(status, message.encode(errors="backslashreplace"))

    def _record(self, vm: VmReport) -> None:
        credentials = self.request.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12)
        if struct.unpack("3i", credentials)[1] not in (0, os.geteuid()):
            reason = "a recording shows which pages a guest uses; run this as root"
            return self._refuse(HTTPStatus.FORBIDDEN, reason)
        if vm.state in (State.REFUSED, State.ERROR):
            return self._refuse(HTTPStatus.CONFLICT, f"'{vm.name}' is not tracked: {vm.reason}")

        self.server.exempt(self.request)
        with self.board.follow(vm.uuid) as feed:
            self.send_response(HTTPStatus.OK)
            self.end_headers()
            boot_time = time.time() - time.monotonic()
            self.wfile.write(encode_header(Header(vm.name, vm.uuid, vm.backend, boot_time)))
            for period in feed.read(patience_seconds=20 * self.board.settings.period):
                self.wfile.write(encode_period(period))
        return None


@contextmanager
def serve_metrics(listen: str, board: Board) -> Iterator[BoundedServer]:
    """Serve /metrics at `listen`, an address and port."""
    host, port = split_address(listen)
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        server = BoundedServer(family, (host, port), partial(_MetricsHandler, board))
    except OSError as error:
        raise UserError(
            f"cannot listen on {listen} ({error.strerror})",
            "stop what is using it, or set another address with --listen",
        ) from None
    with running(server):
        yield server


@contextmanager
def serve_status(path: Path, board: Board) -> Iterator[BoundedServer]:
    """Serve status to every local user, and recordings to root."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        _remove_stale_socket(path)
        server = BoundedServer(socket.AF_UNIX, str(path), partial(_StatusHandler, board))
        path.chmod(0o666)
    except OSError as error:
        raise UserError(
            f"cannot create {path} ({error.strerror or error})",
            "stop the agent that is using it, or set another path with --socket",
        ) from None
    try:
        with running(server):
            yield server
    finally:
        path.unlink(missing_ok=True)


def _remove_stale_socket(path: Path) -> None:
    with socket.socket(socket.AF_UNIX) as probe:
        if path.is_socket() and probe.connect_ex(str(path)):
            path.unlink()
