"""One key space's segments: where an item goes, and what makes way for it."""

import random
from collections import OrderedDict
from collections.abc import Callable, Iterable
from itertools import chain, islice

from kvm_mrc.pool.store.arena import Arena
from kvm_mrc.pool.store.index import Index
from kvm_mrc.pool.store.segment import RECORD_BYTES, Fields, Mask, Segment
from kvm_mrc.pool.store.victims import choose_victims

# Victims are chosen within a sample of segments, so that the time taken has a bound.
_SAMPLE_SEGMENTS = 8
_SAMPLE_ITEMS = 50_000
# A segment is compacted only to gain this share of it.
_WORTHWHILE_SHARE = 1 / 8


class SegmentHeap:
    """Holds items, and counts those that it drops. `may_grow` grants it another segment."""

    def __init__(self, arena: Arena, may_grow: Callable[[], bool]) -> None:
        self._arena = arena
        self._may_grow = may_grow
        self._worthwhile = int(arena.segment_bytes * _WORTHWHILE_SHARE)
        self._random = random.Random(0)
        self._open: Segment | None = None
        self._reusable: OrderedDict[Segment, None] = OrderedDict()
        self.segments: dict[int, Segment] = {}
        self.index = Index(arena, self.segments)
        self.items = self.expired = self.evicted = self.released = 0

    @property
    def size_bytes(self) -> int:
        """The memory held, with the index."""
        return len(self.segments) * self._arena.segment_bytes + self.index.size_bytes

    def add(self, record: Fields, data: bytes, now: float) -> None:
        """Add an item. If there is no memory at all, it counts as evicted at once."""
        segment = self._open
        if segment is None or not segment.fits(len(data)):
            if segment:
                segment.seal()
                self._note_room(segment)
            segment = self._open = self._make_room(len(data), now)
            if segment is None:
                self.evicted += 1
                return
        self.index.add(record[0], segment.add(record, data))
        self.items += 1

    def remove(self, segment: Segment, address: int, size: int) -> None:
        """Remove one item."""
        segment.remove(address, size)
        self.items -= 1
        if segment.free >= self._worthwhile:
            self._reusable[segment] = None

    def sweep(self, segment: Segment, now: float) -> None:
        """Remove a segment's expired items, and release it if no others are left."""
        self._expire(segment, now)
        if not segment.items:
            self._release(segment)

    def is_fragmented(self) -> bool:
        """Say whether `evict_segment` would cost next to no items."""
        usable = sum(max(s.free - s.mean_item_bytes, 0) for s in _bounded(self._reusable))
        return usable >= self._arena.segment_bytes

    def evict_segment(self, now: float) -> None:
        """Release one segment carefully: evict the worst of a sample, and repack the rest."""
        sample = self._sample(now, self._reusable if self.is_fragmented() else ())
        # Without a margin, survivors that fit nowhere would be lost in place of worse items.
        margin = sum(min(s.mean_item_bytes, self._worthwhile // 4) for s in sample[1:])
        plans = choose_victims(sample, self._arena.segment_bytes + margin)
        for segment, (victims, _) in zip(sample, plans, strict=True):
            self._evict(segment, victims)
        *targets, emptiest = sorted(sample, key=lambda segment: segment.free)
        if emptiest.items:
            for target in targets:
                target.compact()
            self._move(emptiest, targets)
        for target in targets:
            target.seal()
            self._note_room(target)
        self._release(emptiest)

    def release(self, count: int) -> None:
        """Release segments at random, without a look at what they hold."""
        for segment in self._random.sample(list(self.segments.values()), count):
            self.released += segment.items
            self._release(segment)

    def clear(self) -> None:
        """Release everything."""
        for segment in list(self.segments.values()):
            self._release(segment)

    def _make_room(self, size: int, now: float) -> Segment | None:
        if segment := self._reuse(size):
            return segment
        if self._may_grow():
            segment = Segment(self._arena)
            self.segments[segment.number] = segment
            return segment
        # Asking to grow has swept out expired items.
        return self._reuse(size) or (self._replace(size, now) if self.segments else None)

    def _reuse(self, size: int) -> Segment | None:
        for segment in list(islice(self._reusable, _SAMPLE_SEGMENTS)):
            if segment.free >= max(size + RECORD_BYTES, self._worthwhile):
                return self._repack(segment, size)
            self._note_room(segment)
        return None

    def _replace(self, size: int, now: float) -> Segment:
        sample = self._sample(now, ())
        # Freeing this much in each on average frees at least as much in one of them.
        plans = choose_victims(sample, len(sample) * max(size + RECORD_BYTES, self._worthwhile))
        segment, (victims, _) = max(zip(sample, plans, strict=True), key=lambda pair: pair[1][1])
        self._evict(segment, victims)
        return self._repack(segment, size)

    def _sample(self, now: float, preferred: Iterable[Segment]) -> list[Segment]:
        segments = list(self.segments.values())
        drawn = self._random.sample(segments, min(len(segments), _SAMPLE_SEGMENTS))
        sample = _bounded(chain(preferred, drawn))
        for segment in sample:
            self._expire(segment, now)
        return sample

    def _repack(self, segment: Segment, size: int) -> Segment:
        self._reusable.pop(segment, None)
        segment.compact()
        if not segment.fits(size):
            # The room is in the table, where small items used to be.
            self._move(segment, [segment])
        return segment

    def _move(self, source: Segment, targets: list[Segment]) -> None:
        self.items -= source.items
        for record, data in source.drain():
            for target in targets:
                if target.fits(record.size):
                    self.index.add(record.tag, target.add(record, data))
                    self.items += 1
                    break
            else:
                self.evicted += 1

    def _expire(self, segment: Segment, now: float) -> None:
        if count := segment.remove_expired(now):
            self.items -= count
            self.expired += count
            self._note_room(segment)

    def _evict(self, segment: Segment, victims: Mask) -> None:
        count = segment.remove_all(victims)
        self.items -= count
        self.evicted += count

    def _note_room(self, segment: Segment) -> None:
        self._reusable.pop(segment, None)
        if segment.free >= self._worthwhile:
            self._reusable[segment] = None

    def _release(self, segment: Segment) -> None:
        self.items -= segment.items
        self._reusable.pop(segment, None)
        if segment is self._open:
            self._open = None
        del self.segments[segment.number]
        self._arena.give_back(segment.number)
        if not self.segments:
            self.index.clear()


def _bounded(segments: Iterable[Segment]) -> list[Segment]:
    """Return the first few distinct segments."""
    sample: list[Segment] = []
    items = 0
    for segment in segments:
        if len(sample) == _SAMPLE_SEGMENTS or items >= _SAMPLE_ITEMS:
            break
        if segment not in sample:
            sample.append(segment)
            items += segment.items
    return sample
