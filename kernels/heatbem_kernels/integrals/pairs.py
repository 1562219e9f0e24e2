"""Tables S_q of an operator between a test simplex and a source simplex, for the lags of a `LagGrid`.

A table depends on neither the time mesh nor the step.
"""

import math
from typing import NamedTuple

import numpy as np

from ..jit import jit
from ..numerics.arrays import Array
from ..numerics.elementary import Point, clear, cross, length, minus, to_segment
from .blas import gemm
from .outer import MAX_NODES, Triangle, at, finest_feature, segment_rule, separation, triangle_rule
from .point import Rules, diameter, distance, in_frame, point_integrals, relevant, shape_of, workspace

_FRAME_BITS = 35


class Recipe(NamedTuple):
    """All that goes into a table besides the pair's geometry."""

    trial: Array  # (k, monomial, shape function): the shape functions and their derivatives
    test: Array  # (k · shape function, monomial), likewise
    nodes: Array  # (n, 2): if there are any, the tests are values at these points
    lag_nodes: Array  # of one panel, rising within [0, 1]
    digits: float
    last_sigmas: Array  # at which a last panel that reaches to zero is sampled, falling, as shares of its top
    last_fit: Array  # (node, sample): from those samples to its nodes


class Extents(NamedTuple):
    """The lags of each pair's table: dyadic panels from σ = 2**top downwards."""

    top: Array
    lags: Array  # how many; later ones are zero, unless the pair touches
    touching: Array  # if so, the last panel reaches down to σ = 0

    def of(self, chosen: Array) -> "Extents":
        return Extents(*(column[chosen] for column in self))


@jit
def pair_frames(tests: Array, sources: Array, pairs: Array) -> Array:
    """Return (pair, 4, 3): the test simplex's corners in the source's frame, then the source's shape.

    They are rounded, so that congruent pairs have the same frame, and so the same table to the last bit.
    """
    frames = np.empty((len(pairs), 4, 3))
    for n in range(len(pairs)):
        test, source = tests[pairs[n, 0]], sources[pairs[n, 1]]
        shape = shape_of(source)
        size = min(diameter(shape), diameter(shape_of(test)))
        quantum = 2.0 ** (math.floor(math.log2(size) + 0.37) - _FRAME_BITS)
        for i in range(4):
            x = in_frame(source, test[min(i, len(test) - 1)]) if i < 3 else shape
            for axis in range(3):
                frames[n, i, axis] = np.floor(x[axis] / quantum + 0.37) * quantum
    return frames


@jit
def fingerprints(frames: Array, tops: Array) -> Array:
    """Return 64-bit hashes of the frames and their tables' tops."""
    words, hashes = frames.reshape(len(frames), 12).view(np.uint64), np.empty(len(frames), np.uint64)
    for n in range(len(frames)):
        hashes[n] = np.uint64(tops[n] + 2000)
        for word in words[n]:
            mixed = (hashes[n] ^ word) + np.uint64(1)
            mixed = (mixed ^ (mixed >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
            mixed = (mixed ^ (mixed >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
            hashes[n] = mixed ^ (mixed >> np.uint64(31))
    return hashes


@jit
def unpacked(f: Array) -> tuple[Triangle, Point]:
    test = ((f[0, 0], f[0, 1], f[0, 2]), (f[1, 0], f[1, 1], f[1, 2]), (f[2, 0], f[2, 1], f[2, 2]))
    return test, (f[3, 0], f[3, 1], f[3, 2])


@jit
def _rates(top: int, count: int, touching: bool, recipe: Recipe, rates: Array) -> int:
    """Fill in 1 / 4σ² for the lags at which a table is sampled; their number."""
    order = len(recipe.lag_nodes)
    regular = count - order * touching
    for q in range(regular):
        rates[q] = 0.25 / (2.0 ** (top - q // order) * (1 - recipe.lag_nodes[q % order] / 2)) ** 2
    for q in range(len(recipe.last_sigmas) * touching):
        rates[regular + q] = 0.25 / (2.0 ** (top - regular // order) * recipe.last_sigmas[q]) ** 2
    return regular + len(recipe.last_sigmas) * touching


@jit
def table_extents(frames: Array, tops: Array, recipe: Recipe) -> Extents:
    order, counts, touching = len(recipe.lag_nodes), np.zeros(len(frames), np.int64), np.zeros(len(frames), np.bool_)
    rates = np.empty(80 * order)
    for n in range(len(frames)):
        test, shape = unpacked(frames[n])
        gap, size = separation(test, shape), min(diameter(shape), length(minus(test[1], test[0])))
        touching[n] = gap < 1e-7 * size
        if touching[n]:
            feature = finest_feature(test, shape, 1e-7 * size)
            for i in range(len(recipe.nodes)):
                x = at(test, recipe.nodes[i, 0], recipe.nodes[i, 1])
                feature = min(feature, max(_to_rim(x, shape), 1e-4 * size))
                feature = min(feature, abs(x[2])) if abs(x[2]) > 1e-7 * size else feature
            floor = feature / (2 * math.sqrt(math.log(10.0) * recipe.digits))
            counts[n] = order * (1 + max(tops[n] - math.floor(math.log2(floor)), 0))
        else:
            count = order * max(tops[n] - math.floor(math.log2(gap)) + 4, 0)
            _rates(tops[n], count, touching[n], recipe, rates)
            counts[n] = relevant(rates[:count], gap, recipe.digits)
    return Extents(tops, counts, touching)


@jit
def _to_rim(x: Point, shape: Point) -> float:
    a, b, c = (0.0, 0.0, 0.0), (shape[0], 0.0, 0.0), (shape[1], shape[2], 0.0)
    if shape[2] == 0:
        return min(length(x), length(minus(x, b)))
    return min(to_segment(x, a, b), to_segment(x, b, c), to_segment(x, c, a))


@jit
def pair_tables(frames: Array, extents: Extents, coupling: Array, recipe: Recipe, rule: Rules, out: Array) -> None:
    """Fill `out` with each pair's table (q, channel, trial shape, test), end to end.

    coupling[pair, channel, k_test, e, k_trial] says which derivatives of the test function, the kernel
    and the trial function make up the operator.
    """
    channels, kinds, derivatives = coupling.shape[1], coupling.shape[2], coupling.shape[3]
    size, lags = len(rule.exponents), max(extents.lags) + len(recipe.last_sigmas)
    rows, tests = derivatives * size, len(recipe.nodes) if len(recipe.nodes) else size
    every_rate, scales = np.empty(lags), np.empty((derivatives, lags))
    work, nodes = workspace(rule, lags), np.empty((MAX_NODES, 3))
    raw, turned = np.empty(kinds * tests * rows * lags), np.empty(kinds * tests * rows * lags)
    mixer, batch = np.empty((channels, size, kinds * rows)), np.empty(32 * rows * lags)
    mixed, begin = np.empty(channels * size * tests * lags), 0

    for n in range(len(frames)):
        (test, shape), count = unpacked(frames[n]), extents.lags[n]
        mine = out[begin : begin + channels * count * size * tests].reshape(count, channels, size * tests)
        begin, strength = begin + mine.size, _strength(frames[n], coupling[n])
        if count == 0 or strength == 0:
            continue
        used = _rates(extents.top[n], count, extents.touching[n], recipe, every_rate)
        rates, digits = every_rate[:used], max(recipe.digits + math.log10(strength), 2.0)
        table = raw[: kinds * tests * rows * used].reshape(kinds * tests, rows, used)
        if len(recipe.nodes):
            for i in range(tests):
                x = at(test, recipe.nodes[i, 0], recipe.nodes[i, 1])
                point_integrals(x, shape, rates, digits, rule, table[i], work)
        else:
            _tested(test, shape, rates, recipe, digits, rule, table, nodes, batch, turned, work)

        for q in range(used):
            gaussian = rates[q] / math.pi * (math.sqrt(rates[q] / math.pi) if shape[2] else 1.0)
            for e in range(derivatives):
                scales[e, q] = gaussian * (2 * rates[q] if e else 1.0)
        by_term = turned[: table.size].reshape(kinds * rows, tests * used)
        for k in range(kinds):
            for row in range(rows):
                for i in range(tests):
                    for q in range(used):
                        by_term[k * rows + row, i * used + q] = table[k * tests + i, row, q] * scales[row // size, q]
        _mix(coupling[n], recipe.trial, mixer)
        spatial = mixed[: channels * size * tests * used].reshape(channels, size * tests, used)
        np.dot(mixer.reshape(channels * size, kinds * rows), by_term, spatial.reshape(channels * size, tests * used))
        regular = count - len(recipe.lag_nodes) * extents.touching[n]
        for channel in range(channels):
            for entry in range(size * tests):
                for q in range(regular):
                    mine[q, channel, entry] = spatial[channel, entry, q]
            if regular < count:
                samples, entries = used - regular, size * tests
                gemm(np.int64(2), count - regular, entries, samples, recipe.last_fit.ravel(), 0 * used, samples,
                     mixed, channel * entries * used + regular, used,
                     mine.ravel(), (regular * channels + channel) * entries, channels * entries)  # fmt: skip


@jit
def _mix(coupling: Array, trial: Array, mixer: Array) -> None:
    """Fill mixer[channel, trial shape, (k_test, e, monomial)], which takes integrals of monomials to the operator's."""
    channels, kinds, derivatives, size = coupling.shape[0], coupling.shape[1], coupling.shape[2], trial.shape[1]
    for channel in range(channels):
        for b in range(size):
            for term in range(kinds * derivatives):
                for m in range(size):
                    total = 0.0
                    for j in range(coupling.shape[3]):
                        total += coupling[channel, term // derivatives, term % derivatives, j] * trial[j, m, b]
                    mixer[channel, b, term * size + m] = total


@jit
def _strength(frame: Array, coupling: Array) -> float:
    """Return about how large the block is beside a full one, at most 1. A small block needs fewer digits.

    The normal derivative of a potential vanishes in the source's own plane, and is small near it unless
    the test simplex lies over the source.
    """
    if coupling.shape[2] == 1:
        return 1.0
    strength = 0.0
    for index in np.ndindex(coupling.shape):
        if coupling[index] != 0 and index[2] != coupling.shape[2] - 1:
            strength = max(strength, float(abs(coupling[index])) if index[2] and index[3] == 0 else 1.0)
    heights, shape = frame[:3, 2], (frame[3, 0], frame[3, 1], frame[3, 2])
    if heights[0] == heights[1] == heights[2] == 0:
        return min(strength, 1.0)
    centre = (frame[:3, 0].mean(), frame[:3, 1].mean(), 0.0)
    beside = distance(centre, shape)
    return min(max(strength, max(abs(heights[0]), abs(heights[1]), abs(heights[2])) / beside), 1.0) if beside else 1.0


@jit
def _tested(
    test: tuple, shape: tuple, rates: Array, recipe: Recipe, digits: float, rule: Rules,
    table: Array, nodes: Array, batch: Array, spare: Array, work: Array,
) -> None:  # fmt: skip
    """Fill table[test function, row, q] with the `point_integrals`, integrated against the test functions."""
    functions, rows, used = table.shape
    degree = rule.exponents[-1, 0] + rule.exponents[-1, 1]
    if shape[2] == 0:
        count = segment_rule(test, shape, 0.5 / math.sqrt(rates[used - 1]), digits, degree, rule, nodes)
        measure = length(minus(test[1], test[0]))
    else:
        steep = rows > len(rule.exponents)
        count = triangle_rule(test, shape, 0.5 / math.sqrt(rates[0]), steep, digits, degree, rule, nodes)
        measure = length(cross(minus(test[1], test[0]), minus(test[2], test[0]))) / 2
    moments, size, width = spare[: len(rule.exponents) * rows * used], len(rule.exponents), rows * used
    monomials, powers = np.empty((32, size)), np.ones((2, degree + 1))
    clear(moments, len(moments))
    for first in range(0, count, 32):
        chunk = min(32, count - first)
        for i in range(chunk):
            u, v, weight = nodes[first + i, 0], nodes[first + i, 1], nodes[first + i, 2] * measure
            inner = batch[i * width : (i + 1) * width].reshape(rows, used)
            point_integrals(at(test, u, v), shape, rates, digits, rule, inner, work)
            for k in range(degree):
                powers[0, k + 1], powers[1, k + 1] = powers[0, k] * (2 * u - 1), powers[1, k] * (2 * v - 1)
            for m in range(size):
                monomials[i, m] = weight * powers[0, rule.exponents[m, 0]] * powers[1, rule.exponents[m, 1]]
        gemm(
            np.int64(1),
            size,
            width,
            chunk,
            monomials.ravel(),
            0 * size,
            size,
            batch,
            0 * size,
            width,
            moments,
            0 * size,
            width,
        )
    np.dot(recipe.test, moments.reshape(size, width), table.reshape(functions, width))
