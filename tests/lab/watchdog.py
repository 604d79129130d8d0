"""Telling a boot that has hung from one that is slow because this machine is busy."""

import contextlib
import re
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from lab import monitor

PID_FILE = "qemu.pid"

_STALL = re.compile(r"rcu.*detected (expedited )?stall|soft lockup")
# Linux also reports a stall when its CPU was only kept waiting, and then goes on.
_SECONDS_AFTER_STALL = 15


class Standstill:
    """Times a lack of progress, leaving out time spent queued for this machine's CPUs."""

    def __init__(self, patience: float) -> None:
        self._patience = patience
        self._progress: int | None = None
        self._stalls = 0
        self._stalled = False
        self._unhindered = self._since_stall = 0.0

    def observe(self, seconds: float, queued: float, progress: int, stalls: int) -> str | None:
        """Add an interval, given the counts at its end. Return why the boot has hung, if it has."""
        # A wait is counted when it ends, so it can be longer than the interval.
        self._unhindered = max(0.0, self._unhindered + seconds - queued)
        self._since_stall += seconds * self._stalled
        self._stalled |= stalls > self._stalls
        self._stalls = stalls
        if progress != self._progress:
            self._progress, self._stalled = progress, False
            self._unhindered = self._since_stall = 0.0
        if self._since_stall >= _SECONDS_AFTER_STALL:
            return "its kernel reported a stall and did not go on"
        if self._unhindered >= self._patience:
            return f"it made no progress in {self._patience:g} s"
        return None


def _queued_seconds(pid: int) -> dict[str, float]:
    """Return how long each thread of a process has waited for a CPU."""
    waits = {}
    for task in Path(f"/proc/{pid}/task").iterdir():
        with contextlib.suppress(OSError):
            waits[task.name] = int((task / "schedstat").read_text().split()[1]) / 1e9
    return waits


class Watchdog:
    """Powers off an emulator that stops reading its disks while the lab waits for it."""

    def __init__(self, directory: Path, patience: float) -> None:
        self._directory = directory
        self._patience = patience
        self._done = threading.Event()
        self.verdict: str | None = None
        self.cpu_states = ""

    @contextlib.contextmanager
    def watching(
        self, awaited: Callable[[], bool], power_off: Callable[[], None]
    ) -> Iterator[None]:
        """Watch for the length of a block."""
        thread = threading.Thread(target=self._watch, args=(awaited, power_off), daemon=True)
        thread.start()
        try:
            yield
        finally:
            self._done.set()
            thread.join()

    def _watch(self, awaited: Callable[[], bool], power_off: Callable[[], None]) -> None:
        standstill = Standstill(self._patience)
        then, before = time.monotonic(), dict[str, float]()
        reads = 0
        while not self.verdict:
            if self._done.wait(1):
                return
            # An emulator that does not answer has made no progress either.
            with contextlib.suppress(OSError):
                reads = monitor.disk_reads(self._directory)
            try:
                waits = _queued_seconds(int((self._directory / PID_FILE).read_text()))
                console = (self._directory / "console.log").read_text(errors="replace")
            except (OSError, ValueError):
                continue
            now = time.monotonic()
            queued = max((waits[task] - before.get(task, 0) for task in waits), default=0)
            seconds = (now - then) * awaited()
            self.verdict = standstill.observe(seconds, queued, reads, len(_STALL.findall(console)))
            then, before = now, waits
        with contextlib.suppress(OSError):
            self.cpu_states = monitor.cpu_states(self._directory)
        power_off()
