"""Existing memcached clients against the real service."""

import random
import subprocess

import pytest
from meta_memcache import (
    CacheClient,
    LeasePolicy,
    ServerAddress,
    StalePolicy,
    connection_pool_factory_builder,
)
from pymemcache.client.hash import HashClient
from pymemcache.exceptions import MemcacheServerError

from kvm_mrc.pool.memcached.wire import MOST_VALUE_BYTES, Opcode, request
from lab import apt
from pool.servers import (
    MIB,
    connect,
    exchange,
    free_port,
    running_memcached,
    running_pool,
    wait_until,
)

PORT = free_port()


@pytest.fixture(scope="module")
def pool():
    tenants = {
        "tcp": {"listen": f"127.0.0.1:{PORT}"},
        "a": {},
        "b": {},
        "web-1": {"group": "web"},
        "web-2": {"group": "web"},
        "few": {"connections": 2},
    }
    with running_pool(tenants) as running:
        yield running


@pytest.mark.parametrize("protocol", ["-a", "-b"])
def test_memccapable_passes(pool, protocol):
    apt.install(["libmemcached-tools"])
    command = ["memccapable", "-h", "127.0.0.1", "-p", str(PORT), "-t", "30", protocol]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    assert result.stdout.count("[pass]") >= 27


def test_pymemcache_works(pool):
    client = pool.client("a")
    assert client.set_many({"one": b"1", "lines": b"\r\nEND\r\n"}) == []
    assert client.get_many(["one", "none", "lines"]) == {"one": b"1", "lines": b"\r\nEND\r\n"}
    assert client.incr("one", 41) == 42
    _, token = client.gets("one")
    assert [client.cas("one", value, token) for value in (b"x", b"y")] == [True, False]
    assert client.touch("one", -1)
    assert client.get("one") is None
    assert client.stats()[b"get_hits"] >= 3

    largest = random.Random(1).randbytes(MOST_VALUE_BYTES)
    assert client.set("k" * 250, largest)
    assert client.get("k" * 250) == largest
    with pytest.raises(MemcacheServerError, match="too large"):
        client.set("k" * 250, largest + b"!")
    assert client.get("k" * 250) is None


def test_meta_memcache_works_with_its_defaults(pool):
    servers = [ServerAddress("127.0.0.1", PORT)]
    client = CacheClient.cache_client_from_servers(servers, connection_pool_factory_builder())
    values = {"text": "\r\nflush_all\r\n", "with space": {"a": 1}, "large": bytes(500_000)}
    assert all(client.set(key, value, ttl=60) for key, value in values.items())
    assert {key.key: value for key, value in client.multi_get(values).items()} == values
    _, token = client.get_cas("text")
    assert [client.set("text", n, ttl=60, cas_token=token) for n in (1, 2)] == [True, False]
    assert client.delta_initialize_and_get("count", 2, initial_value=40, initial_ttl=60) == 40
    assert client.delta_and_get("count", 2) == 42
    assert client.get_or_lease("leased", LeasePolicy()) is None
    assert client.set("leased", "filled", ttl=60)
    assert client.get_or_lease("leased", LeasePolicy()) == "filled"
    # The first reader of a stale item is told to refill it, and the others go on using it.
    assert client.delete("leased", stale_policy=StalePolicy(mark_stale_on_deletion_ttl=60))
    assert [client.get("leased") for _ in range(2)] == [None, "filled"]
    assert client.touch("text", 5)
    assert client.delete("text")
    assert client.get("text") is None


def test_a_client_spreads_keys_over_the_pool_and_a_memcached(pool):
    with running_memcached(16) as (peer, _):
        client = HashClient([("127.0.0.1", PORT), peer], default_noreply=False)
        values = {f"spread-{number}": b"%d" % number for number in range(100)}
        assert client.set_many(values) == []
        assert client.get_many(values) == values
        assert 20 < len(pool.client("tcp").get_many(values)) < 80


def test_a_tenant_can_neither_read_nor_flush_another(pool):
    a, b = pool.client("a"), pool.client("b")
    a.set("secret", b"of a")
    assert b.get("secret") is None
    assert not b.delete("secret")
    b.set("secret", b"of b")
    b.flush_all()
    exchange(pool.socket("b"), request(Opcode.FLUSH) + request(Opcode.QUIT))
    assert b.stats()[b"curr_items"] == 0
    assert a.get("secret") == b"of a"


def test_a_group_shares_its_keys_with_no_one_else(pool):
    pool.client("web-1").set("page", b"shared")
    assert pool.client("web-2").get("page") == b"shared"
    assert pool.client("a").get("page") is None
    assert pool.tenant("web")["weight"] == 200


def test_the_connection_limit_binds_only_its_tenant(pool):
    first, second = pool.client("few"), pool.client("few")
    assert first.version() == second.version()
    assert exchange(pool.socket("few"), b"") == b"SERVER_ERROR too many connections\r\n"
    assert pool.client("a").set("still", b"served")
    first.close()
    wait_until(lambda: pool.tenant("few")["connections"] == 1)
    assert pool.client("few").version()


def test_idle_connections_keep_no_large_buffers(pool):
    clients, value = [pool.client("a") for _ in range(100)], bytes(MOST_VALUE_BYTES)
    clients[0].set("large", value)
    before = pool.resident_bytes()
    for client in clients:
        client.set("large", value)
        assert client.get("large") == value
    assert pool.resident_bytes() - before < 16 * MIB
    for client in clients:
        client.close()


def test_a_client_that_never_reads_is_not_answered_without_end(pool):
    other = pool.client("a")
    pool.client("b").set("big", bytes(MOST_VALUE_BYTES))
    hits = pool.tenant("b")["hits_total"]
    with connect(pool.socket("b")) as link, link.makefile("rb") as replies:
        link.sendall(b"get" + b" big" * 10_000 + b"\r\n")
        for _ in range(200):
            assert other.set("still", b"served")
        assert pool.tenant("b")["hits_total"] - hits < 4
        assert replies.read(20 * MIB).count(b"VALUE big") == 21
