"""Time gets and sets in the pool beside Debian's memcached with one thread, on loopback TCP.

The two take short turns, so that other load on the machine falls on both. Each figure is the median
of those turns. CPU time is the server's own, and includes the pool's polling for the next request.
"""

import argparse
import os
import random
import statistics
import time
from collections import defaultdict
from pathlib import Path

from kvm_mrc.pool.memcached.wire import HEADER, Opcode, request
from pool.servers import connect, free_port, running_memcached, running_pool

KEYS = 10_000
CONNECTIONS, DEPTH = 4, 16
BATCHES_IN_A_TURN = 16
SINGLES_IN_A_TURN = 100
# The bytes of a key and of a value.
SHAPES = ((100, 5000), (20, 100))


def operations(key_bytes, value):
    """Return how to make each request from its key, and the size of its reply."""
    size = len(value)
    return {
        "text set": (lambda key: b"set %b 0 0 %d\r\n%b\r\n" % (key, size, value), 8),
        "text get": (lambda key: b"get %b\r\n" % key, key_bytes + len(str(size)) + size + 18),
        "binary set": (lambda key: request(Opcode.SET, key, bytes(8), value), HEADER.size),
        "binary get": (lambda key: request(Opcode.GET, key), HEADER.size + 4 + size),
        "meta set": (lambda key: b"ms %b %d\r\n%b\r\n" % (key, size, value), 4),
        "meta get": (lambda key: b"mg %b v f\r\n" % key, len(str(size)) + size + 10),
    }


def receive(link, size):
    reply = b""
    while len(reply) < size:
        reply += link.recv(size - len(reply))
    return reply


def cpu_seconds(pid):
    threads = Path(f"/proc/{pid}/task").glob("*/schedstat")
    return sum(int(thread.read_text().split()[0]) for thread in threads) / 1e9


def one_at_a_time(link, requests, size):
    """Return a request's median microseconds."""
    times = []
    for asked in requests:
        start = time.perf_counter()
        link.sendall(asked)
        receive(link, size)
        times.append(time.perf_counter() - start)
    return statistics.median(times) * 1e6


def pipelined(links, pid, batches, size):
    """Return the requests a second, and the server's CPU microseconds for each."""
    cpu, start = cpu_seconds(pid), time.perf_counter()
    for first in range(0, len(batches), len(links)):
        for link, batch in zip(links, batches[first:], strict=False):
            link.sendall(batch)
        for link in links:
            receive(link, size * DEPTH)
    seconds, count = time.perf_counter() - start, len(batches) * DEPTH
    # The kernel brings a thread's CPU time up to date when it sleeps.
    time.sleep(0.001)
    return count / seconds, (cpu_seconds(pid) - cpu) / count * 1e6


def compare(servers, keys, operation, rounds):
    """Return each server's medians, and the median ratio of the two rates within a round."""
    (ask, size), rng, results = operation, random.Random(0), defaultdict(list)
    for _ in range(rounds):
        requests = [ask(key) for key in rng.sample(keys, CONNECTIONS * BATCHES_IN_A_TURN * DEPTH)]
        batches = [b"".join(requests[at : at + DEPTH]) for at in range(0, len(requests), DEPTH)]
        for name in rng.sample(list(servers), 2):
            links, pid = servers[name]
            rate, cpu = pipelined(links, pid, batches, size)
            single = one_at_a_time(links[0], requests[:SINGLES_IN_A_TURN], size)
            results[name].append((rate, cpu, single))
    pairs = zip(results["pool"], results["memcached"], strict=True)
    ratio = statistics.median(ours[0] / theirs[0] for ours, theirs in pairs)
    return [map(statistics.median, zip(*results[name], strict=True)) for name in servers], ratio


def measure(server_cpus, client_cpus, rounds):
    address = ("127.0.0.1", free_port())
    os.sched_setaffinity(0, server_cpus)
    with (
        running_memcached(256) as peer,
        running_pool({"a": {"listen": "{}:{}".format(*address)}}, max_size="256MiB") as pool,
    ):
        os.sched_setaffinity(0, client_cpus)
        peers = {"pool": (address, pool.process.pid), "memcached": peer}
        for key_bytes, value_bytes in SHAPES:
            keys = [b"%0*d" % (key_bytes, number) for number in range(KEYS)]
            value = random.Random(0).randbytes(value_bytes)
            for name, (ask, size) in operations(key_bytes, value).items():
                servers = {
                    server: ([connect(to) for _ in range(CONNECTIONS)], pid)
                    for server, (to, pid) in peers.items()
                }
                for (link, *_), _ in servers.values():
                    if name == "text set":
                        one_at_a_time(link, map(ask, keys), size)
                    link.sendall(ask(keys[-1]))
                    assert (value in receive(link, size)) == name.endswith("get")
                (ours, theirs), ratio = compare(servers, keys, (ask, size), rounds)
                row = "{:9,.0f} {:9,.0f}  {:5.1f} {:5.1f}  {:6.1f} {:6.1f}"
                cells = [cell for pair in zip(ours, theirs, strict=True) for cell in pair]
                print(f"{name:10} {value_bytes:5}  {ratio:5.2f} {row.format(*cells)}", flush=True)


def main():
    # Waking an idle CPU can cost more than a get, so both servers are also placed alike.
    cpus = sorted(os.sched_getaffinity(0))
    placements = {"same": (cpus[:1], cpus[:1]), "other": (cpus[-1:], cpus[:1]), "any": (cpus, cpus)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cpu", choices=placements, nargs="+", default=placements)
    parser.add_argument("--rounds", type=int, default=25)
    options = parser.parse_args()
    print("Each pair is the pool, then memcached. The ratio's target is 0.8.")
    for name in options.cpu:
        print(f"\nservers on {name} CPU, seen from the client")
        print("request    value  ratio  pipelined a second   CPU us each  us, one at a time")
        measure(*placements[name], options.rounds)
    print(f"load average {os.getloadavg()[0]:.1f} on {os.cpu_count()} CPUs")


if __name__ == "__main__":
    main()
