"""Times fleet advice and the report, on a real Prometheus that holds two weeks of a made-up fleet.

python -m bench.fleet [VMS]
"""

import os
import re
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil

from kvm_mrc.export.metrics import Exposition
from kvm_mrc.snapshot import Advice, AdviceTerms, Curve, Snapshot, State, VmReport
from unit.prometheus import backfill, running_prometheus

GIB, HOUR, HOURS, STEP, VMS_A_HOST = 1 << 30, 3600, 14 * 24, 300, 50
NOW = int(time.time())
# What is read back over the whole time. The other series are stored only for the present.
LASTING = re.compile(r'_(need|recommended|size|resident)_bytes|_history_seconds|"paused"')


def exported(host):
    """Yield the series and values that the real exporter gives for one host."""
    ratios = tuple(0.9**percent for percent in range(100))
    curve = Curve(HOUR, 1000, GIB, GIB, GIB, 0, 8 * GIB, 1000, ratios, ratios, ratios)
    advice = Advice("shrink", "curve", "", 8 * GIB, GIB, 2 * GIB, 6 * GIB, 0, None, HOUR, NOW)
    facts = {"long": curve, "advice": advice, "need_bytes": GIB, "resident_bytes": 7 * GIB}
    names = (f"vm-{host}-{number}" for number in range(VMS_A_HOST))
    vms = (VmReport(n, n, 8 * GIB, "trap", "aet", NOW, State.TRACKING, "", **facts) for n in names)
    metrics = Exposition()
    metrics.update(Snapshot(tuple(vms), advice_terms=AdviceTerms(20, 900, 512 * GIB)))
    lines = re.findall(r"^(kvm_mrc_\w+)(?:\{(.*)\})? (\S+)$", metrics.render().decode(), re.M)
    for name, labels, value in lines:
        yield f'{name}{{instance="host{host}"{"," * bool(labels)}{labels}}}', value


def samples(hosts):
    present = [line for host in range(hosts) for line in exported(host)]
    lasting = [line for line in present if LASTING.search(line[0])]
    needs = [series for series, _ in lasting if "_need_" in series]
    for at in range(NOW - HOURS * HOUR, NOW + HOUR, STEP):
        # Each VM peaks in an hour of its own, so that its curve takes a query of its own.
        peaking = set(needs[at // HOUR % HOURS :: HOURS])
        for series, value in present if at >= NOW else lasting:
            yield series, at, 3 * GIB if series in peaking else value


def main():
    hosts = max(int(sys.argv[1]) // VMS_A_HOST, 1) if sys.argv[1:] else 20
    with tempfile.TemporaryDirectory() as name:
        backfill(directory := Path(name), samples(hosts))
        with running_prometheus(directory, [], "--log.level=error") as server:
            while not server.answers():
                time.sleep(1)
            (prometheus,) = psutil.Process().children()

            def cpu_seconds():
                command = resource.getrusage(resource.RUSAGE_CHILDREN)
                return command.ru_utime + command.ru_stime, sum(prometheus.cpu_times()[:2])

            print(f"| {hosts * VMS_A_HOST:,} VMs | its CPU | Prometheus's CPU | output |")
            print("| --- | --- | --- | --- |")
            for words in ("advise --csv --history-days 0", "advise --csv", "report -o -"):
                fleet = ["--prometheus", server.url, "--max-age", "2h"]
                before = cpu_seconds()
                output = subprocess.check_output(
                    [sys.executable, "-m", "kvm_mrc", *words.split(), *fleet]
                )
                own, served = (now - then for now, then in zip(cpu_seconds(), before, strict=True))
                print(f"| `{words}` | {own:.1f} s | {served:.1f} s | {len(output) / 1e6:.1f} MB |")
    print(f"load average {os.getloadavg()[0]:.1f}")


if __name__ == "__main__":
    main()
