"""The pool's report as terminal text."""

from typing import Any

from rich.console import RenderableType
from rich.table import Table
from rich.text import Text

from kvm_mrc.text import format_bytes, printable

_NOBODY = "There are no tenants: add one to pool.toml, then 'systemctl reload kvm-mrc-pool'."


def pool_summary(report: dict[str, Any]) -> str:
    """Say what the pool holds, and what bounds it."""
    size, capacity, available, reserve = (
        format_bytes(report[f"{name}_bytes"])
        for name in ("size", "capacity", "available", "reserve")
    )
    demand = report["vm_demand_bytes"]
    needs = "unknown (no agent)" if demand is None else format_bytes(demand)
    return (
        f"The pool holds {size} of {capacity}.\n"
        f"Host: {available} available, {reserve} reserved. VMs are about to need: {needs}."
    )


def tenant_table(tenants: list[dict[str, Any]]) -> RenderableType:
    """Give each tenant or group a row."""
    if not tenants:
        return Text(_NOBODY)
    table = Table(box=None, pad_edge=False)
    table.add_column("TENANT", overflow="fold")
    for title in ("WEIGHT", "SHARE", "HOLDS", "ITEMS", "HITS", "CLIENTS"):
        table.add_column(title, justify="right", no_wrap=True)
    for tenant in tenants:
        name, members = tenant["name"], tenant["members"]
        gets = tenant["hits_total"] + tenant["misses_total"]
        cells = (
            printable(name if members == [name] else f"{name} ({', '.join(members)})"),
            str(tenant["weight"]),
            format_bytes(tenant["share_bytes"]),
            format_bytes(tenant["size_bytes"]),
            f"{tenant['items']:,}",
            f"{tenant['hits_total'] / gets:.0%}" if gets else "-",
            str(tenant["connections"]),
        )
        table.add_row(*map(Text, cells))
    return table
