"""Runs recorded periods through the live agent's estimator."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from kvm_mrc.model.live.estimate import Estimate, WorkingSet
from kvm_mrc.model.live.estimator import Estimator, ModelName
from kvm_mrc.model.memrx.rereads import MemRx, Rereads
from kvm_mrc.model.memrx.silence import Silence
from kvm_mrc.model.sampling import Period

_FOREVER_PERIODS = 1 << 40


@dataclass
class Replay:
    """`whole` covers the entire recording; `final` is the short horizon as it ends."""

    whole: Estimate | None = None
    final: Estimate | None = None
    rereads: Rereads | None = None
    silence_tells: bool = False
    misses_refills: bool = False
    memory_pages: int = 0
    ballooned_pages: int = 0
    distinct_pages: float = 0
    events: int = 0
    lost_events: int = 0
    gaps: int = 0
    working_sets: list[tuple[int, WorkingSet]] = field(default_factory=list)


def replay(periods: Iterable[Period], models: list[ModelName]) -> dict[ModelName, Replay]:
    """Replay the periods under each model, in one pass."""
    estimators = {model: Estimator(_FOREVER_PERIODS, model) for model in models}
    results = {model: Replay() for model in models}
    end_ns, memrx, rereads = None, MemRx(horizon_seconds=None), None
    silence, telling = Silence(), False
    for period in periods:
        if period.disk:
            rereads = memrx.observe(period.disk, period.seconds, period.memory_pages)
            size = period.memory_pages - period.ballooned_pages
            telling = silence.is_telling(period.disk, period.seconds, size, rereads)
        for model, estimator in estimators.items():
            estimator.observe(period, rereads=rereads if period.disk else None)
            reading, result = estimator.read(), results[model]
            result.whole, result.final = reading.long, reading.short
            result.memory_pages = max(result.memory_pages, period.memory_pages)
            result.distinct_pages = max(result.distinct_pages, estimator.pages_seen())
            result.rereads, result.ballooned_pages = rereads, period.ballooned_pages
            result.silence_tells = telling
            result.misses_refills |= period.disk is not None and period.refills is None
            result.events += len(period.events)
            result.lost_events += period.lost
            result.gaps += end_ns not in (None, period.start_ns)
            if reading.short:
                result.working_sets.append((period.end_ns, reading.short.working_set()))
        end_ns = period.end_ns
    return results
