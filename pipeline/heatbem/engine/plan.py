"""The tasks of one step of the space-time solver. docs/architecture.md has a picture of their graph."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from ..store.figures import Size
from ..store.layout import part_path, part_paths, step_path
from ..store.programs import ENCODING
from . import meshing, solving, stages, tasks
from .check import check
from .graph import Task
from .job import Job


def refinement(step: int, max_dofs: float) -> Task:
    """Return the task that makes a step's mesh. Its result is the mesh's size; it stores a mesh that is allowed."""
    function = partial(meshing.sized, step=step, max_dofs=max_dofs)
    return Task("refine", "meshing", function, output=f"{step_path(step)}/mesh")


@dataclass(frozen=True)
class Plan:
    """The tasks of a step on a mesh of this size. Each method returns those that store something, in order."""

    job: Job
    step: int
    size: Size
    h_h2: bool

    @property
    def base(self) -> str:
        return step_path(self.step)

    @property
    def halved_base(self) -> str:
        return f"{self.base}/h_h2"

    def _doing(self, phase: str) -> "_OnMesh":
        return _OnMesh(self.job, self.base, self.size, phase)

    def solve(self) -> list[Task]:
        return self._doing("solving").solve(step_path(self.step - 1) if self.step else None)

    def estimate(self) -> list[Task]:
        on = self._doing("estimating")
        solution = on.task(tasks.read_solution, after=[f"{self.base}/solution"])
        has_residual = tasks.has_residual(self.job.model)
        images = (
            on.product("residual", tasks.residual_operators, tasks.residual_fields, solution) if has_residual else []
        )
        estimates = [
            on.task(tasks.estimate, on.partition, solution, *images[part : part + 1], after=on.flux(part), part=part)
            for part in on.parts
        ]
        indicators = on.task(tasks.collect_indicators, after=on.paths("estimates"), step=self.step)
        return [*(on.stored("estimates", task) for task in estimates), on.stored("indicators", self._last(indicators))]

    def mark(self) -> list[Task]:
        on = self._doing("marking")
        return [on.stored("marked", self._last(on.task(tasks.mark, after=[f"{self.base}/indicators"], step=self.step)))]

    def check(self) -> list[Task]:
        """Return the check, for a step with which the run may end."""
        on = self._doing("checking")
        return [on.stored("check", on.task(check, step=self.step))]

    def halve(self) -> list[Task]:
        """Return the task that makes the mesh of the h - h/2 estimator."""
        on = self._doing("meshing")
        return [on.stored("h_h2/mesh", on.task(meshing.halve_mesh, after=[f"{self.base}/mesh"]))]

    def solve_halved(self, size: Size) -> list[Task]:
        """Return the tasks that solve on that mesh, which has this `size`."""
        return _OnMesh(self.job, self.halved_base, size, "solving", "h_h2_").solve(self.base)

    def _last(self, task: Task) -> Task:
        """Let a task wait for the solution and the data too, which a resume may be mending beside the estimates."""
        return replace(
            task, after=[*task.after, f"{self.base}/solution", *part_paths(self.base, "flux", self.size.parts)]
        )


@dataclass(frozen=True)
class _OnMesh:
    """Makes the tasks that work on one mesh: a step's own, or the halved one."""

    job: Job
    base: str
    size: Size
    phase: str  # of the tasks that it makes
    prefix: str = ""  # of their names

    def solve(self, coarser: str | None) -> list[Task]:
        """Return the tasks up to the solution, which starts from that of the `coarser` mesh."""
        earlier = [
            *replace(self, phase="integrating the data")._data(),
            *replace(self, phase="assembling")._blocks(),
            *replace(self, phase="right-hand side")._right_hand_side(),
        ]
        after = [*(str(task.output) for task in earlier), f"{coarser}/solution"]
        return [
            *earlier,
            self.stored("solution", self.task(solving.solve, self.partition, after=after, coarser=coarser)),
        ]

    def _data(self) -> list[Task]:
        return [self.stored("flux", self.task(tasks.project_flux, self.partition, part=part)) for part in self.parts]

    def _blocks(self) -> list[Task]:
        blocks = [
            self.stored("blocks", self.task(stages.assemble_block, *inputs, part=part))
            for part, inputs in enumerate(self._stages("blocks", tasks.system_operators, None))
        ]
        return [replace(task, stamp=task.stamp | {"encoding": ENCODING}, is_cache=True) for task in blocks]

    def _right_hand_side(self) -> list[Task]:
        has_layers = tasks.has_load_layers(self.job.model)
        images = self.product("rhs", tasks.load_operators, tasks.load_densities) if has_layers else []
        loads = [
            self.task(tasks.right_hand_side, self.partition, *images[part : part + 1], after=self.flux(part), part=part)
            for part in self.parts
        ]
        return [self.stored("rhs", task) for task in loads]

    def product(self, name: str, operators: stages.Operators, densities: stages.Densities, *more: Task) -> list[Task]:
        """Return the task that gives each part's images in a single product. `densities` gets the results of `more`."""
        named, by_part = self._named(name), self._stages(name, operators, densities, *more)
        return [named.task(stages.down, *inputs, part=part) for part, inputs in enumerate(by_part)]

    def _stages(
        self, name: str, operators: stages.Operators, densities: stages.Densities | None, *more: Task
    ) -> list[list[Task]]:
        """Return, for each part, the tasks whose results the assembler's last stage takes."""
        named, mesh, patches = self._named(name), self.partition, self.size.patch_of_each_part
        outline = named.task(stages.outline, mesh, operators=operators)
        clusters = {patch: named.task(stages.cluster, mesh, outline, patch=patch) for patch in patches}
        ups = [
            named.task(
                stages.up, mesh, outline, clusters[patch], *more,
                after=self.flux(part) if densities else [], part=part, densities=densities,
            )
            for part, patch in enumerate(patches)
        ]  # fmt: skip
        catalogue = named.task(stages.catalogue, ups)
        return [[mesh, outline, clusters[patch], catalogue] for patch in patches]

    def _named(self, name: str) -> "_OnMesh":
        return replace(self, prefix=f"{self.prefix}{name}_")

    @property
    def parts(self) -> range:
        return range(self.size.parts)

    @property
    def partition(self) -> Task:
        return replace(self, phase="meshing").task(tasks.read_mesh, after=[f"{self.base}/mesh"])

    def paths(self, kind: str) -> list[str]:
        return part_paths(self.base, kind, self.size.parts)

    def flux(self, part: int) -> list[str]:
        return [part_path(self.base, "flux", part)]

    def task(
        self, function: Callable[..., Any], *inputs: Task | list[Task], after: Sequence[str] = (), **keywords: Any
    ) -> Task:
        """Return the task that calls `function(job, base, *results of the inputs, **keywords)`."""
        bound, number = partial(_call, function, self.base, keywords), keywords.get("part", keywords.get("patch"))
        return Task(self.prefix + function.__name__, self.phase, bound, inputs, after, number)

    def stored(self, kind: str, task: Task) -> Task:
        """Let a task store its result: as the group of this `kind`, or as its part's group within that."""
        if task.number is None:
            return replace(task, output=f"{self.base}/{kind}")
        return replace(task, output=part_path(self.base, kind, task.number), stamp={"division": self.size.division})


def _call(function: Callable[..., Any], base: str, keywords: dict[str, Any], job: Job, *inputs: Any) -> Any:
    return function(job, base, *inputs, **keywords)
