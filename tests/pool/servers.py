"""Real servers on loopback, for tests and benchmarks."""

import json
import signal
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path

import psutil
from pymemcache.client.base import Client

from kvm_mrc.cli.pool_status import fetch_report
from kvm_mrc.errors import UserError
from lab import apt

MIB = 1 << 20
KVM_MRC = [sys.executable, "-m", "kvm_mrc"]


def wait_until(condition, seconds=60):
    """Return the condition's first true value. A server that is not up yet counts as false."""
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        with suppress(UserError, OSError):
            if value := condition():
                return value
        time.sleep(0.02)
    raise TimeoutError(f"still false after {seconds} s: {condition}")


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def connect(address):
    link = socket.socket(socket.AF_INET if isinstance(address, tuple) else socket.AF_UNIX)
    link.settimeout(60)
    try:
        link.connect(address if isinstance(address, tuple) else str(address))
    except OSError:
        link.close()
        raise
    return link


def exchange(address, data):
    """Send everything, and return all that comes back before the server hangs up."""
    with connect(address) as link, link.makefile("rb") as replies:
        # Even an empty send fails if the server has already hung up.
        if data:
            link.sendall(data)
        return replies.read()


def client_of(address):
    return Client(address, default_noreply=False, no_delay=isinstance(address, tuple), timeout=60)


@contextmanager
def serving(command, address, log=None):
    """Run a server for the length of a block, which starts once `address` takes connections."""
    with (
        log.open("w") if log else nullcontext() as errors,
        subprocess.Popen(list(map(str, command)), stderr=errors) as process,
    ):
        try:
            wait_until(lambda: connect(address)).close()
            yield process
        finally:
            process.terminate()


@contextmanager
def running_memcached(memory_mib):
    """Yield the address and the process ID of Debian's memcached, with one worker thread."""
    apt.install(["memcached"])
    address = ("127.0.0.1", free_port())
    command = ["memcached", "-u", "nobody", "-l", address[0], "-p", address[1], "-m", memory_mib]
    with serving([*command, "-t", 1], address) as process:
        yield address, process.pid


class Pool:
    """`kvm-mrc pool serve`. Every tenant gets a socket in `directory`."""

    def __init__(self, directory, program):
        self.directory, self._program = directory, program
        self.config, self.log = directory / "pool.toml", directory / "pool.log"
        self.metrics_port = free_port()
        self.process = None

    def configure(self, tenants, **settings):
        settings = {
            "reserve": "1MiB",
            "max_size": "64MiB",
            "metrics": f"127.0.0.1:{self.metrics_port}",
            "status_socket": self.socket("status"),
            "agent_socket": self.socket("agent"),
        } | settings
        lines = [f"{key} = {json.dumps(value)}" for key, value in settings.items()]
        for name, keys in tenants.items():
            lines.append(f"[tenants.{json.dumps(name)}]")
            keys = {"socket": self.socket(name)} | keys
            lines += [f"{key} = {json.dumps(value)}" for key, value in keys.items()]
        self.config.write_text("\n".join(lines))

    def start(self):
        with self.log.open("a") as log:
            self.process = subprocess.Popen([*self._program, "--config", self.config], stderr=log)
        wait_until(lambda: self.process.poll() is not None or self.report())
        assert self.process.poll() is None, self.log.read_text()

    def reload(self, tenants, **settings):
        """Return the line in which the pool says how it went."""
        before = self.log.read_text()
        self.configure(tenants, **settings)
        self.process.send_signal(signal.SIGHUP)
        return wait_until(lambda: self.log.read_text().removeprefix(before)).strip()

    def kill(self):
        self.process.kill()
        self.process.wait()

    def socket(self, name):
        return str(self.directory / f"{name.encode().hex()[:60]}.sock")

    def client(self, tenant):
        return client_of(self.socket(tenant))

    def report(self):
        return fetch_report(Path(self.socket("status")))

    def tenant(self, name):
        return next(tenant for tenant in self.report()["tenants"] if tenant["name"] == name)

    def resident_bytes(self):
        return psutil.Process(self.process.pid).memory_info().rss


@contextmanager
def running_pool(tenants, program=(*KVM_MRC, "pool", "serve"), **settings):
    # Not pytest's tmp_path, which can be too long for a socket's address.
    with tempfile.TemporaryDirectory() as directory:
        pool = Pool(Path(directory), program)
        pool.configure(tenants, **settings)
        try:
            pool.start()
            yield pool
        finally:
            pool.kill()
        assert "Traceback" not in pool.log.read_text(), pool.log.read_text()


def disk_command(pool, image, export):
    apt.install(["nbdkit", "nbdkit-plugin-python"])
    options = ["--export", export, "--tenant-socket", pool.socket("disk")]
    return [*KVM_MRC, "pool", "disk", image, *options]


def fill(client, size_bytes, value_bytes=50_000, prefix="fill"):
    """Store about so many bytes, and return once the server has them all."""
    value = bytes(value_bytes)
    for number in range(size_bytes // value_bytes):
        client.set(f"{prefix}-{number}", value, noreply=True)
    client.version()
