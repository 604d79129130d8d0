"""What the pool publishes. These fields are the keys of `kvm-mrc pool status --json`."""

from dataclasses import dataclass

REPORT_VERSION = 1


@dataclass(frozen=True)
class TenantReport:
    """One key space: that of a tenant, or of a group with these `members`."""

    name: str
    members: tuple[str, ...]
    weight: int
    share_bytes: int
    size_bytes: int
    items: int
    connections: int
    cpu_seconds_total: float
    hits_total: int
    misses_total: int
    puts_total: int
    expired_total: int
    evicted_total: int
    released_total: int


@dataclass(frozen=True)
class PoolReport:
    """`vm_demand_bytes` is None while no agent answers."""

    size_bytes: int
    capacity_bytes: int
    available_bytes: int
    reserve_bytes: int
    vm_demand_bytes: int | None
    fast_releases_total: int
    fast_release_seconds_total: float
    refused_connections_total: int
    tenants: tuple[TenantReport, ...]
    version: int = REPORT_VERSION
