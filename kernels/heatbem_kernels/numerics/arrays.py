"""Helpers for ragged arrays and sorted keys."""

from dataclasses import fields
from typing import Any, TypeAlias

import numpy as np

Array: TypeAlias = np.ndarray[Any, Any]
Precision: TypeAlias = type[np.floating[Any]]


class PickledByFields:
    """A dataclass that travels between tasks without its cached properties, which other threads may be filling."""

    def __reduce__(self: Any) -> tuple[Any, ...]:
        return type(self), tuple(getattr(self, field.name) for field in fields(self))


def starts(counts: Array) -> Array:
    """Return where each run begins, and the total last."""
    return np.concatenate([[0], np.cumsum(counts)]).astype(np.int64)


def expand(first: Array, counts: Array) -> tuple[Array, Array]:
    """Return the ranges [first, first + count) end to end: which range each entry is from, and the entry."""
    owner = np.repeat(np.arange(len(counts)), counts)
    return owner, np.arange(len(owner)) + (first - starts(counts)[:-1])[owner]


def run_starts(keys: Array) -> Array:
    """Return where each run of equal keys begins, and the total last."""
    if len(keys) == 0:
        return np.zeros(1, np.int64)
    return np.flatnonzero(np.concatenate([[True], keys[1:] != keys[:-1], [True]]))


def distinct(keys: Array) -> Array:
    """Return the sorted distinct integers; several times faster than np.unique on nearly sorted keys."""
    ordered = np.sort(keys, axis=None)
    return ordered[run_starts(ordered)[:-1]]


def evenly_by_rank(values: Array, count: int) -> Array:
    """Return up to `count` of the distinct values in rising order, with the least and the largest."""
    values = np.unique(values)
    return values[np.unique(np.linspace(len(values) - 1, 0, count).round().astype(int))]


def flags(chosen: Array, count: int) -> Array:
    """Return whether each number below `count` is among those `chosen`."""
    found = np.zeros(count, bool)
    found[chosen] = True
    return found


def find(sorted_keys: Array, keys: Array) -> Array:
    """Return the index of each key, or -1."""
    if len(sorted_keys) == 0:
        return np.full(np.shape(keys), -1)
    index = np.minimum(np.searchsorted(sorted_keys, keys), len(sorted_keys) - 1)
    return np.where(sorted_keys[index] == keys, index, -1)


def label_rows(rows: Array) -> tuple[Array, Array]:
    """Number the distinct rows in lexicographic order: a first row of each label, and each row's label."""
    order = np.lexsort(rows.T[::-1])
    new = np.ones(len(rows), bool)
    new[1:] = (rows[order[1:]] != rows[order[:-1]]).any(axis=1)
    label = np.empty(len(rows), np.int64)
    label[order] = np.cumsum(new) - 1
    return order[new], label


def overlapping(key: Array, span: Array, other_key: Array, other_span: Array) -> Array:
    """Return whether each open interval `span` (n, 2) meets an `other_span` of the same key. All are integers."""
    if len(other_key) == 0:
        return np.zeros(len(key), bool)
    stride = max(span.max(), other_span.max()) + 1
    mine, other = key[:, None] * stride + span, other_key[:, None] * stride + other_span
    order = np.argsort(other[:, 0])
    reach = np.maximum.accumulate(other[order, 1])
    last = np.searchsorted(other[order, 0], mine[:, 1]) - 1
    return (last >= 0) & (reach[last] > mine[:, 0])


def morton_order(points: Array) -> Array:
    """Return a stable order along a Z-curve, which keeps neighbours together."""
    low = points.min(axis=0)
    # The odd offset keeps dyadic coordinates off the cell walls, where round-off would decide.
    cells = ((points - low) / max(np.ptp(points, axis=0).max(), 1e-300) * 1048573.7 + 0.371).astype(np.int64)
    bits = (cells[:, None, :] >> np.arange(20)[:, None]) & 1
    code = bits.reshape(len(points), -1) @ (1 << np.arange(20 * points.shape[1]))
    return np.argsort(code, kind="stable")
