"""The nearest of many triangles to each of many points."""

import numpy as np

from ..jit import jit
from ..numerics import simplices
from ..numerics.arrays import Array, morton_order, starts
from ..numerics.elementary import to_triangle
from ..numerics.search import gap_squared, merged
from .locate import nearest

_RUN = 16


class Triangles:
    """Triangles in spatial order within each label, under two levels of boxes."""

    def __init__(self, corners: Array, labels: Array | None = None):
        labels = np.zeros(len(corners), np.int64) if labels is None else labels
        order = morton_order(corners.mean(axis=1))
        self.order = order[np.argsort(labels[order], kind="stable")]
        self.corners, self.first = np.ascontiguousarray(corners[self.order]), starts(np.bincount(labels))
        self.boxes = [simplices.bounds(self.corners)]
        for _ in range(2):
            self.boxes.append(merged(self.boxes[-1], np.append(np.arange(0, n := len(self.boxes[-1]), _RUN), n)))

    def nearest(self, points: Array, reach: float, labels: Array | None = None) -> tuple[Array, Array]:
        """Return each point's nearest triangle of its label, and the foot on that.

        A point that is out of `reach` gets -1, and itself.
        """
        labels = np.zeros(len(points), np.int64) if labels is None else labels
        arrays = self.corners, *self.boxes, np.stack([points, points], axis=1), self.first[labels[:, None] + [0, 1]]
        found, feet = _nearest(*map(np.ascontiguousarray, arrays), float(reach)), points.copy()
        feet[found >= 0] = nearest(self.corners[found[found >= 0]], points[found >= 0])
        return np.where(found >= 0, self.order[found], -1), feet


@jit
def _nearest(
    corners: Array, boxes: Array, runs: Array, tops: Array, points: Array, ranges: Array, reach: float
) -> Array:
    found = np.full(len(points), -1)
    for p in range(len(points)):
        x, least, index = (points[p, 0, 0], points[p, 0, 1], points[p, 0, 2]), reach, ranges[p, 0]
        while index < ranges[p, 1]:
            if index % _RUN**2 == 0 and gap_squared(points, p, tops, index // _RUN**2) > least**2:
                index += _RUN**2
            elif index % _RUN == 0 and gap_squared(points, p, runs, index // _RUN) > least**2:
                index += _RUN
            else:
                if gap_squared(points, p, boxes, index) <= least**2:
                    a, b, c = corners[index, 0], corners[index, 1], corners[index, 2]
                    gap = to_triangle(x, (a[0], a[1], a[2]), (b[0], b[1], b[2]), (c[0], c[1], c[2]))
                    least, found[p] = min(least, gap), index if gap <= least else found[p]
                index += 1
    return found
