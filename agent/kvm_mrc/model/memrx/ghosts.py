"""The ghost list: evicted blocks, newest last, that more memory would have kept."""

import numpy as np

from kvm_mrc.model.arrays import Bools, Floats, Ints
from kvm_mrc.model.cache_changes import Change, Changes, is_eviction
from kvm_mrc.model.stack import sum_earlier_greater


class GhostList:
    """Holds up to `capacity` sure ghosts, and as many doubtful ones."""

    def __init__(self, capacity: int) -> None:
        self._capacity = capacity
        self._blocks: Ints = np.empty(0, np.int64)
        self._doubtful: Bools = np.empty(0, np.bool_)
        # Recent counts of sure and of doubtful ghosts.
        self._evicted, self._reloaded = np.zeros(2), np.zeros(2)

    def follow(self, changes: Changes) -> Floats:
        """Apply the changes. Return, for each reload, how many ghosts were ahead of its own."""
        evicts = is_eviction(changes["kind"])
        blocks = np.concatenate((self._blocks, changes["block"][evicts]))
        doubtful = np.concatenate((self._doubtful, changes["doubtful"][evicts]))
        list_length = len(self._blocks) + np.cumsum(evicts)
        ghosts, ends, reloads = self._endings(changes, np.where(evicts, list_length - 1, -1))

        self._learn(changes["doubtful"][evicts], doubtful[ghosts[reloads]])
        weights = np.where(doubtful, self._doubtful_weight(), 1.0)
        totals = np.cumsum(weights)
        added_since = totals[list_length[ends] - 1] - totals[ghosts]
        depths: Floats = added_since - sum_earlier_greater(ghosts, weights[ghosts])

        self._keep(np.delete(blocks, ghosts), np.delete(doubtful, ghosts))
        return depths[reloads].clip(0)

    def _endings(self, changes: Changes, made: Ints) -> tuple[Ints, Ints, Bools]:
        """Return the ghosts that end, in order: which, at which change, and whether by a reload."""
        old = np.flatnonzero(np.isin(self._blocks, changes["block"]))
        blocks = np.concatenate((self._blocks[old], changes["block"]))
        order = np.argsort(blocks, kind="stable")
        ghost, position = np.concatenate((old, made))[order], order - len(old)
        goes_on = np.append(blocks[order][1:] == blocks[order][:-1], False)

        rows = np.flatnonzero((ghost >= 0) & goes_on)
        rows = rows[np.argsort(position[rows + 1])]
        ends, following = position[rows + 1], position[np.minimum(rows + 2, len(order) - 1)]
        passed = goes_on[rows + 1] & (changes["kind"][following] == Change.PASSED_THROUGH)
        return ghost[rows], ends, (changes["kind"][ends] == Change.READ) & ~passed

    def _learn(self, evicted: Bools, reloaded: Bools) -> None:
        memory = np.exp(-len(evicted) / self._capacity)
        self._evicted = self._evicted * memory + np.bincount(evicted, minlength=2)
        self._reloaded = self._reloaded * memory + np.bincount(reloaded, minlength=2)

    def _doubtful_weight(self) -> float:
        """Dead swap slots are never read, so doubtful ghosts count as far as they come back."""
        if not self._reloaded[0]:
            return 1.0
        expected = self._evicted[1] * self._reloaded[0] / max(self._evicted[0], 1.0)
        return float(min(1.0, (self._reloaded[1] + 1) / (expected + 1)))

    def _keep(self, blocks: Ints, doubtful: Bools) -> None:
        newer = np.where(doubtful, *(np.cumsum(kind[::-1])[::-1] for kind in (doubtful, ~doubtful)))
        kept = newer <= self._capacity
        self._blocks, self._doubtful = blocks[kept], doubtful[kept]
