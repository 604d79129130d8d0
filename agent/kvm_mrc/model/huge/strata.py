"""How many of the guest's regions each split region stands for.

Regions fall into strata by how long they have been in use, because that decides their chance of
being split. Within a stratum the split regions, its *members*, are a uniform sample. Those in
steady use take turns, so the fill of many more is known than are split now, and the members'
weights are calibrated to it.
"""

from dataclasses import dataclass, field

import numpy as np

from kvm_mrc.model.arrays import Bools, Floats, Ints

# A region stays in use through a lull shorter than this.
PATIENCE_PERIODS = 3
STEADY_RUN = 4

# Regions whose runs lie between the same two of these are taken to be about as full.
_RUN_CLASSES = np.array([1, 2, 3, STEADY_RUN, 8, 24])
_FILL_MEMORY = 0.8
# How far calibration may move one weight against the others, and all of them together.
_MOST_TILT, _MOST_SCALE = 0.6, 3


@dataclass(frozen=True)
class Stratum:
    """`population` watched regions that are alike, and the rows of those that stand for them."""

    members: Ints
    weights: Floats
    population: int
    in_use: bool
    fills: Floats = field(default_factory=lambda: np.zeros(0))  # all that are known
    likely_fill: float = 0
    catch_up: float = 1


@dataclass(frozen=True)
class Frame:
    """The sampling frame: the watched regions that are known."""

    rows: Ints
    runs: Ints
    rests: Ints
    mature: Bools
    fills: Floats  # the share of its pages in use when last split, or NaN
    share: float  # of the guest's regions, that are watched
    panel_share: float


class Stratifier:
    """Remembers, for each class of run, its usual fill and the regions that went unrepresented."""

    def __init__(self) -> None:
        self._usual_fills = np.full(len(_RUN_CLASSES), np.nan)
        self._owed = np.zeros(STEADY_RUN)

    def stratify(self, frame: Frame) -> list[Stratum]:
        """Group the frame into strata."""
        in_use = frame.rests == 0
        likely = self._likely_fills(frame, in_use)
        strata = [
            self._new(frame, in_use & (frame.runs == run), likely, run)
            for run in range(1, STEADY_RUN)
        ]
        strata.append(_steady(frame, in_use & (frame.runs >= STEADY_RUN), likely))

        lull = ~in_use & (frame.runs > 0)
        if np.count_nonzero(lull & frame.mature) < 2:
            lull[:] = False
        strata += [_plain(frame, chosen, False) for chosen in (lull, ~in_use & ~lull)]
        return [stratum for stratum in strata if stratum.population]

    def _likely_fills(self, frame: Frame, in_use: Bools) -> Floats:
        """Return each region's fill, or else that of others which have been in use as long."""
        classes = (np.searchsorted(_RUN_CLASSES, frame.runs, "right") - 1).clip(0)
        known = in_use & ~np.isnan(frame.fills)
        counts = np.bincount(classes[known], minlength=len(_RUN_CLASSES))
        sums = np.bincount(classes[known], frame.fills[known], len(_RUN_CLASSES))
        means = np.where(counts > 0, sums / np.maximum(counts, 1), self._usual_fills)
        before = np.where(np.isnan(self._usual_fills), means, self._usual_fills)
        self._usual_fills = _FILL_MEMORY * before + (1 - _FILL_MEMORY) * means
        unknown = frame.fills[known].mean() if known.any() else 1.0
        guesses = np.nan_to_num(means, nan=unknown)[classes]
        # Older regions have had more turns, so only those that came into use together are a fair
        # sample of each other.
        runs, cohorts = np.unique(frame.runs, return_inverse=True)
        alike = np.bincount(cohorts[known], minlength=len(runs))[cohorts]
        totals = np.bincount(cohorts[known], frame.fills[known], len(runs))[cohorts]
        guesses = np.where(alike > 0, totals / np.maximum(alike, 1), guesses)
        fills: Floats = np.where(known, frame.fills, guesses)
        return fills

    def _new(self, frame: Frame, chosen: Bools, likely: Floats, run: int) -> Stratum:
        """Weigh regions that have just come into use.

        A slow sweep wakes a few at a time, and most periods have no member among them. The next
        member's references then count for those too, up to twice its inverse inclusion
        probability.
        """
        plain = _plain(frame, chosen, True)
        count, most = len(plain.members), 2 * frame.share / max(frame.panel_share, 1e-9)
        if not plain.population:
            return plain
        if not count:
            self._owed[run] = min(self._owed[run] + plain.population, 2 * most)
            fill = float(likely[chosen].mean())
            return Stratum(plain.members, plain.weights, plain.population, True, likely_fill=fill)
        repaid = min(self._owed[run], max(count * most - plain.population, 0))
        self._owed[run] -= repaid
        fills, catch_up = likely[chosen & frame.mature], 1 + repaid / plain.population
        return Stratum(plain.members, plain.weights, plain.population, True, fills, 0, catch_up)


def _plain(frame: Frame, chosen: Bools, in_use: bool) -> Stratum:
    members, population = frame.rows[chosen & frame.mature], int(np.count_nonzero(chosen))
    weights = np.full(len(members), population / frame.share / max(len(members), 1))
    return Stratum(members, weights, population, in_use)


def _steady(frame: Frame, chosen: Bools, likely: Floats) -> Stratum:
    """Weigh regions in steady use by regression, so that the members' mean fill is everyone's."""
    plain, fills = _plain(frame, chosen, True), likely[chosen & frame.mature]
    mean = float(likely[chosen].mean()) if plain.population else 0
    if not len(fills):
        return Stratum(plain.members, plain.weights, plain.population, True, likely_fill=mean)
    offsets = fills - fills.mean()
    changes = (mean - fills.mean()) * offsets / (fills.var() + 1e-12)
    # Members that are all alike give a steep line that means nothing. Scaling does the rest.
    factors = 1 + changes * min(1, _MOST_TILT / max(float(abs(changes).max()), 1e-12))
    scale = (mean + 1e-9) / ((factors * fills).mean() + 1e-9)
    weights = plain.weights * factors * min(scale, _MOST_SCALE)
    known = likely[chosen & (frame.mature | ~np.isnan(frame.fills))]
    return Stratum(plain.members, weights, plain.population, True, known)
