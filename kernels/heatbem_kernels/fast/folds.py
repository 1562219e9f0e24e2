"""The near field without blocks, for meshes on which few links or pairs are alike.

As in the far field, a source simplex's history is folded into lines (lag, channel, shape function) for each target
span. Those meet each neighbour's table as it is. So only the tables are kept, whatever the time mesh.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from ..integrals.blas import gemm
from ..jit import jit
from ..numerics.arrays import Array, distinct, expand, find, starts
from .links import Kinds
from .near import Batch, Near
from .program import CLEAR, CONSTANT_A, CONSTANT_B, Instructions, Memory, narrowed
from .rows import SPAN_BITS, SPAN_MASK
from .tables import CHUNK_VALUES


class _Uses(NamedTuple):
    """Where a range of one table meets one target row.

    Lags are numbered through the grid, and then on through one *last panel* for each panel that may reach to zero.
    """

    kind: Array  # of the pair
    row: Array
    fold: Array
    low: Array
    high: Array
    skipped: Array  # of the table's own lags, before `low`


class _Feeds(NamedTuple):
    """The links into the folds. A fold is a key (source column, target span)."""

    fold: Array
    row: Array  # of the source
    kind: Array


def fold_batches(near: Near, memory: Memory, most: float) -> Iterator[Batch]:
    """Yield the near field as folds. Each batch has some source simplices, whose tables have about `most` values."""
    folds, feeds, uses = _meetings(near)
    if len(uses.row) == 0:
        return
    layout, column = _Layout(near, folds, feeds, uses, memory), folds >> SPAN_BITS
    uses, lines = _runs(
        uses, layout.tests, near.targets.sheet.line, near.targets.sheet.keys >> SPAN_BITS, column, layout.every
    )
    sizes = near.tables.sizes(near.pairs.extents)
    first_use = np.unique(uses.kind, return_index=True)[1]
    batch = (np.cumsum(np.bincount(column[uses.fold[first_use]], sizes[uses.kind[first_use]], column[-1] + 1)) // most)[
        column
    ]
    for number in distinct(batch[uses.fold]):
        chosen = np.flatnonzero(batch[uses.fold] == number)
        mine = _Uses(*(field[chosen] for field in uses))
        needed, kind = np.unique(mine.kind, return_inverse=True)
        begin = starts(sizes[needed])
        groups = [
            layout.clearing(distinct(column[mine.fold])),
            layout.folding(batch == number),
            layout.crossing(mine, lines[chosen], begin[kind]),
        ]
        tables, turns = zip(*groups, strict=True)
        table = np.concatenate(tables)[np.argsort(np.concatenate(turns), kind="stable")]
        yield Batch(narrowed(table), layout.weights, int(begin[-1]), partial(_fill, near, needed, begin))


def _fill(near: Near, kinds: Array, begin: Array, out: Array) -> None:
    cuts = distinct(np.append(np.searchsorted(begin[:-1], np.arange(0, begin[-1], CHUNK_VALUES)), len(kinds)))
    for low, high in zip(cuts[:-1], cuts[1:], strict=True):
        out[begin[low] : begin[high]] = near.pairs.tables(near.tables, kinds[low:high])


def _meetings(near: Near) -> tuple[Array, _Feeds, _Uses]:
    (pairs, _, targets, sources, links, kinds, grid), extents = near, near.pairs.extents
    pair, row = targets.sheet.rows_of(pairs.columns[:, 0])
    keys = (pairs.columns[pair, 1] << SPAN_BITS) | (targets.sheet.keys[row] & SPAN_MASK)
    folds, fold = np.unique(keys, return_inverse=True)
    fed, link = expand(links.start[folds & SPAN_MASK], np.diff(links.start)[folds & SPAN_MASK])
    source = find(sources.sheet.keys, (folds[fed] & ~SPAN_MASK) | links.source[link])
    feeds = _Feeds(fed[source >= 0], source[source >= 0], links.kind[link[source >= 0]])
    lags = kinds.panels[feeds.kind] * grid.order
    low, high = _ranges(feeds.fold, lags[:, 0], lags[:, 1], len(folds))[:, fold]

    kind = np.repeat(np.arange(len(pairs.prints)), np.diff(pairs.start))[pair]
    first, touching = (grid.top - extents.top[kind]) * grid.order, extents.touching[kind]
    end = first + extents.lags[kind] - grid.order * touching
    regular = _Uses(kind, row, fold, np.maximum(first, low), np.minimum(end, high), np.maximum(low - first, 0))
    last_low = grid.panels * grid.order + end
    last = _Uses(kind, row, fold, last_low, last_low + grid.order * (touching & (high > end)), end - first)
    uses = _Uses(*map(np.concatenate, zip(regular, last, strict=True)))
    return folds, feeds, _Uses(*(field[uses.low < uses.high] for field in uses))


@jit
def _runs(uses: _Uses, tests: Array, line: Array, target: Array, source: Array, every: int) -> tuple[_Uses, Array]:
    """Join the uses of a table into runs, and return those with their lines.

    Rows that follow each other meet a table in one product, if their lags are much the same.

    The uses are overwritten.
    """
    kind, row, fold, low, high, skipped = uses
    lines, count, last = np.empty(len(row), np.int64), 0, 0
    for use in range(len(row)):
        run = count - 1
        if (
            count
            and row[use] - row[run] == fold[use] - fold[run] == last + 1
            and (low[use] < every) == (low[run] < every)
        ):
            joined = line[row[use]] - line[row[run]] + tests[fold[use]]
            lags = max(high[use], high[run]) - min(low[use], low[run])
            apart = (lines[run] + 6) * (high[run] - low[run]) + (tests[fold[use]] + 6) * (high[use] - low[use] + 3)
            if (
                target[row[use]] == target[row[run]]
                and source[fold[use]] == source[fold[run]]
                and (joined + 6) * lags <= apart
            ):
                skipped[run] = min(skipped[run], skipped[use])
                low[run] = min(low[use], low[run])
                high[run] = max(high[use], high[run])
                lines[run] = joined
                last = last + 1
                continue
        for field in (kind, row, fold, low, high, skipped):
            field[count] = field[use]
        lines[count], count, last = tests[fold[use]], count + 1, 0
    return _Uses(kind[:count], row[:count], fold[:count], low[:count], high[:count], skipped[:count]), lines[:count]


def _ranges(group: Array, low: Array, high: Array, count: int) -> Array:
    """Return (2, group): the range that covers all ranges of each group. It is empty if the group has none."""
    ranges = np.array([np.full(count, 1 << 30), np.zeros(count, np.int64)])
    np.minimum.at(ranges[0], group, low)
    np.maximum.at(ranges[1], group, high)
    return ranges


class _Layout:
    """The folds of one source simplex at a time lie in a scratch area: (test, lag, channel, shape function) each.

    A fold has two ranges of lags: of the grid, and of last panels. All of one simplex have room for the same lags, so
    that their lines are evenly spaced. The methods give instructions, and their turns.
    """

    def __init__(self, near: Near, folds: Array, feeds: _Feeds, uses: _Uses, memory: Memory):
        self.near, self.column, self.feeds, grid = near, folds >> SPAN_BITS, feeds, near.grid
        self.every, self.width = grid.panels * grid.order, int(near.sources.sheet.width[0])
        self.low, high = _ranges(2 * uses.fold + (uses.low >= self.every), uses.low, uses.high, 2 * len(folds)).reshape(
            2, -1, 2
        )
        self.lags = np.maximum(high - self.low, 0)
        self.tests = _ranges(feeds.fold, feeds.kind, near.kinds.tests[feeds.kind], len(folds))[1]
        parts = (2 * self.column[:, None] + [0, 1]).ravel()
        first, end = _ranges(parts, self.low.ravel(), high.ravel(), 2 * self.column[-1] + 2).reshape(2, -1, 2)
        self.first, self.room = first[self.column], np.maximum(end - first, 0)[self.column]
        self.stride = self.room.sum(axis=1) * self.width
        begin = starts(near.targets.functions[folds & SPAN_MASK] * self.stride)
        bounds = begin[np.searchsorted(self.column, np.arange(self.column[-1] + 2))]
        self.sizes, self.scratch = np.diff(bounds), memory.reserve(np.diff(bounds).max())
        self.begin = self.scratch + begin[:-1] - bounds[self.column]
        self.last = int(self.low[:, 1].min()), int(high[:, 1].max())
        panels = (np.array(self.last) - self.every) // grid.order
        continuations = np.ascontiguousarray(grid.continuations()[panels[0] : max(panels)].swapaxes(1, 2))
        self.weights, self.weights_begin = _by_test(near.kinds, continuations, int(panels[0]))

    def _address(self, fold: Array, lag: Array) -> Array:
        is_last = 1 * (lag >= self.every)
        return self.begin[fold] + (lag - self.first[fold, is_last] + is_last * self.room[fold, 0]) * self.width

    def _turn(self, fold: Array, stage: Array | int) -> Array:
        return (self.column[fold] << 42) + stage

    def clearing(self, columns: Array) -> tuple[Array, Array]:
        return Instructions(CLEAR, 0, self.sizes[columns], 0, 0, 0, 0, self.scratch, 0).table(), columns << 42

    def folding(self, chosen: Array) -> tuple[Array, Array]:
        kinds, order, tables, turns = self.near.kinds, self.near.grid.order, [], []
        fold, row, kind = (field[chosen[self.feeds.fold]] for field in self.feeds)
        (first, end), trials = kinds.panels[kind].T * order, kinds.trials[kind]
        last_lags = max(self.last[1] - self.last[0], 0) * (end + self.every > self.last[0])
        for part, (own_low, own_high, before) in enumerate(
            ((first, end, 0), (self.last[0], self.every + end, end - first))
        ):
            low = np.maximum(self.low[fold, part], own_low)
            lags = np.minimum(self.low[fold, part] + self.lags[fold, part], own_high) - low
            feed, test = expand(0 * kind, kinds.tests[kind] * (lags > 0))
            weights = self.weights_begin[kind] + (before + low - own_low) * trials
            weights = weights[feed] + test * ((end - first + last_lags) * trials)[feed]
            into = self._address(fold[feed], low[feed]) + test * self.stride[fold[feed]]
            origin, depth = self.near.sources.sheet.address(row)[feed], trials[feed]
            tables.append(
                Instructions(
                    CONSTANT_A, lags[feed], self.width, depth, weights, depth, origin, into, self.width
                ).table()
            )
            turns.append(self._turn(fold[feed], 1))
        return np.concatenate(tables), np.concatenate(turns)

    def crossing(self, uses: _Uses, lines: Array, table_begin: Array) -> tuple[Array, Array]:
        sheet = self.near.targets.sheet
        sites, depth = int(sheet.width[0]), (uses.high - uses.low) * self.width
        origin, matrix = self._address(uses.fold, uses.low), table_begin + uses.skipped * self.width * sites
        stride, into = self.stride[uses.fold], sheet.address(uses.row)
        table = Instructions(CONSTANT_B, lines, sites, depth, origin, stride, matrix, into, sites).table()
        return table, self._turn(uses.fold, 2 + matrix)


@jit
def _by_test(kinds: Kinds, continuations: Array, first_last: int) -> tuple[Array, Array]:
    """Return each kind's weights as (test, lag, trial), and where they begin.

    If it reaches the panel `first_last`, its lags go on through the last panels, whose `continuations` are given.
    """
    (lasts, order, every), begin = continuations.shape, np.zeros(len(kinds.tests) + 1, np.int64)
    for kind in range(len(kinds.tests)):
        first, end = kinds.panels[kind, 0], kinds.panels[kind, 1]
        lags = (end - first + lasts * (end > first_last)) * order
        begin[kind + 1] = begin[kind] + lags * kinds.tests[kind] * kinds.trials[kind]
    weights = np.zeros(begin[-1])
    for kind in range(len(kinds.tests)):
        first, end, tests, trials = kinds.panels[kind, 0], kinds.panels[kind, 1], kinds.tests[kind], kinds.trials[kind]
        for a in range(tests):
            into = begin[kind] + a * (begin[kind + 1] - begin[kind]) // tests
            for entry in range((end - first) * order * trials):
                weights[into + entry] = kinds.weights[kinds.begin[kind] + entry * tests + a]
            for last in range(min(lasts, end - first_last)):
                low = max(first, first_last + last)
                gemm(np.int64(0), order, trials, (end - low) * order, continuations[last].ravel(), low * order, every,
                     weights, into + (low - first) * order * trials, trials,
                     weights, into + (end - first + last) * order * trials, trials)  # fmt: skip
    return weights, begin
