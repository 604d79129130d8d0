"""Per-VM rules as an operator writes them: `web-*=2GiB`, `db=4`, `db, web`."""

import re
from collections.abc import Collection, Iterable, Sequence
from fnmatch import fnmatchcase
from functools import lru_cache

from kvm_mrc.base.units import check_amount

_LEAST_WEIGHT, _MOST_WEIGHT = 0.001, 1000

# A value and what parts it from the next rule. A unit after a space is still the value's.
_RULE_END = re.compile(
    r"(=\s*[\d.][\d._]*+(?:\s*(?:%|[kmgtp]i?b?|b|bytes)(?=[\s,;]|$))?+)"
    r"(?!,\d+[\s,;])"  # A decimal comma.
    r"(?:\s*[,;]\s*(?=$|[^=]+=)|\s+(?=[^=\s][^=]*=))",
    re.I,
)
# A comma within brackets belongs to the pattern.
_LISTED_NAME = re.compile(r"(?:\[[^\[\]]*\]|[^,])+")


def split_rules(entry: str) -> list[str]:
    """Return the rules of an entry that may hold several, such as `db=2GiB, web=4GiB`."""
    rules, start = [], 0
    for found in _RULE_END.finditer(entry):
        rules.append(entry[start : found.end(1)])
        start = found.end()
    return [*rules, entry[start:]] if entry[start:] or not rules else rules


def rule_parts(rule: str) -> tuple[str, str]:
    """Return a rule's pattern and its value."""
    pattern, _, value = rule.rpartition("=")
    return pattern.strip(), value.strip()


def check_size_rule(rule: str) -> None:
    """Raise ValueError unless `rule` gives some VMs a size."""
    pattern, amount = rule_parts(rule)
    try:
        check_amount(amount if pattern else "")
    except ValueError:
        raise ValueError(
            "must pair a name or pattern with a size and its unit, such as web-*=2GiB or db=50%,"
            f" which '{rule}' does not"
        ) from None


def check_weight_rule(rule: str) -> None:
    """Raise ValueError unless `rule` gives some VMs a weight."""
    pattern, weight = rule_parts(rule)
    is_number = re.fullmatch(r"\d+\.?\d*|\.\d+", weight, re.ASCII)
    if not pattern or not is_number or not _LEAST_WEIGHT <= float(weight) <= _MOST_WEIGHT:
        raise ValueError(
            f"must pair a name or pattern with a number from {_LEAST_WEIGHT} to {_MOST_WEIGHT},"
            f" such as db=4, which '{rule}' does not"
        )


@lru_cache(maxsize=4096)
def listed_names(entry: str) -> tuple[str, ...]:
    """Return the names or patterns that an entry lists between commas."""
    return tuple(filter(None, (name.strip() for name in _LISTED_NAME.findall(entry))))


def _matches(name: str, pattern: str) -> bool:
    return name == pattern or fnmatchcase(name, pattern)


def matches_any(name: str, patterns: Sequence[str]) -> bool:
    """Match a VM's name as itself, or by shell-style patterns.

    A name may hold commas, so an entry counts both whole and as a list.
    """
    return any(_matches(name, one) for entry in patterns for one in (entry, *listed_names(entry)))


def rule_for(name: str, rules: Sequence[str]) -> str | None:
    """Return the value of the first `PATTERN=VALUE` rule that matches a VM's name."""
    for pattern, value in map(rule_parts, rules):
        if matches_any(name, [pattern]):
            return value
    return None


def unmatched(patterns: Iterable[str], names: Collection[str]) -> list[str]:
    """Return the names and patterns that match none of these VMs."""

    def is_used(pattern: str) -> bool:
        return any(_matches(name, pattern) for name in names)

    listed = (one for entry in patterns if not is_used(entry) for one in listed_names(entry))
    return [pattern for pattern in dict.fromkeys(listed) if not is_used(pattern)]
