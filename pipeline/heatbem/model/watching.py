"""The heat flows that a goal watches. Their errors count as temperatures: as the same share of the range."""

import numpy as np

from heatbem_kernels.numerics.arrays import evenly_by_rank

from .answer import Answer
from .goals import Goal

_TIMES = 24
_NOTHING = 1e-2  # of the largest flow through any entry: a smaller one is held to the accuracy of that share


def worst_flow(answer: Answer, goal: Goal) -> tuple[float, str]:
    """Return the largest error of a watched heat flow, and what it is in words.

    A flow that is given has no error. One that is infinite is left out, and so are the instants just after a jump.
    """
    model, spared = answer.model, answer.model.discontinuities
    entries = [
        index
        for index in goal.entries
        if (entry := model.physics.boundary[index]).is_computed and not spared.is_met_by_another(entry.facets)
    ]
    if not entries:
        return 0.0, ""
    times = np.append(answer.instants[spared.waits(answer.instants, model.end_time) == 0], model.end_time)
    flows, errors = answer.heat_flows(evenly_by_rank(times, _TIMES))[:2]
    largest = np.maximum(abs(flows[:, entries]).max(axis=0), _NOTHING * abs(flows).max() + 1e-300)
    shares = errors[:, entries].max(axis=0) / largest
    name = model.physics.boundary[entries[shares.argmax()]].name
    return float(shares.max() * answer.range), f"the heat flow through {name!r} is uncertain by {shares.max():.2%}"
