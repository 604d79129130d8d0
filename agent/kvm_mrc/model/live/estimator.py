"""One VM's model: periods of sampled events in, estimates over two horizons out."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from kvm_mrc.model.arrays import Floats, Ints
from kvm_mrc.model.live.distances import RecentReuse, old_reuse_sizes
from kvm_mrc.model.live.estimate import Estimate
from kvm_mrc.model.live.histogram import NO_REFERENCES, ReuseHistogram, histogram
from kvm_mrc.model.live.horizon import Horizon
from kvm_mrc.model.live.pages import Pages, References
from kvm_mrc.model.live.weights import PageWeights, Weights
from kvm_mrc.model.sampling import Period

ModelName = Literal["aet", "lru"]

# A listed region keeps its place through a lull this long.
_REGION_PATIENCE_PERIODS = 3


@dataclass(frozen=True)
class Activity:
    """What the controller needs to know about the period just past."""

    trapping_units: int
    trapping_pages: int
    known_regions: float
    panel_regions: int
    split_candidates: Ints
    candidate_rests: Ints


@dataclass(frozen=True)
class Reading:
    """`short` covers the latest period, and so does `cross_check` under the other model."""

    short: Estimate | None
    long: Estimate | None
    cross_check: Estimate | None


class Estimator:
    """Holds a row for each sampled page and one period's references, however long it runs."""

    def __init__(self, long_horizon_periods: int, model: ModelName = "aet") -> None:
        self._model = model
        self._short: ReuseHistogram | None = None
        self._cross_check: ReuseHistogram | None = None
        self._long = Horizon(max(long_horizon_periods, 1))
        self._memory_pages = 0
        self._weights, self._pages = Weights(), Pages()
        self._previous: range | None = None

    def observe(self, period: Period, cross_check: bool = True) -> Activity:
        """Take in the next period, under both models if `cross_check`."""
        if self._previous is None or period.lost or period.start_ns != self._previous.stop:
            # Any reuse that spans a gap might hide a lost one, so none may be counted.
            self._weights, self._pages, self._previous = Weights(), Pages(), None
        self._memory_pages = period.memory_pages
        self._weights.observe(period, self._previous.start if self._previous else period.start_ns)
        references = self._pages.look_up(period.events)
        weights = self._weights.weigh(self._pages)

        self._short = self._cross_check = None
        if self._previous:
            self._tally(period, references, weights, cross_check)
        self._long.add(self._short)
        activity = self._activity(period, references)
        self._pages.advance(references, weights.joined_ns)
        self._previous = None if period.lost else range(period.start_ns, period.end_ns)
        return activity

    def read(self) -> Reading:
        """Return the current estimates."""
        totals = self._short, self._long.total(), self._cross_check
        return Reading(*(Estimate(t, self._memory_pages) if t else None for t in totals))

    def pages_seen(self) -> float:
        """Estimate how many pages the guest has used while it has been watched."""
        return float(self._weights.of_history(self._pages, self._weights.weigh(self._pages)).sum())

    def _tally(
        self, period: Period, references: References, weights: PageWeights, cross_check: bool
    ) -> None:
        each = weights.now[references.rows]
        recent, each = RecentReuse(each, references.previous), each[references.first :]
        old = np.flatnonzero((references.previous < 0) & (each > 0))
        old_reused, censored = self._old_histograms(
            references.rows[references.first + old], weights
        )

        def reused(aet: bool) -> Floats:
            sizes = recent.aet_sizes() if aet else recent.lru_sizes(references.rows)
            return old_reused + self._histogram(*sizes)

        in_use = np.zeros(len(self._pages))
        in_use[references.in_use] = weights.now[references.in_use]
        spread, coarsest = self._weights.spread(weights, in_use), self._weights.coarsest()
        active, total = float(in_use.sum()), float(each.sum())
        # A page used more often than once a dwell can trap as rarely as once in two.
        dwelling = total / period.seconds * 2 * period.plan.dwell_ms / 1000
        self._short = ReuseHistogram(
            reused=reused(self._model == "aet"),
            censored=censored,
            periods=1,
            seconds=period.seconds,
            references=total,
            squared_weights=float(np.square(each).sum()),
            samples=int(np.count_nonzero(in_use > 0)),
            active_pages=active,
            unseen_pages=self._weights.unseen_pages(),
            hot_pages=max(min(dwelling, active), period.plan.hot_size * coarsest),
            coarsest_weight=coarsest,
            page_spread=spread.of_pages,
            region_spread=spread.of_regions,
        )
        if cross_check:
            self._cross_check = replace(self._short, reused=reused(self._model != "aet"))

    def _old_histograms(self, rows: Ints, weights: PageWeights) -> tuple[Floats, Floats]:
        """Size the references to pages that rested all through the previous period.

        A page never seen has rested at least since it was first watched: its size is censored.
        """
        if not len(rows):
            return NO_REFERENCES, NO_REFERENCES
        times, joined, each = self._pages.times_ns, weights.joined_ns[rows], weights.now[rows]
        history = self._weights.of_history(self._pages, weights)
        sizes = old_reuse_sizes(times, history, rows, np.maximum(times[rows], joined - 1), each)
        seen = each * (times[rows] >= joined)
        return self._histogram(sizes, seen), self._histogram(sizes, each - seen)

    def _histogram(self, sizes: Floats, weights: Floats) -> Floats:
        return histogram(np.minimum(sizes, self._memory_pages), weights)

    def _activity(self, period: Period, references: References) -> Activity:
        regions = self._weights.regions
        return Activity(
            len(references.in_use) + regions.in_use(),
            int(np.count_nonzero(~self._pages.split[references.in_use])),
            len(regions) / period.plan.regions.share if len(regions) else 0,
            regions.panel_size(),
            *regions.candidates(_REGION_PATIENCE_PERIODS),
        )
