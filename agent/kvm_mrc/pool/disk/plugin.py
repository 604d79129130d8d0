"""The script that nbdkit runs. `export_disk.py` passes its parameters, and has checked them."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import nbdkit

API_VERSION = 2

# The copy of kvm_mrc that started nbdkit must win over any that its interpreter has.
sys.path.insert(0, str(Path(__file__).parents[3]))
from kvm_mrc.base.notify import notify  # noqa: E402
from kvm_mrc.pool.disk.backing import Backing  # noqa: E402
from kvm_mrc.pool.disk.cached_disk import CachedDisk  # noqa: E402
from kvm_mrc.pool.disk.client import PoolClient  # noqa: E402

del sys.path[0]

_parameters: dict[str, str] = {}
_disks: list[CachedDisk] = []


def config(key: str, value: str) -> None:
    _parameters[key] = value


def thread_model() -> int:
    return int(nbdkit.THREAD_MODEL_PARALLEL)


def after_fork() -> None:
    logging.basicConfig(format="%(message)s")
    backing = Backing(int(_parameters["descriptor"]))
    _disks.append(CachedDisk(backing, PoolClient(_parameters["pool"])))
    notify("READY=1")


def cleanup() -> None:
    for disk in _disks:
        disk.close()
    Path(_parameters["export"]).unlink(missing_ok=True)


def open(readonly: bool) -> CachedDisk:
    return _disks[0]


def get_size(disk: CachedDisk) -> int:
    return disk.size


def can_multi_conn(disk: CachedDisk) -> bool:
    return True


def can_fua(disk: CachedDisk) -> int:
    return int(nbdkit.FUA_NATIVE)


def pread(disk: CachedDisk, buffer: memoryview, offset: int, flags: int) -> None:
    with _passing_errno():
        disk.read_into(memoryview(buffer), offset)


def pwrite(disk: CachedDisk, data: memoryview, offset: int, flags: int) -> None:
    with _passing_errno():
        disk.write(memoryview(data), offset)
        if flags & nbdkit.FLAG_FUA:
            disk.flush()


def flush(disk: CachedDisk, flags: int) -> None:
    with _passing_errno():
        disk.flush()


@contextmanager
def _passing_errno() -> Iterator[None]:
    """QEMU pauses a guest on ENOSPC, where EIO would fail its write."""
    try:
        yield
    except OSError as error:
        if error.errno:
            nbdkit.set_error(error.errno)
        raise
