"""The six workloads. Their scripts are in programs/."""

from dataclasses import dataclass
from pathlib import Path

from lab.everyday import images

BACKUP_MIB_PER_SECOND = 2


@dataclass(frozen=True)
class Workload:
    """A program that serves `rate` requests a second, while `backup_mib` of files are backed up.

    `roomy_mib` is a size that is known to be enough, from which the search for the truth starts.
    """

    name: str
    title: str
    program: str
    packages: tuple[str, ...]
    rate: float
    roomy_mib: int
    backup_mib: int = 0

    def disks(self) -> dict[str, Path]:
        """Return its disk images by serial number, building them if need be."""
        disks = {"system": images.system_disk(self.program, self.packages)}
        if self.backup_mib:
            disks["uploads"] = images.uploads_disk(self.backup_mib)
        return disks


_COMPILER = ("gcc", "libc6-dev", "libstb-dev", "make")

WORKLOADS = {
    workload.name: workload
    for workload in (
        Workload("postgres", "PostgreSQL", "postgres", ("postgresql",), 3, 352),
        Workload("redis", "Redis", "redis", ("redis-server",), 2, 384),
        Workload("jvm", "JVM", "jvm", ("default-jdk-headless",), 10, 384),
        Workload("nginx", "nginx", "nginx", ("nginx",), 12, 320),
        Workload("build", "C build", "build", _COMPILER, 1 / 60, 320),
        Workload("backup", "PostgreSQL and tar", "postgres", ("postgresql",), 3, 352, 4096),
    )
}
