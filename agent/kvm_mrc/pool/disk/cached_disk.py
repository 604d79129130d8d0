"""A write-through disk that reads from the pool when it can, and reads ahead into it."""

import threading
import time
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress

from kvm_mrc.pool.disk.backing import Backing
from kvm_mrc.pool.disk.blocks import BLOCK_BYTES, Blocks, blocks_of
from kvm_mrc.pool.disk.client import PoolClient
from kvm_mrc.pool.disk.latency import Latencies
from kvm_mrc.pool.disk.streams import Streams

_BATCH_BLOCKS = 64
_AHEAD_BATCH_BLOCKS = 32
_AHEAD_THREADS = 4
_MOST_AHEAD_BATCHES = 16


class CachedDisk:
    """Any thread may call any method."""

    def __init__(self, backing: Backing, pool: PoolClient, latencies: Latencies) -> None:
        self._backing, self._pool, self._latencies = backing, pool, latencies
        self._blocks = Blocks(backing.size, pool)
        self._outside_version = backing.outside_version()
        self._clients = 0
        self._unreported: OSError | None = None
        self._streams = Streams()
        self._lock = threading.Lock()
        self._readers = ThreadPoolExecutor(_AHEAD_THREADS, "read-ahead")
        self._coming: dict[Future[None], range] = {}
        self.size, self.extents = backing.size, backing.extents

    def attach(self) -> None:
        """Count a new client."""
        with self._lock:
            # No other host sees the lock on a device, so the VM may have run on one in between.
            if self._backing.is_device and not self._clients:
                self._write_back()
                self._backing.drop_host_cache()
                self._blocks.forget_all()
            self._clients += 1

    def detach(self) -> None:
        """Count a client's leaving."""
        with self._lock:
            self._clients -= 1
            # A dirty page could otherwise land on top of another host's write.
            if self._backing.is_device and not self._clients:
                self._write_back()

    def read_into(self, buffer: memoryview, offset: int) -> None:
        """Fill `buffer` with the bytes at `offset`."""
        if not self._pool.usable:
            buffer[:] = self._timed_read(offset, len(buffer))
            return
        # Locks are advisory, and a writer may ignore them.
        if (version := self._backing.outside_version()) != self._outside_version:
            self._blocks.forget_all()
            self._outside_version = version
        missed = False
        for batch in _batches(blocks_of(offset, len(buffer)), _BATCH_BLOCKS):
            self._wait_for(batch)
            found, missed_now = self._through_pool(batch)
            missed |= missed_now
            for block, data in found.items():
                start = block * BLOCK_BYTES - offset
                part = data[max(-start, 0) : len(buffer) - start]
                buffer[max(start, 0) : max(start, 0) + len(part)] = part
        self._read_ahead(offset, len(buffer), missed)

    def write(self, data: memoryview, offset: int) -> None:
        """Write to the backing disk."""
        with self._changing(offset, len(data)):
            self._backing.write(offset, data)

    def zero(self, offset: int, count: int, may_trim: bool) -> None:
        """Zero a range of the backing disk."""
        with self._changing(offset, count):
            self._backing.zero(offset, count, may_trim)

    def trim(self, offset: int, count: int) -> None:
        """Discard a range of the backing disk."""
        with self._changing(offset, count):
            self._backing.trim(offset, count)

    def flush(self) -> None:
        """Make every finished write durable."""
        try:
            self._backing.flush()
        except OSError:
            # The kernel may have dropped data that the pool has a copy of.
            self._blocks.forget_all()
            raise
        error, self._unreported = self._unreported, None
        if error:
            raise error

    def _write_back(self) -> None:
        try:
            self.flush()
        except OSError as error:
            # The kernel reports a lost write only once, and a client's next flush must hear of it.
            self._unreported = error

    def _through_pool(self, blocks: range) -> tuple[dict[int, memoryview], bool]:
        """Return the blocks and whether any was missing, and judge the pool by the wait."""
        start, image_seconds = time.monotonic(), 0.0

        def read(offset: int, count: int) -> bytes:
            nonlocal image_seconds
            before = time.monotonic()
            data = self._timed_read(offset, count)
            image_seconds += time.monotonic() - before
            return data

        found = self._blocks.cached(blocks)
        if missing := [block for block in blocks if block not in found]:
            found |= self._blocks.load(missing, read)
        self._pool.judge(time.monotonic() - start - image_seconds, len(blocks), BLOCK_BYTES)
        return found, bool(missing)

    @contextmanager
    def _changing(self, offset: int, count: int) -> Iterator[None]:
        try:
            yield
        finally:
            # A change that failed may have reached some of the bytes.
            self._blocks.forget(blocks_of(offset, count))

    def _timed_read(self, offset: int, count: int) -> bytes:
        start = time.monotonic()
        data = self._backing.read(offset, count)
        self._latencies.image.append(time.monotonic() - start)
        return data

    def _wait_for(self, blocks: range) -> None:
        with self._lock:
            overlapping = [
                future
                for future, coming in self._coming.items()
                if coming.start < blocks.stop and blocks.start < coming.stop
            ]
        if overlapping:
            wait(overlapping)

    def _read_ahead(self, offset: int, count: int, missed: bool) -> None:
        with self._lock:
            self._coming = {f: blocks for f, blocks in self._coming.items() if not f.done()}
            if not (wanted := self._streams.observe(offset, count, missed)):
                return
            # The block that holds the first byte has been read already, unless it starts there.
            stop = min(wanted.stop, self.size)
            blocks = range(blocks_of(0, wanted.start).stop, blocks_of(0, stop).stop)
            for batch in _batches(blocks, _AHEAD_BATCH_BLOCKS):
                if len(self._coming) < _MOST_AHEAD_BATCHES:
                    self._coming[self._readers.submit(self._fetch, batch)] = batch

    def _fetch(self, blocks: range) -> None:
        found = self._blocks.cached(blocks)
        if self._pool.usable and (missing := [block for block in blocks if block not in found]):
            # If the guest does read these blocks, it will get the error then.
            with suppress(OSError):
                self._blocks.load(missing, self._backing.read)


def _batches(blocks: range, size: int) -> list[range]:
    return [blocks[start : start + size] for start in range(0, len(blocks), size)]
