"""The near field: which simplices meet directly, through their tables. `blocks.py` and `folds.py` each apply it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..integrals.lags import LagGrid
from ..integrals.pairs import Extents, fingerprints
from ..numerics import simplices
from ..numerics.arrays import Array, run_starts, starts
from ..numerics.search import close_pairs
from .accuracy import Accuracy
from .links import Kinds, Links
from .program import CONSTANT_A, CONSTANT_B, SINGLE_B, Instructions, Program, Writer
from .rows import Rows
from .tables import Tables


class Pairs(NamedTuple):
    """Pairs of columns within reach, grouped by congruence."""

    columns: Array  # (pair, 2): target and source
    start: Array  # (kind + 1,) first pair
    prints: Array  # (kind,)
    turned: Array  # whether its table is the transpose of the one for these prints and frames
    frames: Array
    extents: Extents

    def tables(self, tables: Tables, kinds: Array) -> Array:
        return tables.of(self.prints[kinds], self.turned[kinds], self.frames[kinds], self.extents.of(kinds))


def near_pairs(corners: Array, tops: Array, targets: Array, tables: Tables) -> Pairs:
    """Return the pairs of one of these `targets` and any column within reach.

    `tops` are log2 of the σ from which each column goes through clusters.
    """
    reach, bounds = Accuracy(tables.digits).reach(1.0) * 2.0**tops, simplices.bounds(corners)
    pairs = close_pairs(bounds[targets], bounds, reach[targets], reach)
    pairs[:, 0] = targets[pairs[:, 0]]
    pairs = pairs[~tables.vanish(corners, pairs)]
    top, ordered = tops[pairs].min(axis=1), pairs[:, ::-1] if tables.transposed else pairs
    prints, turned = _prints(tables, corners, ordered, top), np.full(len(pairs), tables.transposed)
    if tables.symmetric:  # one table serves both ways round; it is quickest with the smaller simplex as the test
        others, sizes = _prints(tables, corners, ordered[:, ::-1], top), simplices.measures(corners)[ordered]
        turned = np.where(np.isclose(sizes[:, 0], sizes[:, 1], atol=0), others < prints, sizes[:, 1] < sizes[:, 0])
        prints, ordered = np.where(turned, others, prints), np.where(turned[:, None], ordered[:, ::-1], ordered)
    order = np.lexsort((turned, prints))
    start = run_starts(prints[order] ^ turned[order])
    examples = order[start[:-1]]
    frames = tables.frames(corners, ordered[examples])
    extents = tables.extents(frames, top[examples])
    return Pairs(pairs[order], start, prints[examples], turned[examples], frames, extents)


def _prints(tables: Tables, corners: Array, pairs: Array, top: Array) -> Array:
    parts = np.array_split(np.arange(len(pairs)), len(pairs) // 50_000 + 1)
    return np.concatenate([fingerprints(tables.frames(corners, pairs[part]), top[part]) for part in parts])


class Near(NamedTuple):
    """All that the near field is made of."""

    pairs: Pairs
    tables: Tables
    targets: Rows
    sources: Rows
    links: Links
    kinds: Kinds
    grid: LagGrid


class Batch(NamedTuple):
    """A part of the near field. Its matrices are the bulk of an operator, and are computed on demand."""

    table: Array  # instructions: a constant A is among the `weights`, and a constant B among the matrices
    weights: Array
    size: int  # of the matrices
    fill: Callable[[Array], None]


def with_batches(writer: Writer, batches: list[Batch], single: bool, after: Callable[[Writer], None] | None) -> Program:
    """Return the program of what is written so far, the batches, and what comes `after`."""
    begin = starts(np.array([batch.size for batch in batches], np.int64))
    weights = [writer.constant(batch.weights) for batch in batches]
    base = 0 if single else writer.addresses.size
    for batch, first, weights_first in zip(batches, begin, weights, strict=False):
        columns = Instructions(*batch.table.T)
        in_bulk, weighted = columns.what == CONSTANT_B, columns.what == CONSTANT_A
        what = np.where(in_bulk & single, SINGLE_B, columns.what)
        writer.add(
            columns._replace(what=what, a=columns.a + weighted * weights_first, b=columns.b + in_bulk * (base + first))
        )
    if not single:
        writer.addresses.reserve(begin[-1])
    if after:
        after(writer)
    program = writer.program()._replace(singles=np.empty(begin[-1] * single, np.float32))
    for batch, first in zip(batches, begin, strict=False):
        batch.fill((program.singles if single else program.constants)[base + first :][: batch.size])
    return program
