"""Finds sampled frames that the guest had already given back when they joined the sample."""

import ctypes
import errno
import threading
import time
from collections.abc import Callable

import numpy as np

from kvm_mrc.evictions.records import Records, Seen, no_records
from kvm_mrc.model.arrays import PAGE_BYTES, Bools, Ints

_SYS_MOVE_PAGES = 279
_libc = ctypes.CDLL(None)


def are_absent(pid: int, pages: Ints) -> Bools:
    """Tell which of a process's pages have no memory behind them. If it cannot say, none."""
    addresses, status = pages * PAGE_BYTES, np.zeros(len(pages), np.int32)
    # With no nodes to move them to, move_pages() only looks. It reads no content.
    arguments = _SYS_MOVE_PAGES, pid, len(pages), addresses.ctypes.data, 0, status.ctypes.data, 0
    _libc.syscall(*map(ctypes.c_long, arguments))
    return np.isin(status, (-errno.ENOENT, -errno.EFAULT))


class AbsenceCheck:
    """Reports absent pages as discarded, from a thread: a VM's memory map can block."""

    def __init__(self, pid: int, report: Callable[[Records], None]) -> None:
        self._pid, self._report = pid, report
        self._thread: threading.Thread | None = None

    def start(self, pages: Ints) -> None:
        """Look at these pages, unless the last look has not ended."""
        if len(pages) and not (self._thread and self._thread.is_alive()):
            self._thread = threading.Thread(target=self._look, args=(pages,), daemon=True)
            self._thread.start()

    def _look(self, pages: Ints) -> None:
        now_ns = time.monotonic_ns()
        absent = pages[are_absent(self._pid, pages)]
        records = no_records(len(absent))
        records["kind"], records["page"] = Seen.FRAMES_DISCARDED, absent
        records["block"], records["extra"] = 1, now_ns
        self._report(records)
