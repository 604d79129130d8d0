"""A host's files, as an unprivileged user sees them."""

import os
from dataclasses import dataclass, field
from pathlib import Path


@dataclass(frozen=True)
class Machine:
    """Paths are relative to `root`. One that is out of reach counts as absent."""

    root: Path = Path("/")
    release: str = field(default_factory=lambda: os.uname().release)
    config: Path | None = None
    """The settings file to check, in place of the host's own."""

    def has(self, path: str) -> bool:
        """Say whether the path exists."""
        return os.path.exists(self.root / path)

    def read(self, path: str) -> str:
        """Return a file's text, or none."""
        try:
            return (self.root / path).read_text(errors="replace")
        except OSError:
            return ""

    def names(self, directory: str) -> list[str]:
        """Return what a directory holds."""
        try:
            return os.listdir(self.root / directory)
        except OSError:
            return []
