"""A tally read as curves and a working set, with what is not known about them."""

import math
from dataclasses import dataclass
from enum import StrEnum
from typing import TypeVar

import numpy as np

from kvm_mrc.model.arrays import Floats
from kvm_mrc.model.live.histogram import EDGES, ReuseHistogram
from kvm_mrc.model.survival import kaplan_meier

WORKING_SET_MISS_RATIO = 0.05

_Z_90 = 1.645
_MIN_SAMPLES = 30
_IDLE_PAGES = 2048
# The upper 95% limit on a Poisson mean when nothing was seen.
_UNSEEN_EVENTS = 3.0
_BIN_WIDTH = float(1 - EDGES[0] / EDGES[1])

_Values = TypeVar("_Values", float, Floats)


class Verdict(StrEnum):
    """How much the sample says about the working set."""

    KNOWN = "known"
    TOO_EARLY = "too early"
    IDLE = "idle"
    GROWING = "growing"


@dataclass(frozen=True)
class WorkingSet:
    """A size in pages with its 90% band. Only a `KNOWN` verdict has a best value."""

    verdict: Verdict
    low: float
    high: float
    pages: float | None = None


class Estimate:
    """What one horizon says about a guest with `memory_pages` of memory."""

    def __init__(self, tally: ReuseHistogram, memory_pages: int) -> None:
        self._tally, self._memory = tally, memory_pages
        self._ratios = kaplan_meier(tally.reused, tally.censored) * (tally.references > 0)
        self._active = tally.active_pages / tally.periods
        # The share of all references that a typical sampled one stands for.
        self._one_reference = tally.squared_weights / max(tally.references, 1) ** 2
        self._working_set: WorkingSet | None = None
        self.seconds = tally.seconds
        self.samples = tally.samples / tally.periods
        self.references_per_second = tally.references / tally.seconds

    def miss_ratios(self, sizes: Floats) -> Floats:
        """Return the share of trapped references that would miss at each size in pages."""
        return np.interp(sizes, EDGES, self._ratios)

    def miss_ratio_band(self, sizes: Floats) -> tuple[Floats, Floats]:
        """Return a 90% band around `miss_ratios`, from the error along both axes."""
        ratios, size_error = self.miss_ratios(sizes), self._size_error(sizes)
        error = self._ratio_error(ratios)
        low = ratios - np.hypot(error, ratios - self.miss_ratios(sizes + size_error))
        high = ratios + np.hypot(error, self.miss_ratios(sizes - size_error) - ratios)
        low[(low < 0) | (sizes > self.resolved_range()[1])] = 0
        return low, np.minimum(np.maximum(high, _UNSEEN_EVENTS * self._one_reference), 1)

    def resolved_range(self) -> tuple[float, float]:
        """Return the sizes between which the miss rate is measured, and not merely bounded."""
        reach = min(self._tally.hot_pages / self._tally.periods, self._memory)
        if self._ratios[-1] < 1e-9:
            return reach, self._memory
        furthest = EDGES[-1 - np.argmax(self._tally.censored[::-1] > 0)]
        return reach, min(max(float(furthest), reach), self._memory)

    def working_set(self) -> WorkingSet:
        """Return the smallest size at which 5% of trapped references miss."""
        self._working_set = self._working_set or self._find_working_set()
        return self._working_set

    def _find_working_set(self) -> WorkingSet:
        unseen = self._tally.unseen_pages / self._tally.periods
        if unseen > max(self._active / 2, 2 * _IDLE_PAGES):
            return WorkingSet(Verdict.TOO_EARLY, 0, self._memory)
        if self.samples < _MIN_SAMPLES or self._active < _IDLE_PAGES:
            return WorkingSet(Verdict.IDLE, 0, min(self._idle_limit() + unseen, self._memory))

        error = self._ratio_error(WORKING_SET_MISS_RATIO)
        smaller, size, larger = (
            self._size_at(max(WORKING_SET_MISS_RATIO + shift, 1e-9)) for shift in (error, 0, -error)
        )
        if size is None or smaller is None:
            least = smaller or self.resolved_range()[1]
            return WorkingSet(
                Verdict.GROWING, max(least - self._size_error(least), 0), self._memory
            )
        # A larger truth has a larger error, which matters when the sample is small.
        step = self._size_error(size)
        low = size - math.hypot(size - smaller, self._size_error(max(size - step, 0)))
        high = size + math.hypot((larger or self._memory) - size, self._size_error(size + step))
        return WorkingSet(Verdict.KNOWN, max(low, 0), min(high, self._memory), size)

    def _idle_limit(self) -> float:
        tally = self._tally
        margin = _Z_90 * math.sqrt(self.samples) + _UNSEEN_EVENTS
        in_use = max(self._active, tally.hot_pages / tally.periods)
        return in_use + margin * tally.coarsest_weight / tally.periods

    def _size_at(self, ratio: float) -> float | None:
        index = len(EDGES) - int(self._ratios[::-1].searchsorted(ratio, "right"))
        if index == len(EDGES):
            return None
        size = float(EDGES[index])
        if index:
            above, below = self._ratios[index - 1 : index + 1].tolist()
            size *= 1 - _BIN_WIDTH * (ratio - below) / (above - below)
        return min(size, self._memory)

    def _size_error(self, sizes: _Values) -> _Values:
        tally = self._tally
        # The sample is stratified, so its error vanishes as a set fills the guest.
        room = abs(1 - sizes / self._memory)
        spread = (tally.page_spread * room + tally.region_spread) / max(tally.active_pages, 1)
        error: _Values = _Z_90 * (sizes * spread + (sizes * _BIN_WIDTH / 2) ** 2) ** 0.5
        return error

    def _ratio_error(self, ratios: _Values) -> _Values:
        spread = abs(ratios * (1 - ratios))
        # Watching the same pages for longer does not make them more typical.
        variance = spread * self._one_reference + spread**2 / max(self.samples, 1)
        error: _Values = _Z_90 * variance**0.5
        return error
