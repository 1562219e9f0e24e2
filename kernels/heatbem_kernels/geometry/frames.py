"""The coordinates in which each body conducts alike in all directions.

A body with the conductivity tensor K has its *own* coordinates A x, with A = (K / k)^(-1/2) and k = det(K)^(1/d). It has
the conductivity k there, and the same volume. Its integrals, its areas and the widths of its elements are all taken in
those. Vertices and points that several bodies share stay in the *common* coordinates x.
"""

from typing import NamedTuple

import numpy as np

from ..numerics import simplices
from ..numerics.arrays import Array


def frame_of(tensor: Array) -> Array:
    """Return A for a symmetric, positive definite K."""
    values, axes = np.linalg.eigh(tensor)
    return (axes * np.sqrt(np.exp(np.log(values).mean()) / values)) @ axes.T


class Frames(NamedTuple):
    """The matrices A (body, d, d), or none if all bodies are isotropic.

    A method takes one body for all its points (..., d), or the body of each along their first axis.
    """

    matrices: Array = np.empty((0, 0, 0))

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
        return simplices.measures(corners) / simplices.measures(self.own(bodies, corners))

    def least_stretches(self, bodies: Array) -> Array:
        """Return the least that an own distance may be in each of these bodies, over the common one."""
        return np.ones(len(bodies)) if self.are_common else np.linalg.eigvalsh(self.matrices)[bodies, 0]
