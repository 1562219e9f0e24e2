"""Starting and resuming runs from Python."""

import atexit
import os
import shutil
import tempfile
from typing import Any

from dask.delayed import Delayed

from .engine import graph, session, tasks
from .engine.adaptation import next_mesh
from .engine.driver import Driver
from .engine.executors import Executor, InProcess, OnCluster
from .engine.goals import goals_of
from .engine.job import Job
from .errors import InputError
from .problem.definition import Problem
from .run import Run, open_run
from .store import layout
from .store.zarrstore import Store

Location = str | os.PathLike[str]


def executor_for(client: Any) -> Executor:
    if client is not None and not hasattr(client, "scheduler_info"):
        raise InputError(f"client must be a distributed.Client or None, not {client!r}")
    return InProcess() if client is None else OnCluster(client)


def _as_problem(problem: Problem | Location) -> Problem:
    return problem if isinstance(problem, Problem) else Problem.from_file(os.fspath(problem))


def solve(problem: Problem | Location, store: Location | None = None, client: Any = None, **options: Any) -> Run:
    """Solve a problem adaptively, or resume it if `store` holds it already.

    `problem` may also be a file or an example's name. `options` are keys of [method] and [stop]. Without
    a `store`, a temporary one lasts until Python exits; without a `client`, the work stays in this process.
    """
    problem, executor = _as_problem(problem).with_options(**options), executor_for(client)
    if store is None:
        store = tempfile.mkdtemp(prefix="heatbem-", suffix=".zarr")
        atexit.register(shutil.rmtree, store, ignore_errors=True)
    with session.started(problem, Store.at(store)) as (job, stop):
        Driver(job, executor, stop).run()
    return open_run(store, problem)


def step_graph(problem: Problem | Location, store: Location, step: int = 0) -> Delayed:
    """The whole Dask graph of one step, unevaluated, to look at. The step before must be finished in `store`."""
    problem, place = _as_problem(problem), Store.at(store)
    if step or not layout.is_unused(place):
        run = open_run(store, problem)
        root, before = run._root, run._figures(step - 1) if step else None
        model = session.checked_model(session.as_begun(problem, root))
        job = Job(place, model, root["parts"], root["h_h2_dofs"], goals_of(root))
    else:
        job, before = Job(place, session.checked_model(problem)), None
    mesh = graph.Task(tasks.make_mesh, (layout.step_path(step), step), [])
    planned = graph.plan(job, step, len(next_mesh(job, step)), job.wants_h_h2(before))
    return graph.graph(job, step, {f"{layout.step_path(step)}/mesh": mesh, **planned})
