"""The replies to `stats`, with the names that memcached's monitoring tools read.

Each figure covers one key space, so a tenant learns nothing of another's use.
"""

import os
import time
from collections.abc import Callable

from kvm_mrc.pool.memcached.cache import Cache
from kvm_mrc.pool.memcached.wire import MOST_VALUE_BYTES, VERSION

_COUNTED = (
    *("max_connections", "curr_connections", "total_connections", "rejected_connections"),
    *("cmd_flush", "store_too_large", "conn_yields", "cas_badval"),
    *(
        f"{command}_{outcome}"
        for command in ("delete", "incr", "decr", "cas", "touch")
        for outcome in ("hits", "misses")
    ),
)


def statistics(cache: Cache, group: bytes) -> list[tuple[bytes, bytes]] | None:
    """Return the names and values of a group of statistics, or None if there is no such group."""
    if (report := _GROUPS.get(group)) is None:
        return None
    return [(name.encode(), str(value).encode()) for name, value in report(cache).items()]


def _limit_bytes(cache: Cache) -> int:
    return cache.space.heap.size_bytes + cache.room_bytes()


def _general(cache: Cache) -> dict[str, object]:
    space, heap, counts = cache.space, cache.space.heap, cache.counts
    uptime = int(space.now() - cache.started)
    hits, misses = space.hits - counts["touch_hits"], space.misses - counts["touch_misses"]
    return {
        "pid": os.getpid(),
        "uptime": uptime,
        "time": int(time.time()),
        "version": VERSION.decode(),
        "pointer_size": 64,
        "threads": 1,
        # The time is measured as one sum.
        "rusage_user": f"{cache.cpu_seconds:.6f}",
        "rusage_system": "0.000000",
        "accepting_conns": int(counts["curr_connections"] < counts["max_connections"]),
        "listen_disabled_num": 0,
        "cmd_get": hits + misses,
        "cmd_set": cache.sets,
        "cmd_touch": counts["touch_hits"] + counts["touch_misses"],
        "get_hits": hits,
        "get_misses": misses,
        **{name: counts[name] for name in _COUNTED},
        # With no memory, an item is evicted and not refused.
        "store_no_memory": 0,
        "bytes_read": cache.bytes_read,
        "bytes_written": cache.bytes_written,
        "limit_maxbytes": _limit_bytes(cache),
        "bytes": heap.size_bytes,
        "curr_items": heap.items,
        "total_items": space.puts,
        "evictions": heap.evicted + heap.released,
        "reclaimed": heap.expired,
    }


def _settings(cache: Cache) -> dict[str, object]:
    return {
        "maxbytes": _limit_bytes(cache),
        "maxconns": cache.counts["max_connections"],
        "item_size_max": MOST_VALUE_BYTES,
        "num_threads": 1,
        "evictions": "on",
        "cas_enabled": "yes",
    }


def _slabs(cache: Cache) -> dict[str, object]:
    return {"active_slabs": 0, "total_malloced": cache.space.heap.size_bytes}


# The pool has no slab classes, and so nothing to list by class.
_GROUPS: dict[bytes, Callable[[Cache], dict[str, object]]] = {
    b"": _general,
    b"settings": _settings,
    b"slabs": _slabs,
    b"items": lambda _: {},
}
