"""What the usual names of columns mean."""

import re
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

from kvm_mrc.base.units import parse_size
from kvm_mrc.model.arrays import PAGE_BYTES
from kvm_mrc.traces.requests import (
    DISK_BYTES,
    DISK_SECTORS,
    KEYS,
    LARGEST_REQUEST_BYTES,
    MEMORY,
    NAMES,
    SECTOR_BYTES,
)

_LONGEST_NAME = 200


def _words(text: str) -> tuple[str, ...]:
    return tuple(text.split())


def _joined(starts: str, endings: str) -> tuple[str, ...]:
    return tuple(start + ending for start in starts.split() for ending in endings.split())


_SECTORS = _words("lbn lba sector")
_PAGES = _words("page pageid pagenumber pfn gfn block blockid blocknumber")
_OBJECTS = _words("obj objid object objectid key")
_OFFSETS = _words("offset byteoffset")
_ADDRESSES = _words("address addr vaddr paddr")
_OTHER_SECTORS = _words("slba startlba startsector sectornumber sectoroffset")
_OTHER_PAGES = _words("vpn ppn lpn pgno pageno pagenum blockno blocknum blkno startblock")
_OTHER_OFFSETS = _words("iooffset fileoffset diskoffset")
_OTHER_ADDRESSES = _words("gpa gva va daddr") + _joined(
    "phys physical virt virtual mem memory data", "addr address"
)
_OTHER_OBJECTS = _words("cachekey anonymizedkey keyhash hash url uri item itemid")
_FILES = _words("file filename fileid filepath path pathname fname inode ino")

# Best first: beside a page, an offset is within it, and a plain "id" often numbers the rows.
ID_NAMES = (
    _SECTORS + _PAGES + _OBJECTS,
    _OFFSETS + _ADDRESSES,
    _OTHER_SECTORS + _OTHER_PAGES,
    _OTHER_OFFSETS + _OTHER_ADDRESSES,
    _OTHER_OBJECTS,
    ("id",),
)
OFFSET_NAMES = _OFFSETS + _OTHER_OFFSETS
USUAL_NAMES = frozenset(name for names in ID_NAMES for name in names)
ADDRESSING = {
    **dict.fromkeys(_SECTORS + _OTHER_SECTORS, DISK_SECTORS),
    **dict.fromkeys(_PAGES + _OTHER_PAGES, NAMES),
    **dict.fromkeys(_OBJECTS + _OTHER_OBJECTS + _FILES, KEYS),
    **dict.fromkeys(OFFSET_NAMES, DISK_BYTES),
    **dict.fromkeys(_ADDRESSES + _OTHER_ADDRESSES, MEMORY),
}

_LABELS = "id idx index uuid name path serial number num no nr"
_DISKS = "device dev disk drive volume vol lun asu nsid namespace vdisk blockdev blockdevice blkdev"
DISK_NAMES = _words(_DISKS) + _joined(_DISKS, _LABELS)
# Together they name a device. One alone is a kind of page fault.
DEVICE_NUMBER_NAMES = _words("major minor")
VOLUME_NAMES = (
    DISK_NAMES
    + _FILES
    + _joined("file inode", _LABELS)
    + _words("fd filehandle relfilenode spaceid tablespace tablespaceid")
)
HOST_NAMES = _words("host hostname hostid vm vmid vmname")
REPEAT_NAMES = _words("opcount repeat repeats repeatcount repetitions")
# Each of these could be a length, a number of repeats or neither.
COUNT_NAMES = _words("count cnt freq frequency times accesses numops nops")

# Bytes in one unit of each size column. A block is as large as the id says.
SIZE_UNITS: dict[str, int | None] = {
    **dict.fromkeys(_words("size bytes length len iosize"), 1),
    **dict.fromkeys(_words("nbytes numbytes reqsize requestsize requestiosize iolength"), 1),
    **{
        form.format(thing): unit
        for thing, unit in (("sector", SECTOR_BYTES), ("page", PAGE_BYTES), ("block", None))
        for form in _words("{}s n{}s num{}s nr{} nr{}s numberof{}s {}count")
    },
}
RUN_NAMES = tuple(name for name, unit in SIZE_UNITS.items() if unit in (None, PAGE_BYTES))

# What people call the columns of Tencent's trace, whose units are not the usual ones.
SYNONYMS = {
    "timestamp": _words("timestamp time ts"),
    "offset": ("offset",),
    "size": _words("size length len iosize"),
    "io_type": _words("iotype type op opcode operation rw"),
    "volume_id": DISK_NAMES,
}

_UNITS = {"byte": 1, "sector": SECTOR_BYTES, "page": PAGE_BYTES}
_UNITS |= {"kb": 1 << 10, "kib": 1 << 10, "mb": 1 << 20, "mib": 1 << 20}
_UNIT_ENDING = re.compile(rf"(.+?)(?:in)?({'|'.join(_UNITS)})s?")
_BLOCK_SIZE = re.compile(r"[(\[](?:in |x ?)?(\d+)[ -]?(?:([km])(?:i?b)?|b|bytes?)\b", re.I)
OTHER_NAMES = _words("op operation opcode type rw access time timestamp ts pid tid cpu ip pc")
_COLUMN_WORDS = USUAL_NAMES | {*VOLUME_NAMES, *REPEAT_NAMES, *SIZE_UNITS, *OTHER_NAMES}
_PROSE = frozenset(_words("a an and by for from is of on the this to trace traces with"))


class Name(NamedTuple):
    """A column's name, apart from what it says of its unit and base."""

    stem: str
    unit_bytes: int | None = None
    is_hex: bool = False


def plain_name(name: str) -> str:
    """Reduce a column's name so that `Obj ID`, `obj_id` and `# objId (hex)` are the same."""
    return re.sub(r"\(.*\)|\[.*\]|[\W_]", "", name[:_LONGEST_NAME].casefold())


def parse_name(name: str) -> Name:
    """Read a name such as `lba`, `size_kb`, `Offset (sectors)` or `addr_hex`."""
    whole, stem = re.sub(r"[\W_]", "", name[:_LONGEST_NAME].casefold()), plain_name(name)
    if whole.endswith("hex") and whole != "hex":
        return Name(stem.removesuffix("hex"), is_hex=True)
    if (stem in USUAL_NAMES or stem in SIZE_UNITS) and (unit := _stated_block(name)):
        return Name(stem, unit)
    if whole not in _COLUMN_WORDS and (found := _UNIT_ENDING.fullmatch(whole)):
        bare = found[1] if stem == whole else stem
        if bare in USUAL_NAMES or bare in SIZE_UNITS:
            return Name(bare, _UNITS[found[2]])
    return Name(stem)


def _stated_block(name: str) -> int | None:
    """Read the unit of `Offset (4K blocks)` or `size [512 B]`, where KB too is a power of two."""
    if found := _BLOCK_SIZE.search(name[:_LONGEST_NAME]):
        with suppress(ValueError):
            size = parse_size(found[1] + (found[2] or ""))
            return size if size.bit_count() == 1 and size <= LARGEST_REQUEST_BYTES else None
    return None


def is_prose(words: Sequence[str]) -> bool:
    """Tell whether these are the words of a title or a sentence."""
    return sum(word.lower() in _PROSE for word in words) > ("a" in words)


def names_columns(cells: Sequence[str]) -> bool:
    """Tell whether a row has a name that columns often have."""
    return not is_prose(cells) and any(parse_name(cell).stem in _COLUMN_WORDS for cell in cells)
