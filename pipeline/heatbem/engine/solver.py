"""What the driver asks of a solver: the tasks that refine, solve, estimate, mark and check.

Whichever solver runs, a step's group in the store holds these, and the driver reads their attributes:

    mesh        those of a `Size`
    solution    `iterations`, `residual`, `change` and `initial_energy`
    indicators  `eta`, `oscillation`, `l2_error`, `error`, `range` and `noise`
    marked      the `count` of elements to refine, and of other changes that the next step is to have
    check       `check`, `error`, `cause`, `overruled`, `count` and `below_zero`, if the step has had the check
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self

from ..model.answer import Answer
from ..model.feedback import FedBack
from ..problem.options import Method
from ..store.figures import Figures, Size
from ..store.layout import step_path
from ..tasks.graph import Task
from ..tasks.job import Job, new_attempt
from .feedback import feedback_tasks


class Needs(NamedTuple):
    """The bytes that a step is projected to need."""

    memory: float  # beyond the idle processes
    undivided: float  # the part of that which each worker may need in full
    disk: float


class Cautions(NamedTuple):
    """What a result's error bar does not cover."""

    unsure: list[str]  # the names of the data in which something may have been missed
    sampled: list[str]  # a warning for each callable, with what its samples cannot have seen


@dataclass(frozen=True)
class Plan(ABC):
    """One step on a mesh of this size. Its methods list the tasks that store something, each after those it reads."""

    job: Job  # with the step's facets
    step: int
    size: Size
    may_keep_blocks: ClassVar[bool] = True  # once the step is finished
    leaner: ClassVar[str] = ""  # a sentence on how else a step that cannot fit might be solved

    @property
    def base(self) -> str:
        return step_path(self.step)

    @abstractmethod
    def prepare(self) -> list[Task]:
        """Return the tasks that must be done before the others can be listed."""

    @abstractmethod
    def solve(self) -> list[Task]:
        """Return the tasks up to the group `solution`."""

    @abstractmethod
    def estimate(self) -> list[Task]:
        """Return the tasks from there to the group `indicators`."""

    @abstractmethod
    def mark(self) -> list[Task]:
        """Return the tasks from there to the group `marked`."""

    @abstractmethod
    def check(self) -> list[Task]:
        """Return the tasks of the independent check, for a step with which the run may end."""

    @abstractmethod
    def needs(self) -> Needs:
        """Project the step's memory and disk."""

    @abstractmethod
    def figures(self) -> dict[str, Any]:
        """Return `h_h2` and `block_bytes` of the finished step."""

    @abstractmethod
    def is_next_finer(self) -> bool:
        """Return whether the next step is finer even if no element is marked, for instance by having more facets."""


@dataclass(frozen=True)
class Solver(ABC):
    """One way of solving, at work on one job."""

    job: Job

    def with_new_attempt(self, **changes: Any) -> Self:
        """Return the solver for a job that remembers nothing of what it has read, and has these `changes`."""
        return replace(self, job=replace(self.job, attempt=new_attempt(), **changes))

    @property
    @abstractmethod
    def method(self) -> Method:
        """The options of [method] that it runs with."""

    @abstractmethod
    def refine(self, step: int, max_dofs: float) -> Task:
        """Return the task that makes a step's mesh. Its result is the `Size`; it stores only a mesh that is allowed."""

    @abstractmethod
    def plan(self, step: int, size: Size, last: Figures | None) -> Plan:
        """Return the plan of a step whose mesh is stored, and which follows the step `last`."""

    @abstractmethod
    def draft(self, step: int, last: Figures | None) -> Plan:
        """Return the same for a step whose mesh is not stored yet, without storing anything."""

    @abstractmethod
    def has_reference(self, step: int) -> bool:
        """Return whether a step's error comes from a better solution. Otherwise it is only a rough guide."""

    @abstractmethod
    def cautions(self, step: int) -> Cautions:
        """Return what a finished step may have missed of the data."""

    @abstractmethod
    def own_answer(self, step: int) -> Answer:
        """Return the solution of a step that has its indicators, for the powers that it assumed."""

    def answer(self, step: int) -> Answer:
        """Return the solution of a finished step."""
        if not self.job.model.physics.subjects:
            return self.own_answer(step)
        feedback, error = self.job.feedback(step), self.job.store.attributes(step_path(step))["error"]
        own_error = (error - feedback.mismatch) / (1 + feedback.amplification)
        return FedBack(self.own_answer(step), error - own_error, feedback.watts)

    def tasks(self, plan: Plan) -> list[Task]:
        """Return all tasks of a step that follow those which prepare it."""
        feedback = feedback_tasks(plan.job, plan.step, partial(_own_answer, type(self)))
        return plan.solve() + plan.estimate() + plan.mark() + feedback


def _own_answer(kind: type[Solver], job: Job, step: int) -> Answer:
    return kind(job).own_answer(step)
