"""Continuous piecewise polynomials on a space-time mesh with hanging nodes.

A function is passed around in *broken* form: its values at each element's nodes, an array
(element, time node, space node). A space is a sparse matrix from its free nodes to that form.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import eval_legendre

from ..geometry import rings
from ..geometry.media import twins
from ..numerics import simplices
from ..numerics.arrays import Array, distinct, label_rows
from ..numerics.quadrature import gauss
from .basis import Basis, basis
from .mesh import Mesh


class Shapes(NamedTuple):
    """The polynomials on one element."""

    time: Basis
    space: Basis

    @staticmethod
    def of(dim: int, p_t: int, p_x: int) -> "Shapes":
        return Shapes(basis(1, p_t), basis(dim - 1, p_x))

    @property
    def sizes(self) -> tuple[int, int]:
        return self.time.size, self.space.size

    @property
    def richer(self) -> "Shapes":
        """One degree more in space, and in time unless the state is steady."""
        return Shapes(basis(1, self.time.degree + bool(self.time.degree)), basis(self.space.dim, self.space.degree + 1))

    def raised(self, values: Array, richer: "Shapes") -> Array:
        """Return the same broken function by its values at the nodes of the `richer` shapes."""
        if richer == self:
            return values
        return (values.reshape(len(values), -1) @ _embedding(self, richer)).reshape(-1, *richer.sizes)

    def lowered(self, tested: Array, richer: "Shapes") -> Array:
        """Return the integrals against these shape functions, from those against `richer` ones."""
        if richer == self:
            return tested
        return (tested.reshape(len(tested), -1) @ _embedding(self, richer).T).reshape(-1, *self.sizes)

    def apply_mass(self, mesh: Mesh, values: Array) -> Array:
        """Return the integrals of a broken function against each element's shape functions."""
        flat = values.reshape(len(mesh), -1) @ _mass(self)
        return (flat * mesh.measures[:, None]).reshape(values.shape)

    def solve_mass(self, mesh: Mesh, tested: Array) -> Array:
        """Return the broken function that has these integrals."""
        flat = tested.reshape(len(mesh), -1) @ _inverse_mass(self)
        return (flat / mesh.measures[:, None]).reshape(tested.shape)

    def restricted(self, product: Callable[[Array], Array], richer: "Shapes") -> Callable[[Array], Array]:
        """Return a Galerkin operator on these polynomials, from the one on `richer` ones."""
        return lambda values: self.lowered(product(self.raised(values, richer)), richer)

    def at(self, values: Array, times: Array, nodes: Array) -> Array:
        """Return a broken function's values at reference times (n, 1) and nodes (m, d - 1) of every element."""
        flat = values.reshape(len(values), -1) @ np.kron(self.time(times), self.space(nodes)).T
        return flat.reshape(len(values), len(times), len(nodes))

    def passed(self, mesh: Mesh, time: float) -> Array:
        """Return (element, time node): the weights that give a function's integral up to a time, over the duration."""
        shares, (nodes, weights) = mesh.shares_at(time)[0], gauss(self.time.size)
        passed, current = np.outer(shares, self.time.mass.sum(axis=0)), np.flatnonzero((shares > 0) & (shares < 1))
        passed[current] = (
            self.time(shares[current, None, None] * nodes).swapaxes(1, 2) @ weights * shares[current, None]
        )
        return passed

    def on_finer(self, mesh: Mesh, values: Array, finer: Mesh) -> Array:
        """Return the same broken function on a refinement of its mesh."""
        origin = mesh.containing(finer)
        rise = finer.level - mesh.level[origin]
        times = ((finer.cell - (mesh.cell[origin] << rise))[:, None] + self.time.nodes[:, 0]) * 0.5 ** rise[:, None]
        first, pair = label_rows(np.column_stack([finer.simplex, mesh.simplex[origin]]))
        in_space = self.restriction(mesh[origin[first]].corners, finer[first].corners)
        return self.time(times[..., None]) @ values[origin] @ in_space.transpose(0, 2, 1)[pair]

    def restriction(self, outer: Array, inner: Array) -> Array:
        """Return (n, inner node, outer node): the shape functions of `outer` simplices at the nodes of `inner` ones."""
        local = (inner - outer[:, :1]) @ simplices.gradients(outer).transpose(0, 2, 1)
        exact = np.round(local * 2**18) / 2**18  # bisection gives dyadic fractions
        return self.space(simplices.place(exact, self.space.nodes))


def weighted(mesh: Mesh, space: Basis, values: Array) -> Array:
    """Return the projection of polynomials (element, ..., coefficient) times the radius over its mean, on a ring.

    That is how a flux is kept there. And a temperature's mean is the plain mean of that.
    """
    return np.einsum("nab,n...b->n...a", _weighting(mesh, space), values) if mesh.is_ring else values


def unweighted(mesh: Mesh, space: Basis, values: Array) -> Array:
    """Return the polynomials from which `weighted` makes these."""
    return np.einsum("nab,n...b->n...a", np.linalg.inv(_weighting(mesh, space)), values) if mesh.is_ring else values


def regular_on_axis(mesh: Mesh, space: Basis, values: Array) -> Array:
    """Return a `weighted` flux (element, time, space) that vanishes on the axis, and differs only in its top degree.

    What is left there stands for a flux like 1 / r, whose potential at that point is infinite.
    """
    if not mesh.is_ring:
        return values
    on_axis = values @ space(np.array([[0.0], [1.0]])).T * (mesh.corners[:, None, :, 0] == 0)
    return values - on_axis @ eval_legendre(space.degree, np.outer([-1, 1], 2 * space.nodes[:, 0] - 1))


def _weighting(mesh: Mesh, space: Basis) -> Array:
    nodes, weights = gauss(space.size + 1)
    values = space(nodes)
    return np.linalg.solve(space.mass, values.T) * (weights * rings.weights(mesh.corners, nodes))[:, None] @ values


@cache
def _mass(shapes: Shapes) -> Array:
    return np.kron(shapes.time.mass, shapes.space.mass)


@cache
def _inverse_mass(shapes: Shapes) -> Array:
    return np.linalg.inv(_mass(shapes))


@cache
def _embedding(shapes: Shapes, richer: Shapes) -> Array:
    """Return the matrix (value, richer value) that gives the same polynomial by the nodes of higher degrees."""
    return np.kron(shapes.time(richer.time.nodes), shapes.space(richer.space.nodes)).T


class Jumps(IntEnum):
    """When the functions may jump in time. The energy space allows that."""

    NONE = 0
    ALL = 1
    ALONE = 2  # for an operator's sources: of their time derivative, only the jump at each element's start counts


@dataclass(frozen=True)
class Mass:
    """A space's mass matrix."""

    matrix: sparse.csr_array
    diagonal: Array

    def __call__(self, unknowns: Array) -> Array:
        return self.matrix @ unknowns


@dataclass(frozen=True)
class Space:
    """The continuous functions; those that vanish at t = 0 are the unknowns' space."""

    mesh: Mesh
    shapes: Shapes
    jumps: Jumps
    prolongation: sparse.csr_array  # (broken value, unknown)
    position: Array  # for each unknown, a broken value that equals it
    initial: "Space | None" = None  # of the free nodes at t = 0

    @property
    def dofs(self) -> int:
        return len(self.position)

    @property
    def elements(self) -> Array:
        """An element that has each unknown."""
        return self.position // np.prod(self.shapes.sizes)

    def only(self, chosen: Array) -> "Space":
        """Return the subspace of the functions that are zero at all nodes without this flag."""
        return replace(self, prolongation=self.prolongation[:, chosen], position=self.position[chosen])

    def broken(self, unknowns: Array) -> Array:
        return (self.prolongation @ unknowns).reshape(-1, *self.shapes.sizes)

    def gather(self, tested: Array) -> Array:
        """Return the integrals against the unknowns' basis functions, from those against the shape functions."""
        return self.prolongation.T @ tested.ravel()

    def lumped(self, weights: Array) -> Array:
        """Return, for each unknown, the sum of its basis function's squared broken values times the `weights`."""
        return self.prolongation.power(2).T @ weights.ravel()

    def picked(self, values: Array) -> Array:
        """Return the unknowns of a broken function that is in the space."""
        return values.ravel()[self.position]

    def placed(self, values: Array) -> Array:
        """Return the broken function with these values at the unknowns' positions. It is the transpose of `picked`."""
        broken = np.zeros((len(self.mesh), *self.shapes.sizes))
        broken.ravel()[self.position] = values
        return broken

    def lifting(self, values: Array) -> Array:
        """Return the continuous function that has these broken values at t = 0 and is zero at all other free nodes."""
        assert self.initial
        return self.initial.broken(self.initial.picked(values))

    @cached_property
    def mass(self) -> Mass:
        return self.mass_on(np.ones(len(self.mesh), bool))

    def mass_on(self, weights: Array) -> Mass:
        """Return the mass matrix with a weight, or a flag, for each element."""
        index, measures = np.arange(len(self.mesh) + 1), self.mesh.measures * weights
        broken = sparse.bsr_array((measures[:, None, None] * _mass(self.shapes), index[:-1], index)).tocsr()
        matrix = (self.prolongation.T @ (broken @ self.prolongation)).tocsr()
        return Mass(matrix, matrix.diagonal())


def continuous_space(mesh: Mesh, shapes: Shapes, jumps: Jumps = Jumps.NONE) -> Space:
    prolongation, position, at_zero = _free_nodes(mesh, shapes, jumps)
    every = Space(mesh, shapes, jumps, prolongation, position)
    return replace(every if jumps == Jumps.ALL else every.only(~at_zero), initial=every.only(at_zero))


def _free_nodes(mesh: Mesh, shapes: Shapes, jumps: Jumps) -> tuple[sparse.csr_array, Array, Array]:
    """Return the matrix from the free nodes to broken values, a broken value of each, and which are fixed at t = 0."""
    site = _sites(mesh, shapes.space)
    prolongation, at_zero, position = _continuous_in_space(mesh, shapes, site, jumps)
    if jumps:
        return prolongation, position, at_zero & (jumps != Jumps.ALL)
    hanging, constraint = _time_face_constraints(mesh, shapes, site, prolongation)
    while constraint[:, hanging].nnz:  # a hanging node may hang on others
        constraint = constraint @ constraint
    return _without_round_off(prolongation @ constraint[:, ~hanging]), position[~hanging], at_zero[~hanging]


def _sites(mesh: Mesh, space: Basis) -> Array:
    """Return (element, space node): numbers that are equal where simplices of bonded bodies share a vertex or edge."""
    ends = mesh.forest.simplices[mesh.simplex[mesh.columns.start[:-1]]]
    names = np.where(space.lattice > 0, ends[:, None, :] * 64 + space.lattice, -1)
    site = label_rows(np.sort(names, axis=2).reshape(-1, mesh.dim))[1]
    facets = mesh.facets[mesh.columns.start[:-1]]
    return mesh.media.sites(facets, site.reshape(len(ends), -1), twins(ends), space.mirror)[mesh.columns.column]


def _continuous_in_space(
    mesh: Mesh, shapes: Shapes, site: Array, jumps: Jumps
) -> tuple[sparse.csr_array, Array, Array]:
    """Number the nodes so that functions are continuous in space.

    At a site, the longest interval carries the nodes, and shorter ones interpolate it in time.

    Returns the matrix from nodes to broken values, which nodes lie at t = 0, and a broken value of each.
    """
    n_t, n_x = shapes.sizes
    element = np.repeat(np.arange(len(mesh)), n_x)
    span = site.reshape(-1, 1) * (mesh.instants.max() + 1) + mesh.instants[element]
    order = np.lexsort((mesh.level[element], span[:, 0]))
    reach = np.maximum.accumulate(span[order, 1])
    leads = np.concatenate([[True], reach[1:] > reach[:-1]])
    longest = order[leads]
    carrier = np.empty(len(order), np.int64)
    carrier[order] = np.cumsum(leads) - 1

    joined = np.concatenate([[False], span[longest[1:], 0] == span[longest[:-1], 1]]) & (not jumps)
    nodes = (np.cumsum(n_t - joined) - n_t)[:, None] + np.arange(n_t)
    at_zero = np.zeros(nodes[-1, -1] + 1, bool)
    at_zero[nodes[mesh.cell[element[longest]] == 0, 0]] = True
    position = np.empty(len(at_zero), np.int64)
    position[nodes] = (element[longest, None] * n_t + np.arange(n_t)) * n_x + longest[:, None] % n_x

    rise = mesh.level[element] - mesh.level[element[longest]][carrier]
    codes = (1 << rise) + (mesh.cell[element] & ((1 << rise) - 1))
    kinds = distinct(codes)
    parts = 1 << np.log2(kinds).astype(np.int64)
    tables = shapes.time((((kinds - parts)[:, None] + shapes.time.nodes[:, 0]) / parts[:, None])[..., None])
    weights = tables[np.searchsorted(kinds, codes)].reshape(-1, n_x, n_t, n_t).transpose(0, 2, 1, 3)
    columns = np.broadcast_to(nodes[carrier].reshape(-1, 1, n_x, n_t), weights.shape)
    matrix = sparse.csr_array((weights.ravel(), columns.flatten(), np.arange(0, weights.size + 1, n_t)))
    return _without_round_off(matrix), at_zero, position


def _time_face_constraints(
    mesh: Mesh, shapes: Shapes, site: Array, prolongation: sparse.csr_array
) -> tuple[Array, sparse.csr_array]:
    """Tie the nodes on a face {t} × K that lies inside a coarser face to that one, which they interpolate in space.

    Returns which nodes hang, and the matrix that replaces them and keeps the others.
    """
    (n_t, n_x), count = shapes.sizes, prolongation.shape[1]
    hanging, matrix = np.zeros(count, bool), sparse.csr_array((count, count))
    successions = mesh.successions()
    for mine, theirs in ((0, 1), (1, 0)):
        inside = mesh.simplex[successions[theirs]] > mesh.simplex[successions[mine]]
        fine, coarse = successions[theirs][inside], successions[mine][inside]
        pair, node = np.nonzero((site[fine][:, :, None] != site[coarse][:, None, :]).all(axis=2))
        number = prolongation.indices[prolongation.indptr[(fine[pair] * n_t + mine * (n_t - 1)) * n_x + node]]
        number, first = np.unique(number, return_index=True)
        number, first = number[~hanging[number]], first[~hanging[number]]
        if len(number) == 0:
            continue
        hanging[number] = True
        weights = shapes.restriction(mesh[coarse].corners, mesh[fine].corners)[pair[first], node[first]]
        values = (coarse[pair[first], None] * n_t + theirs * (n_t - 1)) * n_x + np.arange(n_x)
        entries = (weights.ravel(), (np.repeat(number, n_x), values.ravel()))
        matrix = matrix + _without_round_off(sparse.csr_array(entries, shape=prolongation.shape[::-1])) @ prolongation
    return hanging, (matrix + sparse.diags_array(1.0 * ~hanging)).tocsr()


def _without_round_off(matrix: sparse.csr_array) -> sparse.csr_array:
    """Return the matrix with the weights that are 0 or 1 but for round-off made exactly so."""
    matrix.data = np.where(abs(matrix.data - np.round(matrix.data)) < 1e-11, np.round(matrix.data), matrix.data)
    matrix.eliminate_zeros()
    return matrix
