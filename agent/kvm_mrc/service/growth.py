"""Turns what a VM's disks show into what is published about more memory."""

from dataclasses import replace

import numpy as np

from kvm_mrc.discovery.vm import Vm
from kvm_mrc.evictions.monitor import DiskView
from kvm_mrc.model.cache_changes import EVICTIONS, Change
from kvm_mrc.model.memrx.rereads import MemRx, Rereads, sampling_stretch
from kvm_mrc.model.memrx.silence import Silence
from kvm_mrc.model.sampling import Period
from kvm_mrc.service.report import growth_from
from kvm_mrc.snapshot import Balloon, Growth, GrowthState

_HORIZON_SECONDS = 60
_WARM_UP_SECONDS = 10


class GrowthTracker:
    """Follows one run of one VM."""

    def __init__(self) -> None:
        self._model: MemRx | None = None
        self._changes = np.zeros(len(Change), np.int64)
        self._allocations = self._lost = 0
        self._silence, self._thrashing = Silence(), False
        self.rereads: Rereads | None = None
        self.may_lack_memory = False

    def observe(
        self, vm: Vm, period: Period, view: DiskView, balloon: Balloon | None = None
    ) -> Growth | None:
        """Take in a period. A VM with no disk has nothing to report."""
        self.rereads, self.may_lack_memory = None, False
        if not vm.disks.seen and not vm.disks.unseen:
            return None
        unseen, notes = vm.disks.unseen, view.notes
        if (disk := period.disk) is None or not vm.disks.seen:
            self._model, self._silence = None, Silence()
            if vm.disks.seen and not view.problem:
                return Growth(GrowthState.WARMING_UP, disks_not_covered=unseen)
            reason = f"thrashing cannot be seen: {view.problem or 'no disk is covered'}"
            return Growth(GrowthState.NOT_COVERED, reason, disks_not_covered=unseen)

        self._model = self._model or MemRx(_HORIZON_SECONDS * sampling_stretch(disk.sampling))
        rereads = self.rereads = self._model.observe(disk, period.seconds, period.memory_pages)
        self._changes += np.bincount(disk.changes["kind"], minlength=len(Change)) * disk.sampling
        self._lost += disk.lost
        counts = {cause: int(self._changes[kind]) for cause, kind in EVICTIONS.items()}
        # A counter may not fall, so evictions that are taken back are set against later ones.
        allocations = counts["allocation"] - int(self._changes[Change.WRITTEN_IN_PLACE])
        self._allocations = counts["allocation"] = max(self._allocations, allocations)
        if disk.lost:
            notes += (f"{disk.lost} disk events were lost, so it may need more",)
        self._thrashing = rereads.thrashing(self._thrashing)
        size = period.memory_pages - period.ballooned_pages
        telling = self._silence.is_telling(disk, period.seconds, size, rereads)
        growth = growth_from(rereads, self._thrashing, telling or _has_free_memory(balloon))
        self.may_lack_memory = growth.state is not GrowthState.CONTENT
        if rereads.seconds < _WARM_UP_SECONDS:
            growth = Growth(GrowthState.WARMING_UP)
        return replace(
            growth,
            disks_not_covered=unseen,
            notes=notes,
            evictions_total=counts,
            lost_disk_events_total=self._lost,
        )


def _has_free_memory(balloon: Balloon | None) -> bool:
    """Tell whether the guest says that it has no need to evict."""
    return bool(balloon and (balloon.free_bytes or 0) > (32 << 20) + balloon.size_bytes // 10)
