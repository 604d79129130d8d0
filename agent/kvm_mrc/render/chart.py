"""Curves drawn in plain text."""

import bisect
import math
import shutil
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

from kvm_mrc.text import printable

_ROWS_PER_TICK = 3
_MOST_Y_STEPS = 5
_NARROWEST, _WIDEST = 40, 100


@dataclass(frozen=True)
class _Glyphs:
    line: str  # Level, vertical, then the corners of a fall and of a rise, upper first.
    marks: str
    axis: str  # Left edge, left tick, origin, bottom edge, bottom tick.
    bars: str


_UNICODE = _Glyphs(line="─│╮╰╭╯", marks="•∘+", axis="│┤└─┬", bars="▁▂▃▄▅▆▇█")
_ASCII = _Glyphs(line="******", marks="ox#", axis="|++-+", bars="_.-:=+*#")


def sparkline(values: Sequence[float]) -> str:
    """Draw values from 0 to 1 as one bar each, and an unknown (NaN) value as a gap."""
    bars = _glyphs().bars
    return "".join(
        " " if math.isnan(value) else bars[round(min(max(value, 0), 1) * (len(bars) - 1))]
        for value in values
    )


def draw_curve(
    sizes: Sequence[float],
    series: Mapping[str, Sequence[float]],
    *,
    size_label: Callable[[float], str],
    title: str,
    y_label: str,
    width: int | None = None,
) -> str:
    """Chart each series over the sizes: the first as a line, the others as marks."""
    sizes, series = by_size(sizes, series)
    glyphs = _glyphs()
    width = max(width or min(shutil.get_terminal_size().columns - 1, _WIDEST), _NARROWEST)
    known = [value for values in series.values() for value in values if math.isfinite(value)]
    if not known:
        return f"{printable(title)}\n(no data)"

    ticks = _y_ticks(max(known))
    labels = [f"{tick:,.0f}" if ticks[1] >= 1 else f"{tick:.3g}" for tick in ticks]
    margin = max(map(len, labels)) + 1
    columns = width - margin - 1
    height = (len(ticks) - 1) * _ROWS_PER_TICK
    spots = [sizes[0] + (sizes[-1] - sizes[0]) * x / (columns - 1) for x in range(columns)]

    grid = [[" "] * columns for _ in range(height + 1)]
    legend = []
    for index, (name, values) in enumerate(series.items()):
        heights = (_interpolate(sizes, values, spot) / ticks[-1] * height for spot in spots)
        rows = [max(round(row), 0) if math.isfinite(row) else None for row in heights]
        mark = glyphs.marks[(index - 1) % len(glyphs.marks)] if index else glyphs.line[0]
        cells = _marks(rows, mark, index) if index else _line(rows, glyphs.line)
        for column, row, glyph in cells:
            grid[row][column] = glyph
        legend.append(f"{mark} {printable(name)}")

    lines = [printable(title), "", printable(y_label)]
    if len(series) > 1:
        lines[-1] += "   " + "   ".join(legend).rjust(width - len(lines[-1]) - 3)
    for row in reversed(range(height + 1)):
        tick, between = divmod(row, _ROWS_PER_TICK)
        edge = glyphs.axis[0] if between else f"{labels[tick]} {glyphs.axis[1]}"
        lines.append(edge.rjust(margin + 1) + "".join(grid[row]))
    lines += _x_axis(spots, size_label, margin, glyphs)
    return _encodable("\n".join(line.rstrip() for line in lines))


def by_size(
    sizes: Sequence[float], series: Mapping[str, Sequence[float]]
) -> tuple[list[float], dict[str, list[float]]]:
    """Put the sizes in ascending order, and each series in step with them."""
    order = sorted(range(len(sizes)), key=sizes.__getitem__)
    ordered = {name: [values[i] for i in order] for name, values in series.items() if len(values)}
    return [sizes[i] for i in order], ordered


def _encodable(text: str) -> str:
    encoding = getattr(sys.stdout, "encoding", None) or "ascii"
    return text.encode(encoding, "replace").decode(encoding)


def _glyphs() -> _Glyphs:
    needed = _UNICODE.line + _UNICODE.marks + _UNICODE.axis + _UNICODE.bars
    return _UNICODE if _encodable(needed) == needed else _ASCII


def _y_ticks(highest: float) -> list[float]:
    """Return round values from 0 to at least `highest`."""
    highest = highest if highest > 0 else 1
    power = 10.0 ** math.floor(math.log10(highest / _MOST_Y_STEPS))
    reach = highest * (1 - 1e-9)
    step = next(f * power for f in (1, 2, 5, 10) if f * power * _MOST_Y_STEPS >= reach)
    return [step * index for index in range(math.ceil(reach / step) + 1)]


def _interpolate(sizes: Sequence[float], values: Sequence[float], size: float) -> float:
    right = min(bisect.bisect_left(sizes, size), len(sizes) - 1)
    if right == 0 or sizes[right] <= size:
        return values[right]
    share = (size - sizes[right - 1]) / (sizes[right] - sizes[right - 1])
    return values[right - 1] + share * (values[right] - values[right - 1])


def _line(rows: list[int | None], glyphs: str) -> Iterator[tuple[int, int, str]]:
    level, vertical, fall_top, fall_bottom, rise_top, rise_bottom = tuple(glyphs)
    for column, (before, row) in enumerate(zip([None, *rows], rows, strict=False)):
        if row is None:
            continue
        if before is None or before == row:
            yield column, row, level
            continue
        bottom, top = sorted((before, row))
        yield column, top, fall_top if row < before else rise_top
        yield column, bottom, fall_bottom if row < before else rise_bottom
        yield from ((column, between, vertical) for between in range(bottom + 1, top))


def _marks(rows: list[int | None], mark: str, first: int) -> Iterator[tuple[int, int, str]]:
    # Every third column only, so that the line shows through where the series agree.
    for column in range(first % 3, len(rows), 3):
        if (row := rows[column]) is not None:
            yield column, row, mark


def _x_axis(
    spots: list[float], size_label: Callable[[float], str], margin: int, glyphs: _Glyphs
) -> list[str]:
    steps = 4 if len(spots) >= 60 else 2
    rule = [glyphs.axis[3]] * len(spots)
    labels = ""
    for step in range(steps + 1):
        column = round(step * (len(spots) - 1) / steps)
        label = size_label(spots[0] + (spots[-1] - spots[0]) * step / steps)
        start = margin + 1 + min(column - len(label) // 2, len(spots) - len(label))
        if not labels or start > len(labels):
            rule[column] = glyphs.axis[4]
            labels = labels.ljust(start) + label
    return [" " * margin + glyphs.axis[2] + "".join(rule), labels]
