"""Which published layout a trace has, and where its rows and columns then lie."""

import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

from kvm_mrc.errors import UserError
from kvm_mrc.traces import evidence
from kvm_mrc.traces.cells import BLANKS, LOOSE, split_cells
from kvm_mrc.traces.layouts import LAYOUTS, Layout
from kvm_mrc.traces.names import SYNONYMS, is_prose, names_columns, parse_name, plain_name
from kvm_mrc.traces.rows import MOST_TITLE_LINES, is_remark
from kvm_mrc.traces.shape import Lines, Shape

_GAP_PATTERNS = {BLANKS: r"\s++", LOOSE: r"[\s,;|]++"}
_LONGEST_MATCHED = 2000
_DAMAGED_REQUEST = re.compile(r"\s*(\w\s+\w*\d|0x|\d+, ?\d+\s)")


@dataclass(frozen=True)
class Table:
    """A trace's rows, and the place of each column that its layout names."""

    shape: Shape
    layout: Layout | None = None
    places: dict[str, int] | None = None
    is_certain: bool = True
    """False for rows that could be in this layout, and could be something else."""

    def cells(self, column: int) -> list[str]:
        """Return the first cells of a column."""
        return [row[column] for row in self.shape.first_rows if -len(row) <= column < len(row)]

    def place(self, name: str) -> int:
        """Return the index of one of the layout's columns."""
        return (self.places or {})[name]

    def rival_address(self) -> int | None:
        """Return a later column of an address trace that could as well hold the addresses."""
        if not self.layout or self.layout.name != "address":
            return None
        later = range(self.place("address") + 1, max(map(len, self.shape.first_rows), default=0))
        return next((index for index in later if evidence.are_long_hex(self.cells(index))), None)

    def is_proven(self) -> bool:
        """Tell whether the columns hold what the layout says, and could hold little else."""
        # Tools that print two addresses in a row mostly start with the instruction's.
        if self.rival_address() is not None and self.place("address") == 0:
            return False
        proof = self.layout.proof if self.layout else ()
        return all(test(self.cells(self.place(name))) for name, test in proof)


def matching_tables(lines: Lines, shape: Shape | None) -> Iterator[Table]:
    """Yield the layouts that a trace could have. A banner or a header outranks the rows' looks."""
    for layout in LAYOUTS:
        if _has_banner(layout, lines):
            yield _tool_table(layout, lines)
    if shape and _is_named(shape):
        yield from filter(None, (_by_header(layout, shape) for layout in LAYOUTS))
        yield from filter(None, (_by_respelled_header(layout, shape) for layout in LAYOUTS))
        return
    for layout in LAYOUTS:
        if table := _by_rows(layout, lines, shape):
            yield replace(table, is_certain=table.is_proven())


def named_table(name: str, lines: Lines, shape: Shape | None) -> Table | None:
    """Lay out a trace that is said to be in this format; None if it has no rows."""
    layouts = [layout for layout in LAYOUTS if layout.name == name]
    found = itertools.chain(
        (_tool_table(layout, lines) for layout in layouts if _has_banner(layout, lines)),
        (_by_header(layout, shape, all_columns=False) for layout in layouts if shape),
        (_by_rows(layout, lines, shape) for layout in layouts),
    )
    if table := next(filter(None, found), None):
        return table
    if layouts[0].other_forms:
        raise UserError(f"cannot tell which of {name}'s fields these are", layouts[0].other_forms)
    if layouts[0].gaps:
        return _tool_table(layouts[0], lines)
    if shape is None:
        return None
    if len(layouts) == 1 and (table := _by_position(layouts[0], shape)):
        return table
    columns = layouts[0].columns.split()
    raise UserError(
        f"line {shape.first_line} has {shape.width} cells, and is not like the rows of"
        f" {layouts[0].title}, which have {len(columns)}: {', '.join(columns)}",
        "check --format",
    )


def _is_named(shape: Shape) -> bool:
    """Tell whether a header names the columns. Any title can pass for one between blanks."""
    if evidence.share(len(row) >= shape.width for row in shape.first_rows) <= 0.5:
        return False
    if shape.delimiter == BLANKS or shape.width == 1 or is_prose(" ".join(shape.header).split()):
        return names_columns(shape.header)
    return any(name and not name.isdecimal() for name in shape.header)


def _matches(pattern: str, gaps: str, line: str) -> bool:
    text = line[:_LONGEST_MATCHED].replace('"', " ").strip(" \t,;|")
    return bool(re.fullmatch(pattern.replace(" ", _GAP_PATTERNS[gaps]), text))


def _has_banner(layout: Layout, lines: Lines) -> bool:
    banner = layout.banner
    return bool(banner and any(_matches(banner, LOOSE, line) for line in lines.values()))


def _by_header(layout: Layout, shape: Shape, all_columns: bool = True) -> Table | None:
    names = [plain_name(name) for name in shape.header]
    columns = layout.columns.split()
    places = {name: names.index(plain_name(name)) for name in columns if plain_name(name) in names}
    used = [layout.id, *layout.volumes.split(), *filter(None, (layout.size, layout.repeat))]
    if layout.gaps or not places.keys() >= set(columns if all_columns else used):
        return None
    # A header that states a unit knows better than the layout.
    if all_columns and any(re.search(r"[(\[]", shape.header[places[name]]) for name in used):
        return None
    return Table(shape, layout, places)


def _by_respelled_header(layout: Layout, shape: Shape) -> Table | None:
    """Find a layout whose columns have other usual names, if its rows prove its units too."""
    columns, names = layout.columns.split(), [parse_name(name) for name in shape.header]
    places = {
        column: index
        for column in columns
        for index, name in enumerate(names)
        if name.stem in SYNONYMS.get(column, ()) and not name.unit_bytes
    }
    if len(places) < len(columns) or shape.width - shape.has_index != len(columns):
        return None
    table = Table(shape, layout, places)
    # Sizes that could be bytes are bytes, as they are under any other header.
    in_bytes = evidence.are_whole_sectors(table.cells(table.place(layout.size or layout.id)))
    return table if table.is_proven() and not in_bytes else None


def _by_position(layout: Layout, shape: Shape) -> Table | None:
    columns, first = layout.columns.split(), int(shape.has_index)
    extra = shape.width - first - len(columns)
    if extra < 0 or (extra and layout.extra_cells == "refused"):
        return None
    if layout.extra_cells == "in the id":
        shape = replace(shape, width=first + len(columns))
    return Table(shape, layout, {name: index for index, name in enumerate(columns, first)})


def _by_rows(layout: Layout, lines: Lines, shape: Shape | None) -> Table | None:
    if layout.gaps:
        content = [line for line in lines.values() if not _is_chatter(layout, line)]
        fits = evidence.share(_matches(layout.pattern, layout.gaps, line) for line in content)
        return _tool_table(layout, lines) if fits >= 0.5 else None
    if shape is None or (table := _by_position(layout, shape)) is None:
        return None
    pattern = re.compile(layout.pattern.replace(" ", "\t"))
    rows = ("\t".join(row[shape.has_index :]).rstrip("\t") for row in shape.first_rows)
    fits = evidence.share(pattern.fullmatch(row[:_LONGEST_MATCHED]) for row in rows)
    return table if fits >= 0.5 else None


def _is_chatter(layout: Layout, line: str) -> bool:
    return is_remark(line) or bool(layout.chatter and re.match(layout.chatter, line.lstrip(' \t"')))


def _tool_table(layout: Layout, lines: Lines) -> Table:
    gaps = layout.gaps or BLANKS
    content = {number: line for number, line in lines.items() if not _is_chatter(layout, line)}
    top = itertools.islice(content.items(), MOST_TITLE_LINES + 1)
    starts = (
        number
        for number, line in top
        if _matches(layout.pattern, gaps, line) or _DAMAGED_REQUEST.match(line)
    )
    first_line = next(starts, min(content or lines))
    banners = (n for n, line in lines.items() if _matches(layout.banner or "(?!)", LOOSE, line))
    rows = [
        split_cells(layout.without_preamble(line), gaps)
        for number, line in content.items()
        if number >= first_line
    ]
    columns = layout.columns.split()
    first = -len(columns) if layout.extra_cells == "before" else 0
    shape = Shape(gaps, len(columns), first_line, rows, next(banners, None), [])
    return Table(shape, layout, {name: index for index, name in enumerate(columns, first)})
