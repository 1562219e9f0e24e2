"""Projecting a step's memory and disk before it starts."""

import shutil
from typing import NamedTuple

import numpy as np

from heatbem_kernels.fast.tables import KEPT_BYTES

from ..errors import RunError
from ..settings import amount
from ..store.layout import part_paths, step_path, summary
from .plan import Plan

IDLE_PROCESS = 400e6  # the libraries and the compiled code
_MEMORY_PER_VALUE = {2: 1_500, 3: 2_500}  # working memory for each nodal value; see benchmarks/scaling.py
_DISK_PER_VALUE = 80
_BLOCK_PER_COLUMN = {2: 4_000, 3: 25_000}  # times the number of shape functions, when no step has measured it


class Memory(NamedTuple):
    total: float
    workers: list[float]  # the limit of each that takes tasks; none in one process


class Needs(NamedTuple):
    memory: float  # beyond the idle processes
    disk: float


def project(plan: Plan) -> Needs:
    """Blocks grow at most like the mesh, so the previous step's bound this one's."""
    job, size = plan.job, plan.size
    shapes = job.model.shapes.richer if size.reference else job.model.shapes
    dim, functions = job.model.physics.dim, int(np.prod(shapes.sizes))
    blocks = size.columns * functions * _BLOCK_PER_COLUMN[dim] + size.elements * functions * 30
    blocks *= 3 if job.model.is_mixed else 1
    if plan.step and (before := summary(job.store, plan.step - 1)):
        growth = size.columns / job.size(step_path(plan.step - 1)).columns
        blocks = before.block_bytes * np.sqrt(max(growth, 1) * size.elements / before.elements)
    values = size.elements * functions * (2 if job.model.is_mixed else 1)
    solves, operators = (1 + 2**dim, 2 * dim - 1) if plan.h_h2 else (1, 1)
    return Needs(
        solves * values * _MEMORY_PER_VALUE[dim] + 2 * operators * blocks + min(blocks, KEPT_BYTES),
        solves * values * _DISK_PER_VALUE + operators * blocks,
    )


def block_bytes(plan: Plan) -> int:
    """The size of a step's operator; zero if its blocks were dropped."""
    paths = part_paths(plan.base, "blocks", plan.size.parts)
    return sum((plan.job.store.unchecked_attributes(path) or {}).get("bytes", 0) for path in paths)


def require(plan: Plan, memory: Memory) -> None:
    """End the run if the step cannot fit."""
    needs = project(plan)
    if limit := amount("memory-limit", memory.total):
        memory = Memory(limit, [])
    demands = [("memory", IDLE_PROCESS + needs.memory, memory.total, "with more memory or more workers")]
    if memory.workers:
        # A step divides among at most as many workers as it has parts. The best number of the largest counts.
        limits = np.sort(memory.workers)[::-1][: plan.size.parts]
        shares = IDLE_PROCESS + needs.memory / np.arange(1, len(limits) + 1)
        best = np.argmin(shares / limits)
        demands.append(("memory on each worker", shares[best], limits[best], "with a higher --memory-limit"))
    room = "after making room on the disk, for instance by `heatbem prune`"
    for what, needed, available, mend in (*demands, ("disk space", needs.disk, _free_disk(plan), room)):
        if needed > available:
            raise RunError(
                f"step {plan.step} ({plan.size.dofs:,} unknowns) cannot fit: it needs about {in_words(needed)} of "
                f"{what}, and {in_words(available)} are available. The finished steps are kept; resume {mend}"
            )


def _free_disk(plan: Plan) -> float:
    store = plan.job.store
    total, _, free = shutil.disk_usage(store.url) if store.is_local else (np.inf, 0, np.inf)
    if limit := amount("disk-limit", total):
        free = min(free, max(limit - store.size(), 0))
    return free + store.size(plan.base)


def in_words(count: float) -> str:
    return f"{count / 1e9:.1f} GB" if count >= 1e9 else f"{count / 1e6:.3g} MB"
