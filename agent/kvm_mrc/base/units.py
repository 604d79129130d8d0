"""Sizes as an operator writes them: `48GiB`, `90%`."""

import re

MIB = 1 << 20

AMOUNT = re.compile(r"\s*(\d{1,15}(?:\.\d+)?)\s*(?:(%)|([MGT])(?:iB)?)\s*", re.ASCII | re.I)


def amount_bytes(text: str, whole_bytes: int) -> int:
    """Read a size, or a percentage of `whole_bytes`, or raise ValueError."""
    found = AMOUNT.fullmatch(text)
    if not found or not float(found[1]):
        raise ValueError("must be a size in MiB, GiB or TiB, such as 48GiB, or a percentage")
    unit = whole_bytes / 100 if found[2] else MIB << 10 * "MGT".index(found[3].upper())
    return round(float(found[1]) * unit)


def check_amount(text: str) -> None:
    """Raise ValueError unless `text` is a size or a percentage."""
    amount_bytes(text, 0)
