"""A box around a body, which takes the body's place in an integral of the representation formula.

That formula is zero outside the body, as far as the solution is right. So its integral over the box is the same, and
there the heat that spreads has a closed form. Over the body, the work grows like the square of the number of walls.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import erf

from ..numerics import simplices
from ..numerics.arrays import Array
from .spreading import Spreading

_FEW_WALLS = 100
_LOOSEST = 8.0  # the box's volume over the body's. The solution's noise counts so many times
_UNFELT = 12.0  # heat does not reach a side of the box that is so many σ away


@dataclass(frozen=True)
class Cover(Spreading):
    """The tables of a `Spreading` for heat that is released evenly in a box around the body."""

    @staticmethod
    def of(body: Spreading) -> "Cover | None":
        """Return the cover of a solid that has many walls and fills enough of it."""
        if body.exterior or body.boundary.shape[2] < 3 or len(body.boundary) <= _FEW_WALLS:
            return None
        cover = Cover(body.boundary, False, body.span, body.digits)
        return cover if cover.looseness <= _LOOSEST else None

    @cached_property
    def _box(self) -> Array:
        """The least and the greatest corner of the box. It keeps clear of the surface, so that m is smooth there."""
        return np.array([self.boundary.min(axis=(0, 1)) - self.depth, self.boundary.max(axis=(0, 1)) + self.depth])

    @property
    def looseness(self) -> float:
        """The box's volume over the body's."""
        return float(np.ptp(self._box, axis=0).prod() / self.volume)

    def uniform(self, points: Array, normals: Array) -> Array:
        tables, is_felt = np.zeros((2, len(points), *self.sigmas.shape)), _UNFELT * self.sigmas > self.depth
        widths = 2 * self.sigmas[is_felt]
        low, high = (points - self._box[:, None]).swapaxes(1, 2)[..., None] / widths
        shares = (erf(low) - erf(high)) / 2
        slopes = (np.exp(-(low**2)) - np.exp(-(high**2))) / (np.sqrt(np.pi) * widths)
        tables[0] = 1
        tables[0][:, is_felt] = shares.prod(axis=0)
        tables[1][:, is_felt] = np.einsum("pd,dpq->pq", normals, slopes * shares[[1, 2, 0]] * shares[[2, 0, 1]])
        return tables

    def _blot(self) -> tuple[float, float]:
        origin, sides = self.boundary[0, 0], np.ptp(self._box, axis=0)
        corners = self.boundary - origin
        middle = origin + simplices.cone_volumes(corners) @ corners.sum(axis=1) / (4 * self.volume)
        of_box = sides @ sides / 12 + ((middle - self._box.mean(axis=0)) ** 2).sum()
        return float(sides.prod()), (super()._blot()[1] + of_box) / 2
