"""Where points lie relative to an oriented surface of size one."""

import numpy as np
import shapely
from scipy.spatial import cKDTree

from .. import simplices
from ..arrays import Array
from ..search import close_pairs
from .surface import solid_angles

_SLIDE, _SINK = 1e-9, 1e-11


def contains(corners: Array, exterior: bool, points: Array) -> Array:
    """Whether points off the surface are in the solved region."""
    if corners.shape[2] == 2:
        outline = shapely.build_area(shapely.multilinestrings(shapely.linestrings(corners)))
        return shapely.contains_xy(outline, *points.T) != exterior
    unique, same = np.unique(points, axis=0, return_inverse=True)
    chunks = np.array_split(unique, len(unique) * len(corners) // 200_000 + 1)
    return (np.concatenate([solid_angles(corners, chunk) for chunk in chunks]) + exterior > 0.5)[same.ravel()]


def settle(corners: Array, points: Array, tolerance: float) -> tuple[Array, Array]:
    """The points, with those within `tolerance` of the surface moved just inside; and which those are.

    The potentials jump across the surface while the temperature is continuous up to it. A point slides
    onto a face and then sinks a hundredth as far, which keeps it inside even at a sharp edge.
    """
    point, simplex = close_pairs(np.stack([points, points], axis=1), simplices.bounds(corners), tolerance).T
    feet = nearest(corners[simplex], points[point])
    gaps = np.linalg.norm(feet - points[point], axis=1)
    order = np.lexsort((gaps, point))
    best = order[np.unique(point[order], return_index=True)[1]]
    best = best[gaps[best] <= tolerance]
    faces = corners[simplex[best]]
    inward = simplices.place(faces, np.array([[0.3137, 0.2793]])[:, : points.shape[1] - 1])[:, 0] - feet[best]
    inward /= np.maximum(np.linalg.norm(inward, axis=1, keepdims=True), _SLIDE)
    moved, touching = points.copy(), np.zeros(len(points), bool)
    moved[point[best]] = feet[best] + _SLIDE * inward - _SINK * simplices.normals(faces)
    touching[point[best]] = True
    return moved, touching


def nearest(corners: Array, points: Array) -> Array:
    """The point of each simplex that is nearest to each point."""
    edges = np.roll(corners, 1, axis=1) - corners
    along = ((points[:, None] - corners) * edges).sum(axis=2) / (edges**2).sum(axis=2)
    on_edges = corners + np.clip(along, 0, 1)[..., None] * edges
    feet = on_edges[np.arange(len(points)), np.linalg.norm(on_edges - points[:, None], axis=2).argmin(axis=1)]
    local = np.einsum("nkd,nd->nk", simplices.gradients(corners), points - corners[:, 0])
    above = (local >= 0).all(axis=1) & (local.sum(axis=1) <= 1)
    return np.where(above[:, None], simplices.place(corners, local[:, None])[:, 0], feet)


def on_surface(corners: Array, points: Array) -> Array:
    """The nearest point of the surface to each point."""
    centres = corners.mean(axis=1)
    reach = cKDTree(centres).query(points)[0] * (1 + 1e-9)
    found = np.empty(points.shape)
    for chunk in np.array_split(np.arange(len(points)), len(points) * len(corners) // 5_000_000 + 1):
        boxes = np.stack([points[chunk], points[chunk]], axis=1)
        point, simplex = close_pairs(boxes, simplices.bounds(corners), reach[chunk] + 1e-12).T
        candidates = nearest(corners[simplex], points[chunk][point])
        order = np.lexsort((np.linalg.norm(candidates - points[chunk][point], axis=1), point))
        found[chunk] = candidates[order[np.unique(point[order], return_index=True)[1]]]
    return found
