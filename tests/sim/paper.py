"""The AET paper's tracker, as the baseline: 64 hot pages, no dwell, a new sample each period."""

import math

import numpy as np

from kvm_mrc.model.aet import eviction_sizes
from kvm_mrc.model.live.distances import previous_references
from kvm_mrc.model.live.estimate import WORKING_SET_MISS_RATIO

HOT_PAGES = 64

_BATCH = 16
_FEWEST_PAGES = 2 * HOT_PAGES


def equation_6(one_in, traps_per_second, limit, pages_trapped):
    """The paper's next sampling interval, with a natural logarithm and never below 1."""
    if traps_per_second > limit:
        return one_in + 128 * (math.log(traps_per_second / limit) + 1)
    return max(1, one_in - 64) if pages_trapped < _FEWEST_PAGES else one_in


def trap_period(guest, one_in, start, seconds):
    """Return the pages that trap in one period, in order."""
    count = round(guest.memory_pages / one_in)
    pages = guest.rng.choice(guest.memory_pages, count, replace=False)
    due = guest.next_page_access(pages, np.full(count, start))
    live = due < start + seconds
    pages, due = pages[live], np.append(due[live], [np.inf] * (_BATCH + 1))
    trapped, cooled = [], 0
    while True:
        batch = np.argpartition(due, _BATCH)[:_BATCH]
        batch = batch[np.argsort(due[batch])]
        batch = batch[due[batch] < start + seconds]
        if not len(batch):
            return pages[np.array(trapped, int)]
        now, due[batch] = due[batch[-1]], np.inf
        trapped += batch.tolist()
        # Arming in batches is what makes this fast; the hot set holds 64 pages on average.
        cooling = np.array(trapped[cooled : max(0, len(trapped) - HOT_PAGES + _BATCH // 2)], int)
        due[cooling] = guest.next_page_access(pages[cooling], np.full(len(cooling), now + 1e-9))
        cooled += len(cooling)


def working_set(trapped, one_in):
    """Leave out first touches, which would put the 5% point out of reach in most periods."""
    previous = previous_references(trapped)
    times = np.sort((np.arange(len(trapped)) - previous)[previous >= 0])
    if not len(times):
        return 0.0
    sizes = eviction_sizes(times, 1 - np.arange(len(times)) / len(times))
    return float(sizes[math.ceil((1 - WORKING_SET_MISS_RATIO) * len(times)) - 1] * one_in)


def track(guest, traps_per_second, period, starts):
    """Yield (working set, traps a second) for the period from each start.

    Equation 6 would take minutes to climb from 128 on a large guest, so it begins at the rate
    that gives `traps_per_second`.
    """
    one_in = guest.memory_pages / 1024
    for _ in range(6):
        rate = len(trap_period(guest, one_in, starts[0], 1.0))
        one_in *= np.clip(rate / traps_per_second, 0.5, 8)
    for start in starts:
        trapped = trap_period(guest, one_in, start, period)
        rate = len(trapped) / period
        yield working_set(trapped, one_in), rate
        one_in = equation_6(one_in, rate, 1.2 * traps_per_second, len(np.unique(trapped)))
