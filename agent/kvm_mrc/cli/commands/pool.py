"""`kvm-mrc pool`."""

import json
import logging
from pathlib import Path

import click
from rich.console import Console

from kvm_mrc.cli.client import fetch_status
from kvm_mrc.cli.pool_status import fetch_report
from kvm_mrc.pool.settings import DEFAULT_CONFIG, DEFAULT_SOCKET
from kvm_mrc.render.pool_status import pool_summary, tenant_table

# The commands explain a path that they cannot use, with a remedy.
_PATH = click.Path(path_type=Path, readable=False)


@click.group(invoke_without_command=True)
@click.pass_context
def pool(context: click.Context) -> None:
    """Lend spare host memory to VMs, as a cache that is taken back on demand."""
    if context.invoked_subcommand is None:
        click.echo(context.get_help())


@pool.command()
@click.option("--config", type=_PATH, default=DEFAULT_CONFIG, show_default=True, help="Settings.")
def serve(config: Path) -> None:
    """Serve the memcached protocols to the tenants in the settings file."""
    from kvm_mrc.pool.config import read_pool_config
    from kvm_mrc.pool.service import run_pool

    logging.basicConfig(level=logging.INFO, format="%(message)s")
    run_pool(lambda: read_pool_config(config), lambda path: fetch_status(path, None))


@pool.command()
@click.argument("image", type=_PATH)
@click.option("--export", type=_PATH, required=True, help="The NBD socket to create for QEMU.")
@click.option("--tenant-socket", type=_PATH, required=True, help="A tenant's socket of the pool.")
@click.option("--read-only", is_flag=True, help="Refuse writes.")
def disk(image: Path, export: Path, tenant_socket: Path, read_only: bool) -> None:
    """Export a file or block device over NBD, with its reads cached in the pool.

    Writes go straight to IMAGE. The disk keeps working while the pool is down.
    """
    from kvm_mrc.pool.export_disk import export_disk

    export_disk(image, export, tenant_socket, read_only=read_only)


@pool.command()
@click.option("--json", "as_json", is_flag=True, help="Print every figure as JSON.")
@click.option(
    "--socket",
    "path",
    type=click.Path(path_type=Path),
    default=DEFAULT_SOCKET,
    help=f"The pool's status socket.  [default: {DEFAULT_SOCKET}]",
)
def status(as_json: bool, path: Path) -> None:
    """Show the pool's size, and each tenant's share and hit rate."""
    report = fetch_report(path)
    if as_json:
        click.echo(json.dumps(report))
        return
    click.echo(pool_summary(report))
    console = Console()
    if not console.is_terminal:
        console.width = 1000
    console.print(tenant_table(report["tenants"]))
