"""Turns what a VM's disks show into what is published about more memory."""

from dataclasses import replace

import numpy as np

from kvm_mrc.discovery.vm import Vm
from kvm_mrc.evictions.monitor import DiskView
from kvm_mrc.model.cache_changes import EVICTIONS, Change
from kvm_mrc.model.memrx.rereads import MemRx
from kvm_mrc.model.sampling import Period
from kvm_mrc.service.report import growth_from
from kvm_mrc.snapshot import Growth, GrowthState

_HORIZON_SECONDS = 60
_WARM_UP_SECONDS = 10


class GrowthTracker:
    """Follows one run of one VM."""

    def __init__(self) -> None:
        self._model: MemRx | None = None
        self._changes = np.zeros(len(Change), np.int64)
        self._allocations = self._lost = 0

    def observe(self, vm: Vm, period: Period, view: DiskView) -> Growth | None:
        """Take in a period. A VM with no disk has nothing to report."""
        if not vm.disks.seen and not vm.disks.unseen:
            return None
        unseen, notes = vm.disks.unseen, view.notes
        if (disk := period.disk) is None:
            self._model = None
            if vm.disks.seen and not view.problem:
                return Growth(GrowthState.WARMING_UP, disks_not_covered=unseen)
            reason = f"thrashing cannot be seen: {view.problem or 'no disk is covered'}"
            return Growth(GrowthState.NOT_COVERED, reason, disks_not_covered=unseen)

        self._model = self._model or MemRx(_HORIZON_SECONDS)
        rereads = self._model.observe(disk, period.seconds, period.memory_pages)
        self._changes += np.bincount(disk.changes["kind"], minlength=len(Change)) * disk.sampling
        self._lost += disk.lost
        counts = {cause: int(self._changes[kind]) for cause, kind in EVICTIONS.items()}
        # A counter may not fall, so evictions that are taken back are set against later ones.
        allocations = counts["allocation"] - int(self._changes[Change.WRITTEN_IN_PLACE])
        self._allocations = counts["allocation"] = max(self._allocations, allocations)
        if disk.lost:
            notes += (f"{disk.lost} disk events were lost, so it may need more",)
        growth = growth_from(rereads, rereads.thrashing())
        if rereads.seconds < _WARM_UP_SECONDS:
            growth = Growth(GrowthState.WARMING_UP)
        return replace(
            growth,
            disks_not_covered=unseen,
            notes=notes,
            evictions_total=counts,
            lost_disk_events_total=self._lost,
        )
