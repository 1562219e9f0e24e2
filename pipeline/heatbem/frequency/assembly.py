"""The tasks that prepare a step's systems: the loads' patterns, the blocks, and the right-hand sides of sources."""

import numpy as np

from heatbem_kernels.discretisation import cubature
from heatbem_kernels.discretisation.exchange import Conditions, Exchange
from heatbem_kernels.discretisation.mesh import Mesh
from heatbem_kernels.discretisation.space import weighted
from heatbem_kernels.laplace.unknowns import Unknowns
from heatbem_kernels.numerics.arrays import Array

from ..store.zarrstore import Variables
from ..tasks.graph import Group
from .meshing import block_ranges
from .potentials import Potentials
from .scheme import FrequencyModel
from .step_data import FrequencyJob

_PATTERN = ("load", "surface_element", "coefficient")


def project_loads(job: FrequencyJob, base: str) -> Group:
    """Project each load's pattern and the coefficients of exchange onto the elements, and measure what that misses."""
    model, mesh, separated = job.model, job.surface(base), job.model.separated
    shapes, count, unsure = model.shapes(0), len(separated.histories), list(separated.unsure)
    patterns, missed = np.zeros((2, count, len(mesh), model.space.size)), np.zeros((2, count, len(mesh)))
    for term in separated.terms:
        mine = np.flatnonzero(np.isin(mesh.facets, term.facets))
        projection = cubature.project(term.function, mesh[mine], shapes)
        patterns[int(term.is_fixed), term.load, mine] += projection.values[:, 0] @ model.space.from_nodal.T
        missed[int(term.is_fixed), term.load, mine] += projection.largest_error
        unsure += [term.name] * projection.unsure
    patterns[0] = weighted(mesh, model.space, patterns[0].swapaxes(0, 1)).swapaxes(0, 1)
    patterns *= abs(patterns) > 1e-12 * abs(patterns).max(axis=3, keepdims=True)
    exchange, of_exchange = _exchange(model, mesh, unsure)
    variables: Variables = {
        "exchange": (("surface_element", "coefficient", "of_coefficient"), exchange),
        "inflows": (_PATTERN, patterns[0]),
        "temperatures": (_PATTERN, patterns[1]),
        "levels": (("body",), np.array([start.level for start in model.starts])),
        "missed": (("inflow_and_temperature", *_PATTERN[:2]), missed),
        "missed_exchange": (_PATTERN[1:2], of_exchange),
    }
    if (nonlinear := model.roles(mesh).nonlinear).any():
        found = model.projected(mesh, shapes)
        variables["radiation"] = ("datum", *_PATTERN[1:]), np.array(found.data)[:, :, 0] * nonlinear[:, None]
        q, h, e, a, _ = (size * nonlinear for size in found.largest_errors)
        slopes = 4 * (model.zero + abs(found.data.ambient).max()) ** 3
        missed[0, 0] += q + a * (found.data.convection + slopes * found.data.emissivity).max(axis=(1, 2))
        of_exchange += h + slopes * e
        unsure += found.unsure
    for number, history in enumerate(separated.histories):
        variables[f"breaks_{number}"] = (f"break_{number}",), history.breaks
        variables[f"history_{number}"] = (f"piece_{number}", "function", "power"), history.coefficients
    sources = {str(body): [list(term) for term in terms] for body, terms in separated.sources.items()}
    return Group(
        variables, {"count": count, "lasting": separated.lasting, "sources": sources, "unsure": sorted(set(unsure))}
    )


def _exchange(model: FrequencyModel, mesh: Mesh, unsure: list[str]) -> tuple[Array, Array]:
    """Return the matrices that take a temperature to its loss by convection, and the most that h is missed by."""
    shapes, space = model.shapes(0), model.space
    h, missed = np.zeros((len(mesh), *shapes.sizes)), np.zeros(len(mesh))
    for load in model.loads:
        if load.key == "convection" and not model.nonlinear[load.facets[0]]:
            projection = cubature.project(load.function, mesh[mine := load.elements(mesh)], shapes)
            h[mine], missed[mine] = projection.values, projection.largest_error
            unsure += [load.datum.name] * projection.unsure
    exchange = Exchange(mesh, shapes, Conditions(0 * h, h, 0 * h, 0 * h, 0 * h), 0.0)
    return space.converted(exchange.matrices(exchange.linearised(0 * h, None)[1])), missed


def read_unknowns(job: FrequencyJob, base: str) -> Unknowns:
    return job.unknowns(base)


def assemble_block(job: FrequencyJob, base: str, unknowns: Unknowns, part: int) -> Group:
    """Assemble one block at all frequencies. Each has an array of its own, since a solve reads just one."""
    body, elements = block_ranges(unknowns.mesh)[part]
    rows, columns, values = Potentials(job, base, unknowns, body).assembler.block(elements, job.band(base).precision)
    variables: Variables = {"rows": (("row",), rows), "columns": (("column",), columns)}
    variables |= {f"values_{k}": (("entry",), own.ravel()) for k, own in enumerate(values)}
    return Group(variables, {"bytes": values.nbytes})


def source_terms(job: FrequencyJob, base: str, unknowns: Unknowns) -> Group:
    """Return what the sources' potentials add to the loads' columns: k (⟨∂P/∂n, v⟩ + ⟨P, ψ⟩)."""
    model, band = job.model, job.band(base)
    added = np.zeros((len(band.frequencies), unknowns.count, unknowns.loads), job.transform(base, 0).variables.dtype)
    for body in model.heatings:
        functions, tested = unknowns.of_body(body), Potentials(job, base, unknowns, body).of_source_on_elements()
        for load, factor, scale in job.source_terms(base, body):
            own = functions.flux.T @ tested[factor, 0] + functions.temperature.T @ tested[factor, 1]
            added[:, :, load] += scale * model.media.conductivities[body] * own[: unknowns.count].T
    return Group({"values": (("frequency", "unknown", "load", "complex"), added[..., None].view(float))}, {})
