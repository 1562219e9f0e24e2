"""Clusters: boxes of the surface, each replaced by a skeleton of a few of its own points.

Gaussians of width σ are smooth, so on the surface within a box they are interpolated by their values at
a few points. A pivoted Cholesky factorisation of the Gaussian finds these, whatever the facets' shapes.
The candidates are quadrature nodes of simplices and the skeletons of finer clusters.
"""

import math
from typing import NamedTuple

import numpy as np

from .. import simplices
from ..arrays import Array, distinct, expand, label_rows, run_starts, starts
from ..integrals.elementary import decay
from ..integrals.pairs import add
from ..jit import jit
from ..mesh import CELL_BITS
from ..quadrature import simplex_gauss
from ..space import Shapes
from .accuracy import Accuracy
from .rows import Rows, Samples
from .search import close_pairs, merged

_PIECE = 8.0  # the largest piece of a simplex under one rule, in units of σ


class Groups(NamedTuple):
    """The layout of moments: for each group, an array (row, component, time node, width), end to end."""

    start: Array  # (group + 1,) first row
    slot: Array  # (row,)
    width: Array  # (group,)
    offset: Array  # (group + 1,) in units of components · time nodes

    @staticmethod
    def of(start: Array, slot: Array, width: Array) -> "Groups":
        return Groups(start, slot, width, starts(np.diff(start) * width))


class Links(NamedTuple):
    """Matrices (child's width, parent's width) that carry moments up and values down."""

    ends: Array  # (link, 3): child, parent, where its matrix begins
    halves: bool  # whether two slots of the child make one of the parent


class Clusters(NamedTuple):
    groups: Groups
    points: Array  # (point, d), cluster by cluster
    boxes: Array  # (cluster, 2, d)
    tag: Array  # (cluster,) 0 for real elements; ghosts are kept apart
    from_finer: Links
    from_rows: Links
    matrices: Array


class Candidates(NamedTuple):
    """Points that stand for children: point p adds values[p] to the child's entries from `entry` on."""

    points: Array
    child: Array
    entry: Array
    values: Array


def row_candidates(
    rows: Rows,
    chosen: Array,
    shapes: Shapes | Samples,
    sigma: float,
    accuracy: Accuracy,
    wanted: Array,
    reach: float,
) -> Candidates:
    """The points of the `chosen` columns. A ghost keeps only what is within `reach` of the boxes `wanted`."""
    d = rows.corners.shape[2]
    if isinstance(shapes, Samples):
        column, entry = np.divmod(np.arange(len(chosen) * len(shapes.nodes)), len(shapes.nodes))
        points = simplices.place(rows.corners[chosen], shapes.nodes).reshape(-1, d)
        return Candidates(points, chosen[column], entry, np.ones((len(points), 1)))

    found = [Candidates(np.empty((0, d)), chosen[:0], chosen[:0], np.empty((0, shapes.space.size)))]
    # A piece's corners carry their place in space, then their reference coordinates.
    reference = np.broadcast_to(np.eye(d, d - 1, -1), (len(chosen), d, d - 1))
    column, pieces = chosen, np.concatenate([rows.corners[chosen], reference], axis=2)
    while len(column):
        keep = rows.rise[column] == 0
        ghosts = np.flatnonzero(~keep)
        keep[ghosts[close_pairs(simplices.bounds(pieces[ghosts, :, :d]), wanted, reach)[:, 0]]] = True
        column, pieces = column[keep], pieces[keep]
        widths = simplices.diameters(pieces[..., :d]) / sigma
        classes = np.ceil(2 * np.log2(widths)).astype(int)
        for size in distinct(classes[widths <= _PIECE]):
            same = classes == size
            rule = simplex_gauss(d - 1, accuracy.piece_order(2 ** (size / 2), shapes.space.degree))
            nodes = simplices.place(pieces[same], rule.nodes).reshape(-1, 2 * d - 1)
            weights = np.outer(simplices.measures(pieces[same, :, :d]), rule.weights).reshape(-1, 1)
            child = np.repeat(column[same], len(rule.weights))
            found.append(Candidates(nodes[:, :d], child, 0 * child, weights * shapes.space(nodes[:, d:])))
        column, pieces = column[widths > _PIECE], pieces[widths > _PIECE]
        pieces = np.take_along_axis(pieces, simplices.longest_edge_first(pieces[..., :d])[..., None], axis=1)
        column, pieces = np.repeat(column, 2), simplices.split(pieces, pieces[:, :2].mean(axis=1))
        pieces = pieces.reshape(-1, d, 2 * d - 1)
    return Candidates(*map(np.concatenate, zip(*found, strict=True)))


class Children(NamedTuple):
    """What a tier of clusters is built from."""

    groups: Groups
    tag: Array
    candidates: Candidates
    halves: bool = False

    @staticmethod
    def none(d: int) -> "Children":
        empty = np.empty(0, np.int64)
        nothing = Candidates(np.empty((0, d)), empty, empty, np.empty((0, 1)))
        return Children(Groups.of(starts(empty), empty, empty), empty, nothing)

    @staticmethod
    def of_clusters(finer: Clusters, keep: Array, halves: bool) -> "Children":
        cluster, entry = expand(0 * finer.groups.width, finer.groups.width)
        kept = keep[cluster]
        candidates = Candidates(finer.points[kept], cluster[kept], entry[kept], np.ones((kept.sum(), 1)))
        return Children(finer.groups, finer.tag, candidates, halves)


def cluster(finer: Children, rows: Children, sigma: float, accuracy: Accuracy) -> Clusters:
    """Gather finer clusters and columns into the clusters for lags from σ² on."""
    a, b = finer.candidates, rows.candidates
    d, shift = a.points.shape[1], len(finer.tag)
    points, child = np.concatenate([a.points, b.points]), np.concatenate([a.child, b.child + shift])
    tags, widths = (
        np.concatenate([finer.tag, rows.tag]),
        np.concatenate([finer.groups.width, rows.groups.width]),
    )
    values = np.zeros((len(points), b.values.shape[1]))
    values[: len(a.child), :1], values[len(a.child) :] = a.values, b.values

    side = 2.0 ** round(math.log2((13 if d == 2 else 5.5) * sigma))  # powers of two, so that boxes nest
    first, box = label_rows(np.column_stack([tags[child], np.floor((points + 0.61803) / side).astype(np.int64)]))
    order = np.argsort(box * len(tags) + child, kind="stable")
    tag, points, child, box, values = (
        tags[child[first]],
        points[order],
        child[order],
        box[order],
        values[order],
    )
    box_start, link_start = run_starts(box), run_starts(box * len(tags) + child)
    link_child, link_box = child[link_start[:-1]], box[link_start[:-1]]
    link_line = starts(widths[link_child])
    box_line = link_line[run_starts(link_box)]
    line = np.repeat(link_line[:-1], np.diff(link_start)) + np.concatenate([a.entry, b.entry])[order] - box_line[box]
    span = np.where(child < shift, 1, values.shape[1])

    skeletons, matrices, (rate, smallest) = [points[:0]], [np.empty(0)], accuracy.skeleton(sigma)
    for low, high, lines in zip(box_start[:-1], box_start[1:], np.diff(box_line), strict=True):
        pivots, interpolation = _skeleton(points[low:high], rate, smallest)
        skeletons.append(points[low + pivots])
        matrices.append(_stack(interpolation, line[low:high], span[low:high], values[low:high], lines).ravel())
    width = np.array([len(skeleton) for skeleton in skeletons[1:]], np.int64)
    begins = starts(widths[link_child] * width[link_box])[:-1]

    links, keys = [], []
    for children, mine, base in ((finer, link_child < shift, 0), (rows, link_child >= shift, shift)):
        ends = np.column_stack([link_child[mine] - base, link_box[mine], begins[mine]])
        link, row = expand(children.groups.start[ends[:, 0]], np.diff(children.groups.start)[ends[:, 0]])
        keys.append((ends[link, 1] << CELL_BITS) | (children.groups.slot[row] >> children.halves))
        links.append(Links(ends, children.halves))
    slots = distinct(np.concatenate(keys))
    groups = Groups.of(run_starts(slots >> CELL_BITS), slots & ((1 << CELL_BITS) - 1), width)
    boxes = merged(np.stack([points, points], axis=1), box_start)
    return Clusters(groups, np.concatenate(skeletons), boxes, tag, links[0], links[1], np.concatenate(matrices))


@jit
def _skeleton(points: Array, rate: float, smallest: float) -> tuple[Array, Array]:
    """Pivots, and the matrix (point, pivot) that interpolates a Gaussian of this rate or a wider one."""
    n = len(points)
    factor, left = np.empty((min(n, 32), n)), np.ones(n)
    pivots, rank, pivot = np.empty(n, np.int64), 0, 0
    while rank < n and left[pivot] > smallest:
        if rank == len(factor):
            grown = np.empty((min(n, 2 * rank), n))
            grown.ravel()[:] = 0.0
            add(grown.ravel(), factor.ravel())
            factor = grown
        row, scale = factor[rank], 1 / math.sqrt(left[pivot])
        for i in range(n):
            square = 0.0
            for axis in range(points.shape[1]):
                square += (points[i, axis] - points[pivot, axis]) ** 2
            row[i] = rate * square
        decay(row, n)
        for k in range(rank):
            _subtract(row, factor[k, pivot], factor[k])
        pivots[rank], left[pivot] = pivot, -1.0
        for i in range(n):
            row[i] *= scale if left[i] > -0.5 or i == pivot else 0.0  # earlier pivots are matched exactly
            left[i] -= row[i] * row[i]
        for i in range(n):
            if left[i] > left[pivot] * 1.01 + 1e-17:  # a clear lead, so that round-off does not pick
                pivot = i
        rank += 1
    for k in range(rank - 1, -1, -1):
        row, scale = factor[k], 1 / factor[k, pivots[k]]
        for i in range(n):
            row[i] *= scale
        for j in range(k):
            _subtract(factor[j], factor[j, pivots[k]], row)
    return pivots[:rank], factor[:rank]


@jit
def _subtract(row: Array, multiple: float, other: Array) -> None:
    for i in range(len(row)):
        row[i] -= multiple * other[i]


@jit
def _stack(interpolation: Array, line: Array, span: Array, values: Array, lines: int) -> Array:
    """The link matrices of one cluster, one below the other."""
    stacked = np.zeros((lines, len(interpolation)))
    for p in range(len(line)):
        for j in range(span[p]):
            for k in range(len(interpolation)):
                stacked[line[p] + j, k] += values[p, j] * interpolation[k, p]
    return stacked
