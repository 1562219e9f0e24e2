"""Where rays meet simplices."""

import numpy as np

from .. import simplices
from ..arrays import Array
from ..jit import jit


def first_hits(corners: Array, starts: Array, directions: Array) -> tuple[Array, Array, Array]:
    """For each ray, the first simplex that it leaves the region through; the distance, or infinity; and the weights
    (ray, corner) of the place."""
    arrays = corners[:, 0], simplices.normals(corners), simplices.gradients(corners), starts, directions
    hit, distance, local = _first_hits(*map(np.ascontiguousarray, arrays))
    return hit, distance, np.column_stack([1 - local.sum(axis=1), local])


@jit
def _first_hits(
    origins: Array, normals: Array, duals: Array, starts: Array, directions: Array
) -> tuple[Array, Array, Array]:
    count, d = starts.shape
    hit, distance, places = np.zeros(count, np.int64), np.full(count, np.inf), np.zeros((count, d - 1))
    for ray in range(count):
        for s in range(len(origins)):
            slope = height = u = v = 0.0
            for axis in range(d):
                slope += normals[s, axis] * directions[ray, axis]
                height += normals[s, axis] * (origins[s, axis] - starts[ray, axis])
            if slope < 1e-9 or not 1e-13 < height < distance[ray] * slope:
                continue
            for axis in range(d):
                arm = starts[ray, axis] + height / slope * directions[ray, axis] - origins[s, axis]
                u, v = u + duals[s, 0, axis] * arm, v + (d - 2) * duals[s, d - 2, axis] * arm
            if min(u, v, 1 - u - v) > -1e-9:
                hit[ray], distance[ray], places[ray, d - 2] = s, height / slope, v
                places[ray, 0] = u
    return hit, distance, places
