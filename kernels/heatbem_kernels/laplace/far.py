"""The transformed integrals of pairs that are apart, by a plain rule on each simplex. All lanes share each node."""

from functools import cache
from itertools import permutations
from typing import NamedTuple

import numpy as np

from ..integrals.tiles import tiled
from ..jit import jit_leaf
from ..numerics import simplices
from ..numerics.arrays import Array, Precision, starts
from ..numerics.elementary import clear
from ..numerics.quadrature import Rule, gauss, simplex_gauss
from .hierarchy import Hierarchical
from .lanes import combine

MOST_NODES = 36
_MOST_PAIRS = 420  # of nodes. Beyond, the tables over lags are quicker
# By the degree to which each is exact: the weight and the first two barycentric coordinates of each orbit of nodes.
# They are from Dunavant, "High degree efficient symmetrical Gaussian quadrature rules for the triangle", 1985.
_SYMMETRIC = {
    2: [(1 / 3, 1 / 6, 1 / 6)],
    4: [
        (0.223381589678011, 0.445948490915965, 0.445948490915965),
        (0.109951743655322, 0.091576213509771, 0.091576213509771),
    ],
    6: [
        (0.116786275726379, 0.249286745170910, 0.249286745170910),
        (0.050844906370207, 0.063089014491502, 0.063089014491502),
        (0.082851075618374, 0.053145049844817, 0.310352451033784),
    ],
}


class PlainRules(NamedTuple):
    """Rules on the unit simplex, end to end. The first is a single point, which stands for a test function."""

    degrees: Array  # (rule,) rising: to which each is exact
    start: Array  # (rule + 1,)
    nodes: Array  # (node, 2)
    weighted: Array  # (node, shape function): the values times the weights


def _symmetric(orbits: list[tuple[float, float, float]]) -> Rule:
    rows = np.array([(*node, w) for w, a, b in orbits for node in sorted(set(permutations((a, b, 1 - a - b), 2)))])
    return Rule(rows[:, :2], rows[:, 2])


@cache
def plain_rules(space: Hierarchical) -> PlainRules:
    if space.dim == 1:
        rules = {2 * count - 1: gauss(count) for count in range(1, 17)}
    else:
        rules = {degree: _symmetric(orbits) for degree, orbits in _SYMMETRIC.items()}
        rules |= {2 * count - 1: simplex_gauss(2, count) for count in (4, 5, 6)}
    nodes = np.concatenate([np.zeros((1, space.dim)), *(rule.nodes for rule in rules.values())])
    weighted = np.concatenate([np.ones((1, space.size)), *(space(at) * w[:, None] for at, w in rules.values())])
    counts = np.array([1, *(len(rule.weights) for rule in rules.values())])
    return PlainRules(np.array([-1, *rules]), starts(counts), np.pad(nodes, ((0, 0), (0, 2 - space.dim))), weighted)


class Flat(NamedTuple):
    """Simplices or points, with three coordinates in either dimension."""

    frames: Array  # (simplex, 4, 3): the first corner, the edges to the other two, and the normal
    measures: Array

    @staticmethod
    def of(corners: Array) -> "Flat":
        frames, d = np.zeros((len(corners), 4, 3)), corners.shape[2]
        frames[:, 0, :d], frames[:, 1 : corners.shape[1], :d] = corners[:, 0], corners[:, 1:] - corners[:, :1]
        if corners.shape[1] == 1:
            return Flat(frames, np.ones(len(corners)))
        frames[:, 3, :d] = simplices.normals(corners)
        return Flat(frames, simplices.measures(corners))


def rules_between(tests: Array, sources: Array, space: Hierarchical, digits: float) -> Array:
    """Return (test, source, 2): the rule on each of the two, or -1 for both if they are too near for any.

    `tests` are corners, or points (n, 1, d). The kernel is analytic within an ellipse whose width is the gap.
    """
    rules, ends = plain_rules(space), (tests, sources)
    centres, boxes = [own.mean(axis=1) for own in ends], [simplices.bounds(own) for own in ends]
    radii = [np.linalg.norm(own - own.mean(axis=1, keepdims=True), axis=2).max(axis=1) for own in ends]
    apart = np.maximum(np.maximum(boxes[0][:, None, 0] - boxes[1][:, 1], boxes[1][:, 0] - boxes[0][:, None, 1]), 0)
    between_balls = np.linalg.norm(centres[0][:, None] - centres[1], axis=2) - radii[0][:, None] - radii[1]
    gaps = np.maximum(np.linalg.norm(apart, axis=2), between_balls) + 1e-300
    sizes = np.stack(np.broadcast_arrays(simplices.diameters(tests)[:, None], simplices.diameters(sources)), axis=2)
    spare, widening = (0.2, 2.0) if space.dim == 1 else (1.0, 3.2)
    needed = np.log(10) * (digits - spare) / np.arcsinh(widening * gaps[..., None] / (sizes + 1e-290))
    needed = np.maximum(needed + space.degree - space.dim, space.degree)
    chosen = np.searchsorted(rules.degrees, needed) * (sizes > 0)
    counts = np.append(np.diff(rules.start), MOST_NODES**2)[chosen]
    return np.where(counts.prod(axis=2, keepdims=True) > _MOST_PAIRS, -1, chosen)


class Radial(NamedTuple):
    """A `radial_table`, and how to find the cell of a squared distance from the bits of that number."""

    values: Array
    shift: int  # the bits below those that name the cell
    first: int  # the number that the first cell has then


class Scratch(NamedTuple):
    places: Array  # (side, node, 4): the coordinates, and the height over the other simplex
    squares: Array  # of the distances (source node · test node)
    bits: Array  # the same memory, as integers
    kernels: Array  # this and the following have the precision of the block
    factors: Array
    half: Array

    @staticmethod
    def of(size: int, lanes: int, precision: Precision) -> "Scratch":
        squares = np.empty(_MOST_PAIRS)
        counts = 2 * _MOST_PAIRS * lanes, 3 * MOST_NODES * size, 3 * size * MOST_NODES * lanes
        rest = (np.empty(count, precision) for count in counts)
        return Scratch(np.empty((2, MOST_NODES, 4)), squares, squares.view(np.int64), *rest)


@jit_leaf
def _place(own: Array, other: Array, rules: PlainRules, rule: int, out: Array) -> int:
    """Fill `out` with a rule's nodes on one simplex and their heights over the other; their number."""
    count = rules.start[rule + 1] - rules.start[rule]
    for node in range(count):
        u, v, height = rules.nodes[rules.start[rule] + node, 0], rules.nodes[rules.start[rule] + node, 1], 0.0
        for axis in range(3):
            out[node, axis] = own[0, axis] + u * own[1, axis] + v * own[2, axis]
            height += (out[node, axis] - other[0, axis]) * other[3, axis]
        out[node, 3] = height
    return count


@jit_leaf
def _evaluate_kernels(x: Array, n: int, y: Array, k: int, radial: Radial, work: Scratch) -> None:
    """Fill in the kernels (kernel, source node, test node, lane)."""
    (cells, _, _, lanes), table, out = radial.values.shape, radial.values.reshape(-1), work.kernels
    for j in range(k):
        for i in range(n):
            work.squares[j * n + i] = (x[i, 0] - y[j, 0]) ** 2 + (x[i, 1] - y[j, 1]) ** 2 + (x[i, 2] - y[j, 2]) ** 2
    below, unit = (1 << radial.shift) - 1, 1 / (1 << radial.shift)
    for pair in range(n * k):
        bits = work.bits[np.uint64(pair)]
        cell, share = min(max((bits >> radial.shift) - radial.first, 0), cells - 1), (bits & below) * unit
        for kernel in range(2):
            into, first = (kernel * n * k + pair) * lanes, (2 * cell + kernel) * 3 * lanes
            combine((out, into), (table, first + lanes), share, (table, first + 2 * lanes), lanes)
            combine((out, into), (table, first), share, (out, into), lanes)


@jit_leaf
def integrate_apart(
    test: Array, source: Array, measure: float, chosen: Array, rules: PlainRules, radial: Radial, work: Scratch,
    out: Array,
) -> None:  # fmt: skip
    """Fill `out` with a pair's integrals, as `near` has them. `test` and `source` are frames, with the rules `chosen`.

    They are two small matrix products: over the source's nodes, and then over the test's.
    """
    x, y, zero = work.places[0], work.places[1], np.int64(0)
    n, k = _place(test, source, rules, chosen[0], x), _place(source, test, rules, chosen[1], y)
    _evaluate_kernels(x, n, y, k, radial, work)
    size, lanes, factors = rules.weighted.shape[1], radial.values.shape[3], work.factors
    tests, kernels, width = size if chosen[0] else 1, 3 if chosen[0] else 2, n * lanes
    for j in range(k):
        for b in range(size):
            factors[2 * j * size + b] = measure * rules.weighted[rules.start[chosen[1]] + j, b]
            factors[(2 * j + 1) * size + b] = factors[2 * j * size + b] * y[j, 3]
    clear(work.half, kernels * size * width)
    tiled(zero + 1, size, width, k, factors, zero, 2 * size, work.kernels, zero, width, work.half, zero, width)
    tiled(zero + 1, (kernels - 1) * size, width, k, factors, zero, 2 * size,
          work.kernels, k * width, width, work.half, size * width, width)  # fmt: skip
    for i in range(n):
        for a in range(tests):
            factors[2 * i * tests + a] = rules.weighted[rules.start[chosen[0]] + i, a]
            factors[(2 * i + 1) * tests + a] = factors[2 * i * tests + a] * x[i, 3]
    clear(out, 3 * size * tests * lanes)
    for kernel in range(kernels):
        begin, first = tests if kernel == 1 else zero, kernel * size
        if lanes == 1:  # one product serves all trial functions
            tiled(zero, size, tests, n, work.half, first * n, n, factors, begin, 2 * tests, out, first * tests, tests)
            continue
        for row in range(first, first + size):
            tiled(zero + 1, tests, lanes, n, factors, begin, 2 * tests,
                  work.half, row * width, lanes, out, row * tests * lanes, lanes)  # fmt: skip
