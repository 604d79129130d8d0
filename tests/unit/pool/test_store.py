"""The store's promises: never a wrong value, fair shares, and the order of eviction."""

import math
import random

import numpy as np
import psutil
import pytest

from kvm_mrc.pool.store.store import Store
from kvm_mrc.pool.store.victims import eviction_order

MIB = 1 << 20


@pytest.mark.parametrize("seed", range(3))
def test_a_value_is_the_latest_or_absent_whatever_happens(make_store, seed):
    rng, small = random.Random(seed), make_store(1 << 13, a=1, b=3)
    latest = {"a": {}, "b": {}}
    for step in range(20_000):
        name, key, action = rng.choice("ab"), b"%d" % rng.randrange(1500), rng.random()
        space, expected = small.spaces[name], latest[name]
        small.now += 0.001
        if action < 0.45:
            # Phases of small and large items leave tables of the wrong shape.
            value = rng.randbytes(rng.randrange([10, 4000, 200, 8000][step // 2500 % 4]))
            expires = small.now + rng.choice([math.inf, math.inf, 2 * rng.random()])
            expected[key] = (value, step, space.put(key, value, step, expires), expires)
        elif action < 0.93:
            if item := space.get(key):
                assert item[:4] == expected[key]
                assert item[3] > small.now
            else:
                expected.pop(key, None)
        elif action < 0.997:
            assert space.invalidate(key) <= (expected.pop(key, None) is not None)
        elif action < 0.9998:
            small.shrink(rng.choice([0, 10, 40, 64, 64, 100]), fast=rng.random() < 0.5)
            assert small.store.size_bytes <= small.store.capacity
        else:
            space.flush()
            expected.clear()
    for name, space in small.spaces.items():
        found = sum(space.peek(b"%d" % number) is not None for number in range(1500))
        assert found == space.heap.items
        assert space.hits > 100, name


def test_nothing_is_lost_while_there_is_room(make_store):
    small = make_store()
    for _ in range(5):
        keys = small.fill("a", 25, value_bytes=200)
    assert small.kept("a", keys) == 1
    assert small.spaces["a"].heap.items == len(keys)


def test_rewriting_one_key_takes_no_more_memory(make_store):
    small = make_store()
    for _ in range(20_000):
        small.spaces["a"].put(b"key", bytes(100))
    assert small.store.size_bytes < small.segment_bytes + 1024


def test_a_rewrite_in_place_takes_the_new_flags_and_expiry(make_store):
    small = make_store()
    space = small.spaces["a"]
    space.put(b"key", b"old", flags=1)
    space.put(b"next", b"untouched")
    cas = space.put(b"key", b"new", flags=2, expires=5)
    assert space.peek(b"key")[:4] == (b"new", 2, cas, 5)
    small.now = 5
    small.store.reclaim()
    assert (space.heap.items, space.peek(b"next").value) == (1, b"untouched")


def test_the_least_recent_and_the_least_frequent_go_in_turn():
    used = np.array([1, 2, 3, 4, 5, 6], np.float64)
    hits = np.array([9, 9, 9, 2, 1, 0], np.float32)
    assert eviction_order(used, hits).tolist() == [0, 5, 1, 4, 2, 3]


def test_items_in_use_outlast_a_scan(make_store):
    small = make_store()
    hot = small.fill("a", 8, b"hot")
    for round_number in range(12):
        for key in hot:
            small.spaces["a"].get(key)
        small.fill("a", 20, b"%d" % round_number)
    assert small.kept("a", hot) > 0.99


@pytest.mark.parametrize("newcomer", ["a", "b"])
def test_expired_items_go_before_anyone_loses_a_live_one(make_store, newcomer):
    small, live = make_store(a=100, b=1), []
    for part in range(124):
        live += small.fill("a", 0.25, b"live%d" % part)
        small.fill("a", 0.25, b"brief%d" % part, expires=10)
    small.now = 10
    new = small.fill(newcomer, 24, b"new")
    assert small.kept("a", live) > 0.99
    assert small.kept(newcomer, new) > 0.99


def test_expired_memory_is_released_without_a_request(make_store):
    small = make_store()
    keys = small.fill("a", 10, expires=100)
    small.spaces["a"].update(keys[0], expires=5)
    small.now = 5
    small.store.reclaim()
    assert small.spaces["a"].heap.items == len(keys) - 1
    small.now = 100
    small.store.reclaim()
    assert small.store.size_bytes == 0


def test_a_delayed_flush_takes_what_came_before_its_time(make_store):
    small = make_store()
    space = small.spaces["a"]
    space.flush(at=10)
    space.put(b"before", b"1")
    assert space.get(b"before")
    small.now = 10
    space.put(b"after", b"1")
    assert (space.get(b"before"), space.peek(b"after").value) == (None, b"1")


def test_careful_shrinking_keeps_the_items_in_use_and_fast_release_does_not(make_store):
    kept = {}
    for fast in (False, True):
        small = make_store()
        hot = small.fill("a", 60)[::5]
        for key in hot:
            small.spaces["a"].get(key)
        small.shrink(30, fast)
        assert 28 <= small.store.size_bytes / small.segment_bytes <= 30
        kept[fast] = small.kept("a", hot)
    assert kept[False] > 0.99
    assert 0.4 < kept[True] < 0.6


@pytest.mark.parametrize("fast", [False, True])
def test_shrinking_takes_from_those_over_their_share(make_store, fast):
    small = make_store(modest=1, light=1, heavy=3)
    modest = small.fill("modest", 2)
    small.fill("light", 28)
    small.fill("heavy", 28)
    small.shrink(28, fast)
    assert small.kept("modest", modest) == 1
    light, heavy = (len(small.spaces[name].heap.segments) for name in ("light", "heavy"))
    assert abs(light - (light + heavy) / 4) <= 1


@pytest.mark.parametrize("value_bytes", [1000, 22_000])
def test_a_tenant_within_its_share_loses_nothing_to_a_greedy_one(make_store, value_bytes):
    small = make_store(modest=1, greedy=1)
    keys = small.fill("modest", 18, value_bytes=value_bytes)
    small.fill("greedy", 150)
    assert small.kept("modest", keys) == 1


def test_the_index_of_tiny_items_counts_and_goes_back_to_the_kernel_too():
    store, process = Store(64 * MIB), psutil.Process()
    store.capacity = 16 * MIB
    store.set_weights({"a": 1})
    before = process.memory_info().rss
    for number in range(220_000):
        store.spaces["a"].put(b"%d" % number, b"")
    assert store.spaces["a"].heap.index.size_bytes > 2 * MIB
    full = process.memory_info().rss
    assert full - before < 24 * MIB
    store.capacity = 0
    store.shrink_fast()
    assert full - process.memory_info().rss > 14 * MIB
