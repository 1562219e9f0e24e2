"""A body of revolution: a plane outline that is turned about the y axis, so that x is the radius.

A segment stands for a band around the axis. One on the axis stands for nothing, and is in no mesh.
"""

import numpy as np

from ..numerics import simplices
from ..numerics.arrays import Array
from ..numerics.quadrature import gauss


def on_axis(corners: Array) -> Array:
    return (corners[:, :, 0] == 0).all(axis=1)


def girths(corners: Array) -> Array:
    """Return the mean length of each band around the axis."""
    return 2 * np.pi * corners[:, :, 0].mean(axis=1)


def weights(corners: Array, nodes: Array) -> Array:
    """Return (segment, node): the radius at reference `nodes`, over the segment's mean radius."""
    return simplices.place(corners, nodes)[..., 0] / corners[:, :, 0].mean(axis=1, keepdims=True)


def _slices(corners: Array) -> tuple[Array, Array, Array]:
    """Return (segment, node) each: the radii, the heights and the signed volumes of discs that fill the body."""
    rule = gauss(3)
    radii, heights = np.moveaxis(simplices.place(corners, rule.nodes), 2, 0)
    return radii, heights, np.pi * radii**2 * np.outer(corners[:, 1, 1] - corners[:, 0, 1], rule.weights)


def volumes(corners: Array) -> Array:
    """Return the signed volume between each band and the axis. Over a whole outline they sum to what it encloses."""
    return _slices(corners)[2].sum(axis=1)


def variance(corners: Array) -> float:
    """Return the mean squared distance from the body's centroid."""
    radii, heights, shares = _slices(corners)
    return float(np.average(radii**2 / 2 + (heights - np.average(heights, weights=shares)) ** 2, weights=shares))


def section(corners: Array) -> Array:
    """Return the closed outline of the body's section on both sides of the axis."""
    corners = corners[~on_axis(corners)]
    return np.concatenate([corners, corners[:, ::-1] * [-1, 1] + 0.0])


def reflected(points: Array) -> Array:
    """Return points of that section, each on the side where x is the radius."""
    return np.concatenate([abs(points[..., :1]), points[..., 1:]], axis=-1)
