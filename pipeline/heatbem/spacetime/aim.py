"""Where a step's accuracy is asked, and how much of each element's error arrives there."""

from typing import NamedTuple

import numpy as np

from heatbem_kernels import factors
from heatbem_kernels.adaptivity.forecast import Forecast
from heatbem_kernels.adaptivity.influence import Functions, influence
from heatbem_kernels.discretisation.mesh import Mesh
from heatbem_kernels.numerics.arrays import Array

from ..model.jumps import Discontinuities
from .scheme import SpaceTimeModel
from .step_data import SpaceTimeJob


def functions_of(model: SpaceTimeModel) -> Functions:
    """Return what the model of fading errors needs to know of the polynomials on the elements."""
    return Functions(model.shapes.space.degree, model.jumps)


class Aim(NamedTuple):
    """Where the accuracy is asked."""

    points: tuple[Array, Array] | None  # times and places; None for everywhere,
    spared: Discontinuities  # but just after and around these
    functions: Functions

    @staticmethod
    def of(job: SpaceTimeJob, step: int) -> "Aim":
        """Return the aim of a step. A goal that watches anything is met everywhere."""
        return Aim(
            None if job.goal(step).is_watching else job.asked(step), job.model.discontinuities, functions_of(job.model)
        )

    def excess(self, mesh: Mesh, forecast: Forecast, allowances: Array) -> Array:
        """Return (element, 2): the error that each direction of each element causes there, over what is allowed."""
        if self.points is not None:
            return influence(mesh, forecast, self.functions, *self.points, allowances).sent
        errors = np.maximum(forecast.errors, np.outer(forecast.at_start, [factors.JUMP_SHARE, 0])) + forecast.from_data
        return errors * self.spared.fading(mesh) / allowances[0]

    def strongest(self, mesh: Mesh, forecast: Forecast) -> Array:
        """Return (place,): the largest error that one element causes."""
        if self.points is not None:
            return influence(mesh, forecast, self.functions, *self.points).strongest
        return self.excess(mesh, forecast, np.ones(1)).max()[None]
