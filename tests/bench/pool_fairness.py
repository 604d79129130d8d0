"""Time a quiet tenant's gets beside a busy tenant's connections, on loopback TCP.

Debian's memcached, with one thread, has the same clients. The two take short turns.
"""

import itertools
import multiprocessing
import os
import select
import statistics
import time
from collections import defaultdict

from pool.servers import MIB, client_of, connect, fill, free_port, running_memcached, running_pool

CONNECTIONS = (2, 16, 120)
ROUNDS, TURN_SECONDS, PAUSE_SECONDS = 5, 0.4, 0.001
MEMORY_MIB = 64
KEYS = [b"key-%d" % number for number in range(100)]


def gets_of_100_keys():
    return itertools.repeat(b"get %b\r\n" % b" ".join(KEYS))


def sets_that_evict():
    """Yield twenty 5 KB sets of new keys, and a get to wait for."""
    numbers, line = itertools.count(time.time_ns()), b"set %d 0 0 5000 noreply\r\n%b\r\n"
    while True:
        yield b"".join(line % (next(numbers), bytes(5000)) for _ in range(20)) + b"get none\r\n"


def keep_busy(address, count, load, started):
    """Keep one request under way on each connection, until terminated."""
    requests, epoll = load(), select.epoll()
    links = {link.fileno(): link for link in (connect(address) for _ in range(count))}
    tails, unanswered = dict.fromkeys(links, b""), set(links)
    for link in links.values():
        epoll.register(link, select.EPOLLIN)
        link.sendall(next(requests))
    while True:
        for descriptor, _ in epoll.poll():
            tails[descriptor] = (tails[descriptor] + links[descriptor].recv(1 << 16))[-5:]
            if tails[descriptor] == b"END\r\n":
                links[descriptor].sendall(next(requests))
                if unanswered == {descriptor}:
                    started.set()
                unanswered.discard(descriptor)


def quiet_gets(quiet, busy, count, load):
    """Return each get's milliseconds."""
    started, times = multiprocessing.Event(), []
    neighbour = multiprocessing.Process(target=keep_busy, args=(busy, count, load, started))
    neighbour.start()
    try:
        assert started.wait(60)
        with connect(quiet) as link:
            until = time.monotonic() + TURN_SECONDS
            while not times or time.monotonic() < until:
                time.sleep(PAUSE_SECONDS)
                start = time.perf_counter()
                link.sendall(b"get key-0\r\n")
                assert link.recv(4096).endswith(b"END\r\n")
                times.append((time.perf_counter() - start) * 1e3)
        assert neighbour.is_alive()
    finally:
        neighbour.terminate()
        neighbour.join()
    return times


def compare(servers, load):
    times = defaultdict(list)
    for _, count, name in itertools.product(range(ROUNDS), CONNECTIONS, servers):
        times[name, count] += quiet_gets(*servers[name], count, load)
    print(f"beside {load.__name__.replace('_', ' ')}: median ms (99th percentile)")
    for name in servers:
        medians = [statistics.median(times[name, count]) for count in CONNECTIONS]
        tails = [
            statistics.quantiles(times[name, count], n=100, method="inclusive")[-1]
            for count in CONNECTIONS
        ]
        cells = map("{} connections {:.3f} ({:.1f})".format, CONNECTIONS, medians, tails)
        growth = f"growth {medians[-1] / medians[0]:.1f}x"
        print(f"  {name:9}", *cells, growth, sep="  ", flush=True)


def main():
    addresses = {name: ("127.0.0.1", free_port()) for name in ("quiet", "busy")}
    tenants = {
        name: {"listen": "{}:{}".format(*address), "connections": 500}
        for name, address in addresses.items()
    }
    with (
        running_memcached(MEMORY_MIB) as (peer, _),
        running_pool(tenants, max_size=f"{MEMORY_MIB}MiB"),
    ):
        servers = {"pool": tuple(addresses.values()), "memcached": (peer, peer)}
        for address in (*addresses.values(), peer):
            client_of(address).set_many(dict.fromkeys(KEYS, bytes(100)))
        compare(servers, gets_of_100_keys)
        for _, busy in servers.values():
            fill(client_of(busy), MEMORY_MIB * MIB, value_bytes=5000)
        compare(servers, sets_that_evict)
    print("targets: under 1 ms beside 120 connections, and a growth of at most 3x")
    print(f"load average {os.getloadavg()[0]:.1f} on {os.cpu_count()} CPUs")


if __name__ == "__main__":
    main()
