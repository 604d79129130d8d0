"""Accuracy and cost on simulated guests, beside the AET paper's method at the same trap rate."""

import argparse
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

from kvm_mrc.render.plot import save_plot
from sim import paper
from sim.cases import GIB_PAGES, workloads
from sim.guest import Guest
from sim.track import Tracked
from sim.workloads import Phases

PERIOD = 5
# The ends of these periods are each at least three periods into a phase of "phases".
READ_AFTER_PERIODS = (23, 29, 35)
# Clear of the cliffs of scans, where any size error makes the rate wholly wrong.
SHARES_OF_WORKING_SET = np.array([0.5, 0.7, 0.9])


def current(workload, period_number):
    time = (period_number - 0.5) * PERIOD
    return workload.at(time) if isinstance(workload, Phases) else workload


def run_ours(workload, gib, seed, huge):
    """Return each reading's error, and whether its band held the truth, with the run's costs."""
    tracked = Tracked(Guest(workload, gib * GIB_PAGES, seed, huge=huge))
    found = defaultdict(list)
    for number in READ_AFTER_PERIODS:
        reading = tracked.run(number - len(tracked.periods))
        size, truth = (
            reading.short.working_set(),
            current(workload, number).working_set(tracked.dwell),
        )
        found["error"].append(abs((size.pages or 0) / truth - 1))
        found["held"].append(size.low <= truth <= size.high)
        found["traps"].append(len(tracked.periods[-1].events) / PERIOD)
    found["peak"].append(max(len(period.events) for period in tracked.periods) / PERIOD)

    if not isinstance(workload, Phases):
        sizes = truth * SHARES_OF_WORKING_SET
        sizes = sizes[sizes > 1.1 * reading.long.resolved_range()[0]]
        rates = reading.long.miss_ratios(sizes) * reading.long.references_per_second
        found["rate error"] += list(abs(rates / workload.miss_rates(sizes) - 1))
    return found


def run_case(case):
    gib, name, seed = case
    workload = workloads(gib)[name]
    found = run_ours(workload, gib, seed, huge=False)
    found |= {f"huge {k}": v for k, v in run_ours(workload, gib, seed, huge=True).items()}

    guest = Guest(workload, gib * GIB_PAGES, seed)
    for number, traps in zip(READ_AFTER_PERIODS, found["traps"], strict=True):
        start = (number - 1) * PERIOD
        *_, (size, rate) = paper.track(guest, traps, PERIOD, [start - PERIOD, start])
        truth = current(workload, number).working_set(paper.HOT_PAGES / max(rate, 1))
        found["paper error"].append(abs(size / truth - 1))
        found["paper traps"].append(rate)
    return found


def row(label, runs):
    def pooled(key, form, combine=np.mean):
        values = [value for run in runs for value in run.get(key, [])]
        return format(combine(values), form) if values else "-"

    cells = (
        *(pooled("error", ".1%"), pooled("paper error", ".1%")),
        *(pooled("traps", ".0f"), pooled("paper traps", ".0f"), pooled("held", ".0%")),
        *(pooled("rate error", ".1%"), pooled("huge error", ".1%"), pooled("huge held", ".0%")),
        max(pooled("peak", ".0f", max), pooled("huge peak", ".0f", max), key=int),
    )
    return f"| {label} | {' | '.join(cells)} |"


def plot(path):
    workload = workloads(32)["core and tail"]
    estimate = Tracked(Guest(workload, 32 * GIB_PAGES, 0)).run(120).long
    sizes = np.linspace(estimate.resolved_range()[0] * 1.1, 20 * GIB_PAGES, 200)
    rate = estimate.references_per_second
    save_plot(
        path,
        (sizes / GIB_PAGES).tolist(),
        {"kvm-mrc": estimate.miss_ratios(sizes) * rate, "exact LRU": workload.miss_rates(sizes)},
        title="Simulated 32 GiB guest with a hot core and a slow tail, after 10 minutes",
        x_label="memory (GiB)",
        y_label="misses a second",
        band=tuple(end * rate for end in estimate.miss_ratio_band(sizes)),
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--plot", type=Path, help="also draw one curve against the truth")
    args = parser.parse_args()
    cases = [
        (gib, name, 1000 * gib + 100 * index + seed)
        for gib in (1, 32, 1024)
        for index, name in enumerate(workloads(gib))
        for seed in range(args.seeds)
    ]
    with ProcessPoolExecutor() as pool:
        runs = dict(zip(cases, pool.map(run_case, cases), strict=True))

    titles = "error|paper's error|traps/s|paper's traps/s|band held|miss rate error"
    titles = f"simulated guests|{titles}|huge: error|huge: band held|peak traps/s".split("|")
    print(f"| {' | '.join(titles)} |\n|{' --- |' * len(titles)}")
    for name in workloads(1):
        print(row(name, [run for case, run in runs.items() if case[1] == name]))
    for gib in (1, 32, 1024):
        print(row(f"all, {gib} GiB", [run for case, run in runs.items() if case[0] == gib]))
    print(row("**all**", list(runs.values())))
    if args.plot:
        plot(args.plot)


if __name__ == "__main__":
    main()
