"""Dispatch to subcommands, and turn failures into one line."""

import importlib
import sys

import click

from kvm_mrc.errors import UserError
from kvm_mrc.text import printable

_COMMANDS = ("advise", "agent", "analyze", "balance", "curve", "doctor", "pool", "record", "status")


class _LazyGroup(click.Group):
    """Imports only the command that runs, so `status` does not pay for numpy."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return None
        command: click.Command = getattr(
            importlib.import_module(f"kvm_mrc.cli.commands.{cmd_name}"), cmd_name
        )
        return command


@click.group(cls=_LazyGroup, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="kvm-mrc")
def cli() -> None:
    """Show how much memory each KVM guest needs."""


def main() -> None:
    """Run the command line: exit 2 for bad usage, 1 for a failure."""
    try:
        cli(args=sys.argv[1:] or ["--help"], prog_name="kvm-mrc", standalone_mode=False)
    except click.UsageError as error:
        command = error.ctx.command_path if error.ctx else "kvm-mrc"
        _fail(f"{error.format_message().rstrip('.')}; see '{command} --help'", 2)
    except UserError as error:
        _fail(str(error), 1)
    except click.Abort:
        sys.exit(130)


def _fail(message: str, status: int) -> None:
    click.echo(f"kvm-mrc: {printable(message)}", err=True)
    sys.exit(status)
