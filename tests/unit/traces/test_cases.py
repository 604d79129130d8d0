"""Made-up traces in the shapes of public ones, against curves from an LRU simulator."""

import json
from pathlib import Path

import pytest
from click.testing import CliRunner

from kvm_mrc.cli.commands.analyze import analyze
from kvm_mrc.errors import UserError

CASES = Path(__file__).parent / "cases"

# References, distinct pages, and the miss ratios at 2, 4, 8 and 16 pages.
PLAIN = (60, 14, [0.8333, 0.65, 0.35, 0.2333])
THREE_DISKS = (60, 30, [0.9667, 0.9333, 0.8, 0.5833])
EXPANDED = (142, 50, [0.9718, 0.9577, 0.831, 0.6761])
THREE_DISKS_EXPANDED = (142, 93, [0.993, 0.993, 0.9859, 0.9225])
REPEATED = (121, 14, [0.4132, 0.3223, 0.1736, 0.1157])
QUEUED = (30, 10, [0.7333, 0.5333, 0.3333, 0.3333])


def run(command):
    name, *flags = command.split()
    arguments = [str(CASES / name), "--model", "lru", "--sizes", "2,4,8,16", *flags]
    return CliRunner().invoke(analyze, arguments, catch_exceptions=False)


@pytest.mark.parametrize(
    ("command", "curve"),
    [
        ("op-hexpage-header.tsv", PLAIN),
        ("op-hexkey.csv --column 2", PLAIN),
        ("pinatrace.out", PLAIN),
        ("pinatrace.out --format pin", PLAIN),
        ("pinatrace.out --column 3", PLAIN),
        ("addr-rw.trace", PLAIN),
        ("addr-rw.trace --format address", PLAIN),
        ("addr-rw.trace --column 1", PLAIN),
        ("alibaba-header.csv", THREE_DISKS),
        ("alibaba-header.csv --expand", THREE_DISKS_EXPANDED),
        ("alibaba-header.csv --column offset --format csv", THREE_DISKS),
        ("alibaba-header.csv --volume-column none", PLAIN),
        ("alibaba.csv", THREE_DISKS),
        ("alibaba.csv --expand", THREE_DISKS_EXPANDED),
        ("alibaba.csv --format alibaba", THREE_DISKS),
        ("alibaba.csv --column 3 --expand", THREE_DISKS_EXPANDED),
        ("spc.spc", THREE_DISKS),
        ("spc.spc --column 2", THREE_DISKS),
        ("spc.spc --expand", THREE_DISKS_EXPANDED),
        ("spc.spc --format spc --expand", THREE_DISKS_EXPANDED),
        ("msr-col.csv", THREE_DISKS),
        ("msr-col.csv --column 5", THREE_DISKS),
        ("tencent-header.csv --expand", EXPANDED),
        ("tencent-header.csv --format tencent --expand", EXPANDED),
        ("tencent-header.csv --column Offset --unit sectors --size-unit 512", EXPANDED),
        ("meta-opcount.csv", REPEATED),
        ("meta-opcount.csv --format meta", REPEATED),
        ("meta-opcount.csv --repeat-column none", PLAIN),
        ("arc.lis", EXPANDED),
        ("arc.lis --column 1", EXPANDED),
        ("arc.lis --format arc --expand", EXPANDED),
        ("pandas-index.csv", PLAIN),
        ("pandas-index.csv --column 2", PLAIN),
        ("twitter.csv", PLAIN),
        ("twitter.csv --column 2", PLAIN),
        ("twitter.csv --format twitter", PLAIN),
        ("signed-hash.txt", PLAIN),
        ("savetxt.txt", PLAIN),
        ("perf-script-addr.txt", PLAIN),
        ("perf-script-addr.txt --format perf", PLAIN),
        ("perf-script-addr.txt --column 1", PLAIN),
        ("hash-header.txt", PLAIN),
        ("hash-header.txt --column 2", PLAIN),
        ("perf-mem.txt", PLAIN),
        ("perf-mem.txt --format perf", PLAIN),
        ("perf-mem.txt --column ADDR", PLAIN),
        ("perf-mem.txt --column 4", PLAIN),
        ("fio-v2.iolog", PLAIN),
        ("fio-v2.iolog --format fio --column 3", PLAIN),
        ("blkparse.txt", QUEUED),
        ("blkparse.txt --format blkparse --column 8", QUEUED),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_each_gives_its_curve(command, curve):
    result = json.loads(run(f"{command} --json").stdout.splitlines()[-1])
    ratios = [round(ratio, 4) for ratio in result["miss_ratio"]]
    assert (result["references"], result["distinct_pages"], ratios) == curve


def test_a_cache_operation_is_not_taken_for_a_memory_access():
    with pytest.raises(UserError, match="give --column a number from 1 to 3"):
        run("op-hexkey.csv")


@pytest.mark.parametrize("output", ["", "--json", "--csv"])
def test_every_output_says_how_the_file_was_read(output):
    assert (
        "blkparse output (blkparse): column 'sector' holds offsets in sectors, kept apart by"
        " 'device'; each request is expanded by column 'sectors', in sectors; only Q events count"
    ) in run(f"blkparse.txt --expand {output}").output
