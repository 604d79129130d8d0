"""What a VM would miss at a size that an operator might give it."""

import math

import numpy as np

from kvm_mrc.advice.margins import kernel_bytes
from kvm_mrc.advice.needs import cache_bytes, held_bytes, size_of
from kvm_mrc.model.arrays import Floats
from kvm_mrc.snapshot import CURVE_PERCENTS, GrowthState, VmReport

_SHARES: Floats = np.array(CURVE_PERCENTS) / 100


def idle_pinned_bytes(report: VmReport, *, swap: bool) -> int:
    """Return what a guest keeps in memory without using it, which its curve therefore lacks."""
    held, kernel = held_bytes(report.balloon), kernel_bytes(report.memory_bytes)
    if held is None:
        return kernel
    used = (report.long.working_set_bytes or 0) if report.long else 0
    idle = held - max(used - cache_bytes(report.balloon), 0)
    return max(min(idle, kernel) if swap else idle, 0)


def predicted_misses(report: VmReport, size_bytes: int, *, swap: bool = False) -> float | None:
    """Return misses a second over the long horizon, or None if the report cannot say.

    The result is infinite where a guest without `swap` would run out of memory. Without the
    guest's statistics, all that it leaves idle is taken to be cache or to have swap.
    """
    curve, growth, extra = report.long, report.growth, size_bytes - size_of(report)
    if curve is None:
        return None
    if growth and growth.state == GrowthState.THRASHING and extra >= 0:
        return float(np.interp(extra, growth.extra_bytes, growth.misses_per_second))
    if not swap and size_bytes < (held_bytes(report.balloon) or 0):
        return math.inf
    pageable = size_bytes - idle_pinned_bytes(report, swap=swap)
    ratio = np.interp(pageable, _SHARES * report.memory_bytes, curve.miss_ratio)
    return float(ratio) * curve.references_per_second
