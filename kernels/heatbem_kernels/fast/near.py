"""The near field: dense blocks between simplices, shared by all times and by congruent pairs."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .. import simplices
from ..arrays import Array, run_starts
from ..basis import Basis
from ..integrals.pairs import Recipe, fingerprints, pair_blocks, pair_frames
from ..integrals.point import rules
from ..jit import jit
from ..operators import Operator
from .rows import Rows
from .search import close_pairs

_CHUNK_BYTES = 1 << 23


class Near(NamedTuple):
    pairs: Array  # (pair, 2): target and source column, sorted by block
    start: Array  # (block + 1,) first pair
    blocks: Array  # (block, lag · source value, target value) for cells 0, 1, … apart


def near_pairs(targets: Rows, chosen: Array, sources: Rows, reach: float) -> Near:
    """The pairs of the `chosen` target columns and any source column that interact, grouped by congruence."""
    pairs = close_pairs(simplices.bounds(targets.corners[chosen]), simplices.bounds(sources.corners), reach)
    pairs[:, 0] = chosen[pairs[:, 0]]
    pairs = pairs[(targets.rise[pairs[:, 0]] == 0) | (sources.rise[pairs[:, 1]] == 0)]
    pairs = pairs[_coincide(pairs, targets.start, targets.slot, sources.start, sources.slot)]
    if len(pairs) == 0:
        return Near(pairs, run_starts(pairs), np.empty((0, 0, 0)))
    quantum = 2.0**-33 * min(simplices.diameters(rows.corners).min() for rows in (targets, sources))
    parts = np.array_split(pairs, len(pairs) // 50_000 + 1)
    hashes = np.concatenate([fingerprints(pair_frames(targets.corners, sources.corners, p), quantum) for p in parts])
    order = np.argsort(hashes, kind="stable")
    return Near(pairs[order], run_starts(hashes[order]), np.empty((0, 0, 0)))


def near_blocks(
    near: Near,
    targets: Rows,
    sources: Rows,
    operator: Operator,
    space: Basis,
    recipe: Recipe,
    times: tuple[int, ...],
) -> Iterator[Near]:
    """The blocks, a few megabytes at a time. `times` counts lags, a source's time values and a target's."""
    tests, d = len(recipe.nodes) or space.size, space.dim + 1
    axes = [0, 2] if d == 2 else [0, 1, 2]
    step = max(_CHUNK_BYTES // (8 * operator.fields * space.size * tests * math.prod(times)), 1)
    for first in range(0, len(near.start) - 1, step):
        start = near.start[first : first + step + 1]
        frames = pair_frames(targets.corners, sources.corners, near.pairs[start[:-1]])
        flat = np.zeros((len(frames), 3, 3))
        flat[:, 1, 0], flat[:, 2, :2] = frames[:, 3, 0], frames[:, 3, 1:]
        test, source = operator.test(frames[:, :d][..., axes]), operator.source(flat[:, :d][..., axes])
        coupling = np.ascontiguousarray((test.swapaxes(1, 2)[:, None, None] @ source).swapaxes(2, 3))
        raw = np.zeros((len(frames), operator.fields, space.size * tests, math.prod(times)))
        pair_blocks(frames, coupling, recipe, rules(space), raw)
        blocks = raw.reshape(len(frames), operator.fields, space.size, tests, *times).transpose(0, 4, 5, 1, 2, 6, 3)
        blocks = np.ascontiguousarray(blocks.reshape(len(frames), -1, times[2] * tests))
        yield Near(near.pairs[start[0] : start[-1]], start - start[0], blocks)


def apply_near(near: Near, targets: Rows, sources: Rows, x: Array, y: Array) -> None:
    """Add the near field of source rows x (row, value) to target rows y."""
    _apply(near.pairs, near.start, near.blocks, targets.start, targets.slot, sources.start, sources.slot, x, y)


@jit
def _coincide(pairs: Array, target_start: Array, target_slot: Array, source_start: Array, source_slot: Array) -> Array:
    """Whether the source column has a row in the slot of a target row, or in the one before."""
    found = np.zeros(len(pairs), np.bool_)
    for n in range(len(pairs)):
        i, j = target_start[pairs[n, 0]], source_start[pairs[n, 1]]
        while i < target_start[pairs[n, 0] + 1] and j < source_start[pairs[n, 1] + 1] and not found[n]:
            lag = target_slot[i] - source_slot[j]
            found[n] = 0 <= lag <= 1
            i, j = i + (lag < 0), j + (lag > 1)
    return found


@jit
def _apply(
    pairs: Array, start: Array, blocks: Array, target_start: Array, target_slot: Array,
    source_start: Array, source_slot: Array, x: Array, y: Array,
) -> None:  # fmt: skip
    width = x.shape[1]
    inputs, outputs, rows = np.empty((128, 2 * width)), np.empty((128, y.shape[1])), np.empty(128, np.int64)
    matrix = np.zeros((2 * width, y.shape[1]))
    for block in range(len(blocks)):
        count = 0
        _expand(blocks[block], matrix)
        for n in range(start[block], start[block + 1]):
            j, end = source_start[pairs[n, 1]], source_start[pairs[n, 1] + 1]
            for i in range(target_start[pairs[n, 0]], target_start[pairs[n, 0] + 1]):
                slot = target_slot[i]
                while j < end and source_slot[j] < slot - 1:
                    j += 1
                if j == end:
                    break
                if source_slot[j] > slot:
                    continue
                before = source_slot[j] < slot
                now = min(j + before, end - 1)
                use_now, use_before = 1.0 * (source_slot[now] == slot), 1.0 * before
                for k in range(width):
                    inputs[count, k] = use_now * x[now, k]
                for k in range(width):
                    inputs[count, np.uint64(width + k)] = use_before * x[j, k]
                rows[count] = i
                count += 1
                if count == len(rows):
                    _flush(matrix, inputs, outputs, rows, count, y)
                    count = 0
        if count:
            _flush(matrix, inputs, outputs, rows, count, y)


@jit
def _expand(block: Array, matrix: Array) -> None:
    """Lay the blocks of each lag out for the cells of a slot and of the one before: a Toeplitz matrix."""
    outs = block.shape[1]
    cells = matrix.shape[1] // outs
    ins = len(block) // (2 * cells)
    for source in range(2 * cells):
        for target in range(source if source < cells else 0, cells):
            lag = target - source + (2 * cells if source >= cells else 0)
            for i in range(ins):
                line, origin, first = (
                    np.uint64(source * ins + i),
                    np.uint64(lag * ins + i),
                    np.uint64(target * outs),
                )
                for k in range(np.uint64(outs)):
                    matrix[line, first + k] = block[origin, k]


@jit
def _flush(block: Array, inputs: Array, outputs: Array, rows: Array, count: int, y: Array) -> None:
    np.dot(inputs[:count], block, outputs[:count])
    for n in range(count):
        row = rows[n]
        for k in range(y.shape[1]):
            y[row, k] += outputs[n, k]
