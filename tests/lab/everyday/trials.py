"""How a workload fares in a guest of a given size. Each answer is found once and then cached."""

import json
import math
from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass

from lab import cache
from lab.everyday.guest import EverydayGuest, Meter, WorkStoppedError, boot_directly, guest_files
from lab.everyday.workloads import Workload
from lab.kernel import Kernel
from lab.progress import say

# The agent's default `target_miss_rate`, in pages a second.
TARGET = 20.0

_WARM_UP_SECONDS, _WINDOW_SECONDS = 240, 60
_BACKUP_HEAD_START_MIB = 128
_MOST_WINDOWS = 4
_STILL_FALLING = 0.8
_SLOWEST_PACE = 0.15


@dataclass(frozen=True)
class Trial:
    """Refaults and swap-ins for a second's worth of work, or else why the work stopped.

    `pace` is the share of its rate that the program reached; emulation can hold it back.
    """

    size_mib: int
    swap: bool
    misses_per_second: float | None = None
    pace: float | None = None
    failure: str = ""

    @property
    def passed(self) -> bool:
        """Whether the guest did its work under the target rate."""
        return self.misses_per_second is not None and self.misses_per_second < TARGET

    @property
    def outcome(self) -> str:
        """The result in a word or two."""
        return self.failure or f"{self.misses_per_second:.0f}/s"


def window(before: Meter, after: Meter, rate: float) -> tuple[float, float]:
    """Return the misses for a second's worth of work between two readings, and the pace."""
    seconds_of_work = (after.served - before.served) / rate
    misses = after.refaults - before.refaults + after.swap_ins - before.swap_ins
    return misses / seconds_of_work, seconds_of_work / (after.uptime - before.uptime)


def steady(windows: Iterable[tuple[float, float]]) -> tuple[float, float]:
    """Return the first window that is under the target or no longer falling, or else the last."""
    previous = math.inf
    for misses, pace in windows:  # noqa: B007
        if misses < TARGET or misses > _STILL_FALLING * previous:
            break
        previous = misses
    return misses, pace


def _windows(guest: EverydayGuest) -> Iterator[tuple[float, float]]:
    rate = guest.workload.rate
    timeout = max(_WINDOW_SECONDS, 1 / rate) / _SLOWEST_PACE
    start = guest.start(_WARM_UP_SECONDS)
    if guest.workload.backup_mib:
        guest.start_backup(_BACKUP_HEAD_START_MIB)
        start = guest.await_work(start.served + 1, timeout)
    for _ in range(_MOST_WINDOWS):
        end = guest.await_work(start.served + _WINDOW_SECONDS * rate, timeout)
        yield window(start, end, rate)
        start = end


class Trials:
    """One workload's trials, each in a guest that is booted with the size in question."""

    def __init__(self, workload: Workload, kernel: Kernel) -> None:
        self.workload = workload
        self._kernel = kernel
        disks = [disk.parent.name for disk in workload.disks().values()]
        method = (workload.rate, TARGET, _WARM_UP_SECONDS, _WINDOW_SECONDS)
        inputs = [kernel.release, str(method), *disks, *guest_files(workload).values()]
        self.folder = cache.root() / "everyday" / f"{workload.name}-{cache.digest(inputs)}"
        self.folder.mkdir(parents=True, exist_ok=True)

    def run(self, size_mib: int, swap: bool) -> Trial:
        """Return how the workload fares with that much memory."""
        path = self.folder / f"{size_mib}{'-swap' * swap}.json"
        if path.exists():
            return Trial(**json.loads(path.read_text()))
        with boot_directly(self._kernel, self.workload, size_mib, swap) as guest:
            try:
                trial = Trial(size_mib, swap, *steady(_windows(guest)))
            except WorkStoppedError as error:
                trial = Trial(size_mib, swap, failure=str(error))
        setting = f"{size_mib} MiB {'with' if swap else 'without'} swap"
        say(f"{self.workload.name} in {setting}: {trial.outcome}, pace {trial.pace or 0:.0%}")
        path.write_text(json.dumps(asdict(trial)))
        return trial
