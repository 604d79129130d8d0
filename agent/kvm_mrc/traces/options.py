"""What the user says about how to read a trace."""

from dataclasses import dataclass

from kvm_mrc.errors import UserError
from kvm_mrc.traces.requests import Addressing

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


def no_columns(flag: str, format_name: str) -> UserError:
    """Build the error for a flag about columns, on a format that has none."""
    return UserError(f"{flag} is for csv, not {format_name}", "leave it out or check --format")
