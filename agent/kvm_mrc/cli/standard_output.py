"""Standard output that fails as a user error, whichever library writes to it."""

import errno
import io
import logging
import os
import select
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from kvm_mrc.errors import UserError

_DESCRIPTOR = 1


def _explain(code: int) -> UserError:
    if code == errno.EPIPE:
        return UserError(
            "standard output was closed before all was written",
            "check the command that reads it, or write to a file",
        )
    if code == errno.EBADF:
        return UserError("standard output is not open for writing", "send it to a file or a pipe")
    return UserError(
        f"cannot write standard output ({os.strerror(code)})", "make room, or send it elsewhere"
    )


class _Sink(io.RawIOBase):
    """Raises no OSError, which click and rich would swallow, and others take for their own."""

    def __init__(self, is_open: bool) -> None:
        self.failure: UserError | None = None
        self.discarding = False
        # If it was closed, its number may since have gone to another file.
        self._is_open = is_open

    def writable(self) -> bool:
        return True

    def fileno(self) -> int:
        return _DESCRIPTOR

    def isatty(self) -> bool:
        return self._is_open and os.isatty(_DESCRIPTOR)

    def write(self, data: Any) -> int:
        code = errno.EBADF
        while self._is_open and not self.discarding:
            try:
                return os.write(_DESCRIPTOR, data)
            except BlockingIOError:
                select.select([], [_DESCRIPTOR], [])
            except OSError as error:
                code = error.errno or errno.EIO
                break
        if self.discarding:
            return len(data)
        self.failure = _explain(code)
        raise self.failure


@contextmanager
def guarded_output() -> Iterator[None]:
    """Raise UserError, at the latest on leaving, if anything printed was not written."""
    original = sys.stdout
    sink = _Sink(is_open=original is not None)
    sys.stdout = stream = io.TextIOWrapper(
        io.BufferedWriter(sink),
        encoding=getattr(original, "encoding", None),
        errors="backslashreplace",
        line_buffering=sink.isatty() or getattr(original, "write_through", False),
    )
    # A balancer that cannot log carries on, since guests depend on it for relief.
    logging.raiseExceptions = False
    try:
        yield
    except SystemExit as ending:
        if ending.code:
            raise
    finally:
        with suppress(UserError):
            stream.flush()
        sink.discarding = True
        sys.stdout = original
    if sink.failure:
        raise sink.failure
