"""Starting runs from Python."""

import atexit
import math
import os
import shutil
import tempfile
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from dask.delayed import Delayed

from . import session
from .engine import driver
from .errors import InputError
from .problem.definition import Problem
from .results.stored import Results
from .run import Run
from .store import layout
from .store.zarrstore import Store
from .sweeping import sweep_rows
from .tasks import graph

if TYPE_CHECKING:
    from .impedances.thermal_model import ThermalModel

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


def thermal_model(
    problem: Problem | Location, store: Location | None = None, client: Any = None, accuracy: float | None = None,
    earliest: float | None = None, **options: Any,
) -> "ThermalModel":  # fmt: skip
    """Return the impedances between the bodies and entries that have a `power`, and from those to `watch` and `points`.

    The `accuracy` is a share of each source's own impedance, by default 0.01. It holds from the `earliest` time, by
    default six decades before end_time, to the steady state. The other arguments are those of `solve`. The same call
    resumes, and opens a finished model without solving; so does its store in the place of the `problem`.
    """
    from .impedances.per_watt import per_watt
    from .impedances.thermal_model import ThermalModel, opened

    if not isinstance(problem, Problem) and store is None and Store.at(problem).exists(""):
        if given := [name for name, value in options.items() if value]:
            raise InputError(f"a model's store only opens; for other {given[0]}, give the problem file and this store")
        return opened(problem, accuracy, earliest)
    derived = per_watt(_as_problem(problem, options), accuracy, earliest)
    store = _temporary(".zarr") if store is None else store
    driver.run(session.started(derived, Store.at(store)), client)
    return ThermalModel(store)


def step_graph(problem: Problem | Location, store: Location, step: int = 0) -> Delayed:
    """Return the Dask graph of one step, unevaluated, to look at. The step before must be finished in `store`.

    It has the tasks that a run performs. The driver submits those that make a mesh first, to learn the number of parts.
    """
    problem, place = _as_problem(problem, {}), Store.at(store)
    before = Results(place).figures(step - 1) if step else None
    if layout.is_unused(place):  # the run's goals go into a store, and the user's is to stay as it is
        with session.started(problem, Store.at(_temporary(".zarr"))) as (solver, _):
            pass
    else:
        solver = session.continuing_solver(problem, place)
    plan = solver.draft(step, before)
    tasks = [solver.refine(step, math.inf), *plan.prepare(), *solver.tasks(plan)]
    return graph.graph(replace(plan.job, store=place), step, tasks)
