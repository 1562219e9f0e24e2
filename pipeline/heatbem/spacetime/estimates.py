"""The tasks that estimate the error of a solution, part by part, and then sum it up and mark elements."""

from typing import Any

import numpy as np

from heatbem_kernels.adaptivity.estimators import directional_indicators, with_flux
from heatbem_kernels.discretisation import cubature
from heatbem_kernels.discretisation.mesh import Mesh
from heatbem_kernels.discretisation.partition import Partition
from heatbem_kernels.fast.outline import Discretisation
from heatbem_kernels.numerics.arrays import Array

from ..engine import faceting
from ..store.layout import ELEMENT
from ..store.zarrstore import Variables
from ..tasks.graph import Group
from .adaptation import marks
from .aim import Aim
from .errors import EstimatedSolution, finite_energy
from .scheme import SpaceTimeModel
from .solution import StepSolution
from .solving import norm
from .stages import Term
from .step_data import SpaceTimeJob

_DIRECTED = ("element", "direction")


def read_solution(job: SpaceTimeJob, base: str) -> dict[str, Array]:
    """Return the arrays of the solution that the estimates need."""
    stored = job.store.attributes(f"{base}/solution")["checksums"]
    names = [name for name in ("density", "reference", "reference_flux", "defect") if name in stored]
    return job.read(f"{base}/solution", *names)


def has_residual(model: SpaceTimeModel) -> bool:
    """Return whether η is the paper's residual estimator. In all other steps it is the difference to a reference."""
    return model.method.refinement == "parabolic" and not model.is_mixed


def residual_operators(job: SpaceTimeJob, base: str, body: int, _mesh: Mesh) -> list[Discretisation]:
    """Return the operator of the residual."""
    return [job.equation(base).bodies[body].residual_operator]


def residual_fields(
    job: SpaceTimeJob, base: str, partition: Partition, part: int, solution: dict[str, Array]
) -> dict[Term, Array]:
    """Return what that acts on."""
    (equation,) = job.equation(base).bodies
    u = job.model.shapes.raised(solution["density"][partition.elements(part)], equation.shapes)
    return {(0, 0): equation.residual_fields(u, job.flux(base, part))}


def estimate(
    job: SpaceTimeJob, base: str, partition: Partition, solution: dict[str, Array],
    images: dict[Term, Array] | None = None, *, part: int,
) -> Group:  # fmt: skip
    """Estimate the error on each element: from the reference, from the `images` of the residual's operator, or both."""
    model, mesh, elements, equation = job.model, partition.piece(part), partition.elements(part), job.equation(base)
    own, variables = {name: values[elements] for name, values in solution.items()}, Variables()
    if job.has_reference(base):
        found = directional_indicators(mesh, model.shapes, own["density"], own["reference"])
        if model.is_mixed:
            defect = own["defect"] / model.conduction.on_elements(mesh.bodies, own["reference"])
            found = with_flux(found, mesh, model.shapes, own["reference_flux"], defect)
            found = found._replace(directed_eta=found.directed_eta * finite_energy(model, mesh))
        variables = {name: (_DIRECTED[: values.ndim], values) for name, values in found._asdict().items()}
    if images:
        squares = equation.bodies[0].residual_indicators(mesh, job.flux(base, part), images[0, 0])
    else:
        squares = variables["directed_eta"][1].sum(axis=1)
    variables["squared_eta"] = (ELEMENT, squares)
    if model.exact:
        trace = equation.shapes, model.shapes.raised(own["density"], equation.shapes)
        if model.method.formulation != "direct":  # the temperature is then a potential of the whole solution
            trace = StepSolution(job, base).temperature.trace(elements)
        squared_errors = cubature.mean_squared_errors(model.exact, mesh, *trace) * mesh.measures
        variables["squared_l2_error"] = (ELEMENT, squared_errors)
    return Group(variables, {})


def collect_indicators(job: SpaceTimeJob, base: str, step: int) -> Group:
    model, solution = job.model, EstimatedSolution(job, base)
    squares = {"eta": job.joined(base, "estimates", "squared_eta"), "oscillation": np.add(*solution.oscillation.T)}
    totals: dict[str, Any] = {name: norm(values.sum(), model.energy_unit) for name, values in squares.items()}
    totals["l2_error"] = model.exact and norm(job.joined(base, "estimates", "squared_l2_error").sum(), model.l2_unit)
    errors = solution.errors_for(aim := Aim.of(job, step))
    variables: Variables = {name: (ELEMENT, np.sqrt(values) * model.energy_unit) for name, values in squares.items()}
    variables["error"] = (ELEMENT, np.maximum(*solution.local_errors.T))
    variables["goal_error"] = (("place",), errors)
    totals |= {
        "error": float(errors.max()),
        "range": solution.range,
        "noise": float(solution.noise(aim.points).max()),
        "facet_error": float(solution.facet_errors(aim.points).max()),
    }
    return Group(variables | faceting.weights_of(job, step, solution.temperature), totals)


def mark(job: SpaceTimeJob, base: str, step: int) -> Group:
    marked, allowances = marks(job, step)
    return Group({"element": (("marked",), marked), "allowance": (("place",), allowances)}, {"count": len(marked)})
