"""How many of the guest's pages each sampled page stands for."""

from dataclasses import dataclass

import numpy as np

from kvm_mrc.model.arrays import Floats, Ints
from kvm_mrc.model.huge.regions import Regions
from kvm_mrc.model.live.pages import Pages
from kvm_mrc.model.sampling import REGION_PAGES, Period
from kvm_mrc.model.watch_times import NEVER, WatchTimes


@dataclass(frozen=True)
class Spread:
    """The sampling variance of a count of pages, by its source."""

    of_pages: float
    of_regions: float


@dataclass(frozen=True)
class PageWeights:
    """Since when each page has been watched, and its weight; and where split pages lie."""

    joined_ns: Ints
    now: Floats
    split: Ints
    region_rows: Ints


class Weights:
    """Inverse odds of being watched, for pages watched since the previous period began.

    Younger pages weigh nothing. Arming makes them trap at once and in step, which says
    nothing about the guest.
    """

    def __init__(self) -> None:
        self.regions = Regions()
        self._pages = WatchTimes()
        self._split_pages = WatchTimes()
        self._mature_ns = 0

    def observe(self, period: Period, mature_ns: int) -> None:
        """Follow the period's plan and its region events."""
        self._mature_ns = mature_ns
        self._pages.move(period.plan.pages, period.start_ns)
        self._split_pages.move(period.plan.split_pages, period.start_ns)
        self.regions.observe(period, mature_ns)

    def weigh(self, pages: Pages) -> PageWeights:
        """Return the weights of the pages as they stand."""
        joined = self._pages.joined(pages.ranks)
        now = np.full(len(pages), _inverse(self._pages.share_since(self._mature_ns)))
        split = np.flatnonzero(pages.split)
        rows = self.regions.rows(pages.frames[split]) if len(split) else split
        if len(split):
            joined[split] = np.maximum(
                self._split_pages.joined(pages.ranks[split]),
                np.append(self.regions.split_since, NEVER)[rows],
            )
            now[split] = np.append(self.regions.weights, 0)[rows] * self._within_region()
        now[joined > self._mature_ns] = 0
        return PageWeights(joined, now, split, rows)

    def of_history(self, pages: Pages, weights: PageWeights) -> Floats:
        """Weigh each page's last trap, which only the pages watched by then could report."""
        times, split = np.minimum(pages.times_ns, self._mature_ns), weights.split
        seen = self._pages.shares_since(times) * _inverse(self._pages.share_since(self._mature_ns))
        if len(split):
            seen[split] = self._split_pages.shares_since(times[split]) * self._within_region()
            seen[split] *= self.regions.shares_split(weights.region_rows, times[split])
        known = (pages.times_ns >= weights.joined_ns) & (seen > 0)
        return np.divide(weights.now, seen, out=np.zeros(len(pages)), where=known)

    def coarsest(self) -> float:
        """Return the most pages that one sampled page in use can stand for."""
        in_use = [stratum.weight for stratum in self.regions.strata if stratum.in_use]
        return max(
            _inverse(self._pages.share_since(self._mature_ns)),
            max(in_use, default=0) * self._within_region(),
        )

    def unseen_pages(self) -> float:
        """Return the size of the regions in use that no split region stands for."""
        unseen = sum(stratum.unseen for stratum in self.regions.strata if stratum.in_use)
        return unseen * REGION_PAGES * _inverse(self.regions.share)

    def spread(self, weights: PageWeights, in_use: Floats) -> Spread:
        """Estimate the variance of `in_use.sum()`: the weights of the pages used, or else 0."""
        split = in_use[weights.split]
        of_pages = float((in_use * (in_use - 1)).sum() - (split * (split - 1)).sum())
        rows = weights.region_rows[split > 0]
        used = np.bincount(rows, minlength=len(self.regions)) * self._within_region()
        of_regions = 0.0
        for stratum in self.regions.strata:
            if not (count := len(stratum.members)):
                continue
            sizes, weight, share = used[stratum.members], stratum.weight, self.regions.share
            split_share = min(1, count / stratum.population)
            between = sizes.var(ddof=1) if count > 1 else sizes[0] ** 2
            within = (sizes * (self._within_region() - 1) * (1 - sizes / REGION_PAGES)).mean()
            of_regions += weight**2 * count * between * (1 - split_share)
            of_regions += weight**2 * count * max(0, within) * split_share
            of_regions += stratum.population_variance * (sizes.mean() / share) ** 2
            of_pages += weight * count * sizes.mean() ** 2 * (1 - share) / share
        return Spread(max(of_pages, 0), of_regions)

    def _within_region(self) -> float:
        return _inverse(self._split_pages.share_since(self._mature_ns))


def _inverse(share: float) -> float:
    return 1 / share if share else 0.0
