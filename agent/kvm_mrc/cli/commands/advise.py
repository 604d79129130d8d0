"""`kvm-mrc advise`."""

import json
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import click

from kvm_mrc.advice import sizing
from kvm_mrc.advice.placement import Host, HostedVm, Placement, place
from kvm_mrc.advice.prometheus import Prometheus, read_hosts
from kvm_mrc.cli.agent_snapshot import fetch_snapshot
from kvm_mrc.cli.client import socket_option
from kvm_mrc.cli.setting_flags import setting_flag
from kvm_mrc.errors import UserError
from kvm_mrc.render.size_tables import Cell, print_table
from kvm_mrc.text import format_bytes

_JSON_VERSION = 1
_TITLES = ("VM", "SIZE", "ADVISED", "RECLAIMABLE", "LACKING", "VERDICT")


def _server(_: click.Context, __: click.Parameter, url: str | None) -> Prometheus | None:
    try:
        return None if url is None else Prometheus(url)
    except ValueError:
        raise click.BadParameter("it must be a URL, such as http://localhost:9090") from None


def _cells(vm: HostedVm) -> list[Cell]:
    advice = vm.advice
    sizes = advice.recommended_bytes, advice.reclaimable_bytes or None, advice.lacking_bytes or None
    return [vm.name, advice.size_bytes, *sizes, advice.verdict]


def _entry(vm: HostedVm) -> dict[str, object]:
    return {"name": vm.name, "uuid": vm.uuid, **vars(vm.advice)}


def _totals(vms: Sequence[HostedVm]) -> dict[str, int]:
    keys = "reclaimable_bytes", "lacking_bytes"
    return {key: sum(getattr(vm.advice, key) or 0 for vm in vms) for key in keys}


def _summary(vms: Sequence[HostedVm]) -> str:
    if not vms:
        return "No VMs are running."
    reclaimable, lacking = map(format_bytes, _totals(vms).values())
    return f"In all, {reclaimable} can be reclaimed and {lacking} is lacking."


def _advise_host(path: Path, vm: str | None, target: float | None, as_json: bool) -> None:
    snapshot, terms = fetch_snapshot(path, vm)
    if snapshot.problem and not snapshot.vms:
        raise UserError(*snapshot.problem.rsplit("; ", 1))
    terms = replace(terms, target_miss_rate=target or terms.target_miss_rate)
    vms = [HostedVm(each.name, each.uuid, sizing.advise(each, terms)) for each in snapshot.vms]
    if as_json:
        document = {
            "version": _JSON_VERSION,
            "problem": snapshot.problem,
            "target_miss_rate": terms.target_miss_rate,
            **_totals(vms),
            "vms": [_entry(each) for each in vms],
        }
        return click.echo(json.dumps(document))
    notes = [f"{each.name}: {each.advice.reason}" for each in vms]
    notes += filter(None, [snapshot.problem, _summary(vms)])
    notes += [f"The target is {terms.target_miss_rate:g} misses a second."] * bool(vms)
    return print_table(_TITLES, [_cells(each) for each in vms], notes)


def _where(home: Host, vm: HostedVm, placement: Placement | None) -> str:
    if placement is None:
        return "no host" if vm.advice.lacking_bytes else ""
    host = "its own host" if placement.host == home.name else placement.host
    return host + ", after reclaiming" * placement.after_reclaiming


def _advise_fleet(server: Prometheus, vm: str | None, max_age: float, as_json: bool) -> None:
    hosts = read_hosts(server, max_age)
    if all(host.problem for host in hosts):
        raise UserError(
            f"no host in {server.url} has current advice ({hosts[0].name}: {hosts[0].problem})",
            "check its targets, or raise --max-age",
        )
    placements = place(hosts)
    shown = [
        (host, each, placements.get((host.name, each.uuid)))
        for host in hosts
        for each in host.vms
        if vm in (None, each.name, each.uuid)
    ]
    if vm is not None and not shown:
        raise UserError(f"no current host has a VM called '{vm}'", "leave it out to list them all")
    vms = [each for _, each, _ in shown]
    if as_json:
        entries = [
            {"host": host.name, **_entry(each), "fits_on": placement and vars(placement)}
            for host, each, placement in shown
        ]
        listed = [_host_entry(host) for host in hosts]
        document = {"version": _JSON_VERSION, **_totals(vms), "hosts": listed, "vms": entries}
        return click.echo(json.dumps(document))
    rows = [[host.name, *_cells(each), _where(host, each, found)] for host, each, found in shown]
    notes = [f"{each.name} on {host.name}: {each.advice.reason}" for host, each, _ in shown]
    print_table(("HOST", *_TITLES, "FITS ON"), rows, [*notes, ""] if rows else [])
    figures: list[list[Cell]] = [
        [host.name, host.budget_bytes, host.free_bytes, host.reclaimable_bytes]
        for host in hosts
        if not host.problem
    ]
    notes = [f"{host.name} is left out: {host.problem}" for host in hosts if host.problem]
    return print_table(("HOST", "BUDGET", "FREE", "RECLAIMABLE"), figures, [*notes, _summary(vms)])


def _host_entry(host: Host) -> dict[str, object]:
    keys = "budget_bytes", "free_bytes", "reclaimable_bytes"
    figures = {key: None if host.problem else getattr(host, key) for key in keys}
    return {"name": host.name, "problem": host.problem, **figures}


@click.command()
@click.argument("vm", required=False)
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
@setting_flag("target_miss_rate", default_text="the agent's")
@click.option(
    "--prometheus",
    "server",
    metavar="URL",
    callback=_server,
    help="Advise on every host that this server scrapes, and find room for starved VMs.",
)
@click.option(
    "--max-age",
    type=click.IntRange(1),
    default=180,
    show_default=True,
    metavar="SECONDS",
    help="With --prometheus, leave out a host whose figures are older than this.",
)
@socket_option
def advise(
    vm: str | None,
    as_json: bool,
    target_miss_rate: float | None,
    server: Prometheus | None,
    max_age: int,
    socket_path: Path,
) -> None:
    """Recommend a size for each VM, or for one by name or uuid. Nothing is changed."""
    if server is None:
        _advise_host(socket_path, vm, target_miss_rate, as_json)
    elif target_miss_rate is None:
        _advise_fleet(server, vm, max_age, as_json)
    else:
        raise click.UsageError("with --prometheus, each agent's own target_miss_rate applies")
