"""Terminal charts."""

import io
import math
import sys

import pytest

from kvm_mrc.render.chart import draw_curve, sparkline


@pytest.fixture
def encoding(monkeypatch):
    return lambda name: monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), name))


def draw(sizes, series, title="title", width=40):
    return draw_curve(
        sizes, series, size_label="{:.0f}".format, title=title, y_label="misses", width=width
    )


def test_a_cliff(encoding):
    encoding("utf-8")
    assert draw([0, 49.9, 50, 100], {"a": [3, 3, 0, 0]}).splitlines() == [
        "title",
        "",
        "misses",
        "3 ┤──────────────────╮",
        "  │                  │",
        "  │                  │",
        "2 ┤                  │",
        "  │                  │",
        "  │                  │",
        "1 ┤                  │",
        "  │                  │",
        "  │                  │",
        "0 ┤                  ╰──────────────────",
        "  └┬─────────────────┬─────────────────┬",
        "   0                50               100",
    ]


@pytest.mark.parametrize("width", [40, 63, 100])
@pytest.mark.parametrize("values", [[0, 0], [1e-7, 0], [0.2, 1], [5e6, 1], [math.nan, 1]])
def test_any_scale_fits_the_width(width, values):
    lines = draw([1, 10**6], {"a": values, "b": values}, width=width).splitlines()
    assert max(map(len, lines)) == width


def test_sizes_may_come_in_any_order():
    assert draw([9, 1, 5], {"a": [0, 1, 0.2]}) == draw([1, 5, 9], {"a": [1, 0.2, 0]})


def test_one_point_and_no_point(encoding):
    encoding("utf-8")
    assert "1 ┤────" in draw([5], {"a": [1]})
    assert draw([], {"a": []}) == "title\n(no data)"


def test_ascii_output_and_untrusted_titles(encoding):
    encoding("ascii")
    chart = draw([0, 1], {"a": [1, 0], "b": [0, 1]}, title="é\x1b[2J")

    assert chart.isascii()
    assert chart.startswith("?\\x1b[2J\n")
    assert "* a   o b" in chart
    assert sparkline([0, 1]) == "_#"


def test_sparkline(encoding):
    encoding("utf-8")
    assert sparkline([-1, 0, 0.45, math.nan, 1, 2]) == "▁▁▄ ██"
