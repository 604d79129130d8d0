"""The meta commands, as memcached's doc/protocol.txt describes them."""

import math
from collections.abc import Callable
from functools import lru_cache

from kvm_mrc.pool.memcached.cache import COUNTER_LIMIT, LEASED, STALE, Cache, unsigned
from kvm_mrc.pool.memcached.classic import MALFORMED, NOT_A_NUMBER, UNKNOWN, words_of
from kvm_mrc.pool.memcached.meta_flags import MetaFlags
from kvm_mrc.pool.memcached.wire import MOST_KEY_BYTES, HangUpError, Opcode, RefusedError, Status
from kvm_mrc.pool.store.key_space import FETCHED, NEVER, ItemFields
from kvm_mrc.pool.store.segment import RECORD_BYTES

_CODES = {Status.OK: b"HD", Status.NOT_FOUND: b"NF", Status.EXISTS: b"EX", Status.NOT_STORED: b"NS"}
_STORE_MODES = {
    "": Opcode.SET,
    "S": Opcode.SET,
    "E": Opcode.ADD,
    "R": Opcode.REPLACE,
    "A": Opcode.APPEND,
    "P": Opcode.PREPEND,
}
_COUNTS_UP = {"": True, "I": True, "+": True, "D": False, "-": False}


def run(cache: Cache, command: bytes, rest: bytes) -> bytes:
    """Run one of `COMMANDS`, and return the reply."""
    if command == b"mn":
        return b"MN\r\n"
    key, _, arguments = rest.lstrip(b" ").partition(b" ")
    if not 0 < len(key) <= MOST_KEY_BYTES:
        return MALFORMED if key else UNKNOWN
    try:
        flags = _read_flags(arguments)
        return _WITH_KEY[command](cache, flags.decoded(key), flags)
    except RefusedError as error:
        return error.reply


@lru_cache(maxsize=1024)
def _read_flags(arguments: bytes) -> MetaFlags:
    return MetaFlags(words_of(arguments))


def _seconds_left(cache: Cache, expires: float) -> int:
    return -1 if expires == NEVER else max(math.ceil(expires - cache.space.clock()), 0)


def _status_line(status: Status, key: bytes, flags: MetaFlags, figures: dict[str, int]) -> bytes:
    if flags.quiet and status is Status.OK:
        return b""
    return flags.line(_CODES[status], key, figures) + b"\r\n"


def _peek(cache: Cache, key: bytes) -> ItemFields | None:
    item = cache.space.peek(key)
    cache.space.hits += item is not None
    cache.space.misses += item is None
    return item


def _get(cache: Cache, key: bytes, flags: MetaFlags) -> bytes:
    space, letters, numbers = cache.space, flags.letters, flags.numbers
    item, wins = _peek(cache, key) if "u" in letters else space.get(key), False
    if item and flags.plain_hit and not item[5] & (STALE | LEASED):
        value = item[0]
        return flags.plain_hit % {
            b"s": len(value),
            b"f": item[1],
            b"c": item[2],
            b"k": key,
            b"v": value,
        }
    if "T" in numbers:
        cache.counts["touch_hits" if item else "touch_misses"] += 1
    ttl_flags = "T" if item else "NT"
    if item is None:
        if "N" not in numbers:
            return b"" if flags.quiet else flags.line(b"EN", key, {}) + b"\r\n"
        expires, wins = cache.expiry(numbers["N"]), True
        cas = space.put(key, b"", 0, expires, 0, numbers.get("E"))
        item = (b"", 0, cas, expires, space.clock(), 0)
    value, client_flags, cas, expires, used, marks = item
    # Flags act in order: each sees the TTL that those before it have set.
    new_expires, expires_at = expires, {}
    for letter in letters:
        if letter in ttl_flags:
            new_expires = cache.expiry(numbers[letter])
        expires_at[letter] = new_expires

    figures = {"s": len(value), "f": client_flags, "c": cas, "h": marks & FETCHED}
    if "l" in letters:
        figures["l"] = int(space.clock() - used)
    if "t" in letters:
        figures["t"] = _seconds_left(cache, expires_at["t"])
    if "R" in numbers:
        left = _seconds_left(cache, expires_at["R"])
        wins |= 0 <= left < _seconds_left(cache, cache.expiry(numbers["R"]))
    line = flags.line(b"VA %d" % len(value) if "v" in letters else b"HD", key, figures)

    if wins or marks & (STALE | LEASED):
        wins = not marks & LEASED
        line += b" Z" * (not wins) + b" X" * bool(marks & STALE) + b" W" * wins
    if wins or new_expires != expires:
        space.update(key, new_expires, marks | LEASED * wins | FETCHED * ("u" not in letters))
    return b"%b\r\n%b\r\n" % (line, value) if "v" in letters else line + b"\r\n"


class Storage:
    """An `ms`, less its key. It may be run only if it has no `refusal`."""

    hides_errors = False

    def __init__(self, words: list[bytes]) -> None:
        # A second number suggests a key with a space in it, and then the first is no length.
        size = unsigned(words[0], COUNTER_LIMIT) if words else None
        if size is None or any(word.isdigit() for word in words[1:]):
            raise HangUpError(MALFORMED)
        self.size, self.refusal = size, b""
        try:
            self._flags = MetaFlags(words[1:])
            if self._flags.mode not in _STORE_MODES:
                raise RefusedError(b"invalid mode for ms M token")
        except RefusedError as error:
            self.refusal = error.reply
            return
        self._how = _STORE_MODES[self._flags.mode]
        self.overwrites = self._how is Opcode.SET and "C" not in self._flags.numbers

    def decoded(self, key: bytes) -> bytes:
        """Return the key as it is stored."""
        return self._flags.decoded(key)

    def run(self, cache: Cache, key: bytes, value: bytes) -> bytes:
        """Store the data block, and return the reply."""
        flags, numbers, size = self._flags, self._flags.numbers, len(value)
        try:
            key = flags.decoded(key)
        except RefusedError as error:
            return error.reply
        if self.overwrites:
            cache.sets += 1
            status, expires = Status.OK, cache.expiry(numbers.get("T", 0))
            cas = cache.space.put(key, value, numbers.get("F", 0), expires, 0, numbers.get("E"))
            if not flags.has_reply_flags:
                return b"" if flags.quiet else b"HD\r\n"
        else:
            status, cas, size = self._store_if(cache, key, value)
        return _status_line(status, key, flags, {"c": cas, "s": size})

    def _store_if(self, cache: Cache, key: bytes, value: bytes) -> tuple[Status, int, int]:
        """Return the outcome of a conditional store, and the item's `cas` and size."""
        how, numbers, old = self._how, self._flags.numbers, cache.space.peek(key)
        client_flags, exptime, new_cas = numbers.get("F", 0), numbers.get("T", 0), numbers.get("E")
        wanted, grown = numbers.get("C"), 0
        if how is Opcode.ADD:
            wanted = None
        elif how in (Opcode.APPEND, Opcode.PREPEND):
            wanted, grown = wanted or None, len(old.value) if old else 0
            if old is None and "N" in numbers:
                how, wanted, exptime = Opcode.ADD, None, numbers["N"]
        elif old and wanted and wanted < old.cas and "I" in self._flags.letters:
            cache.sets += 1
            cache.counts["cas_hits"] += 1
            marks = STALE | old.marks & LEASED
            cas = cache.space.put(key, value, client_flags, old.expires, marks, new_cas)
            return Status.OK, cas, len(value)
        status, cas = cache.store(how, key, value, client_flags, exptime, wanted, new_cas)
        if status is Status.OK:
            return status, cas, grown + len(value)
        return Status.NOT_STORED if wanted is None else status, 0, len(value)


def _delete(cache: Cache, key: bytes, flags: MetaFlags) -> bytes:
    numbers, stale, emptied = flags.numbers, "I" in flags.letters, "x" in flags.letters
    old = cache.space.peek(key) if stale or emptied else None
    if old is None or numbers.get("C", old.cas) != old.cas:
        return _status_line(cache.delete(key, numbers.get("C")), key, flags, {})
    value, client_flags, _, expires, _, marks = old
    if emptied:
        value, client_flags, expires, marks = b"", numbers.get("F", 0), NEVER, 0
    if "T" in numbers:
        expires = cache.expiry(numbers["T"])
    if stale:
        marks = marks & ~LEASED | STALE
    else:
        cache.counts["delete_hits"] += 1
    cache.space.put(key, value, client_flags, expires, marks, numbers.get("E"))
    return _status_line(Status.OK, key, flags, {})


def _arithmetic(cache: Cache, key: bytes, flags: MetaFlags) -> bytes:
    space, numbers, new_cas = cache.space, flags.numbers, flags.numbers.get("E")
    if (up := _COUNTS_UP.get(flags.mode)) is None:
        raise RefusedError(b"invalid mode for ma M token")
    old = space.peek(key)
    if old is None and "N" in numbers:
        status, number, expires = Status.OK, numbers.get("J", 0), cache.expiry(numbers["N"])
        cas = space.put(key, b"%d" % number, 0, expires, 0, new_cas)
    else:
        wanted, expires = numbers.get("C") or None, old.expires if old else NEVER
        status, number, cas = cache.count(key, up, numbers.get("D", 1), wanted, new_cas)
    if status is Status.NOT_A_NUMBER:
        return NOT_A_NUMBER
    if status is not Status.OK:
        return _status_line(status, key, flags, {})
    if "T" in numbers:
        space.update(key, expires := cache.expiry(numbers["T"]))
    figures = {"c": cas, "t": _seconds_left(cache, expires)}
    if flags.quiet or "v" not in flags.letters:
        return _status_line(status, key, flags, figures)
    digits = b"%d" % number
    return b"%b\r\n%b\r\n" % (flags.line(b"VA %d" % len(digits), key, figures), digits)


def _debug(cache: Cache, key: bytes, flags: MetaFlags) -> bytes:
    if (item := cache.space.peek(key)) is None:
        return b"EN\r\n"
    return b"ME %b exp=%d la=%d cas=%d fetch=%b cls=1 size=%d\r\n" % (
        flags.encoded(key),
        _seconds_left(cache, item.expires),
        cache.space.clock() - item.used,
        item.cas,
        b"yes" if item.marks & FETCHED else b"no",
        RECORD_BYTES + len(key) + len(item.value),
    )


_WITH_KEY: dict[bytes, Callable[[Cache, bytes, MetaFlags], bytes]] = {
    b"mg": _get,
    b"md": _delete,
    b"ma": _arithmetic,
    b"me": _debug,
}
COMMANDS = frozenset({*_WITH_KEY, b"mn"})
