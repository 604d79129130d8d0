"""How many of the guest's regions each split region stands for.

Regions that came into use together tend to be used alike, so they fall into strata by their
run: how many periods in a row they have trapped. Within a stratum, the lowest-ranked regions are
a uniform sample. As many of those as have been split for long enough stand for all of it,
however the controller came to split them.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from kvm_mrc.model.arrays import Bools, Floats, Ints

SPARSE, DENSE = 0.25, 0.75

_SHORT_RUN = 3
_LEAST_COHORT, _MOST_COHORTS = 16, 12


@dataclass(frozen=True)
class Stratum:
    """Watched regions that are alike, and the rows of those that stand for them."""

    members: Ints
    population: float
    weight: float
    in_use: bool
    population_variance: float = 0
    unseen: float = 0  # regions that may be full, with no member to show it


@dataclass(frozen=True)
class Census:
    """Watched regions, in order of rank."""

    rows: Ints
    odds: Floats  # the share of all regions that rank lower
    runs: Ints
    mature: Bools
    fills: Floats  # the share of its pages in use when last split, or NaN
    share: float  # of the guest's regions, that are watched
    panel_share: float


def stratify(census: Census) -> Iterator[Stratum]:
    """Group the census into strata."""
    _, cohorts, counts = np.unique(census.runs, return_inverse=True, return_counts=True)
    least = max(_LEAST_COHORT, np.count_nonzero(census.runs) / _MOST_COHORTS)
    labels = np.where((census.runs > _SHORT_RUN) & (counts[cohorts] < least), -1, census.runs)
    for label in np.unique(labels):
        yield from _weigh(census, np.flatnonzero(labels == label), in_use=label != 0)


def _weigh(census: Census, cohort: Ints, in_use: bool) -> Iterator[Stratum]:
    count, population = _leading(census.mature[cohort]), len(cohort)
    members, fills = census.rows[cohort[:count]], census.fills[cohort]
    fills = fills[: _leading(~np.isnan(fills))]
    sparse = fills < SPARSE
    two_kinds = count < len(fills) and np.mean(sparse | (fills > DENSE)) >= 0.9

    if count == 0:
        unseen = population * (1 - sparse.mean() if len(fills) else 1)
        yield Stratum(members, population, 0, in_use, unseen=unseen)
    elif two_kinds and not sparse[:count].all():
        yield from _full_and_empty(census, members, sparse, population)
    elif count >= min(3, population) or population / census.share * census.panel_share >= 1.5:
        yield Stratum(members, population, population / census.share / count, in_use)
    else:
        # So small a stratum often has no split member. Its odds of having one make up for that.
        yield Stratum(members, population, 1 / census.odds[cohort[count]], in_use)


def _full_and_empty(census: Census, members: Ints, sparse: Bools, total: int) -> Iterator[Stratum]:
    """Divide a cohort of nearly full and nearly empty regions by all that were ever measured.

    A program's arrays come into use with a few regions of its code and the kernel's. Whether one
    of those is among a handful of members would otherwise swing the estimate.
    """
    share = sparse.mean()
    cautious = (sparse.sum() + 0.5) / (len(sparse) + 1)
    variance = total * cautious * (1 - cautious) * (total / len(sparse) - 1)
    for chosen, part in ((~sparse[: len(members)], 1 - share), (sparse[: len(members)], share)):
        if chosen.any():
            weight = total * part / census.share / chosen.sum()
            yield Stratum(members[chosen], total * part, weight, True, variance)


def _leading(flags: Bools) -> int:
    return int(np.argmin(np.append(flags, False)))
