"""Powers that follow the mean temperatures which they raise.

A solve takes the powers as given, so they are found by iteration. The solves so far show how the means answer a change
of the powers. Foster networks are fitted to that, and say where the next solve should be made.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from ..numerics.arrays import Array
from ..solvers.settling import MOST_STEPS, Settling

_RATES_PER_DECADE = 2
_SETTLED, _NUDGE = 1e-7, 1e-5  # of the reach
_DOUBT = 2.0  # with no evidence, a loop's gain is thought to be within about so much of zero

Powers = Callable[[int, Array], Array]
"""Gives the powers (subject,) during one interval, for the means (subject,) at its end."""


class Experiment(NamedTuple):
    """The difference between two solves. Arrays are (interval, subject)."""

    powers: Array
    means: Array  # at the end of each interval
    noise: Array  # by how much those may be off


class Networks(NamedTuple):
    """The rise of each subject's mean for each one's power. A steady state is one interval without end."""

    durations: Array  # (interval,)
    rates: Array
    resistances: Array  # (subject that warms, subject that heats, rate)

    @staticmethod
    def fitted(durations: Array, experiments: list[Experiment], slopes: Array) -> "Networks":
        """Return the positive networks that explain the experiments best. `slopes` are the powers' for each degree."""
        rates = np.ones(1)
        if np.isfinite(span := durations.sum()):
            decades = np.log10(30 * span / durations.min())
            rates = np.geomspace(1 / (30 * span), 1 / durations.min(), round(_RATES_PER_DECADE * decades) + 1)
        found = Networks(durations, rates, np.zeros((len(slopes), len(slopes), len(rates))))
        answers = [found._filtered(own.powers).reshape(len(durations), -1) for own in experiments]
        if experiments:  # where they show a greater gain, that is no longer in doubt
            watts, degrees = np.sum([[abs(own.powers).max(), abs(own.means).max()] for own in experiments], axis=0)
            slopes = np.minimum(slopes, watts / (degrees or 1))
        prior = np.diag(np.outer(slopes, -np.expm1(-rates * span)).ravel() / _DOUBT + 1e-300)
        for subject in range(len(slopes)) if experiments else ():
            weights = [1 / (own.noise[:, subject] * np.sqrt(len(durations))) for own in experiments]
            matrix = np.vstack([*(own * weight[:, None] for own, weight in zip(answers, weights, strict=True)), prior])
            wanted = [own.means[:, subject] * weight for own, weight in zip(experiments, weights, strict=True)]
            scales = np.linalg.norm(matrix, axis=0) + 1e-300
            shares = nnls(matrix / scales, np.concatenate([*wanted, np.zeros(len(prior))]), maxiter=100 * len(prior))[0]
            found.resistances[subject] = (shares / scales).reshape(len(slopes), -1)
        return found

    def _filtered(self, powers: Array) -> Array:
        """Return (interval, subject, rate): the rise of a unit resistance with each rate."""
        found, rises = np.empty((*powers.shape, len(self.rates))), np.zeros((powers.shape[1], len(self.rates)))
        for interval, duration in enumerate(self.durations):
            found[interval] = rises = rises - np.expm1(-self.rates * duration) * (powers[interval, :, None] - rises)
        return found

    def settled(self, means: Array, used: Array, powers: Powers, start: Array, reach: float) -> Array:
        """Return the means that agree with their powers, if the `used` powers have given these `means`.

        It raises `Unsettled` if there are none. Of several, it finds those that are reached from the means at the
        `start`. `reach` is about the range of the temperatures.
        """
        found, rises = np.empty(means.shape), np.zeros(self.resistances.shape[1:])
        for interval, duration in enumerate(self.durations):
            gains = -np.expm1(-self.rates * duration)
            rises, at_once = rises * (1 - gains), self.resistances @ gains
            unheated = means[interval] + np.tensordot(self.resistances, rises) - at_once @ used[interval]
            found[interval] = start = _solved(interval, start, unheated, at_once, powers, reach)
            rises = rises + np.outer(powers(interval, found[interval]) - used[interval], gains)
        return found


def _solved(interval: int, means: Array, unheated: Array, resistances: Array, powers: Powers, reach: float) -> Array:
    """Solve means = unheated + resistances · powers(means). A power that grows with its mean is only followed."""
    settling = Settling(np.asarray, reach)
    for _ in range(MOST_STEPS):
        now = powers(interval, means)
        slopes = np.minimum(powers(interval, means + _NUDGE * reach) - now, 0) / (_NUDGE * reach)
        change = np.linalg.solve(np.eye(len(means)) - resistances * slopes, unheated + resistances @ now - means)
        if abs(change).max() <= _SETTLED * reach:
            return means + change
        means = settling.following(means, means + change)
    raise settling.failure()
