"""A small real store with a clock that the test sets."""

import itertools

import pytest

from kvm_mrc.pool.store.store import Store


class SmallStore:
    """A store of 64 segments, with a space for each weight."""

    def __init__(self, segment_bytes=1 << 16, **weights):
        self.now, self._readings = 0.0, itertools.count()
        self.segment_bytes = segment_bytes
        self.store = Store(128 * segment_bytes, segment_bytes, self._clock)
        self.store.capacity = 64 * segment_bytes
        self.store.set_weights(weights or {"a": 1})
        self.spaces = self.store.spaces

    def _clock(self):
        # Like a real clock, it never gives two requests the same time.
        return self.now + next(self._readings) * 1e-9

    def fill(self, name, segments, prefix=b"", value_bytes=1000, **options):
        """Put about so many segments' worth, and return the keys."""
        count = int(segments * self.segment_bytes / (value_bytes + 60))
        keys = [b"%b-%d" % (prefix, number) for number in range(count)]
        for key in keys:
            self.spaces[name].put(key, bytes(value_bytes), **options)
        return keys

    def kept(self, name, keys):
        """Return the share of the keys that is still there."""
        return sum(self.spaces[name].peek(key) is not None for key in keys) / len(keys)

    def shrink(self, segments, fast):
        self.store.capacity = segments * self.segment_bytes
        if fast:
            self.store.shrink_fast()
        while not fast and self.store.shrink_step():
            pass


@pytest.fixture(scope="session")
def make_store():
    return SmallStore
