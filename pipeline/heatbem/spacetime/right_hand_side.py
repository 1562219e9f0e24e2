"""The tasks that project the data onto one part's elements, and make its share of the right-hand side."""

from heatbem_kernels.discretisation.mesh import Mesh
from heatbem_kernels.discretisation.partition import Partition
from heatbem_kernels.fast.outline import Discretisation
from heatbem_kernels.formulations.equation import Layer
from heatbem_kernels.formulations.mixed import MixedEquation
from heatbem_kernels.numerics.arrays import Array

from ..store.layout import BROKEN, ELEMENT
from ..store.zarrstore import Variables
from ..tasks.graph import Group
from .scheme import SpaceTimeModel
from .stages import Term
from .step_data import SpaceTimeJob


def project_flux(job: SpaceTimeJob, base: str, partition: Partition, part: int) -> Group:
    """Project the flux, and the boundary's other data, onto each element."""
    found = job.model.projected(partition.piece(part), job.shapes(base))
    variables: Variables = {
        "values": (BROKEN, found.data.flux),
        "squared_error": (ELEMENT, found.squared_errors.flux),
        "largest_error": (ELEMENT, found.largest_errors.flux),
    }
    for key in job.model.exchange_keys:
        variables[key] = BROKEN, getattr(found.data, key)
        variables[f"{key}_error"] = ELEMENT, getattr(found.largest_errors, key)
    return Group(variables, {"unsure": found.unsure})


def has_load_layers(model: SpaceTimeModel) -> bool:
    """Return whether the right-hand side needs a product with an operator."""
    equation = model.equation(model.shapes)
    return any(equation.load_layers(body, model.has_flux) for body in range(len(equation.bodies)))


def _load_layers(job: SpaceTimeJob, base: str, body: int) -> list[Layer]:
    return job.equation(base).load_layers(body, job.model.has_flux)


def load_operators(job: SpaceTimeJob, base: str, body: int, _mesh: Mesh) -> list[Discretisation]:
    """Return the operators in a body's right-hand side."""
    return [layer.discretisation for layer in _load_layers(job, base, body)]


def load_densities(job: SpaceTimeJob, base: str, partition: Partition, part: int) -> dict[Term, Array]:
    """Return what those act on."""
    flux = job.flux(base, part)
    return {
        (body, number): layer.density(mesh, flux[elements])
        for body, elements, mesh in partition.piece(part).each_body()
        for number, layer in enumerate(_load_layers(job, base, body))
    }


def right_hand_side(
    job: SpaceTimeJob, base: str, partition: Partition, images: dict[Term, Array] | None = None, *, part: int
) -> Group:
    """Test the data with each element's shape functions, and add the `images` of the load's operators."""
    equation, mesh, variables = job.equation(base), partition.piece(part), Variables()
    if isinstance(equation, MixedEquation):
        trace, slope = equation.of_volume(mesh)
        values, variables["initial_trace"] = -slope, (BROKEN, trace)
    else:
        values = equation.local_load(mesh, job.flux(base, part))
    for (body, _), image in (images or {}).items():
        values[mesh.by_body[body]] += image / mesh.media.diffusivities[body]
    return Group({"values": (BROKEN, values)} | variables, {})
