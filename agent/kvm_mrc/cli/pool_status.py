"""Reads the pool's status socket."""

import json
import socket
from pathlib import Path
from typing import Any

from kvm_mrc.errors import UserError

_TIMEOUT_SECONDS = 5


def fetch_report(path: Path) -> dict[str, Any]:
    """Return the report of the pool whose status socket is at `path`."""
    try:
        with socket.socket(socket.AF_UNIX) as link, link.makefile("rb") as reply:
            link.settimeout(_TIMEOUT_SECONDS)
            link.connect(str(path))
            report: dict[str, Any] = json.load(reply)
            return report
    except (FileNotFoundError, ConnectionRefusedError):
        raise UserError(
            f"no pool is listening on {path}", "start it with 'sudo systemctl start kvm-mrc-pool'"
        ) from None
    except (OSError, ValueError) as error:
        raise UserError(
            f"no proper answer on {path} ({error})",
            "check that it is the pool's status socket, and see 'systemctl status kvm-mrc-pool'",
        ) from None
