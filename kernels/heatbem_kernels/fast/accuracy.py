"""Every order and cut-off of the fast operator, derived from one number of digits."""

import math
from typing import NamedTuple

import numpy as np

from ..numerics.arrays import Array


class Accuracy(NamedTuple):
    digits: float

    @property
    def lag_order(self) -> int:
        """Nodes on a panel of lags."""
        return int(self.digits + 2.5)

    @property
    def time_order(self) -> int:
        """Moments of a summed span that is its own length away."""
        return int(1.3 * self.digits - 0.5)

    def moments(self, gap: Array) -> Array:
        """Return how many moments count, `gap` lengths away. The kernel is analytic up to the lag zero."""
        ellipse = np.arccosh(1 + 2 * np.maximum(gap, 1)) / np.arccosh(3)
        return np.maximum(np.ceil(self.time_order / ellipse - 0.01), 2).astype(np.int64)

    def reach(self, sigma: float) -> float:
        """Return the distance beyond which lags up to σ² carry nothing."""
        return 2 * sigma * math.sqrt(math.log(10) * self.digits)

    def panel_reach(self, sigma: float) -> float:
        """Return that distance for the panel from σ to 2σ, whose top has little weight."""
        return self.reach(1.8 * sigma)

    def skeleton(self, sigma: float) -> tuple[float, float]:
        """Return the rate of the Gaussian that picks a skeleton for lags from σ², and the pivot at which to stop."""
        # Double precision ends at pivots near 1e-14; a narrower Gaussian gives the digits beyond.
        narrowing = 1.5 ** max(self.digits - 8, 0)
        return narrowing / (4 * sigma**2), max(10 ** (2 - 2 * self.digits), 1e-14)

    def terms(self, width: float) -> int:
        """Return the number of terms of a polynomial that stands for a Gaussian on a piece `width` times σ across."""
        terms = 1
        while 2 * (width / 5.66) ** terms / math.sqrt(math.factorial(terms)) > 10**-self.digits:
            terms += 1
        return terms

    def piece_order(self, width: float, degree: int) -> int:
        """Return the number of Gauss points in each direction for such a Gaussian times a polynomial."""
        return (self.terms(width) + degree + 1) // 2
