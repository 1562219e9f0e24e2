"""The answer of Foster networks to a long history of power."""

import math

import numpy as np

from ..jit import jit
from ..numerics.arrays import Array

_SAME_STEP = 1e-7  # steps that differ by less share their exponentials, as those of a logger do
_FLOOR = 1e-100  # keeps a decay from ending in subnormal numbers, which are a hundred times slower


@jit
def add_rises(times: Array, powers: Array, rates: Array, resistances: Array, out: Array) -> None:
    """Add to `out` (time, target) the answer to powers that are joined by straight lines, or to one that lasts.

    All is at rest at the first time. The networks share their `rates`, and have the `resistances` (target, rate).
    """
    states, gains, ramps = np.zeros(len(rates)), np.empty(len(rates)), np.empty(len(rates))
    known, last = -1.0, len(powers) - 1
    for i in range(1, len(times)):
        step, before, now = times[i] - times[i - 1], powers[min(i - 1, last)] + _FLOOR, powers[min(i, last)] + _FLOOR
        if abs(step - known) > _SAME_STEP * step:
            for j in range(len(rates)):
                z = rates[j] * step
                gains[j] = -math.expm1(-z) if z < 40 else 1.0
                ramps[j], known = 1 - gains[j] / z if z > 1e-5 else z / 2, step
        for j in range(len(rates)):
            states[j] += gains[j] * (before - states[j]) + ramps[j] * (now - before)
        for target in range(len(resistances)):
            rise = 0.0
            for j in range(len(rates)):
                rise += resistances[target, j] * states[j]
            out[i, target] += rise
