"""A file or pipe as plain bytes, whatever it is compressed with."""

import bz2
import errno
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Callable
from typing import Any, BinaryIO

from kvm_mrc.errors import UserError

HEAD_BYTES = 1 << 18

# zstd and zlib report it as they do damage. Error -4 is zlib's Z_MEM_ERROR.
_NO_MEMORY = re.compile(r"memory|alloc|^Error -4 ", re.I)

Read = Callable[[memoryview], int]
"""Fills the start of a buffer and returns how many bytes it wrote: 0 at the end."""


class UnpackingMemoryError(MemoryError):
    """A decompressor's window does not fit. Readers would take a UserError for damage."""


def open_stream(
    file: io.BufferedIOBase, on_read: Callable[[int], None] = lambda count: None
) -> tuple[bytes, BinaryIO]:
    """Return the first bytes of the decompressed input, and all of it as a stream.

    `on_read` hears of each read from `file`. Nothing seeks, so pipes work.
    """

    def read_file(buffer: memoryview) -> int:
        try:
            count = file.readinto(buffer)
        except OSError as error:
            if error.errno == errno.ENOMEM:
                raise MemoryError from error
            raise UserError(f"reading failed: {error.strerror}", "check the file") from error
        on_read(count)
        return count

    head, stream = _look_ahead(read_file)
    for name, magic, opener in _COMPRESSIONS:
        if re.match(magic, head):
            return _look_ahead(_decompressing(name, opener(stream)))
    return head, stream


class _Replay(io.RawIOBase):
    """Gives back bytes that were read ahead, then the rest."""

    def __init__(self, head: bytes, read: Read) -> None:
        self._head = memoryview(head)
        self._read = read

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        if not self._head:
            return self._read(buffer)
        count = min(len(buffer), len(self._head))
        buffer[:count] = self._head[:count]
        self._head = self._head[count:]
        return count


def _look_ahead(read: Read) -> tuple[bytes, BinaryIO]:
    buffer = memoryview(bytearray(HEAD_BYTES))
    filled = 0
    while filled < HEAD_BYTES and (count := read(buffer[filled:])):
        filled += count
    head = bytes(buffer[:filled])
    # A terminal would wait for a second end of input if it were read again.
    rest = read if filled == HEAD_BYTES else lambda buffer: 0
    return head, io.BufferedReader(_Replay(head, rest))


def _decompressing(name: str, source: io.BufferedIOBase) -> Read:
    def read(buffer: memoryview) -> int:
        try:
            return source.readinto(buffer)
        except EOFError as error:
            raise UserError(f"the {name} data is cut short", "copy the file again") from error
        except (MemoryError, OSError, lzma.LZMAError, zlib.error) as error:
            if isinstance(error, MemoryError) or _NO_MEMORY.search(str(error)):
                raise UnpackingMemoryError(f"while unpacking the {name} data") from error
            raise UserError(
                f"the {name} data is damaged ({error})", "copy the file again"
            ) from error

    return read


def _open_zstd(stream: BinaryIO) -> io.BufferedIOBase:
    try:
        from kvm_mrc.traces.zstd import ZstdReader
    except ModuleNotFoundError as error:
        raise UserError(
            "zstd input needs the zstandard module",
            "run 'pip install zstandard' or 'apt install python3-zstandard'",
        ) from error
    return io.BufferedReader(ZstdReader(stream))


_COMPRESSIONS: tuple[tuple[str, bytes, Callable[[BinaryIO], io.BufferedIOBase]], ...] = (
    ("gzip", rb"\x1f\x8b\x08", lambda stream: gzip.GzipFile(fileobj=stream, mode="rb")),
    ("xz", rb"\xfd7zXZ\x00", lzma.LZMAFile),
    ("bzip2", rb"BZh[1-9]1AY&SY", bz2.BZ2File),
    # The second form is the skippable frame that pzstd writes first.
    ("zstd", rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18", _open_zstd),
)
