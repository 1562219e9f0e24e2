"""Tasks, and the Dask graph that runs them.

A task either stores its result as a group of the store, or hands it to other tasks along the graph's edges. Only the
first kind is ever asked for: the graph of some outputs holds their tasks, and whatever those need handed to them.
"""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

from dask.delayed import Delayed

from ..store.layout import part_path
from ..store.zarrstore import Store, Variables
from .job import Job, new_attempt
from .process import cancellation, this_worker, working


class Group(NamedTuple):
    """What a task stores."""

    variables: Variables
    attributes: dict[str, Any]
    stays: bool = False  # whether it also stays in memory for a task of this process to take


@dataclass(frozen=True)
class Task:
    """One node of a step's graph. Its `function` takes the job, and then the results of the `inputs`."""

    name: str  # which the dashboard shows
    phase: str  # what it does, in the words of the progress display
    function: Callable[..., Any]
    inputs: Sequence["Task | list[Task]"] = ()
    after: Sequence[str] = ()  # the groups that it reads from the store
    number: int | None = None  # of its part or patch
    output: str | None = None  # the group that it stores, if any
    stamp: dict[str, Any] = field(default_factory=dict)  # attributes without which a stored output is not to be used
    is_cache: bool = False  # whether that output may be dropped once the tasks that read it are done


@dataclass(frozen=True)
class TaskMaker:
    """Makes the tasks of one phase that work within the group `base`."""

    base: str
    phase: str
    prefix: str = ""  # of their names
    stamp: dict[str, Any] = field(default_factory=dict)  # of the outputs of parts

    def task(
        self, function: Callable[..., Any], *inputs: Task | list[Task], after: Sequence[str] = (), **keywords: Any
    ) -> Task:
        """Return the task that calls `function(job, base, *results of the inputs, **keywords)`."""
        bound, number = partial(_call, function, self.base, keywords), keywords.get("part", keywords.get("patch"))
        return Task(self.prefix + function.__name__, self.phase, bound, inputs, after, number)

    def stored(self, kind: str, task: Task, is_cache: bool = False) -> Task:
        """Let a task store its result: as the group of this `kind`, or as its part's group within that."""
        if task.number is None:
            return replace(task, output=f"{self.base}/{kind}")
        return replace(task, output=part_path(self.base, kind, task.number), stamp=self.stamp, is_cache=is_cache)


def _call(function: Callable[..., Any], base: str, keywords: dict[str, Any], job: Job, *inputs: Any) -> Any:
    return function(job, base, *inputs, **keywords)


def graph(job: Job, step: int, wanted: Sequence[Task]) -> Delayed:
    """Return the graph that stores the outputs of these tasks. Its keys are (name-tag, step[, number])."""
    tag, by_output = new_attempt(), {task.output: task for task in wanted}
    nodes: dict[Any, Any] = {(job_key := f"job-{tag}"): job}  # so a worker gets it once, and keeps what it has cached

    def key_of(task: Task) -> tuple[Any, ...]:
        key = (f"{task.name}-{tag}", step, *([] if task.number is None else [task.number]))
        if key not in nodes:
            inputs = [key_of(own) if isinstance(own, Task) else list(map(key_of, own)) for own in task.inputs]
            earlier = [key_of(by_output[path]) for path in task.after if path in by_output]
            awaited.update(earlier)
            nodes[key] = (partial(_perform, replace(task, inputs=(), after=())), job_key, inputs, earlier)
        return key

    awaited: set[tuple[Any, ...]] = set()
    keys, last = [key_of(task) for task in wanted], f"step_{step}-{tag}"
    return Delayed(last, nodes | {last: (_last_result, [key for key in keys if key not in awaited])})


def _perform(task: Task, job: Job, inputs: list[Any], _earlier: list[None]) -> Any:
    # Dask repeats a finished task if it loses the worker that ran it. Others may be reading its output by then.
    if task.output and (job.store.unchecked_attributes(task.output) or {}).get("attempt") == job.attempt:
        return None
    with working(job, task.phase):
        begun, is_cancelled = time.perf_counter(), cancellation(job)
        result = task.function(job, *inputs)
        if not (task.output and isinstance(result, Group)):
            return result
        if is_cancelled():  # another driver may hold the store by now
            raise InterruptedError
        attributes, seconds = result.attributes | task.stamp, time.perf_counter() - begun
        job.save(task.output, result.variables, attributes, seconds, keep=not task.is_cache)
        if result.stays and this_worker() is None:  # on a cluster, any worker may come to read it
            job.hand_over(task.output, result.variables)
    return None


def _last_result(results: list[Any]) -> Any:
    return results[-1]


def damage_graph(job: Job, paths: list[str], shares: int) -> Delayed:
    """Return the graph that finds what is wrong with each of these groups, if anything, in so many tasks."""
    name = f"verify-{new_attempt()}"
    nodes: dict[Any, Any] = {
        (name, index): (partial(_damage, job.store, paths[index::shares]),) for index in range(shares)
    }
    return Delayed(name, nodes | {name: (_merged, *nodes)})


def _damage(store: Store, paths: list[str]) -> dict[str, str | None]:
    return {path: store.damage(path) for path in paths}


def _merged(*found: dict[str, str | None]) -> dict[str, str | None]:
    return {path: damage for own in found for path, damage in own.items()}
