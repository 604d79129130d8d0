"""Accuracy on public traces, against miss ratios from libcachesim's LRU simulator."""

import functools
import json
import os
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

from kvm_mrc.cli.commands.analyze import analyze

FOLDER = os.environ.get("KVM_MRC_TRACES")
EXACT = json.loads(Path(FOLDER, "exact-lru.json").read_text()) if FOLDER else {}

pytestmark = pytest.mark.skipif(not FOLDER, reason="KVM_MRC_TRACES names no folder of traces")


@functools.cache
def run(name, *options):
    sizes = ",".join(map(str, EXACT[name]["sizes_pages"]))
    raw = ["--format", "u32"] if name.startswith("w106") else []
    arguments = [str(Path(FOLDER, name)), "--json", "--sizes", sizes, *raw, *options]
    result = CliRunner().invoke(analyze, arguments, catch_exceptions=False)
    return json.loads(result.stdout.splitlines()[-1])


def errors(name, *options):
    return np.abs(np.subtract(run(name, *options)["miss_ratio"], EXACT[name]["miss_ratio"]))


@pytest.mark.parametrize("name", EXACT)
def test_lru_is_exact(name):
    for key in ("references", "distinct_pages"):
        assert run(name, "--model", "lru")[key] == EXACT[name][key]
    assert errors(name, "--model", "lru").max() <= 1e-6


@pytest.mark.parametrize("name", EXACT)
def test_aet_is_close(name):
    assert errors(name).mean() <= 0.015


def test_aet_is_closer_on_average():
    assert np.mean([errors(name).mean() for name in EXACT]) < 0.01


def test_aet_counts_the_rare_misses_of_a_memory_trace():
    assert (errors("gzip.trace.gz") / EXACT["gzip.trace.gz"]["miss_ratio"]).max() < 0.01


def test_sampled_lru_is_close():
    assert errors("w106.trace.xz", "--model", "lru", "--samples", "8192").max() <= 0.003
