"""Cuts the text protocol into commands and data blocks.

A data block is never read as commands. One that is refused is discarded, and where its length is
in doubt the connection ends.
"""

import re
from collections.abc import Iterator
from functools import lru_cache

from kvm_mrc.pool.memcached import classic, meta
from kvm_mrc.pool.memcached.cache import Cache
from kvm_mrc.pool.memcached.classic import END, MALFORMED, UNKNOWN
from kvm_mrc.pool.memcached.input_buffer import InputBuffer
from kvm_mrc.pool.memcached.wire import (
    MOST_KEY_BYTES,
    MOST_VALUE_BYTES,
    HangUpError,
    RefusedError,
)

# Only a list of keys to get needs a long line.
MOST_LINE_BYTES = 1 << 20
_MOST_ARGUMENT_BYTES = 2048
# memcached cannot count further, so no client means to send more.
_MOST_DISCARDED_BYTES = (1 << 31) - 3

_SPACE = ord(" ")
_TOO_LONG = b"CLIENT_ERROR line too long\r\n"
_TOO_LARGE = b"SERVER_ERROR object too large for cache\r\n"
_BAD_BLOCK = b"CLIENT_ERROR bad data chunk\r\n"

_WITH_DATA = frozenset({*classic.STORES, b"ms"})
# What the pool lacks but knows to have no data block: an empty line, ElastiCache's discovery, and
# memcached's commands for its operator.
_WITHOUT_DATA = re.compile(
    rb"""(
        | config\ get\ \w+
        | cache_memlimit\ \d+(\ noreply)?
        | extstore\ \w+\ [\d.]+
        | lru\ (tune|mode|temp_ttl)\ .*
        | lru_crawler\ (enable|disable|sleep|tocrawl|crawl|metadump|mgdump)(\ .*)?
        | slabs\ (reassign|automove)\ .*
        | watch(\ [a-z]+)*
    )""",
    re.VERBOSE,
)


class TextProtocol:
    """The classic and the meta commands, which can be mixed."""

    def __init__(self, cache: Cache, unread: InputBuffer) -> None:
        self._cache, self._unread = cache, unread
        self._discarding = False

    def replies(self, data: bytes) -> Iterator[bytes]:
        """Answer the whole commands in `data`, and wait for the rest."""
        cache, get, at = self._cache, self._cache.space.get, 0
        while True:
            if self._discarding:
                if len(data) < at + 2:
                    return self._unread.wait(data, at, 2)
                if not data.startswith(b"\r\n", at):
                    raise HangUpError
                self._discarding, at = False, at + 2
            if (end := data.find(b"\n", at, at + MOST_LINE_BYTES)) < 0:
                break
            command, _, rest = data[at:end].removesuffix(b"\r").partition(b" ")
            if command == b"get" and _SPACE not in rest and 0 < len(rest) <= MOST_KEY_BYTES:
                # The commonest request of all needs no loop over keys.
                if item := get(rest):
                    value = item[0]
                    yield b"VALUE %b %d %d\r\n%b\r\nEND\r\n" % (rest, item[1], len(value), value)
                else:
                    yield END
                at = end + 1
                continue
            if not command:
                command, _, rest = rest.lstrip(b" ").partition(b" ")
            if command in classic.RETRIEVALS:
                yield from classic.retrieve(cache, command, rest)
            elif len(rest) > _MOST_ARGUMENT_BYTES:
                raise HangUpError(_TOO_LONG)
            elif command in _WITH_DATA:
                key, _, arguments = rest.lstrip(b" ").partition(b" ")
                request = _storage_request(command, arguments)
                stop = end + 1 + request.size
                if request.refusal or len(key) > MOST_KEY_BYTES or request.size > MOST_VALUE_BYTES:
                    yield self._refuse(request, key)
                    at = stop
                    continue
                if not data.startswith(b"\r\n", stop):
                    if len(data) < stop + 2:
                        return self._unread.wait(data, at, stop + 2 - at)
                    raise HangUpError(_BAD_BLOCK)
                yield request.run(cache, key, data[end + 1 : stop])
                end = stop + 1
            elif command in meta.COMMANDS:
                yield meta.run(cache, command, rest)
            else:
                yield _run_other(cache, command, rest)
            at = end + 1
        if len(data) - at >= MOST_LINE_BYTES:
            raise HangUpError(_TOO_LONG)
        if at < len(data):
            self._unread.wait(data, at, 0)

    def _refuse(self, request: classic.Storage | meta.Storage, key: bytes) -> bytes:
        """Return the error at once, and discard the data block as it comes."""
        reply = MALFORMED if len(key) > MOST_KEY_BYTES else request.refusal
        if not reply:
            try:
                self._cache.refuse_large(request.decoded(key), request.overwrites)
                reply = _TOO_LARGE
            except RefusedError as error:
                reply = error.reply
        if request.size > _MOST_DISCARDED_BYTES:
            raise HangUpError(reply)
        self._discarding = True
        return b"" if request.hides_errors else reply


# Clients repeat a few forms, and reading one costs more than running it.
@lru_cache(maxsize=1024)
def _storage_request(command: bytes, arguments: bytes) -> classic.Storage | meta.Storage:
    words = classic.words_of(arguments)
    return meta.Storage(words) if command == b"ms" else classic.Storage(command, words)


def _run_other(cache: Cache, command: bytes, rest: bytes) -> bytes:
    if command in classic.COMMANDS:
        return classic.run(cache, command, rest)
    if not _WITHOUT_DATA.fullmatch(b" ".join([command, *classic.words_of(rest)])):
        raise HangUpError(UNKNOWN)
    return UNKNOWN
