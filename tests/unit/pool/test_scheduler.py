"""The real server on this thread, counted in slices that each cost the same."""

import itertools
import socket
import tempfile
from contextlib import ExitStack, closing, suppress

import pytest

from kvm_mrc.pool import scheduler as scheduler_module
from kvm_mrc.pool.scheduler import Scheduler
from kvm_mrc.pool.server import Server
from kvm_mrc.pool.settings import PoolSettings, Tenant

LONG_GET = b"get" + b" k" * 20_000 + b"\r\n"
WEIGHTS = {"busy": 100, "quiet": 100, "heavy": 300}


class Rig:
    def __init__(self, store, directory, stack):
        self._directory, self._stack, self.scheduler = directory, stack, Scheduler()
        self.server = stack.enter_context(closing(Server(store, self.scheduler)))
        tenants = (Tenant(n, socket=f"{directory}/{n}", weight=w) for n, w in WEIGHTS.items())
        self.server.configure(PoolSettings(tuple(tenants)))

    def send(self, tenant, data):
        link = self._stack.enter_context(socket.socket(socket.AF_UNIX))
        link.connect(f"{self._directory}/{tenant}")
        link.sendall(data)
        link.setblocking(False)
        return link

    def run(self, slices):
        for _ in range(slices):
            assert self.scheduler.run_slice(0)

    def slices_until_answered(self, link):
        for slices in itertools.count(1):
            self.run(1)
            with suppress(BlockingIOError):
                if link.recv(100):
                    return slices


@pytest.fixture
def rig(make_store, monkeypatch):
    readings = itertools.count()
    monkeypatch.setattr(scheduler_module, "thread_time", lambda: next(readings) * 30e-6)
    with ExitStack() as stack:
        yield Rig(make_store().store, stack.enter_context(tempfile.TemporaryDirectory()), stack)


@pytest.mark.parametrize("connections", [2, 120])
def test_a_quiet_tenant_goes_next_however_many_connections_another_keeps_busy(rig, connections):
    for _ in range(connections):
        rig.send("busy", LONG_GET * 4)
    rig.run(50)
    # It takes one or two slices to accept it, and as many to answer.
    assert rig.slices_until_answered(rig.send("quiet", b"get k\r\n")) <= 4


def test_busy_tenants_divide_time_by_weight_and_idling_earns_little(rig):
    for _ in range(100):
        rig.send("busy", LONG_GET * 4)
    rig.run(500)
    before = rig.server.caches["busy"].cpu_seconds
    for _ in range(5):
        rig.send("heavy", LONG_GET * 4)
    rig.run(800)
    busy, heavy = (rig.server.caches[name].cpu_seconds for name in ("busy", "heavy"))
    assert heavy / (busy - before) == pytest.approx(3, rel=0.05)


def test_a_tenants_waiting_callers_are_all_accepted_in_one_round(rig):
    links = [rig.send("busy", LONG_GET) for _ in range(100)]
    cache = rig.server.caches["busy"]
    while not cache.bytes_read:
        rig.run(1)
    assert cache.counts["curr_connections"] == len(links)


def test_a_tenants_own_connections_take_turns(rig):
    rig.send("busy", LONG_GET * 4)
    rig.run(5)
    rig.slices_until_answered(rig.send("busy", b"version\r\n"))
    assert rig.server.caches["busy"].space.misses < 20_000
