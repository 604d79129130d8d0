"""From a trace's requests to the pages that they reference."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kvm_mrc.errors import UserError
from kvm_mrc.model.arrays import PAGE_BYTES, Bools
from kvm_mrc.model.offline.last_use import Pages

SECTOR_BYTES = 512
LARGEST_REQUEST_BYTES = 1 << 30
MOST_REPEATS = 1_000_000
_MOST_PAGES_AT_ONCE = 1 << 16


@dataclass(frozen=True)
class Addressing:
    """What a format's ids mean."""

    unit_bytes: int | None = None
    """The distance from one id to the next, a power of two, or None where ids are mere names."""
    is_memory: bool = False
    """Memory addresses share their page. Each disk address is a page of its own, as in
    libCacheSim, until requests are expanded."""
    is_key: bool = False
    """A key may be any text, and has no neighbours."""


NAMES = Addressing()
KEYS = Addressing(is_key=True)
MEMORY = Addressing(1, is_memory=True)
DISK_BYTES = Addressing(1)
DISK_SECTORS = Addressing(SECTOR_BYTES)


class Request(NamedTuple):
    """An id, a size in bytes, how often it is repeated, and where its volume's pages start."""

    id: int
    size: int
    repeats: int
    base: int


class Requests(NamedTuple):
    """The same for many requests. What a trace does not use is None."""

    ids: Pages
    sizes: Pages | None = None
    repeats: Pages | None = None
    bases: Pages | None = None

    def put(self, index: int, request: Request) -> None:
        """Set one request."""
        for column, value in zip(self, request, strict=True):
            if column is not None:
                column[index] = value

    def where(self, kept: Bools) -> "Requests":
        """Return some of the requests."""
        ids, *others = self
        return Requests(ids[kept], *(None if other is None else other[kept] for other in others))


def cannot_expand(what: str) -> UserError:
    """Build the error for `--expand` on a trace that lacks what it needs."""
    return UserError(
        f"--expand needs each request's address and size, which {what} does not give",
        "leave --expand out",
    )


def to_pages(requests: Requests, addressing: Addressing) -> Iterator[Pages]:
    """Yield one page for each request or, given sizes, every page that it covers."""
    ids, sizes, repeats, bases = requests
    unit = addressing.unit_bytes or PAGE_BYTES
    firsts, ids_in_page = ids, np.uint64(max(PAGE_BYTES // unit, 1))
    if sizes is not None or addressing.is_memory:
        firsts = ids // ids_in_page if unit <= PAGE_BYTES else ids * np.uint64(unit // PAGE_BYTES)
    if bases is not None:
        firsts = firsts + bases
    if sizes is None and repeats is None:
        yield firsts
        return
    lengths = np.ones(len(ids), np.int64)
    if sizes is not None:
        first_bytes = (ids & ids_in_page - np.uint64(1)).astype(np.int64) * unit
        lengths += (first_bytes + np.maximum(sizes.astype(np.int64), 1) - 1) // PAGE_BYTES
    counts = lengths if repeats is None else lengths * repeats.astype(np.int64)
    ends = np.cumsum(counts)
    total = int(counts.sum())
    for start in range(0, total, _MOST_PAGES_AT_ONCE):
        positions = np.arange(start, min(start + _MOST_PAGES_AT_ONCE, total))
        request = np.searchsorted(ends, positions, "right")
        steps = positions - ends[request] + counts[request]
        if repeats is not None:
            steps %= lengths[request]
        yield firsts[request] + steps.astype(np.uint64)
