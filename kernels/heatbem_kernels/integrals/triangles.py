"""The tables of all Galerkin operators between two triangles, from one integral: a *bundle*.

A normal derivative of the kernel is the kernel times a height, which is linear. So K and N need no integrals of their
own, but only monomials of one degree more.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from ..discretisation.basis import Basis, basis
from ..jit import jit, jit_leaf
from ..numerics.arrays import Array
from ..numerics.elementary import along, clear, cross, dot, length, minus, to_triangle
from ..numerics.quadrature import gauss
from .blas import gemm
from .cones import Cones, cones_for
from .distances import (
    CELL,
    MOST_CELLS,
    OCTAVES,
    RATIOS,
    WIDE,
    DistanceGrid,
    cells_of,
    distribute,
    grid_for,
    scratch_for,
)
from .outer import Triangle, at
from .pairs import Extents, unpacked
from .tiles import tiled, transpose

_WHOLE = ((0.0, 0.0, 0.0), (1.0, 0.0, 0.0), (0.0, 1.0, 0.0))
_MOST_PARTS = 120  # into which a pair is cut until its parts meet in whole corners and edges


class Bundling(NamedTuple):
    """All that goes into a bundle besides the pair's geometry."""

    grid: DistanceGrid
    cones: Cones
    shapes: Array  # (5, shape function, monomial): φ, its two derivatives, u φ and v φ
    lag_nodes: Array
    channels: int  # V and the curls; then K and N, if they are wanted


@cache
def bundling(space: Basis, digits: float, lag_order: int, layers: bool) -> Bundling:
    grid, nodes = grid_for(space.degree + layers, digits), basis(2, space.degree + layers).nodes
    values = space(nodes)
    values = np.array([*values @ space.derivatives, nodes[:, :1] * values, nodes[:, 1:] * values])
    shapes = np.linalg.solve((nodes[:, None] ** grid.exponents).prod(axis=2), values).swapaxes(1, 2)
    lag_nodes = gauss(lag_order).nodes[:, 0].copy()
    return Bundling(grid, cones_for(grid, lag_nodes), np.ascontiguousarray(shapes), lag_nodes, 4 if layers else 2)


class _Work(NamedTuple):
    cells: Array
    weights: Array  # of the distances
    scratch: Array
    raw: Array  # (q, α, β): the Gaussians against the monomials of the whole triangles
    spare: Array  # (4, ·)
    factors: Array  # (8, 5) of the shapes, in the functions that the channels are made of


class _Lags(NamedTuple):
    total: int
    regular: int  # the others are of a last panel that reaches to zero
    top: int  # in the units of the triangles


@jit
def bundles(frames: Array, extents: Extents, how: Bundling, out: Array) -> Array:
    """Fill `out` with each pair's (channel, trial shape, q, test shape), end to end. Returns which are left undone.

    Those are large triangles that are close all over, as across a thin wall.
    """
    size, order, most = len(how.grid.exponents), len(how.grid.nodes), max(extents.lags)
    room = (size * size + OCTAVES * order) * (2 * how.grid.exponents[-1, 1] + 4) * max(most, OCTAVES * order // 4)
    work = _Work(
        np.empty((MOST_CELLS, CELL)), np.empty(size * size * OCTAVES * order), scratch_for(how.grid),
        np.empty(most * size * size), np.empty((4, room)), np.zeros((8, 5)),
    )  # fmt: skip
    undone, begin = np.zeros(len(frames), np.bool_), 0
    for n in range(len(frames)):
        (test, shape), count = unpacked(frames[n]), extents.lags[n]
        if count:
            source = (_WHOLE[0], (shape[0], 0.0, 0.0), (shape[1], shape[2], 0.0))
            exponent = math.ceil(math.log2(max(frames[n].max(), -frames[n].min())))
            unit, last = 2.0**exponent, len(how.lag_nodes) * extents.touching[n]
            lags = _Lags(count, count - last, extents.top[n] - exponent)
            undone[n] = not _integrate(_times(test, 1 / unit), _times(source, 1 / unit), lags, how, work)
            _mix(test, source, _Lags(count, count - last, extents.top[n]), how, work, out[begin:])
        begin += how.channels * count * how.shapes.shape[1] ** 2
    return undone


@jit
def _times(corners: Triangle, factor: float) -> Triangle:
    zero = _WHOLE[0]
    return along(zero, corners[0], factor), along(zero, corners[1], factor), along(zero, corners[2], factor)


@jit
def _placed(whole: Triangle, part: Triangle) -> Triangle:
    return at(whole, part[0][0], part[0][1]), at(whole, part[1][0], part[1][1]), at(whole, part[2][0], part[2][1])


@jit
def _integrate(test: Triangle, source: Triangle, lags: _Lags, how: Bundling, work: _Work) -> bool:
    """Fill `raw`. Elements of different times may meet at a hanging vertex, or overlap; bisection undoes that."""
    clear(work.raw, lags.total * len(how.grid.exponents) ** 2)
    zero, dims = np.int64(0), (np.int64(2), np.int64(2))
    rate, parts = 0.25**lags.top / 4, [(_WHOLE, _WHOLE)]
    apart, done = zero, 0
    while parts:
        (first, second), done = parts.pop(), done + 1
        shared = zero
        if lags.regular < lags.total:
            shared, first, second = _meeting(test, source, first, second)
        if done > _MOST_PARTS:
            return False
        if shared < 0:
            a, b, c = first if shared == -1 else second
            for half in ((c, a, along(a, minus(b, a), 0.5)), (b, c, along(a, minus(b, a), 0.5))):
                parts.append((half, second) if shared == -1 else (first, half))
        elif shared == 0:
            apart = cells_of(test, source, first, second, dims, rate, how.grid, work.cells, apart)
            if apart < 0:
                return False
        elif not _add_cones(test, source, first, second, shared, lags, how, work, apart):
            return False
    low, high = distribute(test, source, work.cells[:apart], how.grid, work.weights, work.scratch)
    if high > low:
        rows, order = len(how.grid.exponents) ** 2, len(how.grid.nodes)
        nodes, turned = (high - low) * order, work.spare[1]
        _profile(how, zero, low, high, lags, work.spare[0], lags.total)
        transpose(work.spare[0], nodes, lags.total, turned)
        gemm(zero + 2, lags.total, rows, nodes, turned, zero, nodes,
             work.weights, low * order, OCTAVES * order, work.raw, zero, rows)  # fmt: skip
    return True


@jit
def _meeting(test: Triangle, source: Triangle, first: Triangle, second: Triangle) -> tuple[int, Triangle, Triangle]:
    """Return how many corners two parts share, and both with those first; -1 or -2 if that part must be bisected."""
    xs, ys = _placed(test, first), _placed(source, second)
    zero = 1e-7 * min(length(minus(xs[1], xs[0])), length(minus(ys[1], ys[0])))
    mine, theirs, shared = [0, 1, 2], [0, 1, 2], 0
    for i in range(3):
        for j in range(shared, 3):
            if length(minus(xs[mine[i]], ys[theirs[j]])) < zero:
                mine[i], mine[shared], theirs[j], theirs[shared] = mine[shared], mine[i], theirs[shared], theirs[j]
                shared += 1
                break
    for k in range(shared, 3):
        if to_triangle(ys[theirs[k]], xs[0], xs[1], xs[2]) < zero:
            return -1, first, second
        if to_triangle(xs[mine[k]], ys[0], ys[1], ys[2]) < zero:
            return -2, first, second
    return (
        shared,
        (first[mine[0]], first[mine[1]], first[mine[2]]),
        (second[theirs[0]], second[theirs[1]], second[theirs[2]]),
    )


@jit_leaf
def _profile(how: Bundling, profile: int, low: int, high: int, lags: _Lags, out: Array, stride: int) -> None:
    """Fill out[distance, q] with the profile on the grid's octaves from `low` to `high`."""
    order, panel = len(how.grid.nodes), len(how.lag_nodes)
    for first in range(0, lags.total, panel):
        table, count = how.cones.profiles[profile, np.int64(first >= lags.regular)], min(panel, lags.total - first)
        for octave in range(low, high):
            ratio = min(max(octave - OCTAVES + 2 - lags.top + first // panel + WIDE, 0), RATIOS - 1)
            for node in range(order):
                into, origin = np.uint64(((octave - low) * order + node) * stride + first), np.uint64(ratio * panel)
                for q in range(np.uint64(count)):
                    out[into + q] = table[node, origin + q]


@jit
def _add_cones(
    test: Triangle, source: Triangle, first: Triangle, second: Triangle, shared: int,
    lags: _Lags, how: Bundling, work: _Work, used: int,
) -> bool:  # fmt: skip
    """Add to `raw` for two parts that share their first corners. So many cells are `used` already."""
    xs, ys, cones, grid, zero = _placed(test, first), _placed(source, second), how.cones, how.grid, np.int64(0)
    count = used
    for i, j in cones.bases[cones.base_start[shared] : cones.base_start[shared + 1]]:
        faces = (_WHOLE[i[0]], _WHOLE[i[1]], _WHOLE[i[2]]), (_WHOLE[j[0]], _WHOLE[j[1]], _WHOLE[j[2]])
        dims = zero + (i[0] != i[1]) + (i[1] != i[2]), zero + (j[0] != j[1]) + (j[1] != j[2])
        count = cells_of(xs, ys, faces[0], faces[1], dims, 0.0, grid, work.cells, count)
        if count < 0:
            return False
    low, high = distribute(xs, ys, work.cells[used:count], grid, work.weights, work.scratch)
    size, highest, q = len(grid.exponents), 2 * grid.exponents[-1, 1], lags.total
    profiles, radial, sums, turned = work.spare[0], work.spare[1], work.spare[2], work.spare[3]
    nodes = (high - low) * len(grid.nodes)
    stride = OCTAVES * len(grid.nodes)
    width = (highest + 1 if shared > 1 else 1) * q
    clear(radial, size * size * width)
    for power in range(highest + 1):  # of ρ, which is the degree of x̂^α ŷ^β
        others = highest + 1 - power if shared > 1 else 1
        for other in range(others):
            _profile(how, cones.profile_of[shared, power, other], low, high, lags, profiles[other * q :], others * q)
        for alpha in range(size):
            degree = power - grid.exponents[alpha, 0] - grid.exponents[alpha, 1]
            if 0 <= degree <= highest // 2:
                row = alpha * size + degree * (degree + 1) // 2
                tiled(zero, degree + 1, others * q, nodes, work.weights, row * stride + low * len(grid.nodes), stride,
                      profiles, zero, others * q, radial, row * width, width)  # fmt: skip
    clear(sums, size * size * q)
    for term in range(cones.term_start[shared], cones.term_start[shared + 1]):
        into, factor = np.uint64(cones.terms[term, 0] * q), cones.factors[term]
        origin = np.uint64(cones.terms[term, 1] * width + cones.terms[term, 2] * q)
        for k in range(np.uint64(q)):
            sums[into + k] += factor * radial[origin + k]
    # From the parts' monomials to those of the whole triangles: (β, q, α), and then (q, α, β).
    clear(turned, size * size * q)
    for part, values, out in ((first, sums, turned), (second, turned, work.raw)):
        whole = _embedded(part, grid.exponents)
        tiled(zero + 1, size * q, size, size, values, zero, size * q, whole, zero, size, out, zero, size)
    return True


@jit
def _embedded(part: Triangle, exponents: Array) -> Array:
    """Return (part's monomial, whole's monomial): the latter by the former, times the part's share of the area."""
    size, u, v = len(exponents), minus(part[1], part[0]), minus(part[2], part[0])
    matrix = np.zeros((size, size))
    matrix[0, 0] = abs(cross(u, v)[2])
    for m in range(1, size):
        axis, degree = np.int64(exponents[m, 0] == 0), exponents[m, 0] + exponents[m, 1]
        for k in range(degree * (degree + 1) // 2):
            value, raised = matrix[k, m - degree - axis], k + exponents[k, 0] + exponents[k, 1] + 1
            matrix[k, m] += value * part[0][axis]
            matrix[raised, m] += value * u[axis]
            matrix[raised + 1, m] += value * v[axis]
    return matrix.ravel()


@jit
def _mix(test: Triangle, source: Triangle, lags: _Lags, how: Bundling, work: _Work, out: Array) -> None:
    """Turn the integrals of monomials in `raw` into the bundle."""
    (_, n, size), q, zero, panel = how.shapes.shape, lags.total, np.int64(0), len(how.lag_nodes)
    u, v, s, t = minus(test[1], test[0]), minus(test[2], test[0]), source[1], source[2]
    normal, half, mixers = cross(u, v), work.spare[0], work.spare[1]
    areas, unit = length(normal) * s[0] * t[1], along(_WHOLE[0], normal, 1 / length(normal))
    # Rows 0 to 3 are for the source: φ, its derivatives, and its height over the test. Then come the test's.
    weights = work.factors
    weights[0, 0] = weights[1, 1] = weights[2, 2] = weights[4, 0] = 1.0
    weights[3, 0], weights[3, 3], weights[3, 4] = -dot(test[0], unit), dot(s, unit), dot(t, unit)
    weights[5, 1], weights[5, 2] = dot(v, t) / areas, -dot(u, t) / areas
    weights[6, 1], weights[6, 2] = -dot(v, s) / areas, dot(u, s) / areas
    weights[7, 0], weights[7, 3], weights[7, 4] = test[0][2], u[2], v[2]
    clear(mixers, 8 * n * size)
    tiled(zero, zero + 8, n * size, zero + 5, weights.ravel(), zero, zero + 5,
          how.shapes.ravel(), zero, n * size, mixers, zero, n * size)  # fmt: skip
    is_flat = test[0][2] == test[1][2] == test[2][2] == 0
    channels, part, turned = 2 if is_flat else how.channels, n * q * size, work.spare[2]
    clear(half, 4 * part)
    clear(out, how.channels * n * q * n)
    transpose(work.raw, q * size, size, turned)
    tiled(zero, (3 + (channels > 2)) * n, q * size, size, mixers, zero, size,
          turned, zero, q * size, half, zero, q * size)  # fmt: skip
    for channel, trial, tested in ((0, 0, 4), (1, 1, 5), (1, 2, 6), (2, 0, 7), (3, 3, 4)):
        if channel < channels:
            transpose(mixers[tested * n * size :], n, size, turned)
            tiled(zero, n * q, n, size, half, trial * part, size, turned, zero, n, out, channel * n * q * n, n)
    for k in range(q):
        shrinking = 1 - how.lag_nodes[k % panel] / (2 if k < lags.regular else 1)
        rate = 0.25 / (math.ldexp(shrinking, lags.top - k // panel)) ** 2
        gaussian = areas * rate / math.pi * math.sqrt(rate / math.pi)
        for row in range(channels * n):
            into, factor = np.uint64((row * q + k) * n), gaussian * (2 * rate if row >= 2 * n else 1.0)
            for a in range(np.uint64(n)):
                out[into + a] *= factor
