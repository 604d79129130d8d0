"""Compiles and attaches ebpf/disk.c, and keeps each VM's state in the kernel."""

import ctypes
import os
import secrets
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from string import Template
from typing import Any

import numpy as np

from kvm_mrc.errors import UserError
from kvm_mrc.evictions.records import Records, no_records
from kvm_mrc.model.arrays import Ints
from kvm_mrc.sources.compiler import load_program, program_text
from kvm_mrc.sources.ring import Ring

MAX_RANGES = 8
Ranges = Sequence[tuple[int, int]]

_BTF = Path("/sys/kernel/btf/vmlinux")
_RING_PAGES, _MAX_VMS = 1024, 4096
_HASH_MAP, _BITMAP_KEY, _GROUP_KEY, _KIND_SHIFT = 1, 2 << 62, 3 << 62, 56
_SAME_PAGE = 0x40
_ARRAY_MAP, _FILTER_BITS = 2, 1 << 19
_PAYLOAD = [("block", "i8"), ("page", "i8"), ("extra", "u8"), ("pid", "u4"), ("clock", "u4")]

_CALLS = {
    "__x64_sys_pread64": "from_call(ctx, request, false, false)",
    "__x64_sys_preadv": "from_call(ctx, request, false, true)",
    "__x64_sys_pwrite64": "from_call(ctx, request, true, false)",
    "__x64_sys_pwritev": "from_call(ctx, request, true, true)",
    "__x64_sys_pwritev2": "from_call(ctx, request, true, true)",
    "__x64_sys_fallocate": "from_fallocate(ctx, request, vm)",
    "__x64_sys_madvise": "from_madvise(ctx, vm, filter)",
}
# For each engine, its decoder and the sets of functions that serve. A compiler may inline one.
_ENGINES: dict[str, tuple[str, list[tuple[str, ...]]]] = {
    "native AIO": ("from_aio(ctx, request)", [("io_submit_one",)]),
    "io_uring": (
        "from_io_uring(ctx, request)",
        [("io_prep_rw",), ("io_prep_readv", "io_prep_writev", "io_prep_read", "io_prep_write")],
    ),
}


def choose_hooks(btf: bytes) -> tuple[dict[str, str], list[str]]:
    """Return the decoder for each function to hook, and the engines that cannot be seen."""
    hooks, unseen = dict(_CALLS), []
    for engine, (decoder, choices) in _ENGINES.items():
        present = (names for names in choices if all(f"\0{n}\0".encode() in btf for n in names))
        if functions := next(present, None):
            hooks |= dict.fromkeys(functions, decoder)
        else:
            unseen.append(engine)
    return hooks, unseen


class DiskProbes:
    """The eBPF side, attached for as long as this process lives."""

    def __init__(self) -> None:
        try:
            hooks, self.unseen_engines = choose_hooks(_BTF.read_bytes())
        except OSError:
            raise UserError("this kernel has no BTF", "use a distribution's kernel") from None
        hook = Template(program_text("disk_hook.c"))
        text = program_text("disk.c") + "".join(
            hook.substitute(slot=slot, function=function, decode=decoder)
            for slot, (function, decoder) in enumerate(hooks.items())
        )
        sizes = {"RING_PAGES": _RING_PAGES, "MAX_VMS": _MAX_VMS, "MAX_RANGES": MAX_RANGES}
        self.bpf = load_program(
            text, sizes | {"HOOKS": len(hooks), "FILTER_WORDS": _FILTER_BITS // 64}
        )
        # The prefix of a program's name differs between versions of bcc.
        for name, program in self.bpf.funcs.items():
            slot = next(n for n, function in enumerate(hooks) if name.endswith(function.encode()))
            self.bpf[f"again_{slot}"][ctypes.c_int(0)] = ctypes.c_int(program.fd)
        self._ring = Ring(self.bpf["records"].map_fd, _RING_PAGES, _PAYLOAD)

    def drain(self) -> Iterator[tuple[int, Records]]:
        """Yield the new records, by process."""
        for raw in self._ring.drain():
            raw = raw[np.argsort(raw["pid"], kind="stable")]
            records = no_records(len(raw))
            for name in ("block", "extra", "clock"):
                records[name] = raw[name]
            kinds, records["page"] = np.divmod(raw["page"], 1 << _KIND_SHIFT)
            records["same_page"], records["kind"] = np.divmod(kinds, _SAME_PAGE)
            pids, starts = np.unique(raw["pid"], return_index=True)
            yield from zip(pids.tolist(), np.split(records, starts[1:]), strict=True)


class KernelTable:
    """One VM's sampled blocks in the kernel. Its I/O is followed until this is closed."""

    def __init__(
        self, probes: DiskProbes, pid: int, sampling: int, entries: int, reads_content: bool
    ) -> None:
        from bcc import lib

        self._lib: Any = lib
        self._vms, self._tables = probes.bpf["vms"], probes.bpf["tables"]
        self._filters, self._pid = probes.bpf["filters"], self._vms.Key(pid)
        self._entries: dict[int, dict[int, int]] = {}
        self.key = secrets.randbits(64) | 1
        self._fd: int = lib.bcc_create_map(_HASH_MAP, b"kvm_mrc_blocks", 8, 8, entries, 0)
        self._filter_fd: int = lib.bcc_create_map(
            _ARRAY_MAP, b"kvm_mrc_frames", 4, _FILTER_BITS // 8, 1, 0
        )
        if min(self._fd, self._filter_fd) < 0:
            if (made := max(self._fd, self._filter_fd)) >= 0:
                os.close(made)
            raise UserError("the kernel has no room to follow its disks", "free some host memory")
        self._tables[self._pid] = ctypes.c_int(self._fd)
        self._filters[self._pid] = ctypes.c_int(self._filter_fd)
        self._vms[self._pid] = self._vms.Leaf(self.key, sampling.bit_length() - 1, reads_content)

    def lost(self) -> int:
        """Count the events that found no room."""
        return int(self._vms[self._pid].lost)

    def set_frames(self, pages: Ints) -> None:
        """Report all I/O to these pages, and to a few others."""
        words, bits = np.zeros(_FILTER_BITS // 8, np.uint8), pages % _FILTER_BITS
        np.bitwise_or.at(words, bits >> 3, (1 << (bits & 7)).astype(np.uint8))
        self._lib.bpf_update_elem(self._filter_fd, _word(0), ctypes.c_void_p(words.ctypes.data), 0)

    def set_ranges(self, journals: Ranges, file_systems: Ranges) -> None:
        """Ignore writes to the journals, and count block groups from each file system's start."""
        vm, wanted = self._vms[self._pid], (_bounds(journals), _bounds(file_systems))
        # Writing the value back can lose a count, so it is done only on a change.
        if (list(vm.journals), list(vm.file_systems)) != wanted:
            vm.journals[:], vm.file_systems[:] = wanted
            self._vms[self._pid] = vm

    def set_bitmaps(self, blocks: Iterable[int]) -> None:
        """Report every move of these blocks."""
        self._replace(_BITMAP_KEY, dict.fromkeys(blocks, 0))

    def set_bitmap_pages(self, pages: dict[int, int]) -> None:
        """Say which page holds the bitmap of the group that starts at each block."""
        self._replace(_GROUP_KEY, pages)

    def _replace(self, tag: int, entries: dict[int, int]) -> None:
        before, self._entries[tag] = self._entries.get(tag, {}), entries
        for block in before.keys() - entries.keys():
            self._lib.bpf_delete_elem(self._fd, _word(block | tag))
        for block, value in entries.items() - before.items():
            self._lib.bpf_update_elem(self._fd, _word(block | tag), _word(value), 0)

    def close(self) -> None:
        """Free the table."""
        del self._vms[self._pid], self._tables[self._pid], self._filters[self._pid]
        os.close(self._fd)
        os.close(self._filter_fd)


def _word(value: int) -> Any:
    return ctypes.byref(ctypes.c_uint64(value))


def _bounds(ranges: Ranges) -> list[int]:
    return [bound for ends in ranges for bound in ends] + [0, 0] * (MAX_RANGES - len(ranges))
