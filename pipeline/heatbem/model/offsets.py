"""How far the true surface lies from the facets that stand for it."""

import numpy as np

from heatbem_kernels.geometry.nearest import Triangles
from heatbem_kernels.numerics import simplices
from heatbem_kernels.numerics.arrays import Array

from .scaling import Scaled


def offsets(whole: Scaled, points: Array, facets: Array) -> Array:
    """Return (n, m): the scaled distance along the outward normal, from scaled points (n, m, d) on these facets."""
    geometry, found = whole.physics.geometry, np.zeros(points.shape[:2])
    for shape, mine in geometry.rounds_of(facets):
        found[mine] = shape.side * (shape.radius - shape.polar(whole.unscaled(points[mine]))[0][..., 0]) / whole.length
    if geometry.stand_in and geometry.drawn:
        reach, normals = 2 * geometry.stand_in.offsets.max() / whole.length, simplices.normals(whole.surface.corners)
        for solid in whole.solids:
            mine = (geometry.stand_in.offsets[facets] > 0) & (geometry.body[facets] == solid.index)
            drawn = Triangles(whole.scaled(geometry.drawn.surface_of(solid.index).corners))
            feet = drawn.nearest(points[mine].reshape(-1, 3), reach)[1].reshape(points[mine].shape)
            found[mine] = np.einsum("nmd,nd->nm", feet - points[mine], normals[facets[mine]])
    return found
