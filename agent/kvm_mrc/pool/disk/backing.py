"""The file or block device that holds a disk's real contents."""

import ctypes
import errno
import fcntl
import os
import stat
import struct
from collections.abc import Iterator

_KEEP_SIZE, _PUNCH_HOLE, _ZERO_RANGE = 0x01, 0x02, 0x10
_BLKDISCARD = 0x1277
# A device answers EINVAL to a range that is not aligned to its sectors.
_UNSUPPORTED = (errno.EOPNOTSUPP, errno.ENOSYS, errno.ENODEV, errno.ENOTTY, errno.EINVAL)
_ZEROES = memoryview(bytes(1 << 20))

# The os module has no fallocate that takes a mode.
_fallocate = ctypes.CDLL(None, use_errno=True).fallocate
_fallocate.argtypes = (ctypes.c_int, ctypes.c_int, ctypes.c_int64, ctypes.c_int64)


class Backing:
    """Keeps what it reads out of the host's page cache, so that the pool has the only copy."""

    def __init__(self, descriptor: int) -> None:
        self._descriptor = descriptor
        self.size = os.lseek(descriptor, 0, os.SEEK_END)
        self.is_device = stat.S_ISBLK(os.fstat(descriptor).st_mode)
        self._read_only = fcntl.fcntl(descriptor, fcntl.F_GETFL) & os.O_ACCMODE == os.O_RDONLY
        os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_RANDOM)

    def outside_version(self) -> int:
        """Return a number that changes when another process writes to a read-only image."""
        return os.fstat(self._descriptor).st_ctime_ns if self._read_only else 0

    def read(self, offset: int, count: int) -> bytes:
        """Read exactly `count` bytes."""
        data = b""
        while len(data) < count:
            if not (more := os.pread(self._descriptor, count - len(data), offset + len(data))):
                raise OSError(errno.EIO, "the backing file has become shorter")
            data += more
        os.posix_fadvise(self._descriptor, offset, count, os.POSIX_FADV_DONTNEED)
        return data

    def write(self, offset: int, data: memoryview) -> None:
        """Hand all of `data` to the kernel, where it outlives this process."""
        done = 0
        while done < len(data):
            done += os.pwrite(self._descriptor, data[done:], offset + done)

    def zero(self, offset: int, count: int, may_trim: bool) -> None:
        """Make a range read as zeroes. Unless it `may_trim`, the range stays allocated."""
        if may_trim and self._allocate(_PUNCH_HOLE, offset, count):
            return
        if not self._allocate(_ZERO_RANGE, offset, count):
            for done in range(0, count, len(_ZEROES)):
                self.write(offset + done, _ZEROES[: count - done])

    def trim(self, offset: int, count: int) -> None:
        """Free a range's storage, if the image can."""
        if not self.is_device:
            self._allocate(_PUNCH_HOLE, offset, count)
            return
        try:
            fcntl.ioctl(self._descriptor, _BLKDISCARD, struct.pack("QQ", offset, count))
        except OSError as error:
            if error.errno not in _UNSUPPORTED:
                raise

    def extents(self, offset: int, count: int) -> Iterator[tuple[int, int, bool]]:
        """Yield the start and length of each run that covers a range, and whether it is a hole."""
        end = offset + count
        while offset < end:
            data = self._seek(offset, os.SEEK_DATA, unknown=offset)
            is_hole = data > offset
            stop = data if is_hole else self._seek(offset, os.SEEK_HOLE, unknown=end)
            # A hole may have been punched between the two seeks. To call it data is always safe.
            stop = min(stop, end) if stop > offset else end
            yield offset, stop - offset, is_hole
            offset = stop

    def flush(self) -> None:
        """Make every finished write outlive a power failure."""
        os.fdatasync(self._descriptor)

    def drop_host_cache(self) -> None:
        """Make later reads and partial writes start from the storage. Dirty pages stay."""
        os.posix_fadvise(self._descriptor, 0, 0, os.POSIX_FADV_DONTNEED)

    def _allocate(self, mode: int, offset: int, count: int) -> bool:
        """Return False if the image has no such mode."""
        while _fallocate(self._descriptor, mode | _KEEP_SIZE, offset, count):
            if (number := ctypes.get_errno()) in _UNSUPPORTED:
                return False
            if number != errno.EINTR:
                raise OSError(number, os.strerror(number))
        return True

    def _seek(self, offset: int, whence: int, unknown: int) -> int:
        try:
            return os.lseek(self._descriptor, offset, whence)
        except OSError as error:
            return self.size if error.errno == errno.ENXIO else unknown
