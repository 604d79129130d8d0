"""The careful eviction order: the least recently and the least frequently used, in turn."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from kvm_mrc.pool.store.segment import RECORD_BYTES, Mask, Segment


def eviction_order(used: NDArray[np.float64], hits: NDArray[np.float32]) -> NDArray[np.intp]:
    """Return the items' positions, the first to go first. Among equal hits, the older goes."""
    by_age = np.argsort(used)
    turns = 2 * np.arange(len(used))
    by_hits = np.argsort(hits[by_age], kind="stable")
    turns[by_hits] = np.minimum(turns[by_hits], turns + 1)
    return by_age[np.argsort(turns, kind="stable")]


def choose_victims(segments: Sequence[Segment], wanted_free: int) -> list[tuple[Mask, int]]:
    """Choose the items whose going leaves `wanted_free` bytes in these segments together.

    Return, for each segment, the chosen rows of its table and the room that it would then have.
    """
    tables = [segment.table() for segment in segments]
    tag, used, hits, size = (
        np.concatenate([table[field] for table in tables])
        for field in ("tag", "used", "hits", "size")
    )
    costs = size.astype(np.int64) + RECORD_BYTES
    live = np.flatnonzero(tag)
    order = live[eviction_order(used[live], hits[live])]
    freed_before = np.cumsum(costs[order]) - costs[order]
    chosen = np.zeros(len(tag), bool)
    chosen[order[freed_before < wanted_free - sum(segment.free for segment in segments)]] = True

    plans, start = [], 0
    for segment, table in zip(segments, tables, strict=True):
        rows = slice(start, start + len(table))
        plans.append((chosen[rows], segment.free + int(costs[rows][chosen[rows]].sum())))
        start = rows.stop
    return plans
