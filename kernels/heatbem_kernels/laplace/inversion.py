"""From a response at a few frequencies back to time.

Conduction makes every response a mixture of decays, with the transforms 1 / (s + λ) for rates λ ≥ 0. So weights that
give each single decay's answer to a load's history give that of any response. They are fitted by least squares.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..numerics.arrays import Array
from ..volume.history import History

_SLOWEST, _FASTEST = 0.7, 5.0  # the least frequency times the span, and the greatest times the shortest time
_PER_DECADE = 0.68  # frequencies, for each digit
_RATES_PER_DECADE = 8
_JUST_BEFORE = 1 - 1e-12  # at a jump of a history, a response has the value from before, whatever the round-off
FITS = 3
"""The first fit uses all frequencies. Each further one leaves out the highest that is left, and so shows the error."""


def frequencies_for(shortest: float, span: float, digits: float) -> tuple[float, ...]:
    """Return the frequencies that give a step's response from the `shortest` time after it to the end of the span."""
    low, high = _SLOWEST / span, _FASTEST / shortest
    return tuple(np.geomspace(low, high, round(_PER_DECADE * digits * np.log10(high / low) + 1.5)).tolist())


@dataclass(frozen=True)
class Inversion:
    frequencies: tuple[float, ...]
    span: float
    digits: float
    growth: float = 0.0  # the power of s that a response may grow with: ½ for the flux through a fixed temperature

    @cached_property
    def _rates(self) -> Array:
        low, high = 1e-4 / self.span, 1e3 * self.frequencies[-1]
        return np.geomspace(low, high, round(_RATES_PER_DECADE * np.log10(high / low)))

    @cached_property
    def _fits(self) -> Array:
        """(fit, decay, frequency): from the answers of the decays to the weights. The last decay is instantaneous.

        Each decay is scaled so that its answer to a step is about one at the end. A penalty keeps the weights small at
        times that are too soon after a jump for these frequencies.
        """
        rates, frequencies = self._rates + 1 / self.span, np.array(self.frequencies)
        transforms = np.vstack([rates[:, None] / (self._rates[:, None] + 1j * frequencies), np.ones(len(frequencies))])
        importance = (np.minimum(np.append(rates, np.inf), frequencies[-1]) * self.span)[:, None] ** self.growth
        importance[-1] *= 1e3
        penalties = 10 ** (0.5 - self.digits) * (1 + frequencies * self.span) ** self.growth
        fits = np.zeros((FITS, *transforms.shape), complex)
        for left_out, fit in enumerate(fits):
            used = len(frequencies) - left_out
            matrix = np.hstack([transforms[:, :used].real, -transforms[:, :used].imag]) * importance
            inverse = np.linalg.pinv(np.vstack([matrix, np.diag(np.tile(penalties[:used], 2))]), 1e-15).T
            fit[:, :used] = (inverse[:, :used] + 1j * inverse[:, used:])[: len(matrix)] * importance
        return fits

    def weights(self, history: History, times: Array) -> Array:
        """Return (fit, time, frequency): the response to a history is the real part of their sum with its transform."""
        if not any(self.frequencies):
            return np.ones((FITS, len(times), 1)) * history(times)
        instants, instant = np.unique(times * _JUST_BEFORE, return_inverse=True)
        decays = history.filtered(0, self._rates, instants) * (self._rates + 1 / self.span)
        return (np.hstack([decays, history(instants)]) @ self._fits)[:, instant]

    def integrated(self, history: History, times: Array) -> Array:
        """Return the same for the integral of the response from zero to each time."""
        if not any(self.frequencies):
            return np.ones((FITS, len(times), 1)) * history.integrals(times)
        instants, instant = np.unique(times, return_inverse=True)
        whole = history.integrals(instants)
        decays = (whole - history.filtered(0, self._rates, instants)) * (1 + 1 / (self._rates * self.span))
        return (np.hstack([decays, whole]) @ self._fits)[:, instant]
