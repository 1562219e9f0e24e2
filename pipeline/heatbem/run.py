"""A run as its store shows it, finished or not. Looking at one never writes to it."""

import os
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from heatbem_kernels.arrays import Array

from .errors import InputError
from .store import layout
from .store.lock import hold
from .store.zarrstore import Store

if TYPE_CHECKING:
    from .engine.field import TemperatureField
    from .problem.definition import Problem
    from .problem.model import Model

# What needs numba, SciPy or Matplotlib is imported where it is used, so that looking at a run is quick.


def open_run(store: str | os.PathLike[str], problem: "Problem | None" = None) -> "Run":
    """Open a store. Pass its `problem` again if that has Python callables, which a store does not hold."""
    return Run(store, problem)


class Run:
    """Get one from `solve` or `open_run`. A `step` of None means the last finished one."""

    def __init__(self, store: str | os.PathLike[str], problem: "Problem | None" = None):
        self._store, self._problem = Store.at(store), problem
        self._root = layout.read_root(self._store)
        self._fields: dict[int, TemperatureField] = {}

    def __repr__(self) -> str:
        return f"<heatbem.Run at {self.store!r}: {len(self.steps)} finished step(s)>"

    @property
    def store(self) -> str:
        return self._store.url

    @property
    def steps(self) -> list[dict[str, Any]]:
        """The figures of each finished step."""
        summaries = (layout.summary(self._store, step) for step in layout.started_steps(self._store))
        names = (*layout.COLUMNS, "change", "iterations", "residual", "error")
        return [{name: figures.get(name) for name in names} for figures in summaries if figures]

    @property
    def stopped(self) -> str | None:
        """The limit that ended the run; None while it is running or interrupted."""
        return layout.read_root(self._store).get("stopped")

    def arrays(self, step: int | None = None) -> dict[str, Array]:
        """A finished step's elements (`time`, `corners`, `facet`), solution, indicators and `marked` set, checked."""
        path = layout.step_path(self._figures(step)["step"])
        return {
            **self._store.read(f"{path}/mesh", "time", "corners", "facet"),
            **self._store.read(f"{path}/solution"),
            **self._store.read(f"{path}/indicators"),
            "marked": self._store.read(f"{path}/marked")["element"],
        }

    def explain(self, step: int) -> dict[str, Any]:
        """One step, finished or not: its mesh, its blocks, its largest indicators and where the time went."""
        from .reports.inspection import explain

        return explain(self._store, step)

    def probe(self, t: Any, points: Any, step: int | None = None) -> Array:
        """Temperatures at `points` (..., d) and times `t`, broadcast together; NaN outside the domain."""
        return self._at(t, points, step, "temperatures")

    def error(self, t: Any, points: Any, step: int | None = None) -> Array:
        """The estimated errors of those temperatures."""
        return self._at(t, points, step, "errors")

    def _at(self, t: Any, points: Any, step: int | None, what: str) -> Array:
        dim = self._root["problem"]["geometry"]["dimension"]
        try:
            points = np.asarray(points, float)
            times, points = np.broadcast_arrays(
                np.asarray(t, float)[..., None], points.reshape(*points.shape[:-1], dim)
            )
        except (TypeError, ValueError):
            raise InputError(f"points must have the shape (..., {dim}), and t must broadcast against (...)") from None
        values = self._temperatures(times[..., 0].ravel(), points.reshape(-1, dim), step, what)
        if outside := int(np.isnan(values).sum()):
            warnings.warn(
                f"{outside} of {len(values)} points lie outside the domain or its time span: nan",
                stacklevel=3,
            )
        return values.reshape(points.shape[:-1])

    def plot(self, out: str | os.PathLike[str]) -> list[Path]:
        """Draw the convergence, the mesh, temperature maps and histories into a folder."""
        from .reports.plots import plot_run

        return plot_run(self, Path(out))

    def export(self, out: str | os.PathLike[str], times: Any = None) -> Path:
        """Write the temperature as a time series for ParaView; the file to open."""
        from .reports.export import export_run

        return export_run(self, Path(out), times)

    def resume(self, client: Any = None, **limits: Any) -> "Run":
        """Go on with the run. `limits` are keys of [stop], and extend a finished run."""
        from .api import executor_for
        from .engine import session
        from .engine.driver import Driver
        from .problem.options import Stop
        from .problem.values import section

        further = Stop.read(section(limits, Stop.__annotations__), self._root["problem"]["geometry"]["dimension"])
        executor = executor_for(client)
        with session.resumed(self._store, self._model, further) as (job, stop):
            Driver(job, executor, stop).run()
        return self

    def prune(self) -> int:
        """Drop the operator blocks of finished steps, keeping all results; the bytes freed."""
        with hold(self._store):
            return sum(layout.drop_blocks(self._store, figures["step"]) for figures in self.steps)

    def _figures(self, step: int | None) -> dict[str, Any]:
        finished = {figures["step"]: figures for figures in self.steps}
        if not finished:
            raise InputError(f"{self.store} has no finished step yet; wait for the run, or resume it")
        if step is not None and step not in finished:
            raise InputError(f"{self.store} has no finished step {step}; it has steps 0 to {max(finished)}")
        return finished[max(finished) if step is None else step]

    @cached_property
    def _model(self) -> "Model":
        from .engine import session

        return session.stored_model(self._store, self._root, self._problem)

    def _temperatures(self, times: Array, points: Array, step: int | None = None, what: str = "temperatures") -> Array:
        from dask.system import CPU_COUNT

        from .engine.field import TemperatureField
        from .engine.process import blas

        step = self._figures(step)["step"]
        with blas().limit(limits=1), ThreadPoolExecutor(CPU_COUNT) as pool:
            if step not in self._fields:
                self._fields = {step: TemperatureField(self._store, self._model, self._root["baseline"], step)}
            chunks = np.array_split(np.arange(len(times)), max(len(times) // 5000, CPU_COUNT))
            return np.concatenate(
                list(pool.map(lambda i: getattr(self._fields[step], what)(times[i], points[i]), chunks))
            )
