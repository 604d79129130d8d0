"""Checks what a cached disk needs, then becomes the nbdkit that serves it."""

import errno
import os
import shutil
import socket
import stat
import subprocess
from pathlib import Path
from typing import NoReturn

from kvm_mrc.errors import UserError
from kvm_mrc.pool.image_lock import lock_image
from kvm_mrc.pool.listeners import Endpoint

_PLUGIN = Path(__file__).with_name("disk") / "plugin.py"


def export_disk(image: Path, export: Path, pool: Path, *, read_only: bool) -> NoReturn:
    """Serve `image` over NBD on the socket `export`, cached through the tenant's socket `pool`."""
    nbdkit = _find_nbdkit()
    descriptor = _open_alone(image, read_only)
    # nbdkit neither replaces the socket of a run that was killed, nor says why it cannot bind.
    endpoint = Endpoint(socket.AF_UNIX, str(export.absolute()))
    with endpoint.binding(), socket.socket(socket.AF_UNIX) as trial:
        trial.bind(endpoint.address)
    endpoint.remove()
    os.set_inheritable(descriptor, True)
    options = ["--foreground", "--unix", endpoint.address, *(["--readonly"] if read_only else [])]
    parameters = [
        f"descriptor={descriptor}",
        f"pool={pool.absolute()}",
        f"export={endpoint.address}",
    ]
    os.execv(nbdkit, [nbdkit, *options, "python", str(_PLUGIN), *parameters])


def _find_nbdkit() -> str:
    nbdkit = shutil.which("nbdkit") or shutil.which("nbdkit", path="/usr/sbin")
    if (
        not nbdkit
        or subprocess.run([nbdkit, "python", "--version"], capture_output=True).returncode
    ):
        raise UserError(
            "nbdkit or its Python plugin is missing",
            "run 'sudo apt install nbdkit nbdkit-plugin-python'",
        )
    return nbdkit


def _open_alone(image: Path, read_only: bool) -> int:
    """Open and lock the image. A write by anyone else would leave old blocks in the pool."""
    try:
        mode = image.stat().st_mode
        if not (stat.S_ISREG(mode) or stat.S_ISBLK(mode)):
            raise UserError(f"{image} is not a file or a block device", "name a disk image")
        # On a block device, O_EXCL also keeps out a mount.
        exclusive = os.O_EXCL if stat.S_ISBLK(mode) else 0
        descriptor = os.open(image, (os.O_RDONLY if read_only else os.O_RDWR) | exclusive)
    except OSError as error:
        busy = error.errno in (errno.EBUSY, errno.ETXTBSY)
        remedy = "unmount it, or stop the export or program that has it"
        raise UserError(
            f"cannot open {image} ({error.strerror})", remedy if busy else "check its path and mode"
        ) from None
    try:
        lock_image(descriptor, read_only=read_only)
    except OSError as error:
        raise UserError(
            f"cannot lock {image} ({error.strerror})", "stop the VM or export that has it open"
        ) from None
    return descriptor
