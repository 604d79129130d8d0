"""Adds advice to the agent's snapshots."""

from collections.abc import Callable
from dataclasses import replace

import psutil

from kvm_mrc.advice.sizing import LEAST_SHARE_OF_HORIZON, advise
from kvm_mrc.base.units import amount_bytes
from kvm_mrc.settings import Settings
from kvm_mrc.snapshot import AdviceTerms, Snapshot, VmReport


def terms_of(settings: Settings) -> AdviceTerms:
    """Return what advice is held to on this host."""
    return AdviceTerms(
        settings.target_miss_rate,
        settings.long_horizon * LEAST_SHARE_OF_HORIZON,
        amount_bytes(settings.memory_budget, psutil.virtual_memory().total),
    )


class Advisor:
    """Advises once for each report, so other news of a VM waits for its next period.

    `complete` adds to a report what tracking does not know, such as its balloon and history.
    """

    def __init__(self, complete: Callable[[VmReport], VmReport]) -> None:
        self._complete = complete
        self._advised: dict[str, tuple[VmReport, VmReport]] = {}

    def annotate(self, snapshot: Snapshot, settings: Settings) -> Snapshot:
        """Return the snapshot with each report completed and advised on."""
        terms, advised = terms_of(settings), {}
        for report in snapshot.vms:
            known = self._advised.get(report.uuid)
            if known is None or known[0] is not report:
                seen = self._complete(report)
                known = report, replace(seen, advice=advise(seen, terms))
            advised[report.uuid] = known
        self._advised = advised
        vms = tuple(report for _, report in advised.values())
        return replace(snapshot, vms=vms, advice_terms=terms)
