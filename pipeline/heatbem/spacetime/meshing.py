"""The tasks that make a mesh: they refine the one before, cut the new one into parts, and count its unknowns."""

import time
from dataclasses import asdict

import numpy as np
from zlib_ng.zlib_ng import crc32

from heatbem_kernels.discretisation.mesh import Mesh
from heatbem_kernels.discretisation.partition import Partition
from heatbem_kernels.discretisation.space import continuous_space

from ..engine import faceting
from ..store.figures import Size
from ..store.layout import step_path
from ..store.meshes import mesh_variables
from ..tasks.graph import Group
from .adaptation import next_mesh
from .division import divided
from .step_data import SpaceTimeJob


def drafted(job: SpaceTimeJob, step: int) -> tuple[SpaceTimeJob, Mesh]:
    """Return the job with the facets of a step, and the step's mesh."""
    job = faceting.job_for(job, step)
    return job, next_mesh(job, step)


def sized(job: SpaceTimeJob, step: int, max_dofs: float) -> Size:
    """Return the size of a step's mesh. The mesh is stored if it has at most so many unknowns."""
    begun, base = time.perf_counter(), step_path(step)
    job, mesh = drafted(job, step)
    partition = divided(mesh, job.model, job.parts)
    size = size_of(job, base, partition, job.wants_reference(step))
    if size.dofs <= max_dofs:
        group = _group(job, partition, size)
        job.save(f"{base}/mesh", group.variables, group.attributes, time.perf_counter() - begun)
    return size


def halve_mesh(job: SpaceTimeJob, base: str) -> Group:
    """Return the mesh of the h - h/2 estimator, for the step in `base`."""
    partition = divided(job.mesh(base).halved(), job.model, job.parts)
    return _group(job, partition, size_of(job, f"{base}/h_h2", partition, reference=False))


def size_of(job: SpaceTimeJob, base: str | None, partition: Partition, reference: bool) -> Size:
    """Count a mesh's unknowns. If it is to be stored in `base`, its space is kept for the solve."""
    model, mesh = job.model, partition.mesh
    space = continuous_space(mesh, model.shapes, model.jumps)
    if base:
        job.keep_space(base, space)
    return Size(
        elements=len(mesh),
        dofs=model.equation(model.shapes).unknowns(space),
        columns=len(mesh.columns.corners),
        parts=len(partition.patches),
        refinable=model.method.refinement != "parabolic" or bool((mesh.spare_cuts() >= 2).all()),
        reference=reference,
        sides=model.physics.geometry.sides,
        patches=list(partition.patches),
        counts=np.bincount(partition.parts).tolist(),
        division=crc32(partition.parts.data),
    )


def _group(job: SpaceTimeJob, partition: Partition, size: Size) -> Group:
    model, mesh = job.model, partition.mesh
    times = mesh.times * (model.time_unit * (not mesh.is_steady))
    variables = mesh_variables(mesh, times, model.unscaled(mesh.columns.corners)[mesh.columns.column])
    if stand_in := model.physics.geometry.stand_in:
        variables |= stand_in.variables() | {"facet": (("element",), stand_in.origin[mesh.facets])}
    if size.parts > 1:
        variables["part"] = (("element",), partition.parts)
    slabs = {"scaled_step": float(mesh.breaks[1])} if model.method.refinement == "parabolic" else {}
    return Group(variables, asdict(size) | slabs)


def read_mesh(job: SpaceTimeJob, base: str) -> Partition:
    return job.partition(base)
