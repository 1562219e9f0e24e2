"""Error indicators in time and in space apart, from a *reference*: the solution at one degree more.

Arrays (element, 2) hold the time direction first. None of this assumes anything of the aspect ratio.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from ..discretisation.basis import Basis, basis
from ..discretisation.exchange import Conditions
from ..discretisation.mesh import Mesh
from ..discretisation.space import Shapes
from ..numerics.arrays import Array, label_rows
from ..numerics.quadrature import lobatto


class Indicators(NamedTuple):
    directed_eta: Array  # (element, 2) squared, in the energy norm
    tails: Array  # (element, 2) the largest value of the reference's highest degree
    means: Array  # (element, 2) its root mean square
    decay: Array  # (element, 2) that degree's size over the size of the one before
    lean: Array  # (element, 2) from -1 if those two degrees are all at the start of a direction, to 1 at its end
    difference: Array  # (element,) the largest between solution and reference


@cache
def _highest(own: Basis) -> Array:
    """Return (2, node, node): the projections onto a polynomial's highest degree, and onto the one below."""
    projections = []
    for size in (basis(own.dim, degree).size if degree >= 0 else 0 for degree in own.degree - np.arange(3)):
        lower = own.monomials(own.nodes)[:, :size]
        projections.append(lower @ np.linalg.solve(lower.T @ own.mass @ lower, lower.T @ own.mass))
    return -np.diff(projections, axis=0)


def _parts(shapes: Shapes, values: Array, below: int) -> list[Array]:
    """Return a broken function's part of the highest degree, or of one `below`, in each direction."""
    return [bool(shapes.time.degree) * _highest(shapes.time)[below] @ values, values @ _highest(shapes.space)[below].T]


def _mean_squares(shapes: Shapes, parts: list[Array]) -> Array:
    return np.column_stack([(shapes.time.mass @ part @ shapes.space.mass * part).sum(axis=(1, 2)) for part in parts])


def _largest(shapes: Shapes, values: Array) -> Array:
    times = lobatto(max(2 * shapes.time.degree + 1, 2)).nodes
    nodes = basis(shapes.space.dim, 2 * shapes.space.degree).nodes
    return abs(shapes.at(values, times, nodes)).max(axis=(1, 2))


def widths(mesh: Mesh) -> Array:
    """Return (element, 2): the widths √h_t and h_x, but no more than heat has spread."""
    if mesh.is_steady:
        return np.outer(mesh.diameters, [1, 1])
    return np.column_stack(
        [mesh.depths, np.minimum(mesh.diameters, 4 * np.sqrt(mesh.times[:, 1] * mesh.diffusivities))]
    )


def directional_indicators(mesh: Mesh, shapes: Shapes, u: Array, reference: Array) -> Indicators:
    """Return the indicators in time and in space, and what else the reference ũ tells of the error.

    They are η_t² = 2 ‖(1 - Π_t) ũ‖² / √h_t and η_x² = (p_x + 1)² ‖(1 - Π_x) ũ‖² / h_x.
    """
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
    """Return the indicators `of_u` with the error of an unknown flux added.

    The `defect` gives the size of that error, and the reference `flux` gives its shape.
    """
    none = np.zeros((len(mesh), *shapes.sizes))
    size, shape = (directional_indicators(mesh, shapes, none, values) for values in (defect, flux))
    leads = size.tails > of_u.tails
    return Indicators(
        of_u.directed_eta + 4 * size.directed_eta,
        of_u.tails + size.tails,
        of_u.means + size.means,
        np.where(leads, shape.decay, of_u.decay),
        np.where(leads, shape.lean, of_u.lean),
        of_u.difference + size.difference,
    )


def smoothness(shapes: Shapes, decay: Array) -> Array:
    """Return (element, 2): the α for which s^α has this `decay`, but at least the ½ of a flux that is switched on.

    Its Legendre coefficients n + 1 and n, less their factors 2n + 1, have the ratio (n - α) / (n + 2 + α).
    """
    degrees = np.array([shapes.time.degree, shapes.space.degree])
    ratio = decay * np.sqrt((2 * degrees + 1) / (2 * degrees + 3))
    return np.maximum((degrees - ratio * (degrees + 2)) / (1 + ratio), 0.5)


def jumps_at_start(mesh: Mesh, shapes: Shapes, u: Array, inherited: Array) -> Array:
    """Return (element,): by how much u jumps at its start, beyond the error `inherited` from the element before.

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
    """Return (element, 2): how much each direction is to blame for what a projected flux misses; the larger is one."""
    sizes = np.sqrt(_mean_squares(shapes, _parts(shapes, flux, 0)) + _mean_squares(shapes, _parts(shapes, flux, 1)))
    return (sizes + 1e-300) / (sizes.max(axis=1, keepdims=True) + 1e-300) * [bool(shapes.time.degree), 1]


def warming(mesh: Mesh, shapes: Shapes) -> Array:
    """Return (element, 2): the temperature made by a unit flux that is orthogonal to a direction's polynomials."""
    return widths(mesh) / [shapes.time.size + 1, 2 * shapes.space.degree + 4]


def missed_temperatures(mesh: Mesh, shapes: Shapes, flux: Array, largest: Array) -> Array:
    """Return (element, 2): the temperature made by what a projected flux misses, from the `largest` value of that."""
    return largest[:, None] * rough_directions(shapes, flux) * warming(mesh, shapes)


def missed_by_conditions(mesh: Mesh, shapes: Shapes, data: Conditions, largest: Conditions, zero: float) -> Array:
    """Return (element, 2, 2): the temperature that the projections of all data miss, in time and in space.

    Of the two kinds along the middle axis, the second is for each degree by which u differs from the ambient.
    """
    q, h, e, a, g = (
        size[:, None] * rough_directions(shapes, values) for values, size in zip(data, largest, strict=True)
    )
    tops = Conditions(
        *(abs(values).max(axis=(1, 2))[:, None] + size[:, None] for values, size in zip(data, largest, strict=True))
    )
    radiating = 4 * (zero + tops.ambient) ** 3
    slope, rises = tops.convection + radiating * tops.emissivity, warming(mesh, shapes)
    rises = rises / (1 + rises * np.maximum(data.convection.min(axis=(1, 2)), 0)[:, None])
    return np.stack([g + rises * (q + slope * a), rises * (h + radiating * e)], axis=1)


def slope_changes(data: Conditions, u: Array, jumps: Array, zero: float) -> Array:
    """Return (element,): by what share the slope of the exchange changes if u is off by its `jumps`; at most one.

    Under a linear law, the error of a jump has no mean, and so it fades fast. This share of it is a net heat. A thin
    wall ties its far side to the one that radiates, so every element counts with the most curved law of all.
    """
    h, e = (np.maximum(values.mean(axis=(1, 2)), 0) for values in (data.convection, data.emissivity))
    start = abs(zero + u[:, 0]).max(axis=1)
    return np.minimum(jumps * (6 * e * start**2 / (h + 4 * e * start**3 + 1e-300)).max(), 1)


def from_residuals(mesh: Mesh, eta: Array) -> Array:
    """Return the temperature that the residual makes on each parabolic element.

    It is a guide for a step that has no reference.
    """
    return eta * np.sqrt(mesh.diameters / mesh.measures)
