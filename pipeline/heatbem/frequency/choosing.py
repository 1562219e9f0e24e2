"""Which problems the frequency solver takes, and for which of those it is the quicker one."""

import math

from ..engine.faceting import first_sides
from ..model.model import Model
from ..problem.options import is_around_a_rod
from ..tasks.process import compile_here
from .grading import Grading
from .histories import LOAD_KEYS, products
from .meshing import count_unknowns
from .scheme import FrequencyModel
from .slabs import switches_of

_FEW_SWITCHES = 40  # jumps and kinks of all histories. A mesh in time would have to follow each
_MOST_BIOT = 1e5  # a matrix has its square, since a flux by a law has no unknown of its own
_MOST_UNKNOWNS = {2: 1_500, 3: 12_000}  # of the first mesh. The matrices are dense, and the mesh will grow
# The same at degree three, by whether the state is steady. Degree two overrates its error, and so takes more steps.
_MOST_CUBIC = {False: 6_500, True: 8_000}


def obstacle(model: Model) -> str | None:
    """Return why the frequency solver cannot take a problem, if it cannot."""
    if law := next(filter(None, (body.conductivity_law for body in model.physics.bodies)), None):
        return f"{law.name} depends on the temperature"
    for entry in model.physics.boundary + model.physics.contacts:
        for key, datum in entry.data.items():
            if (key == "emissivity" or datum.is_law) and not model.physics.steady:
                return f"{datum.name} makes the problem nonlinear in time"
            if key not in LOAD_KEYS and "t" in datum.variables:
                return f"{datum.name} changes in time"
            if products(datum) is None:
                return f"{datum.name} is no sum of products of a function of time and a function of place"
    for load in (load for load in model.loads if load.key == "convection"):
        if abs(load.function.evaluate(*model.boundary_samples(400, load.facets))).max() > _MOST_BIOT:
            return f"{load.datum.name} is so large that round-off would count"
    return next((f"{own.datum.name} varies in space" for own in model.starts if own.variation), None)


def drawback(model: FrequencyModel) -> str | None:
    """Return why the space-time solver suits a problem better, although the frequency solver could take it."""
    if is_around_a_rod(model.physics):
        return "that has an equation of its own for the exterior of a rod"
    if sum(map(len, switches_of(model.separated.histories))) > _FEW_SWITCHES:
        return None
    if model.distributions:
        return f"{model.distributions[0][0].datum.name} varies in space"
    if model.physics.space_dim == 2 and (len(model.solids) == 1 or model.is_faceted):
        return "that is as quick for a single plane body, and quicker for circles"
    return None


def too_large(model: FrequencyModel, max_dofs: int | None) -> str | None:
    """Return the same, if it is for the size of the first mesh."""
    if first_unknowns(model) > min(_MOST_UNKNOWNS[model.physics.dim], max_dofs or math.inf):
        return "the first mesh is too large for dense matrices, or for max_dofs"
    return None


def first_unknowns(model: FrequencyModel) -> int:
    """Return the size of the first step's systems, in a run to an accuracy."""
    if model.is_tessellated:
        compile_here("stand-ins")
    first = model.faceted(first_sides(model, True))
    return count_unknowns(first, Grading.first(first).mesh)


def is_too_rich(model: FrequencyModel) -> bool:
    """Return whether the shape alone asks for so many triangles that degree two is quicker than the model's."""
    return model.physics.dim == 3 and model.degree > 2 and first_unknowns(model) > _MOST_CUBIC[model.physics.steady]
