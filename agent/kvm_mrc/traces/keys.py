"""Text as 64-bit ids, so that keys of any length take no more memory than numbers.

Among a billion distinct keys, the chance that any two share an id is 3%.
"""

import numpy as np

from kvm_mrc.model.arrays import Ints
from kvm_mrc.model.offline.last_use import Pages
from kvm_mrc.traces.lines import Block

ALL_BITS = (1 << 64) - 1

# The constants and steps of SplitMix64.
_SEED = 0x9E3779B97F4A7C15
_ROUNDS = ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB))
_LAST_SHIFT = 31
_LOWER_CASE = 0x2020202020202020
_FIRST_BYTES = np.array([(1 << 8 * count) - 1 for count in range(9)], np.uint64)


def hash_key(key: str, seed: int = 0, fold_case: bool = False) -> int:
    """Return the id of one key. Keys in several parts pass on each id as the next `seed`."""
    data = key.encode(errors="surrogateescape")
    state = (seed + len(data) * _SEED) & ALL_BITS
    for start in range(0, len(data), 8):
        word = int.from_bytes(data[start : start + 8], "little")
        state = hash_number(word | _LOWER_CASE * fold_case, state)
    return state


def hash_number(number: int, seed: int) -> int:
    """Return the id of a number as part of a key."""
    state = (seed + _SEED & ALL_BITS) ^ number
    for shift, factor in _ROUNDS:
        state = (state ^ state >> shift) * factor & ALL_BITS
    return state ^ state >> _LAST_SHIFT


def hash_keys(
    block: Block, starts: Ints, ends: Ints, seeds: Pages | None = None, fold_case: bool = False
) -> Pages:
    """Return what `hash_key` would for each span that is not empty."""
    lengths = ends - starts
    states = lengths.astype(np.uint64) * np.uint64(_SEED)
    if seeds is not None:
        states += seeds
    states = _mix(states, block.words(starts), lengths, fold_case)
    longer, done = np.flatnonzero(lengths > 8), 8
    while len(longer):
        left = lengths[longer] - done
        states[longer] = _mix(states[longer], block.words(starts[longer] + done), left, fold_case)
        longer, done = longer[left > 8], done + 8
    return states


def _mix(states: Pages, words: Pages, lengths: Ints, fold_case: bool) -> Pages:
    words &= _FIRST_BYTES.take(lengths, mode="clip")
    return hash_numbers(words | np.uint64(_LOWER_CASE) if fold_case else words, states)


def hash_numbers(numbers: Pages, seeds: Pages | None) -> Pages:
    """Return what `hash_number` would for each."""
    states = numbers ^ (np.uint64(_SEED) if seeds is None else seeds + np.uint64(_SEED))
    for shift, factor in _ROUNDS:
        states ^= states >> np.uint64(shift)
        states *= np.uint64(factor)
    states ^= states >> np.uint64(_LAST_SHIFT)
    return states
