"""`kvm-mrc analyze`: the curve of a trace or a recording."""

import re
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal

import click

from kvm_mrc.base.units import parse_size
from kvm_mrc.cli.trace_input import naming_errors, open_input
from kvm_mrc.errors import UserError
from kvm_mrc.model.arrays import PAGE_BYTES
from kvm_mrc.model.offline.analysis import analyze_pages
from kvm_mrc.render.plot import check_plot
from kvm_mrc.render.trace_curve import report_trace
from kvm_mrc.text import printable
from kvm_mrc.traces.formats import FORMATS, is_recording, read_trace
from kvm_mrc.traces.options import Options
from kvm_mrc.traces.requests import (
    DISK_BYTES,
    DISK_SECTORS,
    KEYS,
    LARGEST_REQUEST_BYTES,
    MEMORY,
    NAMES,
    SECTOR_BYTES,
    Addressing,
)

_MODELS = ("aet", "lru")
_UNITS = {"key": KEYS, "page": NAMES, "address": MEMORY, "byte": DISK_BYTES, "sector": DISK_SECTORS}
_SIZE_UNITS = {"byte": 1, "sector": SECTOR_BYTES, "page": PAGE_BYTES}


def _parse_size(text: str) -> int:
    """Read a number of pages, or a size with a unit."""
    try:
        size = parse_size(text)
    except ValueError:
        size = 0
    is_bare = not text[-1:].isalpha()
    if not size or (is_bare and "." in text):
        raise click.BadParameter(f"'{text}' is neither a number of pages nor a size like 512MiB")
    if not is_bare and size < PAGE_BYTES:
        raise click.BadParameter(f"'{text}' is less than one page of 4 KiB")
    return size if is_bare else size // PAGE_BYTES


def _block_bytes(text: str, words: Collection[str]) -> int:
    with suppress(ValueError):
        if (size := parse_size(text)).bit_count() == 1 and size <= LARGEST_REQUEST_BYTES:
            return size
    raise click.BadParameter(f"it must be {', '.join(words)} or a power of two such as 8KiB")


def _parse_unit(ctx: click.Context, param: click.Parameter, text: str | None) -> Addressing | None:
    if text is None:
        return None
    word = re.sub("(?<=ss)es$|(?<!s)s$", "", text.lower())
    return _UNITS.get(word) or Addressing(_block_bytes(text, _UNITS))


def _parse_size_unit(ctx: click.Context, param: click.Parameter, text: str | None) -> int | None:
    if text is None:
        return None
    return _SIZE_UNITS.get(text.lower().removesuffix("s")) or _block_bytes(text, _SIZE_UNITS)


def _parse_sizes(ctx: click.Context, param: click.Parameter, text: str | None) -> list[int] | None:
    return None if text is None else [_parse_size(part.strip()) for part in text.split(",")]


@click.command()
@click.argument("file")
@click.option(
    "--format",
    "format_name",
    type=click.Choice(FORMATS, case_sensitive=False),
    metavar="F",
    help=f"One of {', '.join(FORMATS)}. Most are detected.",
)
@click.option("--column", metavar="NAME|N", help="The column of the id, counted from 1.")
@click.option(
    "--unit",
    callback=_parse_unit,
    metavar="UNIT",
    help="What an id is: a key of any text, a page, a memory address, or a place on a disk"
    " that counts in a byte, a sector or a size such as 8KiB.",
)
@click.option("--hex", "is_hex", is_flag=True, help="The ids are hexadecimal, even without 0x.")
@click.option(
    "--volume-column",
    "volume_columns",
    multiple=True,
    metavar="NAME|N",
    help="A column that tells disks or files apart, or none. May be repeated.",
)
@click.option(
    "--repeat-column", metavar="NAME|N", help="The column of each row's repeat count, or none."
)
@click.option(
    "--size-column", metavar="NAME|N", help="The column of each request's size. Implies --expand."
)
@click.option(
    "--size-unit",
    callback=_parse_size_unit,
    metavar="UNIT",
    help="What sizes count: a byte, a sector, a page or a size such as 1KiB. Implies --expand.",
)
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
    model: str,
    compare: bool,
    samples: int | None,
    sizes: list[int] | None,
    as_json: bool,
    as_csv: bool,
    plot: Path | None,
    **reading_flags: Any,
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

    options = Options(**reading_flags)
    warnings: list[str] = []
    with open_input(file, name) as source:
        if options.format_name == "recording" or (
            not options.format_name and is_recording(source.head)
        ):
            if samples or options.expand or options.table_flags():
                raise click.UsageError(
                    "--samples, --expand and the flags about columns are not for recordings"
                )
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
            trace = read_trace(source.head, source.stream, options, warnings.append)
            analysis = analyze_pages(trace.batches, _MODELS if compare else [model], samples)
            if not analysis.references:
                raise UserError("it has no requests", "give a trace with at least one")

    if output == "csv":
        warnings.insert(0, f"read as {trace.read_as}")
    for warning in warnings:
        click.echo(printable(f"kvm-mrc: {name}: {warning}"), err=True)
    report_trace(
        analysis, name, trace.read_as, model=model, sizes_pages=sizes, output=output, plot=plot
    )
