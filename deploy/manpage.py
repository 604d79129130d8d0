"""Print kvm-mrc(1), made from the commands' own help so that the two cannot differ."""

import inspect
import sys
from collections.abc import Iterator

import click

from kvm_mrc.cli.main import cli

_ENDING = r""".SH FILES
.TP
.I /etc/kvm\-mrc/config.toml
The agent's settings.
.TP
.I /etc/kvm\-mrc/pool.toml
The pool's settings and tenants.
.TP
.I /var/lib/kvm\-mrc
Each VM's history.
.TP
.I /usr/share/kvm\-mrc/examples
Files for Prometheus and Grafana.
.SH EXIT STATUS
0 for success, 1 for a failure, 2 for bad usage."""


def _roff(text: str) -> str:
    escaped = text.replace("\\", r"\e").replace("-", r"\-")
    return "".join(c if c.isascii() else rf"\[u{ord(c):04X}]" for c in rf"\&{escaped}")


def _paragraphs(help_text: str) -> Iterator[str]:
    for paragraph in inspect.cleandoc(help_text).split("\n\n"):
        lines = [_roff(line) for line in paragraph.removeprefix("\b\n").splitlines()]
        yield ".PP"
        # Click's mark for text that must not be rewrapped.
        yield from [".nf", *lines, ".fi"] if paragraph.startswith("\b") else lines


def _commands(group: click.Group, parent: click.Context) -> Iterator[str]:
    for name in group.list_commands(parent):
        command = group.get_command(parent, name)
        if command is None or command.hidden:
            continue
        context = click.Context(command, parent, name)
        yield ".SS"
        yield _roff(" ".join([context.command_path, *command.collect_usage_pieces(context)]))
        yield from _paragraphs(command.help or "")
        for parameter in command.params:
            if record := parameter.get_help_record(context):
                yield from (".TP", rf"\fB{_roff(record[0])}\fR", _roff(record[1]))
        if isinstance(command, click.Group):
            yield from _commands(command, context)


def main(version: str) -> None:
    """Write the page to standard output."""
    print(f'.TH KVM\\-MRC 1 "" "kvm-mrc {version}"')
    print(".SH NAME\nkvm\\-mrc \\- live miss ratio curves for KVM guests")
    print(".SH SYNOPSIS\n.B kvm\\-mrc\n.I command\n.RI [ options ]")
    print(".SH COMMANDS", *_commands(cli, click.Context(cli, info_name="kvm-mrc")), sep="\n")
    print(_ENDING)


if __name__ == "__main__":
    main(sys.argv[1])
