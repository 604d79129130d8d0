"""What a real guest does beside its working set: it streams, logs, runs jobs and has a kernel."""

from dataclasses import dataclass

import numpy as np

from kvm_mrc.model.sampling import REGION_PAGES, Refill

# A kernel uses one page in this many of the regions that it is in, once a second.
_KERNEL_STRIDE = 131


@dataclass(frozen=True)
class Churn:
    """New data goes round `pages` frames. Each refill shows `delay` seconds after its reference."""

    pages: int
    lap_seconds: float
    busy_seconds: float
    kind: Refill
    delay: float

    def _due(self, index):
        return index / self.pages * self.busy_seconds

    def next_access(self, index, after, run):
        since = (after - self._due(index)) % self.lap_seconds
        return np.where(since < self._due(run - 1), after, after - since + self.lap_seconds)

    def next_refill(self, index, after):
        return after + (self._due(index) + self.delay - after) % self.lap_seconds


def stream(pages, pages_a_second):
    lap = pages / pages_a_second
    return Churn(pages, lap, lap, Refill.READ, 0.01)


def log(pages, pages_a_second, writeback_seconds=20):
    lap = pages / pages_a_second
    return Churn(pages, lap, lap, Refill.WRITTEN, writeback_seconds)


def jobs(pages, every_seconds):
    return Churn(pages, every_seconds, 3, Refill.DISCARDED, 6)


@dataclass(frozen=True)
class Everyday:
    """A `hot` workload, then regions of which the kernel uses a little, then any churn."""

    hot: object
    kernel_regions: int = 0
    churn: Churn | None = None

    @property
    def _kernel_start(self):
        return -(-self.hot.pages // REGION_PAGES) * REGION_PAGES

    @property
    def _churn_start(self):
        return self._kernel_start + self.kernel_regions * REGION_PAGES

    def next_access(self, index, after, rng, run=1):
        times = self.hot.next_access(index, after, rng, run)
        kernel = (index >= self._kernel_start) & (index < self._churn_start)
        kernel &= -index % _KERNEL_STRIDE < run
        times = np.where(kernel, after + rng.exponential(1, len(index)), times)
        if self.churn:
            offset = index - self._churn_start
            churning = (offset >= 0) & (offset < self.churn.pages)
            times = np.where(churning, self.churn.next_access(offset, after, run), times)
        return times

    def next_refill(self, index, after):
        offset = index - self._churn_start
        churning = (offset >= 0) & (offset < self.churn.pages)
        return np.where(churning, self.churn.next_refill(offset, after), np.inf)

    def working_set(self, dwell):
        return self.hot.working_set(dwell) + self.kernel_regions * REGION_PAGES / _KERNEL_STRIDE
