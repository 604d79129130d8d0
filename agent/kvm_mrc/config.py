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
    entries, text = read_toml(path, _VERSION)
    names = [setting.name for setting in fields(Settings)]
    for key, value in entries.items():
        if key not in names:
            close = difflib.get_close_matches(key, names, 1)
            remedy = f"did you mean '{close[0]}'?" if close else "see 'kvm-mrc agent --help'"
            raise UserError(f"{place_of(path, text, key)}: unknown key '{key}'", remedy)
        try:
            entries[key] = checked(key, value)
        except ValueError as error:
            raise UserError(f"{place_of(path, text, key)}: bad '{key}'", f"it {error}") from None
    return entries
