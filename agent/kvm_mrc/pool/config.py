"""Reads pool.toml."""

import difflib
from dataclasses import fields
from pathlib import Path
from typing import Any

from kvm_mrc.base.config_file import dotted_name, read_toml
from kvm_mrc.errors import UserError
from kvm_mrc.pool.settings import PoolSettings, Tenant, check_name

_VERSION = 1
_IDENTITIES = ("cid", "socket", "listen")


def read_pool_config(path: Path) -> PoolSettings:
    """Return the file's settings, each checked."""
    entries, _ = read_toml(path, _VERSION)
    tables = entries.pop("tenants", {})
    if not isinstance(tables, dict) or not all(isinstance(t, dict) for t in tables.values()):
        raise UserError(f"{path}: bad 'tenants'", "give each tenant a [tenants.NAME] table")
    for name, table in tables.items():
        if whole := dotted_name(name, table):
            raise UserError(
                f"{path}: the dots in '{whole}' make nested tables",
                f'add quotes: [tenants."{whole}"]',
            )
    tenants = tuple(_tenant(f"{path}, tenant '{name}'", name, tables[name]) for name in tables)
    settings = PoolSettings(tenants, **_checked(str(path), PoolSettings, entries))
    _check_apart(path, settings)
    return settings


def _checked(place: str, kind: type[Any], entries: dict[str, Any]) -> dict[str, Any]:
    checks = {key.name: key.metadata["check"] for key in fields(kind) if key.metadata}
    values = {}
    for key, value in entries.items():
        if key not in checks:
            names = [*checks, "tenants"] if kind is PoolSettings else list(checks)
            close = difflib.get_close_matches(key, names, 1)
            remedy = f"did you mean '{close[0]}'?" if close else f"use one of {', '.join(names)}"
            raise UserError(f"{place}: unknown key '{key}'", remedy)
        try:
            values[key] = checks[key](value)
        except ValueError as error:
            raise UserError(f"{place}: bad '{key}'", f"it {error}") from None
    return values


def _tenant(place: str, name: str, entries: dict[str, Any]) -> Tenant:
    try:
        check_name(name)
    except ValueError as error:
        raise UserError(f"{place}: bad name", f"it {error}") from None
    tenant = Tenant(name, **_checked(place, Tenant, entries))
    if not any(getattr(tenant, key) for key in _IDENTITIES):
        raise UserError(f"{place} has no way to connect", "give it a cid, socket or listen key")
    if tenant.user is not None and not tenant.socket:
        raise UserError(f"{place}: 'user' applies only to a socket", "add one, or remove 'user'")
    return tenant


def _check_apart(path: Path, settings: PoolSettings) -> None:
    """Refuse whatever would let tenants share keys by accident."""
    names = {tenant.name for tenant in settings.tenants}
    owners: dict[tuple[str, Any], str] = {
        ("socket", settings.status_socket): "'status_socket'",
        ("listen", settings.metrics): "'metrics'",
    }
    for tenant in settings.tenants:
        place = f"{path}, tenant '{tenant.name}'"
        if tenant.group in names:
            raise UserError(f"{place}: group '{tenant.group}' is a tenant's name", "rename one")
        for key in _IDENTITIES:
            if (value := getattr(tenant, key)) and (key, value) in owners:
                raise UserError(
                    f"{place}: {owners[key, value]} has the same {key}, {value}",
                    "give each its own, and use a group to share keys",
                )
            owners[key, value] = f"tenant '{tenant.name}'"
