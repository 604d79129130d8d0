"""Finds the peak of jobs that come and go between two of a guest's statistics.

A job shows as a period in which more memory than usual is touched. The guest then held at most
what it last reported, plus all such excess since.
"""

from collections import deque
from dataclasses import dataclass

from kvm_mrc.advice.needs import held_bytes, size_of
from kvm_mrc.base.units import MIB
from kvm_mrc.snapshot import Balloon, VmReport

_USUAL_PERIODS, _LEAST_USUAL_PERIODS = 24, 4
# Smaller changes are taken for the sample's error.
_NOISE_SHARE, _NOISE_BYTES = 0.3, 8 * MIB
_PERIODS_OF_A_JOB = 3
_MOST_PERIODS, _MOST_SAMPLES = 256, 4


@dataclass(frozen=True)
class Job:
    """What a job has lately touched, that with the usual use, and the most the guest held."""

    own_bytes: int
    with_hot_bytes: int
    held_bytes: int | None


@dataclass(frozen=True)
class _Period:
    start: float
    end: float
    excess_bytes: int


class JobFinder:
    """Follows one VM's reports."""

    def __init__(self) -> None:
        self._active: deque[int] = deque(maxlen=_USUAL_PERIODS)
        self._sizes: deque[int] = deque(maxlen=_PERIODS_OF_A_JOB)
        self._recent: deque[int] = deque(maxlen=_PERIODS_OF_A_JOB)
        self._busy: deque[_Period] = deque(maxlen=_MOST_PERIODS)
        self._samples: deque[tuple[float, Balloon]] = deque(maxlen=_MOST_SAMPLES)

    def observe(self, report: VmReport, seconds: float) -> Job:
        """Take in a period of `seconds`."""
        usual, excess = self._excess(report)
        self._recent.append(excess)
        if excess:
            self._busy.append(_Period(report.time - seconds, report.time, excess))
        own = sum(self._recent)
        return Job(own, own and own + usual, self._most_held(report))

    def _excess(self, report: VmReport) -> tuple[int, int]:
        active = report.active_bytes
        if active is None and report.short:
            active = report.short.resolved_min_bytes
        self._sizes.append(size_of(report))
        if active is None:
            return 0, 0
        self._active.append(active)
        # The lower quartile, so that a job may run for most of the time.
        usual = sorted(self._active)[len(self._active) // 4]
        # Many guests zero each page that they put in the balloon.
        excess = active - usual - (max(self._sizes) - self._sizes[-1])
        known = len(self._active) > _LEAST_USUAL_PERIODS
        return usual, excess if known and excess > usual * _NOISE_SHARE + _NOISE_BYTES else 0

    def _most_held(self, report: VmReport) -> int | None:
        balloon, most = report.balloon, held_bytes(report.balloon)
        if balloon is None or most is None:
            self._samples.clear()
            return None
        time = balloon.statistics_time or report.time
        previous = self._samples[-1][0] if self._samples else None
        if time == previous:
            return most
        # Only now is it known how much cache the jobs since the last sample left.
        for period in self._busy:
            if previous is not None and previous < period.end <= time:
                bounds = [
                    self._bound(before, since, balloon, period.end, report.touched_bytes)
                    for since, before in self._samples
                    if since <= period.start
                ]
                most = max(most, min(bounds, default=0))
        self._samples.append((time, balloon))
        while self._busy and self._busy[0].end <= self._samples[0][0]:
            self._busy.popleft()
        return most

    def _bound(
        self, before: Balloon, since: float, after: Balloon, until: float, touched: int | None
    ) -> int:
        """Return the most that the guest can have held at `until`, which is between two samples."""
        excess = sum(period.excess_bytes for period in self._busy if since < period.end <= until)
        droppable = _droppable_bytes(before), _droppable_bytes(after)
        by_use = (held_bytes(before) or 0) + excess - max(droppable[1] - droppable[0], 0)
        # Cache that was there both before and after had no part in it.
        by_size = after.size_bytes - min(before.cache_bytes or 0, after.cache_bytes or 0)
        return min(by_use, by_size, by_size if touched is None else touched - min(droppable))


def _droppable_bytes(balloon: Balloon) -> int:
    """Return the cache, less the free pages that the kernel insists on. It can be negative."""
    if balloon.free_bytes is None or balloon.available_bytes is None:
        return 0
    return balloon.available_bytes - balloon.free_bytes
