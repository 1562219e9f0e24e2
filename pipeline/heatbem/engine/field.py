"""The temperature of one finished step and its error, anywhere, in the user's units."""

import logging
from collections.abc import Callable

import numpy as np

from heatbem_kernels.arrays import Array
from heatbem_kernels.warmup import compile_kernels, is_compiled

from ..problem.model import Model
from ..store.layout import step_path
from ..store.zarrstore import Store
from .executors import COMPILING
from .job import Job
from .solution import StepSolution

log = logging.getLogger("heatbem")


class TemperatureField:
    def __init__(self, store: Store, model: Model, baseline: float, step: int):
        self.model, self.baseline, self.solution = model, baseline, StepSolution(Job(store, model), step_path(step))
        if not is_compiled():
            log.warning(COMPILING)
        compile_kernels()

    def temperatures(self, times: Array, points: Array) -> Array:
        return self.baseline + self._inside(self.solution.temperature, times, points)

    def errors(self, times: Array, points: Array) -> Array:
        return self._inside(self.solution.errors_at, times, points)

    def _inside(self, function: Callable[[Array, Array], Array], times: Array, points: Array) -> Array:
        values, (inside, *scaled) = np.full(len(times), np.nan), self.model.located(times, points)
        if len(inside):
            values[inside] = function(*scaled)
        return values
