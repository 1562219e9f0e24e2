"""When and where a fixed or starting temperature jumps. No accuracy is promised just after or around those."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from heatbem_kernels.adaptivity import influence
from heatbem_kernels.discretisation.cubature import Evaluate
from heatbem_kernels.discretisation.mesh import Mesh
from heatbem_kernels.geometry.media import partners, swapped, twins
from heatbem_kernels.numerics import simplices
from heatbem_kernels.numerics.arrays import Array, expand

from .loads import Load
from .scaling import Scaled
from .start import Start

SETTLING, VICINITY = 1e-3, 1e-2  # the shares of the time span and of the body's size that are left out
_STEP = 1e-5  # of the data's range: a smaller difference is no jump
_MOST_VALUES = 100_000  # taken on either side of a datum's switches; a narrow spot needs many places


class Discontinuities(NamedTuple):
    times: Array  # sorted
    places: Array  # (point, d); along a line, a few in each vicinity
    abrupt: Array  # (facet,) whether its temperature may jump in time
    meetings: Array  # (pair, 2) facets whose fixed temperatures differ where they meet

    def waits(self, times: Array, span: float) -> Array:
        """Return how long it is from each of these times until accuracy is asked, in a time span of this length."""
        last = np.append(-np.inf, self.times)[np.searchsorted(self.times, times * (1 - 1e-12))]
        return np.maximum(last + SETTLING * span - times, 0)

    def is_met_by_another(self, facets: Array) -> bool:
        """Return whether these facets meet another fixed temperature. The heat flow through them is then infinite."""
        return bool((np.isin(self.meetings, facets).sum(axis=1) == 1).any())

    def fading(self, mesh: Mesh) -> Array:
        """Return (element, 2): the share of each one's error that reaches a time and place where accuracy is asked."""
        return influence.fading(mesh, self.waits(mesh.times[:, 1], mesh.breaks[-1]), self.gaps(mesh))

    def gaps(self, mesh: Mesh) -> Array:
        """Return each element's distance to where accuracy is asked."""
        if len(self.places) == 0:
            return np.zeros(len(mesh))
        farthest = cKDTree(self.places).query(mesh.columns.corners)[0].max(axis=1)
        gaps = np.maximum(VICINITY - farthest, 0) * (simplices.diameters(mesh.columns.corners) < 2 * VICINITY)
        return gaps[mesh.columns.column]


def discontinuities(body: Scaled, starts: list[Start], fixed: list[Load]) -> Discontinuities:
    times = list[float]()
    places = [np.empty((0, body.physics.dim))]
    size = float(np.ptp([start.range for start in starts]))
    samples = [body.boundary_samples(4000, load.facets) for load in fixed]
    values = [load.function.evaluate(*at) for load, at in zip(fixed, samples, strict=True)]
    least, geometry = _STEP * max([size, *(abs(found).max() for found in values)]), body.physics.geometry

    def at_start(points: Array, bodies: Array) -> Array:
        found = np.zeros(len(points))
        for index in np.unique(bodies):
            found[bodies == index] = starts[index](points[bodies == index, 0, 0])
        return found

    for start in starts:
        if start.variation:
            own = body.boundary_samples(4000, start.solid.surface.facet)
            found = _within_facets(body, start.variation.trace.evaluate, *own, least)
            times, places = times + [0.0] * bool(len(found)), [*places, found] if fixed else places
    abrupt = np.zeros(len(geometry.body), bool)
    if body.media.bonded.any():
        _, points, facets = body.boundary_samples(4000, np.flatnonzero(body.media.bonded))
        abrupt[
            facets[abs(at_start(points, geometry.body[facets]) - at_start(points, geometry.facing[facets])) > least]
        ] = True
        times += [0.0] * bool(abrupt.any())
    for load, (when, points, facets) in zip(fixed, samples, strict=True):
        evaluate, breaks, abrupt[load.facets] = load.function.evaluate, load.function.breaks, True
        first = evaluate(0 * when + 1e-15 * body.end_time, points, facets).ravel()
        before = at_start(points, geometry.body[facets])
        if body.physics.past:
            last = body.end_time * (1 - 1e-12) * (body.physics.past == "periodic")
            before = evaluate(0 * when + last, points, facets).ravel()
        if abs(first - before).max() > least:
            times.append(0.0)
        few = slice(max(_MOST_VALUES // (len(breaks) + 1), 100) if load.function.by_facet else 1)
        before, after = (
            evaluate(0 * when[few] + (breaks * (1 + side))[:, None], points[few], facets[few])
            for side in (-1e-12, 1e-12)
        )
        times += breaks[(abs(after - before) > least).any(axis=(0, 2))].tolist() if load.function.in_time else []
        if load.function.in_space:
            places.append(_within_facets(body, evaluate, when, points, facets, least))
    meetings, facets = _between_facets(body, fixed, least)
    return Discontinuities(np.unique(times), np.concatenate([*places, meetings]), abrupt, facets)


def _within_facets(body: Scaled, evaluate: Evaluate, times: Array, points: Array, facets: Array, least: float) -> Array:
    """Return the places where a temperature jumps within a facet. A jump that moves has no place.

    They are found by halving the way between samples on one simplex.
    """
    order = np.argsort(facets, kind="stable")
    pairs = np.array([order[:-1], order[1:]])[:, np.diff(facets[order]) == 0]
    a, b, times, facets = points[pairs[0]], points[pairs[1]], times[pairs[0]], facets[pairs[0]]

    def at(places: Array, when: Array = times) -> Array:
        return np.broadcast_to(evaluate(when, places, facets), when.shape)[..., None]

    for _ in range(32):
        middle = at((a + b) / 2)
        in_first = abs(middle - at(a)) > abs(middle - at(b))
        a, b = np.where(in_first, a, (a + b) / 2), np.where(in_first, (a + b) / 2, b)
    steps = np.minimum(abs(at(a) - at(b)), abs(at(a, 0.999 * times) - at(b, 0.999 * times)))
    return a[steps.ravel() > max(least, 1e-3 * np.ptp(at(a)) if len(a) else 0), 0, 0]


def _between_facets(body: Scaled, fixed: list[Load], least: float) -> tuple[Array, Array]:
    """Return points along the rims between different fixed temperatures, and the pairs of facets that meet there."""
    surface, d = body.surface, body.physics.dim
    load_of = np.full(surface.facet.max() + 1, -1)
    for index, load in enumerate(fixed):
        load_of[load.facets] = index
    sites = body.media.sites(surface.facet, surface.simplices, twins(surface.simplices), swapped(d))
    rims, names = (
        np.stack([ends, np.roll(ends, d - 2, axis=1)], axis=2).reshape(-1, 2) for ends in (surface.simplices, sites)
    )
    held = np.flatnonzero(np.repeat(load_of[surface.facet] >= 0, d))
    other = partners(np.sort(names[held], axis=1))
    sides = np.column_stack([held, held[other]])[other > np.arange(len(held))]
    sides = sides[np.diff(surface.facet[sides // d])[:, 0] != 0]
    facets, (a, b) = surface.facet[sides // d], surface.vertices[rims[sides[:, 0]].T]
    counts = np.ceil(np.linalg.norm(b - a, axis=1) / (VICINITY / 3)).astype(np.int64) + 1
    rim, step = expand(0 * counts, counts)
    points = a[rim] + (step / np.maximum(counts - 1, 1)[rim])[:, None] * (b - a)[rim]
    values, times = np.zeros((2, len(rim), 16)), body.end_time * (np.arange(16)[:, None] + 0.61) / 16
    for side in (0, 1):
        # Just within its own simplex, since a formula may switch on the rim itself.
        inside = points + 1e-9 * (surface.corners[sides[rim, side] // d].mean(axis=1) - points)
        for index, load in enumerate(fixed):
            if len(mine := np.flatnonzero(load_of[facets[rim, side]] == index)):
                when = np.tile(times, (len(mine), 1, 1))
                found = load.function.evaluate(when, inside[mine, None, None], facets[rim[mine], side])
                values[side, mine] = np.broadcast_to(found, when.shape)[..., 0]
    differs = (abs(values[0] - values[1]) > least).any(axis=1)
    return points[differs], np.unique(facets[rim[differs]], axis=0)
