"""Gaussians of many widths about one point, integrated against monomials over one simplex.

The simplex lies in its own frame: corners (0, 0), (a, 0) and, for a triangle, (b, c) in the plane z = 0.
It is passed as `shape = (a, b, c)`, with c = 0 for a segment, whose points have y = 0.
"""

import math
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from ..discretisation.basis import Basis
from ..jit import jit
from ..numerics.arrays import Array, starts
from ..numerics.elementary import Point, cross, decay, dot, length, minus, radial_moments, to_segment, to_triangle
from ..numerics.quadrature import gauss, simplex_gauss, simplex_graded

MAX_ORDER = 24
_CLOSE = 0.5  # nearer than this many diameters, a point needs polar coordinates


class Rules(NamedTuple):
    """Rules of every order up to MAX_ORDER, end to end, for compiled code."""

    start: Array  # where the simplex rule of order n begins
    regular: Array  # (node, 3): ξ1, ξ2, weight
    graded: Array  # for x log x at the boundary
    steep: Array  # for log x
    line: Array  # (order, node, 2): Gauss nodes and weights
    monomials: Array  # (node, monomial), at the regular nodes
    exponents: Array  # (monomial, 2)


@cache
def rules(space: Basis) -> Rules:
    orders = range(1, MAX_ORDER + 1)
    line = np.zeros((2 * MAX_ORDER + 1, 2 * MAX_ORDER, 2))
    for n in range(1, len(line)):
        line[n, :n] = np.column_stack(gauss(n))
    tables = []
    for family in (simplex_gauss, simplex_graded, partial(simplex_graded, power=3)):
        table = np.concatenate([np.column_stack(family(space.dim, n)) for n in orders])
        tables.append(np.ascontiguousarray(table if space.dim == 2 else np.insert(table, 1, 0.0, axis=1)))
    monomials = np.ascontiguousarray(space.monomials(tables[0][:, : space.dim]))
    start = starts(np.arange(MAX_ORDER + 1) ** space.dim)
    return Rules(start, tables[0], tables[1], tables[2], line, monomials, space.exponents)


@jit
def in_frame(corners: Array, x: Array) -> Point:
    """Return the point x in the frame of the simplex `corners`. The frame is a rotation: it keeps normals."""
    if corners.shape[0] == 2:
        ex, ey = corners[1, 0] - corners[0, 0], corners[1, 1] - corners[0, 1]
        dx, dy = x[0] - corners[0, 0], x[1] - corners[0, 1]
        size = math.sqrt(ex * ex + ey * ey)
        local = ((dx * ex + dy * ey) / size, 0.0, (dy * ex - dx * ey) / size)
    else:
        origin = (corners[0, 0], corners[0, 1], corners[0, 2])
        first = minus((corners[1, 0], corners[1, 1], corners[1, 2]), origin)
        normal = cross(first, minus((corners[2, 0], corners[2, 1], corners[2, 2]), origin))
        second, d = cross(normal, first), minus((x[0], x[1], x[2]), origin)
        local = (
            dot(d, first) / length(first),
            dot(d, second) / length(second),
            dot(d, normal) / length(normal),
        )
    # Geometry has size one. Round-off must not lift a point off its own plane, across the jump of ∇V.
    return local[0], local[1], 0.0 if abs(local[2]) < 2e-14 else local[2]


@jit
def shape_of(corners: Array) -> Point:
    apex = in_frame(corners, corners[-1])
    return (in_frame(corners, corners[1])[0], apex[0], apex[1]) if len(corners) == 3 else (apex[0], 0.0, 0.0)


@jit
def distance(x: Point, shape: Point) -> float:
    a, b, c = shape
    if c == 0:
        return to_segment(x, (0.0, 0.0, 0.0), (a, 0.0, 0.0))
    return to_triangle(x, (0.0, 0.0, 0.0), (a, 0.0, 0.0), (b, c, 0.0))


@jit
def diameter(shape: Point) -> float:
    a, b, c = shape
    return math.sqrt(max(a * a, b * b + c * c, (a - b) ** 2 + c * c))


@jit
def gauss_order(gap: float, digits: float, degree: int) -> int:
    """Return the order for a singularity `gap` diameters away. Every Gaussian about it is bounded in one ellipse."""
    minor = 1.9 * gap
    order = 0.5 * (digits * math.log(10.0) / math.log(minor + math.sqrt(1 + minor * minor)) + degree)
    return int(min(max(order + 0.6, degree // 2 + 1.0), MAX_ORDER))


@jit
def relevant(rates: Array, gap: float, digits: float) -> int:
    """Return how many of the rising `rates` give a Gaussian that still counts at the distance `gap`."""
    count = 0
    while count < len(rates) and rates[count] * gap * gap < 2.31 * digits + 4:
        count += 1
    return count


@jit
def point_integrals(x: Point, shape: Point, rates: Array, digits: float, rule: Rules, out: Array, work: Array) -> None:
    """Compute out[(e, m), q] = ∫ f_e(y) monomial_m(y) exp(-rates[q] |x - y|²) dy.

    f_0 = 1. If `out` has more rows, f_1 … f_d are the components of y - x, the one along z last.
    """
    size, count = len(rule.exponents), out.shape[1]
    a, b, c = shape
    gap = distance(x, shape) / diameter(shape)
    if gap < _CLOSE:
        _polar(x, shape, rates, relevant(rates[:count], gap * diameter(shape), digits), digits, rule, out, work)
        return
    order = gauss_order(gap, digits, rule.exponents[-1, 0] + rule.exponents[-1, 1])
    first, nodes = rule.start[order], rule.start[order + 1] - rule.start[order]
    gaussians = work[: nodes * count].reshape(nodes, count)
    factors = work[nodes * count : nodes * (count + len(out))].reshape(nodes, len(out))
    for j in range(nodes):
        u, v = rule.regular[first + j, 0], rule.regular[first + j, 1]
        dx, dy = a * u + b * v - x[0], c * v - x[1]
        square = dx * dx + dy * dy + x[2] * x[2]
        for q in range(count):
            gaussians[j, q] = square * rates[q]
        weight = rule.regular[first + j, 2] * (a * c / 2 if c else a)
        for e in range(len(out) // size):
            factor = weight * (1.0 if e == 0 else -x[2] if (e + 1) * size == len(out) else dx if e == 1 else dy)
            for m in range(size):
                factors[j, np.uint64(e * size + m)] = factor * rule.monomials[first + j, m]
    decay(work, nodes * count)
    np.dot(factors.T, gaussians, out)


@jit
def _polar(
    x: Point, shape: Point, rates: Array, used: int, digits: float, rule: Rules, out: Array, work: Array
) -> None:
    """Compute the `point_integrals` by signed cones from the foot of x. The radial integrals are exact."""
    size, count = len(rule.exponents), out.shape[1]
    a, b, c = shape
    degree = rule.exponents[-1, 0] + rule.exponents[-1, 1] + (len(out) > size)
    terms = (degree + 1) * (degree + 2) // 2 if c else degree + 1
    ends = terms * count, (terms + degree + 1) * count, (terms + degree + 1) * count + len(out) * terms
    for i in range(ends[2]):
        work[i] = 0.0
    moments = work[: ends[0]].reshape(terms, count)  # of monomials in 2 (ξ - ξ(foot))
    radial = work[ends[0] : ends[1]].reshape(degree + 1, count)
    shift = work[ends[1] : ends[2]].reshape(len(out), terms)
    rim = work[ends[2] : ends[2] + 36 * MAX_ORDER].reshape(12 * MAX_ORDER, 3)
    foot2 = 2 * x[1] / c - 1 if c else 0.0
    foot1 = (2 * x[0] - b * (foot2 + 1)) / a - 1
    # The cones cancel in a gradient, and outside the simplex, the more so as the polynomials grow there.
    lost = degree * math.log10(max(1.0, abs(foot1), abs(foot2))) + 2.5 * (len(out) > size)

    for node in range(_rim(x, shape, digits + lost, degree, rule.line, rim)):
        dx, dy = rim[node, 0], rim[node, 1]
        radial_moments(dx * dx + dy * dy, rates, used, np.int64(c != 0), radial)
        u2 = 2 * dy / c if c else 0.0
        u1 = (2 * dx - b * u2) / a
        outer = rim[node, 2]
        for j in range(degree + 1 if c else 1):
            factor = outer
            for k in range(j, degree + 1):
                term = k * (k + 1) // 2 + j if c else k
                for q in range(used):
                    moments[term, q] += factor * radial[k, q]
                factor *= u1
            outer *= u2
    if x[2] != 0:
        for q in range(used):
            height = math.exp(-x[2] * x[2] * rates[q])
            for term in range(terms):
                moments[term, q] *= height

    for m in range(size):
        power1, power2 = rule.exponents[m, 0], rule.exponents[m, 1]
        outer = 1.0
        for j in range(power2, -1, -1):
            factor = outer
            for i in range(power1, -1, -1):
                term = (i + j) * (i + j + 1) // 2 + j if c else i
                shift[m, term] = factor
                if len(out) > size:
                    raised = term + i + j + 1 if c else term + 1
                    shift[size + m, raised] += factor * a / 2
                    if c:
                        shift[size + m, raised + 1] += factor * b / 2
                        shift[2 * size + m, raised + 1] = factor * c / 2
                    shift[len(out) - size + m, term] = -factor * x[2]
                factor *= foot1 * i / (power1 - i + 1)
            outer *= foot2 * j / (power2 - j + 1)
    np.dot(shift, moments, out)


@jit
def _rim(x: Point, shape: Point, digits: float, degree: int, line: Array, rim: Array) -> int:
    """Fill `rim` with nodes on the simplex's boundary (offset from the foot of x, weight); their number."""
    a, b, c = shape
    if c == 0:
        rim[0, 0], rim[0, 1], rim[0, 2] = -x[0], 0.0, x[0]
        rim[1, 0], rim[1, 1], rim[1, 2] = a - x[0], 0.0, a - x[0]
        return 2
    count = 0
    for x0, y0, x1, y1 in ((0.0, 0.0, a, 0.0), (a, 0.0, b, c), (b, c, 0.0, 0.0)):
        size = math.sqrt((x1 - x0) ** 2 + (y1 - y0) ** 2)
        tx, ty = (x1 - x0) / size, (y1 - y0) / size
        begin, height = (x0 - x[0]) * tx + (y0 - x[1]) * ty, (x0 - x[0]) * ty - (y0 - x[1]) * tx
        if abs(height) < 1e-14 * size:
            continue
        # The substitution s = scale · sinh v moves the near singularity a fixed distance off the path.
        scale = math.sqrt(height * height + x[2] * x[2])
        low, high = math.asinh(begin / scale), math.asinh((begin + size) / scale)
        middle = 0.0 if low < -1.2 and high > 1.2 else low  # Gauss nodes crowd at the ends: put the peak there
        for first, span in ((low, middle - low), (middle, high - middle)):
            order = min(int(digits * (0.35 + 0.2 * span) + 0.4 * degree + 1), 2 * MAX_ORDER) if span else 0
            for j in range(order):
                grown = math.exp(first + span * line[order, j, 0])
                s = scale * (grown - 1 / grown) / 2
                rim[count, 0], rim[count, 1] = s * tx + height * ty, s * ty - height * tx
                rim[count, 2] = height * scale * (grown + 1 / grown) / 2 * span * line[order, j, 1]
                count += 1
    return count


@jit
def workspace(rule: Rules, lags: int) -> Array:
    """Return scratch memory for `point_integrals`."""
    return np.empty((MAX_ORDER**2 + 64) * (lags + 4 * len(rule.exponents)) + 36 * MAX_ORDER)
