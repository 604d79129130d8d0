"""A lab guest that QEMU emulates by itself, with no lab host beneath it.

It has the kernel, /init and devices of a guest under KVM, and so needs the same memory, but runs
several times faster. That suits trials of a size, which have no use for the agent.
"""

import contextlib
import itertools
import json
import socket
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from xml.etree import ElementTree

from lab import clock, control, emulator, process
from lab.domain import Domain
from lab.errors import LabError
from lab.guest_image import write_guest_initramfs
from lab.kernel import Kernel, boot_files

_QEMU_START_SECONDS = 120


class DirectGuest:
    """Takes the commands of `lab.Guest`, from one thread."""

    def __init__(self, name: str, port: socket.socket, console: Path) -> None:
        self.name = name
        self._port = port
        self._answers = port.makefile("rb")
        self._console = console
        self._numbers = itertools.count(1)

    def command(self, line: str, *, timeout: float = 600) -> str:
        """Send one command and return its output."""
        self._port.settimeout(timeout)
        output = ""
        try:
            self._port.sendall(f"{next(self._numbers)} {line}\n".encode())
            while "status" not in (answer := json.loads(self._answers.readline())):
                output += answer["stdout"]
        except TimeoutError:
            problem = f"did not finish in {timeout:g} s"
        except (OSError, ValueError):
            problem = f"was cut short:\n{process.tail(self.console())}"
        else:
            if not answer["status"]:
                return output
            problem = f"failed with status {answer['status']}: {process.tail(output)}"
        raise LabError(f"guest {self.name}: `{line}` {problem}")

    def console(self) -> str:
        """Return what the guest's serial console has printed."""
        return self._console.read_text(errors="replace")


def _disk_arguments(serial: str, image: Path) -> list[str]:
    file = str(image).replace(",", ",,")
    drive = f"if=none,id={serial},format=raw,snapshot=on,file={file}"
    return ["-drive", drive, "-device", f"virtio-blk-pci,drive={serial},serial={serial}"]


@contextlib.contextmanager
def direct_guest(
    kernel: Kernel,
    domain: Domain,
    kernel_args: str,
    files: Mapping[str, Path],
    modules: Sequence[str],
    disks: Mapping[str, Path],
) -> Iterator[DirectGuest]:
    """Boot the domain with more `disks`, by serial number. What it writes is discarded."""
    with contextlib.ExitStack() as stack:
        directory = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="kvm-mrc-lab-")))
        write_guest_initramfs(directory / "initramfs", kernel, domain, files, (), modules)
        blank = {serial: directory / f"{serial}.img" for serial in domain.disks_mib}
        for serial, path in blank.items():
            with path.open("wb") as image:
                image.truncate(domain.disks_mib[serial] << 20)
        xml = ElementTree.fromstring(domain.xml(f"{kernel_args} {clock.kernel_args(kernel)}", ""))
        command = [
            *emulator.command(domain.memory_mib, domain.vcpus - 1),
            *("-kernel", str(boot_files(kernel)[0]), "-initrd", "initramfs"),
            *("-append", xml.findtext("os/cmdline", "")),
            *("-serial", "file:console.log", "-device", "virtio-serial-pci"),
            *("-chardev", "socket,id=control,path=port.sock"),
            *("-device", "virtserialport,chardev=control,name=control"),
            *("-device", "virtio-balloon-pci"),
        ]
        for serial, path in {**blank, **disks}.items():
            command += _disk_arguments(serial, path)
        listener = stack.enter_context(control.listen(directory / "port.sock"))
        log = directory / "qemu.log"
        qemu = process.spawn(command, stack.enter_context(log.open("wb")), cwd=directory)
        stack.callback(process.stop, qemu)
        listener.settimeout(_QEMU_START_SECONDS)
        try:
            port = stack.enter_context(listener.accept()[0])
        except TimeoutError:
            raise LabError(f"QEMU did not start:\n{process.tail(log.read_text())}") from None
        yield DirectGuest(domain.name, port, directory / "console.log")
