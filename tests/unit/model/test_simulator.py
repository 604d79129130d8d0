"""The simulator's closed-form truth is what a real LRU stack gives."""

import numpy as np
import pytest

from kvm_mrc.model.live.distances import RecentReuse, previous_references
from kvm_mrc.model.sampling import RANKS, Plan, Window
from sim.guest import Guest
from sim.kernel import Kernel
from sim.paper import equation_6
from sim.workloads import CoreAndTail, Zipf


def exact_lru_sizes(pages):
    reuse = RecentReuse(np.ones(len(pages)), previous_references(pages)[len(pages) // 2 :])
    sizes, found = reuse.lru_sizes(pages)
    assert found.mean() > 0.995
    return sizes[found > 0]


@pytest.mark.parametrize("workload", [Zipf(3000, 0.8, 3000), CoreAndTail(3000, 0.1, 20)])
def test_working_set_of_the_trapped_references(workload):
    every_page = Plan(Window(0, RANKS), 0, 2000, 1, 1000, 1 << 15)
    trapped = Kernel(Guest(workload, 4096, 1)).run(every_page, 300).events["page"]
    truth = np.quantile(exact_lru_sizes(trapped), 0.95)
    assert workload.working_set(2.0) == pytest.approx(truth, rel=0.015)


def test_miss_rates_of_all_references():
    workload, sizes = Zipf(3000, 0.8, 1000), np.array([300, 1000, 2500])
    rates = workload.rates(np.arange(3000))
    assert rates.sum() == pytest.approx(1000, rel=1e-3)
    distances = exact_lru_sizes(
        np.random.default_rng(0).choice(3000, 200_000, p=rates / rates.sum())
    )
    truth = [1000 * np.mean(distances > size) for size in sizes]
    assert workload.miss_rates(sizes) == pytest.approx(truth, rel=0.03)


def test_equation_6():
    assert equation_6(128, 1000 * np.e, 1000, 500) == pytest.approx(128 + 256)
    assert equation_6(256, 10, 1000, 20) == 192
    assert equation_6(64, 10, 1000, 20) == 1
    assert equation_6(256, 900, 1000, 500) == 256
