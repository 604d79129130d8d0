"""The pool's real unit, with a guest on vsock and a host that runs short of memory."""

import json

import pytest

from lab import apt
from lab.boot import boot_host
from lab.parallel import concurrently
from pool.in_lab import UNIT, configure_pool, from_host, metric, oom_kills
from pool.servers import MIB, wait_until

POOL_MIB = 200
CID = 7
VSOCK = f"<vsock model='virtio'><cid auto='no' address='{CID}'/></vsock>"


def configure(lab, verb, cid=CID):
    settings = f'reserve = "200MiB"\nmax_size = "{POOL_MIB}MiB"\ntenants.guest.cid = {cid}'
    configure_pool(lab, verb, settings)


@pytest.fixture(scope="module")
def lab():
    """A small host of its own, which the pool fills quickly."""
    apt.install(["socat"])
    with boot_host(896, thp=False) as host:
        host.run("modprobe vhost_vsock")
        modules = ["vmw_vsock_virtio_transport"]
        concurrently(
            lambda: configure(host, "start"),
            lambda: host.start_guest(
                "a", 192, devices=VSOCK, modules=modules, programs=["socat"], timeout=300
            ),
        )
        yield host


def from_guest(lab, *lines):
    text = "".join(rf"{line}\r\n" for line in lines)
    command = f"exec printf '{text}' | socat -t 30 - VSOCK-CONNECT:2:11211 2>&1; true"
    return lab.guest("a").command(command).split()


def fill_and_size_a_hog(lab):
    """Fill the pool. Return a command that needs all available memory and most of the pool's."""
    # After a stall the pool stays small for a while.
    wait_until(lambda: metric(lab, "capacity_bytes") == POOL_MIB * MIB, 300)
    from_host(lab, megabytes=POOL_MIB)
    size, available = metric(lab, "size_bytes"), metric(lab, "available_bytes")
    assert size > 0.75 * POOL_MIB * MIB
    return f"dd if=/dev/zero of=/dev/null count=1 iflag=fullblock bs={available + size * 0.75:.0f}"


def pool_pid(lab):
    return lab.run(f"systemctl show --value -p MainPID {UNIT}").stdout.strip()


def test_a_guest_stores_and_fetches_its_own_keys(lab):
    stored = from_guest(lab, "set greeting 0 0 5", "hello", "get greeting", "quit")
    assert stored == ["STORED", "VALUE", "greeting", "0", "5", "hello", "END"]
    assert from_host(lab, "get greeting\r\nflush_all\r\n") == ["END", "OK"]
    assert "hello" in from_guest(lab, "get greeting", "quit")

    status = "setpriv --reuid nobody kvm-mrc pool status --json"
    assert [tenant["items"] for tenant in json.loads(lab.run(status).stdout)["tenants"]] == [1, 0]
    assert lab.run(f"ps -o uid= {pool_pid(lab)}").stdout.strip() != "0"


@pytest.mark.soak
def test_a_guest_that_was_away_finds_none_of_its_old_keys(lab):
    assert from_guest(lab, "set greeting 0 0 5", "hello", "quit") == ["STORED"]
    assert "hello" in from_guest(lab, "get greeting", "quit")
    # A save is a migration to a file.
    lab.run("virsh -q save a /var/tmp/a && virsh -q restore /var/tmp/a && rm /var/tmp/a")
    replies = from_guest(lab, "get greeting", "set greeting 0 0 5", "hello", "quit")
    assert replies == ["END", "STORED"]
    assert "hello" in from_guest(lab, "get greeting", "quit")


def test_a_guest_with_another_address_is_refused(lab):
    configure(lab, "reload", cid=CID + 1)
    lab.run(f"until journalctl -u {UNIT} | grep -q reloaded; do sleep 0.2; done", timeout=60)
    assert "hello" not in from_guest(lab, "get greeting", "quit")
    assert metric(lab, "refused_connections_total") == 1


def test_a_memory_hog_causes_no_oom_kill(lab):
    lab.run(fill_and_size_a_hog(lab))
    assert oom_kills(lab) == []
    assert metric(lab, "fast_releases_total") > 0
    assert lab.guest("a").command("boot-id")
    assert lab.kernel_warnings() == []


def test_a_pool_that_cannot_react_is_killed_and_not_the_guest(lab):
    hog, pid = fill_and_size_a_hog(lab), pool_pid(lab)
    # On a slow host, systemd's watchdog would end the stopped pool before the OOM killer does.
    lab.run("systemctl service-watchdogs no")
    lab.run(f"kill -STOP {pid}; {hog}")
    assert oom_kills(lab) == [pid]
    assert lab.guest("a").command("boot-id")
