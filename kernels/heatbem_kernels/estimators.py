"""Error indicators in time and in space apart, from a *reference*: the solution at one degree more.

Arrays (element, 2) hold the time direction first. None of this assumes anything of the aspect ratio.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from .arrays import Array, label_rows
from .basis import Basis, basis
from .bodies import body_at
from .conditions import Conditions
from .forecast import Forecast
from .integrals.point import distance, in_frame, shape_of
from .jit import jit
from .mesh import Mesh
from .quadrature import lobatto
from .space import Jumps, Shapes

POINT_SAFETY = (3.0, 4.0)
"""The error at a point over its difference to the reference. At a re-entrant corner, an error like p^(-4/3) falls by
only a third with one more degree. The second is for mixed conditions: where they change, it is like 1/p, a quarter."""

JUMP_SHARE = 0.9
"""Of the boundary solution's error, the share that reaches the temperature: ½ on a flat side, and 0.9 in a wedge."""


_DEFECT = 1.0


class Indicators(NamedTuple):
    directed_eta: Array  # (element, 2) squared, in the energy norm
    tails: Array  # (element, 2) the largest value of the reference's highest degree
    means: Array  # (element, 2) its root mean square
    decay: Array  # (element, 2) that degree's size over the size of the one before
    lean: Array  # (element, 2) from -1 if those two degrees are all at the start of a direction, to 1 at its end
    difference: Array  # (element,) the largest between solution and reference


@cache
def _highest(own: Basis) -> Array:
    """(2, node, node): the parts of a polynomial that have the highest degree and the one below, orthogonally."""
    projections = []
    for size in (basis(own.dim, degree).size if degree >= 0 else 0 for degree in own.degree - np.arange(3)):
        lower = own.monomials(own.nodes)[:, :size]
        projections.append(lower @ np.linalg.solve(lower.T @ own.mass @ lower, lower.T @ own.mass))
    return -np.diff(projections, axis=0)


def _parts(shapes: Shapes, values: Array, below: int) -> list[Array]:
    """A broken function's part of the highest degree, or of one `below`, in each direction."""
    return [bool(shapes.time.degree) * _highest(shapes.time)[below] @ values, values @ _highest(shapes.space)[below].T]


def _mean_squares(shapes: Shapes, parts: list[Array]) -> Array:
    return np.column_stack([(shapes.time.mass @ part @ shapes.space.mass * part).sum(axis=(1, 2)) for part in parts])


def _largest(shapes: Shapes, values: Array) -> Array:
    times = lobatto(max(2 * shapes.time.degree + 1, 2)).nodes
    nodes = basis(shapes.space.dim, 2 * shapes.space.degree).nodes
    return abs(shapes.at(values, times, nodes)).max(axis=(1, 2))


def widths(mesh: Mesh) -> Array:
    """(element, 2): √h_t and h_x, but no farther than heat has spread."""
    if mesh.is_steady:
        return np.outer(mesh.diameters, [1, 1])
    return np.column_stack(
        [mesh.depths, np.minimum(mesh.diameters, 4 * np.sqrt(mesh.times[:, 1] * mesh.diffusivities))]
    )


def directional_indicators(mesh: Mesh, shapes: Shapes, u: Array, reference: Array) -> Indicators:
    """η_t² = 2 ‖(1 - Π_t) ũ‖² / √h_t and η_x² = (p_x + 1)² ‖(1 - Π_x) ũ‖² / h_x, and what else ũ tells."""
    richer, parts, lower = shapes.richer, _parts(shapes.richer, reference, 0), _parts(shapes.richer, reference, 1)
    squares = _mean_squares(richer, parts)
    weights = np.column_stack([2 / mesh.depths, (shapes.space.degree + 1) ** 2 / mesh.diameters])
    ends = [abs(parts[0] + lower[0])[:, [0, -1]].max(axis=2), abs(parts[1] + lower[1])[:, :, [0, -1]].max(axis=1)]
    decay = np.sqrt(squares / np.maximum(_mean_squares(richer, lower), 1e-300))
    return Indicators(
        squares * weights * (mesh.measures * mesh.conductivities)[:, None],
        np.column_stack([_largest(richer, part) for part in parts]),
        np.sqrt(squares),
        decay,
        np.column_stack([(both[:, 1] - both[:, 0]) / (both.sum(axis=1) + 1e-300) for both in ends]),
        _largest(richer, shapes.raised(u, richer) - reference),
    )


def with_flux(of_u: Indicators, mesh: Mesh, shapes: Shapes, flux: Array, defect: Array) -> Indicators:
    """Where the flux is unknown too. The `defect` has the size of its error, and the reference `flux` the shape."""
    none = np.zeros((len(mesh), *shapes.sizes))
    size, shape = (directional_indicators(mesh, shapes, none, values) for values in (defect, flux))
    leads = size.tails > of_u.tails
    return Indicators(
        of_u.directed_eta + 4 * size.directed_eta,
        of_u.tails + _DEFECT * size.tails,
        of_u.means + _DEFECT * size.means,
        np.where(leads, shape.decay, of_u.decay),
        np.where(leads, shape.lean, of_u.lean),
        of_u.difference + _DEFECT * size.difference,
    )


def smoothness(shapes: Shapes, decay: Array) -> Array:
    """(element, 2): the α for which s^α has this `decay`, but at least the ½ of a flux that is switched on.

    Its Legendre coefficients n + 1 and n, less their factors 2n + 1, have the ratio (n - α) / (n + 2 + α).
    """
    degrees = np.array([shapes.time.degree, shapes.space.degree])
    ratio = decay * np.sqrt((2 * degrees + 1) / (2 * degrees + 3))
    return np.maximum((degrees - ratio * (degrees + 2)) / (1 + ratio), 0.5)


def jumps_at_start(mesh: Mesh, shapes: Shapes, u: Array, inherited: Array) -> Array:
    """(element,): by how much u jumps at its start, beyond the error `inherited` from the element before.

    The temperature does not jump. So this shows a spike that fades too fast for any polynomial to notice.
    """
    jumps, (earlier, later) = np.zeros(len(mesh)), mesh.successions()
    is_inner = mesh.simplex[earlier] > mesh.simplex[later]  # children are numbered after their parents
    inner, outer = np.where(is_inner, earlier, later), np.where(is_inner, later, earlier)
    before, after = u[earlier, -1], u[later, 0]
    first, pair = label_rows(np.column_stack([mesh.simplex[outer], mesh.simplex[inner]]))
    restriction = shapes.restriction(mesh[outer[first]].corners, mesh[inner[first]].corners)[pair]
    wide = np.einsum("nij,nj->ni", restriction, np.where(is_inner[:, None], after, before))
    steps = abs(wide - np.where(is_inner[:, None], before, after)).max(axis=1)
    np.maximum.at(jumps, later, steps - inherited[earlier])
    return jumps


def rough_directions(shapes: Shapes, flux: Array) -> Array:
    """(element, 2): how much each direction is to blame for what a projected flux misses; the larger is one."""
    sizes = np.sqrt(_mean_squares(shapes, _parts(shapes, flux, 0)) + _mean_squares(shapes, _parts(shapes, flux, 1)))
    return (sizes + 1e-300) / (sizes.max(axis=1, keepdims=True) + 1e-300) * [bool(shapes.time.degree), 1]


def _warming(mesh: Mesh, shapes: Shapes) -> Array:
    """(element, 2): the temperature that a unit flux makes, if it is orthogonal to that direction's polynomials."""
    return widths(mesh) / [shapes.time.size + 1, 2 * shapes.space.degree + 4]


def missed_temperatures(mesh: Mesh, shapes: Shapes, flux: Array, largest: Array) -> Array:
    """(element, 2): the temperature made by what a projected flux misses, from the `largest` value of that."""
    return largest[:, None] * rough_directions(shapes, flux) * _warming(mesh, shapes)


def missed_by_conditions(mesh: Mesh, shapes: Shapes, data: Conditions, largest: Conditions, zero: float) -> Array:
    """(element, 2, 2): the same of all data. The second is for each degree by which u differs from the ambient."""
    q, h, e, a, g = (
        size[:, None] * rough_directions(shapes, values) for values, size in zip(data, largest, strict=True)
    )
    tops = Conditions(
        *(abs(values).max(axis=(1, 2))[:, None] + size[:, None] for values, size in zip(data, largest, strict=True))
    )
    radiating = 4 * (zero + tops.ambient) ** 3
    slope, warming = tops.convection + radiating * tops.emissivity, _warming(mesh, shapes)
    warming = warming / (1 + warming * np.maximum(data.convection.min(axis=(1, 2)), 0)[:, None])
    return np.stack([g + warming * (q + slope * a), warming * (h + radiating * e)], axis=1)


def from_residuals(mesh: Mesh, eta: Array) -> Array:
    """(element,): the temperature that the residual makes on a parabolic element; a guide where no reference is."""
    return eta * np.sqrt(mesh.diameters / mesh.measures)


class Influence(NamedTuple):
    hidden: Array  # (point,) the largest hidden error that reaches it
    strongest: Array  # (point,) the largest error that any one element sends to it
    sent: Array  # (element, 2) the largest that it sends to any point, as a multiple of that point's allowance


def influence(
    mesh: Mesh, forecast: Forecast, jumps: Jumps, times: Array, points: Array, allowances: Array | float = 1.0
) -> Influence:
    """A model of how the elements' errors fade on their way to points. Without `jumps`, they also act backwards."""
    sizes = forecast.hidden + forecast.from_data, 2 * forecast.means + forecast.from_data, forecast.at_start
    carries = forecast.singular[:, 1:].any(axis=1) if mesh.dim == 2 else forecast.smoothness[:, 1] < 1
    elements = (
        mesh.columns.corners,
        mesh.columns.start,
        mesh.times,
        widths(mesh) ** 2,
        mesh.diffusivities,
        mesh.conductivities,
        *map(np.ascontiguousarray, sizes),
    )
    there = mesh.media.conductivities[body_at(mesh.forest, points)]
    return Influence(
        *_influence(*elements, carries, not jumps, times, points, there, np.full(len(times), allowances, float))
    )


def fading(mesh: Mesh, waits: Array, gaps: Array) -> Array:
    """(element, 2): the share of an element's error that is left so long after its end, or so far from it."""
    shares, spared = np.ones((len(mesh), 2)), np.flatnonzero((waits > 0) | (gaps > 0))
    if len(mine := mesh[spared]):
        away = np.maximum(waits[spared] * mine.diffusivities, gaps[spared] ** 2)
        shares[spared] = 1 / (1 + _FADING * away[:, None] / widths(mine) ** 2)
    return shares


_FADING = 16.0  # an error has about four half waves on an element, and fades over one of them


@jit
def _influence(
    corners: Array, start: Array, spans: Array, squared_widths: Array, paces: Array, conductivities: Array,
    hidden: Array, whole: Array, at_start: Array, carries: Array, backwards: bool,
    times: Array, points: Array, there: Array, allowances: Array,
) -> tuple[Array, Array, Array]:  # fmt: skip
    """The error of an element at a singular place `carries` far. On its way, it may find the quickest body.

    A poor conductor hardly moves a good one; `there` is the conductivity at each point.
    """
    arriving, strongest, sent = np.zeros(len(times)), np.zeros(len(times)), np.zeros(whole.shape)
    for column in range(len(corners)):
        shape = shape_of(corners[column])
        for p in range(len(times)):
            square = distance(in_frame(corners[column], points[p]), shape) ** 2
            for e in range(start[column], start[column + 1]):
                elapsed, duration = times[p] - spans[e, 0], spans[e, 1] - spans[e, 0]
                if elapsed <= 0 and not backwards:
                    continue
                elapsed = elapsed if elapsed > 0 else duration - elapsed
                waited = max(elapsed - duration, 0.0)
                away = square + waited  # the parabolic distance, squared
                reached = 1 / (1 + square / (16 * max(elapsed, duration))) ** 8
                reached *= min(4 * conductivities[e] / there[p], 1.0)
                in_time = 1 / (1 + _FADING * away * paces[e] / squared_widths[e, 0])
                in_space = 1 / (1 + _FADING * (square + waited * paces[e]) / squared_widths[e, 1])
                brief = 1 / math.sqrt(1 + away / duration)  # a short element moves little heat
                early = at_start[e] / (1 + _FADING * elapsed / duration) / (1 + square / elapsed) ** 2
                near = max(hidden[e, 0] * in_time**2, early * in_time), hidden[e, 1] * in_space**1.5 * brief
                far = in_time * math.sqrt(in_time), brief * in_space ** (0.35 if carries[e] else 1.0)
                for direction in range(2):
                    arriving[p] = max(arriving[p], reached * near[direction])
                    error = reached * max(near[direction], far[direction] * whole[e, direction])
                    strongest[p] = max(strongest[p], error)
                    sent[e, direction] = max(sent[e, direction], error / allowances[p])
    return arriving, strongest, sent
