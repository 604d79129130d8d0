"""How much of the host's memory each VM's QEMU has, by counters that take no lock to read."""

import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from kvm_mrc.base.units import MIB
from kvm_mrc.discovery.vm import Vm

_COUNTER = re.compile(rb"^(VmHWM|VmRSS|RssFile|VmSwap|HugetlbPages):\s+(\d+) kB$", re.MULTILINE)
_MOST_CODE_BYTES = 96 * MIB


@dataclass(frozen=True)
class Residency:
    """QEMU's RSS now, and the most that its guest has had, with what the host has swapped out."""

    resident_bytes: int
    touched_bytes: int


def residency_of(status: bytes) -> Residency | None:
    """Read /proc/PID/status. A process that is exiting has no counters."""
    found = {name.decode(): int(kib) * 1024 for name, kib in _COUNTER.findall(status)}
    if not {"VmHWM", "VmRSS"} <= found.keys():
        return None
    huge, files = found.get("HugetlbPages", 0), found.get("RssFile", 0)
    # The high-water mark outlasts free page reporting, however short the job was.
    most = max(found["VmHWM"], found["VmRSS"] + found.get("VmSwap", 0))
    # Mapped files are QEMU's code, unless they are most of it and so back the guest.
    code = min(files, _MOST_CODE_BYTES) if 2 * files < found["VmRSS"] else 0
    return Residency(found["VmRSS"] + huge, most + huge - code)


def read_residency(vms: Iterable[Vm]) -> dict[str, Residency]:
    """Return each VM's residency by uuid."""
    found = {}
    for vm in vms:
        with suppress(OSError):
            status = Path(f"/proc/{vm.process.pid}/status").read_bytes() if vm.process else b""
            if residency := residency_of(status):
                found[vm.uuid] = residency
    return found
