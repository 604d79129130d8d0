"""A run of memory that holds items of one key space.

Keys and values fill it from the front, and a table of records fills it from the back. A record
stays where it is when the data is compacted, so the index need not hear of that.
"""

import math
import struct
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kvm_mrc.pool.store.arena import Arena


class Record(NamedTuple):
    """What is known of an item. `tag` is the hash of its key, or 0 once the item is gone.

    `expires` and `used` are times of the store's clock. `hits` is a float, which stops counting
    where an integer would overflow.
    """

    tag: int
    start: int
    size: int
    flags: int
    cas: int
    expires: float
    used: float
    hits: float
    marks: int
    key_size: int


# A Record as a plain tuple, which takes a fifth of the time to make.
Fields = tuple[int, int, int, int, int, float, float, float, int, int]

_CODES = "IIIIQddfHH"
_TABLE = np.dtype(list(zip(Record._fields, _CODES, strict=True)))
_TAG = struct.Struct("I")

RECORD = struct.Struct(_CODES)
RECORD_BYTES = RECORD.size
# The fields that a hit changes: `used`, `hits` and `marks`.
USE = struct.Struct("dfH")
USE_OFFSET = struct.calcsize(_CODES[: Record._fields.index("used")])

Mask = NDArray[np.bool_]


class Segment:
    """`free` is the room that a perfect packing would leave. Items are named by record address."""

    def __init__(self, arena: Arena) -> None:
        self._arena = arena
        self._memory = arena.memory
        self.number = arena.take()
        self.base = arena.origin + self.number * arena.segment_bytes
        self._end = self.base + arena.segment_bytes
        self._data_end, self.table_start = self.base, self._end
        self._holes: list[int] = []
        self.free = arena.segment_bytes
        self.items = 0
        self._deadline = math.inf

    @property
    def mean_item_bytes(self) -> int:
        """About how much of `free` a real packing may fail to use."""
        return (self._arena.segment_bytes - self.free) // max(self.items, 1)

    def table(self) -> NDArray[np.void]:
        """Return a view of the records, those of removed items too."""
        count = (self._end - self.table_start) // RECORD_BYTES
        return np.frombuffer(self._memory, _TABLE, count, self.table_start)

    def fits(self, size: int) -> bool:
        """Say whether a key and value of `size` bytes can be added as things lie."""
        return self._data_end + size + (0 if self._holes else RECORD_BYTES) <= self.table_start

    def add(self, record: Fields, data: bytes) -> int:
        """Add an item that fits, given its key and value as one string."""
        if self._holes:
            address = self._holes.pop()
        else:
            address = self.table_start = self.table_start - RECORD_BYTES
        tag, _, size, flags, cas, expires, used, hits, marks, key_size = record
        memory, start = self._memory, self._data_end
        self._data_end = end = start + size
        memory[start:end] = data
        start -= self.base
        RECORD.pack_into(
            memory, address, tag, start, size, flags, cas, expires, used, hits, marks, key_size
        )
        self.free -= size + RECORD_BYTES
        self.items += 1
        if expires < self._deadline:
            self._set_deadline(expires)
        return address

    def remove(self, address: int, size: int) -> None:
        """Remove one item."""
        _TAG.pack_into(self._memory, address, 0)
        self.free += size + RECORD_BYTES
        self.items -= 1

    def note_expiry(self, expires: float) -> None:
        """Hear that an item's record now has this expiry."""
        if expires < self._deadline:
            self._set_deadline(expires)

    def remove_all(self, chosen: Mask) -> int:
        """Remove the items at the chosen rows of the table, and count them."""
        table = self.table()
        sizes = table["size"][chosen & (table["tag"] != 0)]
        table["tag"][chosen] = 0
        self.free += int(sizes.sum()) + RECORD_BYTES * len(sizes)
        self.items -= len(sizes)
        return len(sizes)

    def remove_expired(self, now: float) -> int:
        """Remove the items that have expired, and count them."""
        if self._deadline > now:
            return 0
        table = self.table()
        count = self.remove_all(table["expires"] <= now)
        self._set_deadline(float(table["expires"][table["tag"] != 0].min(initial=np.inf)))
        return count

    def drain(self) -> list[tuple[Record, bytes]]:
        """Empty the segment, and return its items as `add` takes them, the latest used first."""
        table = self.table()
        live = table[table["tag"] != 0]
        records = map(Record._make, live[np.argsort(live["used"])[::-1]].tolist())
        data = self._memory[self.base : self._data_end]
        self._data_end, self.table_start = self.base, self._end
        self._holes, self.free, self.items = [], self._arena.segment_bytes, 0
        return [(record, data[record.start : record.start + record.size]) for record in records]

    def compact(self) -> None:
        """Close the gaps in the data, and make the records of removed items usable again."""
        table = self.table()
        live = np.flatnonzero(table["tag"])
        first = int(live[0]) if len(live) else len(table)
        self.table_start += first * RECORD_BYTES
        holes = np.flatnonzero(table["tag"][first:] == 0)
        self._holes = (self.table_start + holes * RECORD_BYTES).tolist()

        live = live[np.argsort(table["start"][live])]
        old = table["start"][live].astype(np.int64)
        edges = np.concatenate(([0], np.cumsum(table["size"][live], dtype=np.int64)))
        table["start"][live] = edges[:-1]
        # Neighbours that shift by the same distance move as one.
        runs = np.flatnonzero(np.diff(old - edges[:-1], prepend=0))
        sizes = np.diff(edges[runs], append=edges[-1])
        moves = np.column_stack((self.base + edges[runs], self.base + old[runs], sizes))
        for target, source, size in moves.tolist():
            self._memory.move(target, source, size)
        self._data_end = self.base + int(edges[-1])

    def seal(self) -> None:
        """Forget the usable records, whose list is on the Python heap, until the next `compact`."""
        self._holes = []

    def _set_deadline(self, deadline: float) -> None:
        self._deadline = self._arena.deadlines[self.number] = deadline
