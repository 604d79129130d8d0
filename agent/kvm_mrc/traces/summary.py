"""The one line that says how a table was read."""

from collections.abc import Callable

from kvm_mrc.model.arrays import PAGE_BYTES
from kvm_mrc.traces.cells import BLANKS
from kvm_mrc.traces.reading import Ids, Reading
from kvm_mrc.traces.requests import SECTOR_BYTES

_DELIMITERS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", BLANKS: "blanks"}
_UNITS = {1: "bytes", SECTOR_BYTES: "sectors", PAGE_BYTES: "pages"}


def summarize(reading: Reading, title: Callable[[int], str]) -> str:
    """Describe a reading, with `title` to name each column."""
    parts = [f"column {title(reading.ids.column)} holds {_ids(reading.ids)}"]
    if reading.volumes:
        parts[0] += f", kept apart by {' and '.join(title(v.column) for v in reading.volumes)}"
    if reading.size_column is not None:
        unit = _unit(reading.size_unit) if reading.ids.addressing.unit_bytes else "ids"
        parts.append(f"each request is expanded by column {title(reading.size_column)}, in {unit}")
    elif reading.size_unit:
        parts.append("each id is expanded to its pages")
    else:
        parts.append("each request is one page")
    if reading.repeat_column is not None:
        parts.append(f"column {title(reading.repeat_column)} repeats it")
    rules = zip(reading.layout.filters if reading.layout else (), reading.filters, strict=True)
    parts += [f"only {used.wanted} {rule.label} count" for rule, used in rules if rule.label]
    return f"{_kind(reading)}: {'; '.join(parts)}"


def _kind(reading: Reading) -> str:
    shape = reading.shape
    if reading.layout:
        return f"{reading.layout.title} ({reading.layout.name})"
    header = f"a header on line {shape.header_line}" if shape.header else "no header"
    if shape.width == 1:
        return f"one id a line, with {header}"
    return f"a table parted by {_DELIMITERS[shape.delimiter]}, with {header}"


def _unit(unit_bytes: int | None) -> str:
    return _UNITS.get(unit_bytes or 0, f"blocks of {unit_bytes} bytes")


def _ids(ids: Ids) -> str:
    if ids.spelling == "text":
        return "text keys"
    base = "hexadecimal " if ids.spelling == "hex" else ""
    if ids.addressing.is_memory:
        return f"{base}memory addresses"
    unit = ids.addressing.unit_bytes
    return f"{base}offsets in {_unit(unit)}" if unit else f"{base}ids"
