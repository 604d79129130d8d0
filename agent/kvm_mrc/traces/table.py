"""Reads the rows of any text trace. `parse_line` is the definition, `parse_block` its shortcut."""

import re
from contextlib import suppress

import numpy as np

from kvm_mrc.model.arrays import Bools, Ints
from kvm_mrc.model.offline.last_use import Pages
from kvm_mrc.traces.cells import Cells, find_cells, split_cells, split_leniently, used_width
from kvm_mrc.traces.filters import IGNORED, UNKNOWN, WANTED, CellJudge
from kvm_mrc.traces.keys import ALL_BITS, hash_key, hash_keys, hash_number, hash_numbers
from kvm_mrc.traces.lines import Block
from kvm_mrc.traces.numbers import BadLineError, is_text, parse_number, parse_numbers, quote
from kvm_mrc.traces.reading import Reading
from kvm_mrc.traces.requests import (
    KEYS,
    LARGEST_REQUEST_BYTES,
    MOST_REPEATS,
    Request,
    Requests,
)
from kvm_mrc.traces.rows import NO_REQUEST, Parsed

_TOTAL = re.compile(r"(grand |sub)?totals?:?|sum:?", re.I)
_TOTAL_STARTS = [int.from_bytes(word, "little") for word in (b"tot", b"sum", b"sub", b"gra")]
_REMARK_STARTS = [int.from_bytes(word, "little") for word in (b"SB ", b"Nam", b"dty")]
# With one of these at its start or end, a cell may be a remark or need trimming.
_IS_ODD_EDGE = np.array([not 32 < byte < 127 for byte in range(256)])
_IS_ODD_START = _IS_ODD_EDGE | np.isin(np.arange(256), list(b'#=*`",;|+'))


class TableRows:
    """The requests of a table, as its `Reading` says."""

    def __init__(self, reading: Reading) -> None:
        self._reading, self._shape, self._ids = reading, reading.shape, reading.ids
        self.first_line, self.header_line = self._shape.first_line, self._shape.header_line
        self.addressing = self._ids.addressing
        self._layout = layout = reading.layout
        self._judges = [CellJudge(rule) for rule in reading.filters]
        self._extra_cells = layout.extra_cells if layout else "refused"
        self._stray_prefix = layout.stray_prefix if layout else ""
        self._least_cells = self._shape.width
        if layout and layout.gaps and self._extra_cells != "refused":
            used = [self._ids.column, reading.size_column, reading.repeat_column]
            used += [volume.column for volume in reading.volumes]
            self._least_cells = max(1, *(column + 1 for column in used if column is not None))
        elif layout and self._extra_cells == "after" and not self._shape.header:
            self._least_cells = len(layout.columns.split())
        # The first volume's ids stay as they are, and each other's start at a random place.
        self._first_volume = 0
        with suppress(IndexError, BadLineError):
            self._first_volume = self._volume(self._shape.first_rows[0])

    def parse_line(self, line: str) -> Request | None:
        """Return a line's request, `NO_REQUEST` for another event, or None for any other line."""
        cells, layout = self._split(line), self._layout
        if self._is_heading(line, cells):
            return None
        for judge in self._judges:
            verdict = judge.judge(cells[judge.column] if judge.column < len(cells) else "")
            if verdict == IGNORED:
                return NO_REQUEST
            if verdict == UNKNOWN and layout:
                raise BadLineError(f"{quote(line)} is not a line of {layout.title}", layout.remedy)
        self._check_width(line, cells)
        if _TOTAL.fullmatch(cells[0]) and (self._ids.column or self._ids.spelling != "text"):
            raise BadLineError(f"{quote(line)} is a total, not a request", "remove the line")

        reading, size, repeats, base = self._reading, self._reading.size_unit or 0, 1, 0
        page = self._parse_id(cells[self._ids.column])
        if reading.volumes:
            if not all(cells[volume.column] for volume in reading.volumes):
                raise BadLineError(
                    "the cell that names the disk or file is empty",
                    "fill it in, or give --volume-column none if all rows are of one",
                )
            base = (self._volume(cells) - self._first_volume) & ALL_BITS
        if reading.size_column is not None:
            size *= parse_number(cells[reading.size_column], "the size")
            if size > LARGEST_REQUEST_BYTES:
                raise BadLineError(f"a request of {size:,} bytes is above the limit of 1 GiB")
        if reading.repeat_column is not None:
            repeats = parse_number(cells[reading.repeat_column], "the repeat count")
            if repeats > MOST_REPEATS:
                raise BadLineError(f"{repeats:,} repeats are above the limit of {MOST_REPEATS:,}")
        return Request(page, size, repeats, base)

    def _split(self, line: str) -> list[str]:
        delimiter = self._shape.delimiter
        if self._extra_cells != "in the id":
            return split_cells(
                self._layout.without_preamble(line) if self._layout else line, delimiter
            )
        cells, first = split_leniently(line, delimiter), self._ids.column
        last = first + max(used_width(cells) - self._shape.width, 0)
        return [*cells[:first], delimiter.join(cells[first : last + 1]), *cells[last + 1 :]]

    def _is_heading(self, line: str, cells: list[str]) -> bool:
        if (layout := self._layout) and layout.gaps:
            is_banner = layout.banner and re.fullmatch(layout.banner, " ".join(cells))
            return bool(is_banner or (layout.chatter and re.match(layout.chatter, cells[0])))
        return cells[: self._shape.width] == self._shape.header

    def _check_width(self, line: str, cells: list[str]) -> None:
        width = self._shape.width
        too_many = self._extra_cells == "refused" and used_width(cells) > width
        if too_many or len(cells) < self._least_cells:
            if width == 1 and not self._layout:  # 1,234 is better explained as a bad number.
                parse_number(line.strip(), "the id")
            amount = "more" if too_many else "fewer"
            raise BadLineError(
                f"{quote(line)} has {amount} cells than the table's {width}",
                self._layout.remedy if self._layout else "fix or remove the line",
            )

    def _parse_id(self, cell: str) -> int:
        if cell and self._ids.spelling == "text":
            return hash_key(cell)
        if cell == "(nil)" and self.addressing.is_memory:  # How C's %p prints 0.
            return 0
        if self._stray_prefix and cell.startswith(self._stray_prefix):
            cell = "0x" + cell.removeprefix(self._stray_prefix)
        try:
            return parse_number(cell, "the id", self._ids.spelling == "hex")
        except BadLineError as error:
            is_key = is_text(cell) or re.fullmatch(r"-\d+", cell)
            if is_key and self.addressing == KEYS:
                return hash_key(cell)
            if self.addressing == KEYS and cell:
                error.remedy += ", or give --unit key to compare the ids as they are written"
            elif self._ids.spelling == "number" and re.fullmatch("[0-9a-fA-F]{1,16}", cell):
                error.remedy += ", or give --hex if the whole column is hexadecimal"
            elif is_key and not self.addressing.unit_bytes:
                error.remedy += ", or give --unit key if the ids may be any text"
            raise

    def _volume(self, cells: list[str]) -> int:
        seed = 0
        for volume in self._reading.volumes:
            cell = cells[volume.column]
            if volume.is_numbered and (self._layout or not is_text(cell)):
                seed = hash_number(parse_number(cell, "the number of the disk or file"), seed)
            else:
                seed = hash_key(cell, seed, volume.fold_case)
        return seed

    def parse_block(self, block: Block) -> Parsed:
        """Read the lines that are plainly requests, and mark those that are plainly not."""
        reading, cells = self._reading, find_cells(block, self._shape.delimiter)
        valid, ignored = self._judge(block, cells)
        if self._extra_cells in ("after", "before"):
            valid &= cells.counts >= self._least_cells
        else:
            valid &= cells.counts == self._shape.width
        ids = self._parse_ids(block, *cells.span(self._ids.column), valid)

        bases = sizes = repeats = None
        for volume in reading.volumes:
            starts, ends = cells.span(volume.column)
            if volume.is_numbered:
                numbers, is_number = parse_numbers(block, starts, ends)
                valid &= is_number
                bases = hash_numbers(numbers, bases)
            else:
                valid &= _is_trimmed(block, starts, ends)
                bases = hash_keys(block, starts, np.where(valid, ends, 0), bases, volume.fold_case)
        if bases is not None:
            bases -= np.uint64(self._first_volume)
        if reading.size_unit:
            sizes = np.full(len(ids), reading.size_unit, np.uint64)
            if reading.size_column is not None:
                most = LARGEST_REQUEST_BYTES // reading.size_unit
                sizes *= _parse_counts(block, cells, reading.size_column, most, valid)
        if reading.repeat_column is not None:
            repeats = _parse_counts(block, cells, reading.repeat_column, MOST_REPEATS, valid)
        return Parsed(Requests(ids, sizes, repeats, bases), valid, ignored)

    def _judge(self, block: Block, cells: Cells) -> tuple[Bools, Bools]:
        """Tell which lines may be requests, and which are a tool's other events."""
        valid, ignored = cells.counts > 0, np.zeros(len(block.starts), bool)
        if self._layout and self._layout.preamble:
            valid[:] = False
        # Comments and totals can have a good cell in the right column.
        if self._ids.column or self._ids.spelling == "text":
            valid &= self._starts_plainly(block, *cells.span(0))
        for judge in self._judges:
            starts, ends = cells.span(judge.column)
            is_judged = valid & (cells.counts > judge.column)
            verdicts = judge.judge_all(block, starts, np.where(is_judged, ends, starts + 1))
            ignored |= is_judged & (verdicts == IGNORED)
            valid = is_judged & (verdicts == WANTED)
        return valid, ignored

    def _starts_plainly(self, block: Block, starts: Ints, ends: Ints) -> Bools:
        first = block.at(starts)
        if first.min() >= ord("0") and first.max() <= ord("9"):
            return np.ones(len(starts), bool)
        if self._layout and self._layout.chatter:
            return (first >= ord("0")) & (first <= ord("9"))
        plain: Bools = ~_IS_ODD_START.take(first)
        if (ends - starts).max() < 2:
            return plain
        letters = block.words(starts).astype(np.uint32) & np.uint32(0xFFFFFF)
        for word in _REMARK_STARTS:
            plain &= letters != word
        plain &= letters & np.uint32(0xFFFF) != int.from_bytes(b"--", "little")
        letters |= np.uint32(0x202020)
        for word in _TOTAL_STARTS:
            plain &= letters != word
        return plain

    def _parse_ids(self, block: Block, starts: Ints, ends: Ints, valid: Bools) -> Pages:
        """Return the ids, and clear `valid` where one is not plain."""
        if self._ids.spelling == "text":
            valid &= _is_trimmed(block, starts, ends)
            ids = hash_keys(block, starts, np.where(valid, ends, 0))
            if self._shape.header:
                valid &= ids != np.uint64(hash_key(self._shape.header[self._ids.column]))
            return ids
        ids, is_number = parse_numbers(block, starts, ends, self._ids.spelling == "hex")
        valid &= is_number
        if self._stray_prefix:
            valid &= ~block.has(starts, self._stray_prefix.encode())
        return ids


def _is_trimmed(block: Block, starts: Ints, ends: Ints) -> Bools:
    is_odd = _IS_ODD_EDGE.take(block.at(starts)) | _IS_ODD_EDGE.take(block.at(ends - 1))
    trimmed: Bools = (ends > starts) & ~is_odd
    return trimmed


def _parse_counts(block: Block, cells: Cells, column: int, most: int, valid: Bools) -> Pages:
    """Return a column's numbers, and clear `valid` where one is not plain or is too large."""
    counts, is_number = parse_numbers(block, *cells.span(column))
    valid &= is_number & (counts <= most)
    return counts
