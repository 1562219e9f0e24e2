"""The temperature of one finished step and its error, anywhere, in the user's units."""

import logging
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
from dask.system import CPU_COUNT

from heatbem_kernels.arrays import Array
from heatbem_kernels.gradient import gradient
from heatbem_kernels.warmup import compile_kernels, is_compiled

from ..engine.executors import COMPILING
from ..engine.job import Job
from ..engine.process import failures_named, one_blas_thread
from ..engine.solution import StepSolution
from ..problem.model import Model
from ..progress import Event, Progress
from ..store.layout import step_path
from ..store.zarrstore import Store

log = logging.getLogger("heatbem")
_CHUNK = 5000  # points


class TemperatureField:
    """It takes times (n,) and points (n, d), and gives NaN outside the domain."""

    def __init__(self, store: Store, model: Model, step: int):
        job = Job(store, model).at(step_path(step))
        self.model, self.solution = job.model, StepSolution(job, step_path(step))
        if not is_compiled():
            log.warning(COMPILING)
            with Progress("compiling"), failures_named("compiling"):
                compile_kernels()

    def temperatures(self, times: Array, points: Array) -> Array:
        return self.model.baseline + self._evaluated(self.solution.temperatures_at, times, points)

    def errors(self, times: Array, points: Array) -> Array:
        return self._evaluated(self.solution.errors_at, times, points)

    def fluxes(self, times: Array, points: Array) -> Array:
        """(n, d): -k ∇U."""
        slopes = self._evaluated(partial(gradient, self.solution.temperature), times, points, points.shape[1:])
        return -self.model.physics.conductivity / self.model.length * slopes + 0.0

    def _evaluated(
        self, function: Callable[[Array, Array], Array], times: Array, points: Array, shape: tuple[int, ...] = ()
    ) -> Array:
        values = np.full((len(times), *shape), np.nan)
        chunks = np.array_split(np.arange(len(times)), max(len(times) // _CHUNK, CPU_COUNT))

        def fill(chunk: Array) -> None:
            inside, *scaled = self.model.located(times[chunk], points[chunk])
            if len(inside):
                values[chunk[inside]] = function(*scaled)
            progress.note(Event(finished=True))

        with (
            Progress(f"evaluating at {len(times):,} points", len(chunks)) as progress,
            one_blas_thread(),
            ThreadPoolExecutor(CPU_COUNT) as pool,
        ):
            list(pool.map(fill, chunks))
        return values
