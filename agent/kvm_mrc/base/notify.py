"""systemd's readiness and watchdog protocol."""

import os
import socket
from contextlib import suppress


def notify(message: str) -> None:
    """Tell systemd `message`, if it is listening."""
    if not (address := os.environ.get("NOTIFY_SOCKET")):
        return
    with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
        abstract = address.startswith("@")
        channel.sendto(
            message.encode(), socket.MSG_DONTWAIT, "\0" + address[1:] if abstract else address
        )
