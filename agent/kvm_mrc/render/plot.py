"""Curves saved as PNG or SVG."""

import warnings
from collections.abc import Mapping, Sequence
from importlib.util import find_spec
from pathlib import Path

from kvm_mrc.errors import UserError
from kvm_mrc.text import printable

_LINE_STYLES = ("-", "--", ":", "-.")


def check_plot(path: Path) -> None:
    """Fail now, not after a long analysis, if a plot could not be saved at `path`."""
    if path.suffix.lower() not in (".png", ".svg"):
        raise UserError(f"cannot tell the image format of {path}", "end its name in .png or .svg")
    if not path.parent.is_dir():
        raise UserError(f"cannot write {path}: no such directory", "create it or pick another")
    if find_spec("matplotlib") is None:
        raise UserError(
            "plots need matplotlib, which is not installed",
            "run 'pip install matplotlib' or 'apt install python3-matplotlib'",
        )


def save_plot(
    path: Path,
    sizes: Sequence[float],
    series: Mapping[str, Sequence[float]],
    *,
    title: str,
    x_label: str,
    y_label: str,
    band: tuple[Sequence[float], Sequence[float]] | None = None,
) -> None:
    """Save the series over sizes, with `band` shading the first one's low and high bounds."""
    check_plot(path)
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    with rc_context({"text.parse_math": False, "text.usetex": False}), warnings.catch_warnings():
        # A title in a script that the font lacks is drawn as boxes, which says enough.
        warnings.filterwarnings("ignore", message="Glyph .* missing")
        figure = Figure(figsize=(8, 4.5), dpi=150, layout="constrained")
        axes = figure.add_subplot()
        if band is not None:
            axes.fill_between(sizes, *band, color="C0", alpha=0.2, linewidth=0)
        for index, (name, values) in enumerate(series.items()):
            style = _LINE_STYLES[index % len(_LINE_STYLES)]
            marker = "o" if len(sizes) <= 20 else ""
            axes.plot(sizes, values, linestyle=style, marker=marker, label=printable(name))
        axes.set(title=printable(title), xlabel=printable(x_label), ylabel=printable(y_label))
        axes.set_xlim(left=0)
        axes.set_ylim(bottom=0)
        axes.grid(alpha=0.3)
        axes.spines[["top", "right"]].set_visible(False)
        if len(series) > 1:
            axes.legend(frameon=False)
        try:
            figure.savefig(path)
        except OSError as error:
            raise UserError(
                f"cannot write {path}: {error.strerror or error}", "pick another place for it"
            ) from error
