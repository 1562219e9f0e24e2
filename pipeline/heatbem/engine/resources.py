"""Holding what a step needs against the memory and the disk that there are, before it starts."""

import shutil

import numpy as np

from ..cluster.machine import IDLE_PROCESS, Capacity, in_words
from ..errors import RunError
from ..settings import amount
from .solver import Plan


def require(plan: Plan, memory: Capacity) -> None:
    """End the run if the step cannot fit."""
    needs = plan.needs()
    if limit := amount("memory-limit", memory.total):
        memory = Capacity(limit, [])
    demands = [("memory", IDLE_PROCESS + needs.memory, memory.total, "with more memory or more workers")]
    if memory.workers:
        # A step divides among at most as many workers as it has parts. The best number of the largest counts.
        limits = np.sort(memory.workers)[::-1][: plan.size.parts]
        shares = IDLE_PROCESS + needs.undivided + (needs.memory - needs.undivided) / np.arange(1, len(limits) + 1)
        best = np.argmin(shares / limits)
        demands.append(("memory on each worker", shares[best], limits[best], "with a higher --memory-limit"))
    room = "after making room on the disk, for instance by `heatbem prune`"
    for what, needed, available, mend in (*demands, ("disk space", needs.disk, _free_disk(plan), room)):
        if needed > available:
            raise RunError(
                f"step {plan.step} ({plan.size.dofs:,} unknowns) cannot fit: it needs about {in_words(needed)} of "
                f"{what}, and {in_words(available)} are available. The finished steps are kept; "
                f"resume {mend}{plan.leaner}"
            )


def _free_disk(plan: Plan) -> float:
    store = plan.job.store
    total, _, free = shutil.disk_usage(store.url) if store.is_local else (np.inf, 0, np.inf)
    if limit := amount("disk-limit", total):
        free = min(free, max(limit - store.size(), 0))
    return free + store.size(plan.base)
