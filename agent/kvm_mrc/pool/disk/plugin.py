"""The script that nbdkit runs. `export_disk.py` passes its parameters, and has checked them."""

import itertools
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
from kvm_mrc.pool.disk.latency import Latencies  # noqa: E402
from kvm_mrc.pool.disk.stop import exit_on_signals  # noqa: E402

del sys.path[0]

# A client asks again from where the list ends.
_MOST_EXTENTS = 1024

_parameters: dict[str, str] = {}
_disks: list[CachedDisk] = []


def config(key: str, value: str) -> None:
    _parameters[key] = value


def thread_model() -> int:
    return int(nbdkit.THREAD_MODEL_PARALLEL)


def after_fork() -> None:
    logging.basicConfig(format="%(message)s")
    backing, latencies = Backing(int(_parameters["descriptor"])), Latencies()
    _disks.append(CachedDisk(backing, PoolClient(_parameters["pool"], latencies), latencies))
    exit_on_signals(lambda: Path(_parameters["export"]).unlink(missing_ok=True))
    notify("READY=1")


def open(readonly: bool) -> CachedDisk:
    _disks[0].attach()
    return _disks[0]


def close(disk: CachedDisk) -> None:
    disk.detach()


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
    with _writing(disk, flags):
        disk.write(memoryview(data), offset)


def zero(disk: CachedDisk, count: int, offset: int, flags: int) -> None:
    with _writing(disk, flags):
        disk.zero(offset, count, may_trim=bool(flags & nbdkit.FLAG_MAY_TRIM))


def trim(disk: CachedDisk, count: int, offset: int, flags: int) -> None:
    with _writing(disk, flags):
        disk.trim(offset, count)


def extents(disk: CachedDisk, count: int, offset: int, flags: int) -> list[tuple[int, int, int]]:
    most = 1 if flags & nbdkit.FLAG_REQ_ONE else _MOST_EXTENTS
    return [
        (start, length, nbdkit.EXTENT_HOLE | nbdkit.EXTENT_ZERO if is_hole else 0)
        for start, length, is_hole in itertools.islice(disk.extents(offset, count), most)
    ]


def flush(disk: CachedDisk, flags: int) -> None:
    with _passing_errno():
        disk.flush()


@contextmanager
def _writing(disk: CachedDisk, flags: int) -> Iterator[None]:
    with _passing_errno():
        yield
        if flags & nbdkit.FLAG_FUA:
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
