"""Turns a VM's readings into rates, taking nothing that its guest says on trust."""

import math
from dataclasses import astuple, dataclass, replace

from kvm_mrc.balance.reading import BalloonError, Balloons, Reading, Statistics
from kvm_mrc.base.units import MIB
from kvm_mrc.snapshot import Balloon

# Seconds between a balanced guest's reports.
STATISTICS_PERIOD = 1

_LATE_SECONDS, _LONGEST_PERIOD = 15, 60
_MEAN_SECONDS = 60
_MOST_MISSES_PER_SECOND = 100_000
# libvirt's figures are in whole KiB.
_ROUNDING_BYTES = 4096


@dataclass(frozen=True)
class Rates:
    """Pages a second. Major faults include swap-ins, and reads include both unless from zram."""

    swap_ins: float = 0
    major_faults: float = 0
    disk_reads: float = 0


class VmMonitor:
    """Follows one run of a VM. `statistics` is None unless the guest has reported lately."""

    def __init__(self, reading: Reading) -> None:
        self.reading = reading
        self.statistics: Statistics | None = None
        self.rates = self._means = Rates()
        self._mean_misses = 0.0
        self._windows_votes = 0
        # The latest statistics that were taken while the balloon was still, and the size then.
        self._steady: tuple[Statistics, int] | None = None
        self._moved_at = -math.inf
        self.update(reading)

    @property
    def is_windows(self) -> bool:
        """Whether the driver counts cache as free and file reads as swap, and never deflates."""
        return self.reading.runs_windows or self._windows_votes > 0

    @property
    def is_full(self) -> bool:
        """Whether the guest may have to evict in order to read. If not, more would not help."""
        vm = self.reading
        if self.statistics is None:
            return False
        if self.is_windows and vm.size_bytes < vm.memory_bytes:
            return True
        return self.statistics.free_bytes < 32 * MIB + vm.memory_bytes // 20

    def file_misses(self, count_reads: bool) -> float:
        """Return the latest rate of misses that streaming would cause as well."""
        return max(self.rates.major_faults, self.rates.disk_reads if count_reads else 0)

    def balloon(self) -> Balloon:
        """Return what the agent publishes."""
        size = self.reading.size_bytes
        if self.statistics is None or self._steady is None:
            return Balloon(size)
        statistics, size_then = self._steady
        available = max(min(statistics.available_bytes, size_then) + size - size_then, 0)
        swap_ins, faults, reads = (round(rate, 3) for rate in astuple(self._means))
        balloon = Balloon(
            *(size, available, round(self._mean_misses, 3)),
            major_faults_per_second=faults,
            disk_reads_per_second=reads,
            statistics_time=statistics.time,
        )
        if self.is_windows:
            return balloon
        free = max(min(statistics.free_bytes, size_then) + size - size_then, 0)
        return replace(
            balloon,
            free_bytes=free,
            cache_bytes=_cache_bytes(statistics, available - free, size),
            swap_ins_per_second=swap_ins,
            swapped_out_bytes=statistics.swapped_out_bytes,
        )

    def expect_move(self) -> None:
        """Note that the balloon has been told to move, which libvirt may be slow to show."""
        self._moved_at = self.reading.time + 2 * STATISTICS_PERIOD

    def update(self, reading: Reading) -> None:
        """Take in the next reading."""
        before, self.reading = self.reading, reading
        seconds = max(reading.time - before.time, 0)
        if reading.size_bytes != before.size_bytes or reading.time < before.time:
            self._moved_at = reading.time
        reads = _rate(before.read_pages, reading.read_pages, seconds)
        self.rates = replace(self.rates, disk_reads=reads)
        self._follow_statistics(reading)
        # Streaming reads look the same, so they count only against a balloon.
        misses = self.file_misses(count_reads=reading.size_bytes < reading.memory_bytes)
        misses = max(misses, self.rates.swap_ins) if self.is_full else 0
        fading = math.expm1(-seconds / _MEAN_SECONDS)
        self._mean_misses += (self._mean_misses - misses) * fading
        pairs = zip(vars(self._means).values(), vars(self.rates).values(), strict=True)
        self._means = Rates(*(mean + (mean - rate) * fading for mean, rate in pairs))

    def _follow_statistics(self, reading: Reading) -> None:
        # libvirt leaves statistics out while another client is talking to QEMU.
        old, new = self.statistics, reading.statistics or self.statistics
        late = _LATE_SECONDS + 2 * min(reading.statistics_period, _LONGEST_PERIOD)
        if new is None or abs(reading.time - new.time) > late:
            self.statistics = self._steady = None
            self.rates = Rates(disk_reads=self.rates.disk_reads)
            return
        self.statistics = new
        if new.time > self._moved_at:
            self._steady = new, reading.size_bytes
        if old and new.time == old.time:
            return
        # Linux can give such figures by chance, but not time after time.
        votes = self._windows_votes + (1 if _is_from_windows(new) else -1)
        self._windows_votes = min(max(votes, -8), 8)
        if old:
            swap_ins = _rate(old.swapped_in_pages, new.swapped_in_pages, new.time - old.time)
            faults = _rate(old.major_faults, new.major_faults, new.time - old.time)
            own_swap_ins = 0 if self.is_windows else swap_ins
            self.rates = Rates(own_swap_ins, max(faults, swap_ins), self.rates.disk_reads)


def _is_from_windows(statistics: Statistics) -> bool:
    """Its driver reports as available what it reports as free, plus half of its `caches`."""
    extra = statistics.available_bytes - statistics.free_bytes
    half = (statistics.caches_bytes or 0) / 2
    return statistics.free_bytes > 0 and (extra == 0 or abs(extra - half) < _ROUNDING_BYTES)


def _cache_bytes(statistics: Statistics, droppable_bytes: int, size_bytes: int) -> int:
    """Return the lesser of two figures that each overstate the page cache.

    Linux counts tmpfs as cache. It takes its watermarks off what is available, which are put back.
    """
    watermarks = min(size_bytes // 8, 160 * MIB) + size_bytes // 100
    most = min(max(droppable_bytes + watermarks, 0), size_bytes)
    return most if statistics.caches_bytes is None else min(most, statistics.caches_bytes)


def _rate(before: int | None, after: int | None, seconds: float) -> float:
    if before is None or after is None or seconds <= 0:
        return 0
    # A reboot resets the guest's counters.
    return min(max(after - before, 0) / seconds, _MOST_MISSES_PER_SECOND)


class HostMonitor:
    """A monitor for each running VM that has been read."""

    def __init__(self, balloons: Balloons) -> None:
        self._balloons = balloons
        self.by_uuid: dict[str, VmMonitor] = {}
        self.unread: dict[str, str] = {}
        self._round = 0

    def read_all(self) -> None:
        """Read every VM, for the purpose of moving it."""
        for uuid in self._running():
            self._read(uuid, check_jobs=True)

    def read_some(self, most: int) -> None:
        """Read up to `most` VMs, which take turns."""
        uuids, self._round = sorted(self._running()), self._round + 1
        turns = max(1, -(-len(uuids) // most))
        for uuid in uuids[self._round % turns :: turns]:
            self._read(uuid, check_jobs=False)

    def _running(self) -> list[str]:
        uuids = self._balloons.running()
        self.by_uuid = {uuid: self.by_uuid[uuid] for uuid in uuids if uuid in self.by_uuid}
        self.unread = {}
        return uuids

    def _read(self, uuid: str, *, check_jobs: bool) -> None:
        monitor = self.by_uuid.get(uuid)
        try:
            reading = self._balloons.read(uuid, check_jobs=check_jobs)
        except BalloonError as error:
            self.unread[uuid] = str(error)
            if monitor:
                monitor.reading = replace(monitor.reading, obstacle=str(error))
                monitor.statistics = None
            return
        if monitor and monitor.reading.run == reading.run:
            monitor.update(reading)
        else:
            self.by_uuid[uuid] = VmMonitor(reading)
