"""What the probes in ebpf/disk.c report, and what reading a guest's content adds."""

from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

# A block is a file descriptor above a sector, and a page is QEMU's address of it over 4096.
SECTOR_BYTES, SECTOR_BITS, PAGE_SECTORS = 512, 48, 8

# `clock` counts the pages that the VM has moved. `age` counts the steps a block has been cached.
# `same_page` marks a write from the page that the block last moved through.
RECORD = np.dtype(
    [
        ("block", "i8"),
        ("page", "i8"),
        ("extra", "u8"),
        ("clock", "u4"),
        ("kind", "u1"),
        ("age", "u1"),
        ("same_page", "?"),
    ]
)
Records = NDArray[np.void]


class Seen(IntEnum):
    """All but `CHANGED` are the kernel's values."""

    READ = 0
    WRITTEN = 1
    REUSED_BY_READ = 2
    REUSED_BY_WRITE = 3
    DISCARDED = 4
    BITMAP_MOVED = 5
    FREED = 6
    CHANGED = 7
    # These are about a frame whose accesses are sampled. Their `extra` is the time.
    FRAME_READ = 8
    FRAME_WRITTEN = 9
    FRAMES_DISCARDED = 10  # `block` of them


def no_records(count: int = 0) -> Records:
    """Return zeroed records."""
    return np.zeros(count, RECORD)


def block_at(fd: int, offset: int) -> int:
    """Name the block at a byte offset of an open disk."""
    return fd << SECTOR_BITS | offset // SECTOR_BYTES
