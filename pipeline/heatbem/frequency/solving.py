"""The tasks that solve at one frequency each."""

from typing import NamedTuple

import numpy as np

from heatbem_kernels import factors
from heatbem_kernels.laplace.elimination import Eliminated
from heatbem_kernels.laplace.nonlinear import newton
from heatbem_kernels.laplace.system import Block, Field, fields_of, matrix_of
from heatbem_kernels.laplace.unknowns import Unknowns
from heatbem_kernels.numerics.arrays import Array
from heatbem_kernels.solvers.gmres import SolveFailed

from ..model.laws import failure_of
from ..store.layout import part_path
from ..store.zarrstore import Variables
from ..tasks.graph import Group
from .meshing import block_ranges, watched_places
from .potentials import Potentials
from .step_data import FrequencyJob


class Watched(NamedTuple):
    """The temperatures at the watched places, as functions of a solution."""

    potentials: Array  # (frequency, place, column)
    weights: Array  # (frequency, place, load), for the way back to time


def watch(job: FrequencyJob, base: str, unknowns: Unknowns) -> Watched:
    (times, points, bodies), inversion = watched_places(job, base), job.inversion(base)
    kind = job.transform(base, 0).variables.dtype
    potentials = np.zeros((len(inversion.frequencies), len(times), unknowns.size), kind)
    for body in np.unique(bodies).tolist():
        mine = bodies == body
        potentials[:, mine] = Potentials(job, base, unknowns, body).of_layers(points[mine]) + unknowns.offsets[body]
    return Watched(potentials, np.array([inversion.weights(own, times)[0] for own in job.courses(base)]).T)


def solve_frequency(job: FrequencyJob, base: str, unknowns: Unknowns, watched: Watched, part: int) -> Group:
    """Solve for every load at one frequency, and say what each element adds to the error of the watched places."""
    model, count = job.model, unknowns.count
    matrix = _matrix(job, base, unknowns, part)
    loads = -matrix[:count, count : count + unknowns.loads].astype(watched.potentials.dtype)
    if model.heatings:
        loads -= job.read(f"{base}/sources", "values")["values"][part].view(loads.dtype)[..., 0]
    is_singular = unknowns.shares.T @ job.read(f"{base}/mesh", "singular")["singular"] > 0
    singular_gain = factors.SINGULAR_GAIN[unknowns.mesh.dim] * factors.corner_safety(job.exponent(base, unknowns.mesh))
    try:
        if model.nonlinear.any():
            system, loads, iterations = newton(matrix, loads, unknowns, job.nonlinear_exchange(base), model.digits)
        else:
            system, iterations = Eliminated(matrix, unknowns, job.band(base).digits), 0
        fields = fields_of(system, loads, unknowns, np.where(is_singular, singular_gain, factors.SMOOTH_GAIN))
    except SolveFailed as error:
        raise failure_of(model, base, error) from None
    errors = watched.weights[part] @ fields[Field.ERROR, unknowns.top].T
    blame = unknowns.shares @ (system.effects(watched.potentials[part]) * errors).real.T
    left = system.scale[:, None] * (system.matrix @ fields[Field.SOLUTION].astype(matrix.dtype) - loads)
    residual = np.linalg.norm(left) / (np.linalg.norm(system.scale[:, None] * loads) or 1)
    variables: Variables = {
        "fields": (("field", "unknown", "load", "complex"), fields[..., None].view(float)),
        "blame": (("surface_element", "watched_place"), np.ascontiguousarray(blame)),
    }
    return Group(variables, {"iterations": iterations + system.iterations, "residual": float(residual)})


def _matrix(job: FrequencyJob, base: str, unknowns: Unknowns, frequency: int) -> Array:
    def block(part: int, body: int) -> Block:
        path = part_path(base, "blocks", part)
        rows, columns = job.read(path, "rows", "columns").values()
        (values,) = job.store.read(path, f"values_{frequency}").values()
        conductivity = float(job.model.media.conductivities[body])
        return Block(conductivity, rows, columns, values.reshape(2, len(rows), len(columns), -1))

    blocks = (block(part, body) for part, (body, _) in enumerate(block_ranges(unknowns.mesh)))
    return matrix_of(unknowns, blocks, job.band(base).precision, job.model.physics.steady)
