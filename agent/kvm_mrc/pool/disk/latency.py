"""Decides whether the pool is worth asking, from its latency and the image's. Does no I/O."""

from collections import deque
from statistics import median_low

SAMPLES = 9

# Less than this is within the noise of scheduling, and a hit still spares the image a read.
_MARGIN_SECONDS = 0.0005
_PATIENCE_IN_READS = 4
_LEAST_PATIENCE_SECONDS, _MOST_PATIENCE_SECONDS = 0.02, 0.5


class Latencies:
    """The latest waits for each, in seconds. Any thread may append to them."""

    def __init__(self) -> None:
        self.image: deque[float] = deque(maxlen=SAMPLES)
        self.pool: deque[float] = deque(maxlen=SAMPLES)

    def pool_is_slower(self) -> bool:
        """Say whether the pool has lately taken longer to answer than the image."""
        if len(self.pool) < SAMPLES or not self.image:
            return False
        return median_low(self.pool.copy()) > median_low(self.image.copy()) + _MARGIN_SECONDS

    def patience_seconds(self) -> float:
        """Return how long to wait for the pool before it is taken for hung."""
        wait = _PATIENCE_IN_READS * median_low(self.image.copy() or [0.0])
        return min(max(wait, _LEAST_PATIENCE_SECONDS), _MOST_PATIENCE_SECONDS)
