"""The intervals of time on which a solution is given as polynomials, for the store and for the check.

The solver itself needs none.
"""

import numpy as np

from heatbem_kernels.numerics.arrays import Array, evenly_by_rank, expand
from heatbem_kernels.volume.history import POWERS, History

_NOTICED = 1e-6  # of a history's size: the least jump, or change of slope over a piece
_FIRST_TERM = 0.05  # of a response: about the constant of that series
_MOST_IF_THINNED = 100
_AFTER_A_KINK = 30  # the first slab is so many times shorter than the stretch up to the next switch


def switches_of(histories: list[History]) -> tuple[Array, Array]:
    """Return the times at which any history jumps, which include zero, and those at which one has a kink."""
    jumps, kinks = [np.zeros(1)], [np.empty(0)]
    for breaks, (values,) in ((own.breaks, own.coefficients.swapaxes(0, 1)) for own in histories):
        lengths, least = np.diff(breaks), _NOTICED * abs(values[:, 0]).max(initial=abs(values[-1].sum()))
        bends = values[1:, 1] / lengths[1:] - values[:-1] @ np.arange(POWERS) / lengths[:-1]
        jumps.append(breaks[1:-1][abs(values[1:, 0] - values[:-1].sum(axis=1)) > 10 * least])
        kinks.append(breaks[1:-1][abs(bends) * np.minimum(lengths[1:], lengths[:-1]) > 1e3 * least])
    return np.unique(np.concatenate(jumps)), np.unique(np.concatenate(kinks))


def slab_ratio(degree: int, digits: float) -> float:
    """Return by how much slabs may grow, for polynomials of this degree to follow a step's response to so many digits.

    The response is analytic off the negative axis. So on [1, r], each degree gains the factor (√r + 1) / (√r - 1).
    """
    gain = (_FIRST_TERM * 10 ** (digits - 0.5)) ** (1 / (degree + 1))
    return float(((gain + 1) / (gain - 1)) ** 2)


def slab_breaks(histories: list[History], shortest: float, ratio: float) -> Array:
    """Return slabs that follow the histories, and grow by `ratio` from the `shortest` after each jump."""
    span, (jumps, kinks) = histories[0].breaks[-1], switches_of(histories)
    begins = np.union1d(jumps, kinks)
    lengths = np.diff(begins, append=span)
    firsts = np.where(np.isin(begins, jumps), shortest, np.maximum(lengths / _AFTER_A_KINK, shortest))
    counts = np.maximum(np.ceil(np.log(lengths / firsts) / np.log(ratio)), 0).astype(np.int64)
    which, power = expand(1 + 0 * counts, counts)
    graded = begins[which] + lengths[which] * (firsts / lengths)[which] ** (power / counts[which])
    breaks = np.unique(np.concatenate([begins, graded, *(_smooth_breaks(own) for own in histories)]))
    breaks = breaks[np.diff(breaks, append=np.inf) > 1e-9 * shortest]
    return np.append(0, breaks[1:])


def thinned(breaks: Array, histories: list[History], most: int) -> Array:
    """Return up to `most` slabs. If those are too few for the histories, they end at the times that tell most."""
    if len(breaks) <= most + 1:
        return breaks
    count = min(most, _MOST_IF_THINNED) // 2
    return np.union1d(evenly_by_rank(breaks, count + 1), evenly_by_rank(_telling_times(histories, breaks[1:]), count))


def _telling_times(histories: list[History], times: Array) -> Array:
    """Return the times at which a decay, or its lag behind its load, is least or greatest: for each load and their sum.

    Each temperature and each error is a mixture of decays, so it has its extremes at about these times.
    """
    decades = np.log10(times[-1] / np.diff(times, prepend=0).min())
    rates, found, total = np.logspace(0, decades, int(decades) + 2) / times[-1], [], 0.0
    for history in histories[1:]:
        decays = history.filtered(0, rates, times) * rates
        own = np.hstack([decays, history(times) - decays])
        total = total + own / (abs(decays).max() or 1)
        found += [own.argmin(axis=0), own.argmax(axis=0)]
    return times[np.concatenate([[-1], *found, *(f(total, axis=0) for f in (np.argmin, np.argmax) if found)])]


def focused(breaks: Array, instants: Array, ratio: float) -> Array:
    """Return those of the breaks that the potentials need at these instants.

    The heat kernel is smooth in the lag, so earlier slabs may be joined until their lags differ by the `ratio`.
    """
    kept = [breaks[[0, -1]], instants]
    for instant in instants:
        earlier = breaks[breaks < instant * (1 - 1e-9)]
        changes = np.flatnonzero(np.diff(np.log(instant - earlier) // np.log(ratio), append=np.inf))
        kept += [earlier[changes], earlier[changes[:-1] + 1]]
    joined = np.unique(np.concatenate(kept))
    return joined[np.diff(joined, append=np.inf) > 1e-10 * joined]


def _smooth_breaks(history: History) -> Array:
    """Return the ends of the span and of the pieces on which a history is not straight."""
    curvatures = abs(history.coefficients[:, 0, 2:]).sum(axis=1)
    curved = np.flatnonzero(curvatures > _NOTICED * abs(history.coefficients[:, 0, :2]).max())
    return history.breaks[np.concatenate([curved, curved + 1, [0, -1]])]
