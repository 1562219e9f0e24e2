"""Geometry of segments in the plane and triangles in space, given by corners (n, d, d).

Normals point out of the solved region: to the right of a segment, and by the right-hand rule on a triangle.
"""

import numpy as np

from .arrays import Array


def area_vectors(corners: Array) -> Array:
    edges = corners[:, 1:] - corners[:, :1]
    if corners.shape[2] == 2:
        return np.column_stack([edges[:, 0, 1], -edges[:, 0, 0]])
    return np.cross(edges[:, 0], edges[:, 1]) / 2


def measures(corners: Array) -> Array:
    return np.linalg.norm(area_vectors(corners), axis=1)


def normals(corners: Array) -> Array:
    vectors = area_vectors(corners)
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def diameters(corners: Array) -> Array:
    return np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).max(axis=1)


def cone_volumes(corners: Array) -> Array:
    """Return the signed volumes of the cones to the origin. Over a closed surface they sum to what it encloses."""
    return np.einsum("nd,nd->n", area_vectors(corners), corners[:, 0]) / corners.shape[2]


def depth(corners: Array) -> float:
    """Return the volume over the area of a closed surface. It is negative if the surface faces inwards."""
    return float(cone_volumes(corners).sum() / measures(corners).sum())


def variance(corners: Array) -> float:
    """Return the mean squared distance from the centroid, within a closed surface."""
    d, corners = corners.shape[2], corners - corners[0, 0]
    sums, volumes = corners.sum(axis=1), cone_volumes(corners)
    squares = ((corners**2).sum(axis=(1, 2)) + (sums**2).sum(axis=1)) / ((d + 1) * (d + 2))
    return float(np.average(squares, weights=volumes) - (np.average(sums / (d + 1), 0, volumes) ** 2).sum())


def gradients(corners: Array) -> Array:
    """Return (n, d - 1, d): the surface gradient of each reference coordinate."""
    edges = corners[:, 1:] - corners[:, :1]
    if corners.shape[2] == 2:
        return edges / (edges**2).sum(axis=2, keepdims=True)
    twice = np.cross(edges[:, 0], edges[:, 1])
    twice /= (twice**2).sum(axis=1, keepdims=True)
    return np.stack([np.cross(edges[:, 1], twice), np.cross(twice, edges[:, 0])], axis=1)


def place(corners: Array, nodes: Array) -> Array:
    """Return the points (n, m, d) of reference nodes (m, d - 1) or (n, m, d - 1) on each simplex."""
    return corners[:, :1] + nodes @ (corners[:, 1:] - corners[:, :1])


def bounds(points: Array) -> Array:
    """Return (n, 2, d): the box around each set of points (n, m, d)."""
    return np.stack([points.min(axis=1), points.max(axis=1)], axis=1)


def split(corners: Array, middle: Array) -> Array:
    """Return both children (n, 2, ...) of a bisection between corners 0 and 1, orientation kept.

    Corners may be coordinates or vertex numbers. A triangle's new vertex comes last, so its next
    bisection is of the edge opposite: newest-vertex bisection.
    """
    a, b = corners[:, 0], corners[:, 1]
    if corners.shape[1] == 2:
        children = [(a, middle), (middle, b)]
        return np.stack([np.stack(child, axis=1) for child in children], axis=1)
    c = corners[:, 2]
    return np.stack([np.stack([c, a, middle], axis=1), np.stack([b, c, middle], axis=1)], axis=1)


def longest_edge_first(corners: Array) -> Array:
    """Return (n, d): the rotation of each simplex's corners that puts its longest edge first."""
    count, d = corners.shape[:2]
    if d == 2:
        return np.tile([0, 1], (count, 1))
    lengths = np.linalg.norm(np.roll(corners, -1, axis=1) - corners, axis=2)
    first = np.argmax(lengths >= lengths.max(axis=1, keepdims=True) * (1 - 1e-6), axis=1)
    return (first[:, None] + np.arange(3)) % 3
