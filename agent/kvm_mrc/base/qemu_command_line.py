"""What a QEMU command line says about its VM. Any user can write one, so nothing is trusted."""

import re
import uuid
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise

_DEFAULT_MEMORY_BYTES = 128 << 20
MOST_MEMORY_BYTES = 1 << 46
_LONGEST_NAME = 200
_NAMESPACE = uuid.UUID("6f0d5a0e-3c1b-4b53-9d57-6b766d2d6d72")
_SIZE = re.compile(r"([0-9]{1,20}(?:\.[0-9]{1,9})?)([bkmgt]?)", re.IGNORECASE | re.ASCII)
_FIELD = re.compile(r"(?:[^,]|,,)+")
_ENCRYPTING_OBJECTS = re.compile(r"\b(sev|sev-snp|tdx)-guest\b")


@dataclass(frozen=True)
class Described:
    """`name` and `uuid` are empty where the command line gives none."""

    name: str
    uuid: str
    memory_bytes: int
    encrypted: bool


def describe(arguments: Sequence[str]) -> Described:
    """Read a QEMU process's arguments."""
    name, identity, memory, backends, encrypted = "", "", _DEFAULT_MEMORY_BYTES, 0, False
    for option, value in pairwise(arguments):
        option = option.removeprefix("-") if option.startswith("--") else option
        if option == "-name":
            name = _fields(value, "guest").get("guest", name)
        elif option in ("-uuid", "-smbios"):
            with suppress(KeyError, ValueError):
                identity = str(uuid.UUID(_fields(value, "uuid")["uuid"]))
        elif option == "-m":
            memory = _bytes(_fields(value, "size").get("size", ""), "m") or memory
        elif option == "-object":
            encrypted |= bool(_ENCRYPTING_OBJECTS.search(value))
            backends += _backend_bytes(value)
    # Memory on DIMMs, as Proxmox adds it, shows only in the backends.
    memory = min(max(memory, backends), MOST_MEMORY_BYTES)
    text = name.encode(errors="surrogateescape").decode(errors="backslashreplace")
    return Described(text[:_LONGEST_NAME], identity, memory, encrypted)


def derived_uuid(name: str) -> str:
    """Give a VM that has no uuid one that stays the same when it restarts."""
    return str(uuid.uuid5(_NAMESPACE, name))


def _fields(value: str, implied_key: str) -> dict[str, str]:
    """Split QEMU's `first,key=value` form, in which a doubled comma is a comma."""
    fields = {}
    for index, field in enumerate(_FIELD.findall(value)):
        key, equals, text = field.replace(",,", ",").partition("=")
        fields[key if equals or index else implied_key] = text if equals else key
    return fields


def _bytes(size: str, default_unit: str) -> int:
    if not (match := _SIZE.fullmatch(size)):
        return 0
    return int(float(match[1]) * 1024 ** "bkmgt".index(match[2].lower() or default_unit))


def _backend_bytes(value: str) -> int:
    size = re.search(r'(?:,size=|"size": ?)([\w.]+)', value)
    return _bytes(size[1], "b") if size and "memory-backend-" in value else 0
