"""The initial potential M̃₀U₀, and its share of the right-hand side.

In W, the jump of u from 0 to U₀ at t = 0 is an impulse of ∂_t u. That jump's term and
M₁U₀ both grow like t^(-1/2). Their sum is bounded, and is what is computed here:

    F(t, x) = n(x) · ( ∫_Ω ∇G(t, x - y) (U₀(y) - U₀(x)) dy + ∫_Γ G(t, x - y) n(y) (U₀(y) - U₀(x)) dy ).

By Gauss's theorem, subtracting U₀(x) changes nothing but the round-off. If U₀ = 0 on Γ, then F = M₁U₀.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import roots_jacobi

from ..discretisation.cubature import BoundaryFunction
from ..discretisation.mesh import Mesh
from ..discretisation.space import Shapes
from ..fast.accuracy import Accuracy
from ..geometry import rings
from ..integrals.rings import ring_rule
from ..jit import jit
from ..numerics import simplices
from ..numerics.arrays import Array, distinct
from ..numerics.elementary import decay
from ..numerics.quadrature import gauss, lagrange, simplex_gauss, simplex_graded
from ..numerics.search import close_pairs
from .cells import lengths, simplex_cells, volume_cells
from .charges import Cloud, VolumeFunction, clouds
from .features import integral
from .gathering import cube_sums, gathered
from .rings import circle_sums

_SIDE, _CUBE = 8.0, 4.0  # of a cell and of a cube of gathered charges, in units of the smallest σ it serves
_MANY = 100  # cells or triangles


def rough_tolerance(digits: float) -> float:
    """Return the relative error of the integrals of a starting temperature that jumps. A smooth one has all digits."""
    return min(10 ** (2 - digits), 1e-3)


def volume_digits(boundary: Array, digits: float) -> float:
    """Return the digits of integrals over a body's volume.

    A body of many triangles is never solved to all digits, and its volume would take most of the time.
    """
    return digits - (len(boundary) > _MANY and boundary.shape[2] == 3)


class InitialState(NamedTuple):
    function: VolumeFunction
    trace: BoundaryFunction
    boundary: Array  # corners of the region's surface
    exterior: bool
    is_ring: bool = False

    def temperature(self, points: Array) -> Array:
        return self.function.evaluate(points)

    def cells(self, points: Array, reach: float) -> Array:
        everything = np.concatenate([points, self.boundary[:, 0]])
        box = np.array([everything.min(axis=0) - reach, everything.max(axis=0) + reach])
        return volume_cells(self.boundary, box if self.exterior else None, self.is_ring)

    def total(self, cells: Array) -> float:
        """Return the function's integral over the volume that these cells stand for."""
        return integral(cells, self.function, self.is_ring)

    def charges(
        self, volume: Array | None, points: Array, sigmas: Array, accuracy: Accuracy
    ) -> Iterator[tuple[Array, Cloud, Array]]:
        """Yield the numbers of some points, their charges, and the pairs (point, cell) that are within reach.

        The charges are for Gaussians of widths `sigmas` (point, q): of the `volume`, or else of the surface.
        """
        cells = simplex_cells(self.boundary) if volume is None else volume
        normals = simplices.normals(self.boundary) if volume is None else np.zeros((len(cells), points.shape[1]))
        accuracy = Accuracy(volume_digits(self.boundary, accuracy.digits))
        reach, width = accuracy.reach(sigmas.max()), _SIDE
        if len(cells) > _MANY and points.shape[1] == 3:  # many cells are small ones, which need fewer nodes
            width = float(np.clip(3 * np.median(lengths(cells)) / sigmas.min(), 1, _SIDE))
        order, tolerance = accuracy.piece_order(width, 2), rough_tolerance(accuracy.digits)
        nothing = 10 ** (-3 - accuracy.digits) * self.function.typical
        side = _CUBE * sigmas.min() if self.exterior else min(_CUBE * sigmas.min(), 1.001)  # one cube holds a body
        for mine, cloud in clouds(cells, normals, self.function, width * sigmas.min(), order, points, reach, tolerance):
            # Away from a hot spot, there is nothing to sum. A point's own temperature acts through the weights.
            if abs(self.temperature(points[mine])).max() <= nothing:
                warm = abs(cloud.charges).sum(axis=1) > nothing * cloud.weights.sum(axis=1)
                cloud = Cloud(*(field[warm] for field in cloud[:5]))
            boxes, sample = np.stack([points[mine]] * 2, axis=1), cloud.boxes[:: len(cloud.boxes) // 32 + 1]
            uses = len(close_pairs(boxes, sample, reach)) / max(len(sample), 1)
            cloud = gathered(cloud, side, accuracy.terms(side / sigmas.min()) + 1, uses)
            yield mine, cloud, close_pairs(boxes, cloud.boxes, reach)


def initial_potential(state: InitialState, times: Array, points: Array, digits: float) -> Array:
    """Return M̃₀U₀ at times > 0."""
    accuracy, sigmas, values = Accuracy(digits), np.sqrt(times), np.zeros(len(times))
    cells, bands = state.cells(points, accuracy.reach(sigmas.max())), np.floor(np.log2(sigmas)).astype(int)
    for band in distinct(bands):
        mine = np.flatnonzero(bands == band)
        values[mine] = _potential(state, cells, points[mine], sigmas[mine, None], accuracy)[:, 0]
    return values


def initial_flux(
    state: InitialState, corners: Array, nodes: Array, column: Array, times: Array, digits: float, of_flux: bool = True
) -> Array:
    """Return F (sample, node) at reference `nodes` of the simplices `corners[column]`, at `times` > 0; or else M₀U₀.

    Both are smooth in √t on dyadic panels, so they are computed at a few nodes of each and interpolated.
    """
    accuracy, d = Accuracy(digits), corners.shape[2]
    sigmas, panel_nodes = np.sqrt(times), gauss(accuracy.lag_order).nodes[:, 0]
    points, normals = simplices.place(corners, nodes), simplices.normals(corners)
    volume = state.cells(points.reshape(-1, d), accuracy.reach(2 * sigmas.max()))
    bands, values = np.floor(np.log2(sigmas)).astype(int), np.empty((len(times), len(nodes)))
    for band in distinct(bands):
        samples = np.flatnonzero(bands == band)
        columns = distinct(column[samples])
        x, n = points[columns].reshape(-1, d), np.repeat(normals[columns], len(nodes), axis=0)
        widths = np.tile(2.0**band * (1 + panel_nodes), (len(x), 1))
        table = (
            _flux(state, volume, x, n, widths, accuracy) if of_flux else _potential(state, volume, x, widths, accuracy)
        )
        table = table.reshape(len(columns), len(nodes), -1)
        for chunk in np.array_split(samples, len(samples) // 20_000 + 1):
            weights = lagrange(panel_nodes, sigmas[chunk] / 2.0**band - 1)
            values[chunk] = np.einsum("snq,sq->sn", table[np.searchsorted(columns, column[chunk])], weights)
    return values


def _potential(state: InitialState, volume: Array, x: Array, widths: Array, accuracy: Accuracy) -> Array:
    """Return M̃₀U₀ (point, q) at the times widths²."""
    return volume_sums(state, volume, x, 0 * x, widths, accuracy)[0]


def volume_sums(state: InitialState, volume: Array, x: Array, n: Array, widths: Array, accuracy: Accuracy) -> Array:
    """Return (2, point, q): M̃₀U₀ at the times widths², and its derivative along n."""
    sums = _of_volume(state, volume, x, np.column_stack([n, np.zeros(len(x))]), widths, accuracy)
    sums[1] /= 2 * widths**2
    return sums


def _of_volume(state: InitialState, volume: Array, x: Array, forms: Array, widths: Array, accuracy: Accuracy) -> Array:
    """Return the sums of `_gauss_sums` over the volume."""
    sums, rates = np.empty((2, *widths.shape)), 0.25 / widths**2
    for mine, cloud, pairs in state.charges(volume, x, widths, accuracy):
        sums[:, mine] = _sums(state, x[mine], forms[mine], rates[mine], pairs, 0.0 * pairs, cloud, accuracy.digits)
    return sums


def _flux(state: InitialState, volume: Array, x: Array, n: Array, widths: Array, accuracy: Accuracy) -> Array:
    """Return F (point, q) at the times widths², for the normals n."""
    here, rates = state.temperature(x)[:, None], 0.25 / widths**2
    table = 2 * rates * _of_volume(state, volume, x, np.hstack([n, here]), widths, accuracy)[1]
    for mine, cloud, pairs in state.charges(None, x, widths, accuracy):
        forms, alignments = np.hstack([0 * n, here])[mine], cloud.normals[pairs[:, 1]] * n[mine[pairs[:, 0]]]
        table[mine] += _sums(state, x[mine], forms, rates[mine], pairs, alignments, cloud, accuracy.digits)[1]
    return table


def _last_panel(count: int) -> Array:
    """Return times and weights in the unit interval: one in its middle, or Gauss's in √t."""
    roots, weights = roots_jacobi(count, 0, 1)
    return np.array([((roots + 1) / 2) ** 2 if count > 1 else [0.5], weights / 2])


def tested_initial(state: InitialState, mesh: Mesh, shapes: Shapes, digits: float, of_flux: bool = True) -> Array:
    """Return the integrals of F, or else of M₀U₀, against each element's shape functions."""
    d, extra = mesh.dim, int(digits * 0.8)
    in_space, later = simplex_gauss(d - 1, shapes.space.degree + extra - (d - 2)), gauss(shapes.time.degree + extra)
    if not of_flux:  # M₀U₀ has thin layers at the body's edges, which those of K u must cancel
        more = 2 * extra + 2 if d == 2 else max(extra, 3 if len(state.boundary) > _MANY else 4)
        in_space = simplex_graded(d - 1, shapes.space.degree + more)
    # From t = 0 the rule is in √t, on dyadic panels. On the last, F is taken as constant, and M₀U₀ as a cubic.
    depth = 5 if d == 2 else 2 if len(state.boundary) > _MANY else 3
    roots = 0.5 ** np.arange(1, depth + 1)[:, None] * (1 + later.nodes[:, 0])
    last = _last_panel(1 if of_flux else 2)
    first_weights = np.append(
        2 * roots * 0.5 ** np.arange(1, depth + 1)[:, None] * later.weights, 0.25**depth * last[1]
    )
    first_tests = np.append(roots**2, 0.25**depth * last[0])
    first_times = np.append(roots**2, 0.25**depth) if of_flux else first_tests
    rules = [
        (np.flatnonzero(mesh.cell == 0), first_times, first_weights, first_tests),
        (np.flatnonzero(mesh.cell > 0), later.nodes[:, 0], later.weights, later.nodes[:, 0]),
    ]
    column = np.concatenate([np.repeat(mesh.columns.column[e], len(s)) for e, s, _, _ in rules])
    times = np.concatenate([mesh[e].times_at(s).ravel() for e, s, _, _ in rules])
    flux = initial_flux(state, mesh.columns.corners, in_space.nodes, column, times, digits, of_flux)
    if of_flux and mesh.is_ring:
        flux *= rings.weights(mesh.columns.corners, in_space.nodes)[column]
    flux = flux @ (in_space.weights[:, None] * shapes.space(in_space.nodes))
    tested = np.empty((len(mesh), *shapes.sizes))
    parts = np.split(flux, [len(rules[0][0]) * len(first_times)])
    for (elements, _, weights, s), part in zip(rules, parts, strict=True):
        tested[elements] = (shapes.time(s[:, None]).T * weights) @ part.reshape(-1, len(s), shapes.space.size)
    return tested * mesh.measures[:, None, None]


def _sums(
    state: InitialState, points: Array, forms: Array, rates: Array, pairs: Array, alignments: Array, cloud: Cloud,
    digits: float,
) -> Array:  # fmt: skip
    """Return the sums of `_gauss_sums`. A pair's constant is the sum of its `alignments`."""
    digits = float(digits)  # an integer would be compiled anew
    if state.is_ring:
        return circle_sums(
            points, forms, rates, pairs, np.ascontiguousarray(alignments), *cloud[1:5], ring_rule(0, digits)
        )
    constants = alignments.sum(axis=1)
    if cloud.order:
        return cube_sums(points, forms, rates, pairs, constants, cloud.nodes, cloud.weights, cloud.charges, cloud.order)
    return _gauss_sums(points, forms, rates, pairs, constants, *cloud[1:5], digits)


@jit
def _gauss_sums(
    points: Array, forms: Array, rates: Array, pairs: Array, constants: Array,
    boxes: Array, nodes: Array, weights: Array, charges: Array, digits: float,
) -> Array:  # fmt: skip
    """Return (2, point, q): Σ charge G, and Σ (charge - u · weight) (constant + n · (y - x)) G.

    forms[point] holds (n, u).
    """
    d, count = points.shape[1], nodes.shape[2]
    sums = np.zeros((2, *rates.shape))
    squares, factors, gaussians = np.empty(count), np.empty(count), np.empty(count)
    for pair in range(len(pairs)):
        p, cell, gap = pairs[pair, 0], pairs[pair, 1], 0.0
        for j in range(count):
            squares[j], factors[j] = 0.0, constants[pair]
        for axis in range(d):
            x, n = points[p, axis], forms[p, axis]
            gap += max(boxes[cell, 0, axis] - x, x - boxes[cell, 1, axis], 0.0) ** 2
            for j in range(count):
                squares[j] += (nodes[cell, axis, j] - x) ** 2
                factors[j] += n * (nodes[cell, axis, j] - x)
        for j in range(count):
            factors[j] *= charges[cell, j] - forms[p, d] * weights[cell, j]
        for q in range(rates.shape[1]):
            rate, plain, total = rates[p, q], 0.0, 0.0
            if rate * gap > 2.31 * digits + 2:
                continue
            for j in range(count):
                gaussians[j] = rate * squares[j]
            decay(gaussians, count)
            for j in range(count):
                plain += charges[cell, j] * gaussians[j]
                total += factors[j] * gaussians[j]
            peak = rate / math.pi * (math.sqrt(rate / math.pi) if d == 3 else 1.0)
            sums[0, p, q] += plain * peak
            sums[1, p, q] += total * peak
    return sums
