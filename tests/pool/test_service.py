"""The service's size, settings, status and metrics."""

import json
import os
import socket
import subprocess
import sys
import uuid
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

import psutil
import pytest
from prometheus_client.parser import text_string_to_metric_families

from kvm_mrc.export.board import Board
from kvm_mrc.export.routes import serve_status
from kvm_mrc.pool.vsock_owners import VsockOwners
from kvm_mrc.settings import Settings
from kvm_mrc.snapshot import Curve, Snapshot, State, VmReport
from lab import apt
from pool import emulated_host
from pool.servers import KVM_MRC, MIB, connect, fill, running_pool, wait_until

DOCS = (Path(__file__).parents[2] / "docs/pool.md").read_text()


@pytest.fixture(scope="module")
def reloaded():
    with running_pool({}) as pool:
        yield pool


def cli(*arguments):
    return subprocess.run([*KVM_MRC, "pool", *arguments], capture_output=True, text=True)


def test_the_pool_follows_the_host_and_the_memory_really_goes():
    with running_pool({"a": {}}, emulated_host.PROGRAM, max_size="1GiB", reserve="200MiB") as pool:
        client, empty = pool.client("a"), pool.resident_bytes()
        assert client.set("no", b"room")
        assert client.get("no") is None

        emulated_host.set_spare(pool, 400 * MIB)
        wait_until(lambda: pool.report()["capacity_bytes"])
        fill(client, 250 * MIB)
        assert 185 * MIB < pool.resident_bytes() - empty < 205 * MIB

        emulated_host.set_spare(pool, 384 * MIB)
        wait_until(lambda: pool.resident_bytes() - empty <= 184 * MIB)
        assert pool.report()["fast_releases_total"] == 0

        emulated_host.set_spare(pool, 240 * MIB)
        wait_until(lambda: pool.resident_bytes() - empty <= 40 * MIB)
        assert wait_until(lambda: pool.report()["fast_releases_total"]) == 1
        assert pool.tenant("a")["items"] > 400


def test_the_pool_leaves_room_for_a_vm_whose_working_set_is_not_resident():
    identity = str(uuid.uuid4())
    board = Board(Settings())
    curve = Curve(5, 2000, 280 * MIB, 260 * MIB, 300 * MIB, 0, 0, 0, *[(0.0,) * 100] * 3)
    vm = VmReport("db", identity, 1024 * MIB, "trap", "aet", 0, State.TRACKING, "", short=curve)
    board.publish(Snapshot((vm,)))
    arguments = ["qemu-system-x86_64", "-c", "import sys; sys.stdin.read()", "-uuid", identity]
    with (
        subprocess.Popen(arguments, executable=sys.executable, stdin=subprocess.PIPE),
        running_pool({"a": {}}, emulated_host.PROGRAM, max_size="1GiB") as pool,
    ):
        assert pool.report()["vm_demand_bytes"] is None
        emulated_host.set_spare(pool, 400 * MIB)
        with serve_status(Path(pool.socket("agent")), board):
            demand = wait_until(lambda: pool.report()["vm_demand_bytes"])
            assert 250 * MIB < demand < 300 * MIB
            wait_until(lambda: abs(pool.report()["capacity_bytes"] + demand - 400 * MIB) < 8 * MIB)


def test_weights_set_the_shares_and_a_lone_tenant_gets_everything():
    weights = {"a": 200, "b": 300, "c": 600}
    tenants = {name: {"weight": weight} for name, weight in weights.items()}
    with running_pool(tenants, max_size="256MiB") as pool:
        fill(pool.client("a"), 270 * MIB)
        assert pool.tenant("a")["size_bytes"] > 252 * MIB
        for name in "bca":
            fill(pool.client(name), 160 * MIB, prefix="more")
        for name, weight in weights.items():
            assert abs(pool.tenant(name)["size_bytes"] / (256 * MIB * weight / 1100) - 1) < 0.05


def test_a_reload_changes_tenants_and_a_bad_one_changes_nothing():
    with running_pool({"stays": {}, "goes": {}}) as pool:
        stays = pool.client("stays")
        stays.set("key", b"kept")
        pool.client("goes").set("key", b"dropped")
        with connect(pool.socket("goes")) as departing:
            # A reply shows that it was accepted. A caller still in the backlog would be reset.
            departing.sendall(b"mn\r\n")
            assert departing.recv(4) == b"MN\r\n"
            assert pool.reload({"stays": {"weight": 7}, "new": {}}) == "reloaded"
            assert departing.recv(1) == b""
        assert not os.path.exists(pool.socket("goes"))
        assert pool.tenant("stays")["weight"] == 7

        assert "bad 'weight'" in pool.reload({"stays": {"weight": 0}})
        with socket.create_server(("127.0.0.1", 0)) as busy:
            listen = f"127.0.0.1:{busy.getsockname()[1]}"
            assert "cannot listen" in pool.reload({"other": {"listen": listen}})
        assert not os.path.exists(pool.socket("other"))
        assert pool.client("new").set("key", b"own")

        assert pool.reload({"stays": {}, "goes": {}}) == "reloaded"
        assert pool.client("goes").get("key") is None
        assert stays.get("key") == b"kept"


@pytest.mark.parametrize(
    ("before", "after", "reader", "inherits"),
    [
        ({"web": {}}, {"other": {"group": "web"}}, "other", False),
        ({"web": {"group": "g"}}, {"g": {}}, "g", False),
        ({"web": {"group": "g"}}, {"other": {"group": "g"}}, "other", False),
        ({"web": {}}, {"web": {"user": 12345}}, "web", False),
        ({"web": {"group": "g"}}, {"web": {}}, "web", False),
        ({"web": {"group": "g"}}, {"web": {"group": "g"}, "other": {"group": "g"}}, "other", True),
    ],
)
def test_keys_outlast_a_reload_only_with_a_tenant_that_is_unchanged(
    reloaded, before, after, reader, inherits
):
    assert reloaded.reload(before) == "reloaded"
    reloaded.client("web").set("key", b"secret")
    assert reloaded.reload(after) == "reloaded"
    assert reloaded.client(reader).get("key") == (b"secret" if inherits else None)


def test_a_vm_that_comes_back_to_its_vsock_address_is_noticed():
    def qemu(device):
        arguments = ["qemu-system-x86_64", "-c", "import sys; sys.stdin.read()", "-device", device]
        return subprocess.Popen(arguments, executable=sys.executable, stdin=subprocess.PIPE)

    cid, owners = 10_000_000 + os.getpid(), VsockOwners()
    with qemu(f'{{"driver":"vhost-vsock-pci","guest-cid":{cid}}}'):
        with qemu(f"vhost-vsock-pci,guest-cid={cid}"):
            assert not owners.changed(cid)
            assert len(wait_until(lambda: owners._owners[cid])) == 2
        assert not owners.changed(cid)
    assert [owners.changed(cid), owners.changed(cid)] == [True, False]


def test_status_and_metrics_keep_names_as_text():
    name = '[red]"a"\\\x1b[2J\n虚拟机'
    with running_pool({name: {}}) as pool:
        client = pool.client(name)
        client.set("key", b"value")
        client.get_many(["key", "none"])
        shown = cli("status", "--socket", pool.socket("status")).stdout
        report = json.loads(cli("status", "--json", "--socket", pool.socket("status")).stdout)
        url = f"http://127.0.0.1:{pool.metrics_port}/metrics"
        with build_opener(ProxyHandler({})).open(url) as reply:
            metrics = reply.read().decode()

    assert shown.splitlines()[-1].split() == [
        r'[red]"a"\\x1b[2J\n虚拟机',
        *["100", "64.0", "MiB", "2.00", "MiB", "1", "50%", "1"],
    ]
    samples = {s.name: s for f in text_string_to_metric_families(metrics) for s in f.samples}
    assert samples["kvm_mrc_pool_tenant_hits_total"][1:3] == ({"tenant": name}, 1)
    assert samples["kvm_mrc_pool_size_bytes"].value == report["size_bytes"]
    assert [key for key in [*report, *report["tenants"][0]] if f"`{key}`" not in DOCS] == []
    apt.install(["prometheus"])
    subprocess.run(["promtool", "check", "metrics"], input=metrics, text=True, check=True)


def test_the_pool_stays_on_loopback_and_cleans_up():
    with running_pool({"a": {}}) as pool:
        assert Path(f"/proc/{pool.process.pid}/oom_score_adj").read_text() == "1000\n"
        process = psutil.Process(pool.process.pid)
        # The port for metrics opens just after the sockets that `running_pool` waits for.
        assert [link.laddr.ip for link in wait_until(process.net_connections)] == ["127.0.0.1"]

        second = cli("serve", "--config", pool.config)
        assert (second.returncode, second.stderr.count("\n")) == (1, 1)
        assert "cannot listen on" in second.stderr
        assert pool.client("a").version()

        pool.process.terminate()
        assert pool.process.wait() == 0
        assert list(pool.directory.glob("*.sock")) == []
        stopped = cli("status", "--socket", pool.socket("status"))
        assert (stopped.returncode, stopped.stderr.count("\n")) == (1, 1)
        assert "no pool is listening" in stopped.stderr
