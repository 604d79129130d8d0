"""What the agent publishes, as the classes that it came from."""

import json
from collections.abc import Callable
from dataclasses import is_dataclass
from functools import cache
from pathlib import Path
from typing import Any, get_args, get_origin, get_type_hints

from kvm_mrc.cli.client import ask_agent
from kvm_mrc.errors import UserError
from kvm_mrc.snapshot import AdviceTerms, Snapshot, VmReport


def fetch_snapshot(
    path: Path, vm: str | None = None, target: float | None = None
) -> tuple[Snapshot, AdviceTerms]:
    """Return the reports of one VM or all, and the terms for advice.

    With a `target` miss rate, each VM's history is summed up for that and not the agent's own.
    """
    query = {} if target is None else {"target_miss_rate": str(target)}
    with ask_agent(path, "status", vm, stream=False, **query) as response:
        snapshot: Snapshot = _reader(Snapshot)(json.load(response))
    if snapshot.advice_terms is None:
        raise UserError(
            "the agent is still starting, or is too old to give advice",
            "try again, or restart it with 'sudo systemctl restart kvm-mrc'",
        )
    return snapshot, snapshot.advice_terms


def read_report(sent: dict[str, Any]) -> VmReport:
    """Return one VM's report, from its JSON."""
    report: VmReport = _reader(VmReport)(sent)
    return report


@cache
def _reader(kind: Any) -> Callable[[Any], Any]:
    """Return what makes a `kind` of its JSON. Keys from a newer agent are left out."""
    if is_dataclass(kind):
        parts = {name: _reader(hint) for name, hint in get_type_hints(kind).items()}
        build: Any = kind
        return lambda sent: build(**{key: parts[key](sent[key]) for key in parts.keys() & sent})
    first, *others = get_args(kind) or [None]
    if type(None) in others:
        present = _reader(first)
        return lambda sent: None if sent is None else present(sent)
    if get_origin(kind) is tuple:
        each = _reader(first)
        return (lambda sent: tuple(map(each, sent))) if is_dataclass(first) else tuple
    return lambda sent: sent
