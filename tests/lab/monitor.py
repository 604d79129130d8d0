"""Questions for the emulator itself, which answers even when the machine in it has hung."""

import json
import socket
from pathlib import Path
from typing import Any

SOCKET = "monitor.sock"


def ask(directory: Path, command: str, **arguments: str) -> Any:
    """Return the result of one QMP command, or raise OSError."""
    with socket.socket(socket.AF_UNIX) as link, link.makefile("rb") as lines:
        link.settimeout(10)
        link.connect(str(directory / SOCKET))
        for request in (
            {"execute": "qmp_capabilities"},
            {"execute": command, "arguments": arguments},
        ):
            link.sendall(json.dumps(request).encode())
            answer: dict[str, Any] = {}
            while "return" not in answer:
                if "error" in answer or not (line := lines.readline()).endswith(b"\n"):
                    raise ConnectionError(f"QEMU did not run {command}: {answer}")
                answer = json.loads(line)
        return answer["return"]


def disk_reads(directory: Path) -> int:
    """Return the number of reads from all of the machine's disks."""
    return sum(disk["stats"]["rd_operations"] for disk in ask(directory, "query-blockstats"))


def cpu_states(directory: Path) -> str:
    """Describe each CPU's registers and interrupt controller."""
    lapics = [f"info lapic {cpu['cpu-index']}" for cpu in ask(directory, "query-cpus-fast")]
    return "".join(
        ask(directory, "human-monitor-command", **{"command-line": line})
        for line in ("info registers -a", *lapics)
    )
