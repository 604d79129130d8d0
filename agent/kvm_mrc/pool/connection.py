"""One client's socket, with bounds on the time and memory that it can take."""

import logging
import socket
from collections.abc import Callable, Iterator
from time import monotonic

from kvm_mrc.pool.memcached.cache import Cache
from kvm_mrc.pool.memcached.session import Session
from kvm_mrc.pool.memcached.wire import HangUpError
from kvm_mrc.pool.scheduler import RunQueue

# malloc maps anything from 128 KiB afresh, at the cost of a fault for each page.
_RECEIVE_BYTES = 120 << 10
# A turn may span several slices. Its replies go out together at its end.
_TURN_BYTES = 96 << 10
_TURN_SLICES = 16

log = logging.getLogger(__name__)


class Connection:
    """Reads only when all earlier input is answered, and all the answers are sent."""

    def __init__(
        self,
        link: socket.socket,
        cache: Cache,
        queue: RunQueue,
        on_close: Callable[["Connection"], None],
    ) -> None:
        self._link, self._cache, self._queue, self._on_close = link, cache, queue, on_close
        self._session = Session(cache)
        self._replies: Iterator[bytes] | None = None
        self._gathered: list[bytes] = []
        self._gathered_bytes = self._slices = 0
        self._unsent: bytes | memoryview = b""
        self._writing = self._ended = False
        queue.add(link, self._take_turn)
        cache.counts.update(("curr_connections", "total_connections"))

    def close(self) -> None:
        """Hang up."""
        self._queue.remove(self._link)
        self._link.close()
        self._cache.counts["curr_connections"] -= 1
        self._on_close(self)

    def _take_turn(self, deadline: float) -> bool:
        try:
            if not self._unsent and self._answer(deadline):
                return True
            if unsent := self._unsent:
                sent = self._link.send(unsent)
                self._cache.bytes_written += sent
                self._unsent = memoryview(unsent)[sent:] if sent < len(unsent) else b""
        except BlockingIOError:
            pass
        except OSError:
            self._ended, self._unsent = True, b""
        except Exception:
            # After a bug the items cannot be trusted, but other tenants need not suffer.
            log.exception("a request failed, so its tenant's items are dropped")
            self._cache.space.flush()
            self._ended, self._unsent = True, b""
        if self._ended and not self._unsent:
            self.close()
        # Waiting to write also brings back a client whose turn ran out.
        elif (writing := bool(self._unsent or self._replies)) != self._writing:
            self._writing = writing
            self._queue.watch(self._link, writing=writing)
        return False

    def _answer(self, deadline: float) -> bool:
        """Gather replies. Return True if the slice ended before the turn did."""
        if self._replies is None:
            if not (chunk := self._link.recv(_RECEIVE_BYTES)):
                self._ended = True
                return False
            self._cache.bytes_read += len(chunk)
            self._replies = self._session.feed(chunk)
        gathered, size = self._gathered, self._gathered_bytes
        try:
            for reply in self._replies:
                gathered.append(reply)
                size += len(reply)
                if size >= _TURN_BYTES or monotonic() >= deadline:
                    self._slices += 1
                    if size < _TURN_BYTES and self._slices < _TURN_SLICES:
                        self._gathered_bytes = size
                        return True
                    self._cache.counts["conn_yields"] += 1
                    break
            else:
                self._replies = None
        except HangUpError as last:
            gathered.append(last.reply)
            self._replies, self._ended = None, True
        self._unsent = b"".join(gathered)
        gathered.clear()
        self._gathered_bytes = self._slices = 0
        return False
