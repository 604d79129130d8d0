"""Lines cut into cells: one line, or a block of them at once."""

import csv
import re

import numpy as np

from kvm_mrc.model.arrays import Bools, Ints
from kvm_mrc.traces.lines import Block
from kvm_mrc.traces.numbers import BadLineError

# Any run of these characters parts two cells. A spreadsheet turns a tool's blanks into the others.
BLANKS = ' \t"'
LOOSE = ' \t",;|'
WHOLE_LINE = "\n"

_RUNS = {gaps: re.compile(f"[^{gaps}]+") for gaps in (BLANKS, LOOSE)}
_MOST_PADDING = 20


def split_cells(line: str, delimiter: str) -> list[str]:
    """Split a line into trimmed cells."""
    if delimiter in _RUNS:
        return _RUNS[delimiter].findall(line)
    if delimiter == WHOLE_LINE:
        cell = line.strip()
        return [cell[1:-1].strip() if len(cell) > 1 and cell[0] == cell[-1] == '"' else cell]
    cells = line.split(delimiter)
    if '"' in line:
        # The reader keeps the newline only inside a quote that is still open.
        cells = next(csv.reader([line + "\n"], delimiter=delimiter, skipinitialspace=True))
        if cells[-1].endswith("\n"):
            raise BadLineError("a quote is not closed", "keep each row on one line")
    return [cell.strip() for cell in cells]


def split_leniently(line: str, delimiter: str) -> list[str]:
    """Split a line, taking a quote that is not closed for an ordinary character."""
    try:
        return split_cells(line, delimiter)
    except BadLineError:
        return [cell.strip() for cell in line.split(delimiter)]


def used_width(cells: list[str]) -> int:
    """Count cells up to the last that holds something."""
    return next((index + 1 for index in reversed(range(len(cells))) if cells[index]), 0)


class DelimitedCells:
    """Where the cells of a block's lines lie. A line with odd quotes has a count of 0."""

    def __init__(self, block: Block, delimiter: str) -> None:
        self._block = block
        is_edge = (block.data == ord(delimiter)) | (block.data == ord("\n"))
        self._edges = np.concatenate(([-1], np.flatnonzero(is_edge)))
        lasts = np.flatnonzero(block.at(self._edges[1:]) == ord("\n")) + 1
        self._firsts = np.concatenate(([0], lasts[:-1]))
        self.counts: Ints = lasts - self._firsts
        self._has_spaces = bool((block.data == ord(" ")).any())
        self._has_quotes = bool((block.data == ord('"')).any())
        if self._has_quotes:
            self.counts *= self._quotes_only_wrap_cells()

    def span(self, column: int) -> tuple[Ints, Ints]:
        """Return where a column's cells start and end, in the lines that have it."""
        starts = self._edges.take(self._firsts + column, mode="clip") + 1
        ends = self._edges.take(self._firsts + column + 1, mode="clip")
        if self._has_quotes:
            quoted = self._block.has(starts, b'"')
            starts, ends = starts + quoted, ends - quoted
        for _ in range(_MOST_PADDING * self._has_spaces):
            before, after = self._block.has(starts, b" "), self._block.has(ends - 1, b" ")
            if not (before.any() or after.any()):
                break
            starts, ends = starts + before, ends - after
        return starts, ends

    def _quotes_only_wrap_cells(self) -> Bools:
        block, starts, lasts = self._block, self._edges[:-1] + 1, self._edges[1:] - 1
        wrapped = block.has(starts, b'"') & block.has(lasts, b'"') & (lasts > starts)
        quotes = np.add.reduceat(block.data == ord('"'), block.starts, dtype=np.int64)
        only: Bools = quotes == 2 * np.add.reduceat(wrapped, self._firsts, dtype=np.int64)
        return only


class SpacedCells:
    """The same for cells that are parted by runs of `gaps`."""

    def __init__(self, block: Block, gaps: str) -> None:
        is_gap = np.ones(len(block.data) + 1, bool)
        np.equal(block.data, ord("\n"), out=is_gap[1:])
        for gap in gaps:
            is_gap[1:] |= block.data == ord(gap)
        # Starts and ends take turns.
        edges = np.flatnonzero(is_gap[1:] != is_gap[:-1])
        self._edges = edges if len(edges) else np.zeros(2, np.int64)
        self._firsts = self._first_edges(block, edges)
        self.counts: Ints = np.diff(self._firsts, append=len(edges)) >> 1

    def span(self, column: int) -> tuple[Ints, Ints]:
        """Return where a column's cells start and end. Column -1 is each line's last."""
        at = self._firsts + 2 * (column if column >= 0 else self.counts + column)
        return self._edges.take(at, mode="clip"), self._edges.take(at + 1, mode="clip")

    @staticmethod
    def _first_edges(block: Block, edges: Ints) -> Ints:
        step, extra = divmod(len(edges), len(block.starts))
        # Lines mostly have as many cells each, which is quicker to confirm than to search for.
        is_even = step and not extra and step % 2 == 0 and (edges[::step] >= block.starts).all()
        if is_even and (edges[step - 1 :: step] <= block.ends).all():
            return np.arange(0, len(edges), step)
        return np.searchsorted(edges, block.starts)


Cells = DelimitedCells | SpacedCells


def find_cells(block: Block, delimiter: str) -> Cells:
    """Cut every line of a block as `split_cells` would."""
    return (SpacedCells if delimiter in _RUNS else DelimitedCells)(block, delimiter)
