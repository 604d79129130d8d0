"""What advice adds to the memory that it can see in use."""

import math

from kvm_mrc.base.units import MIB
from kvm_mrc.snapshot import Curve

# Guests do not evict in exact LRU order.
HEADROOM = 1.1


def reserve_bytes(memory_bytes: int) -> int:
    """Return how much a guest must always be able to allocate without swapping."""
    return 24 * MIB + memory_bytes * 3 // 100


def kernel_bytes(memory_bytes: int) -> int:
    """Guess what a guest's kernel pins and seldom touches, which no curve can show."""
    return 96 * MIB + memory_bytes * 3 // 100


def stream_bytes(curve: Curve, memory_bytes: int, used_bytes: int, target: float) -> int:
    """Return the cache that new data takes up, though it is never used again.

    Under LRU that is all the data that arrives while a page sinks through the used memory. Linux
    keeps it to the inactive list, which is at most the size of the active one, and less from 1 GiB.
    """
    if not curve.refills_per_second:
        return 0
    step_bytes, rate = memory_bytes / len(curve.miss_ratio), curve.references_per_second
    ratios = curve.miss_ratio[: math.ceil(used_bytes / step_bytes)]
    streamed = sum(curve.refills_per_second / max(ratio * rate, target) for ratio in ratios)
    inactive_ratio = max(math.isqrt(10 * (used_bytes >> 30)), 1)
    return round(min(streamed * step_bytes, used_bytes / inactive_ratio))


def above_held(held_bytes: int, busy_cache_bytes: float) -> int:
    """Return a size for a guest that cannot drop `held_bytes`. Its cache doubles as its reserve."""
    return round(held_bytes + max(busy_cache_bytes, 24 * MIB + held_bytes / 20))


def above_touched(touched_bytes: int) -> int:
    """Return a size for a guest that may be holding all it has touched.

    A kernel insists on free pages that it never touches: with huge pages, up to 7.5% of memory.
    """
    return round(touched_bytes * 1.1) + 64 * MIB
