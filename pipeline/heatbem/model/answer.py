"""What the product needs of a solution. Reports, plots, export and probes see no more of a solver than this."""

from typing import NamedTuple, Protocol

from heatbem_kernels.fields.temperature import Temperatures
from heatbem_kernels.numerics.arrays import Array

from .model import Model
from .scaling import Solid

Quantities = dict[str, Array]
"""By name, the values at each time. Those that are infinite or undefined are NaN."""


class OnSurface(NamedTuple):
    """The least, the mean and the greatest temperature on groups of facets, in the user's units."""

    values: Array  # (group, 3, time)
    errors: Array  # the same; NaN if no bars were asked for
    places: Array  # (group, 2, time, d), scaled and just within their body: of the least and of the greatest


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

    @property
    def instants(self) -> Array:
        """Rising times up to the end, between which the temperature does nothing sudden."""

    @property
    def on_elements(self) -> Temperatures:
        """The solution as polynomials on the boundary's elements."""

    def temperatures(self, times: Array, points: Array) -> Array:
        """Return the temperatures, less the model's baseline."""

    def errors(self, times: Array, points: Array) -> Array:
        """Return the error bars of those."""

    def fluxes(self, times: Array, points: Array) -> Array:
        """Return (n, d): the heat flux -k ∇U, in the user's units."""

    def heat_flows(self, times: Array) -> Array:
        """Return (4, time, entry): the heat flow into the bodies, its error, the heat so far, and its error."""

    def on_surface(self, groups: list[Array], times: Array, with_bars: bool) -> OnSurface:
        """Return the temperatures on groups of facets. Those of a group are either all fixed or all free."""

    def of_body(self, solid: Solid, times: Array, with_bars: bool) -> Quantities:
        """Return a body's mean temperature, stored heat and source, by the report's names and in the user's units."""

    def bounds_on_mean(self, solid: Solid, times: Array) -> Array:
        """Return (2, time): the least and the greatest mean temperature that the maximum principle allows a body."""
