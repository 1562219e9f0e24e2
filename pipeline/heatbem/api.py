"""Starting runs from Python."""

import atexit
import os
import shutil
import tempfile
from typing import Any

from dask.delayed import Delayed

from .engine import driver, graph, session, tasks
from .engine.job import Job
from .problem.definition import Problem
from .results.stored import Results
from .run import Run
from .store import layout
from .store.figures import Size
from .store.zarrstore import Store

Location = str | os.PathLike[str]


def _as_problem(problem: Problem | Location) -> Problem:
    return problem if isinstance(problem, Problem) else Problem.from_file(os.fspath(problem))


def solve(problem: Problem | Location, store: Location | None = None, client: Any = None, **options: Any) -> Run:
    """Solve a problem adaptively, or resume it if `store` holds it already.

    `problem` may also be a file or an example's name. `options` are keys of [method] and [stop]. Without
    a `store`, a temporary one lasts until Python exits; without a `client`, the work stays in this process.
    """
    problem = _as_problem(problem).with_options(**options)
    if store is None:
        store = tempfile.mkdtemp(prefix="heatbem-", suffix=".zarr")
        atexit.register(shutil.rmtree, store, ignore_errors=True)
    driver.run(session.started(problem, Store.at(store)), client)
    return Run(store, problem)


def step_graph(problem: Problem | Location, store: Location, step: int = 0) -> Delayed:
    """The whole Dask graph of one step, unevaluated, to look at. The step before must be finished in `store`."""
    problem, place = _as_problem(problem), Store.at(store)
    if step or not layout.is_unused(place):
        results = Results(place)
        before = results.figures(step - 1) if step else None
        job = session.job_of(place, results.root, session.checked_model(session.as_begun(problem, results.root)))
    else:
        job, before = Job(place, session.checked_model(problem)), None
    size = Size.of(tasks.make_mesh(job, layout.step_path(step), step)[1])
    plan = graph.Plan(job.faceted(size.sides), step, size, job.wants_h_h2(before))
    return graph.graph(
        plan.job, step, plan.refine() | plan.solve() | plan.estimate() | plan.mark() | plan.solve_halved()
    )
