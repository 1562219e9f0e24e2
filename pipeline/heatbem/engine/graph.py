"""One step as a Dask graph, with a task for each output that the store lacks."""

import logging
import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from dask.delayed import Delayed

from ..store.blocks import ENCODING
from ..store.layout import part_paths, step_path
from . import tasks
from .job import Job
from .process import prepare_process

log = logging.getLogger("heatbem")


class Task(NamedTuple):
    function: Callable[..., tasks.Output]
    arguments: tuple[Any, ...]
    needs: list[str]  # the outputs that it reads


def plan(job: Job, step: int, elements: int, h_h2: bool) -> dict[str, Task]:
    """Every output of a step after its mesh, by path."""
    base, fine = step_path(step), f"{step_path(step)}/h_h2"
    parts = job.count_parts(elements)
    planned = _solve_plan(base, parts, step_path(step - 1) if step else None)
    estimates = part_paths(base, "estimates", parts)
    for index, path in enumerate(estimates):
        planned[path] = Task(tasks.estimate, (base, index), [f"{base}/solution", *part_paths(base, "flux", parts)])
    planned[f"{base}/indicators"] = Task(
        tasks.collect_indicators, (base, step), estimates + planned[estimates[0]].needs
    )
    planned[f"{base}/marked"] = Task(tasks.mark, (base, step), [f"{base}/indicators"])
    if h_h2:
        planned[f"{fine}/mesh"] = Task(tasks.halve_mesh, (fine,), [f"{base}/mesh"])
        planned |= _solve_plan(fine, job.count_parts(elements * 2**job.model.physics.dim), base)
    return planned


def _solve_plan(base: str, parts: int, coarser: str | None) -> dict[str, Task]:
    flux, blocks, rhs = (part_paths(base, kind, parts) for kind in ("flux", "blocks", "rhs"))
    planned, mesh = {}, f"{base}/mesh"
    for index in range(parts):
        planned[flux[index]] = Task(tasks.project_flux, (base, index), [mesh])
        planned[blocks[index]] = Task(tasks.assemble_block, (base, index), [mesh])
        planned[rhs[index]] = Task(tasks.right_hand_side, (base, index), [mesh, *flux])
    planned[f"{base}/solution"] = Task(tasks.solve, (base, coarser), [mesh, *blocks, *rhs, f"{coarser}/solution"])
    return planned


def missing(job: Job, planned: dict[str, Task]) -> dict[str, Task]:
    """The planned outputs that are absent or damaged. Dropped blocks count only if their solve does."""
    store, lacking = job.store, {}
    for path, task in reversed(planned.items()):
        is_block, solution = task.function is tasks.assemble_block, f"{task.arguments[0]}/solution"
        if not store.exists(path):
            if not is_block or solution in lacking or store.exists(path.rpartition("/")[0]):
                lacking[path] = task
        elif damage := store.damage(path):
            log.warning("%s; recomputing it", damage)
            lacking[path] = task
        elif is_block and solution in lacking and store.attributes(path)["encoding"] != ENCODING:
            lacking[path] = task
    return lacking


def graph(job: Job, step: int, wanted: dict[str, Task]) -> Delayed:
    """Keys read (what-attempt, step[, part]) in Dask's dashboard."""
    keys = {}
    for path, task in wanted.items():
        name = ("h_h2_" if "/h_h2/" in path else "") + task.function.__name__
        keys[path] = (f"{name}-{job.attempt}", step, *(a for a in task.arguments if isinstance(a, int)))
    nodes: dict[Any, Any] = {
        keys[path]: (partial(_perform, job, path, task), *(keys[need] for need in task.needs if need in keys))
        for path, task in wanted.items()
    }
    last = f"step_{step}-{job.attempt}"
    return Delayed(last, nodes | {last: (_finished, *keys.values())})


def refinement(job: Job, step: int, max_dofs: int | None) -> Delayed:
    """The task that makes a step's mesh. It gives the mesh's size, and stores the mesh if that is allowed."""
    key = (f"refine-{job.attempt}", step)
    return Delayed(key, {key: (partial(_refine, job, step, max_dofs),)})


def _perform(job: Job, path: str, task: Task, *_after: None) -> None:
    prepare_process(job)
    begun = time.perf_counter()
    job.save(path, *task.function(job, *task.arguments), begun)


def _finished(*_after: None) -> None:
    """The graph's one output, which waits for all the others."""


def _refine(job: Job, step: int, max_dofs: int | None) -> dict[str, Any]:
    prepare_process(job)
    begun = time.perf_counter()
    variables, size = tasks.make_mesh(job, step_path(step), step)
    if size["dofs"] <= (max_dofs or size["dofs"]):
        job.save(f"{step_path(step)}/mesh", variables, size, begun)
    return size
