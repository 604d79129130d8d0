"""The parts between the balancer and libvirt that need no libvirt."""

import threading
from xml.etree import ElementTree

import pytest

from kvm_mrc.balance.calls import Calls
from kvm_mrc.balance.domain_xml import reading_of, record_xml
from kvm_mrc.balance.lock import sole_balancer
from kvm_mrc.balance.monitor import VmMonitor
from kvm_mrc.balance.protections import ProtectionCheck
from kvm_mrc.balance.reading import BalloonError, Original, Reading, Statistics
from kvm_mrc.errors import UserError
from kvm_mrc.settings import Settings

MIB = 1 << 20
BALLOON = "<memballoon model='virtio' autodeflate='on'><stats period='10'/></memballoon>"


def read(extra="", devices=BALLOON, memory_kib=4096, size_kib=2048):
    xml = f"""<domain id='3'><name>a</name><uuid>u</uuid><memory>{memory_kib}</memory>{extra}
        <currentMemory>{size_kib}</currentMemory><devices>{devices}</devices></domain>"""
    return reading_of(ElementTree.fromstring(xml), 0)


def stored(record):
    in_namespace = record.replace(" ", " xmlns='urn:kvm-mrc:balance' ", 1)
    return f"<metadata>{in_namespace}</metadata>"


def test_the_original_size_follows_hot_plugged_memory():
    record = stored(record_xml(Original(0, MIB)))
    vm = read(record)
    assert (vm.obstacle, vm.deflates_on_oom, vm.statistics_period) == (None, True, 10)
    assert (vm.size_bytes, vm.original_bytes) == (2 * MIB, 3 * MIB)
    assert read(record, memory_kib=8192).original_bytes == 7 * MIB


@pytest.mark.parametrize(
    ("parts", "why"),
    [
        ({"devices": "<memballoon model='none'/>"}, "no balloon"),
        ({"devices": BALLOON + "<hostdev type='pci'/>"}, "a host device"),
        ({"extra": "<memoryBacking><hugepages/></memoryBacking>"}, "hugetlbfs"),
        ({"extra": stored("<original version='2' statistics-period='0'/>")}, "cannot read"),
        ({"extra": stored("<original version='1' statistics-period='x'/>")}, "cannot read"),
        ({"extra": stored(record_xml(Original(0, 4 * MIB)))}, "cannot read"),
    ],
)
def test_obstacles(parts, why):
    assert why in read(**parts).obstacle


@pytest.mark.parametrize("size_kib", [0, 1 << 54])
def test_a_guest_cannot_claim_an_impossible_size(size_kib):
    assert read(size_kib=size_kib).size_bytes == 4 * MIB


def test_libosinfo_names_windows():
    def described(system):
        return f"<metadata><libosinfo xmlns='urn:x'><os id='{system}'/></libosinfo></metadata>"

    assert read(described("http://microsoft.com/win/2k22")).runs_windows
    assert not read(described("http://debian.org/debian/12")).runs_windows


def reading(now, size_mib, told_at, available_mib, faults=0, swap_ins=0, reads=0):
    told = Statistics(told_at, available_mib * MIB, MIB, faults, swap_ins)
    facts = {"statistics_period": 5, "statistics": told, "read_pages": reads}
    return Reading("a", "u", 1, now, 1024 * MIB, size_mib * MIB, **facts)


def test_kinds_of_miss_are_kept_apart_until_statistics_go_stale():
    monitor = VmMonitor(reading(0, 1024, 0, 500))
    for now in range(5, 900, 5):
        monitor.update(reading(now, 1024, now, 500, 30 * now, 10 * now, 700 * now))
    told = monitor.balloon()
    rates = told.swap_ins_per_second, told.major_faults_per_second, told.disk_reads_per_second
    assert rates == (10, 30, 700)
    monitor.update(reading(930, 1024, 895, 500))
    assert monitor.balloon().available_bytes is None


def test_statistics_from_before_a_balloon_moved_do_not_pass_for_a_peak():
    monitor = VmMonitor(reading(0, 512, 0, 100))
    monitor.update(reading(5, 1024, 3, 100))
    assert monitor.balloon().available_bytes == 612 * MIB


def test_an_entry_that_protects_no_vm_is_logged_once(caplog):
    check, settings = ProtectionCheck(), Settings(floors=("bd=1G",), balance_exclude=("web-*",))
    for names in (None, {"db", "web-1"}, {"db", "web-1", "x"}, {"db"}, {"db"}):
        check.log_unmatched(settings, names and frozenset(names))
    assert [record.message.split()[0] for record in caplog.records] == ["'bd'", "'web-*'"]


def test_hung_calls_are_not_repeated_and_are_bounded():
    calls, released, started = Calls(patience_seconds=0), threading.Event(), threading.Semaphore(0)
    count = []

    def hang():
        count.append(1)
        started.release()
        released.wait()

    try:
        for subject in "aabbcdefgh":
            with pytest.raises(BalloonError, match="does not answer"):
                calls.make(subject, hang)
        with pytest.raises(BalloonError, match="8 calls to libvirt have hung"):
            calls.make("i", hang)
        assert all(started.acquire(timeout=60) for _ in range(8))
        assert len(count) == 8
    finally:
        released.set()


def test_one_balancer_at_a_time(tmp_path):
    for _ in range(2):
        with sole_balancer(tmp_path / "lock"), pytest.raises(UserError, match="another process"):
            sole_balancer(tmp_path / "lock").__enter__()
