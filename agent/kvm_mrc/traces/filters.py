"""Tells a tool's requests from its other events, by one cell of each row."""

import re

import numpy as np
from numpy.typing import NDArray

from kvm_mrc.model.arrays import Ints
from kvm_mrc.traces.keys import hash_keys
from kvm_mrc.traces.lines import Block
from kvm_mrc.traces.reading import RowFilter

UNKNOWN, IGNORED, WANTED = range(3)


class CellJudge:
    """Gives each cell one of the three verdicts."""

    def __init__(self, rule: RowFilter) -> None:
        self.column = rule.column
        self._wanted = re.compile(rule.wanted)
        self._ignored = re.compile(rule.ignored or "(?!)")
        self._by_byte = np.zeros(256, np.uint8)
        self._by_byte[:128] = [self.judge(chr(byte)) for byte in range(128)]

    def judge(self, cell: str) -> int:
        """Judge one cell. One that a row lacks is empty."""
        if self._wanted.fullmatch(cell):
            return WANTED
        return IGNORED if self._ignored.fullmatch(cell) else UNKNOWN

    def judge_all(self, block: Block, starts: Ints, ends: Ints) -> NDArray[np.uint8]:
        """Judge a column, looking once at each distinct cell."""
        verdicts = self._by_byte.take(block.at(starts))
        if len(longer := np.flatnonzero(ends - starts != 1)):
            starts, ends = starts[longer], ends[longer]
            hashes = hash_keys(block, starts, ends)
            _, firsts, kinds = np.unique(hashes, return_index=True, return_inverse=True)
            cells = (block.text(starts[index], ends[index]) for index in firsts)
            verdicts[longer] = np.fromiter(map(self.judge, cells), np.uint8)[kinds]
        return verdicts
