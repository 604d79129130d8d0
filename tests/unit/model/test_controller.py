"""What the adaptive controller promises, whatever the guest does."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest

from kvm_mrc.control.adaptive import AdaptiveController
from kvm_mrc.control.controller import Feedback
from kvm_mrc.control.pace import Pace
from kvm_mrc.control.splitting import Rotation
from kvm_mrc.model.huge.regions import Candidates
from kvm_mrc.model.live.estimator import Activity
from kvm_mrc.model.sampling import REGION_PAGES, Kind
from sim.cases import GIB_PAGES
from sim.guest import Guest
from sim.track import Tracked
from sim.workloads import Phases, Scan, Zipf


@pytest.mark.parametrize("seed", range(30))
def test_the_watched_and_the_repeats_fit_the_budget_and_the_hot_set(seed):
    rng = np.random.default_rng(seed)
    pages, period = int(2 ** rng.uniform(15, 28)), float(rng.choice([1, 5, 60]))
    controller = AdaptiveController(2000, period, 14400, 2160)
    feedback = Feedback(pages, rng.uniform(300, 20_000), rng.choice([0, pages / REGION_PAGES]))
    plan = controller.plan(feedback)

    regions = pages / REGION_PAGES
    split_pages = pages * plan.split_regions.share * plan.split_pages.share
    watched = split_pages + max(pages * plan.pages.share, regions * plan.regions.share)
    assert watched + plan.ceiling_repeats <= 1.2 * feedback.traps_per_second * period
    assert max(watched, plan.ceiling_repeats) <= controller.most_hot(feedback)
    assert plan.dwell_ms + plan.batch_ms < plan.ceiling_ms == 1000 * period


def test_a_busy_guest_is_sampled_down_to_the_target():
    tracked = Tracked(Guest(Scan(GIB_PAGES, 0.1), GIB_PAGES, 0))
    assert tracked.run(6).short.samples == pytest.approx(2000, rel=0.05)


def test_lost_events_halve_the_cost_until_things_calm_down():
    controller, calm = AdaptiveController(2000, 5, 14400, 2160), Feedback(GIB_PAGES, 1000)
    usual = controller.plan(calm)
    backed_off = controller.plan(replace(calm, lost=1))
    assert backed_off.pages.width == usual.pages.width // 2
    assert backed_off.ceiling_repeats == pytest.approx(usual.ceiling_repeats / 2, abs=2)
    widths = [controller.plan(calm).pages.width for _ in range(12)]
    assert widths[-2:] == [backed_off.pages.width, usual.pages.width]


@pytest.mark.parametrize(("gib", "most"), [(2, 0.10), (8, 0.03)])
def test_few_huge_mappings_are_split_in_any_period(gib, most):
    pages = gib * GIB_PAGES
    steps = ((Scan(pages // 50, 0.1), 21), (Zipf(pages, 0, pages), 23))
    tracked = Tracked(Guest(Phases(steps), pages, 0, huge=True, run=REGION_PAGES))
    tracked.run(25)
    split = [p.events["page"][p.events["kind"] == Kind.SPLIT_REGION] for p in tracked.periods]
    assert most / 2 < max(len(set(s)) for s in split) / (pages / REGION_PAGES) <= most


def test_every_region_in_use_gets_a_turn_and_a_place_rests_between_two():
    ids, rotation = np.arange(40), Rotation()
    candidates = Candidates(ids, ids * 100, np.full(40, 9), *np.zeros((2, 40), int))
    lists = [set(rotation.next_list(10, candidates)) for _ in range(60)]
    assert set().union(*lists) == set(ids)
    assert max(len(one | other) for one, other in pairwise(lists)) == 10


def test_regions_that_all_fit_stay_split():
    ids, rotation = np.arange(8), Rotation()
    candidates = Candidates(ids, ids * 100, np.full(8, 9), *np.zeros((2, 8), int))
    assert {rotation.next_list(8, candidates) for _ in range(20)} == {tuple(ids)}


def test_a_small_sample_turns_over_briskly_unless_a_job_keeps_coming_back():
    pace = Pace(1000, 50)

    def after(pages):
        return pace.turnover_periods(Activity(0, 0, pages, 0, 0, None))

    assert [after(pages) for pages in (100, 900, 100, 900, 100)] == [50, 1000, 50, 1000, 1000]
    assert [after(100) for _ in range(1000)][-1] == 50
