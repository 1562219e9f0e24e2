"""Many charges within a Gaussian's width act like a few on a grid. A fine boundary makes many small cells."""

import numpy as np

from ..integrals.tiles import tiled
from ..jit import jit, jit_leaf
from ..numerics.arrays import Array, label_rows, run_starts
from ..numerics.elementary import clear, decay
from ..numerics.quadrature import gauss, product
from .charges import Cloud

_SEPARATED = 5  # times less that a charge costs in `cube_sums`
_NODES_A_USE = 12  # spreading a charge to so many nodes costs as much as summing it once


def gathered(cloud: Cloud, side: float, order: int, uses: float) -> Cloud:
    """Gather the charges on cubes of this `side`, with `order` nodes a direction, if that pays for so many `uses`.

    A surface's charges go to one cube for each component of their normals.
    """
    d, on_surface = cloud.nodes.shape[1], cloud.normals.any()
    factors = cloud.normals if on_surface else np.ones((len(cloud.nodes), 1))
    per_cube = order**d * factors.shape[1]
    if cloud.weights.size < 8 * per_cube or uses * _NODES_A_USE < per_cube:
        return cloud
    # A cell spans few cubes, so the cubes of its centre tell how many there will be.
    most = cloud.weights.size / per_cube * (_SEPARATED if d == 3 else 1) / 2
    if 2 * len(label_rows(np.floor(cloud.boxes.mean(axis=1) / side))[0]) > most:
        return cloud
    low = np.floor(cloud.boxes[:, 0].min(axis=0) / side) - 1
    counts = np.floor(cloud.boxes[:, 1].max(axis=0) / side) + 2 - low
    if np.prod(counts) > 2.0**62:
        return cloud
    keys = _keys(cloud.nodes, side, low, counts.astype(np.int64))
    runs = run_starts(keys)
    keys, cube = np.unique(keys[runs[:-1]], return_inverse=True)
    if len(keys) > most:
        return cloud
    nodes, values = gauss(order).nodes[:, 0].copy(), (cloud.weights, cloud.charges, np.ascontiguousarray(factors))
    sums = _anterpolated(cloud.nodes, *values, side, cube.repeat(np.diff(runs)), nodes, len(keys))
    weights, charges = np.ascontiguousarray(sums.reshape(len(keys), 2, -1).swapaxes(0, 1)).reshape(2, -1, order**d)
    low = np.repeat(low + np.column_stack(np.unravel_index(keys, counts.astype(int))), factors.shape[1], axis=0)
    nodes = side * (low[:, :, None] + product(*[gauss(order)] * d).nodes.T)
    normals = np.tile(np.eye(d), (len(keys), 1)) if on_surface else 0 * low
    return Cloud(
        normals,
        side * np.stack([low, low + 1], axis=1),
        np.ascontiguousarray(nodes),
        weights,
        charges,
        order * (d == 3),
    )


@jit
def _keys(places: Array, side: float, low: Array, counts: Array) -> Array:
    """Return the key of the cube that holds each node (cell, axis, node)."""
    keys = np.zeros((len(places), places.shape[2]), np.int64)
    for cell in range(len(places)):
        for axis in range(places.shape[1]):
            for j in range(places.shape[2]):
                keys[cell, j] = keys[cell, j] * counts[axis] + np.int64(
                    np.floor(places[cell, axis, j] / side) - low[axis]
                )
    return keys.ravel()


@jit
def _anterpolated(
    places: Array, weights: Array, charges: Array, factors: Array, side: float, cube: Array, nodes: Array, cubes: int
) -> Array:
    """Return (cube, weight or charge, factor, node): their sums times the tensor Lagrange polynomials of `nodes`.

    The nodes of an upright cell stand in columns, which are summed first.
    """
    (d, count), order, zero = places.shape[1:], len(nodes), np.int64(0)
    plane, channels = order ** (d - 1), 2 * factors.shape[1]
    sums, scales = np.zeros(cubes * channels * plane * order), np.ones(order)
    line, column = np.empty((3, order)), np.zeros((2, order))
    bases, columns, held = np.empty((64, plane)), np.empty((channels, 64, order)), zero
    for j in range(order):
        for k in range(order):
            scales[j] /= nodes[j] - nodes[k] if k != j else 1.0
    for i in range(len(cube)):
        cell, j = divmod(i, count)
        _lagrange(places[cell, d - 1, j] / side, nodes, scales, line, 2)
        for k in range(order):
            column[0, k] += weights[cell, j] * line[2, k]
            column[1, k] += charges[cell, j] * line[2, k]
        leaves = i + 1 == len(cube) or cube[i + 1] != cube[i]
        moves = leaves or j + 1 == count
        for axis in range(0 if moves else d - 1):
            moves |= abs(places[cell, axis, j + 1] - places[cell, axis, j]) > 1e-12 * side
        if not moves:
            continue
        for axis in range(d - 1):
            _lagrange(places[cell, axis, j] / side, nodes, scales, line, axis)
        for a in range(order):
            for b in range(plane // order):
                bases[held, a * (plane // order) + b] = line[0, a] * (line[1, b] if d == 3 else 1.0)
            for channel in range(channels):
                columns[channel, held, a] = (
                    column[2 * channel // channels, a] * factors[cell, channel % (channels // 2)]
                )
            column[0, a] = column[1, a] = 0.0
        held += 1
        if leaves or held == len(bases):
            for channel in range(channels):
                tiled(zero + 1, plane, order, held, bases.ravel(), zero, plane, columns[channel].ravel(), zero, order,
                      sums, (cube[i] * channels + channel) * plane * order, order)  # fmt: skip
            held = zero
    return sums


@jit_leaf
def _lagrange(place: float, nodes: Array, scales: Array, out: Array, row: int) -> None:
    """Fill a row of `out` with the Lagrange polynomials at the place within its own unit interval."""
    place, before, after = place - np.floor(place), 1.0, 1.0
    for j in range(len(nodes)):
        out[row, j], before = scales[j] * before, before * (place - nodes[j])
    for j in range(len(nodes) - 1, -1, -1):
        out[row, j], after = out[row, j] * after, after * (place - nodes[j])


@jit
def cube_sums(
    points: Array, forms: Array, rates: Array, pairs: Array, constants: Array,
    nodes: Array, weights: Array, charges: Array, order: int,
) -> Array:  # fmt: skip
    """Return the sums of `initial_potential._gauss_sums` for cubes in space.

    A Gaussian is a product there, and is summed axis by axis.
    """
    lags, plane, zero = rates.shape[1], order * order, np.int64(0)
    sums, arms, lines = np.zeros((2, *rates.shape)), np.empty((3, order)), np.empty((4, lags, order))
    plain, whole, flat = np.empty(2 * lags * plane), np.empty(2 * lags * plane), lines.ravel()
    for pair in range(len(pairs)):
        p, cube = pairs[pair, 0], pairs[pair, 1]
        for axis, step in enumerate((plane, order, 1)):
            for j in range(order):
                arms[axis, j] = nodes[cube, axis, j * step] - points[p, axis]
                for q in range(lags):
                    lines[1 + axis, q, j] = rates[p, q] * arms[axis, j] ** 2
        decay(flat[lags * order :], 3 * lags * order)
        for q in range(lags):
            for j in range(order):
                lines[0, q, j] = lines[1, q, j] * (constants[pair] + forms[p, 0] * arms[0, j])
        clear(plain, len(plain))
        tiled(zero, 2 * lags, plane, order, flat, zero, order, charges[cube], zero, plane, plain, zero, plane)
        net = plain
        if forms[p, 3]:
            net = whole
            clear(net, len(net))
            tiled(zero, 2 * lags, plane, order, flat, zero, order, weights[cube], zero, plane, net, zero, plane)
            for i in range(len(net)):
                net[i] = plain[i] - forms[p, 3] * net[i]
        for q in range(lags):
            value = slope = 0.0
            for b in range(order):
                first, across = np.uint64((q * order + b) * order), forms[p, 1] * arms[1, b]
                second = first + np.uint64(lags * plane)
                for c in range(np.uint64(order)):
                    gaussian = lines[2, q, b] * lines[3, q, c]
                    value += gaussian * plain[second + c]
                    slope += gaussian * (net[first + c] + (across + forms[p, 2] * arms[2, c]) * net[second + c])
            peak = rates[p, q] / np.pi * np.sqrt(rates[p, q] / np.pi)
            sums[0, p, q] += value * peak
            sums[1, p, q] += slope * peak
    return sums
