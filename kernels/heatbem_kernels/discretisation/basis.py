"""Nodal polynomial bases on the unit interval and the unit triangle."""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from ..numerics.arrays import Array, PickledByFields
from ..numerics.quadrature import lobatto, simplex_gauss


@dataclass(frozen=True)
class Basis(PickledByFields):
    """Lagrange polynomials of total `degree` on the unit simplex of dimension `dim`."""

    dim: int
    degree: int

    @cached_property
    def exponents(self) -> Array:
        """(size, 2): the powers of 2ξ - 1 in each monomial, by total degree."""
        totals = range(self.degree + 1)
        return np.array([(k - j, j) for k in totals for j in range(k + 1 if self.dim == 2 else 1)])

    @property
    def size(self) -> int:
        return len(self.exponents)

    @cached_property
    def lattice(self) -> Array:
        """(size, dim + 1): each node's whole-number weight on each corner, which names it in a mesh."""
        weights = self.exponents[:, : self.dim]
        return np.column_stack([self.degree - weights.sum(axis=1), weights])

    @cached_property
    def mirror(self) -> Array:
        """Each node's number once the first two corners have changed places."""
        turned = self.lattice[:, [1, 0, 2][: self.dim + 1]]
        return (turned[:, None] == self.lattice).all(axis=2).argmax(axis=1)

    @cached_property
    def nodes(self) -> Array:
        if self.degree == 0:
            return np.full((1, self.dim), 1 / (self.dim + 1))
        return lobatto(self.degree + 1).nodes if self.dim == 1 else self.lattice[:, 1:] / self.degree

    def monomials(self, at: Array) -> Array:
        powers = np.ones((self.degree + 1, *at.shape))
        for k in range(self.degree):
            powers[k + 1] = powers[k] * (2 * at - 1)
        values = powers[self.exponents[:, 0], ..., 0]
        if self.dim == 2:
            values *= powers[self.exponents[:, 1], ..., 1]
        return values.transpose(*range(1, values.ndim), 0)

    @cached_property
    def coefficients(self) -> Array:
        """The matrix (monomial, basis function) of the basis functions' coefficients."""
        return np.linalg.inv(self.monomials(self.nodes))

    def __call__(self, at: Array) -> Array:
        """Return the values (..., size) of all basis functions at points (..., dim)."""
        flat = self.monomials(at.reshape(-1, self.dim)) @ self.coefficients
        return flat.reshape(*at.shape[:-1], self.size)

    @cached_property
    def derivatives(self) -> Array:
        """(1 + dim, size, size): the identity, then ∂/∂ξ_k, from nodal values to nodal values."""
        matrices = [np.eye(self.size)]
        for step in np.eye(2, dtype=int)[: self.dim]:
            lowers = (self.exponents[:, None] + step == self.exponents).all(axis=2)
            matrices.append(self.monomials(self.nodes) @ (2 * lowers * (self.exponents @ step)) @ self.coefficients)
        return np.array(matrices)

    @cached_property
    def mass(self) -> Array:
        """The means of products of basis functions."""
        rule = simplex_gauss(self.dim, self.degree + 1)
        values = self(rule.nodes)
        return values.T @ (rule.weights[:, None] * values)


@dataclass(frozen=True)
class Anchored(Basis):
    """A nodal basis with the constant in place of its first polynomial.

    A temperature that has risen far is nearly constant on an element. Here its slope is not a difference of large
    numbers, whatever the round-off of the matrices that it meets.
    """

    @cached_property
    def from_nodal(self) -> Array:
        """(function, node): the coefficients of a polynomial, from its nodal values."""
        matrix = np.eye(self.size)
        matrix[1:, 0] = -1
        return matrix

    @cached_property
    def coefficients(self) -> Array:
        return np.column_stack([np.eye(self.size)[0], basis(self.dim, self.degree).coefficients[:, 1:]])

    @cached_property
    def derivatives(self) -> Array:
        matrices = self.from_nodal @ basis(self.dim, self.degree).derivatives
        matrices[:, :, 0] = np.outer(np.eye(1 + self.dim)[0], np.eye(self.size)[0])
        return matrices


@cache
def anchored(nodal: Basis) -> Anchored:
    return Anchored(nodal.dim, nodal.degree)


@cache
def basis(dim: int, degree: int) -> Basis:
    return Basis(dim, degree)
