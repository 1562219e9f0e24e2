"""Cells that fill the solved region, so that a quadrature never evaluates a function outside it.

A cell is the multilinear image of a unit cube, given by its corners (n, 2, …, 2, d); it may be collapsed.
Cells need not match face to face: they are a partition to integrate over, not a mesh.
"""

from functools import cache, reduce

import numpy as np
import shapely

from ..geometry.media import partners
from ..numerics import simplices
from ..numerics.arrays import Array, expand
from ..numerics.quadrature import gauss, lagrange


def simplex_cells(corners: Array) -> Array:
    """Return segments (n, 2, ·) or triangles (n, 3, ·) as cells."""
    return corners if corners.shape[1] == 2 else corners[:, [[0, 0], [1, 2]]]


def volume_cells(corners: Array, box: Array | None, is_ring: bool = False) -> Array:
    """Fill a region with upright prisms between floors and ceilings. `box` (2, d) bounds an exterior region."""
    d = corners.shape[2]
    box = box.clip([0, -np.inf]) if is_ring and box is not None else box
    lids = np.empty((0, d, d)) if box is None else _lids(box)
    corners = np.concatenate([corners, lids])
    normals = simplices.normals(corners)
    corners, normals = corners[abs(normals[:, -1]) > 1e-9], normals[abs(normals[:, -1]) > 1e-9]
    if d == 2:
        cuts, spans = np.unique(corners[:, :, 0]), np.sort(corners[:, :, 0], axis=1)
        bases, first = np.column_stack([cuts[:-1], cuts[1:]])[..., None], np.searchsorted(cuts, spans)
        face, base = expand(first[:, 0], first[:, 1] - first[:, 0])
    else:
        shadows = shapely.polygons(corners[..., :2])
        lines = shapely.union_all(shapely.linestrings(_outlines(corners, normals)[..., :2]), grid_size=2.0**-36)
        parts = shapely.get_parts(shapely.constrained_delaunay_triangles(shapely.polygonize([lines])))
        bases = shapely.get_coordinates(parts[shapely.area(parts) > 1e-10]).reshape(-1, 4, 2)[:, :3]
        base, face = shapely.STRtree(shadows).query(shapely.points(bases.mean(axis=1)), predicate="intersects")
    offsets = bases[base] - corners[face, :1, :-1]
    heights = corners[face, :1, -1] - np.einsum("nkd,nd->nk", offsets, normals[face, :-1]) / normals[face, -1:]
    order = np.lexsort((heights.mean(axis=1), base))
    base, heights, faces_up = base[order], heights[order], normals[face[order], -1] > 0
    floors = np.flatnonzero(~faces_up[:-1] & faces_up[1:] & (base[:-1] == base[1:]))
    layers = [simplex_cells(np.dstack([bases[base[floors]], heights[floors + top]])) for top in (0, 1)]
    return np.stack(layers, axis=-2)


def _outlines(corners: Array, normals: Array) -> Array:
    """Return the triangles' edges (edge, 2, 3) that are not within a flat face."""
    edges = np.stack([corners, np.roll(corners, -1, axis=1)], axis=2).reshape(-1, 2, 3)
    other, normals = partners(np.hstack([edges.sum(axis=1), abs(edges[:, 0] - edges[:, 1])])), normals.repeat(3, axis=0)
    return edges[(other < 0) | (abs(normals - normals[other]).max(axis=1) > 1e-9)]


def _lids(box: Array) -> Array:
    """Return the floor and the ceiling of a box, facing out."""
    if box.shape[1] == 2:
        picks = [[(0, 0), (1, 0)], [(1, 1), (0, 1)]]
        return box[np.array(picks), np.arange(2)]
    square = np.array([[(0, 0), (1, 0), (1, 1)], [(0, 0), (1, 1), (0, 1)]])
    faces = [
        np.pad(part, ((0, 0), (0, 0), (0, 1)), constant_values=z) for z, part in enumerate((square[:, ::-1], square))
    ]
    return box[np.concatenate(faces), np.arange(3)]


def lengths(cells: Array) -> Array:
    """Return (cell, axis): the longest edge along each axis."""
    edges = [np.linalg.norm(np.diff(cells, axis=axis), axis=-1) for axis in range(1, cells.ndim - 1)]
    return np.stack([edge.max(axis=tuple(range(1, edge.ndim))) for edge in edges], axis=1)


def halves(cells: Array, axis: int) -> tuple[Array, Array]:
    low, high = np.take(cells, 0, axis + 1), np.take(cells, 1, axis + 1)
    return np.stack([low, (low + high) / 2], axis + 1), np.stack([(low + high) / 2, high], axis + 1)


def boxes(cells: Array) -> Array:
    return simplices.bounds(cells.reshape(len(cells), 2 ** (cells.ndim - 2), cells.shape[-1]))


def pieces(cells: Array, low: Array, size: Array) -> Array:
    """Return each cell's image of a box (cell, axis) in its unit cube."""
    for axis in range(low.shape[1]):
        first, last = np.take(cells, [0], axis + 1), np.take(cells, [1], axis + 1)
        shares = np.column_stack([low[:, axis], low[:, axis] + size[:, axis]])
        shape = [len(cells), *(2 if other == axis else 1 for other in range(cells.ndim - 1))]
        cells = first + shares.reshape(shape) * (last - first)
    return cells


@cache
def _corner_functions(k: int, order: int) -> list[Array]:
    """Return the multilinear shape functions (corner, node) at the Gauss nodes, then their derivatives by axis."""
    s = gauss(order).nodes
    value, slope = np.hstack([1 - s, s]).T, np.tile([[-1.0], [1.0]], order)
    return [reduce(np.kron, [slope if axis == j else value for axis in range(k)]) for j in range(-1, k)]


def _place(cells: Array, functions: Array) -> Array:
    """Return (d, cell, node): the sums of the cells' corners with these shape `functions`."""
    return np.moveaxis(cells, -1, 0).reshape(cells.shape[-1], len(cells), len(functions)) @ functions


def nodes(cells: Array, order: int) -> Array:
    """Return the places (cell, node, d) of the cells' Gauss nodes."""
    return np.moveaxis(_place(cells, _corner_functions(cells.ndim - 2, order)[0]), 0, -1)


def weights(cells: Array, order: int) -> Array:
    k, d = cells.ndim - 2, cells.shape[-1]
    # The Jacobian is at most quadratic in each variable, so three nodes a direction determine it.
    a, *others = (_place(cells, functions) for functions in _corner_functions(k, 3)[1:])
    if k == 1:
        density = np.linalg.norm(a, axis=0)
    elif d == 2:
        density = abs(a[0] * others[0][1] - a[1] * others[0][0])
    else:
        normal = np.cross(a, others[0], axis=0)
        density = np.linalg.norm(normal, axis=0) if k == 2 else abs((normal * others[1]).sum(axis=0))
    return density @ _from_three_nodes(k, order)


@cache
def _from_three_nodes(k: int, order: int) -> Array:
    rule = gauss(order)
    return reduce(np.kron, [lagrange(gauss(3).nodes[:, 0], rule.nodes[:, 0]).T * rule.weights] * k)
