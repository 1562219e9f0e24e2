"""Continuous polynomials in a hierarchical basis. The functions of a lower degree are a subset of those of a higher."""

from dataclasses import dataclass
from functools import cache, cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import eval_jacobi

from ..discretisation.basis import Basis, basis
from ..discretisation.mesh import Mesh
from ..geometry.media import twins
from ..numerics.arrays import Array, label_rows


class _Function(NamedTuple):
    """The product of some corners' barycentric coordinates, times two polynomials."""

    corners: tuple[int, ...]
    along: int = 0  # the degree of the polynomial from the first of those corners to the second
    across: int = 0  # and of that towards the third

    def at(self, barycentric: Array) -> Array:
        own = barycentric[:, self.corners]
        along = eval_jacobi(self.along, 1, 1, own[:, min(1, len(self.corners) - 1)] - own[:, 0])
        return own.prod(axis=1) * along * eval_jacobi(self.across, 1, 1, 2 * own[:, -1] - 1)


@dataclass(frozen=True)
class Hierarchical(Basis):
    """The hat functions of the corners, and then the bubbles of the edges and of the face, by rising degree."""

    @cached_property
    def functions(self) -> list[_Function]:
        corners = range(self.dim + 1)
        found = [_Function((corner,)) for corner in corners]
        for degree in range(2, self.degree + 1):
            found += [_Function(edge, degree - 2) for edge in combinations(corners, 2)]
            found += [
                _Function(face, k, degree - 3 - k) for face in combinations(corners, 3) for k in range(degree - 2)
            ]
        return found

    @property
    def nodal(self) -> Basis:
        return basis(self.dim, self.degree)

    @property
    def lower_size(self) -> int:
        """The number of its first functions, which span the polynomials of one degree less."""
        return basis(self.dim, self.degree - 1).size

    @cached_property
    def to_nodal(self) -> Array:
        """(node, function): the values of the functions."""
        barycentric = np.column_stack([1 - self.nodes.sum(axis=1), self.nodes])
        return np.column_stack([function.at(barycentric) for function in self.functions])

    @cached_property
    def from_nodal(self) -> Array:
        return np.linalg.inv(self.to_nodal)

    @cached_property
    def constant(self) -> Array:
        """The coefficients of the function one."""
        return 1.0 * (np.arange(self.size) <= self.dim)

    @cached_property
    def coefficients(self) -> Array:
        return self.nodal.coefficients @ self.to_nodal

    @cached_property
    def derivatives(self) -> Array:
        return self.converted(self.nodal.derivatives)

    @cached_property
    def reflection(self) -> Array:
        """The matrix from a polynomial's coefficients on a simplex to those on its twin."""
        return self.converted(np.eye(self.size)[self.nodal.mirror])

    @cached_property
    def mirror(self) -> Array:
        return abs(self.reflection).argmax(axis=1)

    @cached_property
    def from_constant(self) -> Array:
        """(function, function): the same basis with the constant for its first hat, so that it has degree zero."""
        return np.column_stack([self.constant, np.eye(self.size)[:, 1:]])

    def sizes_by_degree(self, coefficients: Array) -> Array:
        """Return (..., degree): the root mean squares of a polynomial's orthogonal parts."""
        factor = np.linalg.cholesky(self.from_constant.T @ self.mass @ self.from_constant).T
        squares = (coefficients @ (factor @ np.linalg.inv(self.from_constant)).T) ** 2
        return np.sqrt(squares @ (self.exponents.sum(axis=1)[:, None] == np.arange(self.degree + 1)))

    def on_edges(self, degree: int) -> Array:
        """Return the matrix (edge, function) that picks the coefficient of each edge's bubble of this degree."""
        bubbles = [_Function(edge, degree - 2) for edge in combinations(range(self.dim + 1), 2)]
        return np.array([[float(own == bubble) for own in self.functions] for bubble in bubbles])

    def envelopes(self, at: Array) -> Array:
        """Return (n, function): about the magnitude of each function near these points, whatever zeros it has there."""
        barycentric = np.maximum(np.column_stack([1 - at.sum(axis=1), at]), 0)
        bubbles = np.column_stack([barycentric[:, function.corners].prod(axis=1) for function in self.functions])
        return bubbles * self._peaks

    @cached_property
    def _peaks(self) -> Array:
        """(function,): its largest magnitude, over that of its product of barycentric coordinates."""
        counts = np.array([len(function.corners) for function in self.functions], float)
        return abs(self(basis(self.dim, 12).nodes)).max(axis=0) * counts**counts

    def converted(self, matrices: Array) -> Array:
        """Return maps between coefficients, from maps between nodal values. What is zero but for round-off is zero."""
        found = self.from_nodal @ matrices @ self.to_nodal
        return found * (abs(found) > 1e-10 * abs(found).max(axis=(-2, -1), keepdims=True))


@cache
def hierarchical(dim: int, degree: int) -> Hierarchical:
    return Hierarchical(dim, degree)


def continuous_functions(mesh: Mesh, space: Hierarchical) -> sparse.csc_array:
    """Return (element · coefficient, function): a basis of the functions that are continuous, also where bonded.

    A bubble that is odd along an edge takes its sign from the numbers of that edge's vertices, so neighbours agree.
    """
    ends = mesh.forest.simplices[mesh.simplex]
    names, signs = np.full((len(mesh), space.size, mesh.dim + 2), -1), np.ones((len(mesh), space.size))
    for number, (corners, along, across) in enumerate(space.functions):
        names[:, number, :2], names[:, number, 2 : 2 + len(corners)] = (along, across), np.sort(ends[:, corners])
        if along % 2:
            signs[:, number] = np.sign(ends[:, corners[1]] - ends[:, corners[0]])
    numbers = label_rows(names.reshape(-1, mesh.dim + 2))[1].reshape(signs.shape)
    numbers = mesh.media.sites(mesh.facets, numbers, twins(ends), space.mirror)
    return sparse.csc_array((signs.ravel(), (np.arange(signs.size), numbers.ravel())))
