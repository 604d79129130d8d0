"""Reads a TOML config file, however it was saved."""

import codecs
import re
import tomllib
from pathlib import Path
from typing import Any

from kvm_mrc.errors import UserError

_MAX_BYTES = 1 << 16
_ITEM_REMEDY = "add quotes around any text on that line"


def read_toml(path: Path, known_version: int) -> tuple[dict[str, Any], str]:
    """Return a config file's entries, less its version, and its text."""
    text = _read_text(path)
    try:
        entries = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        remedy = _syntax_remedy(text, str(error))
        raise UserError(f"{path} is not valid TOML: {error}", remedy) from None
    if (version := entries.pop("version", known_version)) not in (
        known_version,
        str(known_version),
    ):
        raise UserError(
            f"{place_of(path, text, 'version')}: version {version!r} is unknown",
            f"write version = {known_version}, or upgrade kvm-mrc",
        )
    return entries, text


def _syntax_remedy(text: str, complaint: str) -> str:
    """Say what is likely wrong with the line that tomllib complains of."""
    at = re.search(r"at line (\d+)", complaint)
    *above, raw_line = text.split("\n")[: int(at[1])] if at else text.rstrip().split("\n")
    line = raw_line.partition(" #")[0].strip()
    if re.search("[\u2018\u2019\u201c\u201d]", line):
        return 'replace the curly quotes with plain ones (")'
    if "\u00a0" in raw_line:
        return "replace the no-break spaces on that line with plain ones"
    if line.startswith("```"):
        return "remove that line"
    if "overwrite" in complaint or "twice" in complaint:
        return "it repeats an earlier key or heading, so remove one of them"
    if line.startswith((";", "//")):
        return "begin a comment with #"
    if heading := re.fullmatch(r"\[(\w+)\.([^\"']+)\]", line):
        return f'add quotes: [{heading[1]}."{heading[2]}"]'
    if keyed := re.match(r"([^\s\"'=\[\]]*[*?][^\s\"'=]*)\s*=", line):
        is_item = _is_in_list(above)
        return _ITEM_REMEDY if is_item else f'add quotes around the pattern: "{keyed[1]}"'
    if _is_in_list(above):
        if line.startswith(("'", '"')) and "Unclosed array" in complaint:
            return "put a comma between the list's entries"
        if re.match(r"[\w.-]+\s+=", line):
            return "close the list above it with ]"
        if not re.search("[\"']", line) and line != "]":
            return _ITEM_REMEDY
    if not (entry := re.fullmatch(r"([\w-]+)\s*([=:\s])\s*(.*)", line)):
        is_bare_item = re.fullmatch(r"[^\"'\[\]]+", line)
        return _ITEM_REMEDY if is_bare_item else "correct that line"
    key, separator, value = entry.groups()
    if not value:
        return f"give {key} a value, or remove the line"
    if separator != "=":
        return f"write {key} = {_quoted(value)}"
    if bare := _bare(value):
        return f"write {key} = {bare}"
    if value.startswith("{"):
        return 'add quotes around each pattern and size, as in {"web-*" = "2GiB"}'
    if _quoted(value) != value:
        return f"add quotes: {key} = {_quoted(value)}"
    return "check that line's quotes, commas and brackets"


def _is_in_list(above: list[str]) -> bool:
    """Tell whether these lines leave a list open."""
    text = re.sub(r"\"[^\"\n]*\"|'[^'\n]*'|#.*", "", "\n".join(above))
    return text.count("[") > text.count("]")


def _bare(value: str) -> str | None:
    """Return a number or a truth value as TOML writes it, where quotes would not help."""
    if re.fullmatch(r"[1-9]\d{0,2}([, ]\d{3})+", value):
        return re.sub("[, ]", "", value)
    if re.fullmatch(r"\d+,\d\d?", value):
        return value.replace(",", ".")
    return value.lower() if value.lower() in ("true", "false") else None


def _quoted(value: str) -> str:
    """Return a value with the quotes that it lacks."""
    if re.search("[\"']", value) or re.fullmatch(r"\d+(\.\d+)?", value):
        return value
    if value.startswith("[") and value.endswith("]"):
        return "[" + ", ".join(f'"{item.strip()}"' for item in value[1:-1].split(",")) + "]"
    return f'"{value}"'


def dotted_name(name: str, table: dict[str, Any]) -> str | None:
    """Return the whole name, if TOML took the dots in a heading's name for nested tables."""
    for key, value in table.items():
        if isinstance(value, dict):
            return f"{name}.{dotted_name(key, value) or key}"
    return None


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
