"""The near field as dense blocks Σ_q T_q ⊗ S_q between rows. Congruent links and congruent pairs share one."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from ..integrals.lags import LagGrid
from ..integrals.pairs import Extents
from ..integrals.tiles import tiled
from ..jit import jit
from ..numerics.arrays import Array, starts
from ..numerics.elementary import clear
from .links import Kinds, Links
from .near import Batch, Near
from .program import CONSTANT_B, narrowed
from .rows import own_lines
from .tables import CHUNK_VALUES


class _Ends(NamedTuple):
    """One side's rows, for compiled code."""

    first: Array  # (column + 1,)
    span: Array
    address: Array


def block_batches(near: Near, reading: Array) -> Iterator[Batch]:
    """Yield the near field as dense blocks, a few megabytes at a time.

    `reading` has each source row's address. An own row holds its element's broken fields.
    """
    pairs, tables, targets, sources, links, kinds, grid = near
    operator, (n_t, n_x), sites = tables.operator, sources.shapes.sizes, targets.shapes.sizes[1]
    ends = (
        _Ends(targets.sheet.first, targets.sheet.spans, targets.sheet.address(np.arange(len(targets.sheet.keys)))),
        _Ends(sources.sheet.first, sources.sheet.spans, reading),
    )
    inputs = np.where(kinds.own_length > 0, n_t * operator.fields, kinds.trials * len(operator.channels))
    sizes = np.column_stack([inputs * n_x, kinds.tests * sites])
    lags = (grid.top - pairs.extents.top[:, None]) * grid.order + np.outer(pairs.extents.lags, [0, 1])
    lags[pairs.extents.touching, 1] = grid.panels * grid.order
    costs = tables.sizes(pairs.extents)
    channels = np.array([[channel.field, channel.time_derivative] for channel in operator.channels])
    continuations, in_time = grid.continuations(), own_lines(sources)

    def fill(blocks: Array, out: Array) -> None:
        needed, blocks[:, 0] = np.unique(blocks[:, 0], return_inverse=True)
        extents, values = pairs.extents.of(needed), out if out.dtype == float else np.empty(len(out))
        spatial, begin = pairs.tables(tables, needed), starts(costs[needed])
        _blocks(blocks, spatial, begin, extents, kinds, grid, continuations, channels, in_time, n_x, sites, values)
        out[:] = values

    kind, table = 0, np.empty((1 << 16, 9), np.int64)
    while kind < len(lags):
        following, count, blocks = _instructions(
            pairs.columns, pairs.start, lags, costs, kind, *ends, links, kinds.panels * grid.order, sizes, table
        )
        if following == kind:
            table = np.empty((4 * len(table), 9), np.int64)
        elif count:
            size = int(sizes[blocks[:, 1]].prod(axis=1).sum())
            yield Batch(narrowed(table[:count].copy()), np.empty(0), size, partial(fill, blocks.copy()))
        kind = following


@jit
def _instructions(
    pairs: Array, start: Array, lags: Array, costs: Array, first_kind: int, targets: _Ends, sources: _Ends,
    links: Links, link_lags: Array, sizes: Array, table: Array,
) -> tuple[int, int, Array]:  # fmt: skip
    """Fill `table` for as many kinds of pairs as fit: the next kind, the count, and (block, 2) kinds of pair and link.

    One instruction serves a run of rows that are evenly spaced on both sides.
    """
    row_of = np.full(len(links.start), -1)
    block_kind, block_begin, latest = np.full(len(sizes), -1), np.full(len(sizes), -1), np.full(len(sizes), -1)
    blocks, count, made, begin, spent = np.empty((len(table), 2), np.int64), 0, 0, 0, 0
    for kind in range(first_kind, len(lags)):
        count_before, made_before = count, made
        if max(begin, spent) > CHUNK_VALUES:
            return kind, count, blocks[:made]
        for pair in range(start[kind], start[kind + 1]):
            target, source, first_of_pair = pairs[pair, 0], pairs[pair, 1], count
            for row in range(sources.first[source], sources.first[source + 1]):
                row_of[sources.span[row]] = row
            for row in range(targets.first[target], targets.first[target + 1]):
                for link in range(links.start[targets.span[row]], links.start[targets.span[row] + 1]):
                    other, k = row_of[links.source[link]], links.kind[link]
                    if other < 0 or max(link_lags[k, 0], lags[kind, 0]) >= min(link_lags[k, 1], lags[kind, 1]):
                        continue
                    a, c, ins, outs = sources.address[other], targets.address[row], sizes[k, 0], sizes[k, 1]
                    if latest[k] >= first_of_pair and _extended(table, latest[k], a, c):
                        continue
                    if count == len(table):
                        return kind, count_before, blocks[:made_before]
                    if block_kind[k] != kind:
                        blocks[made, 0], blocks[made, 1], block_kind[k], block_begin[k] = kind, k, kind, begin
                        made, begin = made + 1, begin + ins * outs
                    for column, value in enumerate((CONSTANT_B + 0 * k, 1 + 0 * k, outs, ins, a, ins)):
                        table[count, column] = value
                    table[count, 6], table[count, 7], table[count, 8] = block_begin[k], c, outs
                    latest[k], count = count, count + 1
            for row in range(sources.first[source], sources.first[source + 1]):
                row_of[sources.span[row]] = -1
        spent += costs[kind] if made > made_before else 0
    return len(lags), count, blocks[:made]


@jit
def _extended(table: Array, index: int, a: int, c: int) -> bool:
    """Add a row to an instruction, if it continues the run."""
    m, from_a, from_c = table[index, 1], a - table[index, 4], c - table[index, 7]
    if m == 1 and table[index, 3] <= from_a < 2**31 and table[index, 2] <= from_c < 2**31:
        table[index, 5], table[index, 8] = from_a, from_c
    elif from_a != m * table[index, 5] or from_c != m * table[index, 8]:
        return False
    table[index, 1] += 1
    return True


@jit
def _blocks(
    blocks: Array, tables: Array, table_begin: Array, extents: Extents, kinds: Kinds, grid: LagGrid,
    continuations: Array, channels: Array, in_time: Array, n_x: int, sites: int, out: Array,
) -> None:  # fmt: skip
    """Fill `out` with the blocks ((trial, input, source shape), (test, site)), end to end.

    A summed row's inputs are the channels. An own row's are the fields, by their nodal values.
    """
    order, entries, every = grid.order, n_x * sites, grid.panels * grid.order
    whole, most = np.empty(len(channels) * every * entries), max(kinds.trials) * max(kinds.tests) * entries
    product, fields, begin, current = np.empty(most), np.empty(len(channels) * most), 0, -1
    for block in range(len(blocks)):
        pair, kind = blocks[block, 0], blocks[block, 1]
        first, count = (grid.top - extents.top[pair]) * order, extents.lags[pair]
        table, origin = tables, table_begin[pair]
        if extents.touching[pair]:
            if pair != current:
                _continue(tables[origin:], first, count, len(channels) * entries, continuations, whole)
            table, origin, count, current = whole, 0, every - first, pair
        low, high = max(kinds.panels[kind, 0] * order, first), min(kinds.panels[kind, 1] * order, first + count)
        trials, tests, length = kinds.trials[kind], kinds.tests[kind], kinds.own_length[kind]
        inputs, values = (channels[:, 0].max() + 1, in_time.shape[2]) if length else (len(channels), trials)
        size, rest = trials * tests, tests * entries
        weights = kinds.begin[kind] + (low - kinds.panels[kind, 0] * order) * size
        clear(fields, inputs * values * rest)
        for h in range(len(channels)):
            spatial = origin + ((low - first) * len(channels) + h) * entries
            if length:
                clear(product, size * entries)
            into, place = (product, 0 * h) if length else (fields, h * size * entries)
            tiled(np.int64(1), size, entries, high - low, kinds.weights, weights, size,
                  table, spatial, len(channels) * entries, into, place, entries)  # fmt: skip
            if length:
                nodal = in_time[channels[h, 1]].ravel() / (length if channels[h, 1] else 1.0)
                tiled(np.int64(1), values, rest, trials, nodal, 0 * h, values, product, 0 * h, rest,
                      fields, channels[h, 0] * values * rest, rest)  # fmt: skip
        _lay_out(fields, inputs, values, tests, n_x, sites, out[begin:])
        begin += inputs * values * rest


@jit
def _continue(table: Array, first: int, count: int, entries: int, weights: Array, out: Array) -> None:
    """Write the table of a pair that touches, with its last panel carried on to all the grid's shorter lags."""
    every, order = weights.shape[1], weights.shape[2]
    kept, last = (count - order) * entries, first + count - order
    clear(out, (every - first) * entries)
    for i in range(kept):
        out[i] = table[i]
    tiled(np.int64(0), every - last, entries, order, weights[last // order].ravel(), last * order, order,
          table, kept, entries, out, kept, entries)  # fmt: skip


@jit
def _lay_out(values: Array, inputs: int, trials: int, tests: int, n_x: int, sites: int, out: Array) -> None:
    """Reorder values from (input, trial, test, source shape, site) to (trial, input, source shape, test, site)."""
    origin = np.uint64(0)
    for f in range(inputs):
        for b in range(trials):
            for a in range(tests):
                for j in range(n_x):
                    into = np.uint64((((b * inputs + f) * n_x + j) * tests + a) * sites)
                    for i in range(np.uint64(sites)):
                        out[into + i] = values[origin + i]
                    origin += np.uint64(sites)
