"""Settings that are valid, and probably not what was meant. None stops the agent."""

import difflib
import re
from collections.abc import Collection, Iterator

from kvm_mrc.base.rules import listed_names, rule_for, rule_parts, unmatched
from kvm_mrc.base.units import amount_bytes, is_share
from kvm_mrc.errors import UserError
from kvm_mrc.settings import Settings

# Hosts are overcommitted on purpose, but seldom by more than this.
_MOST_PLAUSIBLE_PERCENT = 200
_ANY_SIZE = 1 << 40


def doubtful_settings(settings: Settings) -> Iterator[UserError]:
    """Yield what looks wrong whichever VMs the host has."""
    budget = settings.memory_budget
    if is_share(budget) and amount_bytes(budget, 100) > _MOST_PLAUSIBLE_PERCENT:
        yield UserError(
            f"memory_budget is {budget} of the host's memory",
            "lower it, unless the host is meant to be overcommitted that far",
        )
    for key in ("floors", "ceilings", "weights"):
        for rule in getattr(settings, key):
            if re.search(r"=.*[\s,;]|[=<>]$", pattern := rule_parts(rule)[0]):
                yield UserError(
                    f"'{rule}' in {key} is read as one rule, for '{pattern}'",
                    'write each rule as its own "NAME=VALUE", with a unit on every size',
                )
    patterns = (rule_parts(rule)[0] for rule in settings.floors + settings.ceilings)
    for name in dict.fromkeys(name for pattern in patterns for name in listed_names(pattern)):
        floor, ceiling = rule_for(name, settings.floors), rule_for(name, settings.ceilings)
        if floor is None or ceiling is None or is_share(floor) != is_share(ceiling):
            continue
        if amount_bytes(floor, _ANY_SIZE) > amount_bytes(ceiling, _ANY_SIZE):
            yield UserError(
                f"the floor of '{name}', {floor}, is above its ceiling, {ceiling}",
                "the floor counts until you correct one of them",
            )


def unmatched_protections(settings: Settings, names: Collection[str]) -> Iterator[UserError]:
    """Yield each entry that should protect a VM, and matches none of those with these names."""
    protections = {
        "floors": [rule_parts(rule)[0] for rule in settings.floors],
        "balance_exclude": list(settings.balance_exclude),
    }
    by_lower_case = {name.lower(): name for name in names}
    for key, patterns in protections.items():
        for pattern in unmatched(patterns, names):
            close = difflib.get_close_matches(pattern.lower(), by_lower_case, 1)
            yield UserError(
                f"'{pattern}' in {key} matches no running VM",
                f"did you mean '{by_lower_case[close[0]]}'?"
                if close
                else "correct the name, unless that VM is only shut off",
            )
