"""The temperature of one finished step and its error, anywhere, in the user's units."""

from collections.abc import Callable, Container
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from dask.system import CPU_COUNT

from heatbem_kernels.numerics.arrays import Array

from ..model.answer import Answer
from ..progress import Event, Progress
from ..tasks.process import compile_here, one_blas_thread
from .balance import Balance, Hottest, balance, checked_times, hottest_point, with_extremes

_CHUNK = 5000  # points


class TemperatureField:
    """It takes times (n,) and points (n, d), and gives NaN outside the domain, or outside given `bodies`."""

    def __init__(self, answer: Answer):
        self.model, self.answer = answer.model, answer
        compile_here(*self.model.kernels)

    def temperatures(self, times: Array, points: Array, bodies: Array | None = None) -> Array:
        return self.model.baseline + self._evaluated(self.answer.temperatures, times, points, bodies)

    def errors(self, times: Array, points: Array) -> Array:
        return self._evaluated(self.answer.errors, times, points, None)

    def fluxes(self, times: Array, points: Array, bodies: Array | None = None) -> Array:
        """Return (n, d): the heat flux -k ∇U."""
        return self._evaluated(self.answer.fluxes, times, points, bodies, points.shape[1:]) + 0.0

    def balance(self, times: object, extremes_of: Container[str] | None = None) -> Balance:
        """Return the report at these times, with the extremes of the bodies and entries that are named, or of all."""
        with Progress("summing up the heat"), one_blas_thread():
            return with_extremes(balance(self.answer, checked_times(self.model, times)), self.answer, extremes_of)

    def hottest(self) -> Hottest:
        with Progress("searching for the hottest point"), one_blas_thread():
            return hottest_point(self.answer)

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
