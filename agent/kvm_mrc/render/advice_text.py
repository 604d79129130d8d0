"""Advice for a terminal."""

from kvm_mrc.advice.survey import Entry, Survey
from kvm_mrc.render.size_tables import Cell, print_table
from kvm_mrc.render.times import format_span, format_time
from kvm_mrc.snapshot import Advice
from kvm_mrc.text import format_bytes


def print_advice(survey: Survey) -> None:
    """Print a row and a note for each VM, and for a fleet a row for each host."""
    if survey.is_fleet:
        return _print_fleet(survey)
    notes = [f"{entry.vm.name}: {_why(entry.advice)}" for entry in survey.entries]
    notes += [*survey.warnings, _summary(survey)]
    if survey.entries:
        notes.append(f"The target is {survey.hosts[0].target_miss_rate:g} misses a second.")
    return print_table(*_table(survey), notes)


def _print_fleet(survey: Survey) -> None:
    entries, (titles, cells) = survey.entries, _table(survey)
    rows = [[each.host.name, *row, _where(each)] for each, row in zip(entries, cells, strict=True)]
    notes = [f"{entry.vm.name} on {entry.host.name}: {_why(entry.advice)}" for entry in entries]
    print_table(("HOST", *titles, "FITS ON"), rows, [*notes, ""] if rows else [])
    figures: list[list[Cell]] = [
        [host.name, host.budget_bytes, host.free_bytes, host.reclaimable_bytes]
        for host in survey.hosts
        if not host.problem
    ]
    notes = [*survey.warnings, _summary(survey)]
    print_table(("HOST", "BUDGET", "FREE", "RECLAIMABLE"), figures, notes)


def _table(survey: Survey) -> tuple[list[str], list[list[Cell]]]:
    swap_saves = bool(survey.swap_saves_bytes)
    titles = ["VM", "SIZE", "ADVISED", *["WITH SWAP"] * swap_saves, "RECLAIMABLE", "LACKING"]
    return [*titles, "VERDICT"], [_cells(entry, swap_saves) for entry in survey.entries]


def _cells(entry: Entry, swap_saves: bool) -> list[Cell]:
    advice = entry.advice
    sizes = advice.size_bytes, advice.recommended_bytes, *[advice.with_swap_bytes] * swap_saves
    changes = advice.reclaimable_bytes or None, advice.lacking_bytes or None
    return [entry.vm.name, *sizes, *changes, advice.verdict]


def _why(advice: Advice) -> str:
    facts = []
    if advice.peak_time:
        facts.append(f"worst hour from {format_time(advice.peak_time)}")
    if advice.history_seconds:
        facts.append(f"{format_span(advice.history_seconds)} of history")
    return f"{advice.reason} ({', '.join(facts)})" if facts else advice.reason


def _where(entry: Entry) -> str:
    if entry.placement is None:
        return "no host" if entry.advice.lacking_bytes else ""
    host = "its own host" if entry.placement.host == entry.host.name else entry.placement.host
    return host + ", after reclaiming" * entry.placement.after_reclaiming


def _summary(survey: Survey) -> str:
    if not survey.entries:
        return "No VMs are running."
    reclaimable, lacking = (
        format_bytes(survey.reclaimable_bytes),
        format_bytes(survey.lacking_bytes),
    )
    summary = f"In all, {reclaimable} can be reclaimed and {lacking} is lacking."
    if saved := survey.swap_saves_bytes:
        summary += f" Swap in the guests would free {format_bytes(saved)} more."
    return summary
