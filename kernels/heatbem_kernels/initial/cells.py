"""Quadrature over the solved region, which never evaluates a function outside it.

A cell is the multilinear image of a unit cube, given by its corners (n, 2, …, 2, d); it may be collapsed.
Cells need not match face to face: they are a partition to integrate over, not a mesh.
"""

from collections.abc import Callable
from functools import cache, reduce
from itertools import product as combinations
from typing import NamedTuple

import numpy as np
import shapely
from numpy.polynomial import legendre

from .. import simplices
from ..arrays import Array, expand
from ..fast.search import close_pairs
from ..quadrature import gauss, lagrange

_REFINED_POINTS = 2_000_000  # spent on resolving rough data, in one cloud


def simplex_cells(corners: Array) -> Array:
    """Segments (n, 2, ·) or triangles (n, 3, ·) as cells."""
    return corners if corners.shape[1] == 2 else corners[:, [[0, 0], [1, 2]]]


def volume_cells(corners: Array, box: Array | None) -> Array:
    """Upright prisms between floors and ceilings. `box` (2, d) bounds an exterior region."""
    d = corners.shape[2]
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
        lines = shapely.union_all(shapely.boundary(shadows), grid_size=2.0**-36)
        pieces = shapely.get_parts(shapely.constrained_delaunay_triangles(shapely.polygonize([lines])))
        bases = shapely.get_coordinates(pieces[shapely.area(pieces) > 1e-10]).reshape(-1, 4, 2)[:, :3]
        base, face = shapely.STRtree(shadows).query(shapely.points(bases.mean(axis=1)), predicate="intersects")
    offsets = bases[base] - corners[face, :1, :-1]
    heights = corners[face, :1, -1] - np.einsum("nkd,nd->nk", offsets, normals[face, :-1]) / normals[face, -1:]
    order = np.lexsort((heights.mean(axis=1), base))
    base, heights, faces_up = base[order], heights[order], normals[face[order], -1] > 0
    floors = np.flatnonzero(~faces_up[:-1] & faces_up[1:] & (base[:-1] == base[1:]))
    layers = [simplex_cells(np.dstack([bases[base[floors]], heights[floors + top]])) for top in (0, 1)]
    return np.stack(layers, axis=-2)


def _lids(box: Array) -> Array:
    """The floor and the ceiling of a box, facing out."""
    if box.shape[1] == 2:
        picks = [[(0, 0), (1, 0)], [(1, 1), (0, 1)]]
        return box[np.array(picks), np.arange(2)]
    square = np.array([[(0, 0), (1, 0), (1, 1)], [(0, 0), (1, 1), (0, 1)]])
    faces = [
        np.pad(part, ((0, 0), (0, 0), (0, 1)), constant_values=z) for z, part in enumerate((square[:, ::-1], square))
    ]
    return box[np.concatenate(faces), np.arange(3)]


class Cloud(NamedTuple):
    """Point charges that stand for a function, to Gaussians of one width."""

    origin: Array  # (cell,) the given cell that each is part of
    boxes: Array
    nodes: Array  # (cell, d, node)
    weights: Array  # (cell, node)
    charges: Array  # (cell, node) weights times the function


def _lengths(cells: Array) -> Array:
    """(cell, axis): the longest edge along each axis."""
    edges = [np.linalg.norm(np.diff(cells, axis=axis), axis=-1) for axis in range(1, cells.ndim - 1)]
    return np.stack([edge.max(axis=tuple(range(1, edge.ndim))) for edge in edges], axis=1)


def _halves(cells: Array, axis: int) -> tuple[Array, Array]:
    low, high = np.take(cells, 0, axis + 1), np.take(cells, 1, axis + 1)
    return np.stack([low, (low + high) / 2], axis + 1), np.stack([(low + high) / 2, high], axis + 1)


def _boxes(cells: Array) -> Array:
    return simplices.bounds(cells.reshape(len(cells), 2 ** (cells.ndim - 2), cells.shape[-1]))


def _along_axes(matrices: list[Array], values: Array) -> Array:
    """Apply one matrix to each of the axes that follow the first."""
    for axis, matrix in enumerate(matrices, start=1):
        values = np.moveaxis(np.tensordot(matrix, values, axes=(1, axis)), 0, axis)
    return values


@cache
def _corner_functions(k: int, order: int) -> list[Array]:
    """(corner, node): the multilinear shape functions at the Gauss nodes, then their derivative along each axis."""
    s = gauss(order).nodes
    value, slope = np.hstack([1 - s, s]).T, np.tile([[-1.0], [1.0]], order)
    return [reduce(np.kron, [slope if axis == j else value for axis in range(k)]) for j in range(-1, k)]


def _place(cells: Array, functions: Array) -> Array:
    """(d, cell, node)."""
    return np.moveaxis(cells, -1, 0).reshape(cells.shape[-1], len(cells), len(functions)) @ functions


def _nodes(cells: Array, order: int) -> Array:
    """(cell, node, d)."""
    return np.moveaxis(_place(cells, _corner_functions(cells.ndim - 2, order)[0]), 0, -1)


def _weights(cells: Array, order: int) -> Array:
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
    nodes, weights = gauss(order)
    return density @ reduce(np.kron, [lagrange(gauss(3).nodes[:, 0], nodes[:, 0]).T * weights] * k)


def cloud(
    cells: Array,
    function: Callable[[Array], Array],
    side: float,
    order: int,
    wanted: Array,
    reach: float,
    tolerance: float,
) -> Cloud:
    """Charges on pieces of `cells` no longer than `side`, within `reach` of the boxes `wanted`."""
    origin, done = np.arange(len(cells)), []
    while len(cells):
        near = np.unique(close_pairs(_boxes(cells), wanted, reach)[:, 0])
        cells, origin = cells[near], origin[near]
        lengths = _lengths(cells)
        # A Gauss rule has twice the degree that rough data can use, so such cells are made shorter.
        small = lengths.max(axis=1, initial=0) <= side
        doubtful = np.flatnonzero(small & (lengths.max(axis=1, initial=0) > side / 2))
        if len(doubtful):
            small[doubtful] = (
                _roughness(function(_nodes(cells[doubtful], order)), order, cells.ndim - 2) <= 1e3 * tolerance
            )
        done.append((cells[small], origin[small]))
        chosen = [~small & (lengths.argmax(axis=1) == axis) for axis in range(lengths.shape[1])]
        origin = np.concatenate([np.tile(origin[mine], 2) for mine in chosen])
        cells = np.concatenate([half for axis, mine in enumerate(chosen) for half in _halves(cells[mine], axis)])
    cells, origin = map(np.concatenate, zip(*done, strict=True))
    nodes, weights, charges = _charges(cells, function, order, tolerance, _REFINED_POINTS)
    return Cloud(origin, _boxes(cells), np.ascontiguousarray(nodes.swapaxes(1, 2)), weights, charges)


def _roughness(values: Array, order: int, k: int) -> Array:
    """Each cell's largest Legendre coefficient of the two top degrees along any axis."""
    top = np.linalg.inv(legendre.legvander(2 * gauss(order).nodes[:, 0] - 1, order - 1))[-2:]
    tails = [top @ values.reshape(-1, order, order**after) for after in range(1, k)] + [
        values.reshape(-1, order) @ top.T
    ]
    return np.max([abs(tail).reshape(len(values), 2 * order ** (k - 1)).max(axis=1) for tail in tails], axis=0)


def _charges(
    cells: Array, function: Callable[[Array], Array], order: int, tolerance: float, budget: int
) -> tuple[Array, Array, Array]:
    """Nodes, weights and charges. Where the function is rough, the charges are moments from finer cells."""
    k, nodes, weights = cells.ndim - 2, _nodes(cells, order), _weights(cells, order)
    values = function(nodes)
    charges, rough = weights * values, _roughness(values, order, k) / tolerance
    # Large cells are split regardless, or a hot spot could hide between their nodes.
    remoteness = np.maximum(abs(_boxes(cells)).min(axis=1).max(axis=1), 1)
    rough[_lengths(cells).max(axis=1, initial=0) > remoteness * (0.13 if cells.shape[-1] == 2 else 0.51)] = np.inf
    chosen = np.argsort(-rough, kind="stable")[: min((rough > 1).sum(), budget // (2 * order) ** k)]
    if len(chosen):
        children = cells[chosen]
        for axis in reversed(range(k)):
            children = np.concatenate(_halves(children, axis))
        finer = _charges(children, function, order, 4 * tolerance, budget - len(children) * order**k)[2]
        s = gauss(order).nodes[:, 0]
        halves = [lagrange(s, (s + half) / 2).T for half in (0, 1)]
        parts = zip(combinations(halves, repeat=k), finer.reshape(2**k, -1, *[order] * k), strict=True)
        charges[chosen] = np.sum([_along_axes(list(up), part) for up, part in parts], axis=0).reshape(len(chosen), -1)
    return nodes, weights, charges
