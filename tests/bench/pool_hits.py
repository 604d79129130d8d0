"""Hit rates under Zipf(0.8): as spare memory varies, and as tenants with weights arrive.

The servers are real. The host's spare memory is emulated, so that other programs do not move it.
"""

import numpy as np

from pool import emulated_host
from pool.servers import MIB, client_of, running_memcached, running_pool, wait_until

VALUE = bytes(5000)
KEYS = 100_000
BATCH = 50
RESERVE_MIB = 64
SPARE_MIB = (48, 128, 256, 192, 48, 96, 224, 64)
GETS_IN_A_PHASE = 50_000
WEIGHTS = {"a": 200, "b": 300, "c": 600}
SHARED_MIB = 256


def zipf_batches(rng, gets):
    odds = np.arange(1, KEYS + 1) ** -0.8
    ranks = rng.choice(KEYS, (gets // BATCH, BATCH), p=odds / odds.sum())
    return [[b"%0100d" % rank for rank in batch] for batch in ranks.tolist()]


def look_up(client, keys):
    """Get the keys, store those that miss, and count the hits."""
    found = client.get_many(keys)
    client.set_many({key: VALUE for key in keys if key not in found}, noreply=True)
    return sum(key in found for key in keys)


def varying_memory(rng):
    with (
        running_memcached(min(SPARE_MIB)) as (peer, _),
        running_pool(
            {"a": {}}, emulated_host.PROGRAM, max_size="1GiB", reserve=f"{RESERVE_MIB}MiB"
        ) as pool,
    ):
        clients, rates = (pool.client("a"), client_of(peer)), []
        print(f"spare MiB   pool  memcached of {min(SPARE_MIB)} MiB")
        for spare in SPARE_MIB:
            emulated_host.set_spare(pool, (spare + RESERVE_MIB) * MIB)
            wait_until(lambda: pool.report()["capacity_bytes"])
            batches = zipf_batches(rng, GETS_IN_A_PHASE)
            hits = [[look_up(client, keys) for client in clients] for keys in batches]
            rates.append(np.sum(hits, axis=0) / GETS_IN_A_PHASE)
            print("{:9} {:6.1%} {:6.1%}".format(spare, *rates[-1]))
        print("  overall {:6.1%} {:6.1%}".format(*np.mean(rates, axis=0)))


def arriving_tenants(rng):
    tenants = {name: {"weight": weight} for name, weight in WEIGHTS.items()}
    with running_pool(tenants, max_size=f"{SHARED_MIB}MiB") as pool:
        clients = {}
        for newcomer in WEIGHTS:
            clients[newcomer] = pool.client(newcomer)
            for keys in zipf_batches(rng, 3 * GETS_IN_A_PHASE // len(clients) + GETS_IN_A_PHASE):
                for client in clients.values():
                    look_up(client, keys)
            for name in clients:
                share = SHARED_MIB * WEIGHTS[name] / sum(map(WEIGHTS.get, clients))
                held = pool.tenant(name)["size_bytes"] / MIB
                print(
                    f"{len(clients)} active: weight {WEIGHTS[name]} holds {held:5.1f} MiB "
                    f"for a share of {share:5.1f} ({held / share - 1:+.1%}; target 5%)"
                )


if __name__ == "__main__":
    varying_memory(np.random.default_rng(0))
    arriving_tenants(np.random.default_rng(1))
