"""Adaptive integration of users' functions over the elements of a mesh."""

from collections.abc import Callable, Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from . import simplices
from .arrays import Array, expand
from .mesh import Mesh
from .quadrature import Rule, collapse, lobatto, product
from .space import Shapes

_POINTS = 200_000  # evaluated at once
_SPLIT_POINTS = 8_000_000  # spent on resolving jumps and peaks, in one batch


class Scan(NamedTuple):
    """How closely to look for pulses."""

    duration: float  # of the shortest, as a share of the time span
    width: float  # of the narrowest, as a share of a facet's width
    points: int  # about the most to spend over the whole boundary; past it, narrow ones are given up first


class BoundaryFunction(NamedTuple):
    """A function on the space-time boundary, and what is known of it."""

    evaluate: Callable[[Array, Array, Array], Array]  # times (n, a, 1), points (n, 1, b, d), facets (n,)
    scan: Scan
    in_time: bool = True  # whether it may vary
    in_space: bool = True


class Cells(NamedTuple):
    """Boxes within elements, with the function's values at their nodes."""

    element: Array
    times: Array  # (cell, a) reference coordinates in the element
    nodes: Array  # (cell, b, d - 1)
    weights: Array  # (cell, a, b) shares of the element's measure
    values: Array  # (cell, a, b)

    def polynomial(self, shapes: Shapes, values: Array) -> Array:
        """A broken function at the nodes."""
        return shapes.time(self.times[..., None]) @ values[self.element] @ shapes.space(self.nodes).swapaxes(1, 2)

    def sums(self, integrand: Array, elements: int) -> Array:
        return np.bincount(self.element, (self.weights * integrand).sum(axis=(1, 2)), elements)


class Projection(NamedTuple):
    values: Array  # broken
    squared_error: Array  # (element,) in L2
    largest_error: Array


def project(function: BoundaryFunction, mesh: Mesh, shapes: Shapes) -> Projection:
    """The L2 projection, on any elements."""
    resolved = list(_resolve(function, mesh, shapes))
    moments = np.zeros((len(mesh), *shapes.sizes))
    for cells in resolved:
        tested = shapes.time(cells.times[..., None]).swapaxes(1, 2) @ (cells.weights * cells.values)
        np.add.at(moments, cells.element, tested @ shapes.space(cells.nodes))
    values = np.linalg.inv(shapes.time.mass) @ moments @ np.linalg.inv(shapes.space.mass)
    return Projection(values, *_errors(iter(resolved), mesh, shapes, values))


def squared_errors(function: BoundaryFunction, mesh: Mesh, shapes: Shapes, values: Array) -> Array:
    """On each element, the squared L2 distance from a broken function."""
    return _errors(_resolve(function, mesh, shapes), mesh, shapes, values)[0]


def _errors(resolved: Iterator[Cells], mesh: Mesh, shapes: Shapes, values: Array) -> tuple[Array, Array]:
    means, largest = np.zeros(len(mesh)), np.zeros(len(mesh))
    for cells in resolved:
        squares = (cells.values - cells.polynomial(shapes, values)) ** 2
        means += cells.sums(squares, len(mesh))
        np.maximum.at(largest, cells.element, squares.max(axis=(1, 2)))
    return means * mesh.measures, np.sqrt(largest)


@cache
def _rule(n: int) -> tuple[Rule, Array]:
    """A rule that sees a jump anywhere in its interval, and the map to the two top Legendre coefficients."""
    nodes, weights = lobatto(n)
    top = np.linalg.inv(legendre.legvander(2 * nodes[:, 0] - 1, n - 1))[-2:]
    # Just inside the ends: data may jump or be undefined at them.
    return Rule(np.clip(nodes, 1e-9, 1 - 1e-9), weights), top


def _resolve(function: BoundaryFunction, mesh: Mesh, shapes: Shapes) -> Iterator[Cells]:
    """Cover the elements with cells on which the function is resolved, halving across what is not."""
    d, extra = mesh.dim, 6 if mesh.dim == 2 else 3
    varies = [function.in_time] + [function.in_space] * (d - 1)
    degrees = [shapes.time.degree] + [shapes.space.degree] * (d - 1)
    orders = [degree + (extra + 1 if flag else d) for degree, flag in zip(degrees, varies, strict=True)]
    element, low, size = _scan(function, mesh, orders)
    chunk, budget = max(_POINTS // int(np.prod(orders)), 1), _SPLIT_POINTS // int(np.prod(orders))
    tolerance, corners, measures = (1e-7 if d == 2 else 5e-4), mesh.corners, mesh.measures
    begins, durations, facets = mesh.times[:, :1], mesh.durations[:, None], mesh.forest.facet[mesh.simplex]
    in_time, in_space = _rule(orders[0])[0], product(*[_rule(n)[0] for n in orders[1:]])
    settled = np.zeros(len(mesh))  # the mean of |function| over the cells already given out

    while len(element):
        batches, tails = [], []
        for first in range(0, len(element), chunk):
            e, lo, side = (values[first : first + chunk] for values in (element, low, size))
            times = lo[:, :1] + side[:, :1] * in_time.nodes[:, 0]
            nodes, density = collapse(lo[:, None, 1:] + side[:, None, 1:] * in_space.nodes)
            weights = np.outer(side.prod(axis=1), in_time.weights)[:, :, None] * (density * in_space.weights)[:, None]
            points = simplices.place(corners[e], nodes)[:, None]
            values = function.evaluate((begins[e] + durations[e] * times)[:, :, None], points, facets[e])
            batches.append(Cells(e, times, nodes, weights, np.broadcast_to(values, weights.shape)))
            tails.append(_tails(batches[-1].values, orders, varies))
        tail = np.concatenate(tails)
        means = settled + sum(cells.sums(abs(cells.values), len(mesh)) for cells in batches)
        scale = np.maximum(means, means @ measures / measures.sum())[element]
        axis = tail.argmax(axis=1)
        excess = tail.max(axis=1) * size.prod(axis=1) - tolerance * scale
        rough = np.flatnonzero((excess > 0) & (size[np.arange(len(size)), axis] > 2.0**-28))
        rough = np.sort(rough[np.argsort(-excess[rough], kind="stable")[: budget // 8]])
        budget -= 2 * len(rough)

        done = np.ones(len(element), bool)
        done[rough] = False
        for index, cells in enumerate(batches):
            keep = done[index * chunk : (index + 1) * chunk]
            cells = cells if keep.all() else Cells(*(field[keep] for field in cells))
            settled += cells.sums(abs(cells.values), len(mesh)) if len(rough) else 0
            yield cells
        half = size[rough] * np.eye(d)[axis[rough]] / 2
        element, size = np.tile(element[rough], 2), np.tile(size[rough] - half, (2, 1))
        low = np.concatenate([low[rough], low[rough] + half])


def _tails(values: Array, orders: list[int], varies: list[bool]) -> Array:
    """(cell, axis): how far the values are from a lower degree along each axis."""
    tails = np.zeros((len(values), len(orders)))
    for axis in np.flatnonzero(varies):
        top = np.tensordot(values.reshape(-1, *orders), _rule(orders[axis])[1], axes=(int(axis) + 1, 1))
        tails[:, axis] = abs(top).reshape(len(values), -1).max(axis=1)
    return tails


def _scan(function: BoundaryFunction, mesh: Mesh, orders: list[int]) -> tuple[Array, Array, Array]:
    """First cells (element, low corner, sides), so fine that a short or narrow pulse covers a node."""
    forest, d = mesh.forest, mesh.dim
    roots = forest.parent < 0
    areas = np.bincount(forest.facet[roots], simplices.measures(forest.vertices[forest.simplices[roots]]))
    widths = areas ** (1 / (d - 1))
    # Lobatto nodes are at most π / (2n - 1) of their interval apart.
    slabs = np.pi / (2 * orders[0] - 1) / function.scan.duration * 1.05 if function.in_time else 1.0
    strips = np.full(len(areas), np.pi / (2 * orders[1] - 1) / function.scan.width * 1.05 if function.in_space else 1.0)
    affordable = function.scan.points / np.prod(orders) / slabs / (d - 1) ** 2  # a square is two long triangles
    if (strips ** (d - 1)).sum() > affordable:
        strips = np.minimum(strips, widths * (affordable / areas.sum()) ** (1 / (d - 1)))
        slabs = min(slabs, max(4 * function.scan.points / np.prod(orders) / roots.sum(), 1.0))

    facet = forest.facet[mesh.simplex]
    in_time = np.ceil(mesh.durations / mesh.breaks[-1] * slabs - 1e-9)
    in_space = np.ceil(mesh.diameters / widths[facet] * strips[facet] - 1e-9) if function.in_space else 0 * in_time
    counts = np.maximum(np.column_stack([in_time] + [in_space] * (d - 1)), 1).astype(np.int64)
    element, index = expand(np.zeros(len(mesh), np.int64), counts.prod(axis=1))
    strides = np.cumprod(counts, axis=1) // counts
    size = 1 / counts[element]
    return element, index[:, None] // strides[element] % counts[element] * size, size
