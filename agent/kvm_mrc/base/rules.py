"""Per-VM rules as an operator writes them: `web-*=2GiB`, `db=4`."""

import re
from collections.abc import Sequence
from fnmatch import fnmatchcase

from kvm_mrc.base.units import AMOUNT, check_amount

_LEAST_WEIGHT, _MOST_WEIGHT = 0.001, 1000


def check_size_rule(rule: str) -> None:
    """Raise ValueError unless `rule` gives some VMs a size."""
    pattern, _, amount = rule.rpartition("=")
    if not pattern.strip() or not AMOUNT.fullmatch(amount):
        raise ValueError("must pair a name or pattern with a size, such as web-*=2GiB or db=50%")
    check_amount(amount)


def check_weight_rule(rule: str) -> None:
    """Raise ValueError unless `rule` gives some VMs a weight."""
    found = re.fullmatch(r"\s*\S.*=\s*(\d+(?:\.\d+)?)\s*", rule, re.ASCII)
    if not found or not _LEAST_WEIGHT <= float(found[1]) <= _MOST_WEIGHT:
        limits = f"from {_LEAST_WEIGHT} to {_MOST_WEIGHT}"
        raise ValueError(f"must pair a name or pattern with a number {limits}, such as db=4")


def matches_any(name: str, patterns: Sequence[str]) -> bool:
    """Match a VM's name as itself, or by shell-style patterns."""
    return any(name == pattern or fnmatchcase(name, pattern) for pattern in patterns)


def rule_for(name: str, rules: Sequence[str]) -> str | None:
    """Return the value of the first `PATTERN=VALUE` rule that matches a VM's name."""
    for rule in rules:
        pattern, _, value = rule.rpartition("=")
        if matches_any(name, [pattern.strip()]):
            return value
    return None
