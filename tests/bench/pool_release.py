"""Time the fast release of 4 GiB of 5 KB items, beside a bare munmap of as much.

Needs 5 GiB of memory. With --no-huge-pages, it shows a host that has them turned off.
"""

import argparse
import ctypes
import mmap
import os
import statistics
import time

import psutil

from kvm_mrc.pool.store.store import Store

GIB = 1 << 30
RELEASED = 4 * GIB
KEPT = GIB // 2
ROUNDS = 3
PR_SET_THP_DISABLE = 41


def timed(release):
    """Return the seconds taken, and the GiB by which this process's RSS fell in that time."""
    process = psutil.Process()
    before, start = process.memory_info().rss, time.perf_counter()
    release()
    fall = before - process.memory_info().rss
    return time.perf_counter() - start, fall / GIB


def bare_munmap():
    memory = mmap.mmap(-1, RELEASED, mmap.MAP_PRIVATE)
    memory.madvise(mmap.MADV_HUGEPAGE)
    memory[:: mmap.PAGESIZE] = b"x" * (RELEASED // mmap.PAGESIZE)
    return timed(memory.close)


def filled_store():
    store, value = Store(RELEASED + KEPT), bytes(5000)
    store.set_weights({"a": 200, "b": 300, "c": 600})
    spaces = list(store.spaces.values())
    for number in range((RELEASED + KEPT) // 5200):
        spaces[number % 3].put(b"%0100d" % number, value)
    return store


def fast_release():
    store = filled_store()
    store.capacity = store.size_bytes - RELEASED
    fast = timed(store.shrink_fast)
    store.capacity -= KEPT // 2

    def shrink_carefully():
        while store.shrink_step():
            pass

    careful = timed(shrink_carefully)
    store.set_weights({})
    return fast, careful


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--no-huge-pages", action="store_true")
    if parser.parse_args().no_huge_pages:
        ctypes.CDLL(None).prctl(PR_SET_THP_DISABLE, *map(ctypes.c_ulong, (1, 0, 0, 0)))
    names = ("fast release (target 0.1 s)", "careful", "bare munmap")
    rounds = [(*fast_release(), bare_munmap()) for _ in range(ROUNDS)]
    for name, results in zip(names, zip(*rounds, strict=True), strict=True):
        seconds, falls = zip(*results, strict=True)
        print(
            f"{name:28} RSS fell {min(falls):.2f} GiB in {statistics.median(seconds):.3f} s "
            f"({min(seconds):.3f} to {max(seconds):.3f})"
        )
    print(f"load average {os.getloadavg()[0]:.1f} on {os.cpu_count()} CPUs")


if __name__ == "__main__":
    main()
