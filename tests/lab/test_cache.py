"""Labs that share a cache do not remove what another is using."""

import os
import subprocess
import sys

from lab import cache
from lab.paths import LAB


def build_in_another_lab(*names):
    script = "import sys; from lab import cache\nfor n in sys.argv[1:]: cache.entry('k', [n], id)"
    subprocess.run([sys.executable, "-c", script, *names], cwd=LAB.parent, check=True)


def test_only_old_entries_that_no_lab_holds_are_pruned(tmp_path, monkeypatch):
    monkeypatch.setenv("KVM_MRC_CACHE", str(tmp_path))
    held = cache.entry("k", ["held"], lambda _: None)
    build_in_another_lab("old", "recent")
    old, recent = (held.with_name(cache.digest([name])) for name in ("old", "recent"))
    for entry in (held, old):
        os.utime(entry, (0, 0))
    build_in_another_lab("a", "b", "c")
    assert (held.exists(), recent.exists(), old.exists()) == (True, True, False)
