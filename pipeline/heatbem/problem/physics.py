"""All that decides the temperature, in the user's units."""

from typing import NamedTuple

import numpy as np

from heatbem_kernels.geometry.surface import Surface

from .conditions import Condition
from .data import Datum
from .geometry import Geometry

STEFAN_BOLTZMANN = 5.670374419e-8
ABSOLUTE_ZERO = {"C": -273.15, "K": 0.0}


class Physics(NamedTuple):
    end_time: float | None  # None for the steady state
    geometry: Geometry
    conductivity: float
    diffusivity: float
    initial: Datum
    exact: Datum | None
    boundary: list[Condition]
    temperature_unit: str | None = None

    @property
    def surface(self) -> Surface:
        return self.geometry.surface

    @property
    def exterior(self) -> bool:
        return self.geometry.exterior

    @property
    def dim(self) -> int:
        return self.geometry.dim

    @property
    def steady(self) -> bool:
        return self.end_time is None

    @property
    def is_mixed(self) -> bool:
        """Whether the flux is unknown too. Otherwise the problem is the paper's."""
        return self.steady or any("temperature" in entry.data or "ambient" in entry.data for entry in self.boundary)

    def faceted(self, sides: int) -> "Physics":
        """With so many sides around each circle and sphere."""
        before, geometry = self.geometry.owner, self.geometry.faceted(sides)
        boundary = [
            entry._replace(facets=np.flatnonzero(np.isin(geometry.owner, before[entry.facets])))
            for entry in self.boundary
        ]
        return self._replace(geometry=geometry, boundary=boundary)
