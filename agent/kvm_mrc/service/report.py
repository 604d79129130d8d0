"""Turns the model's estimates into what is published."""

import numpy as np

from kvm_mrc.model.arrays import PAGE_BYTES, Floats
from kvm_mrc.model.live.estimate import Estimate, Verdict
from kvm_mrc.model.live.estimator import Reading
from kvm_mrc.model.memrx.rereads import REACH, Rereads
from kvm_mrc.snapshot import (
    CURVE_PERCENTS,
    EXTRA_PERCENTS,
    CrossCheck,
    Curve,
    Growth,
    GrowthState,
    State,
)
from kvm_mrc.text import format_bytes

_SHARES: Floats = np.array(CURVE_PERCENTS) / 100
_TOO_EARLY = "too early to tell whether it reads new data, or what it cached before it was watched"


def state_of(short: Estimate | None, lost: int) -> tuple[State, str]:
    """Return what the short horizon says of the VM, and why."""
    found = short.working_set() if short else None
    if found is None:
        reason = f"{lost} events were lost" if lost else "watched for too short a time"
        return State.WARMING_UP, reason
    if found.verdict is Verdict.IDLE:
        return State.IDLE, f"under {format_bytes(found.high * PAGE_BYTES)} in use"
    if found.verdict is Verdict.GROWING:
        least = format_bytes(found.low * PAGE_BYTES)
        return State.GROWING, f"using pages not seen before; needs at least {least}"
    return State.TRACKING, ""


def curve_of(estimate: Estimate | None, memory_pages: int) -> Curve | None:
    """Return one horizon's results, unless it is too early for any."""
    if estimate is None:
        return None
    found, sizes = estimate.working_set(), _grid(memory_pages)
    resolved, band = estimate.resolved_range(), estimate.miss_ratio_band(sizes)
    return Curve(
        seconds=round(estimate.seconds, 3),
        sampled_pages=round(estimate.samples),
        working_set_bytes=None if found.pages is None else _bytes(found.pages),
        working_set_low_bytes=_bytes(found.low),
        working_set_high_bytes=_bytes(found.high),
        resolved_min_bytes=_bytes(resolved[0]),
        resolved_max_bytes=_bytes(resolved[1]),
        references_per_second=round(estimate.references_per_second, 3),
        miss_ratio=_rounded(estimate.miss_ratios(sizes)),
        miss_ratio_low=_rounded(band[0]),
        miss_ratio_high=_rounded(band[1]),
        refills_per_second=round(estimate.refills_per_second, 3),
    )


def cross_check_of(reading: Reading, model: str, memory_pages: int) -> CrossCheck | None:
    """Compare the published `model` with the other one."""
    if reading.short is None or reading.cross_check is None:
        return None
    found = reading.cross_check.working_set()
    sizes = _grid(memory_pages)
    ratios = reading.cross_check.miss_ratios(sizes)
    return CrossCheck(
        model="lru" if model == "aet" else "aet",
        working_set_bytes=None if found.pages is None else _bytes(found.pages),
        mean_absolute_error=round(float(abs(ratios - reading.short.miss_ratios(sizes)).mean()), 6),
        miss_ratio=_rounded(ratios),
    )


def _grid(memory_pages: int) -> Floats:
    return _SHARES * memory_pages


def _bytes(pages: float) -> int:
    return round(pages) * PAGE_BYTES


def _rounded(ratios: Floats) -> tuple[float, ...]:
    return tuple(ratios.round(6).tolist())


def growth_from(rereads: Rereads, thrashing: bool, silence_tells: bool) -> Growth:
    """Return the curve above the VM's size, and the verdict."""
    extra_pages = np.array(EXTRA_PERCENTS) * (rereads.reach_pages // REACH) // 100
    needs = round(rereads.needed_pages()) * PAGE_BYTES if thrashing else 0
    state, reason = GrowthState.CONTENT, ""
    if thrashing:
        state, reason = GrowthState.THRASHING, f"thrashing, needs about +{format_bytes(needs)}"
    elif not silence_tells:
        state, reason = GrowthState.WARMING_UP, _TOO_EARLY
    return Growth(
        state=state,
        reason=reason,
        needs_bytes=needs,
        seconds=round(rereads.seconds, 3),
        sampled_rereads=rereads.samples,
        extra_bytes=tuple((extra_pages * PAGE_BYTES).tolist()),
        misses_per_second=tuple(rereads.per_second(extra_pages).round(3).tolist()),
    )
