"""Whole numbers in text, read exactly: a column at a time, or one with its problem explained."""

import re

import numpy as np

from kvm_mrc.model.arrays import Bools, Ints
from kvm_mrc.model.offline.last_use import Pages
from kvm_mrc.traces.lines import Block

_LARGEST = 2**64 - 1
_MOST_DIGITS = {10: 20, 16: 16}
_DIGIT_VALUES = np.array(
    [int(chr(byte), 16) if chr(byte) in "0123456789abcdefABCDEF" else 255 for byte in range(256)],
    np.uint8,
)

# Spreadsheets keep long numbers as text by writing '123 or ="123".
_AS_TEXT = re.compile(r"""'(.*)|="(.*)\"""")
_HEX = re.compile(r"0[xX]([0-9a-fA-F]+)")
# Three zeros after the point could be thousands, and a float of 16 digits may have been rounded.
_DECIMAL = re.compile(r"\+?(?:([0-9]+)|([0-9]{1,15})[.,](?:00?|0{4,}))")
_SCIENTIFIC = re.compile(r"[-+]?[0-9][0-9.,]*[eE][-+]?[0-9]+")
# 1,234 and 1.234 could be fractions; with a second separator they cannot.
_GROUPED = re.compile(r"[1-9][0-9]{0,2}(?:([.,])[0-9]{3}(?:\1[0-9]{3})+|(?:['\u2019\s][0-9]{3})+)")
_NUMBER_LIKE = re.compile(r"""[-+.'="(]*\d\S*""")
_MISSING = re.compile(r"-?(nan|inf(inity)?)|#?n/?a|null|none|#[a-z/0]+[!?]", re.I)
_SEPARATED = re.compile(r"[0-9]+(?:[.,'\u2019_\s][0-9]+)+")
_FLOAT = re.compile(r"([0-9])[.,]?((?<=[.,])[0-9]{1,30}|)[eE]\+([0-9]{1,3})")
_EXACT_FLOATS = 2**53
# Negative, a fraction, or rounded by a spreadsheet. 12e45 is more likely part of a hash.
_DAMAGED = re.compile(r"[-+(]?(\d{1,20}|\d*[.,]\d+|[\d,]+\.\d+)\)?|[-+]?\d([.,]\d+)?[eE][-+]\d+")
# numpy.savetxt's default: 1.010000000000000000e+02.
_SAVED_DECIMALS = 18
_POWERS_OF_TEN = 10 ** np.arange(_SAVED_DECIMALS + 1, dtype=np.uint64)


class BadLineError(Exception):
    """A line that cannot be read. The reader adds its number."""

    def __init__(self, cause: str, remedy: str = "fix or remove the line") -> None:
        super().__init__(cause)
        self.cause, self.remedy = cause, remedy


def quote(text: str) -> str:
    """Show the start of some input inside a message."""
    return f"'{text[:40]}...'" if len(text) > 40 else f"'{text}'"


def looks_numeric(cell: str) -> bool:
    """Tell whether a cell was meant as a number, be it a valid one or not."""
    return any(pattern.fullmatch(cell) for pattern in (_NUMBER_LIKE, _SEPARATED, _MISSING))


def is_text(cell: str) -> bool:
    """Tell whether a cell is neither a number that fits an id nor one that was damaged."""
    try:
        parse_number(cell, "")
    except BadLineError:
        return bool(cell) and not (_DAMAGED.fullmatch(cell) or _MISSING.fullmatch(cell))
    return False


def parse_number(cell: str, what: str, is_hex: bool = False) -> int:
    """Read a decimal or 0x number from 0 to 2**64 - 1, which messages call `what`."""
    if not is_hex and len(cell) < 20 and cell.isascii() and cell.isdigit():
        return int(cell)
    if as_text := _AS_TEXT.fullmatch(cell):
        cell = as_text[1] or as_text[2] or ""
    if is_hex and cell and cell[:2] not in ("0x", "0X") and _HEX.fullmatch(f"0x{cell}"):
        cell = f"0x{cell}"
    elif is_hex and cell and not _HEX.fullmatch(cell):
        raise BadLineError(f"{what} {quote(cell)} is not a hexadecimal number")
    if _GROUPED.fullmatch(cell):
        cell = re.sub(r"\D", "", cell)
    if match := _DECIMAL.fullmatch(cell) or _HEX.fullmatch(cell):
        digits = (match[1] or match[2]).lstrip("0") or "0"
        base = 16 if match.re is _HEX else 10
        if len(digits) > _MOST_DIGITS[base] or int(digits, base) > _LARGEST:
            raise BadLineError(f"{what} {quote(cell)} is above the limit of 2^64-1")
        return int(digits, base)
    if not cell:
        raise BadLineError(f"{what} is empty")
    if (exact := _exact_float(cell)) is not None:
        return exact
    if _SCIENTIFIC.fullmatch(cell):
        raise BadLineError(
            f"{what} {quote(cell)} is in scientific notation, which drops digits",
            "export the original again with that column as text",
        )
    if _SEPARATED.fullmatch(cell):
        raise BadLineError(
            f"{what} {quote(cell)} may be a fraction",
            "save that column as whole numbers with no separators",
        )
    raise BadLineError(f"{what} {quote(cell)} is not a whole number of 0 or more")


def _exact_float(cell: str) -> int | None:
    """Read scientific notation that shows every digit of a whole number, as numpy saves it."""
    if not (match := _FLOAT.fullmatch(cell)) or int(match[3]) > len(match[2]):
        return None
    value, fraction = divmod(int(match[1] + match[2]), 10 ** (len(match[2]) - int(match[3])))
    return None if fraction or value >= _EXACT_FLOATS else int(value)


def parse_digits(block: Block, starts: Ints, ends: Ints, base: int) -> tuple[Pages, Bools]:
    """Read each span as bare digits, and tell which spans were just that."""
    lengths = ends - starts
    valid = (lengths > 0) & (lengths <= _MOST_DIGITS[base])
    values = np.zeros(len(starts), np.uint64)
    for place in range(int(lengths.max(where=valid, initial=0)), 0, -1):
        digits = _DIGIT_VALUES.take(block.at(ends - place))
        digits *= lengths >= place
        valid &= digits < base
        if place == 1 and base == 10:  # Only a twentieth digit can overflow.
            tens, units = divmod(_LARGEST, 10)
            valid &= values + (digits > units) <= np.uint64(tens)
        values *= np.uint64(base)
        values += digits
    return values, valid


def parse_numbers(
    block: Block, starts: Ints, ends: Ints, is_hex: bool = False
) -> tuple[Pages, Bools]:
    """Read each span as `parse_number` would, and tell which spans were plain enough for that."""
    has_prefix = block.has(starts, b"0x")
    if is_hex or has_prefix.all():
        return parse_digits(block, starts + 2 * has_prefix, ends, 16)
    values, valid = parse_digits(block, starts, ends, 10)
    if not valid.all():
        rest = np.flatnonzero(has_prefix)
        values[rest], valid[rest] = parse_digits(block, starts[rest] + 2, ends[rest], 16)
        rest = np.flatnonzero(~valid & (ends - starts == len("1.e+02") + _SAVED_DECIMALS))
        if len(rest):
            values[rest], valid[rest] = _parse_saved_floats(block, starts[rest], ends[rest])
    return values, valid


def _parse_saved_floats(block: Block, starts: Ints, ends: Ints) -> tuple[Pages, Bools]:
    units, has_units = parse_digits(block, starts, starts + 1, 10)
    decimals, has_decimals = parse_digits(block, starts + 2, ends - 4, 10)
    exponents, has_exponent = parse_digits(block, ends - 2, ends, 10)
    scales = _POWERS_OF_TEN.take(_SAVED_DECIMALS - exponents.astype(np.int64), mode="clip")
    values, fractions = np.divmod(units * _POWERS_OF_TEN[-1] + decimals, scales)
    valid = has_units & has_decimals & has_exponent & (exponents <= _SAVED_DECIMALS)
    valid &= block.has(starts + 1, b".") & block.has(ends - 4, b"e+")
    return values, valid & (fractions == 0) & (values < _EXACT_FLOATS)
