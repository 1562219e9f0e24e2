"""Where points lie relative to an oriented surface of size one."""

import numpy as np
import shapely
from scipy.spatial import cKDTree

from ..numerics import simplices
from ..numerics.arrays import Array
from ..numerics.search import close_pairs
from . import rings
from .surface import solid_angles

_SLIDE, _SINK = 1e-9, 1e-11


def contains(corners: Array, exterior: bool, points: Array, is_ring: bool = False) -> Array:
    """Return whether points off the surface are in the solved region. A ring is on both sides of its axis."""
    if corners.shape[2] == 2:
        corners = rings.section(corners) if is_ring else corners
        outline = shapely.build_area(shapely.multilinestrings(shapely.linestrings(corners)))
        return shapely.contains_xy(outline, *points.T) != exterior
    unique, same = np.unique(points, axis=0, return_inverse=True)
    chunks = np.array_split(unique, len(unique) * len(corners) // 200_000 + 1)
    return (np.concatenate([solid_angles(corners, chunk) for chunk in chunks]) + exterior > 0.5)[same.ravel()]


def settle(corners: Array, points: Array, tolerance: float) -> tuple[Array, Array]:
    """Return the points, with those within `tolerance` of the surface moved just inside; and which those are.

    The potentials jump across the surface while the temperature is continuous up to it. A point slides
    onto a face and then sinks a hundredth as far, which keeps it inside even at a sharp edge.
    """
    point, simplex, feet = touched(corners, points, tolerance)
    moved, touching = points.copy(), np.zeros(len(points), bool)
    moved[point], touching[point] = just_inside(corners[simplex], feet), True
    return moved, touching


def just_inside(corners: Array, feet: Array) -> Array:
    """Return a point of each simplex, moved as `settle` moves it."""
    inward = simplices.place(corners, np.array([[0.3137, 0.2793]])[:, : feet.shape[1] - 1])[:, 0] - feet
    inward /= np.maximum(np.linalg.norm(inward, axis=1, keepdims=True), _SLIDE)
    return feet + _SLIDE * inward - _SINK * simplices.normals(corners)


def touched(corners: Array, points: Array, reach: Array | float) -> tuple[Array, Array, Array]:
    """Return the points within `reach` of a simplex; the nearest simplex to each; and the nearest point of that."""
    point, simplex = close_pairs(np.stack([points, points], axis=1), simplices.bounds(corners), reach).T
    feet = nearest(corners[simplex], points[point])
    gaps = np.linalg.norm(feet - points[point], axis=1)
    order = np.lexsort((gaps, point))
    best = order[np.unique(point[order], return_index=True)[1]]
    best = best[gaps[best] <= np.broadcast_to(reach, len(points))[point[best]]]
    return point[best], simplex[best], feet[best]


def nearest(corners: Array, points: Array) -> Array:
    """Return the point of each simplex that is nearest to each point."""
    edges = np.roll(corners, 1, axis=1) - corners
    along = ((points[:, None] - corners) * edges).sum(axis=2) / (edges**2).sum(axis=2)
    on_edges = corners + np.clip(along, 0, 1)[..., None] * edges
    feet = on_edges[np.arange(len(points)), np.linalg.norm(on_edges - points[:, None], axis=2).argmin(axis=1)]
    local = np.einsum("nkd,nd->nk", simplices.gradients(corners), points - corners[:, 0])
    above = (local >= 0).all(axis=1) & (local.sum(axis=1) <= 1)
    return np.where(above[:, None], simplices.place(corners, local[:, None])[:, 0], feet)


def on_surface(corners: Array, points: Array) -> Array:
    """Return the nearest point of the surface to each point."""
    reach = cKDTree(corners.mean(axis=1)).query(points)[0] * (1 + 1e-9) + 1e-12
    chunks = np.array_split(np.arange(len(points)), len(points) * len(corners) // 5_000_000 + 1)
    return np.concatenate([touched(corners, points[chunk], reach[chunk])[2] for chunk in chunks])
