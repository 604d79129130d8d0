"""Finds QEMU processes that use KVM, whoever started them."""

import re
import time
from collections.abc import Callable, Sequence
from pathlib import Path

import psutil

from kvm_mrc.base.qemu_command_line import MOST_MEMORY_BYTES, derived_uuid, describe
from kvm_mrc.discovery.disks import disks_of_command
from kvm_mrc.discovery.vm import ENCRYPTED, Inventory, Vm
from kvm_mrc.sources.ram import find_ram

# A young process may yet exec QEMU.
_YOUNG_SECONDS = 30
# QEMU maps its vCPUs early. The limit keeps a process from making the agent read without end.
_MOST_MAPS_BYTES = 16 << 20
_FREE_PAGE_REPORTING = re.compile(r'free-page-reporting"?[=:] ?(?:on|true|yes)')
# Smaller blocks are firmware and video memory.
_LEAST_RAM_BYTES = 32 << 20


class Processes:
    """Looks closely only at the processes that are new since the last round."""

    def __init__(self) -> None:
        self._vms: dict[int, Vm] = {}
        self._others: set[int] = set()

    def list(self) -> Inventory:
        """Return the VMs, oldest first."""
        pids = set(psutil.pids())
        self._others &= pids
        self._vms = {
            pid: vm for pid, vm in self._vms.items() if vm.process and vm.process.is_running()
        }
        for pid in sorted(pids - self._others - self._vms.keys()):
            try:
                self._examine(psutil.Process(pid))
            except (OSError, psutil.Error):
                continue
        return Inventory(tuple(self._vms.values()))

    def _examine(self, process: psutil.Process) -> None:
        # Not /proc/PID/comm, which `-name process=` changes.
        arguments = process.cmdline()
        program = arguments[0].rpartition("/")[2] if arguments else ""
        if not program.startswith(("qemu", "kvm")) or program.startswith("kvm-mrc"):
            if time.time() - process.create_time() > _YOUNG_SECONDS:
                self._others.add(process.pid)
        elif _has_vcpus(process.pid):
            found = describe(arguments[1:])
            name = found.name or f"qemu-{process.pid}"
            self._vms[process.pid] = Vm(
                name=name,
                uuid=found.uuid or derived_uuid(name),
                memory_bytes=memory_bytes_of(
                    arguments[1:], lambda: _read_proc(process.pid, "smaps")
                ),
                process=process,
                refusal=ENCRYPTED if found.encrypted else None,
                disks=disks_of_command(arguments[1:]),
                reports_free_pages=any(map(_FREE_PAGE_REPORTING.search, arguments)),
            )


def memory_bytes_of(arguments: Sequence[str], read_smaps: Callable[[], bytes]) -> int:
    """Return a VM's size, by QEMU's mappings if it is set in a file, as Incus sets it.

    That file is not opened: any user can name any path.
    """
    described = describe(arguments).memory_bytes
    options = {each.removeprefix("-") if each.startswith("--") else each for each in arguments}
    if "-readconfig" not in options or "-m" in options:
        return described
    sizes = (end - start for start, end in find_ram(read_smaps()).blocks)
    mapped = sum(size for size in sizes if size >= _LEAST_RAM_BYTES)
    return min(mapped, MOST_MEMORY_BYTES) or described


def _read_proc(pid: int, name: str) -> bytes:
    with Path(f"/proc/{pid}/{name}").open("rb") as maps:
        return maps.read(_MOST_MAPS_BYTES)


def _has_vcpus(pid: int) -> bool:
    lines = _read_proc(pid, "maps").splitlines()
    # A file of that name would show with its path, which starts with a slash.
    return any(line.split(maxsplit=5)[-1].startswith(b"anon_inode:kvm-vcpu") for line in lines)
