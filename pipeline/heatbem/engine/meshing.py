"""The tasks that make a mesh. One thread refines and divides it; a team counts and writes a large one."""

import time
from dataclasses import asdict, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from zlib_ng.zlib_ng import crc32

from heatbem_kernels.arrays import Array
from heatbem_kernels.mesh import Mesh
from heatbem_kernels.team import Team

from ..store.figures import Size
from ..store.layout import step_path
from ..store.meshes import mesh_variables
from ..store.zarrstore import Variables
from . import faceting
from .adaptation import next_mesh
from .division import divided
from .job import Job
from .members import Member
from .teams import together
from .writing import save_together

_COUNTED_ALONE = 500_000  # broken values


def sized(job: Job, step: int, max_dofs: float) -> Size:
    """Of a step's mesh, which is stored if it has at most so many unknowns."""
    begun = time.perf_counter()
    job = (job.at(step_path(step - 1)) if step else job).faceted(faceting.sides_for(job, step))
    return _stored(job, step_path(step), next_mesh(job, step), job.wants_reference(step), max_dofs, begun)


def make_mesh(job: Job, _base: str, step: int) -> None:
    sized(job, step, np.inf)


def halve_mesh(job: Job, base: str) -> None:
    begun = time.perf_counter()
    _stored(job, base, job.mesh(base.removesuffix("/h_h2")).halved(), False, np.inf, begun)


class _Draft(NamedTuple):
    size: Size  # but for the unknowns
    max_dofs: float
    begun: float  # by the clock of the task, and so of the first member


def _stored(job: Job, base: str, mesh: Mesh, reference: bool, max_dofs: float, begun: float) -> Size:
    model, (owners, patches) = job.model, divided(mesh, job.model, job.parts)
    size = Size(
        elements=len(mesh),
        dofs=0,
        columns=len(mesh.columns.corners),
        parts=len(patches),
        refinable=model.method.refinement != "parabolic" or bool((mesh.spare_cuts() >= 2).all()),
        reference=reference,
        sides=model.physics.geometry.sides,
        patches=patches,
        counts=np.bincount(owners).tolist(),
        division=crc32(owners.data),
    )
    draft = _Draft(size, max_dofs, begun)
    if size.parts == 1 or len(mesh) * np.prod(model.shapes.sizes) < _COUNTED_ALONE:
        return _counted(job, base, draft, mesh, owners)
    pieces = mesh.pieces(owners, tuple(patches))
    return together(job, "count", list(size.counts), partial(_as_member, job, base, draft), pieces)


def _as_member(job: Job, base: str, draft: _Draft, team: Team, pieces: list[Mesh] | None) -> Size:
    piece = Member.of(job, base, team, pieces).mesh
    return _counted(job, base, draft, piece, np.full(len(piece), team.rank, np.int32))


def _counted(job: Job, base: str, draft: _Draft, piece: Mesh, owners: Array) -> Size:
    model = job.model
    dofs = model.equation(model.shapes).unknowns(job.space(base, piece, keep=piece.team.size == 1))
    size = replace(draft.size, dofs=dofs)
    if dofs <= draft.max_dofs:
        slabs = {"scaled_step": float(piece.breaks[1])} if model.method.refinement == "parabolic" else {}
        variables = _variables(job, piece) | ({"part": (("element",), owners)} if size.parts > 1 else {})
        save_together(job, piece, f"{base}/mesh", variables, asdict(size) | slabs, time.perf_counter() - draft.begun)
    return size


def _variables(job: Job, mesh: Mesh) -> Variables:
    model, columns = job.model, mesh.columns
    times = mesh.times * (model.time_unit * (not mesh.is_steady))
    variables = mesh_variables(mesh, times, model.unscaled(columns.corners)[columns.column])
    if stand_in := model.physics.geometry.stand_in:
        variables |= stand_in.variables() | {"facet": (("element",), stand_in.origin[mesh.facets])}
    return variables
