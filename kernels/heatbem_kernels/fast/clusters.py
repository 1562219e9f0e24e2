"""Clusters: boxes of the surface, each replaced by a skeleton of a few of its own points.

Gaussians of width σ are smooth, so on the surface within a box they are interpolated by their values at
a few points. A pivoted Cholesky factorisation of the Gaussian finds these, whatever the facets' shapes.
The candidates are quadrature nodes of simplices and the skeletons of finer clusters.

In the plane, a cluster's total counts alike at all longer lags, so its error would add up over every tier. Hence each
candidate's shares in the skeleton are scaled to add up to one, and skeletons stop shrinking once σ is the body's size.
"""

import hashlib
import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.spatial.distance import cdist

from ..discretisation.space import Shapes
from ..integrals.tiles import tiled
from ..jit import jit, jit_leaf
from ..numerics import simplices
from ..numerics.arrays import Array, distinct, expand, label_rows, run_starts, starts
from ..numerics.elementary import decay
from ..numerics.quadrature import simplex_gauss
from ..numerics.search import close_pairs, merged
from .accuracy import Accuracy
from .kept import Kept
from .rows import Samples

_kept = Kept(1 << 28)
_SAMPLE = 1000  # points
_WIDEST = 6  # the largest piece of a simplex under one rule is √2 to this power, in units of σ


class Clusters(NamedTuple):
    """One side's clusters for one panel of lags. Their children are finer clusters and simplices."""

    points: Array  # (point, d), cluster by cluster
    width: Array  # (cluster,) points
    boxes: Array  # (cluster, 2, d)
    guest: Array  # (cluster,) guests are kept apart from residents
    ties: Array  # (tie, 3): child, cluster, and where its matrix (child's width, cluster's width) begins
    matrices: Array

    def without_children(self) -> "Clusters":
        return self._replace(ties=self.ties[:0], matrices=self.matrices[:0])


class Candidates(NamedTuple):
    """Points that stand for children: point p adds values[p] to the child's entries from `entry` on."""

    points: Array
    child: Array
    entry: Array
    values: Array


def column_candidates(
    corners: Array, guest: Array, shapes: Shapes | Samples, sigma: float, accuracy: Accuracy, wanted: Array
) -> Candidates:
    """Return the candidate points of these simplices. A guest keeps only those within reach of the boxes `wanted`."""
    d, chosen, reach = corners.shape[2], np.arange(len(corners)), accuracy.panel_reach(sigma)
    if isinstance(shapes, Samples):
        column, entry = np.divmod(np.arange(len(chosen) * len(shapes.nodes)), len(shapes.nodes))
        points, keep = simplices.place(corners, shapes.nodes).reshape(-1, d), ~guest[column]
        keep[close_pairs(np.stack([points, points], axis=1), wanted, np.where(keep, 0, reach))[:, 0]] = True
        return Candidates(points[keep], column[keep], entry[keep], np.ones((keep.sum(), 1)))

    found = [Candidates(np.empty((0, d)), chosen[:0], chosen[:0], np.empty((0, shapes.space.size)))]
    # A piece's corners carry their place in space, then their reference coordinates.
    reference = np.broadcast_to(np.eye(d, d - 1, -1), (len(chosen), d, d - 1))
    column, pieces = chosen, np.concatenate([corners, reference], axis=2)
    while len(column):
        keep, guests = ~guest[column], np.flatnonzero(guest[column])
        keep[guests[close_pairs(simplices.bounds(pieces[guests, :, :d]), wanted, reach)[:, 0]]] = True
        column, pieces = column[keep], pieces[keep]
        widths = simplices.diameters(pieces[..., :d]) / sigma
        classes = np.ceil(2 * np.log2(widths) - 1e-9).astype(int)
        for size in distinct(classes[classes <= _WIDEST]):
            same = classes == size
            rule = simplex_gauss(d - 1, accuracy.piece_order(2 ** (size / 2), shapes.space.degree))
            nodes = simplices.place(pieces[same], rule.nodes).reshape(-1, 2 * d - 1)
            weights = np.outer(simplices.measures(pieces[same, :, :d]), rule.weights).reshape(-1, 1)
            child = np.repeat(column[same], len(rule.weights))
            found.append(Candidates(nodes[:, :d], child, 0 * child, weights * shapes.space(nodes[:, d:])))
        column, pieces = column[classes > _WIDEST], pieces[classes > _WIDEST]
        pieces = np.take_along_axis(pieces, simplices.longest_edge_first(pieces[..., :d])[..., None], axis=1)
        column, pieces = np.repeat(column, 2), simplices.split(pieces, pieces[:, :2].mean(axis=1))
        pieces = pieces.reshape(-1, d, 2 * d - 1)
    return Candidates(*map(np.concatenate, zip(*found, strict=True)))


def skeleton_candidates(finer: Clusters) -> Candidates:
    """Return the candidate points that the residents' clusters of a finer tier bring."""
    cluster, entry = expand(0 * finer.width, finer.width)
    kept = ~finer.guest[cluster]
    return Candidates(finer.points[kept], cluster[kept], entry[kept], np.ones((kept.sum(), 1)))


def cluster(
    groups: list[Candidates], widths: Array, guest: Array, sigma: float, size: float, accuracy: Accuracy
) -> Clusters:
    """Gather children with these `widths` into the clusters for lags from σ² on, on a body of this `size`.

    The operators of one step have the same, and so have their two sides. In the plane they are cheap to make.
    """
    if groups[0].points.shape[1] == 2:
        return _clustered(groups, widths, guest, sigma, size, accuracy)
    digest = hashlib.blake2b(repr((sigma, size, accuracy)).encode())
    for array in (widths, guest, *(field for group in groups for field in group)):
        digest.update(repr(array.shape).encode() + array.tobytes())
    return _kept.obtain([digest.digest()], lambda _: [_clustered(groups, widths, guest, sigma, size, accuracy)])[0]


def _clustered(
    groups: list[Candidates], widths: Array, guest: Array, sigma: float, size: float, accuracy: Accuracy
) -> Clusters:
    points, child, entry = (np.concatenate([group[field] for group in groups]) for field in range(3))
    span = np.concatenate([np.full(len(group.child), group.values.shape[1]) for group in groups])
    d, values = points.shape[1], np.zeros((len(points), max(group.values.shape[1] for group in groups)))
    for group, first in zip(groups, starts(np.array([len(group.child) for group in groups])), strict=False):
        values[first : first + len(group.child), : group.values.shape[1]] = group.values

    # Boxes nest, since σ doubles. In space, each is just so wide that it reaches only those that it touches.
    side = 16 * sigma if d == 2 else 1.001 * accuracy.panel_reach(sigma)
    first, box = label_rows(np.column_stack([guest[child], np.floor((points + 0.61803) / side).astype(np.int64)]))
    order, of_guests = np.argsort(box * len(widths) + child, kind="stable"), guest[child[first]]
    points, child, box, values, entry, span = (array[order] for array in (points, child, box, values, entry, span))
    box_start, tie_start = run_starts(box), run_starts(box * len(widths) + child)
    tie_child, tie_box = child[tie_start[:-1]], box[tie_start[:-1]]
    tie_line = starts(widths[tie_child])
    box_line = tie_line[run_starts(tie_box)]
    line = np.repeat(tie_line[:-1], np.diff(tie_start)) + entry - box_line[box]

    skeletons, matrices, (rate, smallest) = [points[:0]], [np.empty(0)], accuracy.skeleton(min(sigma, size))
    for low, high, lines in zip(box_start[:-1], box_start[1:], np.diff(box_line), strict=True):
        stacking = line[low:high], span[low:high], values[low:high], lines
        if high - low > 2 * _SAMPLE and smallest > 1e-11:
            pivots, lower, factor = _sampled_skeleton(points[low:high], rate, smallest)
            factor /= factor @ solve_triangular(lower, np.ones((len(pivots), 1)), lower=True, check_finite=False)
            matrix = solve_triangular(lower, _stack(factor, *stacking).T, "T", lower=True, check_finite=False).T
        else:
            pivots, interpolation = _skeleton(points[low:high], rate, smallest)
            matrix = _stack(np.ascontiguousarray((interpolation / interpolation.sum(axis=0)).T), *stacking)
        skeletons.append(points[low + pivots])
        matrices.append(matrix.ravel())
    width = np.array([len(skeleton) for skeleton in skeletons[1:]], np.int64)
    ties = np.column_stack([tie_child, tie_box, starts(widths[tie_child] * width[tie_box])[:-1]])
    boxes = merged(np.stack([points, points], axis=1), box_start)
    return Clusters(np.concatenate(skeletons), width, boxes, of_guests, ties, np.concatenate(matrices))


def _sampled_skeleton(points: Array, rate: float, smallest: float) -> tuple[Array, Array, Array]:
    """Return the skeleton of many points from a sample: its pivots, their Cholesky factor, and all points' rows of it.

    The pivots come from a sample, to which the points that they miss are added. Checking those takes matrix products.
    """
    sample, left = np.arange(0, len(points), len(points) // _SAMPLE), np.arange(len(points))
    for _ in range(6):
        pivots = sample[_skeleton(points[sample], rate, smallest / 2)[0]]
        lower = np.linalg.cholesky(_gaussians(points[pivots], points[pivots], rate))
        rows = solve_triangular(lower, _gaussians(points[left], points[pivots], rate).T, lower=True, check_finite=False)
        is_whole, left = len(left) == len(points), left[np.einsum("kn,kn->n", rows, rows) < 1 - 2 * smallest]
        if len(left) == 0:
            break
        sample = np.union1d(sample, left[:: len(left) // (_SAMPLE // 2) + 1])
    if not is_whole:
        rows = solve_triangular(lower, _gaussians(points, points[pivots], rate).T, lower=True, check_finite=False)
    return pivots, lower, np.ascontiguousarray(rows.T)


def _gaussians(points: Array, others: Array, rate: float) -> Array:
    values = cdist(points * math.sqrt(rate), others * math.sqrt(rate), "sqeuclidean")
    return np.exp(-np.minimum(values, 70, out=values), out=values)


@jit
def _skeleton(points: Array, rate: float, smallest: float) -> tuple[Array, Array]:
    """Return the pivots, and the matrix (pivot, point) that interpolates a Gaussian of this rate or a wider one."""
    n = len(points)
    factor, left = np.empty((min(n, 32), n)), np.ones(n)
    pivots, rank, pivot = np.empty(n, np.int64), 0, 0
    multiples, zero = np.empty(n), np.int64(0)
    while rank < n and left[pivot] > smallest:
        if rank == len(factor):
            grown = np.empty((min(n, 2 * rank), n))
            for k in range(rank):
                for i in range(n):
                    grown[k, i] = factor[k, i]
            factor = grown
        row, scale = factor[rank], 1 / math.sqrt(left[pivot])
        for i in range(n):
            square = 0.0
            for axis in range(points.shape[1]):
                square += (points[i, axis] - points[pivot, axis]) ** 2
            row[i] = rate * square
        decay(row, n)
        for k in range(rank):
            multiples[k] = -factor[k, pivot]
        if rank:
            tiled(zero, zero + 1, n, rank, multiples, zero, rank, factor.ravel(), zero, n, row, zero, n)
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
        for j in range(k + 1, rank):
            multiples[j] = -row[pivots[j]]
        if k + 1 < rank:
            tiled(zero, zero + 1, n, rank - k - 1, multiples, k + 1, rank, factor.ravel(), (k + 1) * n, n, row, zero, n)
        for i in range(n):
            row[i] *= scale
    return pivots[:rank], factor[:rank]


@jit_leaf
def _subtract(row: Array, multiple: float, other: Array) -> None:
    for i in range(len(row)):
        row[i] -= multiple * other[i]


@jit
def _stack(interpolation: Array, line: Array, span: Array, values: Array, lines: int) -> Array:
    """Return the matrices of the ties of one cluster, one below the other."""
    stacked = np.zeros((lines, interpolation.shape[1]))
    for p in range(len(line)):
        for j in range(span[p]):
            _subtract(stacked[line[p] + j], -values[p, j], interpolation[p])
    return stacked
