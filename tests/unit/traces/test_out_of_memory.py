"""Running out of memory is not the file's fault."""

import subprocess
import sys

import pytest
import zstandard

# The limit is set once everything is loaded, and leaves no room for the decompressor's window.
SCRIPT = """
import resource, psutil, zstandard
import kvm_mrc.cli.commands.analyze
from kvm_mrc.cli.main import main
resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + (200 << 20),) * 2)
main()
"""
# "1\n", from xz --lzma2=dict=1GiB.
XZ = bytes.fromhex(
    "fd377a585a000004e6d6b44602002101240000005e1fc7f9010001310a000000"
    "e54fb92b3f09107500011a02dc2ea57e1fb6f37d010000000004595a"
)


def long_zstd():
    parameters = zstandard.ZstdCompressionParameters(window_log=10)
    packer = zstandard.ZstdCompressor(compression_params=parameters).compressobj()
    frame = bytearray(packer.compress(b"1\n") + packer.flush())
    frame[5] = (30 - 10) << 3  # The header now asks for a window of 1 GiB, as --long=30 does.
    return bytes(frame)


@pytest.mark.parametrize(("name", "data"), [("xz", XZ), ("zstd", long_zstd())], ids=["xz", "zstd"])
def test_a_window_that_does_not_fit_is_not_called_damage(read, name, data):
    assert read(data) == [1]
    command = [sys.executable, "-c", SCRIPT, "analyze", "-"]
    result = subprocess.run(command, input=data, capture_output=True)
    assert (result.returncode, result.stderr.count(b"\n")) == (1, 1)
    assert f"out of memory while unpacking the {name} data".encode() in result.stderr
