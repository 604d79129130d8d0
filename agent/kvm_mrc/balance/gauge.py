"""Turns a VM's readings into rates, taking nothing that its guest says on trust."""

import math
from dataclasses import replace

from kvm_mrc.balance.reading import BalloonError, Balloons, Reading, Statistics
from kvm_mrc.base.units import MIB
from kvm_mrc.snapshot import Balloon

# Seconds between a balanced guest's reports.
STATISTICS_PERIOD = 1

_LATE_SECONDS = 15
_MEAN_SECONDS = 60
_MOST_MISSES_PER_SECOND = 100_000


class Gauge:
    """Follows one run of a VM. `statistics` is None unless the guest has reported lately."""

    def __init__(self, reading: Reading) -> None:
        self.reading = reading
        self.statistics: Statistics | None = None
        self.faults_per_second = self.reads_per_second = 0.0
        self._mean_misses = 0.0
        self.update(reading)

    @property
    def is_full(self) -> bool:
        """Whether the guest has to evict in order to read. If not, more memory would not help."""
        nearly_none = 32 * MIB + self.reading.memory_bytes // 20
        return self.statistics is not None and self.statistics.free_bytes < nearly_none

    def misses_per_second(self, count_reads: bool) -> float:
        """Return the latest rate of misses that more memory might have spared."""
        reads = self.reads_per_second if count_reads else 0
        return max(self.faults_per_second, reads) if self.is_full else 0

    def balloon(self) -> Balloon:
        """Return what the agent publishes."""
        size = self.reading.size_bytes
        if self.statistics is None:
            return Balloon(size)
        available = min(self.statistics.available_bytes, size)
        return Balloon(size, available, round(self._mean_misses, 3))

    def update(self, reading: Reading) -> None:
        """Take in the next reading."""
        before, self.reading = self.reading, reading
        seconds = max(reading.time - before.time, 0)
        self.reads_per_second = _rate(before.read_pages, reading.read_pages, seconds)
        # libvirt leaves statistics out while another client is talking to QEMU.
        old, new = self.statistics, reading.statistics or self.statistics
        late = _LATE_SECONDS + 2 * reading.statistics_period
        if new is None or abs(reading.time - new.time) > late:
            self.statistics, self.faults_per_second = None, 0
        else:
            self.statistics = new
            if old and new.time != old.time:
                self.faults_per_second = max(
                    _rate(old.major_faults, new.major_faults, new.time - old.time),
                    _rate(old.swapped_in_pages, new.swapped_in_pages, new.time - old.time),
                )
        # Streaming reads look the same, so they count only against a balloon.
        misses = self.misses_per_second(count_reads=reading.size_bytes < reading.memory_bytes)
        self._mean_misses += (self._mean_misses - misses) * math.expm1(-seconds / _MEAN_SECONDS)


def _rate(before: int | None, after: int | None, seconds: float) -> float:
    if before is None or after is None or seconds <= 0:
        return 0
    # A reboot resets the guest's counters.
    return min(max(after - before, 0) / seconds, _MOST_MISSES_PER_SECOND)


class Gauges:
    """A gauge for each running VM that has been read."""

    def __init__(self, balloons: Balloons) -> None:
        self._balloons = balloons
        self.by_uuid: dict[str, Gauge] = {}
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
        gauge = self.by_uuid.get(uuid)
        try:
            reading = self._balloons.read(uuid, check_jobs=check_jobs)
        except BalloonError as error:
            self.unread[uuid] = str(error)
            if gauge:
                gauge.reading = replace(gauge.reading, obstacle=str(error))
                gauge.statistics = None
            return
        if gauge and gauge.reading.run == reading.run:
            gauge.update(reading)
        else:
            self.by_uuid[uuid] = Gauge(reading)
