"""What takes part in an operator at each time level: rows of equal length in time.

A row is one simplex during one *slot*: 2**shift cells of the level. Its simplex's elements are either of
that level (a leaf column), or longer ones cut in time (a ghost column), which is exact for polynomials.
Ghosts exist only near finer elements of the other side. So every interaction is between equal
intervals, and depends on the difference of their numbers alone.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from .. import simplices
from ..arrays import Array, distinct, expand, find, label_rows, run_starts, starts
from ..mesh import CELL_BITS, Columns
from ..space import Shapes
from .search import close_pairs, merged

_CELL_MASK = (1 << CELL_BITS) - 1


class Samples(NamedTuple):
    """Point values in place of test functions: the same reference times and nodes on each element."""

    times: Array  # (n,)
    nodes: Array  # (m, d - 1)

    @property
    def sizes(self) -> tuple[int, int]:
        return len(self.times), len(self.nodes)

    def within(self, rise: int) -> Array:
        """Where each time lies in its own cell, `rise` levels finer."""
        return np.asarray(self.times * 2.0**rise % 1)


class Side(NamedTuple):
    """The targets or the sources of an operator."""

    columns: Columns
    shapes: Shapes | Samples


class Rows(NamedTuple):
    corners: Array  # (column, d, d)
    rise: Array  # (column,) levels from its elements to this one; positive for a ghost
    start: Array  # (column + 1,) first row
    slot: Array  # (row,) rising within a column
    gather: sparse.csr_array  # (row · time value, element · time value)

    @property
    def column(self) -> Array:
        return np.repeat(np.arange(len(self.rise)), np.diff(self.start))


def leaf_keys(columns: Columns, level: int, shift: int) -> Array:
    """The rows of the elements of one level, as keys (column, slot)."""
    return _slot_keys(columns, np.flatnonzero(columns.level == level), level - shift)


def _slot_keys(columns: Columns, chosen: Array, stage: int) -> Array:
    owner, element = expand(columns.start[chosen], np.diff(columns.start)[chosen])
    keys = (chosen[owner] << CELL_BITS) | (columns.cell[element] >> (columns.level[chosen] - stage)[owner])
    return keys[run_starts(keys)[:-1]]


class Occupied(NamedTuple):
    """Where and when a side has elements finer than some level, coarsely."""

    boxes: Array
    start: Array
    slot: Array


def occupied(columns: Columns, level: int, shift: int, width: float) -> Occupied:
    finer = np.flatnonzero(columns.level > level)
    corners = columns.corners[finer]
    patch = label_rows(np.floor(corners.mean(axis=1) / width + 0.37).astype(np.int64))[1]
    order = np.argsort(patch, kind="stable")
    keys = _slot_keys(columns, finer, level - shift)
    keys = distinct((patch[np.searchsorted(finer, keys >> CELL_BITS)] << CELL_BITS) | (keys & _CELL_MASK))
    boxes = merged(simplices.bounds(corners[order]), run_starts(patch[order]))
    return Occupied(boxes, run_starts(keys >> CELL_BITS), keys & _CELL_MASK)


def ghost_keys(columns: Columns, keys: Array, other: Occupied, reach: float, lag: int, rise: int) -> Array:
    """Cut those rows `keys` into 2**rise that meet `other`, in the same slot or `lag` slots on."""
    present = distinct(keys >> CELL_BITS)
    pairs = close_pairs(simplices.bounds(columns.corners[present]), other.boxes, reach)
    owner, index = expand(other.start[pairs[:, 1]], np.diff(other.start)[pairs[:, 1]])
    met = distinct((present[pairs[owner, 0]] << CELL_BITS) | other.slot[index])
    kept = keys[(find(met, keys) >= 0) | (find(met, keys + lag) >= 0)]
    return (((kept & ~_CELL_MASK) | ((kept & _CELL_MASK) << rise))[:, None] + np.arange(1 << rise)).ravel()


def rows_of(side: Side, keys: Array, level: int, shift: int) -> tuple[Rows, Array]:
    """The rows with these sorted keys, and the keys less those of rows that turn out empty."""
    columns, n = side.columns, side.shapes.sizes[0]
    row, part = np.divmod(np.arange(len(keys) << shift), 1 << shift)
    column, cell = keys[row] >> CELL_BITS, ((keys[row] & _CELL_MASK) << shift) + part
    rise = level - columns.level[column]
    present = distinct(keys >> CELL_BITS)
    owner, candidates = expand(columns.start[present], np.diff(columns.start)[present])
    index = find((present[owner] << CELL_BITS) | columns.cell[candidates], (column << CELL_BITS) | (cell >> rise))
    row, part, rise, cell, index = (values[index >= 0] for values in (row, part, rise, cell, index))

    codes = (1 << rise) + (cell & ((1 << rise) - 1))
    kinds = distinct(codes)
    parts = (1 << np.log2(kinds).astype(np.int64))[:, None]
    if isinstance(side.shapes, Samples):
        tables = np.eye(n) * (np.floor(side.shapes.times * parts) == kinds[:, None] - parts)[:, None]
    else:
        time = side.shapes.time
        tables = time(((kinds[:, None] - parts + time.nodes[:, 0]) / parts)[..., None])
        tables[kinds == 1] = np.eye(n)
    table, values, inputs = np.nonzero(tables)
    counts, kind = np.bincount(table, minlength=len(kinds)), np.searchsorted(kinds, codes)
    which, entry = expand(starts(counts)[kind], counts[kind])

    filled = np.zeros(len(keys), bool)
    filled[row[which]] = True
    keys, row = keys[filled], (np.cumsum(filled) - 1)[row]
    shape = ((len(keys) << shift) * n, len(columns.cell) * n)
    lines = starts(np.bincount(((row << shift) + part)[which] * n + values[entry], minlength=shape[0]))
    weights = tables[table, values, inputs][entry]
    gather = sparse.csr_array((weights, candidates[index][which] * n + inputs[entry], lines), shape=shape)
    start = run_starts(keys >> CELL_BITS)
    present = keys[start[:-1]] >> CELL_BITS
    return Rows(columns.corners[present], level - columns.level[present], start, keys & _CELL_MASK, gather), keys
