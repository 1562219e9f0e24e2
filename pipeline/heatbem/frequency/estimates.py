"""The tasks that write a step's solution as a function of time, estimate its error, and mark elements."""

from typing import Any, NamedTuple

import numpy as np

from heatbem_kernels import factors
from heatbem_kernels.adaptivity.marking import TIE, excess_by_blame
from heatbem_kernels.discretisation import cubature
from heatbem_kernels.discretisation.space import unweighted
from heatbem_kernels.geometry.locate import just_inside
from heatbem_kernels.laplace.unknowns import Unknowns
from heatbem_kernels.numerics import simplices
from heatbem_kernels.numerics.arrays import Array

from ..engine import faceting
from ..model.examination import Places
from ..model.facet_errors import ripples
from ..problem.options import DEFAULT_SHARE
from ..store.layout import BROKEN, ELEMENT, RICHER, part_paths
from ..store.zarrstore import Variables
from ..tasks.graph import Group
from .meshing import LEAST_SHARE, WATCHED, watched_elements, watched_places
from .responses import Values
from .solution import StepSolution
from .step_data import FrequencyJob

_SURFACE = ("surface_element",)
_WITHIN_A_SLAB = np.array([0.03, 0.3, 0.6, 1 - 1e-13])  # where the error is looked at
AIM = {2: 0.55, 3: 0.7}  # the share of the accuracy that marking aims at: a step costs more than a few more cuts
_LONGEST_STRIDE = {2: 200.0, 3: 12.0}  # the most by which one step is asked to divide the error
_UNEXPLAINED = 3.0  # a mesh whose error is so far within the accuracy is hardly all that a check objects to
_MOST_SHORTENING = 50.0  # of the band's shortest time, in one step
_OF_BAND, _OF_ROUNDING, _OF_INTEGRALS = 0.25, 0.1, 0.25  # the shares of the accuracy that these errors may have
_OF_FIT = 0.3
_GAIN_OF_DENSITY, _MOST_DENSITY = 0.6, 10.0  # the digits that the fit gains with each unit, and the most units


class Estimate(NamedTuple):
    """The errors where a step's goal asks for accuracy."""

    places: Places
    points: int  # so many of the places come first and count one by one. Of the others, only the worst does
    errors: Values  # (place,) each
    facets: Array
    local: Array  # the part of the mesh's error that the `nearest` element causes
    nearest: Array
    of_band: float  # the largest, also at other times than the places'
    at_watched: Array  # the mesh's error at the step's watched places

    def bars(self, solution: StepSolution) -> Array:
        return self.errors.errors(solution.band.is_single, self.facets) + solution.noise

    def by_goal(self, values: Array) -> Array:
        """Return the values at the points, and then the largest of the others if there are any."""
        return np.append(
            values[: self.points], values[self.points :].max(keepdims=True) if len(values) > self.points else []
        )


def solution_of(job: FrequencyJob, base: str, unknowns: Unknowns) -> StepSolution:
    return StepSolution(job, base, unknowns)


def collect_solution(job: FrequencyJob, base: str, solution: StepSolution) -> Group:
    """Return the solution as polynomials in time, with the names that the space-time solver gives them."""
    model, stored = job.model, solution.stored
    mesh, shapes = stored.mesh, stored.equations[0].shapes
    heat_flux = unweighted(mesh, shapes.space, stored.flux) / model.resistances[mesh.facets, None, None]
    arrays = {
        "density": stored.u,
        "temperature": stored.u + model.baseline,
        "heat_flux": heat_flux,
        "flux": stored.flux,
    }
    levels = np.array([own.level for own in stored.bodies])[mesh.bodies, None, None]
    energy = abs((shapes.apply_mass(mesh, stored.flux) * (stored.u - levels)).sum(axis=(1, 2)) @ mesh.conductivities)
    solves = [job.store.attributes(path) for path in part_paths(base, "frequencies", len(solution.band.frequencies))]
    attributes = {name: max(own[name] for own in solves) for name in ("iterations", "residual")}
    attributes |= {"change": float(np.sqrt(energy) * model.energy_unit), "initial_energy": 0.0, "far": stored.far}
    variables: Variables = {name: (BROKEN, values) for name, values in arrays.items()}
    better = solution.reference
    for name, values in (("reference", better.u), ("reference_flux", better.flux)):
        variables[name] = RICHER, better.equations[0].shapes.raised(values, shapes.richer)
    return Group(variables, attributes | {"reference_far": better.far})


def everywhere(solution: StepSolution, elements: Array | None) -> tuple[Estimate, Array]:
    """Return the estimate at the worst time and node of each element in space and time, and its error there.

    The estimate leaves out what lies just after and around a jump of the temperature, and all but some `elements` of
    the surface if those are flagged.
    """
    model, responses, mesh = solution.model, solution.responses, solution.stored.mesh
    slabs, count, spared = len(mesh.breaks) - 1, len(solution.mesh), model.discontinuities
    times = mesh.times_at(_WITHIN_A_SLAB[-1:] if mesh.is_steady else _WITHIN_A_SLAB)[:slabs].ravel()
    weights, nodes = responses.weights(times), model.space.nodes
    found = np.reshape(responses.at_all(responses.of(solution.at_nodes), weights), (5, count, len(nodes), -1))
    fluxes = responses.at_all(
        responses.of(solution.on_elements(solution.unknowns.flux, nodes.mean(axis=0)[None])), weights
    )
    local, node = solution.local.on_elements(times), found[1].argmax(axis=1)
    of_mesh, of_band, of_rounding, of_fit = found[1:].max(axis=2)
    of_band += _heated_depths(solution)[:, None] * fluxes.of_band
    parts = np.array([np.hypot(of_mesh, local), of_band, of_rounding, local, of_fit])
    parts, node = parts.reshape(5, len(mesh), -1), node.reshape(len(mesh), -1)
    whole, is_asked = parts[:2].sum(axis=0).max(axis=1), np.tile(spared.waits(times, model.end_time) == 0, count)
    parts = parts * is_asked.reshape(len(mesh), -1) * (spared.gaps(mesh) == 0)[:, None]
    parts *= 1 if elements is None else elements.repeat(slabs)[:, None]
    most_of_band = float(parts[1].max())
    every, instant = np.arange(len(mesh)), parts[:2].sum(axis=0).argmax(axis=1)
    of_mesh, of_band, of_rounding, local, _ = parts[:, every, instant]
    kinks = ripples(model, solution.stored, solution.range) if model.is_faceted else 0.0
    excused = np.minimum(of_mesh, factors.kink_share(model.degree) * kinks)
    facets = solution.facet_errors(None) + factors.FLAT_SHARE * excused.max()
    points = simplices.place(mesh.corners, nodes[node[every, instant], None])[:, 0]
    places = times.reshape(slabs, -1)[mesh.cell, instant], just_inside(mesh.corners, points)
    errors = Values(0 * of_mesh, of_mesh - excused, of_band, of_rounding, parts[4].max(axis=1))
    local = np.maximum(local - excused, 0)
    return Estimate(places, 0, errors, facets + 0 * local, local, every // slabs, most_of_band, np.empty(0)), whole


def _heated_depths(solution: StepSolution) -> Array:
    """Return (element,): the temperature below a fixed one that a unit flux makes within the band's shortest time.

    The flux on a thin strip is high and noisy, but it brings only that strip's share of the heat.
    """
    mesh, widest = solution.mesh, np.zeros(len(solution.mesh.media.body))
    np.maximum.at(widest, mesh.facets, solution.local.widths)
    depths = np.sqrt(solution.band.shortest * mesh.diffusivities)
    shares = np.minimum(solution.local.widths / np.minimum(depths, widest[mesh.facets]), 1)
    return depths * shares * solution.model.roles(mesh).fixed


def _at_points(solution: StepSolution, places: Places) -> Estimate:
    own, is_unknown = solution.estimated_at(*places), np.isnan(solution.model.given(*places))
    errors = Values(*np.multiply(own.found, is_unknown))
    return Estimate(
        places,
        len(is_unknown),
        errors,
        own.facets * is_unknown,
        own.local,
        own.nearest,
        errors.of_band.max(),
        np.empty(0),
    )


def _joined(first: Estimate, second: Estimate) -> Estimate:
    """Return the estimate at the places of both. The second has no points."""
    times, points, *rest = (
        np.concatenate(pair)
        for pair in zip(
            *([*own.places, *own.errors, own.facets, own.local, own.nearest] for own in (first, second)), strict=True
        )
    )
    errors, (facets, local, nearest) = Values(*rest[:-3]), rest[-3:]
    return Estimate(
        (times, points), first.points, errors, facets, local, nearest, max(first.of_band, second.of_band), np.empty(0)
    )


def estimate(job: FrequencyJob, base: str, solution: StepSolution, step: int) -> tuple[Estimate, Array]:
    """Return the estimate for the step's goal, and the largest error on each element in space and time."""
    goal, asked = job.goal(step), job.asked(step)
    own, on_elements = everywhere(solution, watched_elements(job, step, solution.mesh))
    if asked:
        own = _at_points(solution, asked) if goal.is_only_at_points else _joined(_at_points(solution, asked), own)
    if goal.is_only_at_points and own.points <= WATCHED:
        return own._replace(at_watched=own.errors.of_mesh), on_elements
    # The watched places stand for the worst one, wherever that is now.
    watched, worst = solution.estimated_at(*watched_places(job, base)[:2]).found.of_mesh, own.errors.of_mesh.max()
    return own._replace(at_watched=np.minimum(watched * worst / (watched.max() or 1), worst)), on_elements


def collect_indicators(
    job: FrequencyJob, base: str, solution: StepSolution, found: tuple[Estimate, Array], step: int
) -> Group:
    model, (own, on_elements), stored = job.model, found, solution.stored
    mesh, slabs = stored.mesh, len(stored.mesh.breaks) - 1
    errors = own.bars(solution)
    # An error with p half waves on an element has about this energy for each squared degree.
    energies = model.degree * mesh.measures * mesh.conductivities / np.minimum(mesh.diameters, mesh.depths)
    middles = mesh.times_at(np.array([0.5]))[:slabs, 0]
    of_data = solution.local.of_data(middles).ravel()
    sizes = {"eta": solution.local.on_elements(middles).ravel() - of_data, "oscillation": of_data}
    variables: Variables = {
        name: (ELEMENT, abs(size) * np.sqrt(energies) * model.energy_unit) for name, size in sizes.items()
    }
    totals: dict[str, Any] = {name: float(np.linalg.norm(values)) for name, (_, values) in variables.items()}
    totals["l2_error"] = None
    if model.exact:
        squares = cubature.mean_squared_errors(model.exact, mesh, stored.equations[0].shapes, stored.u) @ mesh.measures
        totals["l2_error"] = float(np.sqrt(squares) * model.l2_unit)
    in_time = stored.equations[0].shapes.raised(stored.u, solution.reference.equations[0].shapes)
    variables |= {
        "error": (ELEMENT, on_elements + abs(solution.reference.u - in_time).max(axis=(1, 2))),
        "goal_error": (("place",), own.by_goal(errors)),
    }
    totals |= {
        "error": float(errors.max()),
        "range": solution.range,
        "noise": solution.least_noise,
        "facet_error": float(own.facets.max()),
    }
    return Group(variables | faceting.weights_of(job, step, stored), totals)


def wishes(
    job: FrequencyJob,
    solution: StepSolution,
    own: Estimate,
    step: int,
    stride: float = 1.0,
    at_watched: Array | float = 0.0,
) -> Group:
    """Return what the next step should have: the `excess` of each element's error, the band, and the precision.

    A check may ask that the errors fall by a `stride`, and say by how much `at_watched` places. Where it finds none of
    those wanting, the largest estimate must take the stride.
    """
    model, base, (_, of_mesh, _, of_rounding, of_fit) = job.model, solution.base, own.errors
    asked = job.goal(step).in_degrees(solution.range) or min(
        DEFAULT_SHARE[model.physics.dim] * solution.range, of_mesh.max() / 2
    )
    digits = solution.band.digits
    # The estimate would take the error of a source's potential for that of the mesh, and refine in vain.
    while digits < model.digits and (
        max(solution.noise_at(digits) * stride, factors.noise_share(digits) * solution.cancelled)
        > _OF_INTEGRALS * asked
    ):
        digits = min(digits + 0.5, model.digits)
    noise = solution.noise_at(digits)
    room = max(asked - min(own.facets.max(), faceting.tolerated(asked, noise)) - noise, noise / 2, 1e-300)
    aim = max(
        min(AIM[model.physics.dim] * room, of_mesh.max() / stride if stride > 1 >= np.max(at_watched) else np.inf),
        of_mesh.max() / _LONGEST_STRIDE[model.physics.dim],
        1e-300,
    )
    excess = np.zeros(len(solution.mesh))
    np.maximum.at(excess, own.nearest, np.minimum(own.local, of_mesh) * np.sqrt(2) / aim)
    paths = part_paths(base, "frequencies", len(solution.band.frequencies))
    blame = abs(np.sum([job.read(path, "blame")["blame"] for path in paths], axis=0))
    excess = np.maximum(excess, excess_by_blame(blame, np.maximum(own.at_watched / aim, at_watched))) * (1 + TIE)
    # The band's error falls at least like the root of its shortest time. Within the noise, it is that of the fit.
    lacking = max(own.of_band - solution.noise, 0) / (_OF_BAND * room)
    shortening = np.clip(lacking**2, 4, _MOST_SHORTENING) if lacking > 2 or lacking > 1 and of_mesh.max() < room else 1
    if stride > 1 and of_mesh.max() < room / _UNEXPLAINED:  # the check also sees the instants that the band leaves out
        shortening = max(shortening, 10)
    shortening = float(min(shortening, solution.band.shortest / (LEAST_SHARE * model.end_time) * (1 - 1e-9)))
    grading, times = job.grading(base), np.minimum(watched_places(job, base)[0], model.end_time)
    is_lengthwise = solution.local.is_lengthwise(times, grading.is_uneven)
    cuts = grading.cuts(excess, is_lengthwise)
    needs_double = bool(of_rounding.max() * stride > _OF_ROUNDING * room)
    density, wanted = solution.band.density, of_fit.max() * stride / (_OF_FIT * room)
    if wanted > 1 and density < _MOST_DENSITY:
        density = min(max(density + np.ceil(np.log10(wanted) / _GAIN_OF_DENSITY * 2) / 2, digits), _MOST_DENSITY)
    changes = (
        shortening > 1,
        digits > solution.band.digits,
        density > solution.band.density,
        needs_double and solution.band.is_single,
    )
    attributes = {
        "count": int(sum(map(np.count_nonzero, cuts)) + sum(changes)),
        "shortest_share": solution.band.shortest / model.end_time / shortening,
        "digits": digits,
        "density": float(density),
        "needs_double": needs_double,
    }
    return Group({"excess": (_SURFACE, excess), "lengthwise": (_SURFACE, is_lengthwise.astype(np.int8))}, attributes)


def mark(job: FrequencyJob, _base: str, solution: StepSolution, found: tuple[Estimate, Array], step: int) -> Group:
    own, (variables, attributes, _) = found[0], wishes(job, solution, found[0], step)
    slabs = len(solution.stored.mesh.breaks) - 1
    order = np.argsort(-own.errors.of_mesh, kind="stable")
    if own.points < len(order):  # each element has only its worst time
        order = order[np.sort(np.unique(own.nearest[order], return_index=True)[1])]
    order = order[: max(np.count_nonzero(own.errors.of_mesh[order]), 1)]
    worst = order[np.unique(np.geomspace(1, len(order), 2 * WATCHED).astype(int) - 1)[:WATCHED]]
    variables |= {
        "element": (("marked",), np.flatnonzero(variables["excess"][1].repeat(slabs) > 1)),
        "worst": (("watched_place", "time_and_axis"), np.column_stack(own.places)[worst]),
    }
    return Group(variables, attributes)
