"""`kvm-mrc analyze`: the curve of a trace or a recording."""

import re
from fractions import Fraction
from pathlib import Path
from typing import Literal

import click

from kvm_mrc.cli.trace_input import naming_errors, open_input
from kvm_mrc.errors import UserError
from kvm_mrc.model.arrays import PAGE_BYTES
from kvm_mrc.model.offline.analysis import analyze_pages
from kvm_mrc.render.plot import check_plot
from kvm_mrc.render.trace_curve import report_trace
from kvm_mrc.text import printable
from kvm_mrc.traces.formats import FORMATS, is_recording, read_trace

_MODELS = ("aet", "lru")
_SIZE = re.compile(r"([0-9]{1,20})|([0-9]{1,20}(?:\.[0-9]{1,9})?) ?(?:b|([kmgt])(b|ib)?)", re.I)


def _parse_size(text: str) -> int:
    """Read a number of pages, or of bytes with libvirt's units: 1M = 1MiB, and 1MB = 1000kB."""
    if not (match := _SIZE.fullmatch(text)):
        raise click.BadParameter(f"'{text}' is neither a number of pages nor a size like 512MiB")
    pages, amount, prefix, suffix = match.groups("")
    power = "kmgt".index(prefix.lower()) + 1 if prefix else 0
    unit = (1000 if suffix.lower() == "b" else 1024) ** power
    size = int(pages) if pages else int(Fraction(amount) * unit / PAGE_BYTES)
    if size < 1:
        raise click.BadParameter(f"'{text}' is less than one page of 4 KiB")
    return size


def _parse_sizes(ctx: click.Context, param: click.Parameter, text: str | None) -> list[int] | None:
    return None if text is None else [_parse_size(part.strip()) for part in text.split(",")]


@click.command()
@click.argument("file")
@click.option(
    "--format",
    "format_name",
    type=click.Choice(FORMATS, case_sensitive=False),
    metavar="F",
    help=f"One of {', '.join(FORMATS)}. All but u32 and u64 are detected.",
)
@click.option("--column", metavar="NAME|N", help="The CSV column of the id, counted from 1.")
@click.option("--expand", is_flag=True, help="Count every page that a request covers, not one.")
@click.option(
    "--model",
    type=click.Choice(_MODELS),
    default="aet",
    show_default=True,
    help="Average eviction time, or exact LRU stack distance.",
)
@click.option("--compare", is_flag=True, help="Show AET beside LRU.")
@click.option(
    "--samples",
    type=click.IntRange(min=1),
    metavar="N",
    help="Track at most N pages, for speed and flat memory; 8192 is a good start.",
)
@click.option(
    "--sizes",
    callback=_parse_sizes,
    metavar="P,P,...",
    help="Report these sizes: pages, or with a unit as in 512MiB.",
)
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
@click.option("--csv", "as_csv", is_flag=True, help="Print CSV.")
@click.option(
    "--plot",
    type=click.Path(dir_okay=False, path_type=Path),
    help="Also save the curve as a .png or .svg file.",
)
def analyze(
    file: str,
    format_name: str | None,
    column: str | None,
    expand: bool,
    model: str,
    compare: bool,
    samples: int | None,
    sizes: list[int] | None,
    as_json: bool,
    as_csv: bool,
    plot: Path | None,
) -> None:
    """Show the miss ratio curve of a trace or a recording.

    FILE may be compressed with gzip, xz, zstd or bzip2. Give - to read standard input.
    """
    if as_json and as_csv:
        raise click.UsageError("give --json or --csv, not both")
    output: Literal["chart", "json", "csv"] = "json" if as_json else "csv" if as_csv else "chart"
    if plot:
        check_plot(plot)
    name = "standard input" if file == "-" else file

    warnings: list[str] = []
    with open_input(file, name) as source:
        if format_name == "recording" or (format_name is None and is_recording(source.head)):
            if samples or column or expand:
                raise click.UsageError("--samples, --column and --expand are not for recordings")
            from kvm_mrc.render.recording_curve import report_recording

            report_recording(
                source,
                name,
                model=model,
                sizes_pages=sizes,
                compare=compare,
                output=output,
                plot=plot,
            )
            return
        with naming_errors(name):
            batches = read_trace(
                source.head,
                source.stream,
                warn=warnings.append,
                format_name=format_name,
                column=column,
                expand=expand,
            )
            analysis = analyze_pages(batches, _MODELS if compare else [model], samples)
            if not analysis.references:
                raise UserError("it has no requests", "give a trace with at least one")

    for warning in warnings:
        click.echo(printable(f"kvm-mrc: {name}: {warning}"), err=True)
    report_trace(analysis, name, model=model, sizes_pages=sizes, output=output, plot=plot)
