"""Point charges that stand for a starting temperature, however rough it is."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from ..numerics.arrays import Array, morton_order
from ..numerics.quadrature import gauss, lagrange
from ..numerics.resolving import Boxes, Look, Search, tails
from . import cells as geometry

_REFINED_POINTS = 2_000_000  # spent on resolving rough data, in one cloud
_MOST_CHARGES = 10_000_000  # in one cloud, unless a single point needs more
_SCANNED_SIDE = {2: 0.13, 3: 0.51}  # of the cells on which a function without bounds is sampled, near the body


class VolumeFunction(NamedTuple):
    evaluate: Callable[[Array], Array]  # of points (..., d)
    hidden: Callable[[Array], Array] | None = None  # of cells: (cell, axis), as in a `Look`
    typical: float = 0.0  # its mean magnitude
    round_off: float = 1e-14  # of a place, as a share of the body's size


class VolumeSamples(NamedTuple):
    weights: Array  # (box, node)
    values: Array


class Cloud(NamedTuple):
    """The charges for Gaussians of one width."""

    normals: Array  # (cell, d) of the surface; zero in the volume
    boxes: Array
    nodes: Array  # (cell, d, node)
    weights: Array  # (cell, node)
    charges: Array  # (cell, node) weights times the function; where that is rough, its moments
    order: int = 0  # if the cells are cubes in space: their nodes a direction


def clouds(
    cells: Array, normals: Array, function: VolumeFunction,
    side: float, order: int, points: Array, reach: float, tolerance: float,
) -> Iterator[tuple[Array, Cloud]]:  # fmt: skip
    """Yield the numbers of some points, and the charges within `reach` of those, on pieces no longer than `side`.

    The points are halved until each cloud fits into memory. A thin plate has the most charges.
    """
    groups = [morton_order(points)]
    while groups:
        mine = groups.pop()
        if pieces := _pieces(cells, normals, function, side, order, points[mine], reach, tolerance):
            yield mine, _cloud(*pieces, function, order, tolerance)
        else:
            groups += np.array_split(mine, 2)


def _pieces(
    cells: Array, normals: Array, function: VolumeFunction,
    side: float, order: int, wanted: Array, reach: float, tolerance: float,
) -> tuple[Array, Array] | None:  # fmt: skip
    """Return the pieces of `cells` near the points `wanted`, and their normals; or None if those are too many."""
    done, nodes = list[tuple[Array, Array]](), [gauss(order).nodes[:, 0]] * (cells.ndim - 2)
    tree = cKDTree(wanted)
    while len(cells):
        low, high = geometry.boxes(cells).swapaxes(0, 1)
        near = tree.query((low + high) / 2, eps=0.1)[0] <= 1.1 * (reach + np.linalg.norm(high - low, axis=1) / 2)
        cells, normals = cells[near], normals[near]
        if len(wanted) > 1 and (len(cells) + sum(len(own) for own, _ in done)) * order ** len(nodes) > _MOST_CHARGES:
            return None
        lengths = geometry.lengths(cells)
        # A Gauss rule has twice the degree that rough data can use, so such cells are made shorter.
        small = lengths.max(axis=1, initial=0) <= side
        doubtful = np.flatnonzero(small & (lengths.max(axis=1, initial=0) > side / 2))
        if len(doubtful):
            roughness = tails(function.evaluate(geometry.nodes(cells[doubtful], order)), nodes).max(axis=1)
            hidden = function.hidden(cells[doubtful]).max(axis=1) if function.hidden else 0
            small[doubtful] = np.maximum(roughness, hidden) <= 1e3 * tolerance * function.typical
        done.append((cells[small], normals[small]))
        chosen = [~small & (lengths.argmax(axis=1) == axis) for axis in range(lengths.shape[1])]
        normals = np.concatenate([np.tile(normals[mine], (2, 1)) for mine in chosen])
        cells = np.concatenate(
            [half for axis, mine in enumerate(chosen) for half in geometry.halves(cells[mine], axis)]
        )
    cells, normals = map(np.concatenate, zip(*done, strict=True))
    return cells, normals


def _cloud(cells: Array, normals: Array, function: VolumeFunction, order: int, tolerance: float) -> Cloud:
    if len(cells):
        in_order = morton_order(geometry.boxes(cells)[:, 0])  # for the search of pairs
        cells, normals = cells[in_order], normals[in_order]
    weights = geometry.weights(cells, order)
    charges = np.zeros(weights.shape)
    if len(cells):
        search, first = searching(cells, function, order, tolerance, _REFINED_POINTS, weights)
        for boxes, look in search.resolved(first):
            add_moments(charges, boxes, look.samples.weights * look.samples.values, order)
    nodes_last = np.ascontiguousarray(geometry.nodes(cells, order).swapaxes(1, 2))
    return Cloud(normals, geometry.boxes(cells), nodes_last, weights, charges)


def searching(
    cells: Array, function: VolumeFunction, order: int, tolerance: float, budget: int, weights: Array
) -> tuple[Search, Boxes]:
    """Return a search of the cells, whose Gauss `weights` are given, and its first boxes."""
    lengths, measures = geometry.lengths(cells), weights.sum(axis=1) + 1e-300
    look = partial(_look, cells, function, order, weights, function.round_off / np.maximum(lengths, 1e-300))
    # A Gauss rule integrates a smooth tail far better than a jump.
    search = Search(look, weights.shape[1], measures, lengths, tolerance, budget, weight=4, typical=function.typical)
    boxes = Boxes.whole(*lengths.shape)
    if function.hidden is None:
        remoteness = np.maximum(abs(geometry.boxes(cells)).min(axis=1).max(axis=1, keepdims=True), 1)
        boxes = boxes.divided(np.minimum(lengths / remoteness / _SCANNED_SIDE[cells.shape[-1]], 16))
    return search, boxes


def _look(cells: Array, function: VolumeFunction, order: int, whole: Array, round_off: Array, boxes: Boxes) -> Look:
    is_whole, owners = (boxes.size == 1).all(), cells[boxes.owner]
    pieces = owners if is_whole else geometry.pieces(owners, boxes.low, boxes.size)
    weights = whole[boxes.owner] if is_whole else geometry.weights(pieces, order)
    values = function.evaluate(geometry.nodes(pieces, order))
    tail = tails(values, [gauss(order).nodes[:, 0]] * boxes.size.shape[1])
    hidden = (
        function.hidden(geometry.pieces(owners, *boxes.inner(round_off[boxes.owner])[1:]))
        if function.hidden
        else 0 * tail
    )
    masses = (weights * abs(values)).sum(axis=1) / (whole[boxes.owner].sum(axis=1) + 1e-300)
    return Look(tail, hidden, masses, VolumeSamples(weights, values))


def owners_polynomials(boxes: Boxes, order: int) -> Array:
    """Return (box, axis, box's node, owner's node): the Lagrange polynomials of the owner's Gauss nodes."""
    nodes = gauss(order).nodes[:, 0]
    return lagrange(nodes, boxes.low[..., None] + boxes.size[..., None] * nodes)


def along_axes(values: Array, matrices: Array) -> Array:
    """Multiply values (box, node) on a tensor grid, along each axis, by that axis's matrix (box, axis, ·, ·)."""
    count, k, order = matrices.shape[:3]
    for axis in range(k):  # the first axis is replaced, and comes last
        values = values.reshape(count, order, order ** (k - 1)).swapaxes(1, 2) @ matrices[:, axis]
    return values.reshape(count, order**k)


def add_moments(moments: Array, boxes: Boxes, charges: Array, order: int) -> None:
    """Move charges from the nodes of boxes to those of their owners."""
    whole = (boxes.size == 1).all(axis=1)
    moments[boxes.owner[whole]] += charges[whole]
    if not whole.all():
        np.add.at(
            moments, boxes.owner[~whole], along_axes(charges[~whole], owners_polynomials(boxes.of(~whole), order))
        )
