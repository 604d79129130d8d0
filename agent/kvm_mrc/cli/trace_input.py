"""The input of `analyze`, with a progress bar while it is read."""

import io
import os
import stat
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import BinaryIO

from kvm_mrc.errors import UserError
from kvm_mrc.traces.stream import UnpackingMemoryError, open_stream


@dataclass(frozen=True)
class Input:
    """The decompressed input at its first byte, and a copy of how it starts."""

    head: bytes
    stream: BinaryIO
    hide_progress: Callable[[], None]


@contextmanager
def naming_errors(name: str) -> Iterator[None]:
    """Put the input's name before any failure inside."""
    try:
        yield
    except UserError as error:
        error.args = (f"{name}: {error}",)
        raise
    except UnpackingMemoryError as error:
        remedy = "free some memory, or unpack the file elsewhere"
        raise UserError(f"{name}: out of memory {error}", remedy) from error
    except MemoryError as error:
        raise UserError(
            f"{name}: out of memory", "free some memory, or give --samples 8192"
        ) from error


@contextmanager
def open_input(path: str, name: str) -> Iterator[Input]:
    """Open a file, or standard input for `-`."""
    with _open(path, name) as file, ExitStack() as progress:
        on_read = progress.enter_context(_progress_bar(file))
        with naming_errors(name):
            head, stream = open_stream(file, on_read)
        yield Input(head, stream, progress.close)


def _open(path: str, name: str) -> io.BufferedReader:
    try:
        return open(0, "rb", closefd=False) if path == "-" else open(path, "rb")
    except OSError as error:
        raise UserError(
            f"cannot open {name}: {error.strerror}", "give a trace file that you can read"
        ) from error


@contextmanager
def _progress_bar(file: io.BufferedReader) -> Iterator[Callable[[int], None]]:
    if not sys.stderr.isatty() or file.isatty():
        yield lambda count: None
        return
    # Imported here because it takes as long as analyzing a few million requests.
    from rich import progress
    from rich.console import Console

    status = os.fstat(file.fileno())
    with progress.Progress(
        progress.BarColumn(),
        progress.DownloadColumn(binary_units=True),
        progress.TimeRemainingColumn(),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
    ) as bar:
        task = bar.add_task("", total=status.st_size if stat.S_ISREG(status.st_mode) else None)
        yield lambda count: bar.advance(task, count)
