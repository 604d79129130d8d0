"""A table's delimiter, header and first row, worked out from its first lines."""

import math
import re
from collections import Counter
from collections.abc import Collection, Iterable
from dataclasses import dataclass

from kvm_mrc.traces.cells import BLANKS, split_leniently, used_width
from kvm_mrc.traces.evidence import count_up
from kvm_mrc.traces.names import is_prose, names_columns, parse_name, plain_name
from kvm_mrc.traces.numbers import is_text, looks_numeric
from kvm_mrc.traces.rows import MOST_TITLE_LINES, is_remark

# A comma also turns up inside numbers, and a space inside anything, so they come last.
DELIMITERS = ("\t", ";", "|", ",", BLANKS)

_COMMENT_START = re.compile(
    r"^[\s\"]*(#+|%|//)\s*((columns?|fields?|format|header|schema)\s*[:=])?", re.I
)
_BURIED_NUMBER = re.compile(r"(?<![^\s,;|])\d+(?![^\s,;|])")
# Fewer numbered columns than this could well be a request.
_LEAST_NUMBERED_COLUMNS = 4

Lines = dict[int, str]
"""Lines that are not blank, by their number."""


@dataclass(frozen=True)
class Shape:
    """How a table is laid out. `header` is empty where there is none."""

    delimiter: str
    width: int
    first_line: int
    first_rows: list[list[str]]
    header_line: int | None
    header: list[str]

    @property
    def has_index(self) -> bool:
        """Whether the first column numbers the rows, as pandas and R write it with no name."""
        return self.header[:1] in ([""], ["Unnamed: 0"])


def find_shape(lines: Lines, names: Collection[str], one_column: bool) -> Shape | None:
    """Lay out the table, whose header may hold one of `names`; None if no row has a number."""
    content = {number: line for number, line in lines.items() if not is_remark(line)}
    shapes = []
    for delimiter in () if one_column else DELIMITERS:
        rows = {number: split_leniently(line, delimiter) for number, line in content.items()}
        numeric = [row for row in rows.values() if any(map(looks_numeric, row))]
        # One column with a header or some titles is not a table of their words.
        if 2 * sum(used_width(row) > 1 for row in numeric) > len(numeric):
            shape = _shape_with(delimiter, lines, rows, names)
            if shape and not _is_one_column(shape, lines, names):
                shapes.append(shape)
    if shapes:
        return best_shape(shapes, names)
    # Any delimiter that there is only pads the one column.
    delimiter = next((d for d in ";\t" if any(d in line for line in content.values())), ",")
    rows = {number: split_leniently(line, delimiter) for number, line in content.items()}
    return _shape_with(delimiter, lines, rows, names, width=1)


def best_shape(shapes: Iterable[Shape], names: Collection[str]) -> Shape | None:
    """Choose among delimiters that all fit, as text in the cells can make a wrong one do.

    A wrong one finds no known name, and leaves numbers buried in its cells.
    """

    def merit(shape: Shape) -> tuple[bool, float]:
        texts = (cell for row in shape.first_rows[-10:] for cell in row if is_text(cell))
        buried: float = sum(len(_BURIED_NUMBER.findall(text)) for text in texts)
        if buried and shape.delimiter == BLANKS:  # Dates and names have blanks in any table.
            buried = math.inf
        return has_name(shape.header, names), -buried

    return max(shapes, key=merit, default=None)


def has_name(cells: list[str], names: Collection[str]) -> bool:
    """Tell whether any of a header's cells is one of `names`."""
    return any(plain_name(cell) in names or parse_name(cell).stem in names for cell in cells)


def header_cells(line: str, delimiter: str, width: int) -> list[str]:
    """Split a line that may be a header. A comment is one only if it fits the table."""
    if not is_remark(line) and not line.startswith(("% ", "// ")):
        return split_leniently(line, delimiter)
    # Tools that align their rows with blanks often put commas in the comment above them.
    text = _COMMENT_START.sub("", line).strip()
    for cells in (split_leniently(text, d) for d in (",", delimiter, BLANKS)):
        if used_width(cells) == width and not is_prose(cells):
            return cells
    return []


def _is_numbered(row: list[str]) -> bool:
    """Tell whether a row is the header that pandas gives to columns with no names."""
    cells = row[: used_width(row)]
    numbers = cells[1:] if cells[:1] == [""] else cells
    is_enough = len(numbers) >= (1 if numbers is not cells else _LEAST_NUMBERED_COLUMNS)
    return is_enough and numbers == [str(index) for index in range(len(numbers))]


def _lacks_index(number: int, lines: Lines, rows: dict[int, list[str]], width: int) -> bool:
    """Tell whether a header leaves out the column that numbers the rows.

    pandas then indents it past that column, and R puts the rows' numbers in quotes.
    """
    if len(rows[number]) != width - 1 or not names_columns(rows[number]):
        return False
    below = [n for n in rows if n > number]
    if not count_up([rows[n][0] for n in below]):
        return False
    starts = lines[number][0], lines[below[0]][0]
    return starts == ('"', '"') or (starts[0] == " " and starts[1].isdecimal())


def _is_one_column(shape: Shape, lines: Lines, names: Collection[str]) -> bool:
    """Tell whether the delimiter is the thousands separator of a lone, named column."""
    above = [line for number, line in lines.items() if number < shape.first_line]
    return not shape.header and bool(above) and plain_name(above[-1]) in names


def _shape_with(
    delimiter: str,
    lines: Lines,
    rows: dict[int, list[str]],
    names: Collection[str],
    width: int | None = None,
) -> Shape | None:
    numeric = {number: row for number, row in rows.items() if any(map(looks_numeric, row))}
    if not numeric:
        return None
    width = width or Counter(map(used_width, numeric.values())).most_common(1)[0][0]

    def is_request(row: list[str]) -> bool:
        # A title such as "Exported,2024-01-05" has a number too, but starts with a word.
        return looks_numeric(row[0]) or (width > 1 and used_width(row) >= width)

    top = list(rows)[: MOST_TITLE_LINES + 2]
    first_line = next((n for n in top if n in numeric and is_request(rows[n])), None)
    # A header can be a comment, as in libCacheSim's "# time, object, size".
    end = min(top[-1] + 1, max(numeric))
    nearby = [number for number in lines if number < end][-2 * len(top) :]
    candidates = {number: header_cells(lines[number], delimiter, width) for number in nearby}
    for number in candidates.keys() & rows.keys():
        if width > 1 and _lacks_index(number, lines, rows, width):
            candidates[number] = ["", *rows[number]]
    comments = candidates.keys() - rows.keys()
    header_line = _find_header(candidates, comments, width, names, first_line or 0)
    if first_line in candidates and not header_line and _is_numbered(rows[first_line]):
        header_line = first_line
    header = []
    if header_line:
        header = candidates[header_line][: max(used_width(candidates[header_line]), width)]
        first_line = next(number for number in rows if number > header_line)
    if first_line is None:
        return None
    first_rows = [row for number, row in rows.items() if number >= first_line]
    return Shape(delimiter, len(header) or width, first_line, first_rows, header_line, header)


def _find_header(
    rows: dict[int, list[str]],
    comments: Collection[int],
    width: int,
    names: Collection[str],
    first_request: int,
) -> int | None:
    """Pick the first row of words with a known name, or else the last above the requests."""
    worded = {
        number: row
        for number, row in rows.items()
        if len(row) >= width and not any(map(looks_numeric, row))
    }
    for number, row in sorted(worded.items(), key=lambda item: item[0] in comments):
        # Requests above it make it a repeat, unless they are titles with a date in them.
        requests_above = sum(
            used_width(rows[n]) >= width and n not in comments
            for n in rows
            if first_request <= n < number and n not in worded
        )
        if not requests_above and has_name(row, names) and not is_prose(row):
            return number
    above = [
        number
        for number, row in worded.items()
        if number < first_request and used_width(row) == width
        if number not in comments or names_columns(row)
    ]
    return above[-1] if above and width > 1 else None
