"""Projecting a step's memory and disk before it starts."""

import shutil
from typing import Any, NamedTuple

import numpy as np
from dask.utils import parse_bytes

from heatbem_kernels.fast.tables import KEPT_BYTES

from ..errors import RunError
from ..settings import setting
from ..store.layout import part_paths, step_path
from .job import Job

_PROCESS = 400e6  # the libraries and the compiled code
_MEMORY_PER_VALUE = {2: 1_500, 3: 2_500}  # working memory for each nodal value; see benchmarks/scaling.py
_DISK_PER_VALUE = 80
_BLOCK_PER_COLUMN = {2: 4_000, 3: 25_000}  # times the number of shape functions, when no step has measured it


class Needs(NamedTuple):
    memory: float
    disk: float


def project(job: Job, step: int, size: dict[str, Any], h_h2: bool) -> Needs:
    """Blocks grow at most like the mesh, so the previous step's bound this one's."""
    shapes = job.model.shapes.richer if size.get("reference") else job.model.shapes
    dim, functions = job.model.physics.dim, int(np.prod(shapes.sizes))
    blocks = size["columns"] * functions * _BLOCK_PER_COLUMN[dim] + size["elements"] * functions * 30
    if step:
        before = job.store.attributes(step_path(step - 1))
        growth = size["columns"] / job.store.attributes(f"{step_path(step - 1)}/mesh")["columns"]
        blocks = before["block_bytes"] * np.sqrt(max(growth, 1) * size["elements"] / before["elements"])
    values = size["elements"] * functions
    solves, operators = (1 + 2**dim, 2 * dim - 1) if h_h2 else (1, 1)
    return Needs(
        _PROCESS + solves * values * _MEMORY_PER_VALUE[dim] + 2 * operators * blocks + min(blocks, KEPT_BYTES),
        solves * values * _DISK_PER_VALUE + operators * blocks,
    )


def block_bytes(job: Job, step: int, parts: int) -> int:
    """The size of a step's operator; zero if its blocks were dropped."""
    paths = part_paths(step_path(step), "blocks", parts)
    return sum((job.store.unchecked_attributes(path) or {}).get("bytes", 0) for path in paths)


def require(job: Job, step: int, size: dict[str, Any], needs: Needs, memory: float) -> None:
    """End the run if the step cannot fit."""
    store, disk = job.store, np.inf
    if setting("memory-limit"):
        memory = parse_bytes(setting("memory-limit"))
    if store.is_local:
        disk = shutil.disk_usage(store.url).free
    if setting("disk-limit"):
        disk = min(disk, max(parse_bytes(setting("disk-limit")) - store.size(), 0))
    disk += store.size(step_path(step))
    for what, needed, available, mend in (
        ("memory", needs.memory, memory, "with more memory or more workers"),
        ("disk space", needs.disk, disk, "after making room on the disk, for instance by `heatbem prune`"),
    ):
        if needed > available:
            raise RunError(
                f"step {step} ({size['dofs']:,} unknowns) cannot fit: it needs about {in_words(needed)} of {what}, and "
                f"{in_words(available)} are available. The finished steps are kept; resume {mend}"
            )


def in_words(count: float) -> str:
    return f"{count / 1e9:.1f} GB" if count >= 1e9 else f"{count / 1e6:.3g} MB"
