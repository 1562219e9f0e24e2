"""Step responses of the form Z(t) = Σ R (1 - exp(-t / τ)), and their fits to samples."""

import math
from typing import NamedTuple

import numpy as np
from scipy import optimize

from ..numerics.arrays import Array

_PER_DECADE = 4  # time constants of a fit that is to lose nothing
_MARGIN = 4.0  # by which time constants may lie beyond the samples
_DIED_AWAY = 20.0  # time constants
_TAIL = np.geomspace(1, _MARGIN * _DIED_AWAY, 13)[1:]  # times, over that of the last sample before the steady state
_TAIL_POWERS = 0.5, 10.0  # the first is that of a body in space
_RIDGE = 1e-3  # keeps terms from growing in pairs that cancel
_REWEIGHTINGS = 8
_BETWEEN_SAMPLES = 0.97  # the share of its tolerance that a fit may use at the samples


class Foster(NamedTuple):
    """A chain of resistances, each with a capacity in parallel. The time constants rise."""

    resistances: Array
    time_constants: Array

    def __call__(self, times: Array) -> Array:
        return _rises(np.asarray(times, float), self.time_constants) @ self.resistances

    def pulsed(self, widths: Array, duty: float) -> Array:
        """Return the peak of the periodic state for each watt of pulses that fill the share `duty` of their period."""
        return _rises(widths, self.time_constants) / _rises(widths / duty, self.time_constants) @ self.resistances


def _rises(times: Array, time_constants: Array) -> Array:
    return -np.expm1(-times[..., None] / time_constants)


def time_constants_for(times: Array) -> Array:
    """Return enough time constants for any response at these rising times.

    If the last time is infinite, all terms have died away by the one before, so that none can stray between the two.
    Otherwise the response may grow for ever, which a term with a very slow decay follows.
    """
    low, high = times[0] / _MARGIN, times[-2] / _DIED_AWAY if np.isinf(times[-1]) else times[-1] * _MARGIN
    found = np.geomspace(low, high, math.ceil(_PER_DECADE * math.log10(high / low)) + 1)
    return found if np.isinf(times[-1]) else np.append(found, high * np.array([10, 1e4]))


def with_tail(times: Array, values: Array, errors: Array) -> tuple[Array, Array, Array]:
    """Return samples (time, ...) that end with the steady state, and more of them on the way there.

    What is left to rise falls on like a power of the time. All of it counts as the error of the new samples.
    """
    left, step = values[-1] - values[-3:-1], math.log(times[-2] / times[-3])
    powers = np.clip(np.log((abs(left[0]) + 1e-300) / (abs(left[1]) + 1e-300)) / step, *_TAIL_POWERS)
    tail = values[-1] - left[1] * np.power.outer(_TAIL, -powers)
    doubts = np.broadcast_to(errors[-2:].max(axis=0) + abs(left[1]), tail.shape)
    return np.insert(times, -1, times[-2] * _TAIL), np.insert(values, -1, tail, 0), np.insert(errors, -1, doubts, 0)


def resistances_for(times: Array, values: Array, scales: Array, time_constants: Array, is_positive: bool) -> Array:
    """Fit the resistances by least squares. Each sample's misfit counts as a share of its scale."""
    matrix = _rises(times, time_constants) / scales[:, None]
    norms = np.linalg.norm(matrix, axis=0)
    ridged = np.vstack([matrix / norms, _RIDGE * np.eye(len(norms))])
    right = np.append(values / scales, 0 * norms)
    return (optimize.nnls(ridged, right, maxiter=50 * len(norms)) if is_positive else np.linalg.lstsq(ridged, right))[
        0
    ] / norms


def fewest_terms(times: Array, values: Array, tolerances: Array, is_positive: bool) -> Foster:
    """Return a network that is within the tolerance of each sample. Terms are added one by one until it is.

    Each new term begins where it helps most, and then all time constants move to where the largest misfit is least.
    """
    choices, network = time_constants_for(times), Foster(np.empty(0), np.empty(0))

    def fitted(time_constants: Array, scales: Array) -> Foster:
        return Foster(resistances_for(times, values, scales, time_constants, is_positive), time_constants)

    def misfits(own: Foster, scales: Array = tolerances) -> Array:
        return (own(times) - values) / scales

    def moved(start: Array, scales: Array) -> Foster:
        bounds = np.log(choices[[0, -1]]) + [-1, 1]
        logs = optimize.least_squares(
            lambda logs: misfits(fitted(np.exp(logs), scales), scales), np.log(start), bounds=bounds, ftol=1e-3
        ).x
        return fitted(np.exp(np.sort(logs)), scales)

    for _ in choices:
        if abs(misfits(network)).max() <= _BETWEEN_SAMPLES:
            return Foster(*(own[network.resistances != 0] for own in network))
        trials = (fitted(np.append(network.time_constants, choice), tolerances) for choice in choices)
        network = moved(min(trials, key=lambda own: float(np.linalg.norm(misfits(own)))).time_constants, tolerances)
        # Lawson's reweighting turns least squares into the least maximum, which is at least their root mean square.
        weights, best = np.ones(len(times)), network
        for _ in range(_REWEIGHTINGS):
            sizes = abs(misfits(best))
            if sizes.max() <= _BETWEEN_SAMPLES or np.average(sizes**2, weights=weights) > 1:
                network = best if sizes.max() <= _BETWEEN_SAMPLES else network
                break
            weights = weights * (sizes / sizes.max() + 0.05)
            best = moved(best.time_constants, tolerances / np.sqrt(weights / weights.max()))
    return fitted(choices, tolerances)
