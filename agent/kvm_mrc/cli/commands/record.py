"""`kvm-mrc record`."""

import os
import signal
import time
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO, cast

import click

from kvm_mrc.cli.client import ask_agent, socket_option
from kvm_mrc.cli.setting_flags import Duration
from kvm_mrc.errors import UserError
from kvm_mrc.recording.format import frame
from kvm_mrc.recording.reader import Reader
from kvm_mrc.text import printable


def _create(path: Path, force: bool) -> int:
    flags = os.O_WRONLY | os.O_CREAT | (os.O_TRUNC if force else os.O_EXCL)
    try:
        return os.open(path, flags, 0o600)
    except FileExistsError:
        raise UserError(f"{path} exists", "choose another name, or add --force") from None
    except OSError as error:
        raise UserError(f"cannot create {path} ({error.strerror})", "choose another path") from None


def _append(descriptor: int, block: bytes, path: Path) -> None:
    try:
        while block:
            block = block[os.write(descriptor, block) :]
    except OSError as error:
        raise UserError(
            f"cannot write {path} ({error.strerror})",
            "what was saved can be analyzed; make room before recording again",
        ) from None


@click.command()
@click.argument("vm")
@click.option("-o", "--output", required=True, type=click.Path(path_type=Path), help="New file.")
@click.option(
    "--duration",
    type=Duration(),
    help="Stop with the period that passes this time, such as 90 or 8h.",
)
@click.option("--force", is_flag=True, help="Overwrite the file if it exists.")
@socket_option
def record(vm: str, output: Path, duration: float | None, force: bool, socket_path: Path) -> None:
    """Save a VM's event stream for `kvm-mrc analyze`, until interrupted."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    started, periods, ending = time.monotonic(), 0, ""
    with ask_agent(socket_path, "record", vm, stream=True) as response:
        reader = Reader(cast(BinaryIO, response), "the agent's stream")
        descriptor = _create(output, force)
        with suppress(KeyboardInterrupt), open(descriptor, "wb"):
            _append(descriptor, reader.header_bytes, output)
            for payload in reader.payloads():
                _append(descriptor, frame(payload), output)
                periods += 1
                if duration is not None and time.monotonic() - started >= duration:
                    break
            else:
                ending = "; the VM or the agent stopped"
    click.echo(printable(f"saved {periods} periods to {output}{ending}"), err=True)
