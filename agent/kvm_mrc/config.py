"""Reads config.toml."""

import difflib
from dataclasses import fields
from pathlib import Path
from typing import Any

from kvm_mrc.base.config_file import place_of, read_toml
from kvm_mrc.errors import UserError
from kvm_mrc.settings import Settings, checked

DEFAULT_CONFIG = Path("/etc/kvm-mrc/config.toml")

_VERSION = 1


def read_config(path: Path) -> dict[str, Any]:
    """Return the settings that the file sets, each checked."""
    entries, mistakes = examine_config(path)
    if mistakes:
        raise mistakes[0]
    return entries


def examine_config(path: Path) -> tuple[dict[str, Any], list[UserError]]:
    """Return the file's good settings, and an error for each of the others."""
    entries, text = read_toml(path, _VERSION)
    good, mistakes = {}, []
    names = [setting.name for setting in fields(Settings)]
    for key, value in entries.items():
        place = place_of(path, text, key)
        if key not in names:
            close = difflib.get_close_matches(key.lower(), names, 1)
            remedy = f"did you mean '{close[0]}'?" if close else "see 'kvm-mrc agent --help'"
            if isinstance(value, dict) and not close:
                remedy = f"remove the [{key}] heading, as this file has no sections"
            mistakes.append(UserError(f"{place}: unknown key '{key}'", remedy))
            continue
        try:
            good[key] = checked(key, value)
        except ValueError as error:
            mistakes.append(UserError(f"{place}: bad '{key}'", f"it {error}"))
    return good, mistakes
