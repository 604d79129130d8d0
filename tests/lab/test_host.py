"""What the other tests take for granted of the lab host and its guests."""

import time

from lab.checks import kvm_stat

DISK_MIB = 2048


def reachable_cpus(host):
    """Return the CPUs that a process gets when it asks for all of them, as libvirt does."""
    line = host.run("taskset --cpu-list 0-2 grep Cpus_allowed_list /proc/self/status").stdout
    return line.split()[1]


def resident_mib(host, pid):
    return int(host.run(f"grep RssAnon /proc/{pid}/status").stdout.split()[1]) // 1024


def test_the_hosts_clock_keeps_time(host):
    def uptime():
        """Return it with this machine's time before and after, so that load cannot fail this."""
        before = time.monotonic()
        seconds = float(host.run("cat /proc/uptime").stdout.split()[0])
        return before, seconds, time.monotonic()

    start_before, start, start_after = uptime()
    time.sleep(2)
    end_before, end, end_after = uptime()
    assert 0.98 * (end_before - start_after) < end - start < 1.02 * (end_after - start_before)


def test_a_guests_options_and_the_fence_after_the_last_guest_has_gone(host):
    guest = host.start_guest("last", 256, disk_mib=DISK_MIB, free_page_reporting=True)
    try:
        assert int(guest.command("exec blockdev --getsize64 /dev/vda")) == DISK_MIB << 20
        assert int(host.run("du -m /var/lib/lab/last/data.img").stdout.split()[0]) <= 1

        pid = guest.pid()
        guest.command("fill 64")
        assert kvm_stat(guest, "pages_2m") > 0
        full = resident_mib(host, pid)
        guest.command("fill 0")
        deadline = time.monotonic() + 120
        while resident_mib(host, pid) > full - 32:
            assert time.monotonic() < deadline, "the guest reported no free pages"
            time.sleep(0.5)
    finally:
        guest.destroy()

    assert host.run("virsh -q list").stdout.strip() == ""
    # systemd reconsiders its controllers once it has dropped the guest's scope.
    host.run("while systemctl list-units --all 'machine-*' | grep -q scope; do sleep 0.2; done")
    assert reachable_cpus(host) == "1-2"
    host.run("systemctl daemon-reload")
    assert reachable_cpus(host) == "1-2"
