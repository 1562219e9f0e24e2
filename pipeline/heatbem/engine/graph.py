"""One step as a Dask graph, with a task for each kind of output. A task that has parts starts a team of them."""

import time
from collections.abc import Callable, Collection
from dataclasses import dataclass
from enum import Enum, auto
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from dask.delayed import Delayed

from heatbem_kernels.team import Team

from ..store.figures import Size
from ..store.layout import part_path, part_paths, step_path
from . import meshing, tasks
from .check import check
from .job import Job, new_attempt
from .members import Member
from .process import working
from .teams import together
from .writing import save_together


class Scope(Enum):
    SINGLE = auto()  # one thread makes one group
    TEAM = auto()  # a team makes one group
    PARTS = auto()  # a team makes a group for each part


class Task(NamedTuple):
    function: Callable[..., tasks.Output | None]
    arguments: tuple[Any, ...]  # after the job and the base, or the member
    needs: list[str]  # the outputs that it reads
    phase: str  # what it does, for the progress display
    scope: Scope = Scope.SINGLE
    cache_for: str | None = None  # the one output that needs it, if it may be dropped afterwards
    kept: Collection[str] = ()  # those of its groups that are not to be written again

    def groups(self, path: str, size: Size) -> list[str]:
        base, _, kind = path.rpartition("/")
        return part_paths(base, kind, size.parts) if self.scope == Scope.PARTS else [path]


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
        return {f"{self.base}/mesh": Task(meshing.make_mesh, (self.step,), [], "meshing")}

    def solve(self) -> Tasks:
        return _solving(self.base, step_path(self.step - 1) if self.step else None)

    def estimate(self) -> Tasks:
        estimates, needs = f"{self.base}/estimates", [f"{self.base}/solution", f"{self.base}/flux"]
        return {
            estimates: Task(tasks.estimate, (), needs, "estimating", Scope.PARTS),
            f"{self.base}/indicators": Task(tasks.collect_indicators, (self.step,), [estimates, *needs], "estimating"),
        }

    def mark(self) -> Tasks:
        return {f"{self.base}/marked": Task(tasks.mark, (self.step,), [f"{self.base}/indicators"], "marking")}

    def check(self) -> Tasks:
        """The check, for a step with which the run may end."""
        return {f"{self.base}/check": Task(check, (self.step,), [f"{self.base}/indicators"], "checking")}

    def halve(self) -> Tasks:
        """For the h - h/2 estimator, if that is wanted."""
        halving = Task(meshing.halve_mesh, (), [f"{self.base}/mesh"], "meshing")
        return {f"{self.base}/h_h2/mesh": halving} if self.h_h2 else {}

    def solve_halved(self) -> Tasks:
        return _solving(f"{self.base}/h_h2", self.base) if self.h_h2 else {}


def _solving(base: str, coarser: str | None) -> Tasks:
    mesh, flux, blocks, rhs, solution = (f"{base}/{kind}" for kind in ("mesh", "flux", "blocks", "rhs", "solution"))
    return {
        blocks: Task(tasks.assemble_block, (), [mesh], "assembling", Scope.PARTS, solution),
        flux: Task(tasks.project_flux, (), [mesh], "integrating the data", Scope.PARTS),
        rhs: Task(tasks.right_hand_side, (), [mesh, flux], "right-hand side", Scope.PARTS),
        solution: Task(tasks.solve, (coarser,), [mesh, blocks, rhs, f"{coarser}/solution"], "solving", Scope.TEAM),
    }


def graph(job: Job, step: int, wanted: Tasks) -> Delayed:
    """Keys read (what-attempt, step) in Dask's dashboard."""
    keys = {path: (f"{_name(path, task)}-{job.attempt}", step) for path, task in wanted.items()}
    nodes: dict[Any, Any] = {
        keys[path]: (partial(_perform, job, path, task), *(keys[need] for need in task.needs if need in keys))
        for path, task in wanted.items()
    }
    last = f"step_{step}-{new_attempt()}"
    return Delayed(last, nodes | {last: (_finished, *keys.values())})


def refinement(job: Job, step: int, max_dofs: float) -> Delayed:
    """The task that makes a step's mesh. It gives the mesh's size, and stores the mesh if that is allowed."""
    key = (f"refine-{job.attempt}", step)
    return Delayed(key, {key: (partial(_refine, job, step, max_dofs),)})


def checking(job: Job, paths: list[str], shares: int) -> Delayed:
    """It gives what is wrong with each of these groups, if anything."""
    name = f"check-{new_attempt()}"
    nodes: dict[Any, Any] = {(name, index): (partial(_damage, job, paths[index::shares]),) for index in range(shares)}
    return Delayed(name, nodes | {name: (_merged, *nodes)})


def _name(path: str, task: Task) -> str:
    return ("h_h2_" if "/h_h2/" in path else "") + task.function.__name__


def _perform(job: Job, path: str, task: Task, *_after: None) -> None:
    base, begun = path.rpartition("/")[0], time.perf_counter()
    with working(job, task.phase):
        if task.scope != Scope.SINGLE:
            size = job.size(base)
            together(
                job, _name(path, task), list(size.counts) or [1] * size.parts, partial(_as_member, job, path, task)
            )
        elif output := task.function(job, base, *task.arguments):
            job.save(path, *output, time.perf_counter() - begun)


def _as_member(job: Job, path: str, task: Task, team: Team, _lead: None) -> None:
    """Its seconds are those of the processor, since members take turns."""
    (base, _, kind), begun = path.rpartition("/"), time.thread_time()
    output = task.function(member := Member.of(job, base, team), *task.arguments)
    seconds, givers = time.thread_time() - begun, 1
    path = part_path(base, kind, team.rank) if task.scope == Scope.PARTS else path
    is_there = path in task.kept or (job.store.unchecked_attributes(path) or {}).get("attempt") == job.attempt
    if task.scope == Scope.TEAM:  # the first member alone gives a small solution
        seconds, givers, is_there = team.sum(np.array([seconds, bool(output), is_there])).tolist()
    if output and not is_there and not team.is_disbanded:
        variables, attributes = output[0], output[1] | {"division": job.size(base).division}
        if givers > 1:
            save_together(job, member.mesh, path, variables, attributes, seconds)
        else:
            job.save(path, variables, attributes, seconds, bool(task.cache_for))


def _finished(*_after: None) -> None:
    """The graph's one output, which waits for all the others."""


def _refine(job: Job, step: int, max_dofs: float) -> Size:
    with working(job, "meshing"):
        return meshing.sized(job, step, max_dofs)


def _damage(job: Job, paths: list[str]) -> dict[str, str | None]:
    return {path: job.store.damage(path) for path in paths}


def _merged(*found: dict[str, str | None]) -> dict[str, str | None]:
    return {path: damage for own in found for path, damage in own.items()}
