"""The smallest size at which a workload does its work, found by taking memory away."""

from collections.abc import Callable
from dataclasses import dataclass

from lab.errors import LabError
from lab.everyday.trials import Trial

STEP_MIB = 16


@dataclass(frozen=True)
class Truth:
    """The true sizes, and the trials with swap at the true size and two steps below it."""

    without_swap_mib: int
    with_swap_mib: int
    squeezed: tuple[Trial, ...]


def find_truth(try_size: Callable[[int, bool], Trial], roomy_mib: int) -> Truth:
    """Descend without swap, then on from there with it. `try_size` must remember its answers."""

    def descend(size_mib: int, swap: bool) -> int:
        start_mib = size_mib
        while try_size(size_mib - 2 * STEP_MIB, swap).passed:
            size_mib -= 2 * STEP_MIB
        if try_size(size_mib - STEP_MIB, swap).passed:
            return size_mib - STEP_MIB
        if size_mib == start_mib and not try_size(size_mib, swap).passed:
            raise LabError(f"{size_mib} MiB is too small to start from: raise roomy_mib")
        return size_mib

    without_swap = descend(roomy_mib, False)
    # One step up, since swap can also cost a guest that was on the edge a few more misses.
    with_swap = descend(without_swap + STEP_MIB, True)
    squeezed = tuple(try_size(with_swap - steps * STEP_MIB, True) for steps in range(3))
    return Truth(without_swap, with_swap, squeezed)
