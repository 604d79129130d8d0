"""The page's style and script, and any other file that is not Python, ship in both packages."""

import os
import subprocess
import sys
import zipfile
from pathlib import Path

from lab.paths import CHECKOUT

SOURCE = CHECKOUT / "agent"
DATA = {
    str(path.relative_to(SOURCE))
    for path in (SOURCE / "kvm_mrc").rglob("*")
    if path.is_file() and path.suffix != ".py" and "__pycache__" not in path.parts
}


def test_the_wheel(tmp_path):
    subprocess.run([sys.executable, "-m", "build", "-w", "-o", tmp_path, CHECKOUT], check=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        assert set(wheel.namelist()) >= DATA > {"kvm_mrc/render/report/page.css"}


def test_the_deb(tmp_path):
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    subprocess.run([CHECKOUT / "deploy/package", tmp_path], check=True, env={"PATH": path})
    subprocess.run(["dpkg-deb", "-x", next(tmp_path.glob("kvm-mrc_*.deb")), tmp_path], check=True)
    site = tmp_path / "usr/lib/python3/dist-packages"
    assert [name for name in DATA if not (site / name).is_file()] == []
