"""The temperature of one finished step and its error, anywhere, in the user's units."""

from collections.abc import Callable, Container
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from dask.system import CPU_COUNT

from heatbem_kernels.fields.gradient import element_at, on_boundary
from heatbem_kernels.geometry.locate import on_surface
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

    def on_surface(self, times: Array, points: Array, bodies: Array) -> Array:
        """Return (2, time, point): the temperature and the magnitude of the heat flux at points on these bodies.

        They are the elements' own. That is a little less accurate than a probe, and much quicker.
        """
        model, found = self.model, np.empty((2, len(times), len(points)))
        instants = np.full(len(times), model.end_time) if model.physics.steady else times / model.time_unit
        for solid in (model.solids[body] for body in np.unique(bodies)):
            own, mine = self.answer.on_elements.bodies[solid.index], bodies == solid.index
            feet = on_surface(own.boundary, solid.own(model.scaled(points[mine])))
            for row, time in enumerate(instants * model.media.diffusivities[solid.index] * (1 - 1e-14)):
                at = np.full(len(feet), time), feet
                trace, gradient = on_boundary(own, element_at(own.mesh, *at), *at)
                flux = solid.body.conductivity / model.length * np.linalg.norm(solid.common(gradient), axis=1)
                found[:, row, mine] = model.baseline + own.equation.transform.temperature(trace), flux
        return found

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
