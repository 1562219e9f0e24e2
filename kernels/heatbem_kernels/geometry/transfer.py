"""Points of a drawn body, as points of its stand-in."""

import numpy as np

from ..numerics import simplices
from ..numerics.arrays import Array
from .locate import contains
from .nearest import Triangles
from .patches import FLAT


class Transfer:
    """A map between two surfaces of size one, given by their corners. The stand-in's are off by their `offsets`."""

    def __init__(self, drawn: Array, stand_in: Array, offsets: Array, exterior: bool, tolerance: float):
        self.drawn, self.stand_in, self.exterior, self.tolerance = drawn, stand_in, exterior, tolerance
        self.on_drawn = Triangles(drawn)
        self.on_stand_in = Triangles(stand_in)
        self.apart = 2 * offsets.max() + 8 * FLAT
        self.widths = np.where(
            offsets > 0, 2 * simplices.measures(stand_in) / simplices.diameters(stand_in), self.apart
        )

    def __call__(self, points: Array) -> Array:
        """Return the points moved so that they keep their depth below the surface. Those just outside become NaN."""
        triangle, feet = self.on_drawn.nearest(points, max(self.widths.max(), self.apart))
        near, moved = np.flatnonzero(triangle >= 0), points.copy()
        depths = np.linalg.norm(points - feet, axis=1)[near]
        facet, images = self.on_stand_in.nearest(feet[near], 4 * self.apart)
        moved[near] += (images - feet[near]) * np.exp(-2 * np.pi * depths / self.widths[facet])[:, None]
        # Between the two surfaces, the drawn one decides.
        close, is_on = near[depths < self.apart], depths[depths < self.apart] <= self.tolerance
        if len(close):
            is_in = is_on.copy()
            is_in[~is_on] = contains(self.drawn, self.exterior, points[close[~is_on]])
            stray = close[is_in & (is_on | ~contains(self.stand_in, self.exterior, moved[close]))]
            moved[stray], moved[close[~is_in]] = self.on_stand_in.nearest(moved[stray], 4 * self.apart)[1], np.nan
        return moved
