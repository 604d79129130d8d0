"""Lists the public surface as lines of text. It runs on the release and on today's code alike."""

import json
import subprocess
import sys
from dataclasses import fields
from urllib.request import ProxyHandler, build_opener

import click
import numpy as np
from prometheus_client.parser import text_string_to_metric_families

from kvm_mrc.balance.balancer import Outcome
from kvm_mrc.cli.main import cli
from kvm_mrc.discovery.disks import Disks
from kvm_mrc.evictions.monitor import DiskView
from kvm_mrc.model.cache_changes import CHANGE, Change, DiskPeriod
from kvm_mrc.pool.metrics import render_metrics
from kvm_mrc.pool.report import PoolReport, TenantReport
from kvm_mrc.pool.settings import PoolSettings, Tenant
from kvm_mrc.settings import Settings
from kvm_mrc.snapshot import OpenStack
from released import FILES

_CACHED, _MISSING = 2048, 260


def run(*arguments):
    """Return what a command prints, which must succeed."""
    command = [sys.executable, "-m", "kvm_mrc", *map(str, arguments)]
    result = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert result.returncode == 0, result.stderr
    return result.stdout


def commands(command=cli, path="kvm-mrc"):
    """Yield every command, argument, flag and choice, and which of them must be given."""
    required = sorted(parameter.opts[-1] for parameter in command.params if parameter.required)
    yield f"command {path} needs {required}"
    for parameter in command.params:
        takes = "nothing" if getattr(parameter, "is_flag", False) else "a value"
        for name in parameter.opts:
            yield f"command {path} {name} takes {takes}"
            for choice in getattr(parameter.type, "choices", ()):
                yield f"command {path} {name} {choice}"
    if isinstance(command, click.Group):
        context = click.Context(command)
        for name in command.list_commands(context):
            yield from commands(command.get_command(context, name), f"{path} {name}")


def config_keys():
    """Yield the keys of both config files."""
    for place, kind in (("config.toml", Settings), ("pool.toml", PoolSettings), ("tenant", Tenant)):
        yield from (f"key {place} {key.name}" for key in fields(kind))


def json_keys(value, path):
    """Yield the path of everything in a document, and the kind of each value that is not null."""
    yield path
    if isinstance(value, dict):
        for key, item in value.items():
            yield from json_keys(item, f"{path}.{key}")
    elif isinstance(value, list):
        for item in value:
            yield from json_keys(item, f"{path}[]")
    elif value is not None:
        kinds = {bool: "true or false", str: "text"}
        yield f"{path} is {kinds.get(type(value), 'a number')}"


def metrics(text):
    """Yield each series with its type and labels."""
    for family in text_string_to_metric_families(text):
        for sample in family.samples:
            if sample.name.startswith("kvm_mrc_"):
                yield f"metric {sample.name} {family.type} {sorted(sample.labels)}"


def start_guests(served):
    """Give a simulated host one VM that has every figure, and that loops past its memory."""
    changes, blocks = np.zeros(2 * (_CACHED + _MISSING), CHANGE), np.arange(_CACHED + _MISSING)
    changes["block"][::2], changes["block"][1::2] = np.roll(blocks, _CACHED), blocks
    changes["kind"][::2] = Change.EVICTED_BY_READ
    served.disk_view = DiskView(DiskPeriod(128, changes))
    served.board.settings = Settings(long_horizon=10)
    disks = Disks(True, ("vdb (vhost)",))
    served.start("db", 1000, openstack=OpenStack("db", "shop", "42"), disks=disks)
    served.run(6)


def agent_outputs(served):
    """Yield the JSON keys, CSV columns and metrics of an agent and the commands that ask it."""
    for arguments in (["status"], ["curve", "db"], ["advise"]):
        document = json.loads(run(*arguments, "--json", "--socket", served.socket))
        yield from json_keys(document, f"json {arguments[0]}")
    yield from _columns("curve", run("curve", "db", "--csv", "--socket", served.socket))
    with build_opener(ProxyHandler({})).open(f"http://127.0.0.1:{served.port}/metrics") as reply:
        yield from metrics(reply.read().decode())


def other_outputs():
    """Yield the same for `analyze`, `balance` and the pool."""
    for name in ("trace.txt", "recording.mrc"):
        document = json.loads(run("analyze", FILES / name, "--compare", "--json"))
        yield from json_keys(document, f"json analyze {name}")
        yield from _columns(name, run("analyze", FILES / name, "--compare", "--csv"))
    for name, kind in (("balance", Outcome), ("pool", PoolReport), ("tenant", TenantReport)):
        yield from (f"json {name}.{key.name}" for key in fields(kind))
    tenant = _filled(TenantReport, name="web")
    yield from metrics(render_metrics(_filled(PoolReport, tenants=(tenant,))).decode())


def _filled(kind, **values):
    return kind(**{key.name: 1 for key in fields(kind)} | values)


def _columns(name, table):
    columns = table.partition("\n")[0].split(",")
    return (f"csv {name} column {index} {column}" for index, column in enumerate(columns, 1))
