"""Notices that the VM at a vsock address is not the one that called before.

A VM that ran elsewhere in between could not invalidate its keys here, so they may be out of date.
"""

import logging
import re
import threading
import time
from collections import defaultdict

import psutil

from kvm_mrc.pool.qemu_processes import qemu_processes

_CID = re.compile(r'guest-cid(?:=|": ?)(\d{1,10})\b', re.ASCII)
_SECONDS_BETWEEN_SEARCHES = 2

log = logging.getLogger(__name__)


class VsockOwners:
    """Looks for an address's QEMU on a thread of its own, once that address has called."""

    def __init__(self) -> None:
        self._owners: dict[int, list[psutil.Process]] = {}
        self._unseen: set[int] = set()
        self._wanted = threading.Event()
        threading.Thread(target=self._search, name="vsock-owners", daemon=True).start()

    def changed(self, cid: int) -> bool:
        """Note a call from `cid`, and say whether the QEMU that had this address has ended."""
        owners = self._owners.get(cid, [])
        # All must have ended, or a process that poses as the VM could have its keys dropped.
        if any(process.is_running() for process in owners):
            return False
        self._owners[cid] = []
        self._wanted.set()
        return bool(owners)

    def _search(self) -> None:
        while self._wanted.wait():
            self._wanted.clear()
            unknown = [cid for cid, owners in self._owners.copy().items() if not owners]
            found = defaultdict(list)
            for process, arguments in qemu_processes():
                for cid in _CID.findall(" ".join(arguments)):
                    found[int(cid)].append(process)
            self._owners.update({cid: found[cid] for cid in unknown})
            unseen = {cid for cid in unknown if not found[cid]}
            for cid in unseen - self._unseen:
                log.warning(
                    "found no QEMU with vsock address %d, so its keys will outlast a migration; "
                    "let the pool see QEMU in /proc, or send flush_all after a move",
                    cid,
                )
            self._unseen = unseen
            time.sleep(_SECONDS_BETWEEN_SEARCHES)
