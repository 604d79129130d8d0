"""Build products keyed by their inputs, shared safely between labs."""

import fcntl
import hashlib
import os
import subprocess
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from lab.progress import say

_KEEP_ENTRIES = 3
# Another checkout may want again an entry that newer ones have displaced.
_KEEP_SECONDS = 24 * 3600
# Each entry that this process has used, with a shared lock that keeps it from being pruned.
_held: dict[Path, int] = {}


def root() -> Path:
    """Return the cache directory, creating it."""
    base = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    path = Path(os.environ.get("KVM_MRC_CACHE") or base / "kvm-mrc").resolve()
    path.mkdir(parents=True, exist_ok=True)
    return path


@contextmanager
def lock(name: str) -> Iterator[None]:
    """Exclude other threads and other labs."""
    with open(root() / f"{name}.lock", "w") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            say(f"waiting for another build of {name}")
            fcntl.flock(file, fcntl.LOCK_EX)
        yield


def digest(inputs: Iterable[str | Path]) -> str:
    """Hash strings, and files by their content."""
    total = hashlib.sha256()
    for item in inputs:
        data = item.read_bytes() if isinstance(item, Path) else item.encode()
        total.update(hashlib.sha256(data).digest())
    return total.hexdigest()[:16]


def entry(kind: str, inputs: Iterable[str | Path], build: Callable[[Path], None]) -> Path:
    """Return the directory for these inputs; `build` fills an empty one if there is none."""
    path = root() / kind / digest(inputs)
    while not _hold(path):
        with lock(kind):
            if not path.exists():
                partial = path.with_name("partial")
                _remove(partial)
                partial.mkdir(parents=True, exist_ok=True)
                build(partial)
                partial.rename(path)
                _prune(path.parent)
    os.utime(path)
    return path


def _hold(path: Path) -> bool:
    """Keep an entry for the life of this process, if it exists."""
    try:
        descriptor = os.open(path, os.O_RDONLY)
    except FileNotFoundError:
        return False
    fcntl.flock(descriptor, fcntl.LOCK_SH)
    # It may have been pruned while this waited for the lock.
    exists = path.exists()
    if not exists or _held.setdefault(path, descriptor) != descriptor:
        os.close(descriptor)
    return exists


def _remove(path: Path) -> None:
    # A killed build may leave a chroot's mounts, or files of root's that its next run removes.
    subprocess.run(["rm", "-rf", "--one-file-system", path], stderr=subprocess.DEVNULL)


def _prune(directory: Path) -> None:
    entries = sorted(directory.iterdir(), key=lambda path: path.stat().st_mtime, reverse=True)
    for old in entries[_KEEP_ENTRIES:]:
        if time.time() - old.stat().st_mtime > _KEEP_SECONDS:
            _remove_unless_held(old)


def _remove_unless_held(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        with suppress(BlockingIOError):
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            # Renamed first, so that an interrupted removal is never taken for an entry.
            _remove(path.rename(path.with_name("partial")))
    finally:
        os.close(descriptor)
