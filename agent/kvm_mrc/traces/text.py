"""Choose how to read a text trace, from its first lines."""

import itertools
import re
from collections.abc import Callable, Iterator
from dataclasses import replace

from kvm_mrc.errors import UserError
from kvm_mrc.model.offline.last_use import Pages
from kvm_mrc.traces import evidence
from kvm_mrc.traces.columns import Columns
from kvm_mrc.traces.key_shape import find_key_shape
from kvm_mrc.traces.layouts import TEXT_FORMATS
from kvm_mrc.traces.lines import Block
from kvm_mrc.traces.names import ADDRESSING, USUAL_NAMES, plain_name
from kvm_mrc.traces.numbers import quote
from kvm_mrc.traces.options import Options, no_columns
from kvm_mrc.traces.recognize import Table, matching_tables, named_table
from kvm_mrc.traces.requests import KEYS
from kvm_mrc.traces.rows import is_blank, is_remark, read_rows
from kvm_mrc.traces.shape import Lines, Shape, best_shape, find_shape, has_name
from kvm_mrc.traces.summary import summarize
from kvm_mrc.traces.table import TableRows

_LINES_TO_DETECT = 100
_MOST_LINES_SEARCHED = 100_000
_KEY_NAMES = [name for name, addressing in ADDRESSING.items() if addressing == KEYS]
# A time, perhaps a period, and an event.
_PERF_SAMPLE = re.compile(r" \d+\.\d{6,9}: +(\d+ +)?\S+: +[0-9a-f]+ ")


def read_text(
    blocks: Iterator[Block], options: Options, warn: Callable[[str], None]
) -> tuple[Iterator[Pages], str]:
    """Return the pages of a text trace, and one line that says how it is read."""
    lines, seen = _first_lines(blocks)
    columns = Columns(_choose_table(lines, options, warn), options, warn)
    reading = columns.reading()
    batches = read_rows(itertools.chain(seen, blocks), TableRows(reading), warn)
    return batches, summarize(reading, columns.title)


def _first_lines(blocks: Iterator[Block]) -> tuple[Lines, list[Block]]:
    """Return enough lines to tell the format by, and the blocks that were read for them."""
    lines: Lines = {}
    seen = []
    wanted = _LINES_TO_DETECT
    for block in blocks:
        seen.append(block)
        for index in range(len(block.starts)):
            number, line = block.first_line + index, block.line(index)
            if not is_blank(line):
                lines[number] = line
                wanted -= not is_remark(line)
            if not wanted or number >= _MOST_LINES_SEARCHED:
                return lines, seen
        if len(seen) >= _LINES_TO_DETECT:
            break
    return lines, seen


def _choose_table(lines: Lines, options: Options, warn: Callable[[str], None]) -> Table:
    name = options.format_name
    content = {number: line for number, line in lines.items() if not is_remark(line)}
    if not content:
        raise UserError(
            "it has no requests, only blank lines or comments",
            "check how it was made (lackey needs --trace-mem=yes)",
        )
    if name == "ids" and options.column is not None:
        raise no_columns("--column", name)
    if name is None and options.unit != KEYS and _is_json(content):
        raise UserError(
            "its lines are JSON",
            "take out the ids first, as in: jq -r .key FILE | kvm-mrc analyze -",
        )
    shape = _find_shape(lines, options)
    if name is None or name == "csv":
        table = _detect_table(lines, shape, options, warn)
    elif name == "ids":
        table = Table(shape) if shape else None
    else:
        table = named_table(name, lines, shape)
    if table is None:
        number, line = next(iter(content.items()))
        raise UserError(
            f"found no requests in the text that starts at line {number}, {quote(line)}",
            f"give a trace in one of the formats {', '.join(TEXT_FORMATS)},"
            " or --unit key if each line is a key",
        )
    return table


def _is_json(lines: Lines) -> bool:
    return evidence.share(re.match(r'\s*\{\s*"[^"]*"\s*:', line) for line in lines.values()) > 0.5


def _find_shape(lines: Lines, options: Options) -> Shape | None:
    names, column = USUAL_NAMES, options.column
    if column and not column.isdigit():
        names |= {plain_name(column)}
    has_keys = options.unit == KEYS
    one_column = options.format_name == "ids"
    is_asked = has_keys or one_column or column is not None
    keyed = find_key_shape(lines, names, one_column, is_asked)
    if keyed and keyed.width == 1 and keyed.header and has_name(keyed.header, _KEY_NAMES):
        return keyed
    shape = best_shape(filter(None, (keyed, find_shape(lines, names, one_column))), names)
    if has_keys and column is None and not (shape and shape.header):
        return find_key_shape(lines, names, one_column=True, is_asked=True) or shape
    return shape


def _detect_table(
    lines: Lines, shape: Shape | None, options: Options, warn: Callable[[str], None]
) -> Table | None:
    """Take the first layout that cannot be mistaken, or else the table as it stands."""
    tables = [table for table in matching_tables(lines, shape) if _suits(table, options)]
    if certain := next((table for table in tables if table.is_certain), None):
        return certain
    if options.column is None and evidence.share(map(_PERF_SAMPLE.search, lines.values())) > 0.5:
        raise UserError(
            "this output of perf script may have only the addresses of instructions",
            "record with 'perf record -d', and give the output of 'perf script -F addr'",
        )
    if shape is None:
        return None
    # A memory trace that lacks its proof is too like any column of hexadecimal ids to suggest.
    likely = [t.layout for t in tables if t.layout and not t.layout.addressing.is_memory]
    for layout in likely[:1]:
        advice = f"if this is {layout.title}, give --format {layout.name}"
        try:
            Columns(Table(shape), options, warn).id_column()
        except UserError as error:
            raise UserError(error.cause, f"{advice}, or else {error.remedy}") from None
        if replace(options, column=None, expand=False).table_flags() == []:
            warn(f"only one column is used; {advice}")
    return Table(shape)


def _suits(table: Table, options: Options) -> bool:
    """Tell whether a layout that was only guessed agrees with the flags."""
    if (layout := table.layout) is None or options.column is None:
        return True
    own = table.place(layout.id)
    if layout.name not in ("address", "perf") or layout.volumes:
        return table.is_certain or options.column == str(own + 1)
    # Hexadecimal page numbers look the same, and --column has always read those.
    cells = table.cells(own)
    is_memory = evidence.are_pointers(cells) or evidence.are_aligned(cells)
    return is_memory and options.column == str(own + 1)
