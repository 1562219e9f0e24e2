"""All that decides the temperature, in the user's units."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from heatbem_kernels.geometry.surface import Surface
from heatbem_kernels.numerics.arrays import Array, label_rows

from .assembly import Assembly
from .conditions import Condition
from .data import AssumedMean, Datum
from .standin import StandIn

STEFAN_BOLTZMANN = 5.670374419e-8
ABSOLUTE_ZERO = {"C": -273.15, "K": 0.0}
PASTS = ("steady", "periodic")


class Body(NamedTuple):
    name: str
    conductivity: float  # a typical value, if it varies; the geometric mean, if it differs by direction
    diffusivity: float
    initial: Datum
    source: Datum | None = None
    conductivity_law: Datum | None = None  # if that depends on the temperature
    tensor: Array | None = None  # the conductivity, if it differs by direction

    @property
    def is_plain(self) -> bool:
        """Whether its conductivity is one number."""
        return self.conductivity_law is None and self.tensor is None

    @property
    def conductivity_text(self) -> str:
        if self.conductivity_law:
            return self.conductivity_law.text
        return f"{self.conductivity:.6g}" if self.tensor is None else str(self.tensor.tolist())


class Subject(NamedTuple):
    """A body or a boundary entry whose power depends on its mean temperature."""

    is_body: bool
    number: int
    power: Datum


class Impedances(NamedTuple):
    """What a problem of impedances keeps of the one that it was made from."""

    end_time: float  # its own time span is longer, so that the temperatures settle
    settles: bool  # whether it has a steady state


class Physics(NamedTuple):
    end_time: float | None  # None for the steady state
    geometry: Assembly
    bodies: list[Body]
    exact: Datum | None
    boundary: list[Condition]
    contacts: list[Condition]  # the imperfect ones: each side has convection to the other
    temperature_unit: str | None = None
    past: str | None = None  # one of `PASTS`, if the bodies start from such a state, and not from their `initial`
    degrees: str | None = None  # "°C" or "K", if outputs are labelled in SI units
    impedances: Impedances | None = None  # if it stands for another problem's, with one watt in each source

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
    def is_ring(self) -> bool:
        return self.geometry.frames.is_ring

    @property
    def space_dim(self) -> int:
        """The dimension of the space in which heat spreads. In the plane, all heats are per length."""
        return self.dim + self.is_ring

    @property
    def kind(self) -> str:
        """Its dimension in words."""
        return "2D turned about the y axis" if self.is_ring else f"{self.dim}D"

    @property
    def steady(self) -> bool:
        return self.end_time is None

    @property
    def has_start(self) -> bool:
        """Whether the bodies' starting temperatures play a part."""
        return not (self.steady or self.past)

    @property
    def is_mixed(self) -> bool:
        """Whether it is more than the paper's problem: a given flux on one plain body, in a time span."""
        first, exchanges = self.bodies[0], any(entry.is_computed for entry in self.boundary)
        return (
            self.steady or exchanges or len(self.bodies) > 1 or bool(first.source) or not first.is_plain or self.is_ring
        )

    @property
    def only_exchanges(self) -> bool:
        """Whether it is one body whose conductivity is one number, with no fixed temperature."""
        is_plain = len(self.bodies) == 1 and self.bodies[0].is_plain and not self.is_ring
        return is_plain and not any("temperature" in entry.data for entry in self.boundary)

    @property
    def subjects(self) -> list[Subject]:
        found = [(True, number, body.source) for number, body in enumerate(self.bodies)]
        found += [(False, number, entry.data.get("heat_flux")) for number, entry in enumerate(self.boundary)]
        return [Subject(is_body, number, power) for is_body, number, power in found if power and power.follows_mean]

    def assuming(self, means: Sequence[float | AssumedMean]) -> "Physics":
        """Return the problem whose `subjects` have the powers of these mean temperatures."""
        bodies, boundary = list(self.bodies), list(self.boundary)
        for (is_body, number, power), mean in zip(self.subjects, means, strict=True):
            if is_body:
                bodies[number] = bodies[number]._replace(source=power.at(mean))
            else:
                boundary[number] = boundary[number]._replace(data=boundary[number].data | {"heat_flux": power.at(mean)})
        return self._replace(bodies=bodies, boundary=boundary)

    def faceted(self, sides: int) -> "Physics":
        """Return the problem with so many sides around each circle and sphere."""
        geometry = self.geometry.faceted(sides)
        kinds = label_rows(np.concatenate([self.geometry.traits, geometry.traits]))[1]
        return self._on(geometry, *np.split(kinds, [len(self.geometry.body)]))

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
