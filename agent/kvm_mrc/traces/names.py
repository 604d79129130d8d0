"""What the usual names of columns mean."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from kvm_mrc.model.arrays import PAGE_BYTES
from kvm_mrc.traces.requests import (
    DISK_BYTES,
    DISK_SECTORS,
    KEYS,
    MEMORY,
    NAMES,
    SECTOR_BYTES,
)

_LONGEST_NAME = 200


def _words(text: str) -> tuple[str, ...]:
    return tuple(text.split())


_SECTORS = _words("lbn lba sector")
_PAGES = _words("page pageid pagenumber pfn gfn block blockid blocknumber")
_OBJECTS = _words("obj objid object objectid key")
_OFFSETS = _words("offset byteoffset")
_ADDRESSES = _words("address addr vaddr paddr")
_OTHER_SECTORS = _words("slba startlba startsector sectornumber sectoroffset")
_OTHER_PAGES = _words("vpn ppn lpn pageno pagenum blockno blocknum blkno startblock")
_OTHER_OFFSETS = _words("iooffset fileoffset diskoffset")
_OTHER_ADDRESSES = _words("physaddr virtaddr physicaladdress virtualaddress memaddr gpa gva")
_OTHER_OBJECTS = _words("cachekey anonymizedkey keyhash hash url uri item itemid")
_FILES = _words("file filename fileid filepath path inode ino")

# Best first: beside a page, an offset is within it, and a plain "id" often numbers the rows.
ID_NAMES = (
    _SECTORS + _PAGES + _OBJECTS,
    _OFFSETS + _ADDRESSES,
    _OTHER_SECTORS + _OTHER_PAGES,
    _OTHER_OFFSETS + _OTHER_ADDRESSES,
    _OTHER_OBJECTS,
    ("id",),
)
USUAL_NAMES = frozenset(name for names in ID_NAMES for name in names)
ADDRESSING = {
    **dict.fromkeys(_SECTORS + _OTHER_SECTORS, DISK_SECTORS),
    **dict.fromkeys(_PAGES + _OTHER_PAGES, NAMES),
    **dict.fromkeys(_OBJECTS + _OTHER_OBJECTS + _FILES, KEYS),
    **dict.fromkeys(_OFFSETS + _OTHER_OFFSETS, DISK_BYTES),
    **dict.fromkeys(_ADDRESSES + _OTHER_ADDRESSES, MEMORY),
}

VOLUME_NAMES = _FILES + tuple(
    thing + ending
    for thing in _words("device dev disk drive volume vol lun asu nsid major minor")
    for ending in ("", "id", "name", "number", "num", "no")
)
HOST_NAMES = _words("host hostname hostid vm vmid vmname")
REPEAT_NAMES = _words("opcount repeat repeats repeatcount repetitions")
# Each of these could be a length, a number of repeats or neither.
COUNT_NAMES = _words("count cnt freq frequency times")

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

_UNITS = {"byte": 1, "sector": SECTOR_BYTES, "page": PAGE_BYTES}
_UNITS |= {"kb": 1 << 10, "kib": 1 << 10, "mb": 1 << 20, "mib": 1 << 20}
_UNIT_ENDING = re.compile(rf"(.+?)(?:in)?({'|'.join(_UNITS)})s?")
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
    if whole not in _COLUMN_WORDS and (found := _UNIT_ENDING.fullmatch(whole)):
        bare = found[1] if stem == whole else stem
        if bare in USUAL_NAMES or bare in SIZE_UNITS:
            return Name(bare, _UNITS[found[2]])
    return Name(stem)


def is_prose(words: Sequence[str]) -> bool:
    """Tell whether these are the words of a title or a sentence."""
    return sum(word.lower() in _PROSE for word in words) > ("a" in words)


def names_columns(cells: Sequence[str]) -> bool:
    """Tell whether a row has a name that columns often have."""
    return not is_prose(cells) and any(parse_name(cell).stem in _COLUMN_WORDS for cell in cells)
