"""Reads a TOML config file, however it was saved."""

import codecs
import re
import tomllib
from pathlib import Path
from typing import Any

from kvm_mrc.errors import UserError

_MAX_BYTES = 1 << 16


def read_toml(path: Path, known_version: int) -> tuple[dict[str, Any], str]:
    """Return a config file's entries, less its version, and its text."""
    text = _read_text(path)
    try:
        entries = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise UserError(f"{path} is not valid TOML: {error}", "correct that line") from None
    if (version := entries.pop("version", known_version)) != known_version:
        raise UserError(
            f"{place_of(path, text, 'version')}: version {version!r} is unknown",
            f"write version = {known_version}, or upgrade kvm-mrc",
        )
    return entries, text


def _read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(_MAX_BYTES + 1)
    except OSError as error:
        raise UserError(
            f"cannot read {path} ({error.strerror})", "check its path and mode"
        ) from None
    if len(data) > _MAX_BYTES:
        raise UserError(f"{path} is over {_MAX_BYTES // 1024} KiB", "name a config file")
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    else:
        encoding = {0: "utf-16-be", 1: "utf-16-le"}.get(data.find(b"\0"), "utf-8-sig")
    # A legacy code page in a comment is harmless, and in a value it fails that value's check.
    return re.sub(r"\r\n?", "\n", data.decode(encoding, "replace"))


def place_of(path: Path, text: str, key: str) -> str:
    """Name the file, and the line that sets `key`."""
    found = re.search(rf"^[ \t\[\"']*{re.escape(key)}\b", text, re.MULTILINE)
    return f"{path} line {text.count(chr(10), 0, found.start()) + 1}" if found else str(path)
