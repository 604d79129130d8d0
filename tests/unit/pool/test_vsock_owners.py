"""Telling the VM at a vsock address from the one before it."""

from types import SimpleNamespace

from kvm_mrc.pool import vsock_owners
from pool.servers import wait_until


def test_a_new_qemu_is_noticed_and_one_that_cannot_be_seen_is_logged_once(monkeypatch, caplog):
    qemu, searches = SimpleNamespace(is_running=lambda: True), []

    def processes():
        searches.append(None)
        return [(qemu, ["-device", "vhost-vsock-pci,guest-cid=3"])]

    monkeypatch.setattr(vsock_owners, "qemu_processes", processes)
    monkeypatch.setattr(vsock_owners, "_SECONDS_BETWEEN_SEARCHES", 0)
    owners = vsock_owners.VsockOwners()
    wait_until(lambda: owners.changed(3) or owners.changed(4) or len(searches) > 3)
    assert not owners.changed(4)
    (message,) = (line for line in caplog.messages if "found no QEMU" in line)
    assert "address 4," in message
    wait_until(lambda: owners.changed(3) or owners._owners[3])
    qemu.is_running = lambda: False
    assert owners.changed(3)
