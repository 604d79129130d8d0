"""The ghost list and MemRx against a plain LRU cache."""

from collections import OrderedDict

import numpy as np
import pytest

from kvm_mrc.model.cache_changes import CHANGE, Change, DiskPeriod
from kvm_mrc.model.memrx.ghosts import GhostList
from kvm_mrc.model.memrx.rereads import MemRx


def changes_of(*rows):
    return np.array([(block, 0, kind, bool(rest)) for block, kind, *rest in rows], CHANGE)


def lru(references, size):
    """Yield the changes of an LRU cache."""
    cache = OrderedDict()
    for block in references:
        if block not in cache:
            if len(cache) == size:
                yield cache.popitem(last=False)[0], Change.EVICTED_BY_READ
            yield block, Change.READ
        cache[block] = cache.move_to_end(block) if block in cache else None


def rereads(references, size):
    return sum(kind == Change.READ for _, kind in lru(references, size)) - len(set(references))


@pytest.mark.parametrize("seed", range(8))
def test_depths_give_the_misses_of_every_larger_lru_cache(seed):
    rng = np.random.default_rng(seed)
    references = (rng.zipf(1.2, 4000) % 200).tolist()
    changes, ghosts = changes_of(*lru(references, 40)), GhostList(1000)
    cuts = np.sort(rng.integers(0, len(changes), seed * 5))
    depths = np.concatenate([ghosts.follow(part) for part in np.split(changes, cuts)])
    for extra in (0, 1, 7, 50, 159, 160):
        assert (depths > extra).sum() == rereads(references, 40 + extra)


def test_a_block_that_is_freed_or_overwritten_takes_no_room_and_is_no_reload():
    evicted = [(block, Change.EVICTED_BY_READ) for block in range(4)]
    ended = [(1, Change.FREED), (2, Change.WRITTEN), (0, Change.READ), (1, Change.READ)]
    assert GhostList(9).follow(changes_of(*evicted, *ended)).tolist() == [1]


def test_a_direct_read_of_an_evicted_block_is_no_reload():
    rows = (5, Change.EVICTED_BY_READ), (5, Change.READ), (5, Change.PASSED_THROUGH)
    assert len(GhostList(9).follow(changes_of(*rows))) == 0


def test_the_list_is_bounded():
    ghosts = GhostList(100)
    ghosts.follow(changes_of(*((block, Change.EVICTED_BY_READ) for block in range(10_000))))
    assert ghosts.follow(changes_of((9_899, Change.READ), (9_900, Change.READ))).tolist() == [99]


def test_dead_swap_slots_do_not_lengthen_the_list():
    """Each page goes out to a new slot, and its old slot looks evicted too."""
    ghosts, out = GhostList(3000), 500
    for turn in range(6):
        rows = []
        for slot in range(turn * 1000, turn * 1000 + 1000):
            rows += [(-slot - 1, Change.EVICTED_BY_WRITE, True), (slot, Change.EVICTED_BY_READ)]
            rows += [(slot - out, Change.READ)]
        depths = ghosts.follow(changes_of(*rows))
    assert depths == pytest.approx(out, rel=0.01)


def observe(model, references, memory, sampling=1):
    changes = changes_of(*(row for row in lru(references, memory) if row[0] % sampling == 0))
    return model.observe(DiskPeriod(sampling, changes), 5, memory)


@pytest.mark.parametrize("sampling", [1, 16])
def test_a_loop_needs_what_does_not_fit(sampling):
    found = observe(MemRx(60), list(range(5000)) * 4, 2000, sampling)
    assert found.thrashing()
    assert found.needed_pages() == pytest.approx(3000, rel=0.03)
    assert found.per_second(np.array([0, 2800, 3200])) == pytest.approx([3000, 3000, 0], abs=10)


@pytest.mark.parametrize("references", [list(range(50_000)), list(range(1900)) * 9])
def test_a_stream_and_a_loop_that_fits_need_nothing(references):
    found = observe(MemRx(60), references, 2000)
    assert not found.thrashing()
    assert found.needed_pages() == 0


def test_thrashing_ends_soon_after_the_reloads_do_and_leaves_the_horizon():
    model = MemRx(60)
    observe(model, list(range(5000)) * 4, 2000)
    later = [observe(model, [], 2000) for _ in range(12)]
    assert [found.thrashing() for found in later[:4]] == [True, True, False, False]
    assert [found.samples for found in later[-2:]] == [15_000, 0]
