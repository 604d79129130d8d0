"""Sizes and durations as an operator writes them: `48GiB`, `48 GB`, `90%`, `1h30m`.

Every flag and file is read through here. A ValueError's text follows the word "it".
"""

import math
import re
from fractions import Fraction

MIB = 1 << 20

_NUMBER = r"(\d[\d_]{0,24}(?:\.\d*)?|\.\d+)"
_SIZE = re.compile(rf"\s*{_NUMBER}\s*([a-z]*|%)\s*", re.I)
_DURATION_PART = re.compile(rf"{_NUMBER}\s*([a-z]+)\s*", re.I)

# As libvirt reads them: G and GiB are powers of 1024, and GB is a power of 1000.
_BYTES = dict.fromkeys(("", "b", "byte", "bytes"), 1) | {
    prefix + ending: base**power
    for power, prefix in enumerate("kmgtp", 1)
    for ending, base in (("", 1024), ("i", 1024), ("ib", 1024), ("b", 1000))
}
_SECONDS = {
    name: seconds
    for names, seconds in (
        ("ms msec millisecond milliseconds", 0.001),
        ("s sec secs second seconds", 1),
        ("m min mins minute minutes", 60),
        ("h hr hrs hour hours", 3600),
        ("d day days", 86_400),
        ("w week weeks", 604_800),
    )
    for name in names.split()
}

# A smaller amount of memory with no unit is more likely QEMU's MiB or libvirt's KiB than bytes.
_LEAST_BARE_AMOUNT = 64 * MIB


def _number_and_unit(value: object) -> tuple[Fraction, str] | None:
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if not (found := _SIZE.fullmatch(str(value))) or len(found[1]) > 64:
        return None
    return Fraction(found[1].replace("_", "")), found[2].lower()


def parse_size(value: object) -> int:
    """Read a size above zero, in bytes unless it has a unit, or raise ValueError."""
    number, unit = _number_and_unit(value) or (0, "")
    if (size := round(number * _BYTES.get(unit, 0))) < 1:
        raise ValueError("must be a size, such as 4096, 4KiB or 48GB")
    return size


def amount_bytes(value: object, whole_bytes: int) -> int:
    """Read an amount of memory, as a size or a percentage of `whole_bytes`, or raise ValueError."""
    number, unit = _number_and_unit(value) or (0, "")
    if number and unit == "%":
        return round(number * whole_bytes / 100)
    if 0 < number < 1 and not unit:
        raise ValueError(f"must be a size, or a percentage such as {float(number * 100):g}%")
    if (size := round(number * _BYTES.get(unit, 0))) < 1:
        raise ValueError("must be a size in MiB, GiB or TiB, such as 48GiB, or a percentage")
    if not unit and size < _LEAST_BARE_AMOUNT:
        raise ValueError(f"must be a size in MiB, GiB or TiB: add the unit to {str(value).strip()}")
    return size


def check_amount(value: object) -> None:
    """Raise ValueError unless `value` is an amount of memory."""
    amount_bytes(value, 0)


def is_share(value: object) -> bool:
    """Whether an amount is a percentage, and so depends on what it is taken of."""
    return str(value).rstrip().endswith("%")


def parse_duration(value: object, unit_seconds: float = 1) -> float:
    """Read a duration, or raise ValueError. It and a bare number count in `unit_seconds`."""
    text = str(value).strip()
    try:
        time = float(text)
    except ValueError:
        time = _sum_of_parts(text) / unit_seconds
    if not 0 <= time < math.inf:
        raise ValueError("must be a number, or a duration such as 90s, 5m, 1h30m or 7d")
    return time


def _sum_of_parts(text: str) -> float:
    parts = _DURATION_PART.findall(text)
    if not parts or _DURATION_PART.sub("", text):
        return math.nan
    return sum(
        float(n.replace("_", "")) * _SECONDS.get(unit.lower(), math.nan) for n, unit in parts
    )
