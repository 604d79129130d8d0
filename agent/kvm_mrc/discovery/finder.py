"""One list of VMs from libvirt and from the process table."""

import logging
import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import replace

from kvm_mrc.base.rules import matches_any
from kvm_mrc.discovery.domains import Domains
from kvm_mrc.discovery.processes import Processes, derived_uuid
from kvm_mrc.discovery.vm import Inventory, Vm
from kvm_mrc.settings import Settings

log = logging.getLogger(__name__)


class _Poller:
    """Lists on a thread of its own, because libvirt and /proc can both hang."""

    def __init__(self, list_vms: Callable[[], Inventory], interval: float) -> None:
        self.inventory = Inventory()
        self.has_run = threading.Event()
        threading.Thread(target=self._run, args=(list_vms, interval), daemon=True).start()

    def _run(self, list_vms: Callable[[], Inventory], interval: float) -> None:
        while True:
            try:
                self.inventory = list_vms()
            except Exception:  # nothing may end discovery for good
                log.exception("listing VMs failed")
            self.has_run.set()
            time.sleep(interval)


class Finder:
    """Keeps looking for as long as the agent runs."""

    def __init__(self, settings: Settings) -> None:
        domains = (
            Inventory if settings.libvirt_uri == "none" else Domains(settings.libvirt_uri).list
        )
        self._pollers = [
            _Poller(lister, settings.period / 2) for lister in (domains, Processes().list)
        ]
        self._inputs: tuple[object, ...] = ()
        self._merged = Inventory()

    def wait_for_first_round(self, seconds: float) -> None:
        """Give libvirt a chance to name its VMs before any is taken for unmanaged."""
        for poller in self._pollers:
            poller.has_run.wait(seconds)

    def inventory(self, settings: Settings) -> Inventory:
        """Return the VMs that the settings ask for."""
        managed, unmanaged = (poller.inventory for poller in self._pollers)
        if self._inputs != (managed, unmanaged, settings):
            self._inputs = managed, unmanaged, settings
            vms = (vm for vm in merge(managed.vms, unmanaged.vms) if is_wanted(vm.name, settings))
            self._merged = Inventory(tuple(vms), managed.problem)
        return self._merged


def merge(managed: Sequence[Vm], unmanaged: Sequence[Vm]) -> list[Vm]:
    """Add the processes that libvirt does not know. None can take another VM's name or uuid."""
    vms = list(managed)
    pids = {vm.process.pid for vm in vms if vm.process}
    names, uuids = {vm.name for vm in vms}, {vm.uuid for vm in vms}
    starting = {vm.uuid for vm in vms if vm.process is None}
    for vm in unmanaged:
        if vm.process is None or vm.process.pid in pids or vm.uuid in starting:
            continue
        while vm.name in names or vm.uuid in uuids:
            name = f"{vm.name} (pid {vm.process.pid})" if vm.process else vm.name
            vm = replace(vm, name=name, uuid=derived_uuid(name))
        vms.append(vm)
        names.add(vm.name)
        uuids.add(vm.uuid)
    return vms


def is_wanted(name: str, settings: Settings) -> bool:
    """Match a name against `include` and `exclude`, as itself or by shell-style patterns."""
    return matches_any(name, settings.include) and not matches_any(name, settings.exclude)
