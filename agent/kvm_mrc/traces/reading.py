"""What the user asked for, and the reading of a table that follows from it."""

from dataclasses import dataclass
from typing import Literal

from kvm_mrc.traces.layouts import Layout
from kvm_mrc.traces.requests import Addressing
from kvm_mrc.traces.shape import Shape

NO_COLUMN = "none"


@dataclass(frozen=True)
class Options:
    """The flags of `analyze` that say how to read a trace. Each outranks a header and a layout."""

    format_name: str | None = None
    expand: bool = False
    column: str | None = None
    unit: Addressing | None = None
    is_hex: bool = False
    size_column: str | None = None
    size_unit: int | None = None
    volume_columns: tuple[str, ...] = ()
    repeat_column: str | None = None

    def table_flags(self) -> list[str]:
        """Name the flags given that only a text trace can take."""
        given = {
            "--column": self.column is not None,
            "--unit": self.unit,
            "--hex": self.is_hex,
            "--size-column": self.size_column,
            "--size-unit": self.size_unit,
            "--volume-column": self.volume_columns,
            "--repeat-column": self.repeat_column,
        }
        return [flag for flag, value in given.items() if value]


@dataclass(frozen=True)
class Ids:
    """A column of ids, counted from 0, and how they are written."""

    column: int
    addressing: Addressing
    spelling: Literal["number", "hex", "text"]


@dataclass(frozen=True)
class Volume:
    """A column that says which disk, file or host an id belongs to."""

    column: int
    is_numbered: bool
    fold_case: bool


@dataclass(frozen=True)
class RowFilter:
    """A layout's `Filter`, at its place in the table."""

    column: int
    wanted: str
    ignored: str | None


@dataclass(frozen=True)
class Reading:
    """Everything that turns a table's rows into references."""

    shape: Shape
    layout: Layout | None
    ids: Ids
    volumes: tuple[Volume, ...] = ()
    size_unit: int | None = None
    """Set if requests are expanded. Without a `size_column`, each is one such unit long."""
    size_column: int | None = None
    repeat_column: int | None = None
    filters: tuple[RowFilter, ...] = ()
