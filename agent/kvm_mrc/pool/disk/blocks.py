"""A disk's blocks in the pool, such that an out-of-date one is never believed.

Nothing depends on the pool hearing of a write. A block is stored with the version that it had
before it was read, and a write changes the version here, in this process. Keys start with a
random prefix, so a later run finds nothing of this one's.
"""

import itertools
import mmap
import secrets
from array import array
from collections.abc import Callable, Sequence

from kvm_mrc.pool.disk.client import PoolClient

BLOCK_BYTES = 32 << 10

# Blocks 32 GiB apart share a version. That bounds memory, and costs only a miss.
_VERSION_SLOTS = 1 << 20
_VERSION_BYTES = 8


def blocks_of(offset: int, count: int) -> range:
    """Return the blocks that hold a range of bytes."""
    return range(offset // BLOCK_BYTES, -(-(offset + count) // BLOCK_BYTES))


class Blocks:
    """Any thread may call any method."""

    def __init__(self, size: int, pool: PoolClient) -> None:
        self._size, self._pool = size, pool
        slots = mmap.mmap(-1, _VERSION_SLOTS * _VERSION_BYTES, mmap.MAP_PRIVATE)
        self._versions = memoryview(slots).cast("Q")
        self._fresh_versions = itertools.count(1)
        self.forget_all()

    def cached(self, blocks: Sequence[int]) -> dict[int, memoryview]:
        """Return those of the blocks that the pool has up to date."""
        keys = [self._key(block) for block in blocks]
        values = self._pool.get(keys)
        return {
            block: memoryview(values[key])[_VERSION_BYTES:]
            for block, key in zip(blocks, keys, strict=True)
            if values.get(key, b"").startswith(self._version(block))
        }

    def load(
        self, blocks: Sequence[int], read: Callable[[int, int], bytes]
    ) -> dict[int, memoryview]:
        """`read` blocks from the disk, neighbours in one request, and offer them to the pool."""
        labels = {block: (self._key(block), self._version(block)) for block in blocks}
        loaded = {}
        for _, numbered in itertools.groupby(enumerate(blocks), lambda pair: pair[1] - pair[0]):
            run = [block for _, block in numbered]
            start = run[0] * BLOCK_BYTES
            count = min(len(run) * BLOCK_BYTES, self._size - start)
            data = memoryview(read(start, count))
            for index, block in enumerate(run):
                loaded[block] = data[index * BLOCK_BYTES : (index + 1) * BLOCK_BYTES]
        self._pool.put({key: version + loaded[block] for block, (key, version) in labels.items()})
        return loaded

    def forget(self, blocks: range) -> None:
        """Disown the pool's copies. Call this after a write, and before acknowledging it."""
        version = array("Q", [next(self._fresh_versions)])
        # A trim can cover gigabytes, and a loop over its blocks would hold up every other request.
        first, count = blocks.start % _VERSION_SLOTS, min(len(blocks), _VERSION_SLOTS)
        before_end = min(count, _VERSION_SLOTS - first)
        self._versions[first : first + before_end] = version * before_end
        self._versions[: count - before_end] = version * (count - before_end)

    def forget_all(self) -> None:
        """Disown everything in the pool."""
        self._prefix = secrets.token_hex(16).encode()

    def _key(self, block: int) -> bytes:
        return b"%b:%x" % (self._prefix, block)

    def _version(self, block: int) -> bytes:
        return self._versions[block % _VERSION_SLOTS].to_bytes(_VERSION_BYTES)
