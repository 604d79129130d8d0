"""Warns of entries in `floors` and `balance_exclude` that protect no VM."""

import logging

from kvm_mrc.config_warnings import unmatched_protections
from kvm_mrc.settings import Settings
from kvm_mrc.text import printable

log = logging.getLogger(__name__)


class ProtectionCheck:
    """Logs each such entry once, and again after a reload or if it has matched meanwhile."""

    def __init__(self) -> None:
        self._settings: Settings | None = None
        self._names: frozenset[str] | None = None
        self._said: set[str] = set()

    def log_unmatched(self, settings: Settings, names: frozenset[str] | None) -> None:
        """Check the names of all running VMs, if they are known."""
        if names is None or (settings is self._settings and names == self._names):
            return
        said = self._said if settings is self._settings else set()
        self._settings, self._names = settings, names
        warnings = [printable(str(each)) for each in unmatched_protections(settings, names)]
        self._said = set(warnings)
        for warning in warnings:
            if warning not in said:
                log.warning("%s", warning)
