"""`kvm-mrc agent`."""

import logging
import os
from dataclasses import fields
from pathlib import Path
from typing import Any

import click

from kvm_mrc.cli.setting_flags import config_option, load_settings, setting_flags
from kvm_mrc.settings import Settings


@click.command()
@config_option
@setting_flags(*(setting.name for setting in fields(Settings)))
def agent(config: Path | None, **flags: Any) -> None:
    """Track every VM on this host, and serve the results."""
    from kvm_mrc.service.run import run_agent

    # A descriptor of its own, because another thread may be capturing the compiler's output.
    log = os.fdopen(os.dup(2), "w", errors="backslashreplace")
    logging.basicConfig(level=logging.INFO, format="%(message)s", stream=log)
    run_agent(lambda: load_settings(config, flags))
