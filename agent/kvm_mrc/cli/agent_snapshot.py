"""The agent's snapshot, for the commands that compute from it."""

import json
from dataclasses import fields
from pathlib import Path
from types import SimpleNamespace

from kvm_mrc.cli.client import ask_agent
from kvm_mrc.errors import UserError
from kvm_mrc.snapshot import AdviceTerms, Snapshot, VmReport


def fetch_snapshot(path: Path, vm: str | None = None) -> tuple[Snapshot, AdviceTerms]:
    """Return the reports of one VM or all, and the agent's terms for advice.

    The parts of each report are plain namespaces, with the fields of the classes they came from.
    """
    with ask_agent(path, "status", vm, stream=False) as response:
        sent = json.load(response, object_hook=lambda entries: SimpleNamespace(**entries))
    if not getattr(sent, "advice_terms", None):
        raise UserError(
            "the agent is still starting, or is too old to give advice",
            "try again, or restart it with 'sudo systemctl restart kvm-mrc'",
        )
    names = {field.name for field in fields(VmReport)}
    vms = (
        VmReport(**{name: vars(vm)[name] for name in names & vars(vm).keys()}) for vm in sent.vms
    )
    terms = AdviceTerms(*(getattr(sent.advice_terms, field.name) for field in fields(AdviceTerms)))
    return Snapshot(tuple(vms), sent.problem, advice_terms=terms), terms
