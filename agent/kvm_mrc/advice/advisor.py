"""Adds advice to the agent's snapshots."""

from collections.abc import Mapping
from dataclasses import replace

import psutil

from kvm_mrc.advice.sizing import advise
from kvm_mrc.base.units import amount_bytes
from kvm_mrc.settings import Settings
from kvm_mrc.snapshot import AdviceTerms, Balloon, Snapshot, VmReport

_LEAST_SHARE_OF_HORIZON = 0.25


def terms_of(settings: Settings) -> AdviceTerms:
    """Return what advice is held to on this host."""
    return AdviceTerms(
        settings.target_miss_rate,
        settings.long_horizon * _LEAST_SHARE_OF_HORIZON,
        amount_bytes(settings.memory_budget, psutil.virtual_memory().total),
    )


class Advisor:
    """Advises once for each report, so a balloon's news waits for its VM's next period."""

    def __init__(self) -> None:
        self._advised: dict[str, tuple[VmReport, VmReport]] = {}

    def annotate(
        self, snapshot: Snapshot, balloons: Mapping[str, Balloon], settings: Settings
    ) -> Snapshot:
        """Return the snapshot with each VM's balloon and advice."""
        terms, advised = terms_of(settings), {}
        for report in snapshot.vms:
            known = self._advised.get(report.uuid)
            if known is None or known[0] is not report:
                balloon = balloons.get(report.uuid)
                seen = replace(report, balloon=balloon) if balloon else report
                known = report, replace(seen, advice=advise(seen, terms))
            advised[report.uuid] = known
        self._advised = advised
        vms = tuple(report for _, report in advised.values())
        return replace(snapshot, vms=vms, advice_terms=terms)
