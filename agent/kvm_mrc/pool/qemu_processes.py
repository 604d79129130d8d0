"""Finds the host's QEMU processes. This needs no privilege, and any user can pose as one."""

from collections.abc import Iterator
from pathlib import Path

import psutil


def qemu_processes() -> Iterator[tuple[psutil.Process, list[str]]]:
    """Yield each with its arguments."""
    for pid in psutil.pids():
        try:
            process = psutil.Process(pid)
            program, *arguments = process.cmdline() or [""]
        except (OSError, psutil.Error):
            continue
        if Path(program).name.startswith(("qemu", "kvm")):
            yield process, arguments
