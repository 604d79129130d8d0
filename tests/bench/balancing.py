"""Two lab guests in opposite phases and short of memory for both peaks: split, then balanced."""

import argparse
import time
from collections import Counter

from lab.agent import running_agent
from lab.balancing import QUICK, ReadingGuest, journal, wait_until
from lab.boot import boot_host
from lab.progress import step

MEMORY_MIB, EVEN_MIB = 224, 140
# MiB of disk in use, and pages read a second.
PEAK, TROUGH = (92, 1500), (4, 200)
SETTINGS = QUICK | {"long_horizon": 3600, "memory_budget": f"{2 * EVEN_MIB}MiB"}
KEYS = ("touches", "major_faults", "read_pages")
WARM_SECONDS = 30
# Under an even split nothing moves, so the length of a phase makes no difference.
EVEN_PHASE_SECONDS = 45


def run_phase(busy, quiet, seconds):
    """Return the counts of both guests together, and their total size every few seconds."""
    before = [guest.counters() for guest in (busy, quiet)]
    quiet.read(*TROUGH)
    busy.read(*PEAK)
    deadline, sizes, counts = time.monotonic() + seconds, [], Counter()
    while time.monotonic() < deadline:
        sizes.append(busy.size_mib() + quiet.size_mib())
        time.sleep(4)
    for guest, start in zip((busy, quiet), before, strict=True):
        counts.update(vars(guest.counters()))
        counts.subtract(vars(start) | {"touches": 0})
    return counts, sizes


def run_cycle(first, second, seconds):
    """Each guest has one peak, and both begin from the other's, so two changes are counted."""
    run_phase(second, first, WARM_SECONDS)
    began = time.monotonic()
    counts, sizes = run_phase(first, second, seconds)
    more_counts, more_sizes = run_phase(second, first, seconds)
    counts.update(more_counts, seconds=time.monotonic() - began)
    return counts, sizes + more_sizes


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=int, default=300, help="the length of a phase")
    args = parser.parse_args()
    results = {}
    with boot_host(thp=False) as host:
        guests = [ReadingGuest(host, name, MEMORY_MIB) for name in "ab"]
        for guest in guests:
            guest.resize(EVEN_MIB)
        with running_agent(host, **SETTINGS):
            with step("an even split"):
                results["even split"] = run_cycle(*guests, EVEN_PHASE_SECONDS)
            host.run("systemd-run --unit balance kvm-mrc balance --apply")
            wait_until(host, lambda: "balancing within" in journal(host), "the balancer")
            with step("balancing"):
                results["balanced"] = run_cycle(*guests, args.seconds)
            host.run("systemctl kill --signal KILL balance")
        print(journal(host), host.run("kvm-mrc balance --restore").stdout, sep="")
        assert [guest.size_mib() for guest in guests] == [EVEN_MIB] * 2

    print("| | touches/s | major faults/s | pages read/s | OOM kills | MiB: mean (most) |")
    print("| --- | --- | --- | --- | --- | --- |")
    rates = []
    for name, (counts, sizes) in results.items():
        rates.append([counts[key] / counts["seconds"] for key in KEYS])
        cells = " | ".join(f"{rate:,.1f}" for rate in rates[-1])
        memory = f"{sum(sizes) / len(sizes):.0f} ({max(sizes):.0f})"
        print(f"| {name} | {cells} | {counts['oom_kills']} | {memory} |")
    (even_touches, *even), (touches, *balanced) = rates
    for key, before, after in zip(KEYS[1:], even, balanced, strict=True):
        fewer = before / after
        print(f"{key}: {fewer:.1f} times fewer, or {fewer * touches / even_touches:.1f} per touch")


if __name__ == "__main__":
    main()
