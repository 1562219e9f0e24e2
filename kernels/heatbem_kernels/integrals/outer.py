"""Rules on a test simplex for the potential of a source simplex.

That potential is smooth but for the source's boundary, so the rules crowd towards that alone. There it
is like x log x, and its gradient (`steep`) like log x. Both simplices are in the source's frame (see `point.py`).
"""

import math

import numpy as np

from ..jit import jit
from ..numerics.arrays import Array
from ..numerics.elementary import Point, along, between_segments, cross, dot, length, minus, to_segment, to_triangle
from .point import MAX_ORDER, Rules, diameter, distance, gauss_order

MAX_NODES = 1 << 15
Triangle = tuple[Point, Point, Point]


@jit
def separation(test: Triangle, shape: Point) -> float:
    """Return the distance between the two simplices. A segment repeats its last corner."""
    a, b, c = shape
    source = ((0.0, 0.0, 0.0), (a, 0.0, 0.0), (b, c, 0.0))
    gap = min(distance(test[0], shape), distance(test[1], shape), distance(test[2], shape))
    if c == 0:
        return min(gap, to_segment(source[0], test[0], test[1]), to_segment(source[1], test[0], test[1]))
    for i in range(3):
        gap = min(gap, to_triangle(source[i], test[0], test[1], test[2]))
        for j in range(3):
            gap = min(gap, between_segments(test[i], test[(i + 1) % 3], source[j], source[(j + 1) % 3]))
    return gap


@jit
def finest_feature(test: Triangle, shape: Point, zero: float) -> float:
    """Return the least distance above `zero` between corners, edges and faces of two simplices that touch.

    To Gaussians much narrower than that, the pair is made of cones, and its integral is a polynomial in σ.
    """
    source = ((0.0, 0.0, 0.0), (shape[0], 0.0, 0.0), (shape[1], shape[2], 0.0) if shape[2] else (shape[0], 0.0, 0.0))
    least = np.inf
    for one, other in ((test, source), (source, test), (test, test), (source, source)):
        for i in range(3):
            for j in range(3 if shape[2] else 1):
                a, b = other[j], other[(j + 1) % 3]
                apart = to_segment(one[i], a, b)
                crossing = between_segments(one[i], one[(i + 1) % 3], a, b) if shape[2] else 0.0
                above = to_triangle(one[i], other[0], other[1], other[2]) if shape[2] else 0.0
                for gap in (apart, crossing, above, length(minus(one[i], a)), length(minus(one[i], b))):
                    least = min(least, gap) if gap > zero else least
    return least


@jit
def at(test: Triangle, u: float, v: float) -> Point:
    return along(along(test[0], minus(test[1], test[0]), u), minus(test[2], test[0]), v)


@jit
def segment_rule(
    test: Triangle, shape: Point, narrowest: float, digits: float, degree: int, rule: Rules, out: Array
) -> int:
    """Fill `out` with nodes (ξ, 0, weight), halving towards the source's two ends down to the `narrowest` σ."""
    pieces, count = [(0.0, 1.0)], 0
    size = length(minus(test[1], test[0]))
    unit = min(size, shape[0])
    while pieces:
        low, high = pieces.pop()
        start, end, part = at(test, low, 0.0), at(test, high, 0.0), (high - low) * size
        gap = min(to_segment((0.0, 0.0, 0.0), start, end), to_segment((shape[0], 0.0, 0.0), start, end)) / part
        needed = digits + min(math.log10(part / unit), 0.0)  # a small piece weighs little
        if gap < 0.49 and needed > 2 and part > 4 * narrowest:
            pieces.append((low, (low + high) / 2))
            pieces.append(((low + high) / 2, high))
            continue
        order = gauss_order(max(gap, 0.3), max(needed, 2.0), degree)
        for j in range(order):
            out[count, 0], out[count, 1] = low + (high - low) * rule.line[order, j, 0], 0.0
            out[count, 2] = (high - low) * rule.line[order, j, 1]
            count += 1
    return count


@jit
def triangle_rule(
    test: Triangle,
    shape: Point,
    width: float,
    steep: bool,
    digits: float,
    degree: int,
    rule: Rules,
    out: Array,
) -> int:
    """Fill `out` with nodes (ξ1, ξ2, weight); their number. `width` is that of the widest Gaussian."""
    pieces, count = [((0.0, 0.0, 0.0), (1.0, 0.0, 0.0), (0.0, 1.0, 0.0), np.int64(0))], 0
    while pieces:
        p, q, r, cuts = pieces.pop()
        piece = (at(test, p[0], p[1]), at(test, q[0], q[1]), at(test, r[0], r[1]))
        sides = (
            length(minus(piece[1], piece[0])),
            length(minus(piece[2], piece[1])),
            length(minus(piece[0], piece[2])),
        )
        size, apart = max(sides), separation(piece, shape)
        close = apart < 0.3 * size
        room = count + (len(pieces) + 3) * MAX_ORDER**2 < MAX_NODES
        edge, place = _foot_of_corner(piece, shape) if close and room else (0, 0.0)
        if close and room and size > 2.9 * diameter(shape):
            edge, place = (0 if sides[0] == size else 1 if sides[1] == size else 2), 0.5
        if place:
            for _ in range(edge):
                p, q, r = q, r, p
            middle = along(p, minus(q, p), place)
            pieces.append((r, p, middle, cuts))
            pieces.append((q, r, middle, cuts))
            continue
        if close and room and cuts < 3:
            sp, sq, sr = _shadow(piece, shape, cuts, size)
            for _ in range(3):  # until p is alone on its side of the shadow
                if sp * sq < 0 and sp * sr <= 0:
                    break
                p, q, r, sp, sq, sr = q, r, p, sq, sr, sp
            else:
                pieces.append((p, q, r, cuts + 1))
                continue
            on_pq, on_pr = along(p, minus(q, p), sp / (sp - sq)), along(p, minus(r, p), sp / (sp - sr))
            pieces.append((p, on_pq, on_pr, cuts + 1))
            pieces.append((on_pq, q, on_pr, cuts + 1))
            if sr != 0:
                pieces.append((on_pr, q, r, cuts + 1))
            continue
        if close:
            layers = max(math.log2(size / width) - 1, 0.0) + math.log2(size / min(sides) / 1.4) / 2
            layers += min(math.log2(size / apart) / 4, 2.0) if apart > 1e-7 * size else 0.0  # as thin as the wall
            order = min(int((2.3 if steep else 1.5) * digits + 0.6 * degree + 2 * layers), MAX_ORDER)
            table = rule.steep if steep else rule.graded
        else:
            order, table = gauss_order(apart / size, digits, degree), rule.regular
        share = abs(cross(minus(q, p), minus(r, p))[2])
        for j in range(rule.start[order], rule.start[order + 1]):
            node = at((p, q, r), table[j, 0], table[j, 1])
            out[count, 0], out[count, 1], out[count, 2] = node[0], node[1], share * table[j, 2]
            count += 1
    return count


@jit
def _foot_of_corner(piece: Triangle, shape: Point) -> tuple[int, float]:
    """Return an edge of the piece that a corner of the source (nearly) touches, and where; the place is 0 if none."""
    for corner in ((0.0, 0.0, 0.0), (shape[0], 0.0, 0.0), (shape[1], shape[2], 0.0)):
        for edge in range(3):
            start, step = piece[edge], minus(piece[(edge + 1) % 3], piece[edge])
            place = dot(minus(corner, start), step) / dot(step, step)
            if 0.02 < place < 0.98 and length(minus(corner, along(start, step, place))) < 0.002 * length(step):
                return edge, place
    return 0, 0.0


@jit
def _shadow(piece: Triangle, shape: Point, edge: int, size: float) -> Point:
    """Return the corners' signed distances from the shadow of a source edge that passes close over the piece.

    They are zero if it does not. Cutting along shadows puts near singularities on the pieces' edges,
    where the graded rule expects them: across thin walls, and at sharp edges.
    """
    source = ((0.0, 0.0, 0.0), (shape[0], 0.0, 0.0), (shape[1], shape[2], 0.0))
    start, step = source[edge], minus(source[(edge + 1) % 3], source[edge])
    normal = cross(minus(piece[1], piece[0]), minus(piece[2], piece[0]))
    low, high = 0.0, 1.0
    for i in range(3):  # clip the edge to the prism over the piece, less a margin
        inward = cross(normal, minus(piece[(i + 1) % 3], piece[i]))
        depth = dot(inward, minus(start, piece[i])) - 1e-3 * dot(normal, normal)
        slope = dot(inward, step)
        if slope > 0:
            low = max(low, -depth / slope)
        elif slope < 0:
            high = min(high, -depth / slope)
        elif depth < 0:
            high = -1.0
    across = cross(normal, step)
    if high <= low or length(across) < 0.3 * length(normal) * length(step):
        return 0.0, 0.0, 0.0
    base, rise = dot(minus(start, piece[0]), normal), dot(step, normal)
    if min(abs(base + low * rise), abs(base + high * rise)) > 0.25 * size * length(normal):
        return 0.0, 0.0, 0.0
    p = dot(minus(piece[0], start), across)
    q = dot(minus(piece[1], start), across)
    r = dot(minus(piece[2], start), across)
    tiny = 1e-9 * size * length(across)
    return p * (abs(p) > tiny), q * (abs(q) > tiny), r * (abs(r) > tiny)
