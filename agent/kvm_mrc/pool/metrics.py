"""The pool's report as Prometheus metrics; docs/pool.md lists them."""

from collections.abc import Iterator

from prometheus_client import PROCESS_COLLECTOR, CollectorRegistry, Metric, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.registry import Collector

from kvm_mrc.pool.report import PoolReport

# Each is a field of a report. A name that ends in _total is a counter.
_POOL_HELP = {
    "size_bytes": "The memory that the pool holds.",
    "capacity_bytes": "The memory that the pool may hold now.",
    "available_bytes": "The host's available memory.",
    "reserve_bytes": "The available memory that the pool leaves alone.",
    "vm_demand_bytes": "What VMs are about to need. Absent while no agent answers.",
    "fast_releases_total": "Times that memory was given back in bulk.",
    "fast_release_seconds_total": "The time that fast releases took.",
    "refused_connections_total": "Callers that were no tenant, or over their tenant's limit.",
}
_TENANT_HELP = {
    "weight": "The tenant's weight.",
    "share_bytes": "The part of the capacity that the tenant can claim.",
    "size_bytes": "The memory that the tenant holds.",
    "items": "Items held.",
    "connections": "Clients connected.",
    "cpu_seconds_total": "The CPU time spent on its clients.",
    "hits_total": "Gets that found their item.",
    "misses_total": "Gets that did not find their item.",
    "puts_total": "Items stored.",
    "expired_total": "Items dropped because they had expired.",
    "evicted_total": "Items dropped by careful eviction, or for want of any memory.",
    "released_total": "Items dropped by fast release.",
}


class _ReportCollector(Collector):
    def __init__(self, report: PoolReport) -> None:
        self._report = report

    def collect(self) -> Iterator[Metric]:
        for name, text in _POOL_HELP.items():
            if (value := getattr(self._report, name)) is not None:
                yield _kind(name)(f"kvm_mrc_pool_{name}", text, value)
        for name, text in _TENANT_HELP.items():
            family = _kind(name)(f"kvm_mrc_pool_tenant_{name}", text, labels=["tenant"])
            for tenant in self._report.tenants:
                family.add_metric([tenant.name], getattr(tenant, name))
            yield family


def _kind(name: str) -> type[CounterMetricFamily | GaugeMetricFamily]:
    return CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily


def render_metrics(report: PoolReport) -> bytes:
    """Return the text format, with the process's own CPU and memory use."""
    registry = CollectorRegistry(auto_describe=False)
    registry.register(PROCESS_COLLECTOR)
    registry.register(_ReportCollector(report))
    return generate_latest(registry)
