"""The NBD export, through QEMU's client and fio."""

import json
import os
import random
import signal
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from subprocess import PIPE, STDOUT
from types import SimpleNamespace

import psutil
import pytest

from lab import apt
from pool.servers import MIB, disk_command, running_pool, serving, wait_until

TENANTS = {"disk": {}}
# Not a whole number of cache blocks.
SIZE = 16 * MIB + 512


@pytest.fixture
def disk(monkeypatch):
    # The export bypasses a pool that is slower than its image, as on a loaded machine it can be.
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).with_name("slow_image")), prepend=":")
    apt.install(["fio", "qemu-utils", "strace"])
    with running_pool(TENANTS) as pool:
        image, export = pool.directory / "disk.img", pool.directory / "nbd.sock"
        image.write_bytes(random.Random(0).randbytes(SIZE))
        command, url = disk_command(pool, image, export), f"nbd+unix:///?socket={export}"
        yield SimpleNamespace(pool=pool, image=image, export=export, command=command, url=url)


def run(*command):
    return subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=120)


def succeed(*command):
    result = run(*command)
    assert result.returncode == 0, result.stdout + result.stderr


def qemu_io(target, *commands):
    # By default, qemu-io sends every write with FUA.
    return ["qemu-io", "-f", "raw", "-t", "writeback", *(f"-c{line}" for line in commands), target]


def read_all(disk):
    copy = disk.image.with_name("copy.img")
    succeed("qemu-img", "convert", "-f", "raw", "-O", "raw", disk.url, copy)
    return copy.read_bytes()


def cache_all(disk):
    wait_until(lambda: read_all(disk) and disk.pool.tenant("disk")["size_bytes"] > SIZE)


@contextmanager
def open_in_qemu(*arguments):
    """Yield a function that runs a command in one qemu-io, and returns what that prints."""
    command = ["qemu-io", *map(str, arguments)]
    with subprocess.Popen(command, stdin=PIPE, stdout=PIPE, stderr=STDOUT, bufsize=0) as process:

        def until_prompt():
            output = b""
            while not output.endswith(b"qemu-io> "):
                more = process.stdout.read(1)
                assert more, output
                output += more
            return output.decode()

        def ask(line):
            process.stdin.write(line.encode() + b"\n")
            return until_prompt()

        until_prompt()
        yield ask


def mistreat(pool, image, disk_log):
    """Shrink, freeze, kill and restart the pool, each time while it is serving the disk."""

    def wait_for_hits():
        hits = pool.tenant("disk")["hits_total"]
        wait_until(lambda: pool.tenant("disk")["hits_total"] > hits + 50)

    for size in ("4MiB", "1MiB"):
        wait_for_hits()
        pool.reload(TENANTS, max_size=size)
    wait_until(lambda: pool.report()["size_bytes"] == 0)
    pool.reload(TENANTS)
    wait_for_hits()
    # A pool that was frozen has missed writes, and still holds the blocks from before them.
    pool.process.send_signal(signal.SIGSTOP)
    written = image.stat().st_mtime
    wait_until(lambda: "timed out" in disk_log.read_text() and image.stat().st_mtime > written + 1)
    pool.process.send_signal(signal.SIGCONT)
    wait_for_hits()
    pool.kill()
    pool.start()
    wait_for_hits()


def fio_round(disk, number):
    """Each round has its own pattern, so a block left from the last one fails."""
    job = (
        f"--name=verify --ioengine=nbd --size=16m --iodepth=8 --rw=randwrite --bs=12k "
        f"--randseed={number} --verify=pattern --verify_pattern=0x{number:04x}%o "
        "--verify_backlog=64 --verify_fatal=1 --verify_state_save=0"
    )
    succeed("fio", *job.split(), f"--uri={disk.url}")


def qemu_round(disk, number):
    rng, commands = random.Random(number), []
    for _ in range(100):
        size, byte = rng.randint(1, 200_000), rng.randint(0, 255)
        where = f"{rng.randint(0, SIZE - size)} {size}"
        write = f"write -P {byte}" if byte else "write -z"
        commands += [f"read {where}", f"{write} {where}", *[f"read -P {byte} {where}"] * 2]
    succeed(*qemu_io(disk.url, *commands))


@pytest.mark.parametrize("one_round", [fio_round, qemu_round])
def test_no_wrong_byte_while_the_pool_shrinks_dies_and_returns(disk, one_round):
    log = disk.pool.directory / "disk.log"
    with serving(disk.command, disk.export, log), ThreadPoolExecutor() as background:
        mistreating = background.submit(mistreat, disk.pool, disk.image, log)
        for number in count(1):
            one_round(disk, number)
            if mistreating.done():
                break
        mistreating.result()
        assert read_all(disk) == disk.image.read_bytes()


def test_an_acknowledged_write_survives_the_export_and_its_old_blocks_are_not_believed(disk):
    expected = bytearray(disk.image.read_bytes())
    with serving(disk.command, disk.export) as export:
        cache_all(disk)
        # Killing it keeps qemu-io from sending a flush.
        assert (
            "wrote 70000/70000"
            in run(
                "stdbuf", "-oL", *qemu_io(disk.url, "write -P 7 1000 70000", "sigraise 9")
            ).stdout
        )
        export.kill()
    expected[1000:71000] = b"\7" * 70000
    assert disk.image.read_bytes() == expected
    with serving(disk.command, disk.export):
        assert read_all(disk) == expected
    assert not disk.export.exists()


def test_flush_and_fua_reach_the_backing_disk(disk):
    trace = disk.pool.directory / "trace"
    traced = ["strace", "-f", "--seccomp-bpf", "-e", "fdatasync", "-o", trace, *disk.command]

    def syncs_after(*commands):
        run(*qemu_io(disk.url, *commands, "sigraise 9"))
        return trace.read_text().count("fdatasync(")

    with serving(traced, disk.export) as tracer:
        (export,) = psutil.Process(tracer.pid).children()
        try:
            assert syncs_after("write 0 4k") == 0
            assert syncs_after("write -f 0 4k") == 1
            assert syncs_after("write 0 4k", "flush") == 2
            assert syncs_after("write -z -f 0 4k") == 3
        finally:
            export.terminate()


def test_nobody_else_can_write_to_an_exported_image(disk):
    with serving([*disk.command, "--read-only"], disk.export):
        assert run(*qemu_io(disk.url, "write 0 512")).returncode
        assert "lock" in run(*qemu_io(disk.image, "write 0 512")).stderr
        second = run(*disk_command(disk.pool, disk.image, disk.pool.directory / "second.sock"))
        assert (second.returncode, second.stderr.count("\n")) == (1, 1)
        assert "cannot lock" in second.stderr
        assert os.stat(disk.export).st_mode & 0o022 == 0


@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGKILL])
def test_a_client_with_a_reconnect_delay_sees_no_error_from_a_restart(disk, stop):
    options = f"driver=nbd,server.type=unix,server.path={disk.export},reconnect-delay=100"
    with serving(disk.command, disk.export) as first, open_in_qemu("--image-opts", options) as ask:
        assert "wrote 65536/65536" in ask("write -P 7 0 64k")
        first.send_signal(stop)
        assert first.wait(30) == (-stop if stop == signal.SIGKILL else 0)
        with ThreadPoolExecutor() as background:
            waiting = background.submit(ask, "read -P 7 0 64k")
            with serving(disk.command, disk.export):
                assert "read 65536/65536" in waiting.result()
                assert "failed" not in waiting.result() + ask("close")


@pytest.mark.parametrize(
    ("qemu_writes", "export_writes"), [(True, False), (True, True), (False, False)]
)
def test_an_export_starts_beside_a_qemu_that_reads_and_not_one_that_writes(
    disk, qemu_writes, export_writes
):
    command = [*disk.command, *["--read-only"] * (not export_writes)]
    with open_in_qemu("-f", "raw", *["-r"] * (not qemu_writes), disk.image):
        if qemu_writes or export_writes:
            assert "cannot lock" in run(*command).stderr
        else:
            with serving(command, disk.export):
                succeed("qemu-io", "-r", "-f", "raw", "-cread 0 512", disk.image)


def test_a_read_only_export_notices_a_writer_that_takes_no_lock(disk):
    with serving([*disk.command, "--read-only"], disk.export):
        cache_all(disk)
        with disk.image.open("r+b") as image:
            image.write(b"changed")
        assert read_all(disk) == disk.image.read_bytes()


def test_zeroes_and_discards_free_the_image_and_its_holes_are_reported(disk):
    def allocated_mib():
        return round(disk.image.stat().st_blocks * 512 / MIB)

    expected = bytearray(disk.image.read_bytes())
    with serving(disk.command, disk.export):
        cache_all(disk)
        commands = ("write -z -u 1M 4M", "discard 8M 4M", "write -z 13M 2M", "write -z -u 100 1000")
        succeed(*qemu_io(disk.url, *commands), "--discard=unmap")
        assert allocated_mib() == 8
        for start, size in ((MIB, 4 * MIB), (8 * MIB, 4 * MIB), (13 * MIB, 2 * MIB), (100, 1000)):
            expected[start : start + size] = bytes(size)
            # Unlike a copy, this reads a hole too, and so would find its old blocks.
            succeed(*qemu_io(disk.url, f"read -P 0 {start} {size}"))
        assert read_all(disk) == disk.image.read_bytes() == expected
        extents = json.loads(run("qemu-img", "map", "--output=json", "-f", "raw", disk.url).stdout)
    holes = [(extent["start"], extent["length"]) for extent in extents if extent["zero"]]
    assert holes[:2] == [(MIB, 4 * MIB), (8 * MIB, 4 * MIB)]


@pytest.fixture
def device(disk):
    """A loop device. A write to its file stands for one by another host."""
    made = run("sh", "-c", 'losetup --find --show "$0"', disk.image)
    if made.returncode:
        pytest.skip(f"no loop device, so only the unit tests cover devices: {made.stderr}")
    path = made.stdout.strip()
    try:
        yield path
    finally:
        succeed("losetup", "--detach", path)


def test_a_device_has_one_export_which_sees_what_another_host_wrote(disk, device):
    with serving(disk_command(disk.pool, device, disk.export), disk.export) as export:
        succeed(*qemu_io(disk.url, "write -P 65 0 64k"))
        # Only the listener is left once the export has seen its client go.
        sockets = psutil.Process(export.pid).net_connections
        wait_until(lambda: sum(link.laddr == str(disk.export) for link in sockets("unix")) == 1)
        with disk.image.open("r+b") as storage:
            storage.write(b"B" * 65536)
        succeed(*qemu_io(disk.url, "read -P 66 32k 32k", "write -P 67 512 512", "flush"))
        assert disk.image.read_bytes()[:4096:512] == b"BCBBBBBB"
        second = disk_command(disk.pool, device, disk.pool.directory / "second.sock")
        assert "unmount it, or stop the export" in run(*second, "--read-only").stderr


def test_a_bad_image_or_socket_gets_one_line(disk):
    directory = disk.pool.directory
    for image, export, cause in (
        (directory / "none.img", disk.export, "cannot open"),
        (directory, disk.export, "not a file or a block device"),
        (disk.image, disk.image, "cannot listen on"),
    ):
        result = run(*disk_command(disk.pool, image, export))
        assert (result.returncode, result.stderr.count("\n")) == (1, 1)
        assert cause in result.stderr
    assert disk.image.stat().st_size == SIZE
