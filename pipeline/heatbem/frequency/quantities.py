"""The numbers of a report: the heat flows and temperatures of the entries, and the heat in each body.

Each is a linear functional of the solution, or an extreme of some. So the solution's error fields give its bar too.
"""

import numpy as np
from scipy import sparse

from heatbem_kernels import factors
from heatbem_kernels.discretisation.basis import basis
from heatbem_kernels.geometry.locate import just_inside
from heatbem_kernels.laplace.radiation import linearised
from heatbem_kernels.laplace.system import Field
from heatbem_kernels.laplace.unknowns import block_diagonal
from heatbem_kernels.numerics import simplices
from heatbem_kernels.numerics.arrays import Array

from ..model.answer import Quantities
from ..model.examination import unbalanced_heats
from ..model.scaling import Solid
from ..model.storage import Storage, body_quantities, mean_bounds, samples_within, warmed_volume
from .assembly import Potentials
from .solution import StepSolution

_SAMPLES = 4  # places on an entry whose error bars stand for all, in the bar of its mean
_FINER = {2: 32, 3: 6}  # by dimension: how many times finer than its nodes a function is searched for its extremes


def _entries(solution: StepSolution) -> Array:
    """Return (entry, element): the area of each element of an entry."""
    mesh, entries = solution.mesh, solution.model.physics.boundary
    belongs = np.reshape([np.isin(mesh.facets, entry.facets) for entry in entries], (len(entries), len(mesh)))
    return belongs * simplices.measures(mesh.corners)


def _integrals(solution: StepSolution, weights: Array, functions: sparse.sparray) -> sparse.csr_array:
    """Return (row, column): the weighted sums of the functions' means on the elements."""
    space = solution.model.space
    return sparse.kron(sparse.csr_array(weights), (space.mass @ space.constant)[None], "csr") @ functions


def heat_flows(solution: StepSolution, times: Array) -> Array:
    """Return (4, time, entry): the heat flow into the bodies, its error, the heat so far, and its error."""
    model, mesh, unknowns, responses = solution.model, solution.mesh, solution.unknowns, solution.responses
    watts = _entries(solution) * (model.conductivities[mesh.facets] * model.length ** (mesh.dim - 2))
    roles = model.roles(mesh)
    exchange = solution.job.read(f"{solution.base}/loads", "exchange")["exchange"]
    fluxes = sparse.diags_array(1.0 * roles.fixed.repeat(model.space.size)) @ (unknowns.flux - unknowns.inflow)
    fluxes += unknowns.inflow  # where the temperature is free, its law gives the flow
    if roles.radiating.any():
        lost, gained = linearised(solution.job.radiation(solution.base), model.space, solution.stored.u, None)
        of_load = sparse.csr_array(np.arange(unknowns.size)[None] == unknowns.count)
        fluxes, exchange = (
            fluxes + sparse.csr_array(gained) @ of_load - block_diagonal(lost) @ unknowns.trace,
            exchange + lost,
        )
    flows = responses.of(_integrals(solution, watts, fluxes))
    is_computed = np.array([entry.is_computed for entry in model.physics.boundary], bool)[:, None]
    doubt = factors.CHECK_SAFETY * solution.findings.doubt.max() if solution.findings else 0.0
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
    if solution.findings:
        unbalanced = unbalanced_heats(model, solution.findings, times)
        found[1], found[3] = found[1] + unbalanced[0], found[3] + unbalanced[1]
    found[0][times == 0] = _flows_at_start(solution, watts)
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


def surface_temperatures(solution: StepSolution, times: Array, with_bars: bool) -> Array:
    """Return (entry, 6, time): the least, the mean and the greatest temperature, each followed by its error."""
    model, mesh, responses, space = solution.model, solution.mesh, solution.responses, solution.model.space
    areas, lattice = _entries(solution), basis(mesh.dim - 1, _FINER[mesh.dim] * space.degree).nodes
    weights, trace = responses.weights(times), solution.unknowns.trace
    means = responses.at_all(responses.of(_integrals(solution, areas / areas.sum(axis=1)[:, None], trace)), weights)
    coefficients = responses.at_all(responses.of(trace), weights).values.reshape(len(mesh), space.size, -1)
    is_fixed, levels = model.roles(mesh).fixed, np.array([start.level for start in model.starts])[mesh.bodies]
    in_time = np.hstack([history(times) for history in responses.histories])
    patterns, missed = solution.job.read(f"{solution.base}/loads", "temperatures", "missed").values()
    given = np.einsum("lec,tl->ect", patterns, in_time)
    coefficients[..., times == 0] = np.outer(levels, space.constant)[..., None]
    coefficients[is_fixed] = given[is_fixed]
    local, found = solution.local_errors(times), np.full((areas.shape[0], 6, len(times)), np.nan)
    for entry, instant in np.ndindex(len(found), len(times)):
        mine = np.flatnonzero(areas[entry])
        shares = areas[entry, mine] / areas[entry].sum()
        values = coefficients[mine, :, instant] @ space(lattice).T
        mean = shares @ coefficients[mine, :, instant] @ space.mass @ space.constant
        found[entry, ::2, instant] = model.baseline + np.array([values.min(), mean, values.max()])
        if is_fixed[mine[0]]:  # only the projection of the data can be off
            found[entry, 1::2, instant] = factors.SATURATION * abs(in_time[instant]) @ missed[1][:, mine].max(axis=1)
        elif with_bars:
            evenly = np.searchsorted(np.cumsum(shares), (np.arange(_SAMPLES) + 0.5) / _SAMPLES) * len(lattice)
            element, node = np.divmod([values.argmin(), values.argmax(), *(evenly + len(lattice) // 3)], len(lattice))
            corners = mesh.corners[mine[element]]
            points = just_inside(corners, simplices.place(corners, lattice[node, None])[:, 0])
            at = np.full(len(points), times[instant] * (1 - 1e-14)), points
            bars, own_errors = solution.bars_at(*at), local[mine, instant]
            bars[:2] += abs(solution.at_points(*at).values[:2] - values[element[:2], node[:2]])
            # The true extreme may lie on another element than the computed one.
            below = values.min() - (values.min(axis=1) - own_errors).min()
            above = (values.max(axis=1) + own_errors).max() - values.max()
            of_mean = max(means.errors(solution.band.is_single)[entry, instant] + solution.noise, bars[2:].mean())
            found[entry, 1::2, instant] = max(bars[0], below), of_mean, max(bars[1], above)
    return found


def _contents(solution: StepSolution, solid: Solid, times: Array) -> tuple[Array, Array]:
    """Return the integral of the representation formula over a body, less its start's, and the error of that.

    It is ∮ (φ m - u ∂m/∂n) and the source's own, where m is the potential of a uniform pattern.
    """
    model, responses, unknowns, body = solution.model, solution.responses, solution.unknowns, solid.index
    potentials = Potentials(model, model.spreadings[body], solution.job.transform(solution.base, body))
    functions, heating, spreading = unknowns.of_body(body), model.heatings.get(body), potentials.spreading
    tables = potentials.tables(
        functions.corners, [None, *(heating.source.states if heating else [])], spreading.for_contents
    )
    m, slope = tables[0] @ potentials.weights
    volume = 1.0 if solid.exterior else spreading.volume  # so the functional is a mean, as `of_potentials` expects
    found = responses.of_potentials((functions.flux.T @ m - functions.temperature.T @ slope).T[:, None] / volume, body)
    ones = np.tile(model.space.constant, len(functions.corners))
    for load, factor, scale in model.separated.sources.get(body, []):
        assert heating
        within = spreading.contents(
            heating.totals[factor], (ones @ tables[1 + factor, 1]).reshape(spreading.sigmas.shape)
        )
        found[0, Field.SOLUTION, load] += scale * within.ravel() @ potentials.weights / volume
    own = responses.at_all(found, responses.weights(times))
    held = (own.values[0] - model.starts[body].level) * volume * (times > 0)
    return held, own.errors(solution.band.is_single)[0] * volume * (times > 0)


def of_body(solution: StepSolution, solid: Solid, times: Array, with_bars: bool) -> Quantities:
    """Return a body's quantities by name, at scaled times and in the user's units. Undefined ones are NaN."""
    model, storage = solution.model, Storage(solution.model, solid.index, times)
    held = errors = np.nan * times
    if not (solid.exterior and model.physics.steady):
        held, errors = _contents(solution, solid, times)
    if with_bars:
        places = samples_within(solid)
        at = np.repeat(times * (1 - 1e-14), len(places)), np.tile(places, (len(times), 1))
        shared = factors.MEAN_UNCANCELLED * solution.bars_at(*at) + solution.noise + solution.facet_errors(at)
        shared += Storage.noise(model, solution.range)
        if findings := solution.findings:
            shared += factors.CHECK_SAFETY * findings.of_bodies(findings.drift + findings.doubt, solution.stored, *at)
        errors = errors + shared.reshape(len(times), -1).mean(axis=1) * (times > 0) * warmed_volume(
            solid, storage.times
        )
    return body_quantities(storage, model.starts[solid.index].level, held, errors if with_bars else np.nan * times)


def bounds_on_mean(solution: StepSolution, solid: Solid, times: Array) -> Array:
    """Return (2, time): the least and the greatest mean temperature that the maximum principle allows a body."""
    stored, errors = solution.stored, solution.job.read(f"{solution.base}/indicators", "error")["error"]
    mine = stored.mesh.by_body[solid.index]
    return mean_bounds(
        solution.model, solid, stored.mesh.times[mine, 0] <= times[:, None], stored.u[mine], errors[mine]
    )
