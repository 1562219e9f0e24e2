"""How many facets stand for a circle or a sphere, and the error that they leave.

A run to an accuracy begins with few. If their error is too large, the next step begins anew with more.
"""

import math

import numpy as np

from heatbem_kernels.arrays import Array
from heatbem_kernels.equation import Temperature

from ..problem.geometry import MOST_SIDES
from ..problem.model import Model
from ..store.layout import step_path
from .job import Job

_WITHOUT_ACCURACY = {2: 64, 3: 24}  # sides, by the dimension
_TOLERATED, _AIM = 0.5, 0.35  # shares of the accuracy
_NEAR, _FAR = 0.4, 0.1


def sides_for(job: Job, step: int) -> int:
    geometry, goal = job.model.physics.geometry, job.goal(step)
    if not geometry.rounds:
        return 0
    if step == 0:
        return geometry.sides if goal.accuracy or goal.share else max(geometry.sides, _WITHOUT_ACCURACY[geometry.dim])
    before = job.store.attributes(f"{step_path(step - 1)}/indicators")
    sides, asked = job.size(step_path(step - 1)).sides, goal.in_degrees(before["range"])
    if not asked or before["facet_error"] <= _TOLERATED * asked:
        return sides
    enough = 4 * math.ceil(sides * math.sqrt(before["facet_error"] / (_AIM * asked)) / 4)
    return max(min(enough, MOST_SIDES[geometry.dim]), sides)


def facet_errors(model: Model, temperature: Temperature, span: float, points: Array | None) -> Array:
    """(place,): at scaled points, or the largest anywhere. `span` is the range of the temperature.

    A facet lies up to radius · angle² / 3 off the true shape, so it is about that times the temperature's gradient.
    """
    errors, mesh = np.zeros(1 if points is None else len(points)), temperature.mesh
    for shape in model.physics.geometry.rounds:
        mine = np.flatnonzero(np.isin(mesh.forest.facet[mesh.simplex], shape.facets))
        along = np.ptp(temperature.u[mine], axis=2).max(axis=1) / mesh.diameters[mine]
        slope = np.hypot(abs(temperature.flux[mine]).max(axis=(1, 2)), along).max()
        ripple = 1.0 if points is None else shape.ripple(model.unscaled(points))
        size = shape.angle**2 * min(span, slope * shape.radius / model.length)
        errors = np.maximum(errors, size * (_FAR + (_NEAR - _FAR) * ripple))
    return errors
