"""What the last release wrote and offered, for the tests that keep it working."""

from pathlib import Path

FILES = Path(__file__).parent / "files"
