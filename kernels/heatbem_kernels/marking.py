"""Dörfler marking."""

import numpy as np

from .arrays import Array

TIE = 1e-4
"""Squared indicators this close, relatively, count as equal: round-off must not choose among mirror images."""


def doerfler(squares: Array, theta: float) -> Array:
    """The fewest elements whose squared indicators make up `theta` of the sum. Ties go to the first."""
    if theta >= 1 or not squares.any():
        return np.arange(len(squares))
    falling = np.sort(squares)[::-1]
    sums = np.cumsum(falling)
    # Symmetric problems put the sum right on the threshold; the slack keeps round-off from deciding.
    count = int(np.searchsorted(sums, theta * sums[-1] * (1 - 1e-6))) + 1
    last = falling[count - 1]
    above = np.flatnonzero(squares > last * (1 + TIE))
    tied = np.flatnonzero(abs(squares - last) <= last * TIE)
    return np.sort(np.concatenate([above, tied[: count - len(above)]]))
