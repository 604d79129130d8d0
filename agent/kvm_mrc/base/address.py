"""The addresses that the services listen on."""

import socket
from pathlib import Path

AGENT_SOCKET = Path("/run/kvm-mrc/status.sock")


def split_address(listen: str) -> tuple[str, int]:
    """Split `host:port` or `[host]:port`, or raise ValueError."""
    host, colon, port = listen.rpartition(":")
    if not colon or not port.isdecimal() or int(port) > 65535:
        raise ValueError("must be an address and a port, such as 127.0.0.1:9877")
    return host.strip("[]"), int(port)


def clear_socket_path(path: Path) -> None:
    """Make a Unix socket's directory, and remove a socket there that nobody listens on."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with socket.socket(socket.AF_UNIX) as probe:
        if path.is_socket() and probe.connect_ex(str(path)):
            path.unlink()
