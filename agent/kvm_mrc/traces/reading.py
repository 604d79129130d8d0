"""The reading of a table that follows from its layout, its header and the flags."""

from dataclasses import dataclass
from typing import Literal

from kvm_mrc.traces.layouts import Layout
from kvm_mrc.traces.requests import Addressing
from kvm_mrc.traces.shape import Shape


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
