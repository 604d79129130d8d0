"""Raises each host's advice to cover the hours that only Prometheus remembers. It never lowers."""

import math
from collections.abc import Iterator
from dataclasses import replace

from kvm_mrc.advice.fleet_past import HOUR, RUNNING_STEP, Past, uuid_matchers
from kvm_mrc.advice.placement import Host, HostedVm
from kvm_mrc.advice.targets import Target, vm_of
from kvm_mrc.base.units import MIB
from kvm_mrc.snapshot import Advice, Basis
from kvm_mrc.text import format_bytes

# A size that was needed, and the Unix time at which that hour began.
_Need = tuple[float, float]
_LastAdvice = dict[tuple[Target, str], _Need]


def look_back(past: Past) -> list[Host]:
    """Return the fleet's hosts, with advice that covers each VM's worst hour on any of them."""
    hosts = past.fleet.hosts
    moved = (
        vm.uuid
        for host in hosts
        for vm in host.vms
        if past.needs.by_target(vm).keys() - {host.target}
    )
    last_advice = _read_last_advice(past, list(moved))
    return [
        replace(host, vms=tuple(_revise(host, vm, past, last_advice) for vm in host.vms))
        for host in hosts
    ]


def _read_last_advice(past: Past, uuids: list[str]) -> _LastAdvice:
    """A former host's history may reach further back than Prometheus does."""
    now, found = past.fleet.time, {}
    for matcher in uuid_matchers(uuids):
        window = f"{{{matcher}}}[{int(now - past.start) + 1}s]"
        sizes, times = (
            {
                vm_of(sample.labels): sample.value
                for sample in past.server.query(f"last_over_time(kvm_mrc_{metric}{window})", now)
            }
            for metric in ("recommended_bytes", "peak_timestamp_seconds")
        )
        for key, peak_time in times.items():
            if past.start <= peak_time < 2**63 and 0 <= sizes.get(key, -1) < 2**63:
                found[key] = sizes[key], peak_time
    return found


def _forgotten(host: Host, vm: HostedVm, past: Past, last_advice: _LastAdvice) -> Iterator[_Need]:
    """Yield the needs that the host does not know of. It is the better judge of the others."""
    remembered_from = past.fleet.time - (vm.advice.history_seconds or 0)
    for target, needs in past.needs.by_target(vm).items():
        is_here = target == host.target
        # The hour in which the host's history begins is its own.
        known_from = remembered_from - HOUR if is_here and vm.advice.history_seconds else math.inf
        yield from ((need, hour) for hour, need in needs.items() if hour <= known_from)
        if not is_here and (target, vm.uuid) in last_advice:
            yield last_advice[target, vm.uuid]


def _revise(host: Host, vm: HostedVm, past: Past, last_advice: _LastAdvice) -> HostedVm:
    advice, needs, running = vm.advice, past.needs.highest(vm), past.running_seconds(vm)
    watched = sum(running.get(hour, 0) for hour in needs) - RUNNING_STEP
    if watched > (advice.history_seconds or 0):
        advice = replace(advice, history_seconds=watched)
    forgotten = _forgotten(host, vm, past, last_advice)
    # Of equal needs the first is the peak, which the hours after it only echo.
    if worst := max(forgotten, key=lambda need: (need[0], -need[1]), default=None):
        advice = _cover(advice, *worst)
    return replace(vm, advice=advice)


def _cover(advice: Advice, need_bytes: float, hour: float) -> Advice:
    size, own = advice.size_bytes, advice.recommended_bytes
    need = size if need_bytes == size else math.ceil(need_bytes / MIB) * MIB
    if own is None:
        # A host that declines to advise is overruled only toward more.
        if need <= size:
            return advice
    elif need <= own:
        with_swap = max(advice.with_swap_bytes or own, need)
        return replace(
            advice,
            with_swap_bytes=with_swap if with_swap < own else None,
            peak_time=advice.peak_time or (hour if advice.history_seconds else None),
        )
    return replace(
        advice,
        verdict="grow" if need > size else "shrink" if need < size else "keep",
        basis=Basis.PAST_PEAK,
        reason=f"it needed {format_bytes(need)} at a time that its present host has no record of",
        used_bytes=None,
        recommended_bytes=need,
        reclaimable_bytes=max(size - need, 0),
        lacking_bytes=max(need - size, 0),
        with_swap_bytes=None,
        peak_time=hour,
    )
