"""The history on the status socket, from the real model's curves."""

from dataclasses import replace

import pytest

from kvm_mrc.cli.agent_snapshot import fetch_snapshot
from kvm_mrc.cli.client import ask_agent, fetch_history
from kvm_mrc.errors import UserError
from kvm_mrc.snapshot import Balloon
from sim.workloads import Zipf

MIB = 1 << 20


def test_the_history_and_advice_for_another_target_are_served(served):
    served.board.settings = replace(served.board.settings, long_horizon=40, target_miss_rate=1000)
    served.workloads[served.start("db", 1)] = Zipf(600 * 256, 1.2, 100_000)
    served.board.balloons = {"uuid-1": Balloon(1024 * MIB, 900 * MIB, 0)}
    report = served.run(16)["db"]
    assert report.history.is_settled

    history = fetch_history(served.socket, "db")
    (hour,) = history["hours"]
    assert hour["need_bytes"] == pytest.approx(report.advice.recommended_bytes, abs=MIB)
    worst = history["all"]["miss_ratio"][4] * history["all"]["references_per_second"]
    now = report.long.miss_ratio[4] * report.long.references_per_second
    assert worst == pytest.approx(now, rel=0.2)

    assert fetch_snapshot(served.socket)[0].vms == (report,)
    snapshot, terms = fetch_snapshot(served.socket, "db", 4000)
    assert terms.target_miss_rate == 4000
    assert snapshot.vms[0].advice.used_bytes < report.advice.used_bytes / 2

    for vm, query in (("db", {"target_miss_rate": "nan"}), (None, {}), ("nope", {})):
        with pytest.raises(UserError):
            ask_agent(served.socket, "history", vm, stream=False, **query).__enter__()
