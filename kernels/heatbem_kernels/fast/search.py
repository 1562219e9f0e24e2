"""Neighbour search among boxes."""

import numpy as np

from ..arrays import Array
from ..jit import jit

_RUN = 32


def merged(boxes: Array, start: Array) -> Array:
    """The box around each run of boxes (n, 2, d)."""
    if len(boxes) == 0:
        return boxes
    return np.stack([np.minimum.reduceat(boxes[:, 0], start[:-1]), np.maximum.reduceat(boxes[:, 1], start[:-1])], 1)


def close_pairs(boxes: Array, others: Array, reach: float) -> Array:
    """(pair, 2), sorted: the boxes and others at most `reach` apart. Quick if `others` is in spatial order."""
    runs = merged(others, np.append(np.arange(0, len(others), _RUN), len(others)))
    return _close_pairs(*map(np.ascontiguousarray, (boxes, others, runs)), float(reach) ** 2)


@jit
def _gap_squared(boxes: Array, i: int, others: Array, j: int) -> float:
    total = 0.0
    for axis in range(boxes.shape[2]):
        total += max(boxes[i, 0, axis] - others[j, 1, axis], others[j, 0, axis] - boxes[i, 1, axis], 0.0) ** 2
    return total


@jit
def _close_pairs(boxes: Array, others: Array, runs: Array, limit: float) -> Array:
    pairs, count = np.empty((0, 2), np.int64), 0
    for filling in (False, True):
        pairs, count = np.empty((count, 2), np.int64), 0
        for i in range(len(boxes)):
            for run in range(len(runs)):
                if _gap_squared(boxes, i, runs, run) > limit:
                    continue
                for j in range(run * _RUN, min((run + 1) * _RUN, len(others))):
                    if _gap_squared(boxes, i, others, j) <= limit:
                        if filling:
                            pairs[count, 0], pairs[count, 1] = i, j
                        count += 1
    return pairs
