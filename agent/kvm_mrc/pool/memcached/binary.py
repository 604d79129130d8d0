"""The binary protocol."""

import struct
from collections.abc import Callable, Iterator
from typing import NamedTuple

from kvm_mrc.pool.memcached.cache import Cache
from kvm_mrc.pool.memcached.input_buffer import InputBuffer
from kvm_mrc.pool.memcached.stats import statistics
from kvm_mrc.pool.memcached.wire import (
    HEADER,
    MOST_KEY_BYTES,
    MOST_VALUE_BYTES,
    REQUEST,
    RESPONSE,
    VERSION,
    HangUpError,
    Opcode,
    Status,
)
from kvm_mrc.pool.store.key_space import NEVER

_HEADER_BYTES = HEADER.size
_HEADER_AND_FLAGS = struct.Struct(HEADER.format + "I")
_FLAGS_AND_EXPTIME = struct.Struct("!II")
_AMOUNT_INITIAL_AND_EXPTIME = struct.Struct("!QQI")
_DO_NOT_CREATE = 0xFFFFFFFF

_KEYED_GETS = frozenset({Opcode.GETK.value, Opcode.GETKQ.value})
_GETS = _KEYED_GETS | {Opcode.GET.value, Opcode.GETQ.value}
_SETQ = Opcode.SETQ.value
_SETS = frozenset({Opcode.SET.value, _SETQ})


class _Request(NamedTuple):
    """`command` is the opcode's loud form."""

    command: Opcode
    opcode: int
    opaque: int
    cas: int | None
    extras: bytes
    key: bytes
    value: bytes

    def reply(
        self, cas: int = 0, extras: bytes = b"", key: bytes = b"", value: bytes = b""
    ) -> bytes:
        return _packet(self.opcode, self.opaque, Status.OK, cas, extras, key, value)

    def done(self, cas: int = 0, value: bytes = b"") -> bytes:
        """Report a success, about which a quiet command says nothing."""
        return self.reply(cas, value=value) if self.opcode == self.command else b""

    def fail(self, status: Status) -> bytes:
        return _failure(self.opcode, self.opaque, status)


class _Form(NamedTuple):
    """How a command is run, and the sizes that its parts may have."""

    run: Callable[[Cache, _Request], bytes]
    extras_sizes: tuple[int, ...] = (0,)
    key_sizes: range = range(1, MOST_KEY_BYTES + 1)
    takes_value: bool = False


class BinaryProtocol:
    """A refused packet's body is discarded. What is not a packet ends the connection."""

    def __init__(self, cache: Cache, unread: InputBuffer) -> None:
        self._cache, self._unread = cache, unread

    def replies(self, data: bytes) -> Iterator[bytes]:
        """Answer the whole packets in `data`, and wait for the rest."""
        cache, space, at, length = self._cache, self._cache.space, 0, len(data)
        read_header, write_hit = HEADER.unpack_from, _HEADER_AND_FLAGS.pack
        while (body := at + _HEADER_BYTES) <= length:
            magic, opcode, key_size, extras_size, _, _, size, opaque, cas = read_header(data, at)
            value_size, end = size - extras_size - key_size, body + size
            if magic != REQUEST or value_size < 0:
                raise HangUpError(_failure(opcode, opaque, Status.INVALID))
            # Nearly all requests are plain gets and sets, which the general way would slow down.
            usual = end <= length and 0 < key_size <= MOST_KEY_BYTES
            if usual and size == key_size and opcode in _GETS:
                key = data[body:end]
                echo = key if opcode in _KEYED_GETS else b""
                if item := space.get(key):
                    value, echoed = item[0], len(echo)
                    size = 4 + echoed + len(value)
                    header = write_hit(
                        RESPONSE, opcode, echoed, 4, 0, 0, size, opaque, item[2], item[1]
                    )
                    yield header + echo + value
                else:
                    yield _miss(opcode, opaque, echo)
            elif (
                usual
                and opcode in _SETS
                and extras_size == _FLAGS_AND_EXPTIME.size
                and value_size <= MOST_VALUE_BYTES
                and not cas
            ):
                flags, exptime = _FLAGS_AND_EXPTIME.unpack_from(data, body)
                key, value = (
                    data[body + extras_size : end - value_size],
                    data[end - value_size : end],
                )
                cache.sets += 1
                cas = space.put(key, value, flags, cache.expiry(exptime) if exptime else NEVER)
                yield (
                    b""
                    if opcode == _SETQ
                    else HEADER.pack(RESPONSE, opcode, 0, 0, 0, 0, 0, opaque, cas)
                )
            elif status := _check(opcode, extras_size, key_size, value_size):
                yield _failure(opcode, opaque, status)
            else:
                # The refusal of a large value does not wait for the value.
                too_large, value_at = value_size > MOST_VALUE_BYTES, end - value_size
                if (needed := value_at if too_large else end) > length:
                    return self._unread.wait(data, at, needed - at)
                extras, key = data[body : body + extras_size], data[body + extras_size : value_at]
                command, value = _LOUD_FORMS[opcode], data[value_at:needed]
                if too_large:
                    cache.refuse_large(key, overwrites=command is Opcode.SET and not cas)
                    yield _failure(opcode, opaque, Status.TOO_LARGE)
                else:
                    request = _Request(command, opcode, opaque, cas or None, extras, key, value)
                    yield _FORMS[command].run(cache, request)
            at = end
        if at != length:
            self._unread.wait(data, at, _HEADER_BYTES)


def _check(opcode: int, extras_size: int, key_size: int, value_size: int) -> Status:
    if (command := _LOUD_FORMS.get(opcode)) is None:
        return Status.UNKNOWN_COMMAND
    _, extras_sizes, key_sizes, takes_value = _FORMS[command]
    fits = extras_size in extras_sizes and key_size in key_sizes and (takes_value or not value_size)
    return Status.OK if fits else Status.INVALID


def _packet(
    opcode: int, opaque: int, status: Status, cas: int, extras: bytes, key: bytes, value: bytes
) -> bytes:
    size = len(extras) + len(key) + len(value)
    header = HEADER.pack(RESPONSE, opcode, len(key), len(extras), 0, status, size, opaque, cas)
    return b"".join((header, extras, key, value))


def _failure(opcode: int, opaque: int, status: Status) -> bytes:
    reason = status.name.replace("_", " ").capitalize().encode()
    return _packet(opcode, opaque, status, 0, b"", b"", reason)


def _miss(opcode: int, opaque: int, echo: bytes) -> bytes:
    if opcode != _LOUD_FORMS[opcode]:
        return b""
    if echo:
        return _packet(opcode, opaque, Status.NOT_FOUND, 0, b"", echo, b"")
    return _failure(opcode, opaque, Status.NOT_FOUND)


def _get(cache: Cache, request: _Request) -> bytes:
    key, extras = request.key, request.extras
    echo = key if request.command in (Opcode.GETK, Opcode.GATK) else b""
    if item := cache.touch(key, int.from_bytes(extras)) if extras else cache.space.get(key):
        value, flags, cas, *_ = item
        value = b"" if request.command is Opcode.TOUCH else value
        return request.reply(cas, flags.to_bytes(4), echo, value)
    return _miss(request.opcode, request.opaque, echo)


def _store(cache: Cache, request: _Request) -> bytes:
    flags, exptime = _FLAGS_AND_EXPTIME.unpack(request.extras) if request.extras else (0, 0)
    status, cas = cache.store(
        request.command, request.key, request.value, flags, exptime, request.cas
    )
    return request.done(cas) if status is Status.OK else request.fail(status)


def _delete(cache: Cache, request: _Request) -> bytes:
    status = cache.delete(request.key, request.cas)
    return request.done() if status is Status.OK else request.fail(status)


def _count(cache: Cache, request: _Request) -> bytes:
    amount, initial, exptime = _AMOUNT_INITIAL_AND_EXPTIME.unpack(request.extras)
    up = request.command is Opcode.INCREMENT
    status, number, cas = cache.count(request.key, up, amount, request.cas)
    if status is Status.NOT_FOUND and exptime != _DO_NOT_CREATE:
        status, number = Status.OK, initial
        cas = cache.space.put(request.key, b"%d" % initial, 0, cache.expiry(exptime))
    return request.done(cas, number.to_bytes(8)) if status is Status.OK else request.fail(status)


def _flush(cache: Cache, request: _Request) -> bytes:
    cache.flush(int.from_bytes(request.extras))
    return request.done()


def _stat(cache: Cache, request: _Request) -> bytes:
    if (pairs := statistics(cache, request.key)) is None:
        return request.fail(Status.NOT_FOUND)
    return b"".join(request.reply(key=key, value=value) for key, value in [*pairs, (b"", b"")])


def _quit(_: Cache, request: _Request) -> bytes:
    raise HangUpError(request.done())


_NO_KEY = range(1)
_FORMS = {
    **dict.fromkeys((Opcode.GET, Opcode.GETK), _Form(_get)),
    **dict.fromkeys((Opcode.GAT, Opcode.GATK, Opcode.TOUCH), _Form(_get, (4,))),
    **dict.fromkeys(
        (Opcode.SET, Opcode.ADD, Opcode.REPLACE), _Form(_store, (8,), takes_value=True)
    ),
    **dict.fromkeys((Opcode.APPEND, Opcode.PREPEND), _Form(_store, takes_value=True)),
    **dict.fromkeys((Opcode.INCREMENT, Opcode.DECREMENT), _Form(_count, (20,))),
    Opcode.NOOP: _Form(lambda _, asked: asked.done(), (0,), _NO_KEY),
    Opcode.QUIT: _Form(_quit, (0,), _NO_KEY),
    Opcode.DELETE: _Form(_delete),
    Opcode.FLUSH: _Form(_flush, (0, 4), _NO_KEY),
    Opcode.STAT: _Form(_stat, (0,), range(MOST_KEY_BYTES + 1)),
    Opcode.VERSION: _Form(lambda _, asked: asked.reply(value=VERSION), (0,), _NO_KEY),
}
_LOUD_FORMS = {opcode.value: Opcode[opcode.name.removesuffix("Q")] for opcode in Opcode}
