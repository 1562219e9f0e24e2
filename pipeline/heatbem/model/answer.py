"""What the product needs of a solution. Reports, plots, export and probes see no more of a solver than this."""

from typing import Protocol

from heatbem_kernels.numerics.arrays import Array

from .model import Model
from .scaling import Solid

Quantities = dict[str, Array]
"""By name, the values at each time. Those that are infinite or undefined are NaN."""


class Answer(Protocol):
    """The solution of one finished step.

    Times (n,) and points (n, d) are scaled, and each point lies within a body, as `Model.located` gives them.
    """

    @property
    def model(self) -> Model:
        """The problem, with the facets that the step was solved on."""

    @property
    def range(self) -> float:
        """The difference between the greatest and the least temperature."""

    @property
    def breaks(self) -> Array:
        """The scaled times within the span at which the temperature may have a kink or a jump."""

    def temperatures(self, times: Array, points: Array) -> Array:
        """Return the temperatures, less the model's baseline."""

    def errors(self, times: Array, points: Array) -> Array:
        """Return the error bars of those."""

    def fluxes(self, times: Array, points: Array) -> Array:
        """Return (n, d): the heat flux -k ∇U, in the user's units."""

    def heat_flows(self, times: Array) -> Array:
        """Return (4, time, entry): the heat flow into the bodies, its error, the heat so far, and its error."""

    def surface_temperatures(self, times: Array, with_bars: bool) -> Array:
        """Return (entry, 6, time): the least, the mean and the greatest temperature, each followed by its error."""

    def of_body(self, solid: Solid, times: Array, with_bars: bool) -> Quantities:
        """Return a body's mean temperature, stored heat and source, by the report's names and in the user's units."""

    def bounds_on_mean(self, solid: Solid, times: Array) -> Array:
        """Return (2, time): the least and the greatest mean temperature that the maximum principle allows a body."""
