"""The keys of one tenant, or of one group."""

import math
import secrets
from collections.abc import Callable
from typing import NamedTuple

from kvm_mrc.pool.store.arena import Arena
from kvm_mrc.pool.store.heap import SegmentHeap
from kvm_mrc.pool.store.index import tag_of
from kvm_mrc.pool.store.segment import (
    RECORD,
    RECORD_BYTES,
    USE,
    USE_OFFSET,
    Fields,
    Record,
    Segment,
)

NEVER = math.inf

# The one bit of an item's marks that the store sets itself. The others are the caller's.
FETCHED = 1

_pack_record, _write_use = RECORD.pack, USE.pack_into


class Item(NamedTuple):
    """A value. `cas` changes with each put. `expires` and `used` are times of the store's clock."""

    value: bytes
    flags: int
    cas: int
    expires: float
    used: float
    marks: int


ItemFields = tuple[bytes, int, int, float, float, int]


class KeySpace:
    """A cache: any item may be gone at any time, but none comes back or goes out of date.

    A call costs a tenth of a request, so `get` and `put` make as few as they can.
    """

    def __init__(
        self, arena: Arena, clock: Callable[[], float], may_grow: Callable[["KeySpace"], bool]
    ) -> None:
        self.clock = clock
        self.heap = SegmentHeap(arena, lambda: may_grow(self))
        self.weight = 1
        self.hits = self.misses = self.puts = 0
        self._memory, self._index = arena.memory, self.heap.index
        self._most_size = arena.segment_bytes - RECORD_BYTES
        self._flush_at = NEVER
        # A restart is then unlikely to repeat one. Some clients drop a token of over 32 bits.
        self._last_cas = secrets.randbits(30)

    def get(self, key: bytes) -> ItemFields | None:
        """Count a use, and return the fields of the `Item` as they were before it."""
        if (now := self.clock()) >= self._flush_at:
            self.now()
        if found := self._index.find(key):
            segment, address, (_, start, size, flags, cas, expires, used, hits, marks, skip) = found
            if expires > now:
                self.hits += 1
                memory, start = self._memory, segment.base + start
                _write_use(memory, address + USE_OFFSET, now, hits + 1.0, marks | FETCHED)
                return memory[start + skip : start + size], flags, cas, expires, used, marks
            self._expire(segment, address, size)
        self.misses += 1
        return None

    def peek(self, key: bytes) -> Item | None:
        """Return an item without counting a use."""
        if not (found := self._find(key)):
            return None
        segment, _, (_, start, size, flags, cas, expires, used, _, marks, key_size) = found
        start += segment.base
        return Item(self._memory[start + key_size : start + size], flags, cas, expires, used, marks)

    def put(
        self,
        key: bytes,
        value: bytes,
        flags: int = 0,
        expires: float = NEVER,
        marks: int = 0,
        cas: int | None = None,
    ) -> int:
        """Store an item and return its `cas`, which is a new one unless it is given."""
        key_size, hits = len(key), 0.0
        if not 0 < key_size <= (size := key_size + len(value)) <= self._most_size:
            raise ValueError("an item needs a key, and must fit in a segment")
        if (now := self.clock()) >= self._flush_at:
            self.now()
        if cas is None:
            cas = self._last_cas = self._last_cas + 1
        self.puts += 1
        if found := self._index.find(key):
            segment, address, (tag, start, old_size, _, _, old_expires, _, hits, _, _) = found
            if size == old_size and expires > now < old_expires:
                at = segment.base + start
                self._memory[at + key_size : at + size] = value
                record = (tag, start, size, flags, cas, expires, now, hits, marks, key_size)
                self._memory[address : address + RECORD_BYTES] = _pack_record(*record)
                if expires < old_expires:
                    segment.note_expiry(expires)
                return cas
            self.heap.remove(segment, address, old_size)
            self.heap.expired += old_expires <= now
        if expires > now:
            record = (tag_of(key), 0, size, flags, cas, expires, now, hits, marks, key_size)
            self.heap.add(record, key + value, now)
        return cas

    def update(self, key: bytes, expires: float, marks: int | None = None) -> None:
        """Change when an item expires, and its marks. Its `cas` stays."""
        if found := self._find(key):
            segment, address, fields = found
            old = Record._make(fields)
            marks = old.marks if marks is None else marks
            RECORD.pack_into(self._memory, address, *old._replace(expires=expires, marks=marks))
            segment.note_expiry(expires)

    def invalidate(self, key: bytes) -> bool:
        """Remove an item, and say whether it was there."""
        if found := self._find(key):
            segment, address, record = found
            self.heap.remove(segment, address, Record._make(record).size)
        return found is not None

    def flush(self, at: float = -NEVER) -> None:
        """Remove every item, now or at a later time. This replaces any flush still to come."""
        self.now()
        self._flush_at = at
        self.now()

    def now(self) -> float:
        """Return the time, having carried out a flush that is due."""
        now = self.clock()
        if now >= self._flush_at:
            self._flush_at = NEVER
            self.heap.clear()
        return now

    def _find(self, key: bytes) -> tuple[Segment, int, Fields] | None:
        now = self.now()
        if found := self._index.find(key):
            segment, address, (_, _, size, _, _, expires, _, _, _, _) = found
            if expires > now:
                return found
            self._expire(segment, address, size)
        return None

    def _expire(self, segment: Segment, address: int, size: int) -> None:
        self.heap.remove(segment, address, size)
        self.heap.expired += 1
