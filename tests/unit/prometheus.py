"""Debian's Prometheus, on loopback, with the shipped rules."""

import json
import shutil
import socket
import subprocess
import time
import urllib.request
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import urlencode

from lab import apt, process
from lab.paths import CHECKOUT

RULES = CHECKOUT / "deploy/prometheus/rules.yml"


def install_prometheus():
    if shutil.which("prometheus"):
        return

    def systemctl(*arguments):
        if Path("/run/systemd/system").is_dir():
            command = ["systemctl", *arguments, "prometheus.service"]
            process.run(command, root_to="keep Prometheus's service from starting")

    # Debian would start it at once, on every interface.
    systemctl("mask", "--runtime")
    try:
        apt.install(["prometheus"])
    finally:
        systemctl("unmask", "--runtime")
    systemctl("disable")


class Prometheus:
    def __init__(self, directory, port, target_ports):
        """`target_ports` may be a mapping, from each port to the labels that its series get."""
        self.url = f"http://127.0.0.1:{port}"
        labels = target_ports if isinstance(target_ports, dict) else {}
        groups = [{"targets": [f"127.0.0.1:{p}"], "labels": labels.get(p)} for p in target_ports]
        job = {"job_name": "kvm-mrc", "static_configs": groups}
        config = {
            "global": {"scrape_interval": "500ms", "evaluation_interval": "250ms"},
            "rule_files": [str(RULES)],
            "scrape_configs": [job],
        }
        (directory / "config.yml").write_text(json.dumps(config))
        self.command = [
            "prometheus",
            f"--config.file={directory}/config.yml",
            f"--storage.tsdb.path={directory}/data",
            f"--web.listen-address=127.0.0.1:{port}",
        ]

    def get(self, path, **parameters):
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with direct.open(f"{self.url}/api/v1/{path}?{urlencode(parameters)}", timeout=10) as reply:
            return json.load(reply)["data"]

    def query(self, expression):
        return self.get("query", query=expression)["result"]

    def rules(self, kind):
        return [rule for group in self.get("rules", type=kind)["groups"] for rule in group["rules"]]

    def answers(self):
        try:
            return bool(self.query("vector(1)"))
        except OSError:
            return False

    def is_up(self):
        try:
            return bool(self.query("up == 1"))
        except OSError:
            return False


def assert_soon_none(remaining):
    deadline = time.monotonic() + 30
    while (left := remaining()) and time.monotonic() < deadline:
        time.sleep(0.2)
    assert not left


@contextmanager
def closed_port():
    with socket.socket() as holder:
        holder.bind(("127.0.0.1", 0))
        yield holder.getsockname()[1]


@contextmanager
def running_prometheus(directory, target_ports, *flags):
    install_prometheus()
    with socket.create_server(("127.0.0.1", 0)) as probe:
        server = Prometheus(directory, probe.getsockname()[1], target_ports)
    with subprocess.Popen([*server.command, *flags]) as running:
        try:
            yield server
        finally:
            running.kill()


def backfill(directory, samples):
    """Store `(series, unix_time, value)` samples, oldest first, for a server in `directory`."""
    install_prometheus()
    with (text := directory / "past.txt").open("w") as file:
        file.writelines(f"{series} {value} {at}\n" for series, at, value in samples)
        file.write("# EOF\n")
    command = ["promtool", "tsdb", "create-blocks-from", "openmetrics", "--max-block-duration=486h"]
    subprocess.run([*command, "--quiet", text, directory / "data"], check=True)
