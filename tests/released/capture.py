"""Writes `files/` with the code of a release. Those there now are from commit d2ba97c.

mkdir /tmp/release && git archive COMMIT | tar -x -C /tmp/release
cd /tmp/release && cp CHECKOUT/tests/released/capture.py tests/unit/agent/test_capture.py
rm -rf tests/released && ln -s CHECKOUT/tests/released tests/released
PYTHONPATH=agent pytest tests/unit/agent/test_capture.py
"""

import json
import re
import subprocess
import time
from dataclasses import asdict
from pathlib import Path

from kvm_mrc.balance.domain_xml import RECORD_NAMESPACE, RECORD_PREFIX, record_xml
from kvm_mrc.balance.reading import Original
from kvm_mrc.cli.client import ask_agent
from kvm_mrc.config import read_config
from kvm_mrc.pool.config import read_pool_config
from released import FILES, surface

CHANGED = """\
exclude = ["test-*", "a, b"]
period = 10
memory_budget = "1.5 TiB"
balance = "apply"
floors = ["db=8G", "a=b = 50 %"]
ceilings = ["db=2g"]
weights = ["db=4", "*=0.5"]
"""


def save_json(name, document):
    (FILES / name).write_text(json.dumps(document, indent=1) + "\n")


def save_configs():
    for name, read in (("config", read_config), ("pool", read_pool_config)):
        text = re.sub(r"(?m)^#(?! )", "", Path(f"deploy/{name}.toml").read_text())
        # A share of the host and a user's name would depend on the machine.
        text = text.replace('"libvirt-qemu"', "107").replace('"10%"', '"2G"')
        (FILES / f"{name}.toml").write_text(text.replace('"100%"', '"512 MiB"'))
        found = read(FILES / f"{name}.toml")
        save_json(f"{name}.json", found if name == "config" else asdict(found))
    (FILES / "changed.toml").write_text(CHANGED)
    save_json("changed.json", read_config(FILES / "changed.toml"))


def save_balancers_record():
    # As libvirt stores it, in the namespace and with the prefix that it was given.
    prefixed = f"<{RECORD_PREFIX}:original xmlns:{RECORD_PREFIX}='{RECORD_NAMESPACE}'"
    record = record_xml(Original(7, 3 << 28)).replace("<original", prefixed)
    (FILES / "domain.xml").write_text(
        f"<domain id='1'><name>db</name><memory>1048576</memory>\n<metadata>{record}</metadata>\n"
        "<devices><memballoon model='virtio'/></devices></domain>\n"
    )


def save_recording(served):
    path = FILES / "recording.mrc"
    path.unlink(missing_ok=True)
    with subprocess.Popen(served.command("record", "db", "-o", path)):
        while not path.exists():
            time.sleep(0.05)
        served.run(4)
        served.vms.clear()
        served.run(0)


def test_capture(served):
    save_configs()
    save_balancers_record()
    (FILES / "trace.txt").write_text("".join(f"{n * n % 97}\n" for n in range(200)))
    surface.start_guests(served)
    lines = {*surface.commands(), *surface.config_keys(), *surface.agent_outputs(served)}
    with ask_agent(served.socket, "status", None, stream=False) as response:
        (FILES / "status-route.json").write_bytes(response.read())
    save_recording(served)
    for name in ("trace.txt", "recording.mrc"):
        output = surface.run("analyze", FILES / name, "--json")
        (FILES / f"{name}.json").write_text(output)
    lines |= set(surface.other_outputs())
    (FILES / "surface.txt").write_text("".join(f"{line}\n" for line in sorted(lines)))
