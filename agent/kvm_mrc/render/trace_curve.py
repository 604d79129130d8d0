"""A trace's curve as a chart, JSON, CSV or an image."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Literal

import click

from kvm_mrc.model.arrays import PAGE_BYTES
from kvm_mrc.model.offline.analysis import Analysis
from kvm_mrc.render.chart import by_size, draw_curve
from kvm_mrc.render.plot import save_plot
from kvm_mrc.text import format_bytes, printable

_CURVE_POINTS = 100
_CHART_POINTS = 1000
_TABLE_ROWS = 5


def report_trace(
    analysis: Analysis,
    name: str,
    read_as: str,
    *,
    model: str,
    sizes_pages: Sequence[int] | None,
    output: Literal["chart", "json", "csv"],
    plot: Path | None,
) -> None:
    """Print the curve at the sizes given, or else from one step to the whole trace."""
    if output == "chart":
        click.echo(_chart(analysis, name))
        click.echo(_table(analysis, sizes_pages or _even_sizes(analysis, _TABLE_ROWS)))
        click.echo(f"\nRead as {printable(read_as)}.")
    else:
        sizes = list(sizes_pages or _even_sizes(analysis, _CURVE_POINTS))
        ratios = {"miss_ratio": analysis.curves[model].at(sizes)}
        if len(analysis.curves) > 1:
            ratios |= {f"miss_ratio_{m}": curve.at(sizes) for m, curve in analysis.curves.items()}
        click.echo(
            _json(analysis, model, sizes, ratios, read_as)
            if output == "json"
            else format_csv(sizes, ratios)
        )
    if plot:
        points = sizes_pages or _even_sizes(analysis, _CHART_POINTS)
        plot_pages(plot, points, _series(analysis, points), Path(name).name)


def _even_sizes(analysis: Analysis, count: int) -> list[int]:
    largest = max(analysis.distinct_pages, 1)
    return sorted({-(-largest * step // count) for step in range(1, count + 1)})


def _series(analysis: Analysis, sizes: Sequence[int]) -> dict[str, list[float]]:
    return {model.upper(): curve.at(sizes) for model, curve in analysis.curves.items()}


def format_pages(pages: float) -> str:
    """Render a number of pages as memory."""
    return format_bytes(pages * PAGE_BYTES)


def _json(
    analysis: Analysis, model: str, sizes: list[int], ratios: dict[str, list[float]], read_as: str
) -> str:
    return json.dumps(
        {
            "model": model,
            "references": analysis.references,
            "distinct_pages": analysis.distinct_pages,
            "sampling_rate": analysis.sampling_rate,
            "sizes_pages": sizes,
            **ratios,
            "read_as": printable(read_as),
        }
    )


def format_csv(sizes: list[int], ratios: dict[str, list[float]]) -> str:
    """Render a header, then a row for each size."""
    rows = [("size_pages", *ratios), *zip(sizes, *ratios.values(), strict=True)]
    return "\n".join(",".join(map(str, row)) for row in rows)


def _chart(analysis: Analysis, name: str) -> str:
    pages = f"{analysis.distinct_pages:,} pages"
    if analysis.sampling_rate < 1:
        pages = f"about {pages} ({100 * analysis.sampling_rate:.2g}% sampled)"
    sizes = _even_sizes(analysis, _CHART_POINTS)
    return draw_curve(
        sizes,
        _series(analysis, sizes),
        size_label=format_pages,
        title=f"{Path(name).name}: {analysis.references:,} references to {pages}",
        y_label="miss ratio",
    )


def _table(analysis: Analysis, sizes: Sequence[int]) -> str:
    series = _series(analysis, sizes)
    rows = [["pages", "memory", *series]]
    for size, *ratios in zip(sizes, *series.values(), strict=True):
        rows.append([f"{size:,}", format_pages(size), *(f"{ratio:#.4g}" for ratio in ratios)])
    lines = ["", *(" ".join(cell.rjust(11) for cell in row) for row in rows)]
    if len(series) > 1:
        aet, lru = _series(analysis, _even_sizes(analysis, _CURVE_POINTS)).values()
        gap = sum(abs(a - b) for a, b in zip(aet, lru, strict=True)) / len(aet)
        lines += ["", f"AET differs from LRU by {gap:.4f} on average over the whole curve."]
    return "\n".join(lines)


def plot_pages(
    path: Path, sizes: Sequence[int], series: Mapping[str, Sequence[float]], title: str
) -> None:
    """Save miss ratios over sizes in pages, which may come in any order."""
    unit, unit_bytes = ("GiB", 1 << 30) if max(sizes) * PAGE_BYTES >= 2 << 30 else ("MiB", 1 << 20)
    memory, series = by_size([size * PAGE_BYTES / unit_bytes for size in sizes], series)
    save_plot(path, memory, series, title=title, x_label=f"memory ({unit})", y_label="miss ratio")
