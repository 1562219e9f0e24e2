"""The distances between two triangles, as a distribution.

Every kernel depends on s = |x - y| alone. So the integrals of f(s) x^α y^β over a pair are, for all f at once, a few
weights on a grid of distances, which has the same nodes in every octave. x and y are in reference coordinates here.

A *piece* is a bilinear image of the unit square within a triangle; it may be flattened to a segment or a point. A
*cell* is two pieces that are apart, with a tensor Gauss rule. Cells are halved one direction at a time, so a sliver
is only cut across.
"""

import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from ..jit import jit, jit_leaf
from ..numerics.arrays import Array
from ..numerics.elementary import Point, along, clear, cross, dot, length, minus
from ..numerics.quadrature import gauss, lagrange
from .outer import Triangle, at
from .tiles import tiled, transpose

OCTAVES = 44
"""Of the grid. The last one ends at the distance 4, in the units of the triangles."""
RATIOS, WIDE = 50, 16
"""Kernels are known for so many octaves of the distance over σ; the first `WIDE` of them are below one."""
MOST_CELLS = 2500
_MOST_POINTS, _WIDEST = 12, 9  # Gauss points in a direction; half octaves that one cell's distances may span
_CLOSEST = 0.045  # a cell's gap over its length, for each digit
CELL = 22
"""A cell's numbers: the corners (piece, 4, 2), the points (piece, direction), and the pieces' dimensions."""


class DistanceGrid(NamedTuple):
    """A cell's distances lie in a *window* of whole half octaves, on which Chebyshev polynomials stand for s² f(s)."""

    nodes: Array  # of one octave, from 1 to 2
    terms: Array  # (width,) polynomials for a window of so many half octaves
    spreads: Array  # (width, whether it begins in mid-octave, term · node): from their integrals to the grid's weights
    line: Array  # (points, point, 2): Gauss nodes and weights
    exponents: Array  # (monomial, 2), by rising degree
    digits: float


@cache
def grid_for(degree: int, digits: float) -> DistanceGrid:
    order, widths = int(1.5 * digits + 1.5), np.arange(_WIDEST + 1)
    logs, edges = gauss(order).nodes[:, 0], np.tanh(np.maximum(widths, 1) * np.log(2) / 4)
    terms = np.ceil(np.log(10) * (digits - 0.3) / np.arccosh(1 / edges) + 0.5).astype(np.int64)
    spreads = np.zeros((len(widths), 2, terms.max(), order * (_WIDEST // 2 + 1)))
    for width, phase in np.ndindex(spreads.shape[:2]):
        places = chebyshev.chebpts1(terms[width])
        octaves = (phase + width / 2) / 2 + np.arctanh(places * edges[width]) / np.log(2)
        values = np.zeros((len(places), _WIDEST // 2 + 2, order))
        shares = lagrange(logs, octaves % 1) * 4 ** (logs + np.floor(octaves)[:, None] - (phase + width / 2) / 2)
        values[np.arange(len(places)), np.floor(octaves).astype(int)] = shares
        spreads[width, phase, : len(places)] = np.linalg.solve(
            chebyshev.chebvander(places, len(places) - 1), values[:, :-1].reshape(len(places), -1)
        )
    line = np.zeros((_MOST_POINTS + 1, _MOST_POINTS, 2))
    for points in range(1, len(line)):
        line[points, :points] = np.column_stack(gauss(points))
    exponents = np.array([(total - j, j) for total in range(degree + 1) for j in range(total + 1)])
    return DistanceGrid(2**logs, terms, spreads.reshape(len(widths), 2, -1), line, exponents, float(digits))


@jit_leaf
def cells_of(
    one: Triangle, other: Triangle, first: Triangle, second: Triangle, dims: tuple[int, int],
    rate: float, grid: DistanceGrid, cells: Array, count: int,
) -> int:  # fmt: skip
    """Add the cells of a face of each triangle: their new count, or -1 if they are too many. The rest is scratch.

    The faces `first` and `second` have `dims` + 1 corners, in reference coordinates, and repeat the last. No kernel is
    wider than exp(-rate s²), so a far cell needs few digits, or none.
    """
    top = len(cells)
    for mine in range(2):
        for theirs in range(2):
            if top - 1 <= count:
                return -1
            if _piece(one, first, dims[0], mine, cells[top - 1], 0) and _piece(
                other, second, dims[1], theirs, cells[top - 1], 1
            ):
                top -= 1
    while top < len(cells):
        cell = cells[top]
        xs, ys = _corners(one, cell, 0), _corners(other, cell, 1)
        gap = _gap(xs, ys)
        digits = grid.digits - 0.8 * rate * gap * gap / math.log(10.0)
        if digits < -0.2 * grid.digits - 1:
            top += 1
            continue
        spans, longest = _spans(xs) + _spans(ys), 0
        for direction in range(1, 4):
            longest = direction if spans[direction] > spans[longest] else longest
        if top - 1 <= count:
            return -1
        if gap > _CLOSEST * digits * spans[longest] and spans[0] + spans[1] + spans[2] + spans[3] < 10 * gap:
            for direction in range(4):
                cell[16 + direction] = _points(
                    cell, direction, gap / (spans[direction] + 1e-300), grid.exponents[-1, 1], digits
                )
            for k in range(CELL):
                cells[count, k] = cell[k]
            count, top = count + 1, top + 1
        else:
            top -= 1
            _halve(cell, cells[top], longest)
    return count


@jit_leaf
def _points(cell: Array, direction: int, gap: float, degree: int, digits: float) -> int:
    """Return how many points a kernel needs that is singular `gap` lengths away.

    On a short piece, the monomials hardly vary.
    """
    if cell[20 + direction // 2] <= direction % 2:
        return 1
    begin, step, reach = 8 * (direction // 2), 2 + 2 * (direction % 2), 0.0
    for k in (0, 1, 6 - step, 7 - step):
        reach = max(reach, abs(cell[begin + k + step] - cell[begin + k]))
    minor = 2.6 * gap + 0.12
    points = 0.5 * (math.log(10.0) * max(digits - 0.8, 0.3) / math.asinh(minor) + degree * min(0.4 + reach, 1.0) + 1)
    return int(min(max(points + 0.5, 2.0), _MOST_POINTS))


@jit_leaf
def _piece(whole: Triangle, face: Triangle, dim: int, index: int, cell: Array, side: int) -> bool:
    """Set `cell` to one piece of a simplex, and return whether it has that piece.

    A triangle is a square with one side collapsed, into its sharpest corner. A very obtuse one makes two.
    """
    a, b, c = face
    count = 1
    if dim == 2:
        for _ in range(2):  # until the shortest side is bc
            x, y, z = at(whole, a[0], a[1]), at(whole, b[0], b[1]), at(whole, c[0], c[1])
            if length(minus(z, y)) > min(length(minus(y, x)), length(minus(z, x))):
                a, b, c = b, c, a
        x, y, z = at(whole, a[0], a[1]), at(whole, b[0], b[1]), at(whole, c[0], c[1])
        if length(minus(z, x)) > length(minus(y, x)):
            b, c, y, z = c, b, z, y
        base = minus(y, x)
        if length(cross(base, minus(z, x))) < 0.3 * length(base) * length(minus(z, y)):
            foot = along(a, minus(b, a), dot(minus(z, x), base) / dot(base, base))
            a, b, count = b if index else a, foot, 2
    for k, corner in enumerate((a, b, a, c)):
        cell[8 * side + 2 * k], cell[8 * side + 2 * k + 1] = corner[0], corner[1]
    cell[20 + side] = dim
    return index < count


@jit_leaf
def _corners(whole: Triangle, cell: Array, side: int) -> tuple[Point, Point, Point, Point]:
    k = 8 * side
    return (
        at(whole, cell[k], cell[k + 1]), at(whole, cell[k + 2], cell[k + 3]),
        at(whole, cell[k + 4], cell[k + 5]), at(whole, cell[k + 6], cell[k + 7]),
    )  # fmt: skip


@jit
def _spans(x: tuple[Point, Point, Point, Point]) -> tuple[float, float]:
    return (
        max(length(minus(x[1], x[0])), length(minus(x[3], x[2]))),
        max(length(minus(x[2], x[0])), length(minus(x[3], x[1]))),
    )


@jit
def _gap(xs: tuple[Point, Point, Point, Point], ys: tuple[Point, Point, Point, Point]) -> float:
    """Return a lower bound for the distance of two convex pieces, by a few steps of Gilbert's iteration."""
    v, best = (0.0, 0.0, 0.0), 0.0
    for k in range(4):
        v = along(v, minus(xs[k], ys[k]), 0.25)
    for _ in range(8):
        x, y = xs[0], ys[0]
        for k in range(1, 4):
            x, y = xs[k] if dot(xs[k], v) < dot(x, v) else x, ys[k] if dot(ys[k], v) > dot(y, v) else y
        step, size = minus(minus(x, y), v), length(v) + 1e-300
        best = max(best, dot(minus(x, y), v) / size)
        if best > 0.85 * size:
            break
        v = along(v, step, min(-dot(v, step) / (dot(step, step) + 1e-300), 1.0))
    return best


@jit_leaf
def _halve(cell: Array, half: Array, direction: int) -> None:
    for k in range(CELL):
        half[k] = cell[k]
    begin, step = 8 * (direction // 2), 2 + 2 * (direction % 2)
    for k in (0, 1, 6 - step, 7 - step):
        cell[begin + k] = half[begin + k + step] = (cell[begin + k] + cell[begin + k + step]) / 2


@jit
def scratch_for(grid: DistanceGrid) -> Array:
    nodes, size = _MOST_POINTS**2, len(grid.exponents)
    return np.empty(2 * nodes * (3 + size) + (grid.terms[-1] + 1) * (nodes + size) ** 2)


@jit_leaf
def distribute(
    one: Triangle, other: Triangle, cells: Array, grid: DistanceGrid, weights: Array, scratch: Array
) -> tuple[Any, Any]:
    """Add to weights[(α, β), octave · node], for f(s) itself. Returns the range of octaves; it clears those first."""
    size, order, zero = len(grid.exponents), len(grid.nodes), np.int64(0)
    stride, spread, low, high = OCTAVES * order, order * (_WIDEST // 2 + 1), zero, zero
    for index in range(len(cells)):
        cell = cells[index]
        n, m = np.int64(cell[16] * cell[17]), np.int64(cell[18] * cell[19])
        second, rest = n * (3 + size), (n + m) * (3 + size)
        _nodes(one, cell, zero, grid, scratch)
        _nodes(other, cell, zero + 1, grid, scratch[second:])
        start, width = _polynomials(scratch[: 3 * n], scratch[second : second + 3 * m], grid, scratch[rest:])
        first, end, terms = start // 2, (start + width + 1) // 2, grid.terms[width]
        low, high = _widened(weights, size * size, order, low, high, first, end)
        # (term, α, y), then (term, α, β), and those onto the grid.
        half = rest + (terms + 1) * n * m
        full, of_y = half + terms * size * m, scratch[half + terms * size * (m + size) :]
        clear(scratch[half:], terms * size * (m + size))
        for term in range(terms):
            values, sums = rest + (1 + term) * n * m, half + term * size * m
            tiled(zero, size, m, n, scratch, 3 * n, n, scratch, values, m, scratch, sums, m)
        transpose(scratch[second + 3 * m :], size, m, of_y)
        tiled(zero, terms * size, size, m, scratch, half, m, of_y, zero, size, scratch, full, size)
        tiled(zero + 1, size * size, (end - first) * order, terms, scratch, full, size * size,
              grid.spreads[width, start % 2], zero, spread, weights, first * order, stride)  # fmt: skip
    return low, high


@jit_leaf
def _widened(weights: Array, rows: int, order: int, low: int, high: int, first: int, end: int) -> tuple[int, int]:
    low, high = (low, high) if high > low else (end, end)
    if first < low or end > high:
        for row in range(rows):
            clear(weights[(row * OCTAVES + first) * order :], (low - first) * order)
            clear(weights[(row * OCTAVES + high) * order :], (end - high) * order)
    return min(low, first), max(high, end)


@jit_leaf
def _nodes(whole: Triangle, cell: Array, side: int, grid: DistanceGrid, out: Array) -> None:
    """Fill `out` with a piece's nodes (axis, node), and then their weighted monomials (monomial, node)."""
    p, dim, n_s, n_t = cell[8 * side :], cell[20 + side], int(cell[16 + 2 * side]), int(cell[17 + 2 * side])
    count = np.uint64(n_s * n_t)
    for i in range(n_s):
        s = grid.line[n_s, i, 0]
        u0, v0 = p[0] + s * (p[2] - p[0]), p[1] + s * (p[3] - p[1])
        du, dv = p[4] + s * (p[6] - p[4]) - u0, p[5] + s * (p[7] - p[5]) - v0
        for j in range(n_t):
            t, node = grid.line[n_t, j, 0], np.uint64(i * n_t + j)
            u, v = u0 + t * du, v0 + t * dv
            su, sv = (1 - t) * (p[2] - p[0]) + t * (p[6] - p[4]), (1 - t) * (p[3] - p[1]) + t * (p[7] - p[5])
            density = abs(su * dv - sv * du) if dim == 2 else max(abs(su), abs(sv)) if dim else 1.0
            out[node], out[count + node], out[np.uint64(2) * count + node] = at(whole, u, v)
            place = np.uint64(3) * count + node
            out[place] = density * grid.line[n_s, i, 1] * grid.line[n_t, j, 1]
            for degree in range(1, grid.exponents[-1, 1] + 1):
                back = np.uint64(degree) * count
                for _ in range(degree):
                    place += count
                    out[place] = u * out[place - back]
                place += count
                out[place] = v * out[place - back - count]


@jit_leaf
def _polynomials(xs: Array, ys: Array, grid: DistanceGrid, out: Array) -> tuple[int, int]:
    """Fill out[1 + term, x, y] with the polynomials of the distances' window, over s². Returns its start and width."""
    n, m = len(xs) // 3, len(ys) // 3
    count, places, y0, y1, y2 = n * m, out[: n * m], ys[:m], ys[m : 2 * m], ys[2 * m :]
    for i in range(n):
        row, x0, x1, x2 = out[i * m :], xs[i], xs[n + i], xs[2 * n + i]
        for j in range(m):
            row[j] = (x0 - y0[j]) ** 2 + (x1 - y1[j]) ** 2 + (x2 - y2[j]) ** 2
    bits, least, most = places.view(np.int64), np.int64(1 << 62), np.int64(0)
    for i in range(count):  # positive floats are ordered as their bits are, and integers vectorise
        least, most = min(least, bits[i]), max(most, bits[i])
    end = int(most >> 52) - 1022
    width = min(end - int(least >> 52) + 1023, _WIDEST)
    start = max(end - width, 4 - 2 * OCTAVES)
    centre, scale = 2.0 ** (start + width / 2), 1 / math.tanh(width * math.log(2.0) / 4)
    first, second = out[count:], out[2 * count :]
    for i in range(count):
        square = places[i]
        inverse = 1 / (square * (square + centre))
        first[i], places[i] = centre * (square + centre) * inverse, scale * (square - centre) * square * inverse
    for i in range(count):
        second[i] = first[i] * places[i]
    for term in range(3, grid.terms[width] + 1):
        new, last, before = out[term * count :], out[(term - 1) * count :], out[(term - 2) * count :]
        for i in range(count):
            new[i] = 2 * places[i] * last[i] - before[i]
    return start + 2 * OCTAVES - 4, width
