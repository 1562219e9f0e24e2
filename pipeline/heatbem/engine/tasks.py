"""The tasks of one step. Each reads its inputs from the store and returns the one group that it adds.

`base` is the step's group, or the group `h_h2` within it, which repeats the solve on the halved mesh.
"""

from typing import Any

import numpy as np

from heatbem_kernels import cubature, solver
from heatbem_kernels.arrays import Array
from heatbem_kernels.equation import Temperature
from heatbem_kernels.marking import doerfler
from heatbem_kernels.mesh import Mesh
from heatbem_kernels.space import continuous_space
from heatbem_kernels.warmup import compile_for

from ..errors import RunError
from ..store import blocks
from ..store.layout import step_path
from ..store.meshes import mesh_variables
from ..store.zarrstore import Variables
from .job import Job
from .products import products

Output = tuple[Variables, dict[str, Any]]
_BROKEN, _ELEMENT = ("element", "time_node", "space_node"), ("element",)


def next_mesh(job: Job, step: int) -> Mesh:
    if step == 0:
        return job.model.initial_mesh()
    before = step_path(step - 1)
    return job.mesh(before).refined(job.read(f"{before}/marked", "element")["element"])


def described(job: Job, mesh: Mesh) -> Output:
    return mesh_variables(mesh, job.model), {
        "elements": len(mesh),
        "dofs": continuous_space(mesh, job.model.shapes).dofs,
        "columns": len(mesh.columns.level),
        "parts": job.count_parts(len(mesh)),
        "scaled_step": mesh.step,
        "refinable": mesh.can_refine(),
    }


def make_mesh(job: Job, base: str, step: int) -> Output:
    return described(job, next_mesh(job, step))


def halve_mesh(job: Job, base: str) -> Output:
    return described(job, job.mesh(base.removesuffix("/h_h2")).halved())


def project_flux(job: Job, base: str, index: int) -> Output:
    values, errors = cubature.project(job.model.flux, job.mesh(base), job.part(base, index), job.model.shapes)
    return {"values": (_BROKEN, values), "squared_error": (_ELEMENT, errors)}, {}


def assemble_block(job: Job, base: str, index: int) -> Output:
    variables = blocks.pack(list(job.equation.operators(job.mesh(base), job.part(base, index))))
    return variables, {
        "encoding": blocks.ENCODING,
        "bytes": sum(values.nbytes for _, values in variables.values()),
    }


def right_hand_side(job: Job, base: str, index: int) -> Output:
    tested = job.equation.right_hand_side(job.mesh(base), job.part(base, index), job.joined(base, "flux", "values"))
    return {"values": (_BROKEN, tested)}, {}


def solve(job: Job, base: str, coarser: str | None) -> Output:
    """The Galerkin solution, started from the one in `coarser`."""
    model, mesh = job.model, job.mesh(base)
    space = continuous_space(mesh, model.shapes)
    lifting = before = job.equation.lifting(space)
    if coarser:
        before = model.shapes.on_finer(job.mesh(coarser), density(job, coarser), mesh)
    with products(job, base) as (w, v):
        of_lifting = w(lifting) if lifting.any() else lifting
        rhs, guess = (
            space.gather(job.joined(base, "rhs", "values") - of_lifting),
            (before - lifting).ravel()[space.position],
        )
        try:
            solution = solver.solve(space, w, v, rhs, guess, 10 ** -min(model.method.digits + 0.5, 10))
        except solver.SolveFailed as error:
            raise RunError(f"the solve of {base} failed: {error}; the finished steps are kept") from None
        u = lifting + space.broken(solution.unknowns)
        squares = {"change": solution.unknowns @ rhs, "initial_energy": np.vdot(of_lifting, lifting)}
        if base.endswith("h_h2"):
            squares["h_h2"] = np.vdot(w(u - before), u - before)
    variables: Variables = {"density": (_BROKEN, u)}
    if job.equation.direct:
        variables["temperature"] = (_BROKEN, u + model.baseline)
    norms = {name: _norm(square, model.energy_unit) for name, square in squares.items()}
    return variables, {"iterations": solution.iterations, "residual": solution.residual, **norms}


def estimate(job: Job, base: str, index: int) -> Output:
    mesh, part, u, flux = (
        job.mesh(base),
        job.part(base, index),
        density(job, base),
        job.joined(base, "flux", "values"),
    )
    variables: Variables = {"squared_eta": (_ELEMENT, job.equation.residual_indicators(mesh, part, u, flux))}
    if exact := job.model.exact:
        if not job.equation.direct:
            compile_for("probing")
        trace = Temperature(job.equation, mesh, u, flux).trace(part)
        variables["squared_l2_error"] = (_ELEMENT, cubature.squared_errors(exact, mesh, part, *trace))
    return variables, {}


def collect_indicators(job: Job, base: str) -> Output:
    model, flux_errors = job.model, job.joined(base, "flux", "squared_error")
    squares = {
        "eta": job.joined(base, "estimates", "squared_eta"),
        "oscillation": job.equation.oscillation_indicators(job.mesh(base), density(job, base), flux_errors),
    }
    totals: dict[str, Any] = {name: _norm(values.sum(), model.energy_unit) for name, values in squares.items()}
    totals["l2_error"] = model.exact and _norm(job.joined(base, "estimates", "squared_l2_error").sum(), model.l2_unit)
    return {name: (_ELEMENT, np.sqrt(values) * model.energy_unit) for name, values in squares.items()}, totals


def mark(job: Job, base: str) -> Output:
    indicators = job.read(f"{base}/indicators", "eta", "oscillation")
    marked = doerfler(indicators["eta"] ** 2 + indicators["oscillation"] ** 2, job.model.method.theta)
    return {"element": (("marked",), marked)}, {"count": len(marked)}


def density(job: Job, base: str) -> Array:
    return job.read(f"{base}/solution", "density")["density"]


def _norm(square: float, unit: float) -> float:
    if not np.isfinite(square):
        raise RunError("a computed norm is not finite; the finished steps are kept")
    return float(np.sqrt(max(square, 0.0)) * unit)
