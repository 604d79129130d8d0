"""The shape of a table of text keys, which has no numbers to show where its requests start."""

import re
from collections import Counter
from collections.abc import Collection

from kvm_mrc.traces.cells import BLANKS, WHOLE_LINE, split_leniently, used_width
from kvm_mrc.traces.evidence import share
from kvm_mrc.traces.names import names_columns, plain_name
from kvm_mrc.traces.numbers import is_text
from kvm_mrc.traces.rows import MOST_TITLE_LINES, is_remark
from kvm_mrc.traces.shape import DELIMITERS, Lines, Shape, has_name, header_cells

_ENOUGH_ROWS = 8


def find_key_shape(
    lines: Lines, names: Collection[str], one_column: bool, is_asked: bool
) -> Shape | None:
    """Lay out the table; None if its rows have numbers, or if it is prose and not `is_asked`."""
    content = {number: line for number, line in lines.items() if not is_remark(line)}
    texts = list(content.values())
    # Titles and headers are in the first half.
    body = texts[min(len(texts) // 2, MOST_TITLE_LINES + 1) :]
    delimiter, width = WHOLE_LINE, 1
    if not one_column and not _is_lone_name(texts[0], names):
        delimiter, width = _find_delimiter(body)
        for other in DELIMITERS[:-1]:  # A header outranks what the keys happen to hold.
            cells = split_leniently(texts[0], other)
            if used_width(cells) > 1 and has_name(cells, names) and other in body[0]:
                delimiter, width = other, used_width(cells)
                break
    rows = {number: split_leniently(line, delimiter) for number, line in content.items()}
    wordy = [_is_wordy(line, delimiter) for line in body]
    if share(wordy) < 0.2 or (sum(wordy) < 2 and not _is_wordy(texts[0], delimiter)):
        return None

    is_spaced = share(" " in line.strip() for line in body) > 0.1

    def fits(number: int) -> bool:
        row, is_title = rows[number], not is_spaced and " " in content[number].strip()
        return (used_width(row) == width and not is_title) or (
            len(row) >= width and has_name(row, names)
        )

    fitting = list(filter(fits, rows))
    if not fitting or list(rows).index(fitting[0]) > MOST_TITLE_LINES:
        return None
    header_line, header = _find_header(lines, rows, fitting[0], delimiter, width, names)
    first_rows = {n: row for n, row in rows.items() if n >= fitting[0] and n != header_line}
    is_prose = is_spaced and delimiter in (WHOLE_LINE, BLANKS) and len(body) < _ENOUGH_ROWS
    is_prose |= is_spaced and width == 1
    if not first_rows or (is_prose and not (is_asked or header)):
        return None
    return Shape(delimiter, width, min(first_rows), list(first_rows.values()), header_line, header)


def _is_lone_name(line: str, names: Collection[str]) -> bool:
    return plain_name(line) in names and not re.search(r"[,;|\t]", line.strip())


def _is_wordy(line: str, delimiter: str) -> bool:
    """Tell whether a line has text and no number. One column may be padded with empty ones."""
    cells = split_leniently(line.rstrip(",;|") if delimiter == WHOLE_LINE else line, delimiter)
    return all(map(is_text, filter(None, cells)))


def _find_delimiter(body: list[str]) -> tuple[str, int]:
    for delimiter in DELIMITERS:
        widths = Counter(used_width(split_leniently(line, delimiter)) for line in body)
        if 2 * (len(body) - widths[0] - widths[1]) > len(body):
            return delimiter, next(width for width, _ in widths.most_common() if width > 1)
    return WHOLE_LINE, 1


def _find_header(
    lines: Lines,
    rows: dict[int, list[str]],
    first: int,
    delimiter: str,
    width: int,
    names: Collection[str],
) -> tuple[int | None, list[str]]:
    """Take the first row if it has a known name or stands out, or else a comment that has one."""
    top, others = rows[first][:width], [row for number, row in rows.items() if number > first]
    lacks_digits = len(others) >= _ENOUGH_ROWS and any(
        not re.search(r"\d", name)
        and all(re.search(r"\d", "".join(row[i : i + 1])) for row in others)
        for i, name in enumerate(top)
    )
    # A word that comes again in its column is a value, unless the whole header is repeated.
    new_words = [
        name
        for i, name in enumerate(top)
        if not any(row[i : i + 1] == [name] and row[:width] != top for row in others)
    ]
    if has_name(new_words, names) or names_columns(new_words) or lacks_digits:
        return first, top
    for number in reversed([number for number in lines if number < first and number not in rows]):
        if has_name(cells := header_cells(lines[number], delimiter, width), names):
            return number, cells[:width]
    return None, []
