"""What the agent publishes. These fields are the keys of the JSON output."""

from dataclasses import dataclass
from enum import StrEnum

SNAPSHOT_VERSION = 1

# Curves are given at these percentages of a VM's configured memory.
CURVE_PERCENTS = tuple(range(1, 101))
# Above what a VM has, they are given at these percentages more.
EXTRA_PERCENTS = (0, 1, 2, *range(5, 100, 5), *range(100, 301, 10))


class State(StrEnum):
    """Only a VM that is `TRACKING` has a working set."""

    WARMING_UP = "warming_up"
    TRACKING = "tracking"
    IDLE = "idle"
    GROWING = "growing"
    PAUSED = "paused"
    REFUSED = "refused"
    ERROR = "error"


@dataclass(frozen=True)
class Curve:
    """One horizon's results. Each tuple has a value for each of `CURVE_PERCENTS`."""

    seconds: float
    sampled_pages: int
    working_set_bytes: int | None
    working_set_low_bytes: int
    working_set_high_bytes: int
    resolved_min_bytes: int
    resolved_max_bytes: int
    references_per_second: float
    miss_ratio: tuple[float, ...]
    miss_ratio_low: tuple[float, ...]
    miss_ratio_high: tuple[float, ...]
    refills_per_second: float = 0.0


@dataclass(frozen=True)
class CrossCheck:
    """The short horizon again, from the same events but under the other model."""

    model: str
    working_set_bytes: int | None
    mean_absolute_error: float
    miss_ratio: tuple[float, ...]


@dataclass(frozen=True)
class Cost:
    """What tracking the VM takes. Totals run from the start of tracking."""

    mechanism: str
    traps_per_second: float
    trap_budget: float
    sampled_share: float
    dwell_seconds: float
    split_share: float | None
    traps_total: int
    ordinary_faults_total: int
    lost_events_total: int
    tlb_flushes_total: int
    throttles_total: int


class GrowthState(StrEnum):
    """What a VM's disk I/O says of its memory."""

    WARMING_UP = "warming_up"
    CONTENT = "content"
    THRASHING = "thrashing"
    NOT_COVERED = "not_covered"


@dataclass(frozen=True)
class Growth:
    """The pages a second that a VM would read again if it had `extra_bytes` more than now."""

    state: GrowthState
    reason: str = ""
    needs_bytes: int = 0
    seconds: float = 0.0
    sampled_rereads: int = 0
    extra_bytes: tuple[int, ...] = ()
    misses_per_second: tuple[float, ...] = ()
    disks_not_covered: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    evictions_total: dict[str, int] | None = None
    lost_disk_events_total: int | None = None


@dataclass(frozen=True)
class OpenStack:
    """What Nova wrote in the domain's metadata. The instance's id is the VM's uuid."""

    instance_name: str
    project_name: str
    project_uuid: str


@dataclass(frozen=True)
class Balloon:
    """The memory a VM has now. The other two are the guest's own word, if it gives any."""

    size_bytes: int
    available_bytes: int | None = None
    misses_per_second: float | None = None


class Basis(StrEnum):
    """What advice rests on, or why there is none."""

    CURVE = "curve"
    CURVE_AND_GUEST = "curve_and_guest"
    FULL = "full"
    REREADS = "rereads"
    FAULTS = "faults"
    UNTRACKED = "untracked"
    TOO_EARLY = "too_early"
    NEW_PAGES = "new_pages"
    THIN_SAMPLE = "thin_sample"


@dataclass(frozen=True)
class Advice:
    """`verdict` is shrink, keep, grow or, with no figures but `size_bytes`, unknown."""

    verdict: str
    basis: str
    reason: str
    size_bytes: int
    used_bytes: int | None = None
    recommended_bytes: int | None = None
    reclaimable_bytes: int | None = None
    lacking_bytes: int | None = None


@dataclass(frozen=True)
class AdviceTerms:
    """The miss rate that advice aims under, how long it watches first, and what VMs may share."""

    target_miss_rate: float
    min_seconds: float
    memory_budget_bytes: int


@dataclass(frozen=True)
class VmReport:
    """One VM after its latest period, which ended at Unix time `time`."""

    name: str
    uuid: str
    memory_bytes: int
    backend: str
    model: str
    time: float
    state: State
    reason: str
    openstack: OpenStack | None = None
    upper_bound: bool = False
    cost: Cost | None = None
    short: Curve | None = None
    long: Curve | None = None
    cross_check: CrossCheck | None = None
    growth: Growth | None = None
    balloon: Balloon | None = None
    advice: Advice | None = None


@dataclass(frozen=True)
class Snapshot:
    """Every VM, and what keeps the agent from seeing new ones, if anything."""

    vms: tuple[VmReport, ...] = ()
    problem: str | None = None
    version: int = SNAPSHOT_VERSION
    advice_terms: AdviceTerms | None = None
