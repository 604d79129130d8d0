"""The export's client, against a real pool that hangs or is slow."""

import signal
import threading
import time

import pytest

from kvm_mrc.pool.disk import client as client_module
from kvm_mrc.pool.disk.client import PoolClient
from kvm_mrc.pool.disk.latency import SAMPLES, Latencies
from kvm_mrc.pool.memcached.wire import Opcode
from pool.servers import running_pool, wait_until


@pytest.fixture(scope="module")
def pool():
    with running_pool({"disk": {}}) as running:
        yield running


@pytest.fixture
def callers(monkeypatch):
    """The name of the thread of each exchange with the pool."""
    names, exchange = [], PoolClient._exchange

    def noting(*arguments, **options):
        names.append(threading.current_thread().name)
        return exchange(*arguments, **options)

    monkeypatch.setattr(PoolClient, "_exchange", noting)
    monkeypatch.setattr(client_module, "_PROBE_SECONDS", 0.01)
    return names


def with_image_of(pool, seconds):
    latencies = Latencies()
    latencies.image.append(seconds)
    client = PoolClient(pool.socket("disk"), latencies)
    wait_until(lambda: client.put({b"key": b"value"}) or client.get([b"key"]))
    return client, latencies


def test_only_one_read_waits_for_a_hung_pool(pool, callers):
    client, _ = with_image_of(pool, 0.05)
    pool.process.send_signal(signal.SIGSTOP)
    try:
        wait_until(lambda: not client.get([b"key"]))
        callers.clear()
        wait_until(lambda: client.get([b"key"]) or len(callers) >= 3)
        assert set(callers) == {"probe"}
    finally:
        pool.process.send_signal(signal.SIGCONT)
    assert wait_until(lambda: client.get([b"key"])) == {b"key": b"value"}


def test_a_pool_is_bypassed_for_as_long_as_the_image_is_quicker(pool, callers, monkeypatch):
    client, latencies = with_image_of(pool, 0.05)
    monkeypatch.setattr(latencies, "patience_seconds", lambda: 60)
    # No real pool can match this image.
    latencies.image.extend([-1] * SAMPLES)
    for _ in range(SAMPLES):
        client.judge(0, 1, 100)
    callers.clear()
    wait_until(lambda: client.get([b"key"]) or len(callers) >= 3 * SAMPLES)
    assert set(callers) == {"probe"}
    latencies.image.extend([10] * SAMPLES)
    assert wait_until(lambda: client.get([b"key"])) == {b"key": b"value"}


@pytest.mark.parametrize("slow", [Opcode.SETQ, Opcode.GETKQ])
def test_the_probe_finds_a_pool_that_is_slow_only_to_move_blocks(pool, callers, monkeypatch, slow):
    client, latencies = with_image_of(pool, 0.001)
    exchange, sizes = client._exchange, []

    def slowed(requests):
        if requests[0][1] == slow:
            sizes.append(len(requests))
            time.sleep(0.008)
        return exchange(requests)

    monkeypatch.setattr(latencies, "patience_seconds", lambda: 60)
    monkeypatch.setattr(client, "_exchange", slowed)
    for _ in range(SAMPLES):
        client.judge(0.008, 4, 32 << 10)
    wait_until(lambda: client.usable or len(sizes) > 2 * SAMPLES)
    assert (client.usable, set(sizes)) == (False, {4})
    latencies.image.extend([10] * SAMPLES)
    wait_until(lambda: client.usable)
