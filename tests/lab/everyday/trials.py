"""How a workload fares in a guest of a given size. Each answer is found once and then cached."""

import contextlib
import json
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import asdict, dataclass
from pathlib import Path

from lab import cache
from lab.everyday.guest import EverydayGuest, Meter, WorkStoppedError, guest_files, running
from lab.everyday.workloads import Workload
from lab.host import Host
from lab.progress import say

# The agent's default `target_miss_rate`, in pages a second.
TARGET = 20.0

_SETTLE_SECONDS, _WINDOW_SECONDS = 15, 45
_MOST_WINDOWS = 6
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

    def after(meter: Meter, seconds: float) -> Meter:
        timeout = max(seconds, _WINDOW_SECONDS, 1 / rate) / _SLOWEST_PACE
        return guest.await_work(meter.served + seconds * rate, timeout)

    start = after(guest.await_work(1, _WINDOW_SECONDS), _SETTLE_SECONDS)
    for _ in range(_MOST_WINDOWS):
        end = after(start, _WINDOW_SECONDS)
        yield window(start, end, rate)
        start = end


class Trials(contextlib.ExitStack):
    """One workload's trials. `host` is called only when the cache lacks an answer."""

    def __init__(self, workload: Workload, host: Callable[[], Host], kernel_release: str) -> None:
        super().__init__()
        self.workload = workload
        self._host = host
        self._guest: EverydayGuest | None = None
        self._has_swap = False
        disks = [disk.parent.name for disk in workload.disks().values()]
        method = (workload.rate, workload.roomy_mib, TARGET, _SETTLE_SECONDS, _WINDOW_SECONDS)
        inputs = [kernel_release, str(method), *disks, *guest_files(workload).values()]
        self.folder = cache.root() / "everyday" / f"{workload.name}-{cache.digest(inputs)}"
        self.folder.mkdir(parents=True, exist_ok=True)

    def ballooned(self, size_mib: int, swap: bool) -> Trial:
        """Balloon a running guest to the size. The guest stays up for the next call."""

        def resized() -> EverydayGuest:
            if self._guest is None or (self._has_swap and not swap):
                self._boot(self.workload.roomy_mib, swap)
            assert self._guest is not None
            if swap and not self._has_swap:
                self._guest.guest.command("swapon")
                self._has_swap = True
            self._guest.balloon_to(size_mib)
            return self._guest

        return self._trial("ballooned", size_mib, swap, resized)

    def restarted(self, size_mib: int, swap: bool) -> Trial:
        """Boot a new guest with that much memory."""
        try:
            return self._trial("restarted", size_mib, swap, lambda: self._boot(size_mib, swap))
        finally:
            self.close()

    def cached(self, how: str, size_mib: int, swap: bool) -> Trial | None:
        """Return the result of `ballooned` or `restarted`, if it has been run."""
        path = self._path(how, size_mib, swap)
        return Trial(**json.loads(path.read_text())) if path.exists() else None

    def _path(self, how: str, size_mib: int, swap: bool) -> Path:
        return self.folder / f"{how}-{size_mib}{'-swap' * swap}.json"

    def _boot(self, size_mib: int, swap: bool) -> EverydayGuest:
        self.close()
        self._guest = self.enter_context(running(self._host(), self.workload, size_mib, swap=swap))
        self.callback(setattr, self, "_guest", None)
        self._has_swap = swap
        return self._guest

    def _trial(
        self, how: str, size_mib: int, swap: bool, resized: Callable[[], EverydayGuest]
    ) -> Trial:
        if trial := self.cached(how, size_mib, swap):
            return trial
        try:
            trial = Trial(size_mib, swap, *steady(_windows(resized())))
        except WorkStoppedError as error:
            trial = Trial(size_mib, swap, failure=str(error))
            self.close()
        setting = f"{how} at {size_mib} MiB {'with' if swap else 'without'} swap"
        say(f"{self.workload.name}, {setting}: {trial.outcome}, pace {trial.pace or 0:.0%}")
        self._path(how, size_mib, swap).write_text(json.dumps(asdict(trial)))
        return trial
