"""Inferred evictions against the guest kernel's own, for each of Geiger's workloads."""

import argparse
import time
from dataclasses import dataclass

from lab.agent import Agent, running_agent
from lab.options import add_host_arguments, host_from
from lab.thrash import PAGES_PER_MIB, Disk, Thrasher
from lab.thrash.truth import Match, counting_evictions, match, real_evictions

NAME, MEMORY_MIB = "evicts", 160


@dataclass(frozen=True)
class Workload:
    """`mib` is all that it touches. A guest's swap is on only for those with no `mount`."""

    arguments: str
    mib: int
    mount: str | None = None


WORKLOADS = {
    "read": Workload("read 128 4 /mnt/file", 512, "data=ordered"),
    "write": Workload("write 256 2 /mnt/file", 512, "data=ordered"),
    "data=journal": Workload("write 256 2 /mnt/file", 512, "data=journal"),
    "create and delete": Workload("churn 512 1 /mnt", 512, "data=ordered"),
    "allocation": Workload("memory 300 1", 300),
    "copy-on-write": Workload("cow 128 1", 256),
}


def measure(agent: Agent, guest: Thrasher, work: Workload) -> Match:
    """Run a workload from an empty cache."""
    guest.stop()
    guest.run("umount /mnt; swapoff -a; true")
    if work.mount:
        guest.make_ext4()
        guest.age_ext4()
        if work.arguments.startswith("read"):
            guest.mount()
            guest.run("thrash write 128 1 /mnt/file; umount /mnt")
    else:
        guest.swapon(read_ahead=True)
    guest.run("sync; echo 3 >/proc/sys/vm/drop_caches")
    agent.watch_afresh(NAME)
    with agent.recording(NAME) as recording:
        if work.mount:
            # Some I/O shows the agent the disk, as a guest's boot would.
            guest.run(f"dd if={guest.devices[0]} of=/dev/null bs=4k count=1 skip=9999 iflag=direct")
            time.sleep(2)
            guest.mount(work.mount)
        with counting_evictions(guest):
            guest.start(work.arguments)
            guest.wait_for_touches(work.mib * PAGES_PER_MIB)
            guest.run("sync")
    return match(real_evictions(guest), recording)


def main() -> None:
    """Print a row for each workload and setting."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--evictions", nargs="+", default=["content", "io"])
    parser.add_argument("--only", nargs="+", choices=WORKLOADS, default=WORKLOADS)
    add_host_arguments(parser)
    parser.set_defaults(thp=False)
    args = parser.parse_args()
    print("| evictions | workload | real | inferred | withdrawn | false - | false + |")
    with host_from(args) as host:
        Agent(host).allow_content()
        guest = Thrasher(host, NAME, MEMORY_MIB, [Disk()], swap=True)
        try:
            for mode in args.evictions:
                settings = {"evictions": mode, "disk_sampling": 1, "trap_budget": 10}
                with running_agent(host, **settings) as agent:
                    for name in args.only:
                        found = measure(agent, guest, WORKLOADS[name])
                        counts = f"{found.real:,} | {found.inferred:,} | {found.withdrawn:,}"
                        errors = f"{found.false_negatives:.2%} | {found.false_positives:.2%}"
                        print(f"| {mode} | {name} | {counts} | {errors} |", flush=True)
        finally:
            guest.guest.destroy()


if __name__ == "__main__":
    main()
