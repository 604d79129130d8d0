"""One client's requests, in the protocol that its first byte picks."""

from collections.abc import Iterator

from kvm_mrc.pool.memcached.binary import BinaryProtocol
from kvm_mrc.pool.memcached.cache import Cache
from kvm_mrc.pool.memcached.input_buffer import InputBuffer
from kvm_mrc.pool.memcached.text import TextProtocol
from kvm_mrc.pool.memcached.wire import REQUEST


class Session:
    """Turns input into replies."""

    def __init__(self, cache: Cache) -> None:
        self._cache, self._input = cache, InputBuffer()
        self._protocol: BinaryProtocol | TextProtocol | None = None

    def feed(self, chunk: bytes) -> Iterator[bytes]:
        """Return the replies to more input. Take them all before the next call.

        Each step handles at most one key, and gives b"" if it has nothing to say. So the caller can
        pause a client that takes too long, or that does not read its replies. HangUpError follows
        the last reply of a session.
        """
        if not (data := self._input.add(chunk)):
            return iter(())
        if self._protocol is None:
            kind = BinaryProtocol if data[0] == REQUEST else TextProtocol
            self._protocol = kind(self._cache, self._input)
        return self._protocol.replies(data)
