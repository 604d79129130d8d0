"""A sliding sum of tallies in bounded memory."""

from collections import deque
from functools import reduce
from operator import add

from kvm_mrc.model.live.histogram import ReuseHistogram

_MAX_BUCKETS = 12


class Horizon:
    """Covers the last `periods` periods, give or take a twelfth of them."""

    def __init__(self, periods: int) -> None:
        self._bucket_periods = -(-periods // _MAX_BUCKETS)
        self._full: deque[ReuseHistogram | None] = deque(
            maxlen=-(-periods // self._bucket_periods) - 1
        )
        self._full_sum: ReuseHistogram | None = None
        self._newest: ReuseHistogram | None = None
        self._periods = 0

    def add(self, tally: ReuseHistogram | None) -> None:
        """Move on by one period; None is a period that taught nothing."""
        if self._periods % self._bucket_periods == 0:
            self._full.append(self._newest and self._newest.compact())
            self._full_sum, self._newest = _sum(*self._full), None
        self._periods += 1
        self._newest = _sum(self._newest, tally)

    def total(self) -> ReuseHistogram | None:
        """Return the sum over the horizon, or None if it holds nothing."""
        return _sum(self._full_sum, self._newest)


def _sum(*tallies: ReuseHistogram | None) -> ReuseHistogram | None:
    present = [tally for tally in tallies if tally is not None]
    return reduce(add, present) if present else None
