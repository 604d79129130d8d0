"""Which column of a table holds what. A flag outranks a header, and a header a guess."""

import re
from collections.abc import Callable, Collection

from kvm_mrc.errors import UserError
from kvm_mrc.model.arrays import PAGE_BYTES
from kvm_mrc.traces import evidence, names
from kvm_mrc.traces.ids import read_ids
from kvm_mrc.traces.numbers import quote
from kvm_mrc.traces.options import NO_COLUMN, Options
from kvm_mrc.traces.reading import Ids, Reading, RowFilter, Volume
from kvm_mrc.traces.recognize import Table
from kvm_mrc.traces.requests import KEYS, NAMES, SECTOR_BYTES, cannot_expand

_FEW_ROWS = 8


class Columns:
    """Works out how to read one table, and tells `warn` what it leaves in doubt."""

    def __init__(self, table: Table, options: Options, warn: Callable[[str], None]) -> None:
        self._table, self._options, self._warn = table, options, warn
        self._shape = table.shape
        self._titles = dict(enumerate(self._shape.header))
        if table.places and not any(map(str.isalpha, "".join(self._shape.header))):
            self._titles = {index: name for name, index in table.places.items()}
        self._names = {index: names.parse_name(title) for index, title in self._titles.items()}

    def id_column(self) -> int:
        """Return the column that was asked for, or else the layout's, or one with a usual name."""
        if self._options.column is not None:
            return self._find(self._options.column, "--column")
        if self._table.layout:
            return self._table.place(self._table.layout.id)
        if self._shape.width == 1:
            if self._named(names.OTHER_NAMES + tuple(names.SIZE_UNITS)):
                self._warn(f"the only column, {self.title(0)}, is not named like one of ids")
            return 0
        for usual in names.ID_NAMES:
            if len(found := self._named(usual)) == 1:
                return found[0]
            if found:
                break
        if self._shape.width == 2 and self._shape.has_index:
            return 1
        raise self._pick_a_column("cannot tell which column holds the id", "--column")

    def reading(self) -> Reading:
        """Return the whole reading, or raise UserError asking for what cannot be known."""
        column, layout = self.id_column(), self._table.layout
        # Another column than the layout's own has none of that one's meaning.
        self._own = layout if layout and self._table.place(layout.id) == column else None
        name = self._names.get(column, names.Name(""))
        ids = read_ids(
            column, self._table.cells(column), name, self._own, self._options, self._warn
        )
        size_column, size_unit = self._sizes(ids)
        repeat_column = self._repeats(column)
        if not self._options.repeat_column and repeat_column is None:
            for index in set(self._named(names.COUNT_NAMES)) - {column, size_column}:
                self._warn(
                    f"column {self.title(index)} is not used; give it as --repeat-column if it"
                    " counts repeats, or as --size-column if it is a length"
                )
        if ids.addressing == NAMES and size_unit is None and not self._options.size_column:
            for index in set(self._named(names.RUN_NAMES)) - {column}:
                self._warn(
                    f"column {self.title(index)} is not used; --expand counts each whole run"
                )
        volumes = self._volumes(ids, name.stem)
        self._check_text(ids, volumes)
        self._check_guesses(column)
        return Reading(
            self._shape,
            layout,
            ids,
            volumes,
            size_unit,
            size_column,
            repeat_column,
            self._filters(),
        )

    def title(self, column: int) -> str:
        """Name a column in a message."""
        title = self._titles.get(column, "")
        return quote(title) if title and not title.isdecimal() else str(column + 1)

    def _named(self, stems: Collection[str]) -> list[int]:
        return [index for index, name in self._names.items() if name.stem in stems]

    def _find(self, column: str, flag: str) -> int:
        if column.isascii() and column.isdigit():
            width = max([self._shape.width, *map(len, self._shape.first_rows[:1])])
            width = width if self._table.layout else self._shape.width
            found = [index for index in range(width) if str(index + 1) == column.lstrip("0")]
        else:
            titles, plain = self._titles.items(), names.plain_name(column)
            found = [index for index, title in titles if title == column] or [
                index for index, title in titles if names.plain_name(title) == plain
            ]
        if len(found) != 1:
            amount = "more than one" if found else "no"
            raise self._pick_a_column(f"{amount} column {quote(column)}", flag)
        return found[0]

    def _pick_a_column(self, cause: str, flag: str) -> UserError:
        shape = self._shape
        cells = ", ".join(map(quote, (shape.header or next(iter(shape.first_rows), []))[:12]))
        line = shape.header_line if shape.header else shape.first_line
        remedy = f"give {flag} {'a name or ' * bool(shape.header)}a number from 1 to {shape.width}"
        if flag == "--column" and not self._table.layout:
            remedy += (
                ", with --unit address if it holds memory addresses,"
                " and --volume-column if the rows are of several disks or files"
            )
            if not shape.header and evidence.are_keys(self._table.cells(0)):
                remedy += ", or --format ids if each whole line is a key"
        return UserError(f"{cause}: line {line} has {cells}", remedy)

    def _volumes(self, ids: Ids, stem: str) -> tuple[Volume, ...]:
        if given := self._options.volume_columns:
            found = [self._find(name, "--volume-column") for name in given if name != NO_COLUMN]
        elif self._own:
            found = [self._table.place(name) for name in self._own.volumes.split()]
        elif ids.addressing.is_memory:
            # A file beside an address is the code's or the mapping's, and parts nothing.
            found = self._named(names.DISK_NAMES + names.HOST_NAMES)
            for index in self._named(["pid"]):
                if len(set(self._table.cells(index))) > 1 and not stem.startswith("p"):
                    self._warn("processes share addresses here; --volume-column pid parts them")
        elif ids.addressing == KEYS or stem in names.VOLUME_NAMES:
            found = []
            for index in set(self._named(names.OFFSET_NAMES)) - {ids.column}:
                if self._options.column is None:
                    self._warn(
                        f"column {self.title(index)} is not used; to tell the parts of an object"
                        f" apart, give --column {index + 1} --volume-column {ids.column + 1}"
                    )
        else:
            hosts = names.HOST_NAMES if stem in names.ADDRESSING else ()
            found = self._named(names.VOLUME_NAMES + hosts)
            if len(pair := self._named(names.DEVICE_NUMBER_NAMES)) == 2:
                found += pair
        hostnames = self._named(["host", "hostname"])
        return tuple(
            Volume(index, evidence.are_numbers(self._table.cells(index)), index in hostnames)
            for index in found
            if index != ids.column
        )

    def _check_text(self, ids: Ids, volumes: tuple[Volume, ...]) -> None:
        """Warn of names that count as different, and may have been meant as the same."""
        for column in (ids.column, *(volume.column for volume in volumes)):
            cells = self._table.cells(column)
            if evidence.are_garbled(cells):
                self._warn(f"column {self.title(column)} is not all UTF-8, and is compared by byte")
            elif column != ids.column and (pair := evidence.lookalikes(cells)):
                self._warn(f"{' and '.join(map(ascii, pair))} are kept apart as different names")

    def _check_guesses(self, column: int) -> None:
        """Warn where a table with no header has a second reading that is as likely."""
        shape = self._shape
        if shape.header:
            return
        if not self._table.layout and evidence.starts_with_labels(shape.first_rows, column):
            self._warn(
                f"line {shape.first_line} is read as a request;"
                " if it is the header that pandas gives to columns with no names, remove it"
            )
        cells = self._table.cells(column)
        if not self._table.layout and shape.width > 1 and evidence.never_change(cells):
            self._warn(
                f"column {column + 1} is {quote(cells[0])} in each of the first {len(cells)} rows;"
                " check that it holds the ids"
            )
        if self._options.column is None and (other := self._table.rival_address()) is not None:
            self._warn(
                f"column {column + 1} is read as the address; if that is the instruction's,"
                f" give --column {other + 1} --unit address"
            )

    def _repeats(self, id_column: int) -> int | None:
        if given := self._options.repeat_column:
            return None if given == NO_COLUMN else self._find(given, "--repeat-column")
        return next((i for i in self._named(names.REPEAT_NAMES) if i != id_column), None)

    def _sizes(self, ids: Ids) -> tuple[int | None, int | None]:
        """Return the column of the sizes and their unit, if requests are to be expanded."""
        options, own = self._options, self._own
        is_asked = options.expand or options.size_column or options.size_unit
        if options.size_column == NO_COLUMN or not (is_asked or (own and own.always_expands)):
            return None, None
        if ids.addressing == KEYS or ids.spelling == "text":
            raise cannot_expand("a trace of keys")
        id_unit = ids.addressing.unit_bytes
        column, unit = self._size_column(ids)
        if column is None and (id_unit or 0) >= PAGE_BYTES:
            return None, id_unit
        if column is None:
            raise UserError(
                "--expand needs each request's size, and no column is known to hold it",
                "give --size-column, or leave --expand out",
            )
        # A run of blocks or pages needs no unit, but a size in bytes does.
        if not id_unit and (options.size_unit or unit) not in (None, PAGE_BYTES):
            raise UserError(
                "--expand needs to know what the ids count",
                "give --unit byte, sector, address or a block size, or leave --expand out",
            )
        if options.size_unit is None:
            self._check_size_unit(ids, column, unit)
        return column, options.size_unit or unit or id_unit or PAGE_BYTES

    def _size_column(self, ids: Ids) -> tuple[int | None, int | None]:
        """Return the column of the sizes, and their unit or None for that of the ids."""
        own, given = self._own, self._options.size_column
        usual = self._table.place(own.size) if own and own.size else None
        named = (index for stem in names.SIZE_UNITS for index in self._named([stem]))
        column = self._find(given, "--size-column") if given else usual
        if column is None:
            column = next((index for index in named if index != ids.column), None)
        if column is None or (own and column == usual):
            return column, own.size_unit if own else None
        name = self._names.get(column, names.Name(""))
        unnamed = 1 if ids.addressing.unit_bytes else None
        return column, name.unit_bytes or names.SIZE_UNITS.get(name.stem, unnamed)

    def _check_size_unit(self, ids: Ids, column: int, unit: int | None) -> None:
        """Refuse sizes that are plainly not in the unit that was assumed for them."""
        cells, id_unit = self._table.cells(column), ids.addressing.unit_bytes or 0
        sizes = evidence.numbers(cells)
        name = self._names.get(column, names.Name(""))
        if name.unit_bytes or "bytes" in name.stem or ids.addressing.is_memory:
            return
        if unit == 1 and evidence.share(size < SECTOR_BYTES for size in sizes if size) > 0.5:
            cause = f"the sizes in column {self.title(column)} are too small for bytes of a disk"
            if id_unit >= SECTOR_BYTES:
                raise UserError(cause, "give --size-unit sector, byte or a block size")
            if evidence.count_sectors(cells):
                self._warn(
                    f"{cause}; if it counts sectors, give --size-unit sector,"
                    " and --unit sector if the offsets do too"
                )
        # Copies of Tencent's trace are about with the same header and other units.
        offsets = evidence.numbers(self._table.cells(ids.column))
        is_assumed = unit is None and id_unit == SECTOR_BYTES and self._options.unit is None
        if is_assumed and len(offsets) >= _FEW_ROWS and not any(n % SECTOR_BYTES for n in offsets):
            self._warn(
                "the offsets are read as sectors, but the first are all multiples of 512;"
                " if they are bytes, give --unit byte and --size-unit"
            )

    def _filters(self) -> tuple[RowFilter, ...]:
        filters = []
        for rule in self._table.layout.filters if self._table.layout else ():
            column, wanted = self._table.place(rule.column), rule.wanted
            if rule.label:
                choices, seen = wanted.split("|"), self._table.cells(column)
                wanted = re.escape(next((one for one in choices if one in seen), choices[0]))
            filters.append(RowFilter(column, wanted, rule.ignored))
        return tuple(filters)
