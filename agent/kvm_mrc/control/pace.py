"""How fast the sample of pages turns over."""

from kvm_mrc.model.live.estimator import Activity

# With this many sampled pages in use, the band is within a tenth as it is.
_ENOUGH_PAGES = 300


class Pace:
    """A slow turnover sees long reuses. A brisk one averages out the luck of a small sample.

    So it is brisk only for a guest that uses little, and has not kept coming back to more.
    """

    def __init__(self, slow_periods: float, brisk_periods: float) -> None:
        self._slow, self._brisk = slow_periods, min(brisk_periods, slow_periods)
        self._now, self._enough = 0, False
        self._rises: list[int] = []

    def turnover_periods(self, activity: Activity | None) -> float:
        """Move on by one period, and return how many the sample should take to turn over."""
        self._now += 1
        pages = activity.recent_pages if activity else 0
        was_enough, self._enough = self._enough, pages >= _ENOUGH_PAGES * (1 - self._enough / 4)
        if self._enough and not was_enough:
            self._rises = [*self._rises[-1:], self._now]
        recurs = len(self._rises) == 2 and self._now - self._rises[-1] < self._slow
        return self._slow if self._enough or recurs or not pages else self._brisk
