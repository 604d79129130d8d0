"""Compares two ways to fill a cache that lies below a guest's own page cache.

Demand placement keeps what the guest reads, and so mostly holds what the guest holds too. Eviction
placement keeps what the guest drops, and gives a block up when the guest takes it back.
"""

import itertools
import mmap
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kvm_mrc.pool.store.segment import RECORD_BYTES
from kvm_mrc.pool.store.store import Store

# A block's contents do not matter here, so a short value stands for them.
_SLOT_BYTES = 256
_KEY_BYTES = 8
_VALUE = bytes(_SLOT_BYTES - RECORD_BYTES - _KEY_BYTES)
_BLOCKS_PER_PAGE = mmap.PAGESIZE // _SLOT_BYTES
# About as many 4 KiB blocks as one of the service's segments holds.
_MOST_PAGES_PER_SEGMENT = 32
_LEAST_SEGMENTS = 64


class Hits(NamedTuple):
    """How many of the guest's disk reads the cache served, under each placement."""

    demand: int
    eviction: int


def replay(blocks: NDArray[np.uint64], evicted: NDArray[np.bool_], capacity_blocks: int) -> Hits:
    """Replay a guest's evictions (True) and disk reads (False) of `blocks` against the store.

    The capacity is rounded down to whole segments, by at most 15 blocks or a 64th.
    """
    if len(blocks) != len(evicted):
        raise ValueError("blocks and evicted must have the same length")
    if capacity_blocks < 0:
        raise ValueError("the capacity cannot be negative")
    demand, eviction = _BlockCache(capacity_blocks), _BlockCache(capacity_blocks)
    for block, is_eviction in zip(blocks.tolist(), evicted.tolist(), strict=True):
        key = block.to_bytes(_KEY_BYTES)
        if is_eviction:
            eviction.put(key)
            continue
        if not demand.space.get(key):
            demand.put(key)
        if eviction.space.get(key):
            eviction.space.invalidate(key)
    return Hits(demand.space.hits, eviction.space.hits)


class _BlockCache:
    def __init__(self, capacity_blocks: int) -> None:
        pages = capacity_blocks // _BLOCKS_PER_PAGE // _LEAST_SEGMENTS
        segment_bytes = min(max(pages, 1), _MOST_PAGES_PER_SEGMENT) * mmap.PAGESIZE
        self._store = Store(
            capacity_blocks * _SLOT_BYTES, segment_bytes, itertools.count().__next__
        )
        # The arena alone sets the limit, so that the index takes no block's place.
        self._store.capacity = 1 << 62
        self._store.set_weights({"disk": 1})
        self.space = self._store.spaces["disk"]

    def put(self, key: bytes) -> None:
        self.space.put(key, _VALUE)
