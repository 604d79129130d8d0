"""Eviction placement against demand placement, on a recording of a lab guest."""

import numpy as np

from kvm_mrc.model.cache_changes import Change, is_eviction
from kvm_mrc.pool.placement import replay
from kvm_mrc.recording.reader import Reader
from lab.agent import running_agent
from lab.boot import boot_host
from lab.thrash import PAGES_PER_MIB, Disk, Thrasher

NAME, MEMORY_MIB, SET_MIB, PASSES, SAMPLING = "placed", 160, 128, 6, 8
CACHES_MIB = (32, 64, 96)


def main() -> None:
    """Print a row for each size of cache."""
    with boot_host(thp=False) as host, running_agent(host, disk_sampling=SAMPLING) as agent:
        guest = Thrasher(host, NAME, MEMORY_MIB, [Disk()])
        agent.wait_for_disks(NAME)
        with agent.recording(NAME) as path:
            guest.start(f"read {SET_MIB} 0 {guest.devices[0]}")
            guest.wait_for_touches(PASSES * SET_MIB * PAGES_PER_MIB)
            print(f"The guest loops over {SET_MIB} MiB, and caches {guest.cached_mib('file'):.0f}.")
            guest.stop()
        guest.guest.destroy()
        with path.open("rb") as stream:
            periods = list(Reader(stream, path.name).periods())
    changes = np.concatenate([period.disk.changes for period in periods if period.disk])
    changes = changes[is_eviction(changes["kind"]) | (changes["kind"] == Change.READ)]
    evicted = is_eviction(changes["kind"])
    print("| cache, MiB | hits by demand | hits by eviction |")
    for mib in CACHES_MIB:
        # A cache for one block in so many is that many times smaller.
        hits = replay(changes["block"].astype(np.uint64), evicted, mib * PAGES_PER_MIB // SAMPLING)
        print(f"| {mib} | " + " | ".join(f"{n / (~evicted).sum():.1%}" for n in hits) + " |")


if __name__ == "__main__":
    main()
