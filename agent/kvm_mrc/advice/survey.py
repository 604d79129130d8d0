"""The advice for a host or a fleet at one time, ready to be shown."""

from dataclasses import dataclass

from kvm_mrc.advice.evidence import Evidence
from kvm_mrc.advice.placement import Host, HostedVm, Placement
from kvm_mrc.snapshot import Advice


@dataclass(frozen=True)
class Entry:
    """One VM. `placement` is where it would fit, if it is starved and there is room."""

    host: Host
    vm: HostedVm
    placement: Placement | None
    evidence: Evidence

    @property
    def advice(self) -> Advice:
        """The VM's advice."""
        return self.vm.advice

    @property
    def swap_saves_bytes(self) -> int:
        """What swap in the guest would free beyond its recommended size."""
        recommended, with_swap = self.advice.recommended_bytes, self.advice.with_swap_bytes
        return max(recommended - with_swap, 0) if recommended and with_swap else 0


@dataclass(frozen=True)
class Survey:
    """Every host, and the VMs asked for. `problem` says why a lone host's list may be short."""

    time: float
    hosts: list[Host]
    entries: list[Entry]
    is_fleet: bool
    problem: str | None = None

    @property
    def reclaimable_bytes(self) -> int:
        """What the VMs have beyond their recommended sizes."""
        return sum(entry.advice.reclaimable_bytes or 0 for entry in self.entries)

    @property
    def lacking_bytes(self) -> int:
        """What the VMs are short of their recommended sizes."""
        return sum(entry.advice.lacking_bytes or 0 for entry in self.entries)

    @property
    def swap_saves_bytes(self) -> int:
        """What swap in every guest would free on top of what can be reclaimed."""
        return sum(entry.swap_saves_bytes for entry in self.entries)

    @property
    def warnings(self) -> list[str]:
        """Why VMs may be missing."""
        left_out = [
            f"{host.name} is left out: {host.problem}" for host in self.hosts if host.problem
        ]
        return [*left_out, self.problem] if self.problem else left_out
