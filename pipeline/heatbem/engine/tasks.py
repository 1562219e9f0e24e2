"""The tasks of one step. Each reads its inputs from the store and returns the one group that it adds.

`base` is the step's group, or the group `h_h2` within it, which repeats the solve on the halved mesh.
"""

from dataclasses import asdict
from typing import Any

import numpy as np

from heatbem_kernels import cubature
from heatbem_kernels.estimators import directional_indicators
from heatbem_kernels.mesh import Mesh
from heatbem_kernels.solver import SolveFailed
from heatbem_kernels.system import System

from ..errors import RunError
from ..progress import Event
from ..store import blocks
from ..store.figures import Size
from ..store.meshes import mesh_variables
from ..store.zarrstore import Variables
from .adaptation import marks, next_mesh
from .job import Job
from .process import tell
from .products import products
from .solution import Aim, StepSolution

Output = tuple[Variables, dict[str, Any]]
_ELEMENT, _DIRECTED = ("element",), ("element", "direction")
_BROKEN, _RICHER = ("element", "time_node", "space_node"), ("element", "reference_time_node", "reference_space_node")


def _described(job: Job, base: str, mesh: Mesh, reference: bool) -> Output:
    model, parabolic = job.model, job.model.method.refinement == "parabolic"
    size = Size(
        elements=len(mesh),
        dofs=job.space(base, mesh, keep=True).dofs,
        columns=len(mesh.columns.corners),
        parts=job.count_parts(len(mesh)),
        refinable=not parabolic or bool((mesh.spare_cuts() >= 2).all()),
        reference=reference,
    )
    variables = mesh_variables(mesh, mesh.times * model.time_unit, model.unscaled(mesh.corners))
    return variables, asdict(size) | ({"scaled_step": float(mesh.breaks[1])} if parabolic else {})


def make_mesh(job: Job, base: str, step: int) -> Output:
    return _described(job, base, next_mesh(job, step), job.wants_reference(step))


def halve_mesh(job: Job, base: str) -> Output:
    return _described(job, base, job.mesh(base.removesuffix("/h_h2")).halved(), reference=False)


def project_flux(job: Job, base: str, index: int) -> Output:
    mesh, shapes = job.mesh(base)[job.part(base, index)], job.equation(base).shapes
    values, squared, largest, unsure = job.model.projected_flux(mesh, shapes)
    errors: Variables = {"squared_error": (_ELEMENT, squared), "largest_error": (_ELEMENT, largest)}
    return {"values": (_BROKEN, values), **errors}, {"unsure": unsure}


def assemble_block(job: Job, base: str, index: int) -> Output:
    return blocks.pack(job.equation(base).operators(job.mesh(base), job.part(base, index)))


def right_hand_side(job: Job, base: str, index: int) -> Output:
    flux = job.joined(base, "flux", "values")
    return {"values": (_BROKEN, job.equation(base).right_hand_side(job.mesh(base), job.part(base, index), flux))}, {}


def solve(job: Job, base: str, coarser: str | None) -> Output:
    """The Galerkin solution, started from the one in `coarser`; and its reference, if the step has one."""
    model, mesh, equation = job.model, job.mesh(base), job.equation(base)
    before = model.shapes.on_finer(job.mesh(coarser), job.density(coarser), mesh) if coarser else None

    def watch(iteration: int, residual: float) -> None:
        tell(job, Event(iteration=iteration, residual=residual))

    with products(job, base) as (w, v):
        system = System(equation, w, v, job.joined(base, "rhs", "values"), watch)
        try:
            found = system.solved(job.space(base, mesh), before)
            variables: Variables = {"density": (_BROKEN, found.u)}
            if job.has_reference(base):
                variables["reference"] = (_RICHER, system.reference(mesh, model.shapes, found.u))
        except SolveFailed as error:
            raise RunError(f"the solve of {base} failed: {error}; the finished steps are kept") from None
        squares = {"change": found.squared_change, "initial_energy": found.squared_start}
        if before is not None and base.endswith("h_h2"):
            squares["h_h2"] = float(np.vdot(w(found.u - before), found.u - before))
    if equation.direct:
        variables["temperature"] = (_BROKEN, found.u + model.start.baseline)
    norms = {name: _norm(square, model.energy_unit) for name, square in squares.items()}
    return variables, {"iterations": found.iterations, "residual": found.residual, **norms}


def estimate(job: Job, base: str, index: int) -> Output:
    model, part, solution = job.model, job.part(base, index), StepSolution(job, base)
    mesh, u, variables = solution.mesh, job.density(base), Variables()
    if job.has_reference(base):
        found = directional_indicators(mesh[part], model.shapes, u[part], job.density(base, "reference")[part])
        variables = {name: (_DIRECTED[: values.ndim], values) for name, values in found._asdict().items()}
    if model.method.refinement == "parabolic":  # with or without a reference; an anisotropic step always has one
        squares = solution.equation.residual_indicators(mesh, part, solution.temperature.u, solution.temperature.flux)
    else:
        squares = variables["directed_eta"][1].sum(axis=1)
    variables["squared_eta"] = (_ELEMENT, squares)
    if model.exact:
        squares = cubature.mean_squared_errors(model.exact, mesh[part], *solution.temperature.trace(part))
        variables["squared_l2_error"] = (_ELEMENT, squares * mesh.measures[part])
    return variables, {}


def collect_indicators(job: Job, base: str, step: int) -> Output:
    model, solution = job.model, StepSolution(job, base)
    squares = {"eta": job.joined(base, "estimates", "squared_eta"), "oscillation": solution.oscillation.sum(axis=1)}
    totals: dict[str, Any] = {name: _norm(values.sum(), model.energy_unit) for name, values in squares.items()}
    totals["l2_error"] = model.exact and _norm(job.joined(base, "estimates", "squared_l2_error").sum(), model.l2_unit)
    errors = solution.errors_for(aim := Aim.of(job, step))
    variables: Variables = {name: (_ELEMENT, np.sqrt(values) * model.energy_unit) for name, values in squares.items()}
    variables["error"] = (_ELEMENT, solution.local_errors.max(axis=1))
    variables["goal_error"] = (("place",), errors)
    return variables, totals | {
        "error": float(errors.max()),
        "range": solution.range,
        "noise": float(solution.noise(aim.points).max()),
    }


def mark(job: Job, base: str, step: int) -> Output:
    marked, allowances = marks(job, step)
    return {"element": (("marked",), marked), "allowance": (("place",), allowances)}, {"count": len(marked)}


def _norm(square: float, unit: float) -> float:
    if not np.isfinite(square):
        raise RunError("a computed norm is not finite; the finished steps are kept")
    return float(np.sqrt(max(square, 0.0)) * unit)
