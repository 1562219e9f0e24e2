"""The heat that a body stores and that its source makes, as integrals of a temperature over its scaled volume."""

from functools import cached_property

import numpy as np

from heatbem_kernels.factors import storage_share
from heatbem_kernels.fields.contents import contents
from heatbem_kernels.fields.temperature import Temperatures
from heatbem_kernels.numerics.arrays import Array
from heatbem_kernels.volume.features import integral
from heatbem_kernels.volume.source_potential import surface_rule

from .model import Model

_VOLUME_PAIRS = 150


class Storage:
    """Integrates temperatures over the volume of one body, at rising scaled times."""

    def __init__(self, model: Model, body: int, times: Array):
        self.model, self.body, self.times = model, body, times * model.media.diffusivities[body]
        self.heating = model.heatings.get(body)

    @staticmethod
    def noise(model: Model, span: float) -> float:
        """Return the error that these integrals add to a mean temperature, in a solution whose range is `span`."""
        return storage_share(model.digits) * span

    @cached_property
    def at_start(self) -> float:
        """The integral of the starting temperature less the body's level."""
        start = self.model.starts[self.body].state
        return integral(self.model.solids[self.body].cells, start.function) if start else 0.0

    def pairs(self, solution: Temperatures) -> int:
        """Return how many integrals of a point and a wall `contents` takes. They grow like the square of the facets.

        A start or a source that varies in space costs about as much at each point as `_VOLUME_PAIRS` walls do.
        """
        own, spreading = solution.bodies[self.body], self.model.spreadings[self.body]
        varying = sum(other.solid.index == self.body for other, _ in self.model.distributions)
        rule = surface_rule(own.mesh.dim, own.equation.shapes.space.degree, spreading.digits)
        return len(own.mesh.columns.corners) * len(rule.weights) * (len(spreading.boundary) + _VOLUME_PAIRS * varying)

    def contents(self, *solutions: Temperatures) -> Array:
        """Return (solution, time): the integral of each one's temperature less its level."""
        own, spreading = [solution.bodies[self.body] for solution in solutions], self.model.spreadings[self.body]
        found = contents(
            own, spreading, self.at_start, self.heating.totals if self.heating else np.empty(0), self.times
        )
        return np.where(self.times > 0, found, self.at_start)

    @property
    def generated(self) -> Array:
        """(time,): what the source has added to that integral."""
        return (
            self.heating.source.history.integrals(self.times) @ self.heating.totals if self.heating else 0 * self.times
        )

    @property
    def power(self) -> Array:
        """(time,): the rate of that, in the body's own time."""
        return self.heating.source.history(self.times) @ self.heating.totals if self.heating else 0 * self.times
