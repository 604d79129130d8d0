"""The disks of the everyday guests, prepared at native speed and cached."""

import os
from collections.abc import Sequence
from pathlib import Path

from lab import apt, cache, process, tools
from lab.progress import step

PROGRAMS = Path(__file__).with_name("programs")

_BASE = ("base-files", "coreutils", "dash", "libc-bin", "mawk", "tar", "util-linux")
_SPARE_MIB = 512
_FILES_PER_FOLDER = 64

# Packages are only unpacked: that takes seconds, and starts no service on this machine.
_BUILD = """
set -e
suite=$1 packages=$2 prepare=$3 spare_mib=$4 owner=$5
shift 5
rm -rf --one-file-system tree
trap 'rm -rf --one-file-system tree' EXIT
mmdebstrap --mode=root --variant=extract --include="$packages" \
    --aptopt='Acquire::Retries "3"' --aptopt=apt.conf "$suite" tree sources.list
rm -rf tree/usr/share/doc tree/usr/share/locale tree/usr/share/man
mkdir -p tree/srv tree/mnt
install -d -m 1777 tree/tmp tree/dev/shm
printf '%s\\n' root:x:0:0::/root:/bin/sh service:x:100:100::/srv:/bin/sh >tree/etc/passwd
printf '%s\\n' root:x:0: service:x:100: >tree/etc/group
[ -e tree/bin/sh ] || ln -s dash tree/bin/sh
for source; do cp "$source" tree/tmp; done
chroot tree ldconfig
chroot tree sh -ec "$(cat "$prepare")"
mke2fs -q -t ext4 -b 4096 -E lazy_itable_init=0,lazy_journal_init=0 -d tree disk.img \
    $(($(du -sm tree | cut -f1) + spare_mib))M
chown "$owner" disk.img
"""
# What mmdebstrap needs of this machine's apt configuration to reach the same mirror.
_APT_SETTINGS = [f"Acquire::{key}" for key in ("http", "https", "Check-Valid-Until", "Check-Date")]


def system_disk(program: str, packages: Sequence[str]) -> Path:
    """Return an ext4 image with these Debian packages and the data that `prepare` makes."""
    prepare, wanted = PROGRAMS / program / "prepare", ",".join([*_BASE, *packages])
    sources = sorted(prepare.parent.glob("*.java"))

    def build(directory: Path) -> None:
        tools.install()
        (directory / "sources.list").write_text("\n".join(apt.debian_sources()) + "\n")
        settings = process.run(["apt-config", "dump", "--no-empty", *_APT_SETTINGS])
        (directory / "apt.conf").write_text(settings)
        arguments = [apt.codename(), wanted, prepare, str(_SPARE_MIB), str(os.getuid())]
        with step(f"preparing the disk of {program}"):
            process.run(
                ["sh", "-c", _BUILD, "disk", *arguments, *sources],
                cwd=directory,
                root_to=f"prepare the disk of {program}",
            )

    inputs = [apt.codename(), _BUILD, wanted, prepare, *sources]
    return cache.entry(f"everyday-{program}", inputs, build) / "disk.img"


def uploads_disk(size_mib: int) -> Path:
    """Return an ext4 image with this much in files of 1 MiB, no two pages alike."""

    def build(directory: Path) -> None:
        tools.install()
        with step("preparing the disk to back up"):
            for number in range(size_mib):
                folder = directory / "tree" / f"{number // _FILES_PER_FOLDER:03}"
                folder.mkdir(parents=True, exist_ok=True)
                (folder / f"{number}.jpg").write_bytes(os.urandom(1 << 20))
            make = ["mke2fs", "-q", "-t", "ext4", "-b", "4096", "-T", "largefile", "-d", "tree"]
            process.run([*make, "disk.img", f"{size_mib + _SPARE_MIB}M"], cwd=directory)
            process.run(["rm", "-r", "tree"], cwd=directory)

    return cache.entry("everyday-uploads", [str(size_mib)], build) / "disk.img"
