"""The first of two sampling stages: which 2 MiB regions are in use, and which are split."""

import numpy as np

from kvm_mrc.model.arrays import Floats, Ints
from kvm_mrc.model.huge.strata import SPARSE, Census, Stratum, stratify
from kvm_mrc.model.sampling import RANKS, REGION_PAGES, Events, Kind, Period
from kvm_mrc.model.watch_times import NEVER, WatchTimes

# How long a run is told from a longer one, and a region's fill is believed.
_MEMORY_PERIODS = 120

_COLUMNS = ("id", "rank", "run", "rest", "listed_ns", "whole_until_ns", "fill_age")
_REGION = np.dtype([*((name, np.int64) for name in _COLUMNS), ("fill", np.float64)])


class Regions:
    """Every watched region that has trapped, sorted by id."""

    def __init__(self) -> None:
        self._watched = WatchTimes()
        self._panel = WatchTimes()
        self._table = np.zeros(0, _REGION)
        self.share = 0.0
        self.strata: list[Stratum] = []
        self.weights: Floats = np.zeros(0)
        self.split_since: Ints = np.zeros(0, np.int64)

    def __len__(self) -> int:
        return len(self._table)

    def observe(self, period: Period, mature_ns: int) -> None:
        """Take in a period's region events, and weigh the regions split since `mature_ns`."""
        self._watched.move(period.plan.regions, period.start_ns)
        self._panel.move(period.plan.split_regions, period.start_ns)
        chosen = np.flatnonzero(period.events["kind"] >= Kind.REGION)
        if len(chosen) or len(self):
            events = period.events.take(chosen)
            self._record(period, events)
            self._measure(period, events)
            self._stratify(mature_ns, period.end_ns - period.start_ns)

    def rows(self, pages: Ints) -> Ints:
        """Return the row of each page's region, or -1."""
        ids = pages // REGION_PAGES
        rows = np.searchsorted(self._table["id"], ids)
        return np.where(np.append(self._table["id"], -1)[rows] == ids, rows, -1)

    def shares_split(self, rows: Ints, times_ns: Ints) -> Floats:
        """Return the share of each region's fellow members that was split by each time."""
        shares, strata = np.ones(len(rows)), np.full(len(self) + 1, -1)
        for index, stratum in enumerate(self.strata):
            strata[stratum.members] = index
            since = np.sort(self.split_since[stratum.members])
            if len(since):
                chosen = np.flatnonzero(strata[rows] == index)
                shares[chosen] = np.searchsorted(since, times_ns[chosen], "right") / len(since)
        return shares

    def candidates(self, within_periods: int) -> tuple[Ints, Ints]:
        """Return the lately used regions outside the panel, by rank, and their periods at rest."""
        table, panel = self._table, self._panel.window
        outside = panel.position(table["rank"]) >= panel.width
        rows = np.flatnonzero((table["rest"] < within_periods) & outside)
        rows = rows[np.argsort(self._watched.window.position(table["rank"][rows]))]
        return table["id"][rows], table["rest"][rows]

    def in_use(self) -> int:
        """Count the regions that trapped in the latest period."""
        return int(np.count_nonzero(self._table["run"]))

    def panel_size(self) -> int:
        """Count the known regions that the plan's `split_regions` window holds."""
        panel = self._panel.window
        return int(np.count_nonzero(panel.position(self._table["rank"]) < panel.width))

    def _record(self, period: Period, events: Events) -> None:
        ids = events["page"] // REGION_PAGES
        unknown = self.rows(events["page"]) < 0
        new_ids, first = np.unique(ids[unknown], return_index=True)
        new = np.zeros(len(new_ids), _REGION)
        new["id"], new["rank"], new["listed_ns"] = new_ids, events["rank"][unknown][first], NEVER
        new["fill"] = np.nan
        table = np.insert(self._table, np.searchsorted(self._table["id"], new_ids), new)

        rows = np.searchsorted(table["id"], ids)
        trapped = np.bincount(rows, minlength=len(table)) > 0
        table["run"] = np.where(trapped, table["run"] + 1, 0)
        table["rest"] = np.where(trapped, 0, table["rest"] + 1)

        # A region that trapped whole hides its pages until it is armed again.
        whole = events["kind"] == Kind.REGION
        dwell_ns = (period.plan.dwell_ms + period.plan.batch_ms) * 1_000_000
        table["whole_until_ns"][rows[whole]] = events["time_ns"][whole] + dwell_ns
        listed = np.isin(table["id"], period.plan.split)
        table["listed_ns"] = np.where(
            listed, np.minimum(table["listed_ns"], period.start_ns), NEVER
        )
        self._table = table[self._watched.joined(table["rank"]) != NEVER]

    def _measure(self, period: Period, events: Events) -> None:
        """Note how full each region is that was split early enough in the period to tell."""
        table = self._table
        table["fill_age"] += 1
        table["fill"][(table["run"] == 0) | (table["fill_age"] > _MEMORY_PERIODS)] = np.nan
        late_ns = period.end_ns - (period.end_ns - period.start_ns) // 5
        early = (events["kind"] == Kind.SPLIT_REGION) & (events["time_ns"] < late_ns)
        rows = np.setdiff1d(self.rows(events["page"][early]), [-1])
        if not len(rows) or not period.plan.split_pages.width:
            return

        pages = np.unique(period.events["page"][period.events["kind"] == Kind.SPLIT_PAGE])
        used = np.bincount(self.rows(pages) + 1, minlength=len(table) + 1)[rows + 1]
        before, now = table["fill"][rows], used / (REGION_PAGES * period.plan.split_pages.share)
        known = ~np.isnan(before)
        if np.count_nonzero(known & ((before < SPARSE) != (now < SPARSE))) > known.sum() / 8:
            # The guest has changed its ways, and so may the regions that are not split now.
            table["fill"] = np.nan
        table["fill"][rows], table["fill_age"][rows] = now, 0

    def _stratify(self, mature_ns: int, period_ns: int) -> None:
        table = self._table
        self.split_since = np.maximum(
            np.minimum(self._panel.joined(table["rank"]), table["listed_ns"]),
            table["whole_until_ns"],
        )
        runs, settled_ns = table["run"], NEVER
        if self._watched.window.share < 1:
            # Strata must not depend on rank, as a run would if watching began part way into it.
            runs = np.minimum(runs, _MEMORY_PERIODS)
            settled_ns = max(mature_ns - _MEMORY_PERIODS * period_ns, self._watched.oldest_ns)
        self.share = self._watched.share_since(settled_ns)
        positions = self._watched.window.position(table["rank"])
        rows = np.argsort(positions)
        rows = rows[self._watched.joined(table["rank"][rows]) <= settled_ns]

        census = Census(
            rows=rows,
            odds=positions[rows].clip(1) / RANKS,
            runs=runs[rows],
            mature=self.split_since[rows] <= mature_ns,
            fills=table["fill"][rows],
            share=self.share,
            panel_share=self._panel.window.share,
        )
        self.strata, self.weights = list(stratify(census)), np.zeros(len(table))
        for stratum in self.strata:
            self.weights[stratum.members] = stratum.weight
