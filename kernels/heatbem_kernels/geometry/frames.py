"""The coordinates in which each body conducts alike in all directions.

A body with the conductivity tensor K has its *own* coordinates A x, with A = (K / k)^(-1/2) and k = det(K)^(1/d). It
has the conductivity k there, and the same volume. Its integrals, its areas and the widths of its elements are all taken
in those. Vertices and points that several bodies share stay in the *common* coordinates x.
"""

from typing import NamedTuple

import numpy as np

from ..numerics import simplices
from ..numerics.arrays import Array
from . import rings


def frame_of(tensor: Array) -> Array:
    """Return A for a symmetric, positive definite K."""
    values, axes = np.linalg.eigh(tensor)
    return (axes * np.sqrt(np.exp(np.log(values).mean()) / values)) @ axes.T


class Frames(NamedTuple):
    """The matrices A (body, d, d), or none if all bodies are isotropic.

    A method takes one body for all its points (..., d), or the body of each along their first axis.
    """

    matrices: Array = np.empty((0, 0, 0))
    is_ring: bool = False  # whether the plane is turned about its y axis

    def areas(self, corners: Array) -> Array:
        return simplices.measures(corners) * (rings.girths(corners) if self.is_ring else 1)

    def volumes(self, corners: Array) -> Array:
        """Return signed volumes, which sum to what a closed surface encloses."""
        return rings.volumes(corners) if self.is_ring else simplices.cone_volumes(corners)

    def enclosed(self, corners: Array) -> float:
        """Return the volume within a closed surface, to full precision also far from the origin."""
        return float(self.volumes(corners - corners[0, 0] * (not self.is_ring)).sum())

    def walls(self, corners: Array) -> Array:
        """Return (simplex,): whether it is part of a surface, and not of the axis."""
        return ~rings.on_axis(corners) if self.is_ring else np.ones(len(corners), bool)

    def reflected(self, points: Array) -> Array:
        """Return the same points, but none beyond the axis of a ring."""
        return rings.reflected(points) if self.is_ring else points

    @property
    def are_common(self) -> bool:
        return len(self.matrices) == 0

    def own(self, bodies: Array | int, points: Array) -> Array:
        if self.are_common:
            return points
        if np.ndim(bodies):
            return np.einsum("n...d,nde->n...e", points, self.matrices[bodies])
        return points @ self.matrices[bodies]

    def common(self, bodies: Array | int, points: Array) -> Array:
        """Return the common coordinates of own points, or the common components of a heat flux."""
        return points if self.are_common else Frames(np.linalg.inv(self.matrices)).own(bodies, points)

    def foreshortening(self, bodies: Array, corners: Array) -> Array:
        """Return (simplex,): each one's common area over its own. Its own distances across it are so much longer."""
        if self.are_common:
            return np.ones(len(corners))
        radially = self.matrices[bodies, 0, 0] if self.is_ring else 1
        return simplices.measures(corners) / simplices.measures(self.own(bodies, corners)) / radially

    def slants(self, bodies: Array, corners: Array) -> Array:
        """Return (simplex,): the tangent of the angle by which each one's common normal leans in own coordinates."""
        leaning = self.own(bodies, simplices.normals(corners))
        across = (leaning * simplices.normals(self.own(bodies, corners))).sum(axis=1)
        return np.sqrt(np.maximum((leaning**2).sum(axis=1) / across**2 - 1, 0))

    def spreads(self, bodies: Array) -> Array:
        """Return how many times farther heat spreads in each body's best direction than in its worst."""
        return np.ones(len(bodies)) if self.are_common else np.linalg.cond(self.matrices)[bodies]

    def least_stretches(self, bodies: Array) -> Array:
        """Return the least that an own distance may be in each of these bodies, over the common one."""
        return np.ones(len(bodies)) if self.are_common else np.linalg.eigvalsh(self.matrices)[bodies, 0]
