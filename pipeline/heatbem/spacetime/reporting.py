"""The space-time solver's solution as an `Answer`, which is how reports and probes see it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from heatbem_kernels.fields.gradient import gradient
from heatbem_kernels.fields.temperature import Temperature, Temperatures
from heatbem_kernels.numerics.arrays import Array

from ..model.answer import OnSurface, Quantities
from ..model.model import Model
from ..model.scaling import Solid
from . import volumes
from .errors import EstimatedSolution
from .flows import Flows
from .surfaces import Surfaces


@dataclass(frozen=True)
class SpaceTimeAnswer:
    """`Answer` says what each member gives."""

    solution: EstimatedSolution

    @property
    def model(self) -> Model:
        return self.solution.model

    @property
    def range(self) -> float:
        return self.solution.range

    @property
    def breaks(self) -> Array:
        return self.solution.mesh.breaks[1:-1]

    @property
    def instants(self) -> Array:
        return np.unique(self.solution.mesh.times[:, 1])

    @property
    def on_elements(self) -> Temperatures:
        return self.solution.temperature

    def temperatures(self, times: Array, points: Array) -> Array:
        return self.solution.temperatures_at(times, points)

    def errors(self, times: Array, points: Array) -> Array:
        return self.solution.errors_at(times, points)

    def fluxes(self, times: Array, points: Array) -> Array:
        def in_body(body: Temperature, own_times: Array, points: Array) -> Array:
            solid = self.model.solids[body.mesh.bodies[0]]
            return -solid.body.conductivity / self.model.length * solid.common(gradient(body, own_times, points))

        return self.solution.temperature.each(in_body, times, points, points.shape[1:])

    def heat_flows(self, times: Array) -> Array:
        flows = Flows(self.solution)
        return np.concatenate([flows.rates(times), flows.totals(times)])

    @cached_property
    def _surfaces(self) -> Surfaces:
        return Surfaces(self.solution)

    def on_surface(self, groups: list[Array], times: Array, with_bars: bool) -> OnSurface:
        return self._surfaces.temperatures(groups, times, with_bars)

    def of_body(self, solid: Solid, times: Array, with_bars: bool) -> Quantities:
        return volumes.of_body(self.solution, solid, times, with_bars)

    def bounds_on_mean(self, solid: Solid, times: Array) -> Array:
        return volumes.bounds_on_mean(self.solution, solid, times)
