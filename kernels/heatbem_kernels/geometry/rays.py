"""Where rays meet simplices."""

import numpy as np

from ..jit import jit
from ..numerics import simplices
from ..numerics.arrays import Array
from .media import components
from .surface import Surface


def first_hits(corners: Array, starts: Array, directions: Array) -> tuple[Array, Array, Array]:
    """Return the first simplex through which each ray leaves the region.

    Also returns the distance, or infinity, and the weights (ray, corner) of the place.
    """
    arrays = corners[:, 0], simplices.normals(corners), simplices.gradients(corners), starts, directions
    hit, distance, local = _first_hits(*map(np.ascontiguousarray, arrays))
    return hit, distance, np.column_stack([1 - local.sum(axis=1), local])


def deepest_bore(surface: Surface) -> float:
    """Return about the largest length over width among the hollows of a body.

    A slot counts as many bores side by side.
    """
    corners, ends = surface.corners, surface.simplices
    widths = first_hits(corners[:, ::-1], corners.mean(axis=1), simplices.normals(corners))[1]
    narrow = np.flatnonzero(widths < 0.2 * surface.size)
    hollow = components(len(surface.vertices), ends[narrow], np.roll(ends[narrow], 1, axis=1))[ends[narrow, 0]]
    areas = simplices.measures(corners[narrow])
    totals, volumes = np.bincount(hollow, areas), np.bincount(hollow, areas * widths[narrow])
    return float((totals**3 / (np.pi * volumes**2 + 1e-300)).max(initial=0))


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
