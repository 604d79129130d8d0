"""The simulated set."""

from sim.everyday import Everyday, jobs, log, stream
from sim.workloads import CoreAndTail, Phases, Scan, Zipf

GIB_PAGES = 1 << 18

# References to a page other than the last few, a second: a larger guest has more vCPUs.
_SPEEDS = {1: 3e5, 2: 5e5, 32: 5e6, 1024: 5e7}


def workloads(gib):
    """Return the workloads for a guest of `gib` GiB, by name."""
    pages, speed = gib * GIB_PAGES, _SPEEDS[gib]

    def scan(share):
        return Scan(int(share * pages), share * pages / speed)

    return {
        "scan": scan(0.3),
        "uniform": Zipf(int(0.4 * pages), 0, speed),
        "zipf": Zipf(int(0.6 * pages), 0.8, speed),
        "core and tail": CoreAndTail(int(0.6 * pages), 0.15 * pages / speed, 30),
        "phases": Phases(((scan(0.25), 31), (scan(0.6), 31), (scan(0.35), 31))),
        "sparse": Zipf(int(0.03 * pages), 0, speed / 20),
    }


def everyday(gib):
    """Return guests that use a small part of `gib` GiB, by name."""
    pages = int(gib * GIB_PAGES)
    kernel = 12 + pages // 50_000

    def hot(share, reuse_seconds=3):
        return Zipf(int(share * pages), 0, share * pages / reuse_seconds)

    return {
        "stream": Everyday(hot(0.1), kernel, stream(pages * 6 // 10, pages / 100)),
        "log": Everyday(hot(0.1), kernel, log(pages * 6 // 10, pages / 200)),
        "churn": Everyday(hot(0.1), kernel, jobs(pages * 3 // 10, 23)),
        "small hot set": Everyday(hot(0.032)),
        "sparse kernel": Everyday(hot(0.04), 3 * kernel),
        "slow": Everyday(hot(0.1, 20), kernel),
    }
