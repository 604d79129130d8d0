"""A boot that has hung is made again, and one that is only slow is left alone."""

import pytest

from lab import monitor
from lab.boot import power_on
from lab.kernel import debian_kernel
from lab.paths import LAB
from lab.rootfs import root_image
from lab.watchdog import Standstill


def seconds_until_hung(queued=lambda _: 0, reads=lambda _: 0, stalls=lambda _: 0):
    standstill = Standstill(30)
    for second in range(601):
        if standstill.observe(1, queued(second), reads(second), stalls(second)):
            return second
    return None


def test_patience_runs_from_the_last_read():
    assert seconds_until_hung(reads=lambda second: min(second, 100)) == 130


def test_a_boot_that_reads_now_and_then_has_not_hung():
    assert seconds_until_hung(reads=lambda second: second // 25) is None


def test_time_queued_for_a_cpu_does_not_count():
    assert seconds_until_hung(queued=lambda _: 0.875) == 240


def test_a_long_wait_counts_in_full_when_it_ends():
    assert seconds_until_hung(queued=lambda second: 5 * (second % 5 == 0)) is None


def test_a_stall_ends_the_wait_however_busy_the_machine_is():
    assert seconds_until_hung(queued=lambda _: 1, stalls=lambda second: second // 21) == 36


def test_a_stall_is_forgiven_once_the_boot_goes_on():
    busy = {"queued": lambda _: 1, "stalls": lambda second: second > 21}
    assert seconds_until_hung(**busy, reads=lambda second: second > 30) is None


@pytest.mark.soak
@pytest.mark.parametrize("how", ["frozen", "blocked"])
def test_a_host_that_hangs_is_replaced(how):
    hosts = []

    def hang_once(host):
        hosts.append(host)
        if len(hosts) == 1:
            if how == "frozen":
                monitor.ask(host.directory, "stop")
            host.run("sleep infinity")

    init = (LAB / "host_files/init").read_bytes()
    with power_on(debian_kernel(), root_image(), init, set_up=hang_once) as host:
        assert host.hung_boots >= 1
        assert host.run("echo up").stdout == "up\n"
        assert not hosts[0].directory.exists()
