"""From a response at a few frequencies back to time.

Conduction makes every response a mixture of decays, with the transforms 1 / (s + λ) for rates λ ≥ 0. So weights that
give each single decay's answer to a load's history give that of any response. They are fitted by least squares.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from ..discretisation.mesh import FOREVER
from ..numerics.arrays import Array
from ..volume.history import History

_SLOWEST, _FASTEST = 0.7, 5.0  # the least frequency times the span, and the greatest times the shortest time
_PER_DECADE = 0.68  # frequencies, for each digit
_RATES_PER_DECADE = 8
_HORIZONS_PER_DECADE = 2
_JUST_BEFORE = 1 - 1e-12  # at a jump of a history, a response has the value from before, whatever the round-off
_TURN = 0.7  # from one frequency to the next, so that the changes without each cannot cancel in both of their sums
FITS = 5
"""The first fit uses all frequencies, and the others show its error.

The next two lack the highest frequency and the two highest. The last two have the changes that come from leaving out
each lower one in turn, added up with two sets of signs.
"""
AT_REST = 1 / FOREVER
"""A frequency that is so low that the real part of its response is the steady state."""


def frequencies_for(shortest: float, span: float, digits: float) -> tuple[float, ...]:
    """Return the frequencies that give a step's response from the `shortest` time after it to the end of the span."""
    low, high = _SLOWEST / span, _FASTEST / shortest
    return tuple(np.geomspace(low, high, round(_PER_DECADE * digits * np.log10(high / low) + 1.5)).tolist())


class Course(NamedTuple):
    """One load in time: a value that has acted for ever, and the changes to it from the time zero on."""

    changes: History
    lasting: float = 0.0
    is_periodic: bool = False  # whether the changes have always repeated too. Their mean must then be zero

    def __call__(self, times: Array) -> Array:
        return self.lasting + self.changes(times)[:, 0]

    def memory(self, rates: Array) -> Array:
        """Return (rate,): what each decay holds of the changes at the time zero."""
        if not self.is_periodic:
            return 0 * rates
        period = self.changes.breaks[-1:]
        return self.changes.filtered(0, rates, period)[0] / -np.expm1(-rates * period)


@dataclass(frozen=True)
class Inversion:
    frequencies: tuple[float, ...]  # a load that has acted for ever needs `AT_REST` for the first
    span: float
    digits: float
    growth: float = 0.0  # the power of s that a response may grow with: ½ for the flux through a fixed temperature
    is_relative: bool = False  # whether the error is a share of the response so far, and not of that at the end

    @cached_property
    def rates(self) -> Array:
        """The rates of the decays that the weights are fitted to."""
        low, high = 1e-4 / self.span, 1e3 * self.frequencies[-1]
        return np.geomspace(low, high, round(_RATES_PER_DECADE * np.log10(high / low)))

    def weights(self, course: Course, times: Array) -> Array:
        """Return (fit, time, frequency): the response to a load is the real part of their sum with its transform."""
        if not any(self.frequencies):
            return np.ones((FITS, len(times), 1)) * course(times)[:, None]
        times = np.where(times > 0, times, self.span * course.is_periodic)
        instants, instant = np.unique(times * _JUST_BEFORE, return_inverse=True)
        now = course.changes(instants) * (instants > 0)[:, None]
        return self._fitted(instants, self._decays(course, instants), now, course.lasting)[:, instant]

    def integrated(self, course: Course, times: Array) -> Array:
        """Return the same for the integral of the response from zero to each time."""
        if not any(self.frequencies):
            return np.ones((FITS, len(times), 1)) * course.changes.integrals(times)
        instants, instant = np.unique(times, return_inverse=True)
        whole = course.changes.integrals(instants)
        decays = (whole + course.memory(self.rates) - self._decays(course, instants)) / self.rates
        return self._fitted(instants, decays, whole, course.lasting * instants)[:, instant]

    def _decays(self, course: Course, instants: Array) -> Array:
        """Return (time, rate): each decay's answer to the changes."""
        found = course.changes.filtered(0, self.rates, instants)
        return (
            found + np.exp(-np.outer(instants, self.rates)) * course.memory(self.rates) if course.is_periodic else found
        )

    def _fitted(self, instants: Array, decays: Array, at_once: Array, lasting: Array | float) -> Array:
        """Return the weights that give these answers of the decays, and of one that follows its load `at_once`."""
        found = np.zeros((FITS, len(instants), len(self.frequencies)), complex)
        shares = np.clip(instants / self.span, 1 / self.frequencies[-1] / self.span, 1) ** self.is_relative
        levels = np.ceil(_HORIZONS_PER_DECADE * np.log10(shares))
        for level in np.unique(levels).tolist():
            mine, horizon = levels == level, self.span * 10 ** (level / _HORIZONS_PER_DECADE)
            found[:, mine] = np.hstack([decays[mine] * (self.rates + 1 / horizon), at_once[mine]]) @ _fits(
                self, horizon
            )
        found[..., 0] += lasting
        return found


@lru_cache(128)
def _fits(inversion: Inversion, horizon: float) -> Array:
    """Return (fit, decay, frequency): from the answers of the decays to the weights. The last decay is instantaneous.

    Each decay is scaled so that its answer to a step is about one at the `horizon`. A penalty keeps the weights small
    at times that are too soon after a jump for these frequencies, and on those whose response is far above the answer.
    """
    first = int(inversion.frequencies[0] == AT_REST)
    rates, frequencies = inversion.rates[:, None], np.array(inversion.frequencies[first:])
    scales = np.minimum(frequencies * horizon / _SLOWEST, 1)
    transforms = np.vstack([(rates + 1 / horizon) / (rates + 1j * frequencies), np.ones(len(frequencies))]) * scales
    importance = (np.minimum(np.append(rates + 1 / horizon, np.inf), frequencies[-1]) * horizon) ** inversion.growth
    importance[-1] *= 1e3
    penalties = 10 ** (0.5 - inversion.digits) * (1 + frequencies * horizon) ** inversion.growth
    every = np.arange(len(frequencies))

    def fit(used: Array) -> Array:
        matrix = np.hstack([transforms[:, used].real, -transforms[:, used].imag]) * importance[:, None]
        inverse = np.linalg.pinv(np.vstack([matrix, np.diag(np.tile(penalties[used], 2))]), 1e-15).T[: len(matrix)]
        found, (real, imaginary) = np.zeros((len(matrix), len(inversion.frequencies)), complex), np.hsplit(inverse, 2)
        found[:, first + used] = (real + 1j * imaginary) * np.outer(importance, scales[used])
        return found

    whole, lower = fit(every), every[:-3]
    changes = np.reshape([fit(np.delete(every, own)) - whole for own in lower], (-1, *whole.shape))
    mixed = whole + np.tensordot([np.cos(_TURN * lower), np.sin(_TURN * lower)], changes, 1)
    return np.array([whole, fit(every[:-1]), fit(every[:-2]), *mixed])
