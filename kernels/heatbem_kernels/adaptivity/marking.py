"""Marking: which elements to refine."""

import numpy as np

from ..numerics.arrays import Array

TIE = 1e-4
"""Squared indicators this close, relatively, count as equal: round-off must not choose among mirror images."""

# A cut's gain is only a forecast, and one more step costs more than a few more cuts. So aim below the accuracy,
# the more so at points, where the forecast rests on a model.
_AIM, _AIM_AT_POINTS = 0.6, {2: 0.3, 3: 0.45}
_LONGEST_STRIDE = {2: 6.0, 3: 4.0}  # halvings of the error in one step
_SPARED = 2.0
_FEWEST, _DEEPEST = 0.12, 0.25  # that share of the elements is marked, down to that share of their allowance


def doerfler(squares: Array, theta: float) -> Array:
    """Return the fewest elements whose squared indicators make up `theta` of the sum. Ties go to the first."""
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
    """Return a value just below the least of the directional indicators (element, 2) that Dörfler's rule takes."""
    return float(np.sqrt(squares.ravel()[doerfler(squares.ravel(), theta)].min() * (1 - TIE)))


def allowances(estimates: Array, strongest: Array, accuracy: float, dim: int, generous: bool) -> Array:
    """Return the most that one element may add to each place's error, for the `estimates` to reach the `accuracy`.

    What the elements add is only a model. So it is scaled to each place's estimate, by the `strongest` there.
    A `generous` step aims as low as points need.
    """
    # Equal strides, so that the last step is not a small one on the largest mesh.
    largest = max(float(estimates.max()), 1e-300)
    wanted = max(np.log2(largest / max((_AIM_AT_POINTS[dim] if generous else _AIM) * accuracy, 1e-300)), 1.0)
    aim = largest / 2 ** (wanted / np.ceil(wanted / _LONGEST_STRIDE[dim]))
    scaled = np.clip(
        strongest * aim / np.maximum(estimates, 1e-300), aim / 16, np.maximum(np.sqrt(strongest * aim), aim)
    )
    return np.minimum(scaled, np.where(estimates > aim, 0.7 * strongest, np.inf)) * (1 - TIE) + 1e-300


def worthwhile(excess: Array) -> float:
    """Return a factor on the allowances, such that a step marks enough elements to be worth its cost."""
    return float(np.clip(np.quantile(excess.max(axis=1), 1 - _FEWEST), _DEEPEST, 1))


def excess_by_blame(blame: Array, strides: Array) -> Array:
    """Return (element,): by how much each one's error should fall, for that of each place to fall by its stride.

    `blame` (element, place) is the size of what each adds there. The largest are cut down to a common level.
    """
    excess = np.zeros(len(blame))
    for own, stride in zip(blame.T[strides > 1], strides[strides > 1], strict=True):
        rising = np.sort(own)
        totals = np.cumsum(rising) + rising * np.arange(len(own))[::-1]  # if each were the level
        level = np.interp(totals[-1] / stride, np.append(0, totals), np.append(0, rising))
        # A cut gains more than is asked of it, so those just above the level can stay.
        excess = np.maximum(excess, own / (min(_SPARED * level, rising[-1] / 1.2) + 1e-300))
    return excess
