"""A VM's hours as the agent publishes them."""

from collections.abc import Sequence

import numpy as np

from kvm_mrc.advice.needs import safe_peak
from kvm_mrc.history.hour import HIGH, LOW, MIDDLE, Hour, decode
from kvm_mrc.model.arrays import Floats
from kvm_mrc.snapshot import CURVE_PERCENTS, Curve, HistoryHour, VmHistory, VmReport

_DAY = 86_400
_SHARES: Floats = np.array(CURVE_PERCENTS) / 100


def history_of(report: VmReport, hours: Sequence[Hour], target: float) -> VmHistory:
    """Return each hour's need, and the worst curves."""
    newer_seconds = np.cumsum([0.0, *(hour.seconds for hour in hours[:0:-1])])
    day, memory = hours[len(hours) - int((newer_seconds < _DAY).sum()) :], report.memory_bytes
    rows = tuple(_published(hour, target) for hour in hours)
    return VmHistory(
        report.name, report.uuid, memory, rows, _worst(day, memory), _worst(hours, memory)
    )


def _published(hour: Hour, target: float) -> HistoryHour:
    peak = None if hour.rates is None else safe_peak(hour.needs(target))
    return HistoryHour(
        *(hour.time, hour.seconds, hour.size_bytes, hour.resident_bytes or None),
        used_bytes=peak.used_bytes if peak else None,
        need_bytes=peak.need_bytes if peak else None,
    )


def _worst(hours: Sequence[Hour], memory_bytes: int) -> Curve | None:
    """Return the highest miss rate at each size, whatever sizes the VM has had."""
    known = [hour for hour in hours if hour.rates is not None]
    if not known:
        return None
    rates = np.zeros((3, len(_SHARES)))
    for memory in {hour.memory_bytes for hour in known}:
        codes = [h.rates for h in known if h.memory_bytes == memory and h.rates is not None]
        for row, line in zip(rates, decode(np.max(codes, axis=0)), strict=True):
            np.maximum(row, np.interp(_SHARES * memory_bytes, _SHARES * memory, line), out=row)
    references = max(*(hour.references_per_second for hour in known), 1e-9)
    ratios = np.minimum(rates / references, 1).round(6).tolist()
    # An hour with no working set has a band that reaches all of memory.
    sized = [hour for hour in known if hour.working_set_bytes] or known
    return Curve(
        seconds=sum(hour.seconds for hour in hours),
        sampled_pages=max(hour.sampled_pages for hour in known),
        working_set_bytes=max(hour.working_set_bytes for hour in sized) or None,
        working_set_low_bytes=max(hour.working_set_low_bytes for hour in sized),
        working_set_high_bytes=max(hour.working_set_high_bytes for hour in sized),
        resolved_min_bytes=max(hour.least_used_bytes for hour in known),
        resolved_max_bytes=min(max(hour.resolved_max_bytes for hour in known), memory_bytes),
        references_per_second=references,
        miss_ratio=tuple(ratios[MIDDLE]),
        miss_ratio_low=tuple(ratios[LOW]),
        miss_ratio_high=tuple(ratios[HIGH]),
        refills_per_second=max(hour.refills_per_second for hour in known),
    )
