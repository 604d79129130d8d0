"""Finds records by the hash of their key.

An entry is only a hint, and is checked against the record that it points to. Nothing is ever
deleted here, so releasing a segment takes the same time however many items it holds. Stale entries
go when a table is rebuilt.
"""

import mmap
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from kvm_mrc.pool.store.arena import Arena
from kvm_mrc.pool.store.segment import RECORD, Fields, Segment

# A tag is the number of a table and the bits that place it in that table, and is never 0. There
# are many tables so that rebuilding one is a short pause.
_TABLES = 64
_PLACE_BITS = 24
_PLACE_MASK = (1 << _PLACE_BITS) - 1
_TAG_MASK = (_TABLES << _PLACE_BITS) - 1
# An entry is the placing bits, then the record's address in units of 8 bytes.
_ADDRESS_BITS = 64 - _PLACE_BITS
_ADDRESS_MASK = (1 << _ADDRESS_BITS) - 1

_SLOTS_PER_ENTRY = 2.5
_MOST_LOAD = 0.7
_SPARE_SLOTS = 16
_OVERSIZE_BYTES_PER_ITEM = 48
_OWN_MAPPING_BYTES = 32 << 10

_read_record = RECORD.unpack_from


def tag_of(key: bytes) -> int:
    """Hash a key. Python's hash has a secret seed, so a guest cannot aim keys at one slot."""
    return hash(key) & _TAG_MASK or 1


class _Table:
    """Linear probing that never wraps round: the last slot stays empty."""

    def __init__(self, sorted_entries: NDArray[np.uint64]) -> None:
        self.filled = len(sorted_entries)
        self.homes = int(self.filled * _SLOTS_PER_ENTRY) + _SPARE_SLOTS
        places = (sorted_entries >> np.uint64(_ADDRESS_BITS)).astype(np.int64)
        steps = np.arange(self.filled)
        slots = np.maximum.accumulate((places * self.homes >> _PLACE_BITS) - steps) + steps
        size = 8 * (int(slots.max(initial=self.homes)) + _SPARE_SLOTS)
        # malloc might keep a large block from the kernel.
        large = size >= _OWN_MAPPING_BYTES
        memory = memoryview(mmap.mmap(-1, size, mmap.MAP_PRIVATE) if large else bytearray(size))
        np.frombuffer(memory, np.uint64)[slots] = sorted_entries
        self.slots = memory.cast("Q")


class Index:
    """The index of the key space that owns `segments`."""

    def __init__(self, arena: Arena, segments: Mapping[int, Segment]) -> None:
        self._arena = arena
        self._memory, self._origin = arena.memory, arena.origin
        self._segment_bytes = arena.segment_bytes
        self._words = memoryview(arena.memory).cast("I")
        self._segments = segments
        self._tables: dict[int, _Table] = {}
        self.size_bytes = 0

    def find(self, key: bytes) -> tuple[Segment, int, Fields] | None:
        """Return the segment, address and record of a key's item."""
        # Every request comes through here, so `tag_of` and `_holder` are written out.
        tag = hash(key) & _TAG_MASK or 1
        if (table := self._tables.get(tag >> _PLACE_BITS)) is None:
            return None
        slots, place = table.slots, tag & _PLACE_MASK
        slot = place * table.homes >> _PLACE_BITS
        while entry := slots[slot]:
            if entry >> _ADDRESS_BITS == place:
                address = (entry & _ADDRESS_MASK) * 8
                segment = self._segments.get((address - self._origin) // self._segment_bytes)
                if segment is not None and address >= segment.table_start:
                    record = _read_record(self._memory, address)
                    start = segment.base + record[1]
                    if record[0] == tag and self._memory[start : start + record[9]] == key:
                        return segment, address, record
            slot += 1
        return None

    def add(self, tag: int, address: int) -> None:
        """Enter a record that has just been written."""
        number, place = tag >> _PLACE_BITS, tag & _PLACE_MASK
        table = self._tables.get(number) or self._rebuild(number)
        slots, slot = table.slots, place * table.homes >> _PLACE_BITS
        while entry := slots[slot]:
            if entry >> _ADDRESS_BITS == place:
                # Taking over a key's stale entry keeps its rewrites from making a long chain.
                old = (entry & _ADDRESS_MASK) * 8
                if old == address or not self._holder(old, tag):
                    break
            slot += 1
        else:
            table.filled += 1
        slots[slot] = place << _ADDRESS_BITS | address // 8
        if table.filled > _MOST_LOAD * table.homes or slot == len(slots) - 1:
            self._rebuild(number)

    def trim(self, items: int) -> None:
        """Shrink one table, if the index is much larger than so many items need."""
        least = _TABLES * 4 * _SPARE_SLOTS * 8
        if self.size_bytes > least + items * _OVERSIZE_BYTES_PER_ITEM:
            self._rebuild(max(self._tables, key=lambda number: self._tables[number].homes))

    def clear(self) -> None:
        """Forget everything."""
        self._tables, self.size_bytes = {}, 0

    def _holder(self, address: int, tag: int) -> Segment | None:
        segment = self._segments.get((address - self._origin) // self._segment_bytes)
        # Below the table lie values, which a guest could shape like a record.
        if segment and address >= segment.table_start and self._words[address // 4] == tag:
            return segment
        return None

    def _rebuild(self, number: int) -> _Table:
        entries = np.empty(0, np.uint64)
        if old := self._tables.get(number):
            entries = self._current(np.frombuffer(old.slots, np.uint64), number)
            self.size_bytes -= old.slots.nbytes
        table = self._tables[number] = _Table(np.sort(entries))
        self.size_bytes += table.slots.nbytes
        return table

    def _current(self, slots: NDArray[np.uint64], number: int) -> NDArray[np.uint64]:
        entries: NDArray[np.uint64] = slots[slots != 0]
        addresses = (entries & np.uint64(_ADDRESS_MASK)).astype(np.int64) * 8
        owned = np.zeros(len(self._arena.deadlines), bool)
        owned[list(self._segments)] = True
        # Reading a released segment would map it again.
        kept = owned[(addresses - self._arena.origin) // self._arena.segment_bytes]
        entries, addresses = entries[kept], addresses[kept]
        tags = (entries >> np.uint64(_ADDRESS_BITS)).astype(np.int64) | number << _PLACE_BITS
        return np.compress(self._arena.words[addresses // 4] == tags, entries)
