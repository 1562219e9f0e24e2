"""The tasks of one step of the space-time solver. docs/architecture.md has a picture of their graph."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

from ..engine.faceting import sides_for
from ..engine.solver import Needs, Plan
from ..store.figures import Size
from ..store.layout import part_path, part_paths, step_path
from ..store.programs import ENCODING
from ..tasks.graph import Task, TaskMaker
from . import estimates, meshing, right_hand_side, sizing, solving, stages
from .check import check
from .step_data import SpaceTimeJob


@dataclass(frozen=True)
class SpaceTimePlan(Plan):
    """`Plan` says what each method gives."""

    job: SpaceTimeJob
    h_h2: bool  # whether the step is solved on the halved mesh too
    halved: Size | None = None  # the size of that mesh, if it is not to be read from the store

    @property
    def halved_base(self) -> str:
        return f"{self.base}/h_h2"

    def _doing(self, phase: str) -> "_OnMesh":
        return _OnMesh.of(self.job, self.base, self.size, phase)

    def prepare(self) -> list[Task]:
        """Return the task that halves the mesh. Only then is it known into how many parts that one is cut."""
        on = self._doing("meshing")
        return [on.stored("h_h2/mesh", on.task(meshing.halve_mesh, after=[f"{self.base}/mesh"]))] if self.h_h2 else []

    def solve(self) -> list[Task]:
        return self._doing("solving").solve(step_path(self.step - 1) if self.step else None)

    def estimate(self) -> list[Task]:
        on = self._doing("estimating")
        solution, images = on.task(estimates.read_solution, after=[f"{self.base}/solution"]), list[Task]()
        if estimates.has_residual(self.job.model):
            images = on.product("residual", estimates.residual_operators, estimates.residual_fields, solution)
        by_part = [
            on.task(
                estimates.estimate, on.partition, solution, *images[part : part + 1], after=on.flux(part), part=part
            )
            for part in on.parts
        ]
        indicators = self._last(on.task(estimates.collect_indicators, after=on.paths("estimates"), step=self.step))
        return [*(on.stored("estimates", own) for own in by_part), on.stored("indicators", indicators), *self._h_h2()]

    def _h_h2(self) -> list[Task]:
        if not self.h_h2:
            return []
        size = self.halved or self.job.size(self.halved_base)
        return _OnMesh.of(self.job, self.halved_base, size, "solving", "h_h2_").solve(self.base)

    def mark(self) -> list[Task]:
        on = self._doing("marking")
        return [
            on.stored("marked", self._last(on.task(estimates.mark, after=[f"{self.base}/indicators"], step=self.step)))
        ]

    def check(self) -> list[Task]:
        on = self._doing("checking")
        return [on.stored("check", on.task(check, step=self.step))]

    def needs(self) -> Needs:
        return sizing.project(self.job, self.step, self.size, self.h_h2)

    def figures(self) -> dict[str, Any]:
        store, blocks = self.job.store, part_paths(self.base, "blocks", self.size.parts)
        return {
            "h_h2": store.attributes(f"{self.halved_base}/solution")["h_h2"] if self.h_h2 else None,
            "block_bytes": sum((store.unchecked_attributes(path) or {}).get("bytes", 0) for path in blocks),
        }

    def is_next_finer(self) -> bool:
        return sides_for(self.job, self.step + 1) > self.size.sides

    def _last(self, task: Task) -> Task:
        """Let a task wait for the solution and the data too, which a resume may be mending beside the estimates."""
        return replace(
            task, after=[*task.after, f"{self.base}/solution", *part_paths(self.base, "flux", self.size.parts)]
        )


@dataclass(frozen=True)
class _OnMesh(TaskMaker):
    """Makes the tasks that work on one mesh: a step's own, or the halved one."""

    _: KW_ONLY
    job: SpaceTimeJob
    size: Size

    @staticmethod
    def of(job: SpaceTimeJob, base: str, size: Size, phase: str, prefix: str = "") -> "_OnMesh":
        return _OnMesh(base, phase, prefix, {"division": size.division}, job=job, size=size)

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
        return [
            self.stored("flux", self.task(right_hand_side.project_flux, self.partition, part=part))
            for part in self.parts
        ]

    def _blocks(self) -> list[Task]:
        blocks = [
            self.stored("blocks", self.task(stages.assemble_block, *inputs, part=part))
            for part, inputs in enumerate(self._stages("blocks", stages.system_operators, None))
        ]
        return [replace(task, stamp=task.stamp | {"encoding": ENCODING}, is_cache=True) for task in blocks]

    def _right_hand_side(self) -> list[Task]:
        has_layers = right_hand_side.has_load_layers(self.job.model)
        images = (
            self.product("rhs", right_hand_side.load_operators, right_hand_side.load_densities) if has_layers else []
        )
        loads = [
            self.task(
                right_hand_side.right_hand_side,
                self.partition,
                *images[part : part + 1],
                after=self.flux(part),
                part=part,
            )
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
        exports = [named.task(stages.export, outline, up, part=part) for part, up in enumerate(ups)]
        catalogue = named.task(stages.catalogue, exports)
        return [[mesh, outline, clusters[patch], up, catalogue] for patch, up in zip(patches, ups, strict=True)]

    def _named(self, name: str) -> "_OnMesh":
        return replace(self, prefix=f"{self.prefix}{name}_")

    @property
    def parts(self) -> range:
        return range(self.size.parts)

    @property
    def partition(self) -> Task:
        return replace(self, phase="meshing").task(meshing.read_mesh, after=[f"{self.base}/mesh"])

    def paths(self, kind: str) -> list[str]:
        return part_paths(self.base, kind, self.size.parts)

    def flux(self, part: int) -> list[str]:
        return [part_path(self.base, "flux", part)]
