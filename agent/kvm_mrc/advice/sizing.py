"""One VM's recommended size. The agent runs this for every report, so it stays cheap."""

from kvm_mrc.base.units import MIB
from kvm_mrc.snapshot import (
    CURVE_PERCENTS,
    Advice,
    AdviceTerms,
    Basis,
    Curve,
    Growth,
    GrowthState,
    State,
    VmReport,
)
from kvm_mrc.text import format_bytes

# Guests do not evict in exact LRU order.
HEADROOM = 1.1
# What a guest that is missing is offered, while nothing says how much it lacks.
TRIAL_GROWTH = 1.25

_REASONS = {
    Basis.CURVE: "{used} in use meets the target; its kernel's share is a guess, "
    "and idle memory must be cache or have swap",
    Basis.CURVE_AND_GUEST: "{used} in use meets the target, on top of what the guest cannot drop",
    Basis.TOUCHED: "it has touched all its memory and does not say what it could drop",
    Basis.PAST_PEAK: "it has needed more than it has now",
    Basis.SWAP_INS: "it swaps in above the target; how much more it needs is a guess",
    Basis.FULL: "it uses all the memory it has, and is not known to need more",
    Basis.REREADS: "it reads again what it has evicted",
    Basis.FAULTS: "it is full and misses above the target; how much more it needs is a guess",
    Basis.UNTRACKED: "it is not tracked; 'kvm-mrc status' says why",
    Basis.TOO_EARLY: "it has been watched for under a quarter of the long horizon",
    Basis.NEW_PAGES: "it keeps using pages not seen before",
    Basis.THIN_SAMPLE: "the sample cannot yet show a rate as low as the target; "
    "wait, or raise the target or trap_budget",
}


def reserve_bytes(memory_bytes: int) -> int:
    """Return how much a guest must always be able to allocate without swapping."""
    return 24 * MIB + memory_bytes * 3 // 100


def kernel_bytes(memory_bytes: int) -> int:
    """Guess what a guest's kernel pins and seldom touches, which no curve can show."""
    return 96 * MIB + memory_bytes * 3 // 100


def least_used_bytes(curve: Curve, memory_bytes: int) -> int:
    """Return the size below which a curve may understate misses by any amount."""
    # An idle VM has too few samples for a curve, but does have a bound.
    idle = curve.working_set_bytes is None and curve.working_set_high_bytes < memory_bytes
    return max(curve.resolved_min_bytes, curve.working_set_high_bytes if idle else 0)


def explain(basis: Basis, used_bytes: int | None) -> str:
    """Say why, in words."""
    return _REASONS[basis].format(used=format_bytes(used_bytes or 0))


def advise(report: VmReport, terms: AdviceTerms) -> Advice:
    """Recommend a size at which the VM misses no more than the target, or decline to."""
    size = report.balloon.size_bytes if report.balloon else report.memory_bytes
    basis, used, recommended = _judge(report, terms, size)
    reason = explain(basis, used)
    if recommended is None:
        return Advice("unknown", basis, reason, size)
    if recommended != size:
        recommended = -(-recommended // MIB) * MIB
    verdict = "grow" if recommended > size else "shrink" if recommended < size else "keep"
    spare = size - recommended
    return Advice(verdict, basis, reason, size, used, recommended, max(spare, 0), max(-spare, 0))


def _judge(report: VmReport, terms: AdviceTerms, size: int) -> tuple[Basis, int | None, int | None]:
    balloon, curve, memory = report.balloon, report.long, report.memory_bytes
    target, growth = terms.target_miss_rate, report.growth
    if report.state in (State.REFUSED, State.ERROR):
        return Basis.UNTRACKED, None, None
    if growth and (lacking := _lacking_bytes(growth, target)):
        return Basis.REREADS, None, size + lacking
    # A ballooned guest's misses include its disk reads, which may be only streaming.
    streaming = size < memory and growth and growth.state == GrowthState.CONTENT
    if balloon and (balloon.misses_per_second or 0) > target and not streaming:
        return Basis.FAULTS, None, round(size * TRIAL_GROWTH)
    if curve is None or curve.seconds < terms.min_seconds:
        return Basis.TOO_EARLY, None, None

    used = _used_bytes(curve, memory, target)
    if used is None:
        if curve.working_set_low_bytes * HEADROOM + kernel_bytes(memory) >= size:
            return Basis.FULL, None, size
        unsettled = curve.miss_ratio[-1] * curve.references_per_second > target
        return Basis.NEW_PAGES if unsettled else Basis.THIN_SAMPLE, None, None

    if balloon and balloon.available_bytes is not None:
        # What is in use may all be cache, beside idle memory that has no swap to go to.
        held = size - balloon.available_bytes
        basis, wanted = Basis.CURVE_AND_GUEST, held + max(used * HEADROOM, reserve_bytes(memory))
    else:
        basis, wanted = Basis.CURVE, used * HEADROOM + kernel_bytes(memory)
    # Margins alone are no evidence that a guest lacks anything.
    return (basis, used, round(wanted)) if wanted <= size - MIB else (Basis.FULL, used, size)


def _lacking_bytes(growth: Growth, target: float) -> int:
    """Return what `growth` says is needed, unless the guest is within the target as it is."""
    thrashing = growth.state == GrowthState.THRASHING
    return growth.needs_bytes if thrashing and growth.misses_per_second[0] > target else 0


def _used_bytes(curve: Curve, memory_bytes: int, target: float) -> int | None:
    """Return the size from which the high end of the band stays within the target."""
    most_ratio = target / max(curve.references_per_second, 1e-9)
    ratios, index = curve.miss_ratio_high, len(curve.miss_ratio_high)
    while index and ratios[index - 1] <= most_ratio:
        index -= 1
    if index == len(ratios):
        return None
    return max(memory_bytes * CURVE_PERCENTS[index] // 100, least_used_bytes(curve, memory_bytes))
