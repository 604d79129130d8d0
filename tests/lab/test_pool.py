"""The pool's real unit, with a guest on vsock and a host that runs short of memory."""

import json
import re
import shlex

import pytest

from lab import apt
from lab.boot import boot_host
from lab.host import CHECKOUT_INSIDE
from lab.parallel import concurrently
from pool.servers import MIB, wait_until

POOL_MIB = 200
CID = 7
UNIT = "kvm-mrc-pool"
LOCAL = "/run/kvm-mrc-pool/local.sock"
VSOCK = f"<vsock model='virtio'><cid auto='no' address='{CID}'/></vsock>"

# Stores so many megabytes, sends some commands, and prints the replies.
CLIENT = """
import socket, sys
link = socket.socket(socket.AF_UNIX)
link.connect(sys.argv[1])
for number in range(20 * int(sys.argv[3])):
    link.sendall(b"set %d 0 0 50000 noreply\\r\\n%b\\r\\n" % (number, bytes(50000)))
link.sendall(sys.argv[2].encode())
link.shutdown(socket.SHUT_WR)
sys.stdout.write(link.makefile().read())
""".strip()


def configure(lab, verb, cid=CID):
    config = (
        f'reserve = "200MiB"\nmax_size = "{POOL_MIB}MiB"\n'
        f'tenants.guest.cid = {cid}\ntenants.local.socket = "{LOCAL}"\n'
    )
    lab.run(
        f"mkdir -p /etc/kvm-mrc; printf %s {shlex.quote(config)} >/etc/kvm-mrc/pool.toml\n"
        f"systemctl {verb} {UNIT} || {{ journalctl -n 30 -u {UNIT}; exit 1; }}"
    )


@pytest.fixture(scope="module")
def lab():
    """A small host of its own, which the pool fills quickly."""
    apt.install(["socat"])
    with boot_host(896, thp=False) as host:
        host.run(f"cp {CHECKOUT_INSIDE}/deploy/{UNIT}.service /etc/systemd/system")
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


def from_host(lab, text="", megabytes=0):
    return lab.run(["python3", "-S", "-c", CLIENT, LOCAL, text, str(megabytes)]).stdout.split()


def metric(lab, name):
    metrics = lab.run("curl -sSf http://127.0.0.1:9878/metrics").stdout
    return float(re.search(rf"^kvm_mrc_pool_{name} (\S+)$", metrics, re.MULTILINE)[1])


def fill_and_size_a_hog(lab):
    """Fill the pool. Return a command that needs all available memory and most of the pool's."""
    # After a stall the pool stays small for a while.
    wait_until(lambda: metric(lab, "capacity_bytes") == POOL_MIB * MIB)
    from_host(lab, megabytes=POOL_MIB)
    size, available = metric(lab, "size_bytes"), metric(lab, "available_bytes")
    assert size > 0.75 * POOL_MIB * MIB
    return f"dd if=/dev/zero of=/dev/null count=1 iflag=fullblock bs={available + size * 0.75:.0f}"


def oom_kills(lab):
    return re.findall(r"Killed process (\d+)", lab.run("dmesg").stdout)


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
    lab.run(f"kill -STOP {pid}; {hog}")
    assert oom_kills(lab) == [pid]
    assert lab.guest("a").command("boot-id")
