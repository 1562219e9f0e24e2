"""All that decides the temperature, in the user's units."""

from typing import NamedTuple

import numpy as np

from heatbem_kernels.geometry.surface import Surface
from heatbem_kernels.numerics.arrays import Array

from .assembly import Assembly
from .conditions import Condition
from .data import Datum
from .standin import StandIn

STEFAN_BOLTZMANN = 5.670374419e-8
ABSOLUTE_ZERO = {"C": -273.15, "K": 0.0}


class Body(NamedTuple):
    name: str
    conductivity: float
    diffusivity: float
    initial: Datum
    source: Datum | None = None


class Physics(NamedTuple):
    end_time: float | None  # None for the steady state
    geometry: Assembly
    bodies: list[Body]
    exact: Datum | None
    boundary: list[Condition]
    contacts: list[Condition]  # the imperfect ones: each side has convection to the other
    temperature_unit: str | None = None

    @property
    def surface(self) -> Surface:
        return self.geometry.surface

    @property
    def exterior(self) -> bool:
        """Whether a body is unbounded."""
        return any(member.exterior for member in self.geometry.members)

    @property
    def dim(self) -> int:
        return self.geometry.dim

    @property
    def steady(self) -> bool:
        return self.end_time is None

    @property
    def is_mixed(self) -> bool:
        """Whether it is more than the paper's problem: a given flux on one body, in a time span."""
        exchanges = any("temperature" in entry.data or "ambient" in entry.data for entry in self.boundary)
        return self.steady or exchanges or len(self.bodies) > 1 or self.bodies[0].source is not None

    @property
    def only_exchanges(self) -> bool:
        """Whether it is one body with no fixed temperature."""
        return len(self.bodies) == 1 and not any("temperature" in entry.data for entry in self.boundary)

    def faceted(self, sides: int) -> "Physics":
        """Return the problem with so many sides around each circle and sphere."""
        geometry = self.geometry.faceted(sides)
        return self._on(geometry, self.geometry.kinds, geometry.kinds)

    def replaced_by(self, stand_in: StandIn, sides: int) -> "Physics":
        return self._on(self.geometry.replaced_by(stand_in, sides), np.arange(len(self.geometry.body)), stand_in.origin)

    def _on(self, geometry: Assembly, before: Array, after: Array) -> "Physics":
        """Return the problem on other facets.

        Those with the same number `before` and `after` have the same conditions.
        """
        boundary, contacts = (
            [entry._replace(facets=np.flatnonzero(np.isin(after, before[entry.facets]))) for entry in entries]
            for entries in (self.boundary, self.contacts)
        )
        return self._replace(geometry=geometry, boundary=boundary, contacts=contacts)
