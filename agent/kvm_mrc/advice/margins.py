"""What advice adds to the memory that it can see in use."""

from kvm_mrc.base.units import MIB
from kvm_mrc.model.arrays import PAGE_BYTES

# Guests do not evict in exact LRU order.
HEADROOM = 1.1

_STREAM_SECONDS = 60


def reserve_bytes(memory_bytes: int) -> int:
    """Return how much a guest must always be able to allocate without swapping."""
    return 24 * MIB + memory_bytes * 3 // 100


def kernel_bytes(memory_bytes: int) -> int:
    """Guess what a guest's kernel pins and seldom touches, which no curve can show."""
    return 96 * MIB + memory_bytes * 3 // 100


def stream_bytes(used_bytes: int, refills_per_second: float) -> float:
    """Return the cache that new data takes up, though it is never used again.

    It pushes out cache that is reused slowly. Linux shields pages once they have been used twice,
    so beyond a point a faster stream takes no more.
    """
    return min(refills_per_second * PAGE_BYTES * _STREAM_SECONDS, used_bytes / 2)


def above_held(held_bytes: int, busy_cache_bytes: float) -> int:
    """Return a size for a guest that cannot drop `held_bytes`. Its cache doubles as its reserve."""
    return round(held_bytes + max(busy_cache_bytes, 24 * MIB + held_bytes / 20))


def above_touched(touched_bytes: int) -> int:
    """Return a size for a guest that may be holding all it has touched.

    A kernel insists on free pages that it never touches: with huge pages, up to 7.5% of memory.
    """
    return round(touched_bytes * 1.1) + 64 * MIB
