"""Neighbour search among boxes."""

import numpy as np

from ..jit import jit
from .arrays import Array

_RUN = 32


def merged(boxes: Array, start: Array) -> Array:
    """Return the box around each run of boxes (n, 2, d)."""
    if len(boxes) == 0:
        return boxes
    return np.stack([np.minimum.reduceat(boxes[:, 0], start[:-1]), np.maximum.reduceat(boxes[:, 1], start[:-1])], 1)


def close_pairs(boxes: Array, others: Array, reach: Array | float, other_reach: Array | float = np.inf) -> Array:
    """Return (pair, 2), sorted: the boxes and others within the reach of both.

    It is quick if `others` is in spatial order.
    """
    first = np.append(np.arange(0, len(others), _RUN), len(others))
    limits, other_limits = np.full(len(boxes), np.square(reach), float), np.full(len(others), np.square(other_reach))
    run_limits = np.maximum.reduceat(other_limits, first[:-1])
    corners = map(np.ascontiguousarray, (boxes, others, merged(others, first)))
    return _close_pairs(*corners, limits, other_limits, run_limits)


@jit
def gap_squared(boxes: Array, i: int, others: Array, j: int) -> float:
    total = 0.0
    for axis in range(boxes.shape[2]):
        total += max(boxes[i, 0, axis] - others[j, 1, axis], others[j, 0, axis] - boxes[i, 1, axis], 0.0) ** 2
    return total


@jit
def _close_pairs(
    boxes: Array, others: Array, runs: Array, limits: Array, other_limits: Array, run_limits: Array
) -> Array:
    pairs, count = np.empty((0, 2), np.int64), 0
    for filling in (False, True):
        pairs, count = np.empty((count, 2), np.int64), 0
        for i in range(len(boxes)):
            for run in range(len(runs)):
                if gap_squared(boxes, i, runs, run) > min(limits[i], run_limits[run]):
                    continue
                for j in range(run * _RUN, min((run + 1) * _RUN, len(others))):
                    if gap_squared(boxes, i, others, j) <= min(limits[i], other_limits[j]):
                        if filling:
                            pairs[count, 0], pairs[count, 1] = i, j
                        count += 1
    return pairs
