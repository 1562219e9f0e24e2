"""Making a step's outputs exist: those that the store lacks, or has damaged, are computed."""

import logging
import math
import time
from collections.abc import Callable
from dataclasses import asdict, replace
from typing import Any, TypeVar

from dask.delayed import Delayed

from ..errors import Damaged, InputError
from ..progress import Progress
from ..settings import switch
from ..store import layout
from ..store.blocks import ENCODING
from ..store.figures import Figures, Size
from . import graph, resources
from .executors import Executor, Lost
from .faceting import sides_for
from .graph import Plan, Tasks
from .job import Job, new_attempt
from .messages import step_line
from .process import attended

log = logging.getLogger("heatbem")
Result = TypeVar("Result")
_ATTEMPTS = 4  # in a row, without a new step finished


class Steps:
    def __init__(self, job: Job, executor: Executor, progress: Progress, label: str):
        self.job, self.executor, self.progress, self.label = job, executor, progress, label
        self.store, self.root = job.store, job.store.attributes("")
        self._checked, self._failures, self._begun = False, 0, time.perf_counter()

    def persistently(self, loop: Callable[[], Result]) -> Result:
        """Damage found on the way, or a task lost with its workers, is mended by going through all steps again."""
        while True:
            try:
                return loop()
            except (Damaged, Lost) as error:
                self._failures += 1
                if self._failures == _ATTEMPTS:
                    raise
                log.warning("%s; checking the store and trying again", error)
                self.job = replace(self.job, attempt=new_attempt())

    def was_finished(self, step: int) -> bool:
        """Whether this step or a later one ever was."""
        return any(self._figures(later) for later in layout.started_steps(self.store) if later >= step)

    def first_mesh(self, max_dofs: float) -> Size:
        if (size := self.refine(0, max_dofs)) is None:
            raise too_large_to_start(self.root["next_mesh"]["dofs"], max_dofs)
        return size

    def refine(self, step: int, max_dofs: float) -> Size | None:
        """The size of a step's mesh, which is then in the store; None if it has too many unknowns."""
        self._begun, path = time.perf_counter(), f"{layout.step_path(step)}/mesh"
        self.progress.begin(f"{self.label}step {step}")
        most, refused = math.inf if self.was_finished(step) else max_dofs, self.root.get("next_mesh") or {}
        if self.store.exists(path) and not self._is_damaged(path):
            size = Size.of(self.store.attributes(path))
        elif refused.get("step") == step and refused["dofs"] > most:
            return None
        else:
            size = self._compute(graph.refinement(self.job, step, most))
        if size.dofs <= most:
            return size
        self.set_root(next_mesh={"step": step, "dofs": size.dofs})
        return None

    def plan(self, step: int, size: Size, last: Figures | None) -> Plan:
        return Plan(self.job.at(layout.step_path(step)), step, size, self.job.wants_h_h2(last))

    def finish(self, plan: Plan, tasks: Tasks) -> Figures:
        """Run, as one graph, those of the tasks whose outputs are not there."""
        title = f"{self.label}step {plan.step}, {plan.size.dofs:,} unknowns"
        self.progress.begin(f"{title}, checking the store")
        wanted, figures = self._missing(tasks), self._figures(plan.step)
        if wanted:
            if not figures:
                resources.require(plan, self.executor.memory())
            self.progress.begin(title, len(wanted))
            self._compute(graph.graph(plan.job, plan.step, wanted))
        if not figures:
            figures, self._failures = self._collect(plan), 0
            self.store.set_attributes(plan.base, asdict(figures))
            log.info("%s%s", self.label, step_line(figures))
        for output in tasks:  # the groups in between hold nothing, but readers need them
            if self.store.exists(output):
                self.store.make_groups(output.rpartition("/")[0])
        for base in (plan.base, f"{plan.base}/h_h2")[: 1 + plan.h_h2]:
            if self.store.names(layout.checkpoint_path(base)):
                self.store.remove(layout.checkpoint_path(base))
        if not switch("keep-blocks"):
            layout.drop_blocks(self.store, plan.step)
        return figures

    def set_root(self, **changes: Any) -> None:
        if any(self.root.get(name) != value for name, value in changes.items()):
            self.root |= changes
            self.store.set_attributes("", self.root)

    def _missing(self, tasks: Tasks) -> Tasks:
        """A cache that was dropped, or is of another release, counts only if what it serves does."""
        store, lacking = self.store, Tasks()
        for path, task in reversed(tasks.items()):
            if not store.exists(path):
                was_dropped = task.cache_for and not store.exists(path.rpartition("/")[0])
                is_missing = not was_dropped or task.cache_for in lacking
            else:
                is_missing = self._is_damaged(path) or (
                    task.cache_for in lacking and store.attributes(path)["encoding"] != ENCODING
                )
            if is_missing:
                lacking[path] = task
        return lacking

    def _is_damaged(self, path: str) -> bool:
        if damage := self.store.damage(path):
            log.warning("%s; recomputing it", damage)
        return bool(damage)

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
            "refinable": plan.size.refinable
            and marked["count"] > 0
            or sides_for(self.job, plan.step + 1) > plan.size.sides,
            "h_h2": self.store.attributes(f"{plan.base}/h_h2/solution")["h_h2"] if plan.h_h2 else None,
            "block_bytes": resources.block_bytes(plan),
            "seconds": time.perf_counter() - self._begun,
        }
        return Figures.of(solution | indicators | own)

    def _compute(self, work: Delayed) -> Any:
        if not self._checked:
            self.executor.check(self.job)
            self.set_root(stopped=None)
            self._checked = True
        with attended(self.job, self.progress):
            return self.executor.compute(self.job, work)


def too_large_to_start(dofs: int, max_dofs: float) -> InputError:
    return InputError(
        f"the initial mesh has {dofs:,} unknowns, more than max_dofs = {max_dofs:,}; raise that limit, or choose "
        "a larger h_x or h_t"
    )
