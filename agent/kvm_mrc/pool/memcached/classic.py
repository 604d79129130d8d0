"""The text protocol's classic commands."""

import re
from collections.abc import Callable, Iterator
from functools import partial

from kvm_mrc.pool.memcached.cache import COUNTER_LIMIT, Cache, signed, unsigned
from kvm_mrc.pool.memcached.stats import statistics
from kvm_mrc.pool.memcached.wire import MOST_KEY_BYTES, VERSION, HangUpError, Opcode, Status
from kvm_mrc.pool.store.key_space import NEVER

END = b"END\r\n"
UNKNOWN = b"ERROR\r\n"
MALFORMED = b"CLIENT_ERROR bad command line format\r\n"
NOT_A_NUMBER = b"CLIENT_ERROR cannot increment or decrement non-numeric value\r\n"
_NOT_FOUND = b"NOT_FOUND\r\n"
_STORED = b"STORED\r\n"
_OK = b"OK\r\n"

RETRIEVALS = frozenset({b"get", b"gets", b"gat", b"gats"})
STORES = {
    b"set": Opcode.SET,
    b"cas": Opcode.SET,
    b"add": Opcode.ADD,
    b"replace": Opcode.REPLACE,
    b"append": Opcode.APPEND,
    b"prepend": Opcode.PREPEND,
}

_SPLIT_BYTES = 4096

words_of: Callable[[bytes], list[bytes]] = re.compile(rb"[^ ]+").findall


def retrieve(cache: Cache, command: bytes, rest: bytes) -> Iterator[bytes]:
    """Answer `get`, `gets`, `gat` or `gats`, a key at a time."""
    get, with_cas, ending, start = cache.space.get, command.endswith(b"s"), UNKNOWN, 0
    if command.startswith(b"gat"):
        word, _, rest = rest.lstrip(b" ").partition(b" ")
        if (exptime := signed(word)) is None:
            yield MALFORMED
            return
        get = partial(cache.touch, exptime=exptime)
    while start < len(rest):
        # A list of all the keys of a long line would take many times the line's memory.
        stop = rest.find(b" ", start + _SPLIT_BYTES) + 1 or len(rest)
        for key in filter(None, rest[start:stop].split(b" ")):
            if len(key) > MOST_KEY_BYTES:
                yield MALFORMED
                return
            ending = END
            if item := get(key):
                value, cas = item[0], b" %d" % item[2] if with_cas else b""
                yield b"VALUE %b %d %d%b\r\n%b\r\n" % (key, item[1], len(value), cas, value)
            else:
                yield b""
        start = stop
    yield ending


class Storage:
    """A storage command, less its key. It may be run only if it has no `refusal`."""

    def __init__(self, command: bytes, words: list[bytes]) -> None:
        checked = command == b"cas"
        # Even an error would be taken for the reply to the client's next command.
        self.hides_errors = words[-1:] == [b"noreply"]
        if len(words) - self.hides_errors != 3 + checked:
            raise HangUpError(UNKNOWN)
        if (size := unsigned(words[2], COUNTER_LIMIT)) is None:
            raise HangUpError(MALFORMED)
        flags, exptime = unsigned(words[0], 1 << 32), signed(words[1])
        self._cas = unsigned(words[3], COUNTER_LIMIT) if checked else None
        malformed = flags is None or exptime is None or (checked and self._cas is None)
        self.size, self.refusal = size, MALFORMED if malformed else b""
        self.overwrites = command == b"set"
        self._how, self._flags, self._exptime = STORES[command], flags or 0, exptime or 0

    def decoded(self, key: bytes) -> bytes:
        """Return the key as it is stored."""
        return key

    def run(self, cache: Cache, key: bytes, value: bytes) -> bytes:
        """Store the data block, and return the reply."""
        if self.overwrites:
            cache.sets += 1
            expires = cache.expiry(self._exptime) if self._exptime else NEVER
            cache.space.put(key, value, self._flags, expires)
            return b"" if self.hides_errors else _STORED
        status, _ = cache.store(self._how, key, value, self._flags, self._exptime, self._cas)
        if self.hides_errors:
            return b""
        if status is Status.OK:
            return _STORED
        if self._cas is None:
            return b"NOT_STORED\r\n"
        return b"EXISTS\r\n" if status is Status.EXISTS else _NOT_FOUND


def run(cache: Cache, command: bytes, rest: bytes) -> bytes:
    """Run one of `COMMANDS`, and return the reply."""
    words = words_of(rest)
    # A key may itself be called noreply.
    keys = command not in (b"flush_all", b"verbosity")
    quiet = words[keys:][-1:] == [b"noreply"] and command not in (b"stats", b"version")
    reply = COMMANDS[command](cache, words[: len(words) - quiet])
    return b"" if quiet else reply


def _delete(cache: Cache, words: list[bytes]) -> bytes:
    # Old clients send a delay of 0.
    if not words or words[1:] not in ([], [b"0"]) or len(words[0]) > MOST_KEY_BYTES:
        return MALFORMED
    return b"DELETED\r\n" if cache.delete(words[0]) is Status.OK else _NOT_FOUND


def _count(up: bool, cache: Cache, words: list[bytes]) -> bytes:
    if len(words) != 2 or len(words[0]) > MOST_KEY_BYTES:
        return MALFORMED
    if (amount := unsigned(words[1], COUNTER_LIMIT)) is None:
        return b"CLIENT_ERROR invalid numeric delta argument\r\n"
    status, number, _ = cache.count(words[0], up, amount)
    if status is Status.NOT_A_NUMBER:
        return NOT_A_NUMBER
    return b"%d\r\n" % number if status is Status.OK else _NOT_FOUND


def _touch(cache: Cache, words: list[bytes]) -> bytes:
    if len(words) != 2 or len(words[0]) > MOST_KEY_BYTES or (when := signed(words[1])) is None:
        return MALFORMED
    return b"TOUCHED\r\n" if cache.touch(words[0], when) else _NOT_FOUND


def _flush(cache: Cache, words: list[bytes]) -> bytes:
    if len(words) > 1 or (when := signed(words[0]) if words else 0) is None:
        return MALFORMED
    cache.flush(when)
    return _OK


def _stats(cache: Cache, words: list[bytes]) -> bytes:
    if (pairs := statistics(cache, b" ".join(words))) is None:
        return UNKNOWN
    return b"".join(b"STAT %b %b\r\n" % pair for pair in pairs) + END


def _quit(*_: object) -> bytes:
    raise HangUpError


COMMANDS: dict[bytes, Callable[[Cache, list[bytes]], bytes]] = {
    b"delete": _delete,
    b"incr": partial(_count, True),
    b"decr": partial(_count, False),
    b"touch": _touch,
    b"flush_all": _flush,
    b"stats": _stats,
    b"quit": _quit,
    b"version": lambda *_: b"VERSION %b\r\n" % VERSION,
    b"verbosity": lambda _, words: _OK if len(words) == 1 else UNKNOWN,
}
