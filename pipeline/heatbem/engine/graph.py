"""One step as a Dask graph, with a task for each output."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

from dask.delayed import Delayed

from ..store.figures import Size
from ..store.layout import part_paths, step_path
from . import tasks
from .job import Job
from .process import working


class Task(NamedTuple):
    function: Callable[..., tasks.Output]
    arguments: tuple[Any, ...]
    needs: list[str]  # the outputs that it reads
    phase: str  # what it does, for the progress display
    cache_for: str | None = None  # the one output that needs it, if it may be dropped afterwards


Tasks = dict[str, Task]
"""By the path of the output."""


@dataclass(frozen=True)
class Plan:
    """The tasks of a step on a mesh of this size."""

    job: Job
    step: int
    size: Size
    h_h2: bool

    @property
    def base(self) -> str:
        return step_path(self.step)

    def refine(self) -> Tasks:
        return {f"{self.base}/mesh": Task(tasks.make_mesh, (self.base, self.step), [], "meshing")}

    def solve(self) -> Tasks:
        return _solving(
            self.base, self.size.parts, len(self.size.blocks), step_path(self.step - 1) if self.step else None
        )

    def estimate(self) -> Tasks:
        base, parts = self.base, self.size.parts
        needs = [f"{base}/solution", *part_paths(base, "flux", parts)]
        planned = {
            path: Task(tasks.estimate, (base, index), needs, "estimating")
            for index, path in enumerate(part_paths(base, "estimates", parts))
        }
        total = Task(tasks.collect_indicators, (base, self.step), [*planned, *needs], "estimating")
        return planned | {f"{base}/indicators": total}

    def mark(self) -> Tasks:
        return {f"{self.base}/marked": Task(tasks.mark, (self.base, self.step), [f"{self.base}/indicators"], "marking")}

    def solve_halved(self) -> Tasks:
        """For the h - h/2 estimator, if that is wanted."""
        if not self.h_h2:
            return {}
        fine, physics = f"{self.base}/h_h2", self.job.model.physics
        counts = [count * 2 ** (physics.dim - physics.steady) for count, _ in self.size.by_body]
        parts, blocks = self.job.count_parts(sum(counts)), sum(map(self.job.count_parts, counts))
        halving = Task(tasks.halve_mesh, (fine,), [f"{self.base}/mesh"], "meshing")
        return {f"{fine}/mesh": halving} | _solving(fine, parts, blocks, self.base)


def _solving(base: str, parts: int, count: int, coarser: str | None) -> Tasks:
    flux, blocks, rhs = (part_paths(base, *kind) for kind in (("flux", parts), ("blocks", count), ("rhs", parts)))
    planned, mesh, solution = {}, f"{base}/mesh", f"{base}/solution"
    for index in range(count):
        planned[blocks[index]] = Task(tasks.assemble_block, (base, index), [mesh], "assembling", solution)
    for index in range(parts):
        planned[flux[index]] = Task(tasks.project_flux, (base, index), [mesh], "integrating the data")
        planned[rhs[index]] = Task(tasks.right_hand_side, (base, index), [mesh, *flux], "right-hand side")
    planned[solution] = Task(tasks.solve, (base, coarser), [mesh, *blocks, *rhs, f"{coarser}/solution"], "solving")
    return planned


def graph(job: Job, step: int, wanted: Tasks) -> Delayed:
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


def refinement(job: Job, step: int, max_dofs: float) -> Delayed:
    """The task that makes a step's mesh. It gives the mesh's size, and stores the mesh if that is allowed."""
    key = (f"refine-{job.attempt}", step)
    return Delayed(key, {key: (partial(_refine, job, step, max_dofs),)})


def _perform(job: Job, path: str, task: Task, *_after: None) -> None:
    with working(job, task.phase):
        begun = time.perf_counter()
        job.save(path, *task.function(job, *task.arguments), begun, is_cache=bool(task.cache_for))


def _finished(*_after: None) -> None:
    """The graph's one output, which waits for all the others."""


def _refine(job: Job, step: int, max_dofs: float) -> Size:
    with working(job, "meshing"):
        begun = time.perf_counter()
        variables, attributes = tasks.make_mesh(job, step_path(step), step)
        if (size := Size.of(attributes)).dofs <= max_dofs:
            job.save(f"{step_path(step)}/mesh", variables, attributes, begun)
        return size
