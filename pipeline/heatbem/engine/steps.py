"""Making a step's outputs exist: those that the store lacks, or has damaged, are computed."""

import logging
import math
import time
from collections.abc import Callable
from dataclasses import asdict, replace
from typing import Any, TypeVar

from dask.delayed import Delayed

from ..cluster.executors import Executor
from ..errors import Damaged, InputError, Lost
from ..progress import Progress
from ..settings import switch
from ..store import layout
from ..store.figures import Figures, Size
from ..tasks import graph
from ..tasks.graph import Task
from ..tasks.job import Job
from ..tasks.process import attended
from . import resources
from .messages import check_line, step_line
from .solver import Plan, Solver

log = logging.getLogger("heatbem")
Result = TypeVar("Result")
_ATTEMPTS = 4  # in a row, without a new step finished


class Steps:
    """Provides the outputs of a solver's steps, on one executor."""

    def __init__(self, solver: Solver, executor: Executor, progress: Progress, label: str):
        self.solver, self.executor, self.progress, self.label = solver, executor, progress, label
        self.store, self.root = solver.job.store, solver.job.store.attributes("")
        self._checked, self._failures, self._begun = False, 0, time.perf_counter()

    @property
    def job(self) -> Job:
        return self.solver.job

    def persistently(self, loop: Callable[[], Result]) -> Result:
        """Run the loop until it ends.

        After damage on the way, or a task lost with its workers, it goes through all steps again.
        """
        while True:
            try:
                return loop()
            except (Damaged, Lost) as error:
                self._failures += 1
                if self._failures == _ATTEMPTS:
                    raise
                log.warning("%s; checking the store and trying again", error)
                self.solver = self.solver.with_new_attempt()

    def was_finished(self, step: int) -> bool:
        """Return whether this step or a later one ever was."""
        return any(self._figures(later) for later in layout.started_steps(self.store) if later >= step)

    def first_mesh(self, max_dofs: float) -> Size:
        if (size := self.refine(0, max_dofs)) is None:
            raise too_large_to_start(self.root["next_mesh"]["dofs"], max_dofs)
        return size

    def refine(self, step: int, max_dofs: float) -> Size | None:
        """Provide a step's mesh and return its size, or None if it has too many unknowns."""
        self._begun, path = time.perf_counter(), f"{layout.step_path(step)}/mesh"
        self.progress.begin(f"{self.label}step {step}")
        most, refused = math.inf if self.was_finished(step) else max_dofs, self.root.get("next_mesh") or {}
        if self.store.exists(path) and self._intact([path]):
            size = Size.of(self.store.attributes(path))
        elif refused.get("step") == step and refused["dofs"] > most:
            return None
        else:
            # If Dask has repeated the task, that found its mesh stored and returned nothing.
            size = self._compute(graph.graph(self.job, step, [self.solver.refine(step, most)]))
            size = size or Size.of(self.store.attributes(path))
        if size.dofs <= most:
            if self.root["format_version"] == 3 and len(set(size.patches)) < len(size.patches):
                self.set_root(format_version=4)  # an earlier release would join these parts wrongly
            return size
        self.set_root(next_mesh={"step": step, "dofs": size.dofs})
        return None

    def provide(self, plan: Plan, tasks: list[Task]) -> None:
        """Run, as one graph, those of the tasks whose outputs are not there."""
        title = f"{self.label}step {plan.step}, {plan.size.dofs:,} unknowns"
        self.progress.begin(f"{title}, checking the store")
        if wanted := self._missing(plan, tasks):
            if not self._figures(plan.step):
                resources.require(plan, self.executor.memory())
            work = graph.graph(plan.job, plan.step, wanted)
            self.progress.begin(title, sum(isinstance(key, tuple) for key in work.dask))
            self._compute(work)

    def finish(self, plan: Plan, tasks: list[Task]) -> Figures:
        """Provide the step's last outputs, and sum it up."""
        self.provide(plan, tasks)
        if not (figures := self._figures(plan.step)):
            figures, self._failures = self._collect(plan), 0
            self.store.set_attributes(plan.base, asdict(figures))
            log.info("%s%s", self.label, step_line(figures, self.job.goal(plan.step)))
        for folder in {str(task.output).rpartition("/")[0] for task in tasks}:
            if names := self.store.names(folder):
                self.store.make_groups(folder)  # it holds nothing, but readers need it
            if layout.CHECKPOINT in names:
                self.store.remove(f"{folder}/{layout.CHECKPOINT}")
        if not (plan.may_keep_blocks and switch("keep-blocks")):
            layout.drop_blocks(self.store, plan.step)
        return figures

    def check(self, plan: Plan, figures: Figures) -> Figures:
        """Provide the independent check of a finished step, and add what it finds to the step's figures."""
        begun = time.perf_counter()
        self.provide(plan, plan.check())
        if figures.check is not None:
            return figures
        found = self.store.attributes(f"{plan.base}/check")
        figures = replace(
            figures,
            check=found["check"],
            error=self.job.feedback(plan.step).whole(found["error"]),
            unchecked_error=figures.error,
            refinable=found["count"] > 0 or plan.is_next_finer() if found["overruled"] else figures.refinable,
            seconds=figures.seconds + time.perf_counter() - begun,
        )
        self.store.set_attributes(plan.base, asdict(figures))
        log.info("%s%s", self.label, check_line(figures, self.job.goal(plan.step), found["cause"]))
        return figures

    def was_checked(self, figures: Figures) -> bool:
        """Return whether that was ever begun on this step, as far as the store tells."""
        return figures.check is not None or bool(self.store.names(f"{layout.step_path(figures.step)}/check"))

    def set_root(self, **changes: Any) -> None:
        if any(self.root.get(name) != value for name, value in changes.items()):
            self.root |= changes
            self.store.set_attributes("", self.root)

    def _missing(self, plan: Plan, tasks: list[Task]) -> list[Task]:
        """Return the tasks whose outputs are missing, damaged, or not stamped as they should be.

        A cache that was dropped, or is of another release, counts only if a task that reads it is missing too.
        """
        store, paths = self.store, [str(task.output) for task in tasks]
        listed = {folder: store.names(folder) for folder in {path.rpartition("/")[0] for path in paths}}
        begun = [path for path in paths if path.rpartition("/")[2] in listed[path.rpartition("/")[0]]]
        begun = [path for path in begun if store.exists(path)]
        intact = {path: store.attributes(path) for path in self._intact(begun, max(plan.size.parts // 2, 1))}
        missing, needed = list[Task](), set[str]()
        for path, task in zip(reversed(paths), reversed(tasks), strict=True):
            if task.is_cache and path not in needed:
                is_there = path in intact or not store.exists(path.rpartition("/")[0])
            else:
                is_there = path in intact and all(intact[path].get(key) == task.stamp[key] for key in task.stamp)
            if not is_there:
                missing.append(task)
                needed.update(task.after)
        return missing[::-1]

    def _intact(self, paths: list[str], shares: int = 1) -> list[str]:
        """Return those of these groups that are not damaged. Tasks check a large step, in so many `shares`."""
        if shares > 1 and paths:
            self._check_executor()
            found = self.executor.compute(self.job, graph.damage_graph(self.job, paths, shares))
        else:
            found = {path: self.store.damage(path) for path in paths}
        for damage in filter(None, found.values()):
            log.warning("%s; recomputing it", damage)
        return [path for path in paths if not found[path]]

    def _figures(self, step: int) -> Figures | None:
        try:
            return layout.summary(self.store, step)
        except Damaged:
            return None

    def _collect(self, plan: Plan) -> Figures:
        solution, indicators, marked = (
            self.store.attributes(f"{plan.base}/{name}") for name in ("solution", "indicators", "marked")
        )
        own = {
            "step": plan.step,
            "elements": plan.size.elements,
            "dofs": plan.size.dofs,
            "refinable": plan.size.refinable and marked["count"] > 0 or plan.is_next_finer(),
            "seconds": time.perf_counter() - self._begun,
        }
        figures, feedback = Figures.of(solution | indicators | plan.figures() | own), self.job.feedback(plan.step)
        if not self.job.model.physics.subjects:
            return figures
        # Other powers, or another aim, make a step on the same mesh worth while.
        may_gain = indicators["error"] <= max(self.job.goal(plan.step).in_degrees(figures.range), feedback.mismatch)
        error, noise = feedback.whole(indicators["error"]), figures.noise * (1 + feedback.amplification)
        return replace(figures, refinable=figures.refinable or may_gain, error=error, noise=noise)

    def _check_executor(self) -> None:
        if not self._checked:
            self.executor.check(self.job)
            self._checked = True

    def _compute(self, work: Delayed) -> Any:
        self._check_executor()
        self.set_root(stopped=None)
        with attended(self.job, self.progress):
            return self.executor.compute(self.job, work)


def too_large_to_start(dofs: int, max_dofs: float) -> InputError:
    return InputError(
        f"the initial mesh has {dofs:,} unknowns, more than max_dofs = {max_dofs:,}; raise that limit, or choose "
        "a larger h_x or h_t"
    )
