"""Predict a skewed guest's misses at smaller sizes, then give it those sizes and count them."""

import argparse
import re
import time
from pathlib import Path

import numpy as np

from kvm_mrc.render.plot import save_plot
from lab.agent import running_agent
from lab.boot import boot_host
from lab.progress import step
from lab.scan import MIB

MEMORY_MIB, ARRAY_MIB = 256, 96
EXPONENT, TOUCHES_PER_SECOND = 0.9, 800
SIZES_MIB = (56, 40, 24)
WATCH_SECONDS, SETTLE_SECONDS, COUNT_SECONDS = 300, 45, 45


def pageable_mib(guest):
    """What the guest has left for programs. Its kernel pins the rest, and seldom touches it."""
    info = dict(re.findall(r"(\S+): +(\d+)", guest.command("exec cat /proc/meminfo")))
    return int(info["AnonPages"]) / 1024


def count_faults(guest):
    before = guest.status()
    time.sleep(COUNT_SECONDS)
    after = guest.status()
    # Per touch, in case emulated swapping slows the guest down.
    share = (after.pgmajfault - before.pgmajfault) / (after.touches - before.touches)
    return share * TOUCHES_PER_SECOND


def squeeze(guest, balloon_mib, wanted_mib):
    """Inflate the balloon until `wanted_mib` is left for programs; return the new VM size."""
    while (excess := pageable_mib(guest) - wanted_mib) > 3:
        balloon_mib -= max(2, round(min(excess, 24)))
        guest.host.run(f"virsh setmem {guest.name} {balloon_mib}M")
        actual = f"$(virsh dommemstat {guest.name} | sed -n 's/^actual //p')"
        guest.host.run(f"until [ {actual} -le {balloon_mib * 1024} ]; do sleep 1; done")
    time.sleep(SETTLE_SECONDS)
    return balloon_mib


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", type=Path, help="also draw the result")
    args = parser.parse_args()
    with boot_host() as host:
        guest = host.start_guest("skewed", MEMORY_MIB, guest_swap=True)
        guest.command(f"zipf {ARRAY_MIB} {EXPONENT} {TOUCHES_PER_SECOND}")
        with running_agent(host) as agent, step("watching the guest at its full size"):
            time.sleep(WATCH_SECONDS)
            curve = agent.reports()["skewed"]["long"]

        def predict(size_mib):
            grid = np.arange(1, 101) * MEMORY_MIB / 100
            return np.interp(size_mib, grid, curve["miss_ratio"]) * curve["references_per_second"]

        rows, balloon_mib = [], MEMORY_MIB
        for wanted in SIZES_MIB:
            with step(f"leaving the guest {wanted} MiB"):
                balloon_mib = squeeze(guest, balloon_mib, wanted)
                faults = count_faults(guest)
                rows.append((balloon_mib, pageable_mib(guest), faults))

    print(f"resolved from {curve['resolved_min_bytes'] / MIB:.0f} MiB")
    print("| VM size | of it pageable | predicted misses/s | major faults/s | gap |")
    print("| --- | --- | --- | --- | --- |")
    for size, pageable, faults in rows:
        predicted = predict(pageable)
        gap = predicted / faults - 1
        print(f"| {size} MiB | {pageable:.0f} MiB | {predicted:.0f} | {faults:.0f} | {gap:+.0%} |")
    if args.plot:
        _, sizes, faults = zip(*rows, strict=True)
        save_plot(
            args.plot,
            sizes,
            {"predicted": predict(sizes), "major faults": faults},
            title="A Zipf guest in the lab, predicted and then squeezed",
            x_label="pageable memory (MiB)",
            y_label="misses a second",
        )


if __name__ == "__main__":
    main()
