"""A guest that boots from a cached disk, set up as docs/pool.md says, on a host with the agent."""

import re
import subprocess
from xml.etree import ElementTree

import pytest

from lab import apt
from lab.agent import running_agent
from lab.boot import boot_host
from lab.domain import Domain
from lab.guest_image import write_guest_initramfs
from lab.host import EXCHANGE_INSIDE
from lab.parallel import concurrently
from lab.paths import CHECKOUT
from pool.in_lab import UNIT, configure_pool, from_host, metric, metrics, oom_kills
from pool.servers import MIB, wait_until

DOCS = (CHECKOUT / "docs/pool.md").read_text()
# Only a need beyond what QEMU and an idle guest keep resident is demand, so it must be far larger.
NAME, GUEST_MIB, WORKING_SET_MIB, POOL_MIB = "db", 640, 400, 480
PATIENCE_SECONDS = 600


def documented(language, word):
    """Return the one example in the docs that has this word."""
    (block,) = (b for b in re.findall(rf"```{language}\n(.*?)```", DOCS, re.S) if word in b)
    return block


def configure(lab, verb, reserve_bytes):
    tenant = documented("toml", "db-disk").replace("[tenants.db-disk]\n", "")
    keys = "".join(f"tenants.db-disk.{line}\n" for line in tenant.splitlines())
    configure_pool(lab, verb, f"reserve = {reserve_bytes:.0f}\n{keys}")


def write_boot_disk(image, kernel, initramfs, arguments):
    apt.install(["mtools", "syslinux"])
    menu = image.with_name("syslinux.cfg")
    menu.write_text(f"default /linux initrd=/initrd {arguments}\n")
    subprocess.run(["mformat", "-C", "-i", image, "-t", "64", "-h", "64", "-s", "32"], check=True)
    for source, name in ((kernel, "linux"), (initramfs, "initrd"), (menu, menu.name)):
        subprocess.run(["mcopy", "-i", image, source, f"::{name}"], check=True)
    subprocess.run(["syslinux", "--install", image], check=True)


def add_documented_disk(lab, root):
    version = tuple(map(int, lab.run("virsh --version").stdout.split(".")))
    if version >= (9, 2):
        disk = ElementTree.fromstring(documented("xml", "<reconnect"))
        ElementTree.SubElement(disk, "boot", order="1")
        root.find("devices").append(disk)
    else:
        text = documented("xml", "qemu:commandline").replace('"serial"', '"bootindex":1,"serial"')
        root.append(ElementTree.fromstring(text))


def boot_from_export(lab):
    domain = Domain(
        NAME,
        GUEST_MIB,
        vcpus=1,
        hugetlbfs=False,
        disk_mib=0,
        balloon=True,
        max_memory_mib=None,
        swap=False,
        autodeflate=False,
        free_page_reporting=True,
    )
    root = ElementTree.fromstring(domain.xml("", ""))
    arguments = root.findtext("os/cmdline")
    for tag in ("kernel", "initrd", "cmdline"):
        root.find("os").remove(root.find(f"os/{tag}"))
    add_documented_disk(lab, root)
    (parcel := lab.exchange / NAME).mkdir()
    ElementTree.ElementTree(root).write(parcel / "domain.xml")
    initramfs = lab.exchange / "initramfs"
    write_guest_initramfs(initramfs, lab.kernel, domain, None, (), ["virtio_blk"])
    write_boot_disk(lab.exchange / "db.raw", lab.kernel.image, initramfs, arguments)

    lab.run(f"cp --sparse=always {EXCHANGE_INSIDE}/db.raw /srv; chown libvirt-qemu /srv/db.raw")
    lab.run(documented("sh", "pool disk").removeprefix("sudo "), timeout=PATIENCE_SECONDS)
    lab.run(domain.start_script(f"{EXCHANGE_INSIDE}/{NAME}"), timeout=PATIENCE_SECONDS)
    lab.guest(NAME).command("boot-id", timeout=PATIENCE_SECONDS)


@pytest.fixture(scope="module")
def lab():
    with boot_host(1536) as host:
        concurrently(lambda: configure(host, "start", 200 * MIB), lambda: boot_from_export(host))
        yield host


def test_a_guest_verifies_its_disk_through_restarts_of_the_export_and_the_pool(lab):
    guest = lab.guest(NAME)
    guest.command("verify 8")
    for unit in ("db-disk", UNIT):
        lab.run(f"systemctl restart {unit}", timeout=PATIENCE_SECONDS)
        enough = guest.status().disk_checks + 20
        wait_until(lambda n=enough: guest.status().disk_checks > n, PATIENCE_SECONDS)
    # The export has found the new pool.
    wait_until(lambda: metric(lab, 'tenant_connections{tenant="db-disk"}'), PATIENCE_SECONDS)
    guest.command("idle")
    assert guest.status().disk_errors == 0
    assert "I/O error" not in guest.command("exec dmesg")


@pytest.mark.soak
def test_the_pool_gives_way_to_a_growing_working_set_and_keeps_room_for_its_return(lab):
    guest = lab.guest(NAME)

    def when(wanted):
        return wait_until(lambda: wanted(now := metrics(lab)) and now, PATIENCE_SECONDS)

    def filled():
        # The pool is small for a while after a stall, or if the guest seemed to be growing.
        when(lambda now: now["capacity_bytes"] > 0.8 * POOL_MIB * MIB)
        from_host(lab, megabytes=POOL_MIB)
        return (now := metrics(lab))["size_bytes"] > 0.75 * POOL_MIB * MIB and now

    with running_agent(lab, evictions="off") as agent:
        agent.wait_for(NAME, lambda vm: vm["short"], PATIENCE_SECONDS)
        idle = when(lambda now: "vm_demand_bytes" in now)
        reserve = round(idle["available_bytes"] + idle["size_bytes"]) - POOL_MIB * MIB
        configure(lab, "reload", reserve)
        when(lambda now: now["reserve_bytes"] == reserve)
        full = wait_until(filled, PATIENCE_SECONDS)

        guest.command(f"scan {WORKING_SET_MIB}")
        least = 0.75 * WORKING_SET_MIB * MIB
        agent.wait_for(
            NAME,
            lambda vm: ((vm["long"] or {}).get("working_set_bytes") or 0) > least,
            PATIENCE_SECONDS,
        )
        # The loop's reuse must outweigh the first touches for good, not just for now.
        agent.follow(NAME, 6)
        # Less than an eighth of the reserve is won back by careful eviction, which takes a while.
        assert metric(lab, "available_bytes") > reserve * 7 / 8
        grown = when(lambda now: now["size_bytes"] <= now["capacity_bytes"])
        assert full["size_bytes"] - grown["size_bytes"] > 0.5 * WORKING_SET_MIB * MIB
        assert grown["available_bytes"] > reserve - 16 * MIB

        # The guest hands its memory back, but its curve says that it will want it again.
        guest.command("fill 1")
        when(lambda now: now.get("vm_demand_bytes", 0) > 0.4 * WORKING_SET_MIB * MIB)
        from_host(lab, megabytes=POOL_MIB)
        assert metric(lab, "available_bytes") > reserve + 0.3 * WORKING_SET_MIB * MIB
    assert oom_kills(lab) == []
    assert lab.kernel_warnings() == []
