"""A running VM, as the agent knows it."""

from dataclasses import dataclass, field

import psutil

from kvm_mrc.discovery.disks import Disks
from kvm_mrc.snapshot import OpenStack

ENCRYPTED = "it is encrypted, and the host must not follow its accesses"


@dataclass(frozen=True)
class Vm:
    """One run of a VM: after a restart, `process` no longer compares equal."""

    name: str
    uuid: str
    memory_bytes: int
    process: psutil.Process | None
    paused: bool = False
    refusal: str | None = None
    openstack: OpenStack | None = None
    disks: Disks = field(default_factory=Disks)
    reports_free_pages: bool = False


@dataclass(frozen=True)
class Inventory:
    """The VMs last seen, and what keeps the list from being current, if anything."""

    vms: tuple[Vm, ...] = ()
    problem: str | None = None
