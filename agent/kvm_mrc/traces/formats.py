"""Tell a trace's format, and hand it to the right reader."""

import re
from collections.abc import Callable, Iterator
from typing import BinaryIO, NamedTuple

from kvm_mrc.errors import UserError
from kvm_mrc.model.offline.last_use import Pages
from kvm_mrc.traces.binary import BINARY_FORMATS, detect_binary, read_binary
from kvm_mrc.traces.layouts import TEXT_FORMATS
from kvm_mrc.traces.lines import detect_encoding, read_blocks
from kvm_mrc.traces.options import Options, no_columns

FORMATS = ("recording", *TEXT_FORMATS, *BINARY_FORMATS)

_RECORDING_MAGIC = b"KVMMRC\r\n"
_CONTAINERS = (
    (rb"PK\x03\x04|\xd0\xcf\x11\xe0", "a workbook or zip archive", "save it as CSV, or unpack it"),
    (rb"(?s).{257}ustar", "a tar archive", "unpack it and name the trace inside"),
    (rb"PERFILE2", "perf's own data", "give the output of 'perf script -F addr'"),
    (rb"\x07tae", "blktrace's own data", "give the output of blkparse"),
)


class Trace(NamedTuple):
    """A trace's pages in batches, and one line that says how it is read."""

    batches: Iterator[Pages]
    read_as: str


def is_recording(head: bytes) -> bool:
    """Tell whether the input was written by `kvm-mrc record`."""
    return head.startswith(_RECORDING_MAGIC)


def read_trace(
    head: bytes, stream: BinaryIO, options: Options, warn: Callable[[str], None]
) -> Trace:
    """Start on a trace that begins with `head`, detecting its format if that is not named."""
    name = options.format_name
    if not head:
        raise UserError("it is empty", "give a trace with at least one request")
    if name not in BINARY_FORMATS:
        for magic, kind, remedy in _CONTAINERS:
            if re.match(magic, head):
                raise UserError(f"it is {kind}", remedy)
        if encoding := detect_encoding(head):
            # Imported here because it would add a twentieth to a sampled run on binary records.
            from kvm_mrc.traces.text import read_text

            return Trace(*read_text(read_blocks(stream, encoding), options, warn))
        if name:
            raise UserError(f"it is binary data, not {name} text", "check --format")

    name = name or detect_binary(head)
    if name is None:
        raise UserError(
            "cannot tell the format of this binary data",
            "if it is a trace, give --format u32, u64, oracleGeneral or vscsi",
        )
    if flags := options.table_flags():
        raise no_columns(flags[0], name)
    pages = "expanded by its size" if options.expand else "one page"
    read_as = f"binary records ({name}): each request is {pages}"
    return Trace(read_binary(name, head, stream, options.expand), read_as)
