"""A lab guest that runs one workload, and what its own kernel counts meanwhile."""

import contextlib
import re
import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

from lab import cache, process
from lab.domain import Domain
from lab.errors import LabError
from lab.everyday.direct import DirectGuest, direct_guest
from lab.everyday.images import PROGRAMS
from lab.everyday.workloads import BACKUP_MIB_PER_SECOND, Workload
from lab.host import Host
from lab.kernel import Kernel
from lab.vm import Guest

_CLIENT = Path(__file__).with_name("client.c")
# Linux turns its own huge pages off below 512 MiB. They stay off at every size, so that the guest
# that is tracked differs from the guests that are tried only in its size.
_KERNEL_ARGS = "transparent_hugepage=never"
_MODULES = ("virtio_blk", "crc32c_generic", "ext4")
_POLL_SECONDS = 10
_ANSWER_SECONDS = 120
_START_SECONDS = 900
_THRASHING_RATE = 100


class WorkStoppedError(LabError):
    """The program was killed, has ended or makes no progress."""


@dataclass(frozen=True)
class Meter:
    """The guest's counters when the program last reported progress. Misses are in pages."""

    uptime: float
    served: float
    refaults: int
    swap_ins: int


def _client() -> Path:
    def build(directory: Path) -> None:
        flags = ["-static", "-s", "-O2", "-Wall", "-Wextra"]
        process.run(["gcc", *flags, "-o", directory / "client", _CLIENT, "-lm"])

    return cache.entry("everyday-client", [_CLIENT], build) / "client"


def guest_files(workload: Workload) -> dict[str, Path]:
    """Return the files that start the workload, by their paths in the guest."""
    files = {"boot": PROGRAMS / "boot", "run": PROGRAMS / workload.program / "run"}
    return {f"/everyday/{name}": path for name, path in {**files, "client": _client()}.items()}


class EverydayGuest:
    """A booted guest with the workload's files and disks."""

    def __init__(self, guest: Guest | DirectGuest, workload: Workload) -> None:
        self.guest = guest
        self.workload = workload

    def run(self, line: str) -> str:
        """Run a busybox shell line."""
        return self.guest.command(f"exec {line}", timeout=_ANSWER_SECONDS)

    def start(self, warm_up_seconds: float = 0) -> Meter:
        """Start the program, and return once it serves requests at its pace.

        It first does `warm_up_seconds` worth of work as fast as it can.
        """
        workload = self.workload
        warm_up = int(warm_up_seconds * workload.rate)
        settings = f"RATE={workload.rate:g} WARM_UP={warm_up} BACKUP={workload.backup_mib or ''}"
        with self._noticing_kills():
            self.run(f"{settings} sh /everyday/boot")
        return self.await_work(1, _START_SECONDS)

    @contextlib.contextmanager
    def _noticing_kills(self) -> Iterator[None]:
        try:
            yield
        except LabError as error:
            killed = "Out of memory" in self.guest.console()
            if not killed and "did not finish" not in str(error):
                raise
            raise WorkStoppedError("OOM kill" if killed else "stalled") from error

    def meter(self) -> Meter | None:
        """Return the latest counters, if there are any yet."""
        with self._noticing_kills():
            text = self.run(
                "grep oom_kill /proc/vmstat; [ ! -e /tmp/ended ] || echo ended; cat /tmp/meter"
            )
        kills, _, fields = text.partition("\n")
        if kills != "oom_kill 0":
            raise WorkStoppedError("OOM kill")
        if fields.startswith("ended"):
            log = self.run("tail /tmp/log")
            # Linux refuses any one allocation that is larger than its memory and swap.
            if re.search("Not enough space|Cannot allocate memory", log):
                raise WorkStoppedError("refused memory")
            raise LabError(f"{self.guest.name}'s program ended:\n{log}")
        if not fields:
            return None
        uptime, served, refaults, swap_ins = fields.split()
        return Meter(float(uptime), float(served), int(refaults), int(swap_ins))

    def await_work(self, served: float, timeout: float) -> Meter:
        """Return the counters once the program has served that many requests since it began."""
        deadline = time.monotonic() + timeout
        while not (meter := self.meter()) or meter.served < served:
            if time.monotonic() > deadline:
                raise self._stall()
            # Every look costs the guest a few processes.
            left = (served - meter.served) / self.workload.rate if meter else _POLL_SECONDS
            time.sleep(min(max(left, 3), 2 * _POLL_SECONDS))
        return meter

    def _stall(self) -> LabError:
        """Tell a guest that thrashes from one that this machine has starved of CPU."""
        with self._noticing_kills():
            text = self.run("cat /proc/uptime; grep -E 'refault_file|pswpin' /proc/vmstat")
        uptime, _, _, refaults, _, swap_ins = text.split()
        if int(refaults) + int(swap_ins) >= _THRASHING_RATE * float(uptime):
            return WorkStoppedError("stalled")
        return LabError(f"{self.guest.name} is too slow to judge: run it on an idle machine")

    def meminfo(self) -> dict[str, int]:
        """Return /proc/meminfo in bytes."""
        lines = re.findall(r"(\S+): +(\d+) kB", self.run("cat /proc/meminfo"))
        return {name: int(kib) << 10 for name, kib in lines}

    def start_backup(self, head_start_mib: int = 0) -> None:
        """Have tar read the uploads disk once, at a steady pace after the head start."""
        tar = "chroot /system /bin/tar -cf /dev/zero -b 512 -C /mnt"
        pace = f"--checkpoint={4 * BACKUP_MIB_PER_SECOND} --checkpoint-action=sleep=1"
        folders = self.run("cd /system/mnt; echo [0-9]*").split()
        early = len(folders) * head_start_mib // self.workload.backup_mib
        if early:
            self.guest.command(f"exec {tar} {' '.join(folders[:early])}")
        rest = " ".join(folders[early:])
        self.run(f"{{ {tar} {pace} {rest}; touch /tmp/ended; }} >>/tmp/log 2>&1 &")


def _disk_xml(device: str, serial: str, target: str) -> str:
    return (
        "<disk type='block' device='disk'><driver name='qemu' type='raw' cache='none' io='native'/>"
        f"<source dev='{device}'/><target dev='{target}' bus='virtio'/><serial>{serial}</serial>"
        "</disk>"
    )


def boot_under_kvm(
    host: Host, workload: Workload, memory_mib: int, devices: Mapping[str, str]
) -> EverydayGuest:
    """Boot a guest without swap from the lab host's block `devices`, given by serial number."""
    targets = zip(devices.items(), ("vda", "vdb"), strict=False)
    guest = host.start_guest(
        workload.name,
        memory_mib,
        kernel_args=_KERNEL_ARGS,
        files=guest_files(workload),
        modules=_MODULES,
        devices="".join(_disk_xml(device, serial, target) for (serial, device), target in targets),
    )
    return EverydayGuest(guest, workload)


@contextlib.contextmanager
def boot_directly(
    kernel: Kernel, workload: Workload, memory_mib: int, swap: bool
) -> Iterator[EverydayGuest]:
    """Boot the same guest with no lab host."""
    domain = Domain(
        workload.name,
        memory_mib,
        vcpus=1,
        hugetlbfs=False,
        disk_mib=0,
        balloon=True,
        max_memory_mib=None,
        swap=swap,
        autodeflate=False,
        free_page_reporting=False,
    )
    contents = (guest_files(workload), _MODULES, workload.disks())
    with direct_guest(kernel, domain, _KERNEL_ARGS, *contents) as guest:
        guest.command("swapon" if swap else "boot-id")
        yield EverydayGuest(guest, workload)
