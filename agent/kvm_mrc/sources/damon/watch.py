"""One VM under DAMON, with a kdamond to itself."""

import logging

import numpy as np

from kvm_mrc.errors import UserError
from kvm_mrc.model.arrays import PAGE_BYTES
from kvm_mrc.model.sampling import Events, Plan, Window
from kvm_mrc.sources import source
from kvm_mrc.sources.damon.claim import Claim, explained
from kvm_mrc.sources.damon.sample import LISTS, Block, Sample
from kvm_mrc.sources.damon.survey import Survey
from kvm_mrc.sources.damon.sysfs import MOST_REGIONS
from kvm_mrc.sources.damon.trace_pages import ACCESS, Accesses
from kvm_mrc.sources.source import Counters

# Every check visits every sampled page, in use or not, so no dwell makes them more frequent.
_LEAST_SHARE_OF_PERIOD = 0.4
_INTERVAL_TOLERANCE = 0.1
_ON_HUGE_PAGES = "an upper bound: on huge pages DAMON counts a whole one as used"

log = logging.getLogger(__name__)


class DamonWatch:
    """Is in `watches` until it is closed. `threads` are the kdamonds that may have reported."""

    watches_regions = False
    mechanism = "accessed-bit"

    def __init__(self, claim: Claim, pid: int, memory_bytes: int, watches: list["DamonWatch"]):
        self._claim, self._watches = claim, watches
        self._survey = Survey(pid, memory_bytes)
        self._sample = Sample(memory_bytes, np.random.default_rng())
        self._picked: tuple[tuple[Block, ...], Window] | None = None
        self._interval_ms = 0
        self._pending = [np.zeros(0, ACCESS)]
        self._received = 0
        self.lost = 0
        self.threads: list[int] = []
        with explained():
            self._kdamond = claim.take()
            try:
                self._kdamond.prepare(claim.mark, pid, LISTS)
            except BaseException:
                claim.give_back(self._kdamond)
                raise
        watches.append(self)

    def receive(self, accesses: Accesses) -> None:
        """Queue polled accesses."""
        self._pending.append(accesses)
        self._received += len(accesses)

    def apply(self, plan: Plan) -> None:
        """Sample by `plan` from now on."""
        interval_ms = max(plan.dwell_ms, round(_LEAST_SHARE_OF_PERIOD * plan.ceiling_ms))
        with explained():
            moved = self._move(plan.pages)
            if moved or abs(interval_ms - self._interval_ms) > _INTERVAL_TOLERANCE * interval_ms:
                # `commit` would hold up every VM until the interval ends. A restart is at once.
                self._kdamond.stop()
                self.threads.append(self._kdamond.start(interval_ms) or 0)
                self._interval_ms = interval_ms

    def take(self, until_ns: int) -> Events:
        """Hand over the polled events that came before `until_ns`."""
        accesses = np.concatenate(self._pending)
        accesses = accesses[np.argsort(accesses["time_ns"], kind="stable")]
        cut = np.searchsorted(accesses["time_ns"], until_ns)
        self._pending = [accesses[cut:].copy()]
        return self._sample.events(accesses[:cut])

    def sample(self) -> source.Sample:
        """List what the latest plan samples."""
        return source.Sample(*self._sample.frames_and_addresses())

    def counters(self) -> Counters:
        """Check on the VM and its kdamond, and read the counters."""
        self._survey.refresh(len(self._watches))
        with explained():
            if self.threads and self._kdamond.pid() != self.threads[-1]:
                raise UserError("another program stopped its kdamond", "tracking will start afresh")
        return Counters(
            traps=self._received,
            lost=self.lost,
            overstates=_ON_HUGE_PAGES if self._survey.ram.huge else None,
        )

    def close(self) -> None:
        """Stop the kdamond."""
        self._watches.remove(self)
        try:
            self._claim.give_back(self._kdamond)
        except OSError as error:
            # The other VMs must carry on, and the claim tries again when it ends.
            log.warning("kdamond %d could not be stopped (%s)", self._kdamond.index, error)

    def _move(self, window: Window) -> bool:
        ram = self._survey.ram
        if (ram.blocks, window) == self._picked:
            return False
        if ram.bytes / PAGE_BYTES * window.share > MOST_REGIONS / 2:
            raise UserError(
                "the sample is too large for DAMON", "raise fixed_rate or lower trap_budget"
            )
        changes = self._sample.pick(ram.blocks, window)
        for index, addresses in changes.items():
            self._kdamond.set_pages(index, addresses.tolist())
        self._picked = ram.blocks, window
        return bool(changes)
