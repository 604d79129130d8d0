"""Watches every VM's disks on a thread of its own, so that tracking never waits for it."""

import logging
import threading
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import psutil

from kvm_mrc.discovery.vm import Vm
from kvm_mrc.errors import UserError
from kvm_mrc.evictions.probes import DiskProbes
from kvm_mrc.evictions.watch import DiskWatch
from kvm_mrc.model.cache_changes import DiskPeriod
from kvm_mrc.settings import Settings
from kvm_mrc.sources.source import VmGoneError
from kvm_mrc.text import printable

_TICK_SECONDS = 0.5
_RETRY_SECONDS = 30
_STARTS_PER_TICK = 8

log = logging.getLogger(__name__)

# A watch is sized for the VM's memory, so a VM that gains some gets a new one.
_Key = tuple[psutil.Process, int]


@dataclass(frozen=True)
class DiskView:
    """`period` is None until the VM is watched; `problem` then says why, unless it is early."""

    period: DiskPeriod | None = None
    problem: str = ""
    notes: tuple[str, ...] = ()
    watch: DiskWatch | None = None
    unseen_engines: tuple[str, ...] = ()


@dataclass
class _Slot:
    name: str
    watch: DiskWatch | None = None
    worker: threading.Thread | None = None
    problem: str = ""
    due: float = 0.0

    @property
    def busy(self) -> bool:
        return self.worker is not None and self.worker.is_alive()


class DiskMonitor:
    """Loads nothing until some VM has a disk that can be seen, or reports its free pages."""

    def __init__(self, settings: Settings) -> None:
        self._settings, self._reads_content = settings, settings.evictions == "content"
        self._wanted: dict[_Key, str] = {}
        self._slots: dict[_Key, _Slot] = {}
        self._probes: DiskProbes | None = None
        self._problem = ""
        threading.Thread(target=self._run, daemon=True).start()

    def follow(self, vms: Iterable[Vm]) -> None:
        """Watch these VMs from now on."""
        self._wanted = {
            (vm.process, vm.memory_bytes): vm.name
            for vm in vms
            if vm.process and not vm.refusal and (vm.disks.seen or vm.reports_free_pages)
            # libvirt starts a VM paused, and until it runs QEMU may not have mapped all its RAM.
            if not vm.paused or (vm.process, vm.memory_bytes) in self._wanted
        }

    def take(self, vm: Vm) -> DiskView:
        """Hand over what the VM's disks have shown since the last call."""
        slot = self._slots.get((vm.process, vm.memory_bytes)) if vm.process else None
        if slot is None or (watch := slot.watch) is None or self._probes is None:
            return DiskView(problem=slot.problem if slot else self._problem)
        engines = tuple(self._probes.unseen_engines)
        notes = (*(f"I/O through {name} cannot be seen" for name in engines), *watch.notes)
        return DiskView(watch.take(), "", notes, watch, engines)

    def _run(self) -> None:
        while not self._wanted:
            time.sleep(_TICK_SECONDS)
        try:
            self._probes = probes = DiskProbes()
        except Exception as error:
            self._problem = _explain("disks are not watched", error)
            return
        while True:
            try:
                self._tick(probes)
            except Exception:  # nothing may end this for good
                log.exception("watching disks failed")
            time.sleep(-time.monotonic() % _TICK_SECONDS)

    def _tick(self, probes: DiskProbes) -> None:
        wanted, now = self._wanted, time.monotonic()
        ending = set()
        for key in self._slots.keys() - wanted.keys():
            if self._slots[key].busy:
                ending.add(key[0].pid)
            else:
                _stop(self._slots.pop(key))
        watches = {key[0].pid: slot.watch for key, slot in self._slots.items() if slot.watch}
        for pid, records in probes.drain():
            if pid in watches:
                watches[pid].feed(records)

        starts_left = _STARTS_PER_TICK
        for key, name in wanted.items():
            slot = self._slots.setdefault(key, _Slot(name))
            if now < slot.due or slot.busy or key[0].pid in ending:
                continue
            if slot.watch is None and starts_left:
                starts_left -= 1
                _in_background(slot, self._starter(probes, key, slot))
            elif slot.watch and self._reads_content:
                _in_background(slot, slot.watch.step)
            elif slot.watch:
                slot.due = now + self._settings.period / 2
                _attempt(slot, slot.watch.step)

    def _starter(self, probes: DiskProbes, key: _Key, slot: _Slot) -> Callable[[], None]:
        def start() -> None:
            pid, sampling = key[0].pid, self._settings.disk_sampling
            slot.watch = DiskWatch(probes, pid, key[1], sampling, self._reads_content)
            slot.problem = ""

        return start


def _in_background(slot: _Slot, work: Callable[[], None]) -> None:
    """A VM's memory map, memory and disks can each block for as long as the VM hangs."""
    slot.worker = threading.Thread(target=_attempt, args=(slot, work), daemon=True)
    slot.worker.start()


def _attempt(slot: _Slot, work: Callable[[], None]) -> None:
    try:
        return work()
    except (VmGoneError, FileNotFoundError, ProcessLookupError):
        pass
    except Exception as error:
        if slot.problem != str(error):
            slot.problem = _explain(f"{slot.name}: its disks are not watched", error)
    slot.due = time.monotonic() + _RETRY_SECONDS
    return _stop(slot)


def _stop(slot: _Slot) -> None:
    watch, slot.watch = slot.watch, None
    if watch:
        watch.close()


def _explain(what: str, error: Exception) -> str:
    expected = isinstance(error, UserError)
    problem = str(error) if expected else f"internal error {error!r}; please report it"
    log.warning("%s", printable(f"{what}: {problem}"), exc_info=None if expected else error)
    return problem
