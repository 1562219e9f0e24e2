"""The surface that a run solves on in place of a mesh as it was exported."""

from typing import NamedTuple

import numpy as np

from heatbem_kernels.geometry.surface import Surface
from heatbem_kernels.numerics import simplices
from heatbem_kernels.numerics.arrays import Array

COARSEST = 8  # sides to a circle
AS_DRAWN = 4096
"""With so many sides to a circle, only flat faces are meshed anew."""


class StandIn(NamedTuple):
    """A surface that stands in for a drawn one, in the user's units. Each triangle is a facet."""

    vertices: Array
    simplices: Array
    origin: Array  # a facet of the drawn surface that has the same body, contact and boundary entry
    normals: Array  # those of the drawn surface, for the data
    stretches: Array  # the drawn area that each stands for, over its own
    offsets: Array  # about its largest distance from the drawn surface

    @property
    def surface(self) -> Surface:
        return Surface(self.vertices, self.simplices, np.arange(len(self.origin)))

    @property
    def widths(self) -> Array:
        """The width across each cylinder's strip, or each sphere's facet."""
        corners = self.surface.corners
        return 2.3 * simplices.measures(corners) / simplices.diameters(corners)

    @property
    def angles(self) -> Array:
        """Half of what each would span of a circle. It crosses that, so its offset is 2/3 of the arc's height."""
        return np.minimum(6 * self.offsets / self.widths, 1)

    def variables(self) -> dict[str, tuple[tuple[str, ...], Array]]:
        """Return its arrays as a store takes them."""
        facet = "stand_in_facet"
        axes = [("stand_in_vertex", "axis"), (facet, "corner"), (facet,), (facet, "axis"), (facet,), (facet,)]
        return dict(zip(NAMES, zip(axes, self, strict=True), strict=True))


NAMES = tuple(f"stand_in_{name}" for name in StandIn._fields)
