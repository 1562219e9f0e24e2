"""Marking: which elements to refine."""

import numpy as np

from .arrays import Array

TIE = 1e-4
"""Squared indicators this close, relatively, count as equal: round-off must not choose among mirror images."""

_FEWEST = 0.1  # of the elements are marked, if their errors are at all comparable
_AIM = float(__import__("os").environ.get("AIM",0.6))  # of the accuracy: the gain of a cut is only a forecast
_LONGEST_STRIDE = eval(__import__("os").environ.get("ST","{2: 5.0, 3: 4.0}"))  # halvings of the error in one step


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


def bulk_threshold(squares: Array, theta: float) -> float:
    """Just below the least of the directional indicators (element, 2) that Dörfler's rule takes."""
    return float(np.sqrt(squares.ravel()[doerfler(squares.ravel(), theta)].min() * (1 - TIE)))


def aimed_threshold(urgency: Array, estimate: float, accuracy: float, dim: int) -> float:
    """The `urgency` (element, 2) to get below, so that the error's `estimate` reaches the `accuracy` in few steps."""
    # Equal strides, so that the last step is not a small one on the largest mesh.
    wanted = max(np.log2(max(estimate, 1e-300) / max(_AIM * accuracy, 1e-300)), 1.0)
    stride = wanted / np.ceil(wanted / _LONGEST_STRIDE[dim])
    # The urgency only models the estimate. Where the model is off, a step must still be worth its cost.
    threshold = min(urgency.max(), np.sqrt(urgency.max() * max(estimate, 0.0))) / 2**stride
    return float(min(threshold, max(np.quantile(urgency.max(axis=1), 1 - _FEWEST), threshold / 8)) * (1 - TIE))
