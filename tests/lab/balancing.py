"""Guests for balancing, which read a disk through their page cache."""

import re
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

from lab.errors import LabError
from lab.exerciser import compile_program
from lab.host import Host
from lab.paths import LAB

MIB = 1 << 20
# Quick enough for a test. The defaults suit phases of many minutes.
QUICK = {"period": 3, "long_horizon": 30, "balance_window": 10, "evictions": "off"}

_IMAGE = "/var/tmp/blank.img"
_READ_AHEAD = "/sys/block/vda/queue/read_ahead_kb"
_DISK = f"""<disk type='file' device='disk'><driver name='qemu' type='raw'/>
    <source file='{_IMAGE}'/><target dev='vda' bus='virtio'/><readonly/></disk>"""

_Found = TypeVar("_Found")


@dataclass(frozen=True)
class Counters:
    """A guest's own counts since it booted, and the reader's touches since it started."""

    major_faults: int
    read_pages: int
    oom_kills: int
    touches: int


class ReadingGuest:
    """A guest with no swap. If it `zeroes`, as Debian does, it touches each page it gives up."""

    def __init__(
        self,
        host: Host,
        name: str,
        memory_mib: int,
        *,
        autodeflate: bool = True,
        zeroes: bool = False,
        disk_mib: int = 0,
    ) -> None:
        self.host, self.name = host, name
        host.run(f"truncate -s 16G {_IMAGE}; chmod 644 {_IMAGE}")
        self.guest = host.start_guest(
            name,
            memory_mib,
            autodeflate=autodeflate,
            kernel_args=f"init_on_alloc={zeroes:d}",
            **{"disk_mib": disk_mib} if disk_mib else {"devices": _DISK},
            modules=["virtio_blk"],
            files={"/usr/bin/reader": compile_program("reader", [LAB / "reader/reader.c"])},
        )
        # A disk's cache is dropped when it is last closed.
        self.guest.command("exec echo 0 >/touches; (exec 3</dev/vda >&- 2>&-; sleep 99999) &")

    def fill_cache(self, mib: int) -> None:
        """Read the start of the disk once."""
        dd = f"dd if=/dev/vda of=/dev/null bs=1M count={mib}"
        self.guest.command(f"exec echo 1024 >{_READ_AHEAD}; {dd}")

    def read(self, mib: int, pages_per_second: int) -> None:
        """From now on, loop over the start of the disk."""
        reader = f"reader /dev/vda {mib} {pages_per_second} >/dev/console 2>&1"
        self.guest.command(
            f"exec killall -q reader; echo 0 >/touches; echo 0 >{_READ_AHEAD}; {reader} &"
        )

    def counters(self) -> Counters:
        """Ask the guest's kernel, not the balloon."""
        text = self.guest.command("exec cat /proc/vmstat; echo touches $(cat /touches)")
        counts = {name: int(count) for name, count in re.findall(r"(\w+) (\d+)", text)}
        return Counters(
            counts["pgmajfault"], counts["pgpgin"] // 4, counts["oom_kill"], counts["touches"]
        )

    def meminfo_mib(self, name: str) -> float:
        """Return a line of the guest's /proc/meminfo."""
        return int(self.guest.command(f"exec grep ^{name}: /proc/meminfo").split()[1]) / 1024

    def xml(self) -> str:
        """Return the running domain's XML, from libvirt's file, because virsh is slow to start."""
        return self.host.run(f"cat /run/libvirt/qemu/{self.name}.xml").stdout

    def size_mib(self) -> float:
        """Return the guest's memory less its balloon."""
        return int(re.findall(r"<currentMemory unit='KiB'>(\d+)", self.xml())[0]) / 1024

    def resize(self, mib: int) -> None:
        """Set the balloon by hand."""
        self.host.run(f"virsh setmem {self.name} {mib}M")
        wait_until(self.host, lambda: self.size_mib() == mib, f"{self.name} to have {mib} MiB")


def journal(host: Host) -> str:
    """Return what the agent and any `kvm-mrc balance` unit have logged."""
    return host.run("journalctl -o short-monotonic -n 200 -u kvm-mrc -u 'balance*'").stdout


def wait_until(host: Host, found: Callable[[], _Found], what: str, timeout: float = 300) -> _Found:
    """Return the first true result of `found`."""
    deadline = time.monotonic() + timeout
    while not (result := found()):
        if time.monotonic() > deadline:
            raise LabError(f"waited {timeout:g} s for {what}\n{journal(host)}")
        time.sleep(1)
    return result
