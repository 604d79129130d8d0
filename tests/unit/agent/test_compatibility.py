"""What the last release stored still opens, and what it offered is still there."""

import json
import socket
import threading
from dataclasses import asdict
from xml.etree import ElementTree

import pytest

from kvm_mrc.balance.domain_xml import reading_of
from kvm_mrc.config import read_config
from kvm_mrc.pool.config import read_pool_config
from released import FILES, surface


def released(name):
    return json.loads((FILES / name).read_text())


def test_the_surface_has_only_grown(served):
    surface.start_guests(served)
    today = {*surface.commands(), *surface.config_keys(), *surface.other_outputs()}
    today |= set(surface.agent_outputs(served))
    assert sorted(set((FILES / "surface.txt").read_text().splitlines()) - today) == []


@pytest.mark.parametrize("name", ["config", "changed"])
def test_a_config_file_means_the_same(name):
    assert json.loads(json.dumps(read_config(FILES / f"{name}.toml"))) == released(f"{name}.json")


def test_a_pool_config_file_means_the_same():
    then, now = released("pool.json"), asdict(read_pool_config(FILES / "pool.toml"))
    for old, new in [*zip(then.pop("tenants"), now["tenants"], strict=True), (then, now)]:
        assert old.items() <= new.items()


def test_the_balancers_record_gives_the_original_size():
    reading = reading_of(ElementTree.parse(FILES / "domain.xml").getroot(), 0)
    assert (reading.obstacle, reading.original.statistics_period) == (None, 7)
    assert reading.original_bytes == (1024 - 768) << 20


def test_a_trace_gives_the_same_curve():
    now = json.loads(surface.run("analyze", FILES / "trace.txt", "--json"))
    assert released("trace.txt.json").items() <= now.items()


def test_a_recording_opens_whole():
    then = released("recording.mrc.json")
    now = json.loads(surface.run("analyze", FILES / "recording.mrc", "--json"))
    for key in ("name", "uuid", "memory_bytes"):
        assert now[key] == then[key]
    # The events are the same, but the estimator may have been improved.
    for old, new in zip(then["periods"], now["periods"], strict=True):
        assert new["working_set_bytes"] == pytest.approx(old["working_set_bytes"], rel=0.05)
    assert now["growth"]["needs_bytes"] == pytest.approx(then["growth"]["needs_bytes"], rel=0.05)


@pytest.mark.parametrize("command", ["status", "curve db", "advise"])
def test_commands_understand_an_agent_that_has_not_been_restarted(served, command):
    def answer(listener):
        with listener.accept()[0] as link:
            link.recv(4096)
            link.sendall(b"HTTP/1.0 200 OK\r\n\r\n" + (FILES / "status-route.json").read_bytes())

    path = served.socket.with_name("old")
    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind(str(path))
        listener.listen()
        threading.Thread(target=answer, args=[listener], daemon=True).start()
        assert "db" in surface.run(*command.split(), "--socket", path)
