"""One curve of misses a second, from small sizes to several times what a VM has."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from kvm_mrc.render.chart import draw_curve
from kvm_mrc.render.plot import save_plot
from kvm_mrc.text import format_bytes

_LABEL = "misses a second"
# Charts end this far past the size that would do, so that the part that matters has room.
_MARGIN = 1.5


def join(
    sizes: Sequence[int], rates: Sequence[float], size_now: int, growth: Mapping[str, Any] | None
) -> dict[str, list[float]] | None:
    """Go on from the trap's curve with the re-reads that more memory would leave."""
    if not growth or not growth["extra_bytes"]:
        return None
    # Traps see page frames, not what is in them: no smaller size misses less than this one does.
    rereads = growth["misses_per_second"]
    points = sorted(
        (s, max(r, rereads[0])) for s, r in zip(sizes, rates, strict=True) if s < size_now
    )
    points += zip((size_now + extra for extra in growth["extra_bytes"]), rereads, strict=True)
    return {"sizes_bytes": [s for s, _ in points], "misses_per_second": [r for _, r in points]}


def draw_joined(
    joined: Mapping[str, list[float]], size_now: int, needs: int, title: str, plot: Path | None
) -> str:
    """Chart a thrashing VM's curve, and save it as well if there is a `plot`."""
    sizes = [size for size in joined["sizes_bytes"] if size <= _MARGIN * (size_now + needs)]
    series = {_LABEL: joined["misses_per_second"][: len(sizes)]}
    title += f": has {format_bytes(size_now)}, needs about +{format_bytes(needs)}"
    if plot:
        mebibytes = [size / 2**20 for size in sizes]
        save_plot(plot, mebibytes, series, title=title, x_label="memory (MiB)", y_label=_LABEL)
    return draw_curve(sizes, series, size_label=format_bytes, title=title, y_label=_LABEL)
