"""Projecting the memory and the disk that a step will need."""

import numpy as np

from heatbem_kernels.fast.tables import KEPT_BYTES

from ..engine.solver import Needs
from ..store.figures import Size
from ..store.layout import step_path, summary
from .step_data import SpaceTimeJob

_MEMORY_PER_VALUE = {2: 1_500, 3: 2_500}  # working memory for each nodal value; see benchmarks/scaling.py
_UNDIVIDED_PER_VALUE = 400  # of that, above all the solver's vectors; see benchmarks/cluster.py
_DISK_PER_VALUE = 80
_BLOCK_PER_COLUMN = {2: 4_000, 3: 25_000}  # times the number of shape functions, when no step has measured it


def project(job: SpaceTimeJob, step: int, size: Size, h_h2: bool) -> Needs:
    """Return what a step needs. Blocks grow at most like the mesh, so the previous step's bound this one's."""
    shapes = job.model.shapes.richer if size.reference else job.model.shapes
    dim, functions = job.model.physics.dim, int(np.prod(shapes.sizes))
    blocks = size.columns * functions * _BLOCK_PER_COLUMN[dim] + size.elements * functions * 30
    blocks *= 3 if job.model.is_mixed else 1
    if step and (before := summary(job.store, step - 1)):
        growth = size.columns / job.size(step_path(step - 1)).columns
        blocks = before.block_bytes * np.sqrt(max(growth, 1) * size.elements / before.elements)
    values = size.elements * functions * (2 if job.model.is_mixed else 1)
    solves, operators = (1 + 2**dim, 2 * dim - 1) if h_h2 else (1, 1)
    return Needs(
        solves * values * _MEMORY_PER_VALUE[dim] + 2 * operators * blocks + min(blocks, KEPT_BYTES),
        values * (solves - 1 or 1) * _UNDIVIDED_PER_VALUE,
        solves * values * _DISK_PER_VALUE + operators * blocks,
    )
