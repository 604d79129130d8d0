"""Giving an emulated kernel the rate of its clock, which it cannot measure on a busy machine."""

import re
from pathlib import Path

from lab import cache, process
from lab.kernel import Kernel
from lab.paths import LAB


def _tsc_khz() -> int:
    source = LAB / "tsc_khz.c"

    def build(directory: Path) -> None:
        process.run(["gcc", "-O2", "-Wall", "-o", directory / "tsc-khz", source])

    return int(process.run([cache.entry("tsc-khz", [source], build) / "tsc-khz"]))


def kernel_args(kernel: Kernel) -> str:
    """Return the arguments that replace the calibration of the TSC and of the delay loop."""
    khz = _tsc_khz()
    hz = re.search(r"^CONFIG_HZ=(\d+)", (kernel.headers / ".config").read_text(), re.MULTILINE)
    assert hz is not None
    return f"tsc_early_khz={khz} lpj={khz * 1000 // int(hz[1])}"
