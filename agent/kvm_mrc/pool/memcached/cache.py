"""What memcached's commands mean, whichever protocol carries them."""

import time
from collections import Counter
from collections.abc import Callable

from kvm_mrc.pool.memcached.wire import MOST_VALUE_BYTES, Opcode, Status
from kvm_mrc.pool.store.key_space import NEVER, ItemFields, KeySpace

COUNTER_LIMIT = 1 << 64

# An item's marks: it is out of date, and some client has been told to recompute it.
STALE, LEASED = 2, 4

_LONGEST_RELATIVE_SECONDS = 30 * 24 * 3600
_MOST_DIGITS = 20


def unsigned(text: bytes, limit: int) -> int | None:
    """Return a decimal number below `limit`, or None if `text` is anything else."""
    if len(text) <= _MOST_DIGITS and text.isdigit() and (number := int(text)) < limit:
        return number
    return None


def signed(text: bytes) -> int | None:
    """Return a decimal number of 64 bits, or None if `text` is anything else."""
    number = unsigned(text.removeprefix(b"-"), 1 << 63)
    return -number if number and text.startswith(b"-") else number


class Cache:
    """A key space as a memcached server. `room_bytes` says how much more it could hold now.

    `counts` has the names of memcached's statistics, but for those that the key space keeps.
    """

    def __init__(self, space: KeySpace, room_bytes: Callable[[], int]) -> None:
        self.space, self.room_bytes = space, room_bytes
        self.started = space.clock()
        self.counts: Counter[str] = Counter()
        # These change with each request, and an attribute is quicker than an entry of `counts`.
        self.sets = self.bytes_read = self.bytes_written = 0
        self.cpu_seconds = 0.0

    def expiry(self, exptime: int) -> float:
        """Convert seconds from now, a Unix time, or 0 for never, to a time of the store's clock."""
        if exptime == 0:
            return NEVER
        since = time.time() if exptime > _LONGEST_RELATIVE_SECONDS else 0
        return self.space.clock() + exptime - since

    def touch(self, key: bytes, exptime: int) -> ItemFields | None:
        """Get an item, and set when it expires."""
        if item := self.space.get(key):
            self.space.update(key, self.expiry(exptime))
        self.counts["touch_hits" if item else "touch_misses"] += 1
        return item

    def store(
        self,
        how: Opcode,
        key: bytes,
        value: bytes,
        flags: int,
        exptime: int,
        cas: int | None,
        new_cas: int | None = None,
    ) -> tuple[Status, int]:
        """Set, add, replace, append or prepend. Return the outcome and the item's new `cas`."""
        self.sets += 1
        old, expires = self.space.peek(key), self.expiry(exptime)
        if how in (Opcode.APPEND, Opcode.PREPEND):
            if old and cas not in (None, old.cas):
                return Status.EXISTS, 0
            if old is None or len(old.value) + len(value) > MOST_VALUE_BYTES:
                return Status.NOT_STORED, 0
            value = old.value + value if how is Opcode.APPEND else value + old.value
            flags, expires = old.flags, old.expires
        elif cas is not None:
            outcome = "misses" if old is None else "hits" if cas == old.cas else "badval"
            self.counts[f"cas_{outcome}"] += 1
            if outcome != "hits":
                return Status.EXISTS if old else Status.NOT_FOUND, 0
        elif old and how is Opcode.ADD:
            return Status.EXISTS, 0
        elif old is None and how is Opcode.REPLACE:
            return Status.NOT_FOUND, 0
        return Status.OK, self.space.put(key, value, flags, expires, 0, new_cas)

    def refuse_large(self, key: bytes, overwrites: bool) -> None:
        """Note that a value was too large. After a failed set, the old one would be out of date."""
        self.counts["store_too_large"] += 1
        if overwrites:
            self.space.invalidate(key)

    def delete(self, key: bytes, cas: int | None = None) -> Status:
        """Remove an item, unless it has another `cas`."""
        if cas is not None and (item := self.space.peek(key)) and item.cas != cas:
            status = Status.EXISTS
        else:
            status = Status.OK if self.space.invalidate(key) else Status.NOT_FOUND
        self.counts["delete_hits" if status is Status.OK else "delete_misses"] += 1
        return status

    def count(
        self, key: bytes, up: bool, amount: int, cas: int | None = None, new_cas: int | None = None
    ) -> tuple[Status, int, int]:
        """Change a decimal value, which wraps at the top and stops at 0. Return it and its cas."""
        name = "incr" if up else "decr"
        if (old := self.space.peek(key)) is None:
            self.counts[f"{name}_misses"] += 1
            return Status.NOT_FOUND, 0, 0
        if cas not in (None, old.cas):
            return Status.EXISTS, 0, 0
        if (number := unsigned(old.value.strip(), COUNTER_LIMIT)) is None:
            return Status.NOT_A_NUMBER, 0, 0
        self.counts[f"{name}_hits"] += 1
        number = (number + amount) % COUNTER_LIMIT if up else max(number - amount, 0)
        cas = self.space.put(key, b"%d" % number, old.flags, old.expires, old.marks, new_cas)
        return Status.OK, number, cas

    def flush(self, exptime: int) -> None:
        """Remove every item, now or at `exptime`."""
        self.counts["cmd_flush"] += 1
        self.space.flush(self.expiry(exptime or -1))
