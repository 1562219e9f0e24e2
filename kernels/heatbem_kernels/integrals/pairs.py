"""Blocks of an operator between a test simplex and a source simplex."""

import math
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..jit import jit
from .elementary import cross, length, minus
from .outer import MAX_NODES, at, segment_rule, separation, triangle_rule
from .point import Rules, distance, in_frame, point_integrals, relevant, shape_of, workspace


class Recipe(NamedTuple):
    """All that goes into a block besides the pair's geometry."""

    sigmas: Array  # (q,) falling
    weights: Array  # (channel, q, lag offset · trial time · test time)
    fields: Array  # (channel,)
    trial: Array  # (k, monomial, shape function): the shape functions and their derivatives
    test: Array  # (k · shape function, monomial), likewise
    nodes: Array  # (n, 2): if there are any, the tests are values at these points
    digits: float


@jit
def pair_frames(tests: Array, sources: Array, pairs: Array) -> Array:
    """(pair, 4, 3): the test simplex's corners in the source's frame, then the source's shape."""
    frames = np.empty((len(pairs), 4, 3))
    for n in range(len(pairs)):
        test, source = tests[pairs[n, 0]], sources[pairs[n, 1]]
        for i in range(4):
            x = in_frame(source, test[min(i, len(test) - 1)]) if i < 3 else shape_of(source)
            frames[n, i, 0], frames[n, i, 1], frames[n, i, 2] = x
    return frames


@jit
def fingerprints(frames: Array, quantum: float) -> Array:
    """64-bit hashes that agree for congruent pairs, which share one block."""
    hashes = np.zeros(len(frames), np.uint64)
    for n in range(len(frames)):
        for value in frames[n].ravel():
            mixed = (hashes[n] ^ np.uint64(np.int64(math.floor(value / quantum + 0.37)))) + np.uint64(1)
            mixed = (mixed ^ (mixed >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
            hashes[n] = (mixed ^ (mixed >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return hashes


@jit
def pair_blocks(frames: Array, coupling: Array, recipe: Recipe, rule: Rules, out: Array) -> None:
    """Add to out[pair, field, (trial shape, test), time entry] the sum Σ_q T_q S_q.

    coupling[pair, channel, k_test, e, k_trial] says which derivatives of the test function, the kernel
    and the trial function make up the operator.
    """
    channels, kinds, derivatives = coupling.shape[1], coupling.shape[2], coupling.shape[3]
    size = len(rule.exponents)
    rows, tests = derivatives * size, out.shape[2] // size
    lags = len(recipe.sigmas)
    rates = np.empty(lags)
    scales = np.empty((derivatives, lags))
    for q in range(lags):
        rates[q] = 0.25 / recipe.sigmas[q] ** 2
        for e in range(derivatives):
            scales[e, q] = (rates[q] / math.pi) ** (1.5 if frames[0, 3, 2] else 1.0) * (2 * rates[q] if e else 1.0)
    work, nodes = workspace(rule, lags), np.empty((MAX_NODES, 3))
    raw, turned = np.empty(kinds * tests * rows * lags), np.empty(kinds * tests * rows * lags)
    mixed, mixer = np.empty(channels * size * tests * lags), np.empty((channels * size, kinds * rows))
    block, batch = np.empty((size * tests, out.shape[3])), np.empty(32 * rows * lags)

    for n in range(len(frames)):
        f = frames[n]
        test = ((f[0, 0], f[0, 1], f[0, 2]), (f[1, 0], f[1, 1], f[1, 2]), (f[2, 0], f[2, 1], f[2, 2]))
        shape = (f[3, 0], f[3, 1], f[3, 2])
        used, strength = relevant(rates, separation(test, shape), recipe.digits), _strength(f, coupling[n])
        if used == 0 or strength == 0:
            continue
        digits = max(recipe.digits + math.log10(strength), 2.0)
        table = raw[: kinds * tests * rows * used].reshape(kinds * tests, rows, used)
        if len(recipe.nodes):
            for i in range(tests):
                x = at(test, recipe.nodes[i, 0], recipe.nodes[i, 1])
                point_integrals(x, shape, rates, digits, rule, table[i], work)
        else:
            _tested(test, shape, rates, recipe, digits, rule, table, nodes, batch, turned, work)

        by_term = turned[: table.size].reshape(kinds * rows, tests * used)
        for k in range(kinds):
            for row in range(rows):
                for i in range(tests):
                    line, into = table[k * tests + i, row], by_term[k * rows + row, i * used :]
                    scale = scales[row // size]
                    for q in range(used):
                        into[q] = line[q] * scale[q]
                for channel in range(channels):
                    for b in range(size):
                        total = 0.0
                        for j in range(coupling.shape[4]):
                            total += coupling[n, channel, k, row // size, j] * recipe.trial[j, row % size, b]
                        mixer[channel * size + b, k * rows + row] = total
        spatial = mixed[: channels * size * tests * used]
        np.dot(mixer, by_term, spatial.reshape(channels * size, tests * used))
        for channel in range(channels):
            np.dot(spatial.reshape(channels, size * tests, used)[channel], recipe.weights[channel][:used], block)
            add(out[n, recipe.fields[channel]].ravel(), block.ravel())


@jit
def add(total: Array, term: Array) -> None:
    for i in range(len(term)):
        total[i] += term[i]


@jit
def _strength(frame: Array, coupling: Array) -> float:
    """About how large the block is beside a full one, at most 1. A small block needs fewer digits.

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
    """table[test function, row, q]: `point_integrals` integrated against the test functions."""
    functions, rows, used = table.shape
    degree = rule.exponents[-1, 0] + rule.exponents[-1, 1]
    steep = rows > len(rule.exponents)
    if shape[2] == 0:
        count = segment_rule(test, shape, steep, digits, degree, rule, nodes)
        measure = length(minus(test[1], test[0]))
    else:
        count = triangle_rule(test, shape, recipe.sigmas[0], steep, digits, degree, rule, nodes)
        measure = length(cross(minus(test[1], test[0]), minus(test[2], test[0]))) / 2
    total = table.ravel()
    for i in range(len(total)):
        total[i] = 0.0
    for first in range(0, count, 32):
        chunk = min(32, count - first)
        inner, values = batch[: chunk * rows * used], np.zeros((functions, chunk))
        for i in range(chunk):
            u, v, weight = nodes[first + i, 0], nodes[first + i, 1], nodes[first + i, 2] * measure
            point_integrals(at(test, u, v), shape, rates, digits, rule, inner.reshape(chunk, rows, used)[i], work)
            for m in range(len(rule.exponents)):
                monomial = weight * (2 * u - 1) ** rule.exponents[m, 0] * (2 * v - 1) ** rule.exponents[m, 1]
                for j in range(functions):
                    values[j, i] += recipe.test[j, m] * monomial
        np.dot(values, inner.reshape(chunk, rows * used), spare[: len(total)].reshape(functions, rows * used))
        add(total, spare[: len(total)])
