"""A full or closed standard output, and too little memory, give one line."""

import os
import subprocess
import sys

import pytest

PROGRAM = [sys.executable, "-m", "kvm_mrc"]


def assert_one_line(command, cause, **streams):
    result = subprocess.run(command, stderr=subprocess.PIPE, text=True, timeout=120, **streams)
    assert (result.returncode, result.stderr.count("\n")) == (1, 1), result.stderr
    assert result.stderr.startswith(f"kvm-mrc: {cause}")


def test_whichever_library_prints(served):
    served.start("db", 500)
    served.run(3)
    reader, no_reader = os.pipe()
    os.close(reader)
    by_click, by_rich = [*PROGRAM, "--version"], served.command("status")
    by_csv = served.command("curve", "db", "--csv")
    with open("/dev/full", "wb") as full, open(no_reader, "wb") as broken:
        for command in (by_click, by_rich, by_csv):
            assert_one_line(command, "cannot write standard output (No space left", stdout=full)
            assert_one_line(command, "standard output was closed", stdout=broken)
    assert_one_line(["sh", "-c", '"$@" >&-', "sh", *by_rich], "standard output is not open")


def replacing_status(body):
    script = f"""
import logging, resource, sys, psutil
from kvm_mrc.cli import main
from kvm_mrc.cli.commands.status import status
def limit():
    most = psutil.Process().memory_info().vms + (4 << 20)
    resource.setrlimit(resource.RLIMIT_AS, (most, most))
def body():
    {body}
status.callback = lambda **_: body()
main.main()
"""
    return [sys.executable, "-c", script, "status"]


def test_a_command_that_logs_goes_on_to_its_end(tmp_path):
    log = "logging.basicConfig(stream=sys.stdout); logging.error('moved')"
    command = replacing_status(f"{log}; open('finished', 'w')")
    with open("/dev/full", "wb") as full:
        assert_one_line(command, "cannot write standard output", stdout=full, cwd=tmp_path)
    assert (tmp_path / "finished").exists()


@pytest.mark.parametrize(
    "greed",
    ["[[n] for n in range(1 << 40)]", "import mmap; mmap.mmap(-1, 1 << 30)", "import numpy"],
    ids=["objects", "mapping", "library"],
)
def test_running_out_of_memory(greed):
    assert_one_line(replacing_status(f"limit(); {greed}"), "out of memory")
