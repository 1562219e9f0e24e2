"""A sparse model of W on a thin body, at the space's own degrees.

Where both sides of a wall of thickness d have one temperature, W is d/2 (∂_t - Δ) on each: of second order, so V does
not invert it. Where they differ, it is as on a screen.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from ..discretisation.mesh import Mesh
from ..discretisation.space import Space
from ..geometry.rays import first_hits
from ..numerics import simplices
from ..numerics.arrays import Array
from ..numerics.quadrature import gauss, simplex_gauss
from .gmres import Product

_THIN = 16  # an element's diameter over the body's depth
_MOST_UNKNOWNS, _MOST_COLUMNS = 60_000, 4000  # past these, factorising would cost more than it saves
_SCREEN = 0.3  # W's symbol between the sides, over an element's highest; for the fewest iterations


def is_thin(mesh: Mesh) -> bool:
    """Return whether a single body is bounded, and thin beside its first elements."""
    first = mesh.forest.vertices[mesh.forest.simplices[mesh.forest.parent < 0]]
    width = np.average(simplices.diameters(first), weights=simplices.measures(first))
    return bool(0 < _THIN * simplices.depth(first) < width)


def inverse_wall(space: Space, slopes: Array) -> Product | None:
    """Return an approximate inverse of W + h, where h has these `slopes`.

    It is None if the body is stout, or the mesh large.
    """
    mesh, (time, in_space) = space.mesh, space.shapes
    if not is_thin(mesh) or space.dofs > _MOST_UNKNOWNS or len(mesh.columns.corners) > _MOST_COLUMNS:
        return None
    corners, column, areas = mesh.columns.corners, mesh.columns.column, mesh.measures / mesh.durations
    nodes, weights = simplex_gauss(mesh.dim - 1, in_space.degree + 1)
    points = simplices.place(corners, nodes)
    roots = np.flatnonzero(mesh.forest.parent < 0)
    inward = -simplices.normals(corners).repeat(len(weights), axis=0)
    depth = simplices.depth(first := mesh.forest.vertices[mesh.forest.simplices[roots]])
    hit, distances, _ = first_hits(first, points.reshape(-1, mesh.dim), inward)
    distances = np.where(distances < 8 * depth, distances, 0.0)
    layers = (np.where(distances > 0, distances, 2 * depth).reshape(-1, len(weights)) @ weights)[column]
    layers *= depth * mesh.measures.sum() / (layers @ mesh.measures)

    metric = simplices.gradients(corners) @ simplices.gradients(corners).swapaxes(1, 2)
    slope = in_space.derivatives[1:]
    stiffness = np.einsum("nkl,kia,ij,ljb->nab", metric, slope, in_space.mass, slope, optimize=True)[column]
    rate = (time.mass @ time.derivatives[1] + np.diag(np.arange(time.size) == 0)) * (not mesh.is_steady)
    blocks = (layers * areas)[:, None, None] * np.kron(rate, in_space.mass)
    spatial = mesh.measures[:, None, None] * (layers[:, None, None] * stiffness + slopes[:, None, None] * in_space.mass)
    blocks += np.einsum("st,nab->nsatb", time.mass, spatial).reshape(blocks.shape)
    index = np.arange(len(mesh) + 1)
    matrix = space.prolongation.T @ sparse.bsr_array((blocks, index[:-1], index)).tocsr() @ space.prolongation

    element, node = np.divmod(np.arange(len(mesh) * len(weights)), len(weights))
    ray, own = column[element] * len(weights) + node, mesh.forest.roots[mesh.simplex[element]]
    here = points.reshape(-1, mesh.dim)[ray]
    later = np.flatnonzero(mesh.cell[element] > 0)  # each start is tested with the value after it
    starts, tiny = mesh.times[element[later], 0], 1e-13
    after, before = (_values(space, own[later], here[later], starts * (1 + side * tiny)) for side in (1, -1))
    matrix -= after.T @ sparse.diags_array((layers * areas)[element[later]] * weights[node[later]]) @ before

    crossing = np.flatnonzero(distances[ray] > 0)
    element, node, ray, own, here = (array[crossing] for array in (element, node, ray, own, here))
    there = here + distances[ray, None] * inward[ray]
    symbols = np.hypot((in_space.degree + 1) / mesh.diameters, 1 / mesh.depths)
    for instant, share in zip(*gauss(time.size), strict=True):
        times = mesh.times_at(instant)[element, 0]
        drop = _values(space, own, here, times) - _values(space, roots[hit[ray]], there, times)
        matrix += (
            drop.T @ sparse.diags_array(_SCREEN * share * (symbols * mesh.measures)[element] * weights[node]) @ drop
        )
    matrix += 1e-13 * sparse.diags_array(matrix.diagonal())
    return _marching(sparse.csr_array(matrix), mesh.times[space.elements, 0])


def _marching(matrix: sparse.csr_array, starts: Array) -> Product:
    """Return the matrix's inverse, by stretches of time that no later one acts on.

    Each stretch has the factors of a surface alone.
    """
    matrix.eliminate_zeros()
    count, group = connected_components(matrix, connection="strong")
    first = np.full(count, np.inf)
    np.minimum.at(first, group, starts)
    stretches = [np.flatnonzero(first[group] == start) for start in np.unique(first)]
    rows, options = [matrix[own] for own in stretches], {"SymmetricMode": True}
    factors = [
        splu(row[:, own].tocsc(), "MMD_AT_PLUS_A", 0.01, options=options)
        for row, own in zip(rows, stretches, strict=True)
    ]

    def inverse(residual: Array) -> Array:
        found = np.zeros(len(residual))
        for own, row, factor in zip(stretches, rows, factors, strict=True):
            found[own] = factor.solve(residual[own] - row @ found)
        return found

    return inverse


def _values(space: Space, roots: Array, points: Array, times: Array) -> sparse.csr_array:
    """Return the matrix (point, unknown) that evaluates the space's functions at points of these first simplices."""
    mesh, (time, in_space) = space.mesh, space.shapes
    element = mesh.holding(roots, times, points)
    corners = mesh[element].corners
    local = np.einsum("nkd,nd->nk", simplices.gradients(corners), points - corners[:, 0])
    values = (
        time(((times - mesh.times[element, 0]) / mesh.durations[element])[:, None])[:, :, None]
        * in_space(local)[:, None]
    )
    size = time.size * in_space.size
    columns = (element[:, None] * size + np.arange(size)).ravel()
    broken = sparse.csr_array(
        (values.ravel(), columns, np.arange(len(element) + 1) * size), (len(element), len(mesh) * size)
    )
    return broken @ space.prolongation
