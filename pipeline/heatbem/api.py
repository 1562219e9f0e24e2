"""Starting runs from Python."""

import atexit
import math
import os
import shutil
import tempfile
from collections.abc import Iterable, Mapping
from typing import Any

from dask.delayed import Delayed

from heatbem_kernels.discretisation.mesh import Mesh

from .engine import driver, graph, meshing, session
from .engine.division import divided
from .engine.job import Job
from .engine.plan import Plan, refinement
from .errors import InputError
from .problem.definition import Problem
from .results.stored import Results
from .run import Run
from .store import layout
from .store.figures import Size
from .store.zarrstore import Store
from .sweeping import sweep_rows

Location = str | os.PathLike[str]


def _as_problem(problem: Problem | Location, options: dict[str, Any]) -> Problem:
    problem = problem if isinstance(problem, Problem) else Problem.from_file(os.fspath(problem))
    parameters = options.pop("parameters", None)
    if not isinstance(parameters or {}, Mapping):
        raise InputError(f"parameters must be a dict of names and numbers, not {parameters!r}")
    return problem.with_parameters(**{str(name): parameters[name] for name in parameters or {}}).with_options(**options)


def _temporary(suffix: str = "") -> str:
    atexit.register(shutil.rmtree, folder := tempfile.mkdtemp(prefix="heatbem-", suffix=suffix), ignore_errors=True)
    return folder


def solve(problem: Problem | Location, store: Location | None = None, client: Any = None, **options: Any) -> Run:
    """Solve a problem adaptively, or resume it if `store` holds it already.

    `problem` may also be a file or an example's name. `options` are keys of [method] and [stop], or `parameters`.
    Without a `store`, a temporary one lasts until Python exits; without a `client`, the work stays in this process.
    """
    problem, store = _as_problem(problem, options), _temporary(".zarr") if store is None else store
    driver.run(session.started(problem, Store.at(store)), client)
    return Run(store, problem)


def sweep(
    problem: Problem | Location, values: Mapping[str, Iterable[Any]], out: Location | None = None, client: Any = None,
    **options: Any,
) -> list[dict[str, Any]]:  # fmt: skip
    """Solve a problem for every combination of these `values` of its parameters; a row of results for each.

    The folder `out` gets a store for each run, and the rows as table.csv. The same call resumes. A run that fails says
    why in its row's `failure`.
    """
    return sweep_rows(_as_problem(problem, options), values, Store.at(_temporary() if out is None else out), client)


def step_graph(problem: Problem | Location, store: Location, step: int = 0) -> Delayed:
    """The whole Dask graph of one step, unevaluated, to look at. The step before must be finished in `store`."""
    problem, place = _as_problem(problem, {}), Store.at(store)
    if step or not layout.is_unused(place):
        results = Results(place)
        before = results.figures(step - 1) if step else None
        job = session.job_of(place, results.root, session.checked_model(session.as_begun(problem, results.root)))
    else:
        job, before = Job(place, session.checked_model(problem)), None
    job, mesh = meshing.drafted(job, step)

    def size_of(mesh: Mesh, reference: bool) -> Size:
        return meshing.size_of(job, layout.step_path(step), divided(mesh, job.model, job.parts), reference)

    plan = Plan(job, step, size_of(mesh, job.wants_reference(step)), job.wants_h_h2(before))
    tasks = [refinement(step, math.inf), *plan.solve(), *plan.estimate(), *plan.mark()]
    if plan.h_h2:
        tasks += plan.halve() + plan.solve_halved(size_of(mesh.halved(), reference=False))
    job.forget()
    return graph.graph(job, step, tasks)
