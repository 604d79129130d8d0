"""Read-ahead, and the races between the cache and writes."""

import errno
import random
from types import SimpleNamespace

import pytest

from kvm_mrc.pool.disk import cached_disk
from kvm_mrc.pool.disk.blocks import BLOCK_BYTES, Blocks
from kvm_mrc.pool.disk.cached_disk import CachedDisk
from kvm_mrc.pool.disk.latency import SAMPLES, Latencies
from kvm_mrc.pool.disk.streams import MOST_AHEAD_BYTES, Streams

MIB = 1 << 20
READ = 128 << 10


class MemoryBacking:
    is_device, extents = False, None

    def __init__(self, size):
        self.data, self.size = bytearray(random.Random(0).randbytes(size)), size
        self.bytes_read, self.after_read, self.full = 0, lambda: None, False

    def outside_version(self):
        return 0

    def flush(self):
        pass

    def drop_host_cache(self):
        pass

    def read(self, offset, count):
        data = bytes(self.data[offset : offset + count])
        self.bytes_read += count
        self.after_read()
        return data

    def write(self, offset, data):
        self.data[offset : offset + len(data)] = data
        if self.full:
            raise OSError(errno.ENOSPC, "full")


class SharedDevice(MemoryBacking):
    """`data` is this host's page cache, and `storage` is what other hosts see."""

    is_device = True

    def __init__(self):
        super().__init__(BLOCK_BYTES)
        self.storage, self.dirty, self.failures = self.data.copy(), False, 0

    def write(self, offset, data):
        super().write(offset, data)
        self.dirty = True

    def flush(self):
        dirty, self.dirty = self.dirty, False
        if self.failures:
            self.failures -= 1
            raise OSError(errno.EIO, "lost")
        if dirty:
            self.storage = self.data.copy()

    def drop_host_cache(self):
        if not self.dirty:
            self.data = self.storage.copy()


class DictionaryPool:
    usable = True

    def __init__(self, keeps=True):
        self.values, self._keeps = {}, keeps

    def get(self, keys):
        return {key: self.values[key] for key in keys if key in self.values}

    def judge(self, seconds, keys, value_bytes):
        self.judged = seconds

    def put(self, values):
        if self._keeps:
            self.values.update(values)


def read(disk, offset, count):
    buffer = bytearray(count)
    disk.read_into(memoryview(buffer), offset)
    return buffer


def test_a_read_that_a_write_overtakes_does_not_leave_old_data_cached():
    backing = MemoryBacking(BLOCK_BYTES)
    disk = CachedDisk(backing, DictionaryPool(), Latencies())
    backing.after_read = lambda: disk.write(memoryview(b"new"), 0)
    assert read(disk, 0, 3) != b"new"
    assert read(disk, 0, 3) == b"new"


def test_a_failed_write_does_not_leave_old_data_cached():
    backing = MemoryBacking(BLOCK_BYTES)
    disk = CachedDisk(backing, DictionaryPool(), Latencies())
    read(disk, 0, 3)
    backing.full = True
    with pytest.raises(OSError, match="full"):
        disk.write(memoryview(b"new"), 0)
    assert read(disk, 0, 3) == b"new"


@pytest.mark.parametrize("is_device", [False, True])
def test_a_device_that_had_no_client_may_have_been_written_by_another_host(is_device):
    backing = MemoryBacking(BLOCK_BYTES)
    backing.is_device = is_device
    disk = CachedDisk(backing, DictionaryPool(), Latencies())
    for _ in range(2):
        disk.attach()
        read(disk, 0, 3)
    assert backing.bytes_read == BLOCK_BYTES
    disk.detach()
    disk.detach()
    disk.attach()
    read(disk, 0, 3)
    assert backing.bytes_read == BLOCK_BYTES * (1 + is_device)


def test_the_hosts_page_cache_neither_hides_nor_undoes_another_hosts_write():
    device = SharedDevice()
    disk = CachedDisk(device, DictionaryPool(), Latencies())
    disk.attach()
    disk.write(memoryview(b"AAA"), 0)
    disk.detach()
    assert device.storage[:3] == b"AAA"
    device.storage[:3] = b"BBB"
    disk.attach()
    assert read(disk, 0, 3) == b"BBB"
    disk.write(memoryview(b"C"), 1)
    disk.flush()
    assert device.storage[:3] == b"BCB"


def test_a_write_that_is_lost_between_clients_fails_the_next_flush():
    device = SharedDevice()
    disk = CachedDisk(device, DictionaryPool(), Latencies())
    disk.attach()
    device.failures = 1
    disk.detach()
    disk.attach()
    with pytest.raises(OSError, match="lost"):
        disk.flush()
    disk.flush()


def test_the_pool_is_judged_by_a_reads_get_and_put_and_not_by_the_image(monkeypatch):
    backing, pool, latencies, waits = MemoryBacking(BLOCK_BYTES), DictionaryPool(), Latencies(), []
    monkeypatch.setattr(cached_disk, "time", SimpleNamespace(monotonic=lambda: sum(waits)))
    pool.get = lambda _: waits.append(1) or {}
    pool.put = lambda _: waits.append(8)
    backing.after_read = lambda: waits.append(100)
    read(CachedDisk(backing, pool, latencies), 0, 3)
    assert (pool.judged, *latencies.image) == (9, 100)


def test_forgetting_a_long_range_wraps_round_the_table_of_versions():
    wrap = 1 << 20
    blocks, near = Blocks(1 << 40, DictionaryPool()), [wrap - 3, wrap - 2, wrap + 1, wrap + 2]
    blocks.load(near, lambda _, count: bytes(count))
    blocks.forget(range(wrap - 2, wrap + 2))
    assert list(blocks.cached(near)) == [wrap - 3, wrap + 2]
    blocks.forget(range(7, 3 * wrap))
    assert not blocks.cached(near)


@pytest.mark.parametrize(
    ("image_ms", "pool_ms", "slower", "patience_ms"),
    [
        (0.4, [26] * SAMPLES, True, 20),
        (0.4, [26] * 3, False, 20),
        (0.4, [0.1] * 6 + [26] * 3, False, 20),
        (0.05, [0.2] * SAMPLES, False, 20),
        (30, [26] * SAMPLES, False, 120),
        (900, [26] * SAMPLES, False, 500),
    ],
)
def test_the_pool_is_judged_against_the_image(image_ms, pool_ms, slower, patience_ms):
    latencies = Latencies()
    latencies.image.append(image_ms / 1000)
    latencies.pool.extend(ms / 1000 for ms in pool_ms)
    assert latencies.pool_is_slower() == slower
    assert latencies.patience_seconds() == pytest.approx(patience_ms / 1000)


@pytest.mark.parametrize(("keeps", "most_reads"), [(True, 1), (False, 1.5)])
def test_a_sequential_reader_costs_the_disk_little_extra(keeps, most_reads):
    backing = MemoryBacking(16 * MIB + 512)
    disk = CachedDisk(backing, DictionaryPool(keeps), Latencies())
    starts = range(0, backing.size, READ)
    data = b"".join(read(disk, start, min(READ, backing.size - start)) for start in starts)
    assert data == backing.data
    assert backing.bytes_read <= most_reads * backing.size


def test_the_window_grows_to_its_limit_for_interleaved_and_disordered_streams():
    streams, ahead = Streams(), {0: [], 1 << 30: []}
    for number in range(200):
        for base, ranges in ahead.items():
            offset = base + (number ^ 1) * READ
            if wanted := streams.observe(offset, READ, missed=False):
                assert wanted.stop <= offset + READ + MOST_AHEAD_BYTES
                ranges.append(wanted)
    for base, ranges in ahead.items():
        assert [part.start for part in ranges[1:]] == [part.stop for part in ranges[:-1]]
        assert len(ranges[0]) < MIB < ranges[-1].stop - (base + 200 * READ)


def test_random_and_repeated_reads_get_no_read_ahead():
    streams, rng = Streams(), random.Random(0)
    offsets = [rng.randrange(1 << 18) * 4096 for _ in range(5000)] + [0] * 100
    assert not any(streams.observe(offset, 4096, missed=True) for offset in offsets)
