"""The QEMU that emulates the lab host, and its command line for a machine that KVM can trust."""

import re
import shutil
from pathlib import Path

from lab import apt, cache, process
from lab.progress import step

_PROGRAM = "qemu-system-x86_64"
# Older versions can go on running code that another CPU has patched, and Linux dies on an int3.
_OLDEST = (8, 1)
_PACKAGES = ("qemu-system-x86", "qemu-system-data", "seabios")
# The emulator runs "rep stosb" a byte at a time, so ERMS makes clearing a page slower.
# A fifth level of page tables makes every nested walk longer.
_CPU = "max,erms=off,fsrm=off,la57=off"
CPU_0_IS_FENCED = "grep -qs '^1' /sys/fs/cgroup/cpuset.cpus.effective"
# Gives CPU 0 to an empty cpuset partition, after which no process can be placed on it.
# lab-daemon.service keeps the controller on.
FENCE_CPU_0 = (
    "set -e; cd /sys/fs/cgroup; mkdir fence; "
    "echo 0 >fence/cpuset.cpus; echo isolated >fence/cpuset.cpus.partition; "
    "grep -q '^Cpus_allowed_list:.1' /proc/self/status"
)


def _installed_version() -> tuple[int, ...]:
    version = re.search(r"version (\d+)\.(\d+)", process.run([_PROGRAM, "--version"]))
    assert version is not None
    return tuple(map(int, version.groups()))


def _unpack_backport(directory: Path) -> None:
    with step("fetching a newer QEMU from Debian's backports"):
        apt.unpack_backports(_PACKAGES, directory)
    # Firmware for other architectures is most of the size.
    for unused in (directory / "usr/share/qemu").glob("*"):
        if unused.is_file() and not unused.name.startswith(("linuxboot", "kvmvapic", "pvh")):
            unused.unlink()
    shutil.rmtree(directory / "usr/share/doc")


def _program() -> list[str]:
    if _installed_version() >= _OLDEST:
        return [_PROGRAM]
    usr = cache.entry("qemu", [apt.codename(), *_PACKAGES], _unpack_backport) / "usr"
    return [f"{usr}/bin/{_PROGRAM}", "-L", f"{usr}/share/seabios", "-L", f"{usr}/share/qemu"]


def command(memory_mib: int, cpus: int) -> list[str]:
    """Return the start of the command for an AMD machine with `cpus` CPUs besides CPU 0.

    No guest may run on CPU 0: docs/lab.md says why.
    """
    return [
        *_program(),
        *("-nodefaults", "-display", "none", "-no-reboot", "-nic", "none"),
        *("-accel", "tcg,thread=multi", "-cpu", _CPU, "-smp", str(cpus + 1), "-m", str(memory_mib)),
    ]
