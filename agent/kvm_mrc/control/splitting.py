"""Which huge mappings to split: a fixed panel, and the lowest-ranked of those in use."""

import math

from kvm_mrc.model.live.estimator import Activity

_SHARE = 0.09
_FEWEST, _MOST = 8, 96


def split_limit(huge_mappings: float) -> int:
    """Return how many of a guest's huge mappings may be split at once."""
    return max(_FEWEST, min(_MOST, int(_SHARE * huge_mappings)))


def list_room(huge_mappings: float, panel_share: float, activity: Activity | None) -> int:
    """Return how many regions may be split besides the panel's."""
    panel = max(math.ceil(huge_mappings * panel_share), activity.panel_regions if activity else 0)
    return max(0, split_limit(huge_mappings) - panel)


def next_list(listed: tuple[int, ...], room: int, activity: Activity) -> tuple[int, ...]:
    """Return the regions to split besides the panel, given those `listed` so far."""
    candidates: list[int] = activity.split_candidates.tolist()
    wanted = candidates[:room]
    # A region in use stays split for a dwell after it is dropped, so its place is not free yet.
    in_use = set(activity.split_candidates[activity.candidate_rests == 0].tolist())
    leaving = in_use.intersection(listed).difference(wanted)
    kept = [region for region in wanted if region in listed]
    added = [region for region in wanted if region not in listed]
    return (*kept, *added[: max(0, room - len(kept) - len(leaving))])
