"""Adaptive integration of users' functions over the elements of a mesh."""

from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from ..numerics import simplices
from ..numerics.arrays import Array, expand, label_rows
from ..numerics.quadrature import Rule, collapse, gauss, lobatto, product
from ..numerics.resolving import Boxes, Look, Search, tails
from .basis import basis
from .mesh import Mesh
from .space import Shapes

_SPLIT_POINTS = 8_000_000  # spent on resolving jumps and peaks, in one batch
_MOST_BROKEN = 300_000  # boxes that a function of time and place gets for its breaks

Evaluate = Callable[[Array, Array, Array], Array]
"""Of times (n, a, 1), points (n, 1, b, d) and facets (n,)."""


class Scan(NamedTuple):
    """How closely to sample a function of which nothing else is known."""

    duration: float  # of the shortest pulse, as a share of the time span
    width: float  # of the narrowest, as a share of a facet's width
    points: int  # about the most to spend over the whole boundary; past it, narrow ones are given up first


class BoundaryFunction(NamedTuple):
    """A function on the space-time boundary, and what is known of it."""

    evaluate: Evaluate
    in_time: bool = True  # whether it may vary
    in_space: bool = True  # within a facet
    by_facet: bool = True
    hidden: Evaluate | None = None  # from the corners of boxes: (n, axis), as in a `Look`
    scan: Scan | None = None
    breaks: Array = np.empty(0)  # times at which it may jump or kink, sorted
    round_off: float = 1e-14  # of a place, as a share of the body's size


def combined(formula: Callable[..., Array], functions: list[BoundaryFunction]) -> BoundaryFunction:
    """Return a `formula` of several functions, whose slopes must grow with their magnitudes, as a product's do."""

    def evaluate(*at: Array) -> Array:
        return formula(*(function.evaluate(*at) for function in functions))

    def hidden(*at: Array) -> Array:
        bounds = [np.minimum(own.hidden(*at), 1e30) if own.hidden else np.zeros((1, 1)) for own in functions]
        sizes = [abs(own.evaluate(*at)).max(axis=(1, 2))[:, None] for own in functions]
        tops = [size + bound.sum(axis=1, keepdims=True) for size, bound in zip(sizes, bounds, strict=True)]
        return formula(*(top + bound for top, bound in zip(tops, bounds, strict=True))) - formula(*tops)

    scans = [function.scan for function in functions if function.scan]
    return BoundaryFunction(
        evaluate,
        in_time=any(function.in_time for function in functions),
        in_space=any(function.in_space for function in functions),
        by_facet=any(function.by_facet for function in functions),
        hidden=hidden if any(function.hidden for function in functions) else None,
        scan=max(scans, default=None),
        breaks=np.unique(np.concatenate([function.breaks for function in functions])),
        round_off=functions[0].round_off,
    )


class BoundarySamples(NamedTuple):
    """The function's values at the nodes of boxes."""

    element: Array
    times: Array  # (box, a) reference coordinates in the element
    nodes: Array  # (box, b, d - 1)
    weights: Array  # (box, a, b) shares of the element's measure
    values: Array  # (box, a, b)

    def polynomial(self, shapes: Shapes, values: Array) -> Array:
        """Return the values of a broken function at the nodes."""
        return shapes.time(self.times[..., None]) @ values[self.element] @ shapes.space(self.nodes).swapaxes(1, 2)


class Projection(NamedTuple):
    values: Array  # broken
    squared_error: Array  # (element,) in L2
    largest_error: Array
    unsure: bool  # whether the function may hide more than was found


def project(function: BoundaryFunction, mesh: Mesh, shapes: Shapes) -> Projection:
    """Return the L2 projection onto any elements. Those that the function cannot tell apart share theirs."""
    place = mesh.simplex if function.in_space else mesh.facets * function.by_facet
    first, same = label_rows(np.column_stack([place, mesh.level * function.in_time, mesh.cell * function.in_time]))
    own = Shapes(*(basis(full.dim, full.degree * varies) for full, varies in zip(shapes, function[1:3], strict=True)))
    search, boxes = _search(function, mesh[first], own)
    resolved = [look.samples for _, look in search.resolved(boxes)]
    moments = np.zeros((len(first), *own.sizes))
    for samples in resolved:
        tested = own.time(samples.times[..., None]).swapaxes(1, 2) @ (samples.weights * samples.values)
        np.add.at(moments, samples.element, tested @ own.space(samples.nodes))
    values = np.linalg.inv(own.time.mass) @ moments @ np.linalg.inv(own.space.mass)
    means, largest = _errors(iter(resolved), own, values)
    values = np.broadcast_to(values, (len(first), *shapes.sizes))
    return Projection(values[same], means[same] * mesh.measures, largest[same], search.unsure)


def mean_squared_errors(function: BoundaryFunction, mesh: Mesh, shapes: Shapes, values: Array) -> Array:
    """Return each element's mean of the squared distance between the function and the broken `values`."""
    search, boxes = _search(function, mesh, shapes)
    return _errors((look.samples for _, look in search.resolved(boxes)), shapes, values)[0]


def _errors(resolved: Iterator[BoundarySamples], shapes: Shapes, values: Array) -> tuple[Array, Array]:
    """Return each element's mean squared error, and its largest error."""
    means, largest = np.zeros(len(values)), np.zeros(len(values))
    for samples in resolved:
        squares = (samples.values - samples.polynomial(shapes, values)) ** 2
        means += np.bincount(samples.element, (samples.weights * squares).sum(axis=(1, 2)), len(values))
        np.maximum.at(largest, samples.element, squares.max(axis=(1, 2)))
    return means, np.sqrt(largest)


def _orders(function: BoundaryFunction, shapes: Shapes) -> tuple[int, ...]:
    """Return the number of nodes along each axis, time first."""
    d = shapes.space.dim + 1
    in_time, in_space = (
        own.degree + (7 if d == 2 else 4) if varies else own.degree + d if own.degree else 1
        for own, varies in zip(shapes, function[1:3], strict=True)
    )
    return in_time, *[in_space] * (d - 1)


@cache
def _rule(orders: tuple[int, ...]) -> Rule:
    """Return a tensor rule that has nodes at the ends, and so sees a jump anywhere."""
    return product(*[lobatto(n) if n > 1 else gauss(1) for n in orders])


def _search(function: BoundaryFunction, mesh: Mesh, shapes: Shapes) -> tuple[Search, Boxes]:
    """Return the search that resolves the function on a mesh, and its first boxes."""
    orders, span = _orders(function, shapes), mesh.breaks[-1]
    extents = np.column_stack([mesh.durations / span, *[mesh.diameters] * (mesh.dim - 1)])

    def potency(boxes: Boxes) -> Array:
        """Return how much a unit flux on each box warms: the lesser of its width and of the depth that it reaches."""
        sides = boxes.size * extents[boxes.owner]
        return np.minimum(np.sqrt(sides[:, 0] * span), sides[:, 1:].min(axis=1)) / min(np.sqrt(span), 1)

    look, tolerance = partial(_look, function, mesh, orders), 1e-7 if mesh.dim == 2 else 5e-4
    search = Search(look, int(np.prod(orders)), mesh.measures, extents, tolerance, _SPLIT_POINTS, potency=potency)
    boxes = _between_breaks(function, mesh)
    if function.scan:
        slabs, strips = _scanned(function, orders, mesh)
        density = np.column_stack([0 * mesh.durations + slabs, *[strips[mesh.facets]] * (mesh.dim - 1)])
        boxes = boxes.divided(boxes.size * (extents * density)[boxes.owner])
    return search, boxes


def _look(function: BoundaryFunction, mesh: Mesh, orders: tuple[int, ...], boxes: Boxes) -> Look:
    element, in_time, in_space = boxes.owner, _rule(orders[:1]), _rule(orders[1:])
    corners, facets = mesh.columns.corners[mesh.columns.column[element]], mesh.forest.facet[mesh.simplex[element]]
    durations, round_off = mesh.durations[element], function.round_off / mesh.diameters[element]
    inner = boxes.inner(np.column_stack([1e-14 * mesh.times[element, 1] / durations, *[round_off] * (mesh.dim - 1)]))

    def local(within: Boxes, times: Array, nodes: Array) -> tuple[Array, Array, Array]:
        """Return the reference times and nodes within the element, and the density of those nodes."""
        low, size = within.low, within.size
        return low[:, :1] + size[:, :1] * times[:, 0], *collapse(low[:, None, 1:] + size[:, None, 1:] * nodes)

    def called(evaluate: Evaluate, times: Array, nodes: Array) -> Array:
        times, nodes, _ = local(inner, times, nodes)
        times = mesh.times[element, :1] + durations[:, None] * times
        return evaluate(times[:, :, None], simplices.place(corners, nodes)[:, None], facets)

    times, nodes, density = local(boxes, in_time.nodes, in_space.nodes)
    weights = np.outer(boxes.size.prod(axis=1), in_time.weights)[:, :, None] * (density * in_space.weights)[:, None]
    values = np.broadcast_to(called(function.evaluate, in_time.nodes, in_space.nodes), weights.shape)
    varies = [function.in_time] + [function.in_space] * (mesh.dim - 1)
    tail = tails(values, [_rule((n,)).nodes[:, 0] for n in orders]) * varies
    hidden = (
        called(function.hidden, _rule((2,)).nodes, _rule((2,) * (mesh.dim - 1)).nodes) if function.hidden else 0 * tail
    )
    return Look(
        tail, hidden, (weights * abs(values)).sum(axis=(1, 2)), BoundarySamples(element, times, nodes, weights, values)
    )


def _between_breaks(function: BoundaryFunction, mesh: Mesh) -> Boxes:
    breaks, (begins, ends) = function.breaks, mesh.times.T
    first = np.searchsorted(breaks, begins + 1e-14 * ends, side="right")
    counts = np.maximum(np.searchsorted(breaks, ends * (1 - 1e-14)) - first, 0)
    if not counts.any() or function.hidden and counts.sum() > _MOST_BROKEN:
        return Boxes.whole(len(mesh), mesh.dim)
    element, index = expand(first, counts + 1)
    edges = np.concatenate([[0], breaks, [np.inf]])[index[:, None] + [0, 1]]
    edges = (edges - begins[element, None]) / mesh.durations[element, None]
    edges[index == first[element], 0], edges[index == (first + counts)[element], 1] = 0, 1
    boxes = Boxes.whole(len(element), mesh.dim)
    boxes.low[:, 0], boxes.size[:, 0] = edges[:, 0], edges[:, 1] - edges[:, 0]
    return boxes._replace(owner=element)


def _gap(order: int) -> float:
    """Return the largest gap between Lobatto nodes, as a share of their interval."""
    return 1.05 * np.pi / (2 * order - 1)


def _scanned(function: BoundaryFunction, orders: tuple[int, ...], mesh: Mesh) -> tuple[float, Array]:
    """Return how many boxes a scan needs in the time span, and in a unit of length on each facet.

    They are so fine that a pulse covers a node.
    """
    assert function.scan
    forest, k, scan = mesh.forest, mesh.dim - 1, function.scan
    roots = forest.parent < 0
    areas = np.bincount(forest.facet[roots], simplices.measures(forest.vertices[forest.simplices[roots]]))
    slabs = _gap(orders[0]) / scan.duration if function.in_time else 1.0
    strips = _gap(orders[1]) / scan.width / areas ** (1 / k) * function.in_space
    affordable = scan.points / np.prod(orders) / slabs / k**2  # a square is two long triangles
    if (areas * strips**k).sum() > affordable:
        strips = np.minimum(strips, (affordable / areas.sum()) ** (1 / k))
    if function.in_space or function.by_facet:
        slabs = min(slabs, max(4 * scan.points / np.prod(orders) / roots.sum(), 1.0))
    return slabs, strips


def scan_spacing(function: BoundaryFunction, mesh: Mesh, shapes: Shapes) -> tuple[float, float]:
    """Return the largest gaps that a scan leaves, as shares of the time span and of the body's size."""
    orders = _orders(function, shapes)
    slabs, strips = _scanned(function, orders, mesh)
    widths = np.minimum(mesh.diameters, 1 / np.maximum(strips[mesh.facets], 1e-300))
    return _gap(orders[0]) / slabs, _gap(orders[1]) * float(widths.max())
