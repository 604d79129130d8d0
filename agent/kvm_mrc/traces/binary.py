"""Traces of fixed-size, little-endian records."""

from collections.abc import Iterator
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from kvm_mrc.errors import UserError
from kvm_mrc.model.arrays import Bools
from kvm_mrc.model.offline.last_use import Pages
from kvm_mrc.traces.requests import (
    DISK_SECTORS,
    LARGEST_REQUEST_BYTES,
    Requests,
    cannot_expand,
    to_pages,
)

_RECORDS_AT_ONCE = 1 << 14
_RECORDS_TO_DETECT = 1000

_LAYOUTS: dict[str, np.dtype[np.void]] = {
    "u32": np.dtype([("id", "<u4")]),
    "u64": np.dtype([("id", "<u8")]),
    "oracleGeneral": np.dtype([("time", "<u4"), ("id", "<u8"), ("size", "<u4"), ("next", "<i8")]),
}
_VSCSI_FIELDS = {"names": ["version", "size", "id"], "formats": ["u1", "<u4", "<u8"]}
_VSCSI_LAYOUTS: dict[int, Any] = {
    1: {**_VSCSI_FIELDS, "offsets": [15, 4, 16], "itemsize": 32},
    2: {**_VSCSI_FIELDS, "offsets": [3, 8, 16], "itemsize": 40},
}

BINARY_FORMATS = ("oracleGeneral", "vscsi", "u32", "u64")


def detect_binary(head: bytes) -> str | None:
    """Name the format whose records these bytes look like. Raw ids look like anything."""
    for version, layout in _VSCSI_LAYOUTS.items():
        records = _first_records(head, np.dtype(layout))
        # Raw ids can match the version byte, but not with sizes in sectors too.
        if len(records) > 1 and (records["version"] == version).all():
            sizes = records["size"]
            if _mostly((sizes % 512 == 0) & (sizes > 0) & (sizes < 1 << 24), 0.5):
                return "vscsi"
    return "oracleGeneral" if _is_oracle(_first_records(head, _LAYOUTS["oracleGeneral"])) else None


def read_binary(name: str, head: bytes, stream: BinaryIO, expand: bool) -> Iterator[Pages]:
    """Yield the pages of a trace in one of `BINARY_FORMATS`."""
    if name == "vscsi":
        yield from _read_vscsi(head, stream, expand)
    elif expand:
        raise cannot_expand(name)
    else:
        for _, records in _read_records(name, stream, _LAYOUTS[name]):
            yield records["id"].astype(np.uint64, copy=False)


def _mostly(truths: Bools, share: float) -> bool:
    return bool(np.count_nonzero(truths) >= share * len(truths))


def _first_records(head: bytes, layout: np.dtype[np.void]) -> NDArray[np.void]:
    return np.frombuffer(head, layout, min(len(head) // layout.itemsize, _RECORDS_TO_DETECT))


def _is_oracle(records: NDArray[np.void]) -> bool:
    following = records["next"]
    never = (following == -1) | (following == -2) | (following == 2**63 - 1)
    return (
        len(records) > 0
        and bool((never | ((following >= 0) & (following < 2**40))).all())
        and _mostly(never | (following < 2**32), 0.9)
        and _mostly(records["time"][1:] >= records["time"][:-1], 0.9)
        and _mostly(records["size"] > 0, 0.5)
        # Wide raw ids repeat their upper half where the id's lower half and the size would be.
        and not ((records["id"] & np.uint64(0xFFFFFFFF)) == records["size"]).all()
    )


def _read_vscsi(head: bytes, stream: BinaryIO, expand: bool) -> Iterator[Pages]:
    def matches(version: int) -> float:
        records = _first_records(head, np.dtype(_VSCSI_LAYOUTS[version]))
        return int(np.count_nonzero(records["version"] == version)) / max(len(records), 1)

    version = max(_VSCSI_LAYOUTS, key=matches)
    for before, records in _read_records("vscsi", stream, np.dtype(_VSCSI_LAYOUTS[version])):
        bad = records["version"] != version
        if expand:
            bad |= records["size"] > LARGEST_REQUEST_BYTES
        if bad.any():
            raise UserError(
                f"record {before + bad.argmax() + 1} is not a vscsi request of at most 1 GiB",
                "check --format, or copy the file again",
            )
        sizes = records["size"].astype(np.uint64) if expand else None
        yield from to_pages(Requests(records["id"].astype(np.uint64), sizes), DISK_SECTORS)


def _read_records(
    name: str, stream: BinaryIO, layout: np.dtype[np.void]
) -> Iterator[tuple[int, NDArray[np.void]]]:
    """Yield batches of records, each with the number that came before it."""
    before = 0
    while data := stream.read(_RECORDS_AT_ONCE * layout.itemsize):
        count, extra = divmod(len(data), layout.itemsize)
        if extra:
            raise UserError(
                f"cut short in record {before + count + 1}, after {extra} of the "
                f"{layout.itemsize} bytes that {name} needs",
                "copy the file again, or check --format",
            )
        yield before, np.frombuffer(data, layout)
        before += count
