"""The loop that all text formats share: plain lines in bulk, the others one by one."""

import re
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple, Protocol

import numpy as np

from kvm_mrc.errors import UserError
from kvm_mrc.model.arrays import Bools
from kvm_mrc.model.offline.last_use import Pages
from kvm_mrc.traces.lines import Block
from kvm_mrc.traces.numbers import BadLineError, quote
from kvm_mrc.traces.requests import Addressing, Request, Requests, to_pages

MOST_TITLE_LINES = 20
NO_REQUEST = Request(0, 0, 0, 0)
"""An event that a tool logs among its requests, and that is passed over in silence."""

_BLANK = re.compile(r'[\s,;|"]*')
# Comments, the markers of LIRS traces, valgrind's own output, the fences of pasted text, the rules
# of a printed table and pandas's line under a Series. A spreadsheet's #N/A, #REF! or ##### stands
# where a value was, so it is no comment.
_REMARK = re.compile(
    r'[\s"]*(#(?!N/A|[A-Z/0]+[!?]|#+[\s"]*([,;\t]|$))|==\d+==|```|--\d+--'
    r"|(\|[ :]*|\+)?---[-+|: ]*$|(Name: [^,]*, )?dtype: "
    r'|(\*|SB [0-9a-f]+)[\s,;"]*$)'
)


class Parsed(NamedTuple):
    """A request for each line of a block, good where `valid`. `ignored` lines hold none."""

    requests: Requests
    valid: Bools
    ignored: Bools


class RowFormat(Protocol):
    """How lines hold requests. `parse_line` is the definition; `parse_block` is its shortcut."""

    addressing: Addressing
    first_line: int
    """Lines before this one are titles, but for the header."""
    header_line: int | None

    def parse_block(self, block: Block) -> Parsed:
        """Read the lines that are plainly requests."""

    def parse_line(self, line: str) -> Request | None:
        """Return a line's request, or None for a line such as a repeat of the header."""


def is_blank(line: str) -> bool:
    """Tell whether a line is empty, or a row of empty cells."""
    return bool(_BLANK.fullmatch(line))


def is_remark(line: str) -> bool:
    """Tell whether a line is a comment or a marker."""
    return bool(_REMARK.match(line))


def read_rows(
    blocks: Iterable[Block], rows: RowFormat, warn: Callable[[str], None]
) -> Iterator[Pages]:
    """Yield the pages of every request, then `warn` of any lines that were not one."""
    skipped, first_skipped = 0, ""
    for block in blocks:
        requests, valid, ignored = rows.parse_block(block)
        valid[: max(rows.first_line - block.first_line, 0)] = False
        for index in np.flatnonzero(~valid & ~ignored & (block.ends > block.starts)).tolist():
            number, line = block.first_line + index, block.line(index)
            if number == rows.header_line or not line.strip():
                continue
            if (request := _parse(rows, line, number)) is None:
                skipped += 1
                first_skipped = first_skipped or f"line {number}, {quote(line)}"
            elif request is not NO_REQUEST:
                requests.put(index, request)
                valid[index] = True
        yield from to_pages(requests.where(valid), rows.addressing)
    if skipped == 1:
        warn(f"skipped a line that holds no request: {first_skipped}")
    elif skipped:
        warn(f"skipped {skipped:,} lines that hold no request, from {first_skipped}")


def _parse(rows: RowFormat, line: str, number: int) -> Request | None:
    if number < rows.first_line or is_blank(line) or is_remark(line):
        return None
    try:
        return rows.parse_line(line)
    except BadLineError as error:
        raise UserError(f"line {number}: {error.cause}", error.remedy) from error
