"""Divides a changing amount of memory between key spaces, by weight."""

import heapq
import time
from collections import Counter
from collections.abc import Callable, Set

from kvm_mrc.pool.store.arena import HUGE_PAGE_BYTES, Arena
from kvm_mrc.pool.store.key_space import KeySpace

# Bounds on the work of one call.
_SWEEPS = 16
_EVICTIONS = 2


class Store:
    """Takes no segment past `capacity`, though a growing index can carry it a little over.

    `shrink_fast` and `shrink_step` bring it back, or down to a lower capacity.
    """

    def __init__(
        self,
        most_bytes: int,
        segment_bytes: int = HUGE_PAGE_BYTES,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self._arena = Arena(most_bytes, segment_bytes)
        self._clock = clock
        self.capacity = most_bytes
        self.spaces: dict[str, KeySpace] = {}

    @property
    def size_bytes(self) -> int:
        """The memory held."""
        return sum(space.heap.size_bytes for space in self.spaces.values())

    def set_weights(self, weights: dict[str, int], renewed: Set[str] = frozenset()) -> None:
        """Have just these key spaces. Those that stay keep their items, unless `renewed`."""
        kept = {name: self.spaces[name] for name in self.spaces.keys() & weights.keys() - renewed}
        for name in self.spaces.keys() - kept.keys():
            self.spaces[name].flush()
        spaces = {}
        for name, weight in weights.items():
            spaces[name] = kept.get(name) or KeySpace(self._arena, self._clock, self._may_grow)
            spaces[name].weight = weight
        self.spaces = spaces

    def room_bytes(self) -> int:
        """Return how much any key space could still take without a loss to another."""
        return max(self.capacity - self.size_bytes, 0)

    def reclaim(self) -> None:
        """Release a little of the memory that expired and departed items take."""
        self._sweep()
        for space in self.spaces.values():
            space.now()
            space.heap.index.trim(space.heap.items)

    def shrink_step(self) -> bool:
        """Release a little, choosing the items carefully. Return False if there was no need."""
        if self.size_bytes <= self.capacity:
            return False
        self.reclaim()
        if self.size_bytes > self.capacity and (victim := self._victim(above=0)):
            victim.heap.evict_segment(self._clock())
        return True

    def shrink_fast(self) -> None:
        """Come down to the capacity at once, by dropping whole segments."""
        step = self._arena.segment_bytes
        excess = self.size_bytes - self.capacity
        counts: Counter[str] = Counter()
        fullest = [(-_fullness(space), name) for name, space in self._holders().items()]
        heapq.heapify(fullest)
        while excess > 0 and fullest:
            negated_fullness, name = heapq.heappop(fullest)
            space = self.spaces[name]
            counts[name] += 1
            excess -= step
            if counts[name] < len(space.heap.segments):
                heapq.heappush(fullest, (negated_fullness + step / space.weight, name))
            else:
                excess -= space.heap.index.size_bytes
        for name, count in counts.items():
            self.spaces[name].heap.release(count)

    def _may_grow(self, requester: KeySpace) -> bool:
        if self._has_room():
            return True
        self._sweep()
        # A victim must stay ahead of the requester, or the two would pass a segment back and forth.
        grown = _fullness(requester) + self._arena.segment_bytes / requester.weight
        for _ in range(_EVICTIONS):
            if self._has_room() or not (victim := self._victim(above=grown)):
                break
            victim.heap.evict_segment(self._clock())
        return self._has_room()

    def _has_room(self) -> bool:
        spare = self.capacity - self.size_bytes
        return spare >= self._arena.segment_bytes and not self._arena.exhausted

    def _holders(self) -> dict[str, KeySpace]:
        return {name: space for name, space in self.spaces.items() if space.heap.segments}

    def _victim(self, above: float) -> KeySpace | None:
        """Return a space that can spare a segment, or else the fullest if it is full enough."""
        holders = self._holders().values()
        for space in holders:
            if space.heap.is_fragmented():
                return space
        fullest = max(holders, key=_fullness, default=None)
        return fullest if fullest and _fullness(fullest) > above else None

    def _sweep(self) -> None:
        now = self._clock()
        if due := self._arena.due(now, _SWEEPS):
            for space in self.spaces.values():
                for number in space.heap.segments.keys() & due:
                    space.heap.sweep(space.heap.segments[number], now)


def _fullness(space: KeySpace) -> float:
    return space.heap.size_bytes / space.weight
