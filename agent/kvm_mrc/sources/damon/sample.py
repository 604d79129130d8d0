"""Which of QEMU's pages a window picks, and what the model is told about each."""

from collections.abc import Sequence

import numpy as np

from kvm_mrc.model.arrays import PAGE_BYTES, Ints
from kvm_mrc.model.sampling import EVENT, RANKS, Events, Window
from kvm_mrc.sources.damon.ranking import Ranking
from kvm_mrc.sources.damon.trace_pages import Accesses

# Changing one region rewrites its whole list, so the sample is cut by rank into short lists:
# a window that moves changes only those at its ends.
LISTS = 64
_PAGES_PER_LIST = 64

_PAGE = np.dtype([("address", "i8"), ("page", "i8"), ("rank", "i4")])

Block = tuple[int, int]


class Sample:
    """Pages are numbered block by block, so QEMU's addresses never reach a recording."""

    def __init__(self, memory_bytes: int, rng: np.random.Generator) -> None:
        self._rng = rng
        self._ranks_per_list = max(1, _PAGES_PER_LIST * RANKS * PAGE_BYTES // max(memory_bytes, 1))
        self._blocks: dict[Block, tuple[int, Ranking]] = {}
        self._next_page = 0
        self._pages = np.zeros(0, _PAGE)

    def pick(self, blocks: Sequence[Block], window: Window) -> dict[int, Ints]:
        """Sample `window` of `blocks`, and return the addresses of each list that changes."""
        self._blocks = {block: self._blocks.get(block) or self._admit(block) for block in blocks}
        before = self._lists()
        pages = np.concatenate([self._pages[:0], *(self._of(block, window) for block in blocks)])
        self._pages = pages[np.argsort(pages["address"])]
        return {
            index: addresses
            for index, addresses in enumerate(self._lists())
            if not np.array_equal(addresses, before[index])
        }

    def frames_and_addresses(self) -> tuple[Ints, Ints]:
        """Return each sampled page's number, and its address counted in pages."""
        return self._pages["page"], self._pages["address"] // PAGE_BYTES

    def events(self, accesses: Accesses) -> Events:
        """Return an event for each access to a page that is sampled now."""
        rows = np.searchsorted(self._pages["address"], accesses["address"])
        sampled = np.append(self._pages["address"], -1)[rows] == accesses["address"]
        pages = self._pages[rows[sampled]]
        events = np.zeros(len(pages), EVENT)
        events["time_ns"] = accesses["time_ns"][sampled]
        events["page"], events["rank"] = pages["page"], pages["rank"]
        return events

    def _admit(self, block: Block) -> tuple[int, Ranking]:
        first, count = self._next_page, (block[1] - block[0]) // PAGE_BYTES
        self._next_page += count
        return first, Ranking(count, self._rng)

    def _of(self, block: Block, window: Window) -> Events:
        first, ranking = self._blocks[block]
        offsets, ranks = ranking.sample(window)
        pages = np.empty(len(offsets), _PAGE)
        pages["address"] = block[0] + offsets * PAGE_BYTES
        pages["page"], pages["rank"] = first + offsets, ranks
        return pages

    def _lists(self) -> list[Ints]:
        lists = self._pages["rank"].astype(np.int64) // self._ranks_per_list % LISTS
        return [self._pages["address"][lists == index] for index in range(LISTS)]
