"""Kirchhoff's transform, for a conductivity k κ(u) that depends on the temperature.

The *potential* θ = ∫ κ du has the heat flux -k ∇θ. It fulfils the linear heat equation in a steady state, and in time
if the diffusivity is constant. So the integral operators act on θ, while conditions and contacts hold for u.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..factors import SAMPLING_SIGMAS
from ..numerics.arrays import Array

_ACROSS = 200  # potentials at which the remainder is looked at


class Kirchhoff(NamedTuple):
    """The transform of one body. κ is straight between the rows and constant beyond them. Without rows it is one."""

    temperatures: Array = np.empty(0)  # rising
    ratios: Array = np.empty(0)  # κ, which is positive
    potentials: Array = np.empty(0)

    @staticmethod
    def of(temperatures: Array, ratios: Array, level: float) -> "Kirchhoff":
        """Return the transform whose potential equals the temperature at this `level`."""
        # The sums run outwards from the level, since far from it a formula may be huge.
        pieces = np.diff(temperatures) * (ratios[1:] + ratios[:-1]) / 2
        below, above = np.split(pieces, [np.searchsorted(temperatures, level)])
        integrals = np.concatenate([-np.cumsum(below[::-1])[::-1], [0], np.cumsum(above)])
        shift = level - Kirchhoff(temperatures, ratios, integrals).potential(np.array(level))
        return Kirchhoff(temperatures, ratios, integrals + shift)

    @property
    def is_linear(self) -> bool:
        return len(self.ratios) == 0

    def ratio(self, u: Array) -> Array:
        return np.ones(np.shape(u)) if self.is_linear else np.interp(u, self.temperatures, self.ratios)

    def _rows(self, column: Array, values: Array) -> tuple[Array, Array]:
        """Return the row from which each value of a column counts, and the slope of κ from there."""
        after = np.searchsorted(column, values, side="right")
        row, following = np.maximum(after - 1, 0), np.minimum(after, len(column) - 1)
        steps = self.temperatures[following] - self.temperatures[row]
        return row, (self.ratios[following] - self.ratios[row]) / np.where(steps > 0, steps, np.inf)

    def potential(self, u: Array) -> Array:
        if self.is_linear:
            return u
        row, slope = self._rows(self.temperatures, u)
        rise = u - self.temperatures[row]
        return self.potentials[row] + rise * (self.ratios[row] + slope * rise / 2)

    def temperature(self, potential: Array) -> Array:
        if self.is_linear:
            return potential
        row, slope = self._rows(self.potentials, potential)
        rise, ratio = potential - self.potentials[row], self.ratios[row]
        return self.temperatures[row] + 2 * rise / (ratio + np.sqrt(np.maximum(ratio**2 + 2 * slope * rise, 0)))

    def mean(self, potential: float, samples: Array, weights: Array, extremes: Array) -> tuple[float, float]:
        """Return the mean temperature of a body with this mean potential, and its error.

        The potential has these `samples` at scattered places and these `extremes` on the surface. The temperature is
        a straight line in it, whose mean is known, and a small remainder. Only that is averaged over the samples.
        """
        met = np.concatenate([samples, extremes, [potential]])
        span = np.linspace(met.min(), met.max(), _ACROSS)
        slope = np.ptp(self.temperature(span)) / (np.ptp(span) or 1)
        possible, sampled = (self.temperature(own) - slope * (own - potential) for own in (span, samples))
        middle, error = (possible.min() + possible.max()) / 2, np.ptp(possible) / 2
        if len(samples):
            average, count = np.average(sampled, weights=weights), weights.sum() ** 2 / (weights @ weights)
            spread = np.sqrt(np.average((sampled - average) ** 2, weights=weights))
            # A share of the body of about 3 / count may have had no sample.
            if (doubt := SAMPLING_SIGMAS * (spread / np.sqrt(count) + 2 * error / count)) < error:
                return average, doubt
        return middle, error


class Conduction(NamedTuple):
    """The transforms of all bodies. Its methods take the body of each row of the values."""

    transforms: tuple[Kirchhoff, ...]

    @property
    def is_linear(self) -> bool:
        return all(own.is_linear for own in self.transforms)

    def _each(self, function: Callable[[Kirchhoff, Array], Array], bodies: Array, values: Array) -> Array:
        found = np.empty(values.shape)
        for body in np.unique(bodies):
            found[bodies == body] = function(self.transforms[body], values[bodies == body])
        return found

    def ratios(self, bodies: Array, u: Array) -> Array:
        return np.ones(u.shape) if self.is_linear else self._each(Kirchhoff.ratio, bodies, u)

    def potentials(self, bodies: Array, u: Array) -> Array:
        return u if self.is_linear else self._each(Kirchhoff.potential, bodies, u)

    def temperatures(self, bodies: Array, potentials: Array) -> Array:
        return potentials if self.is_linear else self._each(Kirchhoff.temperature, bodies, potentials)

    def on_elements(self, bodies: Array, u: Array) -> Array:
        """Return (element, 1, 1): the mean of κ for a broken u. An error of u is that of the potential over it."""
        return self.ratios(bodies, u).mean(axis=(1, 2), keepdims=True)
