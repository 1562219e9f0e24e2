"""The numbers of a report: the heat flows and temperatures of the entries, and the heat in each body.

Each is a linear functional of the solution, or an extreme of some. So the solution's error fields give its bar too.
"""

import numpy as np
from scipy import sparse

from heatbem_kernels import factors
from heatbem_kernels.discretisation.basis import basis
from heatbem_kernels.discretisation.mesh import Mesh
from heatbem_kernels.discretisation.space import weighted
from heatbem_kernels.geometry.locate import just_inside
from heatbem_kernels.laplace.hierarchy import Hierarchical
from heatbem_kernels.laplace.nonlinear import linearised
from heatbem_kernels.laplace.system import Field
from heatbem_kernels.laplace.unknowns import Unknowns, block_diagonal
from heatbem_kernels.numerics import simplices
from heatbem_kernels.numerics.arrays import Array

from ..model.answer import OnSurface, Quantities
from ..model.scaling import Solid
from ..model.storage import Storage, body_quantities, mean_bounds, samples_within, warmed_volume
from .solution import StepSolution

_SAMPLES = 4  # places on a group of facets whose error bars stand for all, in the bar of its mean
_ELEMENTS_AT_ONCE = 20_000  # over all times
_FINER = {2: 32, 3: 6}  # by dimension: how many times finer than its nodes a function is searched for its extremes


def _areas(mesh: Mesh, groups: list[Array]) -> Array:
    """Return (group, element): the area of each element of a group of facets."""
    belongs = np.reshape([np.isin(mesh.facets, facets) for facets in groups], (len(groups), len(mesh)))
    return belongs * mesh.media.frames.areas(mesh.corners)


def _integrals(unknowns: Unknowns, weights: Array, functions: sparse.sparray) -> sparse.csr_array:
    """Return (row, column): the weighted sums of the functions' means on the elements."""
    space = unknowns.space
    return sparse.kron(sparse.csr_array(weights), (space.mass @ space.constant)[None], "csr") @ functions


def heat_flows(solution: StepSolution, times: Array) -> Array:
    """Return (4, time, entry): the heat flow into the bodies, its error, the heat so far, and its error."""
    model, mesh, unknowns, responses = solution.model, solution.mesh, solution.unknowns, solution.responses
    watts = _areas(mesh, [entry.facets for entry in model.physics.boundary])
    watts *= (model.conductivities / model.foreshortening)[mesh.facets] * model.length ** (model.physics.space_dim - 2)
    roles = model.roles(mesh)
    exchange = solution.job.read(f"{solution.base}/loads", "exchange")["exchange"]
    fluxes = sparse.diags_array(1.0 * roles.fixed.repeat(model.space.size)) @ (unknowns.flux - unknowns.inflow)
    fluxes += unknowns.inflow  # where the temperature is free, its law gives the flow
    if roles.nonlinear.any():
        lost, gained = linearised(solution.job.nonlinear_exchange(solution.base), model.space, solution.stored.u, None)
        of_load = sparse.csr_array(np.arange(unknowns.size)[None] == unknowns.count)
        fluxes = fluxes + sparse.csr_array(gained) @ of_load - block_diagonal(lost) @ unknowns.trace
        exchange = exchange + lost
    flows = responses.of(_integrals(unknowns, watts, fluxes))
    is_computed = np.array([entry.is_computed for entry in model.physics.boundary], bool)[:, None]
    doubt = factors.CHECK_SAFETY * solution.testimony.doubt if solution.testimony else 0.0
    share = max(model.noise_share, factors.noise_share(solution.band.digits))
    share = share + is_computed * (solution.facet_errors(None)[0] + doubt) / (solution.range or 1)
    # The error of a temperature drives a flow through an exchange, and across the body from a fixed temperature.
    slopes = np.maximum(exchange[:, 0, 0], 0)
    driven = (watts @ (np.minimum(slopes, 1 / mesh.diameters) + roles.fixed) * solution.noise)[:, None]
    usual = abs(responses.at_all(flows, responses.weights(np.linspace(0, model.end_time, 17)[1:])).values).mean(axis=1)
    driven += model.noise_share * usual[:, None]  # the way back to time leaves so much of the flows at other times
    found = []
    for is_integrated, durations in ((False, 1.0), (True, times)):
        own = responses.at_all(flows, weights := responses.weights(times, is_integrated, bool(roles.fixed.any())))
        errors = own._replace(of_mesh=factors.FLOW_SAFETY * own.of_mesh).errors(solution.band.is_single)
        errors += (
            factors.FLOW_UNCANCELLED * watts @ _changes(solution, fluxes, weights)
            + share * abs(own.values)
            + driven * durations
        )
        found += [values.T * (model.time_unit if is_integrated else 1) for values in (own.values, errors)]
    if solution.testimony:
        unbalanced = solution.testimony.unbalanced_heats(times)
        found[1], found[3] = found[1] + unbalanced[0], found[3] + unbalanced[1]
    found[0][~model.has_begun(times)] = _flows_at_start(solution, watts)
    return np.array(found)


def _changes(solution: StepSolution, functions: sparse.sparray, weights: Array) -> Array:
    """Return (element, time): the root mean square of what the top degree has changed of some functions."""
    space, change = solution.model.space, solution.responses.of(functions)[:, Field.CHANGE]
    coefficients = np.tensordot(change, weights[0], ((1, 2), (1, 2))).real.reshape(len(solution.mesh), space.size, -1)
    return np.linalg.norm(space.sizes_by_degree(coefficients.mT), axis=2)


def _flows_at_start(solution: StepSolution, watts: Array) -> Array:
    """Return (entry,): the flows at t = 0, when each body has its starting temperature."""
    model, mesh, space = solution.model, solution.mesh, solution.model.space
    exchange, inflows = solution.job.read(f"{solution.base}/loads", "exchange", "inflows").values()
    levels = np.array([start.level for start in model.starts])[mesh.bodies]
    at_first = np.concatenate([history(np.zeros(1))[0] for history in solution.responses.histories])
    fluxes = np.tensordot(at_first, inflows, 1) - levels[:, None] * (exchange @ space.constant)
    return watts @ (fluxes @ space.mass @ space.constant)


def mean_on(unknowns: Unknowns, facets: Array) -> Array:
    """Return (1, column): the mean temperature on some facets."""
    areas = _areas(unknowns.mesh, [facets])
    return (areas[0, :, None] / areas.sum() * _mean_weights(unknowns.mesh, unknowns.space)).reshape(
        1, -1
    ) @ unknowns.trace


def _mean_weights(mesh: Mesh, space: Hierarchical) -> Array:
    """Return (element, coefficient): the weights that give the mean of a temperature."""
    return weighted(mesh, space, np.tile(space.constant, (len(mesh), 1))) @ space.mass


def _coefficients(solution: StepSolution, times: Array) -> tuple[Array, Array]:
    """Return the temperature (element, time, coefficient), and what its projection misses where it is fixed."""
    model, mesh, responses, space = solution.model, solution.mesh, solution.responses, solution.model.space
    found = responses.at_all(responses.of(solution.unknowns.trace), responses.weights(times)).values
    found = found.reshape(len(mesh), space.size, -1).mT
    levels = np.array([start.level for start in model.starts])[mesh.bodies]
    found[:, ~model.has_begun(times)] = np.outer(levels, space.constant)[:, None]
    in_time = np.hstack([history(times * (1 - 1e-12)) for history in responses.histories])
    patterns, missed = solution.job.read(f"{solution.base}/loads", "temperatures", "missed").values()
    is_given = np.outer(model.roles(mesh).fixed, (times > 0) | model.physics.has_start)
    found[is_given] = np.einsum("lec,tl->etc", patterns, in_time)[is_given]
    return found, factors.SATURATION * (abs(in_time) @ missed[1]).T


def on_surface(solution: StepSolution, groups: list[Array], times: Array, with_bars: bool) -> OnSurface:
    """Return the temperatures on groups of facets, at scaled times."""
    chunks = np.array_split(times, -(-len(times) * len(solution.mesh) // _ELEMENTS_AT_ONCE))
    found = [_on_surface(solution, groups, own, with_bars) for own in chunks if len(own)]
    return OnSurface(*(np.concatenate(own, axis=2) for own in zip(*found, strict=True)))


def _on_surface(solution: StepSolution, groups: list[Array], times: Array, with_bars: bool) -> OnSurface:
    model, mesh, responses, space = solution.model, solution.mesh, solution.responses, solution.model.space
    lattice = basis(mesh.dim - 1, _FINER[mesh.dim] * space.degree).nodes
    coefficients, of_data = _coefficients(solution, times)
    local, on_lattice = solution.local.on_elements(times) if with_bars else 0 * of_data, space(lattice).T
    means = np.einsum("etc,ec->et", coefficients, _mean_weights(mesh, space))
    values, errors = np.full((2, len(groups), 3, len(times)), np.nan)
    places, every = np.zeros((len(groups), 2 + _SAMPLES, len(times), mesh.dim)), np.arange(len(times))
    for group, areas in enumerate(_areas(mesh, groups)):
        mine = np.flatnonzero(areas)
        shares, own = areas[mine] / areas.sum(), coefficients[mine] @ on_lattice
        lows, highs = own.min(axis=2), own.max(axis=2)
        values[group] = lows.min(axis=0), shares @ means[mine], highs.max(axis=0)
        low, high = lows.argmin(axis=0), highs.argmax(axis=0)
        evenly = np.searchsorted(np.cumsum(shares), (np.arange(_SAMPLES) + 0.5) / _SAMPLES)[:, None] + 0 * every
        nodes = np.vstack(
            [own[low, every].argmin(axis=1), own[high, every].argmax(axis=1), 0 * evenly + len(lattice) // 3]
        )
        corners = mesh.corners[mine[np.vstack([low, high, evenly]).ravel()]]
        feet = simplices.place(corners, lattice[nodes.ravel(), None])[:, 0]
        places[group] = just_inside(corners, feet).reshape(places.shape[1:])
        if not with_bars:
            continue
        if model.roles(mesh).fixed[mine[0]]:  # only the projection of the data can be off
            errors[group] = of_data[mine].max(axis=0)
            continue
        at = np.tile(times * (1 - 1e-14), 2 + _SAMPLES), places[group].reshape(-1, mesh.dim)
        bars, found = solution.bars_and_values_at(*at).reshape(2, 2 + _SAMPLES, -1)
        bars[:2] += abs(found[:2] - values[group, ::2])
        mean = responses.at_all(responses.of(mean_on(solution.unknowns, groups[group])), responses.weights(times))
        # The true extreme may lie on another element than the computed one.
        errors[group] = np.maximum(
            [bars[0], bars[2:].mean(axis=0), bars[1]],
            [
                values[group, 0] - (lows - local[mine]).min(axis=0),
                mean.errors(solution.band.is_single)[0] + solution.noise,
                (highs + local[mine]).max(axis=0) - values[group, 2],
            ],
        )
    return OnSurface(model.baseline + values, errors, places[:, :2])


def of_body(solution: StepSolution, solid: Solid, times: Array, with_bars: bool) -> Quantities:
    """Return a body's quantities by name, at scaled times and in the user's units. Undefined ones are NaN."""
    model, storage = solution.model, Storage(solution.model, solid.index, times)
    (held, errors), level = _contents(solution, solid, times, with_bars), model.starts[solid.index].level
    if not model.physics.past:
        return body_quantities(storage, level, held, errors)
    (storage.at_start,), of_start = _contents(solution, solid, np.zeros(1), with_bars)
    found = body_quantities(storage, level, held, errors)
    return found | {"stored_heat_error": found["stored_heat_error"] * (1 + of_start / errors)}


def _contents(solution: StepSolution, solid: Solid, times: Array, with_bars: bool) -> tuple[Array, Array]:
    """Return the integral of the representation formula over a body, less its start's, and the error of that."""
    model, responses, potentials = solution.model, solution.responses, solution.potentials[solid.index]
    if solid.exterior and model.physics.steady:
        return np.nan * times, np.nan * times
    mean = responses.at_all(solution.mean_of(solid.index), responses.weights(times))
    held = (mean.values[0] - model.starts[solid.index].level) * potentials.volume * model.has_begun(times)
    if not with_bars:
        return held, np.nan * times
    places = samples_within(solid)
    at = np.repeat(times * (1 - 1e-14), len(places)), np.tile(places, (len(times), 1))
    shared = factors.MEAN_UNCANCELLED * solution.bars_and_values_at(*at)[0] + solution.noise + solution.facet_errors(at)
    looseness = potentials.cover.looseness if potentials.cover else 0.0
    shared += max(Storage.noise(model, solution.range), looseness * solution.noise)
    if solution.testimony:
        shared += factors.CHECK_SAFETY * solution.testimony.of_bodies(*at)
    warmed = warmed_volume(solid, times * model.media.diffusivities[solid.index])
    errors = (
        mean.errors(solution.band.is_single)[0] * potentials.volume
        + shared.reshape(len(times), -1).mean(axis=1) * warmed
    )
    return held, errors * model.has_begun(times)


def bounds_on_mean(solution: StepSolution, solid: Solid, times: Array) -> Array:
    """Return (2, time): the least and the greatest mean temperature that the maximum principle allows a body."""
    stored, errors = solution.stored, solution.job.read(f"{solution.base}/indicators", "error")["error"]
    mine = stored.mesh.by_body[solid.index]
    return mean_bounds(
        solution.model, solid, stored.mesh.times[mine, 0] <= times[:, None], stored.u[mine], errors[mine]
    )
