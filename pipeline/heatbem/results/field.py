"""The temperature of one finished step and its error, anywhere, in the user's units."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
from dask.system import CPU_COUNT

from heatbem_kernels.fields.gradient import gradient
from heatbem_kernels.fields.temperature import Temperature
from heatbem_kernels.numerics.arrays import Array

from ..engine.job import Job
from ..engine.process import compile_here, one_blas_thread
from ..engine.solution import StepSolution
from ..model.model import Model
from ..progress import Event, Progress
from ..store.layout import step_path
from ..store.zarrstore import Store
from .balance import Balance, balance, checked_times

_CHUNK = 5000  # points


class TemperatureField:
    """It takes times (n,) and points (n, d), and gives NaN outside the domain, or outside given `bodies`."""

    def __init__(self, store: Store, model: Model, step: int):
        job = Job(store, model).at(step_path(step))
        self.model, self.solution = job.model, StepSolution.estimated(job, step_path(step))
        compile_here(model.physics.dim)

    def temperatures(self, times: Array, points: Array, bodies: Array | None = None) -> Array:
        return self.model.baseline + self._evaluated(self.solution.temperatures_at, times, points, bodies)

    def errors(self, times: Array, points: Array) -> Array:
        return self._evaluated(self.solution.errors_at, times, points, None)

    def fluxes(self, times: Array, points: Array, bodies: Array | None = None) -> Array:
        """(n, d): -k ∇U."""

        def flux(own: Temperature, times: Array, points: Array) -> Array:
            return -self.model.conductivities[own.mesh.facets[0]] / self.model.length * gradient(own, times, points)

        everywhere = partial(self.solution.temperature.each, flux, shape=points.shape[1:])
        return self._evaluated(everywhere, times, points, bodies, points.shape[1:]) + 0.0

    def balance(self, times: object) -> Balance:
        with Progress("summing up the heat"), one_blas_thread():
            return balance(self.solution, checked_times(self.model, times))

    def _evaluated(
        self,
        function: Callable[[Array, Array], Array],
        times: Array,
        points: Array,
        bodies: Array | None,
        shape: tuple[int, ...] = (),
    ) -> Array:
        values = np.full((len(times), *shape), np.nan)
        chunks = np.array_split(np.arange(len(times)), max(len(times) // _CHUNK, CPU_COUNT))

        def fill(chunk: Array) -> None:
            inside, *scaled = self.model.located(times[chunk], points[chunk], None if bodies is None else bodies[chunk])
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
