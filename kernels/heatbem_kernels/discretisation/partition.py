"""A mesh that is cut into parts, so that tasks can work on each part alone.

A body's surface is cut into *patches*, each of which is a range of the mesh's elements. A *part* is a patch during a
range of time. Several small bodies may share one part.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..numerics.arrays import Array, PickledByFields, starts
from .mesh import Mesh


@dataclass(frozen=True)
class Partition(PickledByFields):
    """A mesh, with the part of each element and the patch of each part."""

    mesh: Mesh
    parts: Array  # (element,)
    patches: tuple[int, ...]  # (part,) rising

    @staticmethod
    def whole(mesh: Mesh) -> "Partition":
        """Return the partition that has a single part."""
        return Partition(mesh, np.zeros(len(mesh), np.int32), (0,))

    @cached_property
    def _by_part(self) -> list[Array]:
        order = np.argsort(self.parts.astype(np.int16), kind="stable")
        return np.split(order, starts(np.bincount(self.parts))[1:-1])

    def elements(self, part: int) -> Array:
        """Return the numbers of a part's elements, in rising order."""
        return self._by_part[part]

    def piece(self, part: int) -> Mesh:
        """Return the mesh of a part's elements."""
        return self.mesh[self.elements(part)]

    def patch(self, patch: int) -> Mesh:
        """Return the mesh of a patch's elements, at all times."""
        elements = [self.elements(part) for part, own in enumerate(self.patches) if own == patch]
        return self.mesh[min(own[0] for own in elements) : max(own[-1] for own in elements) + 1]
