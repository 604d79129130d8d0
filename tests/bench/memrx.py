"""Geiger's four calibrated workloads: the size they are said to need, and real runs at more."""

import argparse
import time
from dataclasses import dataclass

import numpy as np

from lab.agent import Agent, running_agent
from lab.options import add_host_arguments, host_from
from lab.thrash import MIB, PAGES_PER_MIB, Disk, Thrasher

NAME, MOST_MIB, SMALL_MIB, SET_MIB = "memrx", 256, 160, 128
SET_PAGES = SET_MIB * PAGES_PER_MIB
EXTRA_MIB = (20, 40, 80)
HORIZON_SECONDS = 60


@dataclass(frozen=True)
class Workload:
    """`kind` is the kernel's word for the memory that it uses."""

    arguments: str
    kind: str

    @property
    def measured_pages(self) -> int:
        """What Linux keeps of a loop changes from pass to pass, so several are averaged."""
        return SET_PAGES * (1 if "random" in self.arguments else 4)


WORKLOADS = {
    "file, sequential": Workload(f"read {SET_MIB} 0 /mnt/file", "file"),
    "file, random": Workload(f"read-random {SET_MIB} 0 /mnt/file", "file"),
    "memory, sequential": Workload(f"memory {SET_MIB} 0", "anon"),
    "memory, random": Workload(f"memory-random {SET_MIB} 0", "anon"),
}


def resize(guest: Thrasher, mib: int) -> None:
    """Move the balloon, and wait for it."""
    actual = f"virsh dommemstat {NAME} | grep -qx 'actual {mib * 1024}'"
    guest.guest.host.run(f"virsh setmem {NAME} {mib}M; until {actual}; do sleep 1; done")


def miss_ratio(guest: Thrasher, pages: int) -> float:
    """Return the pages that the guest reads from disk for each one that it touches."""
    read_kib, touched = guest.counters()["pgpgin"], guest.touches()
    guest.wait_for_touches(touched + pages)
    return (guest.counters()["pgpgin"] - read_kib) / 4 / (guest.touches() - touched)


def measure(agent: Agent, guest: Thrasher, work: Workload) -> str:
    """Return a row of the table."""
    guest.stop()
    resize(guest, SMALL_MIB)
    guest.run("umount /mnt; swapoff -a; true")
    agent.watch_afresh(NAME)
    if work.kind == "file":
        guest.make_ext4()
        guest.mount()
        guest.run(f"thrash write {SET_MIB} 1 /mnt/file; sync")
    else:
        guest.swapon(read_ahead="random" not in work.arguments)
    guest.start(work.arguments)
    guest.wait_for_touches(2 * SET_PAGES)
    started = time.monotonic()
    base = miss_ratio(guest, work.measured_pages)
    time.sleep(max(0, started + HORIZON_SECONDS - time.monotonic()))
    growth, cached = agent.reports()[NAME]["growth"], guest.cached_mib(work.kind)
    found = cached + growth["needs_bytes"] / MIB

    rates = np.array(growth["misses_per_second"])
    predicted = np.interp(np.array(EXTRA_MIB) * MIB, growth["extra_bytes"], rates / rates[0])
    real = []
    for extra in EXTRA_MIB:
        resize(guest, SMALL_MIB + extra)
        guest.wait_for_touches(guest.touches() + SET_PAGES)
        real.append(miss_ratio(guest, work.measured_pages) / base)
    pairs = " | ".join(f"{p:.2f} / {r:.2f}" for p, r in zip(predicted, real, strict=True))
    size = f"{cached:.0f} | {base:.2f} | {found:.0f} ({found / SET_MIB - 1:+.1%})"
    return f"{size} | {pairs} | {abs(predicted - real).mean():.3f}"


def main() -> None:
    """Print a row for each workload. Misses are a share of those at the smallest size."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=WORKLOADS, default=WORKLOADS)
    parser.add_argument("--mglru", choices="yn", default="y", help="the guest's multi-gen LRU")
    add_host_arguments(parser)
    parser.set_defaults(thp=False)
    args = parser.parse_args()
    sizes = " | ".join(f"+{extra} MiB, predicted / real" for extra in EXTRA_MIB)
    print(f"| workload | usable MiB | miss ratio | working set of {SET_MIB} | {sizes} | error |")
    with host_from(args) as host, running_agent(host, trap_budget=10) as agent:
        guest = Thrasher(host, NAME, MOST_MIB, [Disk()], swap=True)
        try:
            guest.run(f"echo {args.mglru} >/sys/kernel/mm/lru_gen/enabled")
            for name in args.only:
                print(f"| {name} | {measure(agent, guest, WORKLOADS[name])} |", flush=True)
        finally:
            guest.guest.destroy()


if __name__ == "__main__":
    main()
