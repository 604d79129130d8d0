"""Locks an image as QEMU does (block/file-posix.c), so that each keeps the other out.

QEMU takes only shared locks, of one byte each. Byte 100 + N says that it uses permission N, and
byte 200 + N that it lets nobody else use it. An opener takes its own bytes, then looks at others'.
"""

import errno
import fcntl
import os
import struct

_USED, _UNSHARED = 100, 200
_CONSISTENT_READ, _WRITE, _RESIZE = 0, 1, 3
# struct flock: type, whence, start, length, pid.
_FLOCK = struct.Struct("hhqqi4x")


def lock_image(descriptor: int, *, read_only: bool) -> None:
    """Keep out every other writer for as long as the file is open, or raise OSError."""
    used = [_CONSISTENT_READ] if read_only else [_CONSISTENT_READ, _WRITE]
    unshared = [_WRITE, _RESIZE]
    for byte in [_USED + n for n in used] + [_UNSHARED + n for n in unshared]:
        _control(descriptor, fcntl.F_OFD_SETLK, fcntl.F_RDLCK, byte)
    for byte in [_UNSHARED + n for n in used] + [_USED + n for n in unshared]:
        if _control(descriptor, fcntl.F_OFD_GETLK, fcntl.F_WRLCK, byte) != fcntl.F_UNLCK:
            raise OSError(errno.EAGAIN, "another process is using it")


def _control(descriptor: int, command: int, kind: int, byte: int) -> int:
    result = fcntl.fcntl(descriptor, command, _FLOCK.pack(kind, os.SEEK_SET, byte, 1, 0))
    return int(_FLOCK.unpack(result)[0])
