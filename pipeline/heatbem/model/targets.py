"""The sources and the targets of a matrix of impedances, and the times at which it is found."""

import math
from typing import Literal, NamedTuple

import numpy as np

from heatbem_kernels.numerics.arrays import Array

from ..problem.physics import Physics
from .goals import Goal

_PER_DECADE = 8


class Target(NamedTuple):
    """The mean temperature of a body or of a boundary entry, or the temperature at a point."""

    name: str
    kind: Literal["body", "entry", "point"]
    number: int  # among those of its kind


def sources_of(physics: Physics) -> list[Target]:
    """Return the bodies and the entries that have a `power`."""
    bodies = [(index, body) for index, body in enumerate(physics.bodies) if body.source and body.source.measure]
    entries = [(index, own) for index, own in enumerate(physics.boundary) if any(d.measure for d in own.data.values())]
    return [Target(own.name, "body", index) for index, own in bodies] + [
        Target(own.name, "entry", index) for index, own in entries
    ]


def targets_of(physics: Physics, goal: Goal, points: int) -> list[Target]:
    """Return the sources, then what else the goal watches, and then its points."""
    watched = [Target(physics.bodies[index].name, "body", index) for index in goal.bodies]
    watched += [Target(physics.boundary[index].name, "entry", index) for index in goal.entries]
    at_points = [Target(f"point-{index}", "point", index) for index in range(points)]
    return list(dict.fromkeys([*sources_of(physics), *watched, *at_points]))


def impedance_times(physics: Physics, goal: Goal) -> Array:
    """Return the times in the user's units. They end with infinity if there is a steady state."""
    assert physics.impedances and physics.end_time and goal.earliest
    count = math.ceil(_PER_DECADE * math.log10(physics.end_time / goal.earliest)) + 1
    return np.append(np.geomspace(goal.earliest, physics.end_time, count), [np.inf] * physics.impedances.settles)
