"""The tasks on a step's mesh, but for those that assemble and solve.

`base` is the step's group, or the group `h_h2` within it, which repeats the solve on the halved mesh. A task that takes
a `part` works on that part's elements alone.
"""

from typing import Any

import numpy as np

from heatbem_kernels.adaptivity.estimators import directional_indicators, with_flux
from heatbem_kernels.discretisation import cubature
from heatbem_kernels.discretisation.mesh import Mesh
from heatbem_kernels.discretisation.partition import Partition
from heatbem_kernels.fast.outline import Discretisation
from heatbem_kernels.formulations.equation import Layer
from heatbem_kernels.formulations.mixed import MixedEquation
from heatbem_kernels.numerics.arrays import Array

from ..model.model import Model
from ..store.layout import part_path
from ..store.zarrstore import Variables
from .adaptation import marks
from .graph import Group
from .job import Job
from .solution import Aim, StepSolution, finite_energy
from .solving import BROKEN, norm
from .stages import Term

_ELEMENT, _DIRECTED = ("element",), ("element", "direction")


def read_mesh(job: Job, base: str) -> Partition:
    return job.partition(base)


def project_flux(job: Job, base: str, partition: Partition, part: int) -> Group:
    """Project the flux, and the boundary's other data, onto each element."""
    found = job.model.projected(partition.piece(part), job.shapes(base))
    variables: Variables = {
        "values": (BROKEN, found.data.flux),
        "squared_error": (_ELEMENT, found.squared_errors.flux),
        "largest_error": (_ELEMENT, found.largest_errors.flux),
    }
    for key in job.model.exchange_keys:
        variables[key] = BROKEN, getattr(found.data, key)
        variables[f"{key}_error"] = _ELEMENT, getattr(found.largest_errors, key)
    return Group(variables, {"unsure": found.unsure})


def _flux(job: Job, base: str, part: int) -> Array:
    return job.read(part_path(base, "flux", part), "values")["values"]


def system_operators(job: Job, base: str, _body: int, mesh: Mesh) -> list[Discretisation]:
    """Return the operators that the solver applies."""
    return job.equation(base).operators(mesh)


def has_load_layers(model: Model) -> bool:
    """Return whether the right-hand side needs a product with an operator."""
    equation = model.equation(model.shapes)
    return any(equation.load_layers(body, model.has_flux) for body in range(len(equation.bodies)))


def _load_layers(job: Job, base: str, body: int) -> list[Layer]:
    return job.equation(base).load_layers(body, job.model.has_flux)


def load_operators(job: Job, base: str, body: int, _mesh: Mesh) -> list[Discretisation]:
    """Return the operators in a body's right-hand side."""
    return [layer.discretisation for layer in _load_layers(job, base, body)]


def load_densities(job: Job, base: str, partition: Partition, part: int) -> dict[Term, Array]:
    """Return what those act on."""
    flux = _flux(job, base, part)
    return {
        (body, number): layer.density(mesh, flux[elements])
        for body, elements, mesh in partition.piece(part).each_body()
        for number, layer in enumerate(_load_layers(job, base, body))
    }


def right_hand_side(
    job: Job, base: str, partition: Partition, images: dict[Term, Array] | None = None, *, part: int
) -> Group:
    """Test the data with each element's shape functions, and add the `images` of the load's operators."""
    equation, mesh, variables = job.equation(base), partition.piece(part), Variables()
    if isinstance(equation, MixedEquation):
        trace, slope = equation.of_volume(mesh)
        values, variables["initial_trace"] = -slope, (BROKEN, trace)
    else:
        values = equation.local_load(mesh, _flux(job, base, part))
    for (body, _), image in (images or {}).items():
        values[mesh.by_body[body]] += image / mesh.media.diffusivities[body]
    return Group({"values": (BROKEN, values)} | variables, {})


def read_solution(job: Job, base: str) -> dict[str, Array]:
    """Return the arrays of the solution that the estimates need."""
    stored = job.store.attributes(f"{base}/solution")["checksums"]
    names = [name for name in ("density", "reference", "reference_flux", "defect") if name in stored]
    return job.read(f"{base}/solution", *names)


def has_residual(model: Model) -> bool:
    """Return whether η is the paper's residual estimator. In all other steps it is the difference to a reference."""
    return model.method.refinement == "parabolic" and not model.is_mixed


def residual_operators(job: Job, base: str, body: int, _mesh: Mesh) -> list[Discretisation]:
    """Return the operator of the residual."""
    return [job.equation(base).bodies[body].residual_operator]


def residual_fields(
    job: Job, base: str, partition: Partition, part: int, solution: dict[str, Array]
) -> dict[Term, Array]:
    """Return what that acts on."""
    (equation,) = job.equation(base).bodies
    u = job.model.shapes.raised(solution["density"][partition.elements(part)], equation.shapes)
    return {(0, 0): equation.residual_fields(u, _flux(job, base, part))}


def estimate(
    job: Job, base: str, partition: Partition, solution: dict[str, Array], images: dict[Term, Array] | None = None,
    *, part: int,
) -> Group:  # fmt: skip
    """Estimate the error on each element: from the reference, from the `images` of the residual's operator, or both."""
    model, mesh, elements, equation = job.model, partition.piece(part), partition.elements(part), job.equation(base)
    own, variables = {name: values[elements] for name, values in solution.items()}, Variables()
    if job.has_reference(base):
        found = directional_indicators(mesh, model.shapes, own["density"], own["reference"])
        if model.is_mixed:
            found = with_flux(found, mesh, model.shapes, own["reference_flux"], own["defect"])
            found = found._replace(directed_eta=found.directed_eta * finite_energy(model, mesh))
        variables = {name: (_DIRECTED[: values.ndim], values) for name, values in found._asdict().items()}
    if images:
        squares = equation.bodies[0].residual_indicators(mesh, _flux(job, base, part), images[0, 0])
    else:
        squares = variables["directed_eta"][1].sum(axis=1)
    variables["squared_eta"] = (_ELEMENT, squares)
    if model.exact:
        trace = equation.shapes, model.shapes.raised(own["density"], equation.shapes)
        if model.method.formulation != "direct":  # the temperature is then a potential of the whole solution
            trace = StepSolution(job, base).temperature.trace(elements)
        squared_errors = cubature.mean_squared_errors(model.exact, mesh, *trace) * mesh.measures
        variables["squared_l2_error"] = (_ELEMENT, squared_errors)
    return Group(variables, {})


def collect_indicators(job: Job, base: str, step: int) -> Group:
    model, solution = job.model, StepSolution(job, base)
    squares = {"eta": job.joined(base, "estimates", "squared_eta"), "oscillation": np.add(*solution.oscillation.T)}
    totals: dict[str, Any] = {name: norm(values.sum(), model.energy_unit) for name, values in squares.items()}
    totals["l2_error"] = model.exact and norm(job.joined(base, "estimates", "squared_l2_error").sum(), model.l2_unit)
    errors = solution.errors_for(aim := Aim.of(job, step))
    variables: Variables = {name: (_ELEMENT, np.sqrt(values) * model.energy_unit) for name, values in squares.items()}
    variables["error"] = (_ELEMENT, np.maximum(*solution.local_errors.T))
    variables["goal_error"] = (("place",), errors)
    totals |= {
        "error": float(errors.max()),
        "range": solution.range,
        "noise": float(solution.noise(aim.points).max()),
        "facet_error": float(solution.facet_errors(aim.points).max()),
    }
    return Group(variables, totals)


def mark(job: Job, base: str, step: int) -> Group:
    marked, allowances = marks(job, step)
    return Group({"element": (("marked",), marked), "allowance": (("place",), allowances)}, {"count": len(marked)})
