"""The hot loop of `blocks.py`: from the integrals of pairs of simplices to those of the functions on two tiles."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..jit import jit, jit_leaf
from ..numerics import simplices
from ..numerics.arrays import Array
from ..numerics.elementary import clear
from .far import Flat, PlainRules, Radial, Scratch, integrate_apart
from .hierarchy import Hierarchical
from .lanes import add_scaled

_AT_ONCE = 32  # trial functions, whose images stay in the processor's cache


class Tile(NamedTuple):
    """A few simplices, with the functions on them as entries of a sparse matrix.

    A simplex has the `size` rows of the temperature's coefficients, as many of the flux, and `lower` rows of the
    derivative along each reference coordinate.
    """

    flat: Flat
    curls: Array  # (simplex, reference coordinate, 3)
    size: int
    lower: int
    start: Array  # (simplex · row + 1,)
    function: Array  # (entry,) counted among those `used`
    value: Array
    used: Array

    @staticmethod
    def of(corners: Array, temperature: sparse.csr_array, flux: sparse.csr_array, space: Hierarchical) -> "Tile":
        flat, curls, each = Flat.of(corners), np.zeros((len(corners), 2, 3)), sparse.eye_array(len(corners))
        curls[:, : space.dim, : space.dim + 1] = simplices.gradients(corners)
        slopes = np.pad(space.derivatives[1:, : space.lower_size], ((0, 2 - space.dim), (0, 0), (0, 0)))
        own, none = np.eye(space.size), np.zeros((space.size, space.size))
        of_u = sparse.kron(each, sparse.csr_array(np.vstack([own, none, *slopes])), "csr")
        of_flux = sparse.kron(each, sparse.csr_array(np.vstack([none, own, *(0 * slopes)])), "csr")
        matrix = of_u @ temperature + of_flux @ flux
        used, function = np.unique(matrix.indices.astype(np.int64), return_inverse=True)
        entries = matrix.indptr.astype(np.int64), function, matrix.data
        return Tile(flat, np.cross(flat.frames[:, 3:], curls), space.size, space.lower_size, *entries, used)

    def part(self, first: int, end: int) -> "Tile":
        """Return the tile of some of its simplices."""
        rows, flat = 2 * (self.size + self.lower), Flat(*(own[first:end] for own in self.flat))
        start = self.start[first * rows : end * rows + 1]
        used, function = np.unique(self.function[start[0] : start[-1]], return_inverse=True)
        entries = start - start[0], function, self.value[start[0] :]
        return Tile(flat, self.curls[first:end], self.size, self.lower, *entries, self.used[used])

    @staticmethod
    def of_points(points: Array) -> "Tile":
        count = len(points)
        entries = np.arange(2 * count + 1) // 2, np.arange(count), np.ones(count)
        return Tile(Flat.of(points[:, None]), np.zeros((count, 2, 3)), 1, 0, *entries, np.arange(count))


@jit
def sums_between(
    tests: Tile, sources: Tile, chosen: Array, weights: Array, near: Array, rules: PlainRules, radial: Radial,
    work: Scratch,
) -> Array:  # fmt: skip
    """Return (test function, trial function, 3, lane): the terms without s, the factor of s, and the skew terms.

    A pair's `chosen` rules are negative if it is `near`. The second then names its kind, and whether it is turned.
    """
    lanes, size, count = radial.values.shape[3], tests.size, len(sources.used)
    sums = np.zeros((len(tests.used), count, 3, lanes), near.dtype)
    integrals = np.empty(3 * sources.size * size * lanes, near.dtype)
    images = np.zeros(count * (4 * size + 2 * tests.lower) * lanes, near.dtype)
    for i in range(len(weights)):
        for j in range(weights.shape[1]):
            if weights[i, j] == 0:
                continue
            if chosen[i, j, 0] < 0:
                _copy_near(near[chosen[i, j, 1] // 2], chosen[i, j, 1] % 2, weights[i, j], integrals)
            else:
                test, source = tests.flat.frames[i], sources.flat.frames[j]
                measure = tests.flat.measures[i] * sources.flat.measures[j]
                integrate_apart(test, source, measure, chosen[i, j], rules, radial, work, integrals)
            _add_source(tests, i, sources, j, lanes, integrals, images)
        _add_test(tests, i, count, lanes, images, sums.reshape(-1))
    return sums


@jit_leaf
def _copy_near(integrals: Array, turned: int, weight: float, out: Array) -> None:
    """Copy a kind's integrals. If test and trial change places, then so do K and N."""
    _, trials, tests, lanes = integrals.shape
    for kernel in range(3):
        for b in range(trials):
            for a in range(tests):
                own = integrals[(3 - kernel) % 3, a, b] if turned else integrals[kernel, b, a]
                into = np.uint64(((kernel * trials + b) * tests + a) * lanes)
                for lane in range(np.uint64(lanes)):
                    out[into + lane] = weight * own[lane]


@jit_leaf
def _add_source(tests: Tile, i: int, sources: Tile, j: int, lanes: int, integrals: Array, images: Array) -> None:
    """Add one source simplex to the `images` of the trial functions on one test simplex.

    A function's image holds V n u, K u, V φ and N φ against the test's shape functions, and then V curl u against the
    lower ones, for each of the test's reference coordinates.
    """
    size, lower, line, short = sources.size, sources.lower, tests.size * lanes, tests.lower * lanes
    first, stride, alignment = j * 2 * (size + lower), 4 * line + 2 * short, 0.0
    for axis in range(3):
        alignment += tests.flat.frames[i, 3, axis] * sources.flat.frames[j, 3, axis]
    for b in range(size):
        for entry in range(sources.start[first + b], sources.start[first + b + 1]):
            into, value = sources.function[entry] * stride, sources.value[entry]
            if alignment != 0 and lanes > 1:
                add_scaled((images, into), value * alignment, (integrals, b * line), line)
            add_scaled((images, into + line), value, (integrals, (size + b) * line), line)
        for entry in range(sources.start[first + size + b], sources.start[first + size + b + 1]):
            into, value = sources.function[entry] * stride, sources.value[entry]
            add_scaled((images, into + 2 * line), value, (integrals, b * line), line)
            if short:
                add_scaled((images, into + 3 * line), value, (integrals, (2 * size + b) * line), line)
    for mine in range(2 if short else 0):
        for theirs in range(2):
            metric, row = 0.0, first + 2 * size + theirs * lower
            for axis in range(3):
                metric += tests.curls[i, mine, axis] * sources.curls[j, theirs, axis]
            for b in range(lower if metric != 0 else 0):
                for entry in range(sources.start[row + b], sources.start[row + b + 1]):
                    into = sources.function[entry] * stride + 4 * line + mine * short
                    add_scaled((images, into), sources.value[entry] * metric, (integrals, b * line), short)


@jit_leaf
def _add_test(tests: Tile, i: int, count: int, lanes: int, images: Array, sums: Array) -> None:
    """Test the `images` of so many trial functions with the functions on one test simplex, and clear them."""
    size, rows = tests.size, 2 * (tests.size + tests.lower)
    stride = (rows + 2 * size) * lanes
    for first in range(0, count, _AT_ONCE):
        own, functions = images[first * stride :], min(_AT_ONCE, count - first)
        for row in range(rows):
            for entry in range(tests.start[i * rows + row], tests.start[i * rows + row + 1]):
                into, value = sums[(tests.function[entry] * count + first) * 3 * lanes :], tests.value[entry]
                if row < size:  # v
                    _add_rows(into, 1, value, own, row, functions, stride, lanes)
                    _add_rows(into, 2, value, own, row + 3 * size, functions, stride, lanes)
                elif row < 2 * size:  # ψ
                    _add_rows(into, 0, value, own, row + size, functions, stride, lanes)
                    _add_rows(into, 2, -value, own, row, functions, stride, lanes)
                else:
                    _add_rows(into, 0, value, own, row + 2 * size, functions, stride, lanes)
        clear(own, functions * stride)


@jit_leaf
def _add_rows(
    sums: Array, term: int, factor: float, images: Array, row: int, count: int, stride: int, lanes: int
) -> None:
    """Add one row of so many trial functions' images to one of their three terms."""
    for function in range(count):
        add_scaled((sums, (3 * function + term) * lanes), factor, (images, function * stride + row * lanes), lanes)


@jit_leaf
def store_sums(sums: Array, frequencies: Array, columns: Array, out: Array) -> None:
    """Add a tile's `sums` to these columns of a block."""
    for row in range(len(sums)):
        for matrix in range(out.shape[1]):
            for f in range(len(frequencies)):
                own, line, frequency = sums[row], out[f, matrix, row], frequencies[f]
                real, imaginary, sign = np.uint64(2 * f), np.uint64(2 * f + 1), out.dtype.type(1 - 2 * matrix)
                for column in range(np.uint64(len(own))):
                    value, into = own[column, 0, real] + sign * own[column, 2, real], np.uint64(columns[column])
                    if frequency != 0:
                        value -= frequency * own[column, 1, imaginary]
                        across = own[column, 0, imaginary] + sign * own[column, 2, imaginary]
                        line[into, 1] += across + frequency * own[column, 1, real]
                    line[into, 0] += value
