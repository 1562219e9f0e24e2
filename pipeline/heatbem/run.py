"""The public face of a run's results."""

import os
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from heatbem_kernels.numerics.arrays import Array

from .errors import InputError
from .reports.inspection import as_rows, explain
from .results.stored import Results
from .store import layout
from .store.lock import hold
from .store.zarrstore import Store

if TYPE_CHECKING:
    from .problem.definition import Problem

# What needs numba, SciPy or Matplotlib is imported where it is used, so that looking at a run is quick.


def open_run(store: str | os.PathLike[str], problem: "Problem | None" = None) -> "Run":
    """Open a store. Pass its `problem` again if that has Python callables, which a store does not hold."""
    run = Run(store, problem)
    for text in run._results.legacy_warnings:
        warnings.warn(text, stacklevel=2)
    return run


class Run:
    """Get one from `solve` or `open_run`. A `step` of None means the last finished one."""

    def __init__(self, store: str | os.PathLike[str], problem: "Problem | None" = None):
        self._results = Results(Store.at(store), problem)

    def __repr__(self) -> str:
        return f"<heatbem.Run at {self.store!r}: {len(self.steps)} finished step(s)>"

    @property
    def store(self) -> str:
        return self._results.store.url

    @property
    def steps(self) -> list[dict[str, Any]]:
        """The figures of each finished step."""
        return as_rows(self._results.steps)

    @property
    def stopped(self) -> str | None:
        """The limit that ended the run; None while it is running or interrupted."""
        return self._results.root.get("stopped")

    @property
    def warnings(self) -> list[str]:
        """What the error bar does not cover, and whether an earlier release may have got the result wrong."""
        return self._results.warnings

    def arrays(self, step: int | None = None) -> dict[str, Array]:
        """Return a finished step's elements (`time`, `corners`, `facet`), solution, indicators and `marked` set."""
        return self._results.arrays(step)

    def explain(self, step: int) -> dict[str, Any]:
        """Describe one step, finished or not: its mesh, its blocks, its largest indicators and where the time went."""
        return explain(self._results.store, step)

    def probe(self, t: Any, points: Any, step: int | None = None) -> Array:
        """Return the temperatures at `points` (..., d) and times `t`, broadcast together; NaN outside the domain.

        In a steady state, `t` is ignored and may be None.
        """
        shape, *places = _flattened(t, points, self._results.dimension)
        return _noting_outside(self._results.field(step).temperatures(*places)).reshape(shape)

    def error(self, t: Any, points: Any, step: int | None = None) -> Array:
        """Return the estimated errors of those temperatures."""
        shape, *places = _flattened(t, points, self._results.dimension)
        return _noting_outside(self._results.field(step).errors(*places)).reshape(shape)

    def flux(self, t: Any, points: Any, step: int | None = None) -> Array:
        """Return the heat flux -k ∇U there, with the shape (..., d)."""
        shape, *places = _flattened(t, points, self._results.dimension)
        return _noting_outside(self._results.field(step).fluxes(*places)).reshape(*shape, self._results.dimension)

    def report(self, times: Any = None, html: str | os.PathLike[str] | None = None) -> list[dict[str, Any]]:
        """Return the heat flows, the temperatures and the energy balance at `times`, by default at the end.

        Each row has `t`, `name`, `quantity` and `value`. A value that is infinite or undefined is None, and a warning
        says why; the heats of a steady state are None without one. With `html`, a page that holds all this and the
        temperature is written to that file.
        """
        found = self._results.field().balance(times)
        for text in found.notes:
            warnings.warn(text, stacklevel=2)
        if html is not None:
            from .reports.page import write_page

            write_page(self._results, found, Path(html))
        return found.rows()

    def plot(self, out: str | os.PathLike[str]) -> list[Path]:
        """Draw the convergence, the mesh, temperature maps and histories into a folder."""
        from .reports.plots import plot_run

        return plot_run(self._results, Path(out))

    def export(self, out: str | os.PathLike[str], times: Any = None) -> Path:
        """Write the temperature as a time series for ParaView; the file to open."""
        from .reports.export import export_run

        return export_run(self._results, Path(out), times)

    def resume(self, client: Any = None, **limits: Any) -> "Run":
        """Go on with the run. `limits` are keys of [stop], and extend a finished run."""
        from . import session
        from .engine import driver

        driver.run(session.resumed(self._results.solver, limits), client)
        self._results.forget_fields()
        return self

    def prune(self) -> int:
        """Drop the operator blocks of finished steps, keeping all results; the bytes freed."""
        with hold(self._results.store) as store:
            return sum(layout.drop_blocks(store, figures.step) for figures in self._results.steps)


def _flattened(t: Any, points: Any, dim: int) -> tuple[tuple[int, ...], Array, Array]:
    """Return the shape of the answer, and a row of times and points for each of its entries."""
    try:
        points = np.asarray(points, float)
        times, points = np.broadcast_arrays(np.asarray(t, float)[..., None], points.reshape(*points.shape[:-1], dim))
    except (TypeError, ValueError):
        raise InputError(f"points must have the shape (..., {dim}), and t must broadcast against (...)") from None
    return points.shape[:-1], times[..., 0].ravel(), points.reshape(-1, dim)


def _noting_outside(values: Array) -> Array:
    if outside := int(np.isnan(values).any(axis=tuple(range(1, values.ndim))).sum()):
        warnings.warn(f"{outside} of {len(values)} points lie outside the domain or its time span: nan", stacklevel=3)
    return values
