"""A client of the pool that never fails: a pool that is gone or slow has nothing in it."""

import itertools
import logging
import socket
import threading
import time
from collections import deque
from collections.abc import Mapping, Sequence
from contextlib import suppress
from statistics import median_low

from kvm_mrc.pool.disk.latency import SAMPLES, Latencies
from kvm_mrc.pool.memcached.wire import HEADER, MOST_VALUE_BYTES, RESPONSE, Opcode, Status, request

_CONNECTIONS = 8
_RECEIVE_BYTES = 120 << 10
_SECONDS_FOR_EACH_KEY = 0.0005
_PROBE_SECONDS = 0.5
_MOST_PROBE_BACKOFF = 8
# Requests back to back would find the pool awake, and so quicker than a guest's reads do.
_SECONDS_BETWEEN_PROBES = 0.005
_QUIET_SECONDS = 60
_NO_FLAGS_OR_EXPIRY = bytes(8)

log = logging.getLogger(__name__)


class PoolClient:
    """Any thread may call it. Keep a batch to some hundred keys, so its requests fit the socket.

    `usable` is False while the pool is bypassed. Only a thread of its own then calls the pool, so
    no read waits to learn that it is still down.
    """

    def __init__(self, path: str, latencies: Latencies) -> None:
        self._path, self._latencies = path, latencies
        self._idle: list[socket.socket] = []
        self._turns = threading.Semaphore(_CONNECTIONS)
        self._lock = threading.Lock()
        self._logged_at: dict[str, float] = {}
        self._read_shapes = deque([(1, 0)], maxlen=SAMPLES)
        self.usable = True

    def get(self, keys: Sequence[bytes]) -> dict[bytes, bytes]:
        """Return the values that the pool has."""
        return self._ask(_gets(keys))

    def put(self, values: Mapping[bytes, bytes]) -> None:
        """Offer values to the pool, and wait until it has taken them."""
        self._ask(_sets(values))

    def judge(self, seconds: float, keys: int, value_bytes: int) -> None:
        """Note all that the pool added to a read of so many keys, and bypass it if it is slow."""
        if not self.usable:
            return
        self._read_shapes.append((keys, value_bytes))
        self._latencies.pool.append(seconds)
        if self._latencies.pool_is_slower():
            self._bypass("it is slower than the image")

    def _ask(self, requests: list[bytes]) -> dict[bytes, bytes]:
        with self._turns:
            if not self.usable:
                return {}
            try:
                return self._exchange(requests)
            except OSError as error:
                self._bypass(str(error))
                return {}

    def _exchange(self, requests: list[bytes]) -> dict[bytes, bytes]:
        patience = self._latencies.patience_seconds() + len(requests) * _SECONDS_FOR_EACH_KEY
        link, start = self._take_link(patience), time.monotonic()
        try:
            link.settimeout(patience)
            link.sendall(b"".join([*requests, request(Opcode.NOOP)]))
            values = _Replies(link, start + patience).values()
        except OSError:
            link.close()
            raise
        self._idle.append(link)
        return values

    def _take_link(self, patience: float) -> socket.socket:
        try:
            return self._idle.pop()
        except IndexError:
            with socket.socket(socket.AF_UNIX) as link:
                link.settimeout(patience)
                link.connect(self._path)
                return link.dup()

    def _bypass(self, reason: str) -> None:
        with self._lock:
            if not self.usable:
                return
            self.usable = False
        # A pool near the line between slow and quick would fill the journal.
        now = time.monotonic()
        if loud := now >= self._logged_at.get(reason, -_QUIET_SECONDS) + _QUIET_SECONDS:
            self._logged_at[reason] = now
            log.warning("bypassing the pool on %s (%s)", self._path, reason)
        threading.Thread(target=self._probe, args=[loud], name="probe", daemon=True).start()

    def _probe(self, loud: bool) -> None:
        for attempt in itertools.count(1):
            time.sleep(_PROBE_SECONDS * min(attempt, _MOST_PROBE_BACKOFF))
            with suppress(OSError):
                # The idle connections may be those of a pool that has since restarted.
                self._idle = []
                for _ in range(SAMPLES):
                    self._latencies.pool.append(self._trial_seconds())
                    time.sleep(_SECONDS_BETWEEN_PROBES)
                if not self._latencies.pool_is_slower():
                    break
        if loud:
            log.warning("the pool on %s is back", self._path)
        self.usable = True

    def _trial_seconds(self) -> float:
        """Time the slower of a put and a get, each as large as the latest reads were."""
        keys, value_bytes = median_low(self._read_shapes.copy())
        values = {b"probe:%d" % number: bytes(value_bytes) for number in range(keys)}
        waits = []
        for requests in (_sets(values), _gets(list(values))):
            start = time.monotonic()
            self._exchange(requests)
            waits.append(time.monotonic() - start)
        return max(waits)


def _gets(keys: Sequence[bytes]) -> list[bytes]:
    return [request(Opcode.GETKQ, key) for key in keys]


def _sets(values: Mapping[bytes, bytes]) -> list[bytes]:
    return [request(Opcode.SETQ, key, _NO_FLAGS_OR_EXPIRY, values[key]) for key in values]


class _Replies:
    """Reads up to the reply to a NOOP, all by one deadline."""

    def __init__(self, link: socket.socket, deadline: float) -> None:
        self._link, self._deadline = link, deadline
        self._data = bytearray()

    def values(self) -> dict[bytes, bytes]:
        values: dict[bytes, bytes] = {}
        while True:
            header = HEADER.unpack(self._take(HEADER.size))
            magic, opcode, key_size, extras_size, _, status, size, _, _ = header
            value_size = size - extras_size - key_size
            if magic != RESPONSE or not 0 <= value_size <= MOST_VALUE_BYTES:
                raise ConnectionError("it refused this user, or is not a pool")
            key = self._take(extras_size + key_size)[extras_size:]
            value = self._take(value_size)
            if opcode == Opcode.NOOP:
                return values
            if opcode == Opcode.GETKQ and status == Status.OK:
                values[key] = value

    def _take(self, count: int) -> bytes:
        while len(self._data) < count:
            self._receive()
        taken = bytes(memoryview(self._data)[:count])
        del self._data[:count]
        return taken

    def _receive(self) -> None:
        # What has arrived is still read after the deadline: this thread may have been the late one.
        self._link.settimeout(max(self._deadline - time.monotonic(), 1e-6))
        if not (chunk := self._link.recv(_RECEIVE_BYTES)):
            raise ConnectionError("it hung up")
        self._data += chunk
