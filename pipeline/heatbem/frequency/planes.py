"""The planes along which a mesh in 3D is cut: where a load jumps, and beside the edges of loaded faces."""

import numpy as np

from heatbem_kernels.geometry.strips import SHARP, Plane, folds
from heatbem_kernels.numerics import simplices
from heatbem_kernels.numerics.arrays import Array, label_rows
from heatbem_kernels.numerics.quadrature import simplex_gauss

from ..model import switches
from ..model.jumps import SETTLING
from ..model.model import Model
from ..problem.data import Datum
from .histories import products

_MOST_PLANES = 4  # across one axis, or beside one edge
_MOST_RIMS = 80  # two for each edge. Cuts beside more would cross each other too often
_OF_LAYER = 0.15  # the first cut's distance, over the depth within which the temperature can change by its range
_OF_REACH = 2.5 * SETTLING**0.5  # and at least, over the depth that heat reaches: no accuracy is asked any earlier
_GROWTH = 3.0  # from one cut to the next
_SAMPLES = 20  # in each direction on a triangle


def beside_edges(model: Model, is_loaded: Array, slopes: Array) -> list[Plane]:
    """Return the planes that resolve the first instants beside the edges of loaded faces, for 1% everywhere.

    Those are convex edges, and flat ones at which a held temperature ends. Heat has then reached only a thin layer of
    the face beyond such an edge. The cuts give a box a graded grid.

    Both arrays are (facet,). The `slopes` are the scaled coefficients of exchange, and infinite for a held temperature.
    """
    surface = model.surface
    bodies = model.media.body[surface.facet]
    beyond, angles = folds(surface, bodies, model.frames)
    is_held = np.isinf(slopes[surface.facet])
    ends_held = (abs(angles) < SHARP) & is_held[beyond] & ~is_held.repeat(3)
    rims = np.flatnonzero((angles < -SHARP) & is_loaded[surface.facet[beyond]] | ends_held)
    if model.is_faceted or model.physics.steady or not 0 < len(rims) <= _MOST_RIMS:
        return []
    triangle, tip = np.divmod(rims, 3)
    gradients = simplices.gradients(surface.corners[triangle])
    inward = np.concatenate([-gradients.sum(axis=1, keepdims=True), gradients], axis=1)[np.arange(len(rims)), tip]
    inward /= np.linalg.norm(inward, axis=1, keepdims=True)
    levels = (inward * surface.corners[triangle, tip - 1]).sum(axis=1)
    reach = np.sqrt(model.end_time * model.media.diffusivities[bodies[triangle]])
    depths = np.maximum(_OF_LAYER / np.maximum(slopes[surface.facet[beyond[rims]]], 1 / reach), _OF_REACH * reach)
    planes = []
    for own in label_rows(np.column_stack([surface.facet[triangle], inward, levels]).round(9) + 0.0)[0]:
        facet = surface.facet[triangle[[own]]]
        extent = (surface.corners[surface.facet == facet] @ inward[own]).max() - levels[own]
        widths = depths[own] * _GROWTH ** np.arange(_MOST_PLANES)
        planes += [Plane(facet, inward[own], levels[own] + width) for width in widths[widths < 0.45 * extent][::-1]]
    return planes


def jump_planes(model: Model) -> list[Plane]:
    """Return the planes across which a load jumps, as at the rim of a heated patch."""
    corners, planes = model.unscaled(model.surface.corners), []
    for load in model.loads:
        patterns = [pattern for _, pattern in products(load.datum) or []]
        for axis, level in switches.across_axes(
            load.datum, simplices.bounds(corners.reshape(1, -1, 3))[0], _MOST_PLANES
        ):
            crosses = (corners[..., axis].min(axis=1) < level) & (level < corners[..., axis].max(axis=1))
            mine = np.flatnonzero(crosses & np.isin(model.surface.facet, load.facets))
            jumps = np.any([_jumps(own, corners[mine], axis, level, model.length) for own in patterns], axis=0)
            planes.append(
                Plane(model.surface.facet[mine[jumps]], np.eye(3)[axis], (level - model.origin[axis]) / model.length)
            )
    return [plane for plane in planes if len(plane.facets)]


def _jumps(pattern: Datum, corners: Array, axis: int, level: float, length: float) -> Array:
    """Return (triangle,): whether samples on the two sides of a plane differ."""
    points, sides = simplices.place(corners, simplex_gauss(2, _SAMPLES).nodes), []
    for offset in (-1e-9, 1e-9):
        points[..., axis] = level + offset * length
        values = pattern(np.zeros(()), points, simplices.normals(corners)[:, None])
        sides.append(np.broadcast_to(values, points.shape[:2]).copy())
    return (abs(sides[1] - sides[0]) > 1e-6 * abs(np.array(sides)).max(initial=0)).any(axis=1)
