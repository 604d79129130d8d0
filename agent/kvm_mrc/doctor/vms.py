"""The names of the running VMs, from whatever will tell an unprivileged user."""

import json
import socket
from contextlib import closing
from http.client import HTTPConnection, HTTPException
from pathlib import Path

from kvm_mrc.discovery.processes import Processes
from kvm_mrc.doctor.machine import Machine
from kvm_mrc.settings import Settings

_ANSWER_SECONDS = 5


def running_names(machine: Machine, settings: Settings) -> set[str]:
    """Ask the agent, libvirt's pid files and the process table, as any of them may be closed."""
    names = _tracked_names(machine.root / settings.socket.lstrip("/"))
    pid_files = (name for name in machine.names("run/libvirt/qemu") if name.endswith(".pid"))
    names |= {name.removesuffix(".pid") for name in pid_files} - {"driver"}
    if machine.root == Path("/"):
        names |= {vm.name for vm in Processes().list().vms}
    return names


def _tracked_names(path: Path) -> set[str]:
    with closing(HTTPConnection("localhost")) as connection:
        connection.sock = socket.socket(socket.AF_UNIX)
        try:
            connection.sock.settimeout(_ANSWER_SECONDS)
            connection.sock.connect(str(path))
            connection.request("GET", "/v1/status")
            return {vm["name"] for vm in json.load(connection.getresponse())["vms"]}
        except (OSError, HTTPException, ValueError, LookupError, TypeError):
            return set()
