"""The shipped rules and dashboard, on a real Prometheus that scrapes the real exporter."""

import json
import re
import subprocess
from dataclasses import replace
from string import Template

import pytest

from kvm_mrc.discovery.resident import Residency
from kvm_mrc.errors import UserError
from kvm_mrc.snapshot import Balloon
from lab.paths import CHECKOUT
from unit.prometheus import (
    RULES,
    assert_soon_none,
    closed_port,
    install_prometheus,
    running_prometheus,
)

DASHBOARD = json.loads((CHECKOUT / "deploy/grafana/kvm-mrc.json").read_text())


@pytest.fixture(scope="module", autouse=True)
def _prometheus_is_installed():
    install_prometheus()


@pytest.fixture
def prometheus(served, tmp_path):
    with closed_port() as down, running_prometheus(tmp_path, [served.port, down]) as server:
        yield server


def dashboard_queries(uuid):
    values = {"instance": ".*", "uuid": uuid, "horizon": "long", "__rate_interval": "1m"}
    queries = [t["expr"] for panel in DASHBOARD["panels"] for t in panel.get("targets", [])]
    for variable in DASHBOARD["templating"]["list"]:
        if variable["type"] == "query":
            query = re.sub(r"^label_values\((.*), (\w+)\)$", r'\1{\2!=""}', variable["query"])
            queries.append(re.sub(r"^query_result\((.*)\)$", r"\1", query))
    return [Template(query).substitute(values) for query in queries]


def test_the_rules_pass_their_own_tests():
    subprocess.run(["promtool", "check", "rules", "--lint-fatal", RULES], check=True)
    subprocess.run(["promtool", "test", "rules", RULES.with_suffix(".test.yml")], check=True)


def test_every_query_and_rule_returns_data(served, prometheus):
    def alerts(raised):
        rules = prometheus.rules("alert")
        return {rule["name"] for rule in rules if bool(rule["alerts"]) == raised}

    served.board.settings = replace(served.board.settings, long_horizon=40)
    web = served.start('web "1"', 300)
    served.board.residency = {f"uuid-{web}": Residency(400 << 20, 400 << 20)}
    served.start("idle", 0)
    served.run(6)
    assert_soon_none(lambda: not prometheus.is_up())
    records = [rule["name"] for rule in prometheus.rules("record")]
    assert len(records) == RULES.read_text().count("- record:")
    queries = [*records, *dashboard_queries(f"uuid-{web}")]
    assert_soon_none(lambda: [query for query in queries if not prometheus.query(query)])
    # Only for the closed port: a healthy host is not even on its way to an alert.
    assert_soon_none(lambda: alerts(raised=True) ^ {"KvmMrcAgentDown"})

    served.board.balloons = {f"uuid-{served.start('full', 1000)}": Balloon(1 << 30, 0, 900)}
    served.failures[served.start("broken", 1)] = UserError("it broke", "mend it")
    served.problem = "libvirt is away"
    served.run(4)
    assert_soon_none(lambda: alerts(raised=False) - {"KvmMrcLosingEvents"})
    served.lost = 50
    served.run(1)
    assert_soon_none(lambda: alerts(raised=False) & {"KvmMrcLosingEvents"})
