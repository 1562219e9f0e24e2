"""The far field's inner loops: moments up and down the tiers, and across from sources to targets."""

import numpy as np

from ..arrays import Array
from ..integrals.elementary import decay
from ..integrals.pairs import add
from ..jit import jit
from .clusters import Groups

_ROWS = 32  # per matrix product: enough for BLAS, few enough for the cache


@jit
def combine(coefficients: Array, start: Array, values: Array) -> Array:
    """out[row, i] = Σ_j coefficients[column of row, i, j] values[row, j]."""
    out = np.zeros((len(values), coefficients.shape[1], values.shape[2]))
    for column in range(len(coefficients)):
        for i in range(coefficients.shape[1]):
            for j in range(coefficients.shape[2]):
                factor = coefficients[column, i, j]
                if factor != 0:
                    for row in range(start[column], start[column + 1]):
                        for k in range(values.shape[2]):
                            out[row, i, k] += factor * values[row, j, k]
    return out


@jit
def first_not_below(values: Array, low: int, high: int, key: int) -> int:
    while low < high:
        middle = (low + high) // 2
        if values[middle] < key:
            low = middle + 1
        else:
            high = middle
    return low


@jit
def transfer(
    children: Groups, below: Array, parents: Groups, above: Array,
    ends: Array, halves: bool, matrices: Array, merges: Array, components: int, upward: bool,
) -> None:  # fmt: skip
    """Add the children's moments to their parents', or the parents' values to their children's."""
    if len(ends) == 0:
        return
    lines, nodes = len(above) // parents.offset[-1], merges.shape[1]
    widest = max(max(children.width), max(parents.width))
    spread, merged = np.empty(_ROWS * lines * widest), np.empty(lines * widest)
    for link in range(len(ends)):
        child, parent, begin = ends[link, 0], ends[link, 1], ends[link, 2]
        narrow, wide = children.width[child], parents.width[parent]
        matrix, size = matrices[begin : begin + narrow * wide].reshape(narrow, wide), lines * wide
        row = parents.start[parent]
        for first in range(children.start[child], children.start[child + 1], _ROWS):
            count = min(_ROWS, children.start[child + 1] - first)
            offset = (children.offset[child] + (first - children.start[child]) * narrow) * lines
            mine = below[offset : offset + count * lines * narrow]
            between = spread[: count * size].reshape(count * lines, wide)
            if upward:
                np.dot(mine.reshape(count * lines, narrow), matrix, between)
            for n in range(count):
                slot = children.slot[first + n]
                row = first_not_below(parents.slot, row, parents.start[parent + 1], slot >> halves)
                offset = (parents.offset[parent] + (row - parents.start[parent]) * wide) * lines
                theirs, here = above[offset : offset + size], spread[n * size : (n + 1) * size]
                if halves:
                    origin, result = (here, merged[:size]) if upward else (theirs, here)
                    for c in range(components):
                        shape = (components, nodes, wide)
                        np.dot(merges[slot & 1], origin.reshape(shape)[c], result.reshape(shape)[c])
                    if upward:
                        add(theirs, result)
                elif upward:
                    add(theirs, here)
                else:
                    for i in range(size):
                        here[i] = theirs[i]
            if not upward:
                narrowed = np.empty((count * lines, narrow))
                np.dot(between, matrix.T, narrowed)
                add(mine, narrowed.ravel())


@jit
def translate(
    sources: Groups, source_points: Array, moments: Array, targets: Groups, target_points: Array, values: Array,
    pairs: Array, kinds: Array, weights: Array, rates: Array, nearest: int, components: int,
) -> None:  # fmt: skip
    """Add Σ_q T_q ⊗ exp(-rates[q] r²) of the sources' moments to the targets' values.

    weights[kinds[target], (offset, target time), (source time, q)] is T for slots `nearest` and
    `nearest` + 1 apart. Slots whose parents are not adjacent are left to the next tier.
    """
    lags, outs = len(rates), weights.shape[1] // 2
    ins = weights.shape[2] // lags
    lines = components * ins
    derivatives = len(moments) // (sources.offset[-1] * lines)
    source_first, target_first = np.cumsum(sources.width) - sources.width, np.cumsum(targets.width) - targets.width
    deep, wide = derivatives * max(sources.width), lags * max(targets.width)
    kernel, inputs = np.empty(deep * wide), np.empty(2 * _ROWS * lines * deep)
    product, total, timed = np.empty(2 * _ROWS * lines * wide), np.empty(2 * _ROWS * lines * wide), np.empty(2 * outs * wide)
    slots, places, filled = np.empty(2 * _ROWS, np.int64), np.empty(2 * _ROWS, np.int64), np.empty(2 * _ROWS, np.bool_)

    low = high = 0
    while high < len(pairs):
        low, target = high, pairs[high, 0]
        while high < len(pairs) and pairs[high, 0] == target:
            high += 1
        width = targets.width[target]
        here, size = target_points[target_first[target] : target_first[target] + width], lines * lags * width
        for first in range(targets.start[target], targets.start[target + 1], _ROWS):
            last, count = min(first + _ROWS, targets.start[target + 1]), 0
            for row in range(first, last):
                for slot in range(targets.slot[row] - nearest - 1, targets.slot[row] - nearest + 1):
                    if (targets.slot[row] >> 1) - (slot >> 1) <= 1 and (count == 0 or slot > slots[count - 1]):
                        slots[count], filled[count] = slot, False
                        count += 1

            for pair in range(low, high):
                source, found = pairs[pair, 1], 0
                depth, row, end = sources.width[source], sources.start[source], sources.start[source + 1]
                for n in range(count):
                    row = first_not_below(sources.slot, row, end, slots[n])
                    if row < end and sources.slot[row] == slots[n]:
                        offset = (sources.offset[source] + (row - sources.start[source]) * depth) * lines * derivatives
                        _gather(moments[offset:], derivatives, lines, depth, inputs[found * lines * derivatives * depth :])
                        places[found] = n
                        found += 1
                if found == 0:
                    continue
                there = source_points[source_first[source] : source_first[source] + depth]
                matrix = _gaussians(there, here, rates, derivatives, kernel)
                gathered = inputs[: found * lines * len(matrix)].reshape(found * lines, len(matrix))
                np.dot(gathered, matrix, product[: found * size].reshape(found * lines, lags * width))
                for n in range(found):
                    into, term = total[places[n] * size :], product[n * size : (n + 1) * size]
                    if filled[places[n]]:
                        add(into, term)
                    else:
                        for i in range(size):
                            into[i] = term[i]
                    filled[places[n]] = True

            for n in range(count):
                for c in range(components if filled[n] else 0):
                    spatial = total[n * size : (n + 1) * size].reshape(components, ins * lags, width)[c]
                    np.dot(weights[kinds[target]], spatial, timed[: 2 * outs * width].reshape(2 * outs, width))
                    for lag in range(2):
                        slot = slots[n] + nearest + lag
                        row = first_not_below(targets.slot, first, last, slot)
                        if row < last and targets.slot[row] == slot and (slot >> 1) - (slots[n] >> 1) <= 1:
                            offset = (targets.offset[target] + (row - targets.start[target]) * width) * components + c * width
                            add(values[offset * outs :], timed[lag * outs * width : (lag + 1) * outs * width])


@jit
def _gather(moments: Array, derivatives: int, lines: int, depth: int, out: Array) -> None:
    """(derivative, line, point) to (line, derivative, point)."""
    for e in range(derivatives):
        for line in range(lines):
            origin, into = np.uint64((e * lines + line) * depth), np.uint64((line * derivatives + e) * depth)
            for j in range(np.uint64(depth)):
                out[into + j] = moments[origin + j]


@jit
def _gaussians(sources: Array, targets: Array, rates: Array, derivatives: int, memory: Array) -> Array:
    """((derivative, source), (q, target)): the Gaussians and, if asked for, their gradients at the targets."""
    depth, width, lags = len(sources), len(targets), len(rates)
    matrix = memory[: derivatives * depth * lags * width].reshape(derivatives * depth, lags, width)
    line = np.empty(width)
    for j in range(depth):
        for i in range(width):
            square = 0.0
            for axis in range(sources.shape[1]):
                square += (sources[j, axis] - targets[i, axis]) ** 2
            line[i] = square
        for q in range(lags):
            rate = rates[q]
            for i in range(width):
                matrix[j, q, i] = rate * line[i]
    decay(memory, depth * lags * width)
    for e in range(1, derivatives):
        for j in range(depth):
            for i in range(width):
                line[i] = sources[j, e - 1] - targets[i, e - 1]
            for q in range(lags):
                rate = 2 * rates[q]
                for i in range(width):
                    matrix[e * depth + j, q, i] = rate * line[i] * matrix[j, q, i]
    return matrix.reshape(derivatives * depth, lags * width)
