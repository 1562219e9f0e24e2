"""The tasks of one step. Each reads its inputs from the store and returns the one group that it adds.

`base` is the step's group, or the group `h_h2` within it, which repeats the solve on the halved mesh.
"""

from dataclasses import asdict
from typing import Any

import numpy as np

from heatbem_kernels import cubature
from heatbem_kernels.estimators import directional_indicators, with_flux
from heatbem_kernels.mesh import Mesh
from heatbem_kernels.mixed import MixedEquation
from heatbem_kernels.solver import SolveFailed

from ..errors import RunError
from ..progress import Event
from ..store import blocks
from ..store.figures import Size
from ..store.layout import step_path
from ..store.meshes import mesh_variables
from ..store.zarrstore import Variables
from . import faceting, solving
from .adaptation import marks, next_mesh
from .checkpoints import logged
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
        dofs=model.equation(model.shapes).unknowns(job.space(base, mesh, keep=True)),
        columns=len(mesh.columns.corners),
        parts=job.count_parts(len(mesh)),
        refinable=not parabolic or bool((mesh.spare_cuts() >= 2).all()),
        reference=reference,
        sides=model.physics.geometry.sides,
        bodies=[[count, job.count_parts(count)] for count in np.bincount(mesh.bodies).tolist()],
    )
    variables = mesh_variables(mesh, mesh.times * model.time_unit * (not mesh.is_steady), model.unscaled(mesh.corners))
    if stand_in := model.physics.geometry.stand_in:
        variables |= stand_in.variables() | {"facet": (_ELEMENT, stand_in.origin[mesh.facets])}
    return variables, asdict(size) | ({"scaled_step": float(mesh.breaks[1])} if parabolic else {})


def make_mesh(job: Job, base: str, step: int) -> Output:
    job = (job.at(step_path(step - 1)) if step else job).faceted(faceting.sides_for(job, step))
    return _described(job, base, next_mesh(job, step), job.wants_reference(step))


def halve_mesh(job: Job, base: str) -> Output:
    return _described(job, base, job.mesh(base.removesuffix("/h_h2")).halved(), reference=False)


def project_flux(job: Job, base: str, index: int) -> Output:
    """And the boundary's other data."""
    found = job.model.projected(job.mesh(base)[job.part(base, index)], job.equation(base).shapes)
    variables: Variables = {
        "values": (_BROKEN, found.data.flux),
        "squared_error": (_ELEMENT, found.squared_errors.flux),
        "largest_error": (_ELEMENT, found.largest_errors.flux),
    }
    for key in job.model.exchange_keys:
        variables[key] = _BROKEN, getattr(found.data, key)
        variables[f"{key}_error"] = _ELEMENT, getattr(found.largest_errors, key)
    return variables, {"unsure": found.unsure}


def assemble_block(job: Job, base: str, index: int) -> Output:
    """Some rows of one body's operators, in its own time."""
    mesh, (body, part) = job.mesh(base), job.size(base).blocks[index]
    return blocks.pack(job.equation(base).operators(mesh[mesh.by_body[body]].in_own_time(), part))


def right_hand_side(job: Job, base: str, index: int) -> Output:
    equation, mesh, part = job.equation(base), job.mesh(base), job.part(base, index)
    if isinstance(equation, MixedEquation):
        trace, slope = equation.of_volume(mesh, part)
        return {"values": (_BROKEN, -slope), "initial_trace": (_BROKEN, trace)}, {}
    return {"values": (_BROKEN, equation.right_hand_side(mesh, part, job.joined(base, "flux", "values")))}, {}


def solve(job: Job, base: str, coarser: str | None) -> Output:
    """The Galerkin solution, started from the one in `coarser`; and its reference, if the step has one."""
    model, mesh = job.model, job.mesh(base)
    coarser = coarser if coarser and job.size(coarser).sides == job.size(base).sides else None

    def watch(iteration: int, residual: float) -> None:
        tell(job, Event(iteration=iteration, residual=residual))

    try:
        with products(job, base) as operators:
            solved = solving.with_unknown_flux if model.is_mixed else solving.with_given_flux
            arrays, references, squares, attributes = solved(job, base, coarser, logged(job, base, operators), watch)
    except SolveFailed as error:
        raise RunError(f"the solve of {base} failed: {error}; the finished steps are kept") from None
    if "flux" in arrays:
        flux = arrays["flux"]
    else:
        own = job.equation(base).shapes
        flux = model.shapes.untested(
            mesh, model.shapes.lowered(own.tested(mesh, job.joined(base, "flux", "values")), own)
        )
    per_flux = (model.conductivities / model.length / model.stretches)[mesh.facets]
    arrays["heat_flux"] = per_flux[:, None, None] * flux
    if model.method.formulation == "direct":
        arrays["temperature"] = arrays["density"] + model.baseline
    variables: Variables = {name: (_BROKEN, values) for name, values in arrays.items()}
    variables |= {name: (_RICHER, values) for name, values in references.items()}
    return variables, attributes | {name: _norm(square, model.energy_unit) for name, square in squares.items()}


def estimate(job: Job, base: str, index: int) -> Output:
    model, part, solution = job.model, job.part(base, index), StepSolution(job, base)
    mesh, u, variables = solution.mesh, job.density(base), Variables()
    if job.has_reference(base):
        found = directional_indicators(mesh[part], model.shapes, u[part], job.density(base, "reference")[part])
        if model.is_mixed:
            flux, defect = (job.density(base, name)[part] for name in ("reference_flux", "defect"))
            found = with_flux(found, mesh[part], model.shapes, flux, defect)
            found = found._replace(directed_eta=found.directed_eta * solution.finite_energy[part])
        variables = {name: (_DIRECTED[: values.ndim], values) for name, values in found._asdict().items()}
    if model.method.refinement == "parabolic" and not model.is_mixed:  # all other steps have a reference
        squares = solution.equation.bodies[0].residual_indicators(
            mesh, part, solution.temperature.u, solution.temperature.flux
        )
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
        "facet_error": float(solution.facet_errors(aim.points).max()),
    }


def mark(job: Job, base: str, step: int) -> Output:
    marked, allowances = marks(job, step)
    return {"element": (("marked",), marked), "allowance": (("place",), allowances)}, {"count": len(marked)}


def _norm(square: float, unit: float) -> float:
    if not np.isfinite(square):
        raise RunError("a computed norm is not finite; the finished steps are kept")
    return float(np.sqrt(max(square, 0.0)) * unit)
