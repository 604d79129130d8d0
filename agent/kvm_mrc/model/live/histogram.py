"""References by the memory size they need, in a form that adds up over periods."""

from dataclasses import dataclass, replace
from operator import add
from typing import Any

import numpy as np

from kvm_mrc.model.arrays import Floats

_BINS_PER_OCTAVE = 64
_SMALLEST_OCTAVE, _LARGEST_OCTAVE = 6, 33

# Bin i holds the sizes above EDGES[i - 1], up to EDGES[i]: steps of 1.1%, 256 KiB to 32 TiB.
EDGES: Floats = 2 ** (
    np.arange(_SMALLEST_OCTAVE * _BINS_PER_OCTAVE, _LARGEST_OCTAVE * _BINS_PER_OCTAVE + 1)
    / _BINS_PER_OCTAVE
)
NO_REFERENCES: Floats = np.zeros(len(EDGES))


def histogram(sizes: Floats, weights: Floats) -> Floats:
    """Add up `weights` by the bin that each size, in pages, falls in."""
    octaves = np.log2(np.minimum(np.maximum(sizes, EDGES[0]), EDGES[-1])) - _SMALLEST_OCTAVE
    bins = np.ceil(octaves * _BINS_PER_OCTAVE - 1e-9).astype(np.int64)
    return np.bincount(bins, weights, len(EDGES)).astype(np.float64, copy=False)


@dataclass(frozen=True)
class ReuseHistogram:
    """Sums over one or more periods. Page counts are scaled up to the whole guest."""

    reused: Floats
    censored: Floats
    periods: int
    seconds: float
    references: float
    squared_weights: float
    samples: int
    active_pages: float
    unseen_pages: float
    hot_pages: float
    coarsest_weight: float
    page_spread: float
    region_spread: float

    def __add__(self, other: "ReuseHistogram") -> "ReuseHistogram":
        return ReuseHistogram(*map(add, vars(self).values(), vars(other).values()))

    def compact(self) -> "ReuseHistogram":
        """Return this in half the memory, for keeping. Seven digits are more than it knows."""
        histograms: dict[str, Any] = {
            name: getattr(self, name).astype(np.float32) for name in ("reused", "censored")
        }
        return replace(self, **histograms)
