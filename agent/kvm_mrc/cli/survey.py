"""Gathers the advice for a host or a fleet, and for a report its evidence too."""

import socket
import time
from dataclasses import fields, replace
from pathlib import Path

from kvm_mrc.advice import sizing
from kvm_mrc.advice.evidence import Evidence, RateCurve, read_evidence
from kvm_mrc.advice.fleet_hosts import read_fleet
from kvm_mrc.advice.fleet_past import Past
from kvm_mrc.advice.lookback import look_back
from kvm_mrc.advice.placement import Host, HostedVm, place
from kvm_mrc.advice.survey import Entry, Survey
from kvm_mrc.cli.agent_snapshot import fetch_snapshot
from kvm_mrc.cli.client import RefusalError, fetch_history
from kvm_mrc.cli.fleet_flags import FleetSource
from kvm_mrc.errors import UserError
from kvm_mrc.snapshot import CURVE_PERCENTS, Curve, HistoryHour, VmReport


def survey_host(path: Path, vm: str | None, target: float | None, *, evidence: bool) -> Survey:
    """Ask the agent at `path` about one VM or all."""
    snapshot, terms = fetch_snapshot(path, vm, target)
    if snapshot.problem and not snapshot.vms:
        raise UserError(*snapshot.problem.rsplit("; ", 1))
    terms = replace(terms, target_miss_rate=target or terms.target_miss_rate)
    vms = tuple(
        HostedVm(each.name, each.uuid, sizing.advise(each, terms), each.resident_bytes)
        for each in snapshot.vms
    )
    host = Host(
        socket.gethostname(),
        terms.memory_budget_bytes,
        vms,
        None,
        frozenset(),
        terms.target_miss_rate,
    )
    # One VM alone says nothing of the room on its host.
    placements = place([host]) if vm is None else {}
    entries = [
        Entry(
            host,
            each,
            placements.get((host.name, each.uuid)),
            _host_evidence(path, report, target) if evidence else Evidence(),
        )
        for each, report in zip(vms, snapshot.vms, strict=True)
    ]
    return Survey(time.time(), [host], entries, is_fleet=False, problem=snapshot.problem)


def survey_fleet(source: FleetSource, vm: str | None, *, evidence: bool) -> Survey:
    """Ask Prometheus about one VM or all."""
    fleet = read_fleet(source.server, source.max_age_seconds)
    if all(host.problem for host in fleet.hosts):
        first = fleet.hosts[0]
        raise UserError(
            f"no host in {source.server.url} has current advice ({first.name}: {first.problem})",
            "check its targets, or raise --max-age",
        )
    past = Past(source.server, fleet, source.history_seconds)
    hosts = look_back(past)
    placements, found = place(hosts), read_evidence(past, hosts) if evidence else {}
    entries = [
        Entry(host, each, placements.get(key := (host.name, each.uuid)), found.get(key, Evidence()))
        for host in hosts
        for each in host.vms
        if vm in (None, each.name, each.uuid)
    ]
    if vm is not None and not entries:
        raise UserError(f"no current host has a VM called '{vm}'", "leave it out to list them all")
    return Survey(fleet.time, hosts, entries, is_fleet=True)


def _host_evidence(path: Path, report: VmReport, target: float | None) -> Evidence:
    evidence = Evidence(
        curve=_rate_curve(report.long, report.memory_bytes) if report.long else None
    )
    if report.growth:
        extra, rereads = tuple(report.growth.extra_bytes), tuple(report.growth.misses_per_second)
        evidence = replace(evidence, extra_bytes=extra, rereads_per_second=rereads)
    try:
        history = fetch_history(path, report.uuid, target)
    except RefusalError:
        # The VM has just stopped, or its agent keeps no history.
        return evidence
    if history["all"]:
        worst = Curve(**{field.name: history["all"].get(field.name) for field in fields(Curve)})
        evidence = replace(evidence, curve=_rate_curve(worst, history["memory_bytes"]))
    names = [field.name for field in fields(HistoryHour)]
    hours = tuple(HistoryHour(*(hour[name] for name in names)) for hour in history["hours"])
    return replace(evidence, hours=hours)


def _rate_curve(curve: Curve, memory_bytes: int) -> RateCurve:
    rates, low, high = (
        [ratio * curve.references_per_second for ratio in ratios]
        for ratios in (curve.miss_ratio, curve.miss_ratio_low, curve.miss_ratio_high)
    )
    sizes = [memory_bytes * percent // 100 for percent in CURVE_PERCENTS]
    return RateCurve(sizes, rates, low, high, curve.resolved_min_bytes)
