"""The far field's inner loops: moments up and down the tiers, and across from sources to targets."""

import numpy as np

from ..arrays import Array
from ..integrals.elementary import decay
from ..integrals.pairs import add
from ..jit import jit
from .clusters import Groups
from .timing import Kernel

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
    pairs: Array, kinds: Array, kernel: Kernel, nearest: int, components: int,
) -> None:  # fmt: skip
    """Add the kernel times the sources' moments to the targets' values.

    That is for slots `nearest` and `nearest` + 1 apart whose parents are adjacent; the others are left to
    the next tier. `kinds` says which of the kernel's left factors each target takes.
    """
    (rank, ins), outs = kernel.right.shape, kernel.left.shape[1] // 2
    derivatives = len(moments) // (sources.offset[-1] * components * ins)
    source_first, target_first = (
        np.cumsum(sources.width) - sources.width,
        np.cumsum(targets.width) - targets.width,
    )
    deep, wide, most = derivatives * max(sources.width), max(targets.width), 2 * _ROWS * components
    gaussians, mixed = np.empty(len(kernel.rates) * deep * wide), np.empty(len(kernel.mix) * deep * wide)
    gathered, inputs = np.empty(ins * most * deep), np.empty(rank * most * deep)
    product, total, timed = (
        np.empty(rank * most * wide),
        np.empty(rank * most * wide),
        np.empty(2 * outs * most * wide),
    )
    slots, places, offsets = (
        np.empty(2 * _ROWS, np.int64),
        np.empty(2 * _ROWS, np.int64),
        np.empty(2 * _ROWS, np.int64),
    )

    low = high = 0
    while high < len(pairs):
        low, target = high, pairs[high, 0]
        while high < len(pairs) and pairs[high, 0] == target:
            high += 1
        width = targets.width[target]
        here, size = target_points[target_first[target] : target_first[target] + width], components * width
        for first in range(targets.start[target], targets.start[target + 1], _ROWS):
            last, count = min(first + _ROWS, targets.start[target + 1]), 0
            for row in range(first, last):
                for slot in range(max(targets.slot[row] - nearest - 1, 0), targets.slot[row] - nearest + 1):
                    if (targets.slot[row] >> 1) - (slot >> 1) <= 1 and (count == 0 or slot > slots[count - 1]):
                        slots[count] = slot
                        count += 1
            for i in range(rank * count * size):
                total[i] = 0.0

            for pair in range(low, high):
                source, found = pairs[pair, 1], 0
                depth, row, end = sources.width[source], sources.start[source], sources.start[source + 1]
                for n in range(count):
                    row = first_not_below(sources.slot, row, end, slots[n])
                    if row < end and sources.slot[row] == slots[n]:
                        places[found], offsets[found] = (
                            n,
                            sources.offset[source] + (row - sources.start[source]) * depth,
                        )
                        found += 1
                if found == 0:
                    continue
                lines, inner = found * components, derivatives * depth
                _gather(moments, offsets[:found], derivatives, components, ins, depth, gathered)
                _product(kernel.right.ravel(), gathered, inputs, rank, ins, lines * inner)
                _gaussians(source_points[source_first[source] :][:depth], here, kernel.rates, derivatives, gaussians)
                _product(kernel.mix.ravel(), gaussians, mixed, len(kernel.mix), len(kernel.rates), inner * width)
                for term in range(len(kernel.mix)):
                    begin, stop = kernel.start[term] * lines, kernel.start[term + 1] * lines
                    _product(
                        inputs[begin * inner :],
                        mixed[term * inner * width :],
                        product[begin * width :],
                        stop - begin,
                        inner,
                        width,
                    )
                for k in range(rank):
                    for n in range(found):
                        _add_run(total, (k * count + places[n]) * size, product, (k * found + n) * size, size)

            if count:
                _product(kernel.left[kinds[target]].ravel(), total, timed, 2 * outs, rank, count * size)
            for n in range(count):
                for lag in range(2):
                    slot = slots[n] + nearest + lag
                    row = first_not_below(targets.slot, first, last, slot)
                    if row < last and targets.slot[row] == slot and (slot >> 1) - (slots[n] >> 1) <= 1:
                        offset = (targets.offset[target] + (row - targets.start[target]) * width) * components * outs
                        for c in range(components):
                            for a in range(outs):
                                origin = ((lag * outs + a) * count + n) * size + c * width
                                _add_run(values, offset + (c * outs + a) * width, timed, origin, width)


@jit
def _product(a: Array, b: Array, out: Array, m: int, k: int, n: int) -> None:
    """The matrix product, of and into the beginnings of flat arrays."""
    np.dot(a[: m * k].reshape(m, k), b[: k * n].reshape(k, n), out[: m * n].reshape(m, n))


@jit
def _add_run(total: Array, into: int, terms: Array, origin: int, count: int) -> None:
    for i in range(np.uint64(count)):  # unsigned, or the test for negative indices keeps the loop scalar
        total[np.uint64(into) + i] += terms[np.uint64(origin) + i]


@jit
def _gather(
    moments: Array, offsets: Array, derivatives: int, components: int, times: int, depth: int, out: Array
) -> None:
    """Rows of (derivative, component, time, point) to (time, row, component, derivative, point)."""
    for n in range(len(offsets)):
        for e in range(derivatives):
            for c in range(components):
                for a in range(times):
                    origin = np.uint64(
                        offsets[n] * derivatives * components * times + ((e * components + c) * times + a) * depth
                    )
                    into = np.uint64((((a * len(offsets) + n) * components + c) * derivatives + e) * depth)
                    for j in range(np.uint64(depth)):
                        out[into + j] = moments[origin + j]


@jit
def _gaussians(sources: Array, targets: Array, rates: Array, derivatives: int, memory: Array) -> None:
    """Fill `memory` with (q, derivative, source, target): the Gaussians and, if asked for, their gradients."""
    width, count = len(targets), len(sources) * len(targets)
    offsets = np.empty((sources.shape[1], count))
    for axis in range(len(offsets)):
        for j in range(len(sources)):
            for i in range(width):
                offsets[axis, np.uint64(j * width + i)] = sources[j, axis] - targets[i, axis]
    squares = np.zeros(count)
    for axis in range(len(offsets)):
        for i in range(count):
            squares[i] += offsets[axis, i] ** 2
    for q in range(len(rates)):
        values, rate = memory[q * derivatives * count :], rates[q]
        for i in range(count):
            values[i] = rate * squares[i]
        decay(values, count)
        for e in range(1, derivatives):
            gradient, offset = values[e * count :], offsets[e - 1]
            for i in range(count):
                gradient[i] = 2 * rate * offset[i] * values[i]
