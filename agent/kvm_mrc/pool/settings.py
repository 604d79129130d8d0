"""The pool's settings: their names, defaults and limits."""

import ipaddress
import os
import pwd
import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from kvm_mrc.base.address import AGENT_SOCKET, split_address
from kvm_mrc.base.units import amount_bytes, is_share

DEFAULT_CONFIG = Path("/etc/kvm-mrc/pool.toml")
DEFAULT_SOCKET = Path("/run/kvm-mrc-pool/status.sock")
DEFAULT_WEIGHT = 100

HOST_BYTES = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")

_MOST_SOCKET_PATH_BYTES = 107
# A number in quotes, as it stands in libvirt's XML.
_DIGITS = re.compile(r"\s*[0-9]{1,20}\s*")


def _size(value: Any) -> int:
    if (size := amount_bytes(value, HOST_BYTES)) > HOST_BYTES and is_share(value):
        raise ValueError("must be at most 100%")
    return size


def _whole(least: int, most: int, value: Any) -> int:
    if isinstance(value, str) and _DIGITS.fullmatch(value):
        value = int(value)
    if type(value) is not int or not least <= value <= most:
        raise ValueError(f"must be a whole number from {least} to {most}")
    return value


def check_name(value: Any) -> str:
    """Return `value` if it can name a tenant or a group, or raise ValueError."""
    if not isinstance(value, str) or not value or "\ufffd" in value:
        raise ValueError("must be UTF-8 text, and not empty")
    return value


def _text(value: Any) -> str:
    if not isinstance(value, str) or not value or not value.isprintable() or "\ufffd" in value:
        raise ValueError("must be UTF-8 text in quotes")
    return value


def _socket_path(value: Any) -> str:
    path = os.path.normpath(_text(value))
    if not os.path.isabs(path) or len(os.fsencode(path)) > _MOST_SOCKET_PATH_BYTES:
        raise ValueError(f"must be an absolute path of at most {_MOST_SOCKET_PATH_BYTES} bytes")
    return path


def _address(value: Any) -> str:
    """Return one spelling for each address, so that two tenants cannot have the same."""
    host, port = split_address(_text(value))
    try:
        # Looking a name up could hold up a reload, and with it the release of memory.
        ip = ipaddress.ip_address(host)
    except ValueError:
        raise ValueError("must have an IP address, such as 127.0.0.1, before the port") from None
    if isinstance(ip, ipaddress.IPv6Address):
        ip = ip.ipv4_mapped or ip
    return f"[{ip}]:{port}" if ip.version == 6 else f"{ip}:{port}"


def _user_id(value: Any) -> int:
    if type(value) is int or _DIGITS.fullmatch(str(value)):
        return _whole(0, (1 << 32) - 2, value)
    try:
        return pwd.getpwnam(check_name(value)).pw_uid
    except KeyError:
        raise ValueError("must be the name or number of a user of this host") from None


def _key(default: Any, check: Callable[[Any], Any]) -> Any:
    """`check` converts a value from the file, or raises ValueError saying what it must be."""
    return field(default=default, metadata={"check": check})


@dataclass(frozen=True)
class Tenant:
    """Each field but `name` is a key of a [tenants.NAME] table."""

    name: str
    # 0 to 2 and the highest are the host's own.
    cid: int | None = _key(None, partial(_whole, 3, (1 << 32) - 2))
    socket: str | None = _key(None, _socket_path)
    user: int | None = _key(None, _user_id)
    listen: str | None = _key(None, _address)
    weight: int = _key(DEFAULT_WEIGHT, partial(_whole, 1, 10_000))
    group: str | None = _key(None, check_name)
    connections: int = _key(128, partial(_whole, 1, 10_000))

    @property
    def space(self) -> str:
        """The name of the key space that the tenant uses."""
        return self.group or self.name


@dataclass(frozen=True)
class PoolSettings:
    """Each field is a key of pool.toml."""

    tenants: tuple[Tenant, ...] = ()
    reserve: int = _key(max(HOST_BYTES // 10, 512 << 20), _size)
    max_size: int = _key(HOST_BYTES, _size)
    vsock_port: int = _key(11211, partial(_whole, 1024, (1 << 32) - 2))
    metrics: str = _key("127.0.0.1:9878", _address)
    status_socket: str = _key(str(DEFAULT_SOCKET), _socket_path)
    agent_socket: str = _key(str(AGENT_SOCKET), _socket_path)

    @property
    def weights(self) -> dict[str, int]:
        """The weight of each key space. A group has those of its members together."""
        weights: Counter[str] = Counter()
        for tenant in self.tenants:
            weights[tenant.space] += tenant.weight
        return weights
