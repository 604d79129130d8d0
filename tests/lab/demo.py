"""Show the agent following a scan, and then sizing a real database during a backup."""

import argparse
import dataclasses
from functools import partial

from lab import tools
from lab.agent import Agent
from lab.errors import LabError
from lab.everyday.tracking import everyday_host, resident_bytes, start_under_kvm
from lab.everyday.workloads import WORKLOADS
from lab.host import Host
from lab.kernel import debian_kernel
from lab.modules import patched_modules
from lab.parallel import concurrently
from lab.progress import step
from lab.rootfs import root_image
from lab.scan import MIB, filled_guest, scan_phase

_STEPS_MIB = (100, 300)
_DATABASE = dataclasses.replace(WORKLOADS["backup"], name="db", backup_mib=1536)
_DATABASE_MIB = 512
_WATCH_SECONDS = 100


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The demo has no options."""


def _show(host: Host, *commands: str) -> None:
    for command in commands:
        print(f"\n$ {command}", flush=True)
        host.run(command, echo=True)


def _follow_scans(agent: Agent) -> None:
    with filled_guest(agent.host, "scan", max(_STEPS_MIB)) as guest:
        agent.wait_for(guest.name, lambda report: report["cost"], timeout=300)
        for size in _STEPS_MIB:
            print(f"\n== A guest now scans {size} MiB. The agent is not told.", flush=True)
            if not scan_phase(agent, guest, size).estimated_bytes:
                raise LabError("the agent reported no working set")
            _show(agent.host, f"kvm-mrc status {guest.name}", f"kvm-mrc curve {guest.name}")


def _size_database(agent: Agent) -> None:
    name = _DATABASE.name
    print(
        "\n== Another guest runs PostgreSQL under pgbench, while tar backs up its files.",
        flush=True,
    )
    with step(f"watching {name}"):
        agent.wait_for(
            name,
            lambda report: (
                (curve := report["long"])
                and curve["seconds"] >= _WATCH_SECONDS
                and curve["working_set_bytes"]
            ),
            timeout=4 * _WATCH_SECONDS,
        )
    resident = resident_bytes(agent.host, name) / MIB
    print(f"\n== It has {_DATABASE_MIB} MiB, and its QEMU's RSS is {resident:.0f} MiB.")
    _show(agent.host, f"kvm-mrc status {name}")


def main(args: argparse.Namespace) -> int:
    """Run the real command line on the lab host after each phase."""
    tools.install()
    concurrently(lambda: patched_modules(debian_kernel()), root_image, _DATABASE.disks)
    with everyday_host([_DATABASE]) as (host, (devices,)):
        agent = Agent(host)

        def scan() -> None:
            agent.start(exclude=[_DATABASE.name])
            _follow_scans(agent)

        # The database takes about as long to start as the scans take.
        database = partial(start_under_kvm, host, _DATABASE, devices, _DATABASE_MIB)
        concurrently(scan, database)
        agent.reload()
        _size_database(agent)
    print("\nThat was real KVM on an emulated CPU. For a shell on that host: tests/lab/run shell")
    return 0
