"""The control socket: many clients share the one serial port to the lab host's daemon.

A client connects for each request, and cancels it by hanging up.
"""

import contextlib
import io
import itertools
import json
import socket
import threading
import time
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

from lab.errors import LabError


@dataclass(frozen=True)
class Result:
    """What a command printed, and its exit status."""

    stdout: str
    stderr: str
    returncode: int


def _encode(message: dict[str, Any]) -> bytes:
    return json.dumps(message).encode() + b"\n"


def listen(path: Path) -> socket.socket:
    """Return a listening Unix socket."""
    listener = socket.socket(socket.AF_UNIX)
    listener.bind(str(path))
    listener.listen(128)
    return listener


class Switchboard:
    """Numbers the clients' requests and routes the daemon's answers back."""

    def __init__(self, port: socket.socket, path: Path) -> None:
        self._port = port
        self._listener = listen(path)
        self._sending = threading.Lock()
        # By request number: the client, and the guest socket that it waits on, if any.
        self._waiting: dict[int, tuple[socket.socket, str | None]] = {}
        for target in (self._accept, self._route):
            threading.Thread(target=target, daemon=True).start()

    def busy(self) -> bool:
        """Return whether any client awaits an answer."""
        return bool(self._waiting)

    def _accept(self) -> None:
        with self._listener, contextlib.suppress(OSError):
            for ident in itertools.count(1):
                client = self._listener.accept()[0]
                threading.Thread(target=self._serve, args=(ident, client), daemon=True).start()

    def _send(self, message: dict[str, Any]) -> None:
        with self._sending:
            self._port.sendall(_encode(message))

    def _serve(self, ident: int, client: socket.socket) -> None:
        with client, client.makefile("rb") as lines, contextlib.suppress(OSError, ValueError):
            message = json.loads(lines.readline())
            self._waiting[ident] = (client, message.get("socket"))
            self._send({**message, "id": ident})
            with contextlib.suppress(ConnectionResetError):
                lines.read()
            if self._waiting.pop(ident, None):
                self._send({"op": "cancel", "id": ident})

    def _route(self) -> None:
        with self._port, contextlib.suppress(OSError, ValueError):
            for line in self._port.makefile("rb"):
                message = json.loads(line)
                for ident, (client, guest) in self._waiting.copy().items():
                    # A message with no number is for all who wait on that guest.
                    if ident == message["id"] if "id" in message else guest == message["socket"]:
                        if "status" in message or "error" in message:
                            self._waiting.pop(ident, None)
                        with contextlib.suppress(OSError):
                            client.sendall(line)
        for link in (self._listener, *(client for client, _ in self._waiting.copy().values())):
            with contextlib.suppress(OSError):
                link.shutdown(socket.SHUT_RDWR)


def request(
    path: Path,
    message: dict[str, str],
    timeout: float | None,
    echo: dict[str, IO[bytes]] | None = None,
) -> Result:
    """Send one request and await its end; `echo` also gets "stdout" and "stderr" as they come.

    Raises TimeoutError, ConnectionError if the host is gone, or LabError if the daemon refuses.
    """
    start = time.monotonic()
    output = {"stdout": io.BytesIO(), "stderr": io.BytesIO()}
    with socket.socket(socket.AF_UNIX) as link, link.makefile("rb") as lines:
        try:
            link.connect(str(path))
        except FileNotFoundError as error:
            raise ConnectionError from error
        link.sendall(_encode(message))
        while True:
            if timeout is not None:
                if (left := start + timeout - time.monotonic()) <= 0:
                    raise TimeoutError
                link.settimeout(left)
            if not (line := lines.readline()).endswith(b"\n"):
                raise ConnectionError
            answer = json.loads(line)
            if "error" in answer:
                raise LabError(answer["error"])
            if "status" in answer:
                texts = (stream.getvalue().decode(errors="replace") for stream in output.values())
                return Result(next(texts), next(texts), answer["status"])
            for name in output.keys() & answer.keys():
                data = answer[name].encode("latin-1")
                output[name].write(data)
                if echo:
                    echo[name].write(data)
                    echo[name].flush()
