"""The tasks of one step of the frequency solver. docs/frequency.md has a picture of their graph."""

from dataclasses import dataclass
from typing import Any, ClassVar

from ..engine.faceting import sides_for
from ..engine.solver import Needs, Plan
from ..store.layout import part_paths
from ..tasks.graph import Task, TaskMaker
from . import assembly, estimates, impedances, solving
from .check import check
from .meshing import EVENNESS
from .step_data import Band, FrequencyJob

_BLOCKS_OVER_MATRIX = 1.3  # blocks repeat the unknowns on their rims
_MATRICES = 1.6  # that one solve holds
_PER_ELEMENT = 6000  # bytes of a step's other arrays, for each element in space and time


@dataclass(frozen=True)
class FrequencyPlan(Plan):
    """`Plan` says what each method gives."""

    job: FrequencyJob
    band: Band
    may_keep_blocks: ClassVar[bool] = False  # they are as large as all matrices together
    leaner: ClassVar[str] = (
        '. Its matrices are dense: a coarser accuracy or a few `points` need smaller ones, and solver = "space-time" '
        "in a new store needs none"
    )

    def _doing(self, phase: str) -> TaskMaker:
        return TaskMaker(self.base, phase)

    @property
    def _unknowns(self) -> Task:
        return self._doing("assembling").task(assembly.read_unknowns, after=[f"{self.base}/loads"])

    @property
    def _solution(self) -> Task:
        solves = part_paths(self.base, "frequencies", len(self.band.frequencies))
        return self._doing("estimating").task(estimates.solution_of, self._unknowns, after=solves)

    @property
    def _is_for_impedances(self) -> bool:
        return bool(self.job.model.physics.impedances)

    @property
    def _targets(self) -> Task:
        return self._doing("assembling").task(impedances.target_functionals, self._unknowns, step=self.step)

    @property
    def _watched(self) -> Task:
        on = self._doing("solving")
        return (
            on.task(impedances.watch, self._targets)
            if self._is_for_impedances
            else on.task(solving.watch, self._unknowns)
        )

    @property
    def _estimate(self) -> Task:
        on = self._doing("estimating")
        if self._is_for_impedances:
            return on.task(impedances.estimate, self._solution, self._targets, step=self.step)
        return on.task(estimates.estimate, self._solution, step=self.step)

    def prepare(self) -> list[Task]:
        return []

    def solve(self) -> list[Task]:
        on = self._doing("integrating the data")
        loads = on.stored("loads", on.task(assembly.project_loads, after=[f"{self.base}/mesh"]))
        # Blocks of another division do not add up, so the stamp has them computed again.
        on = TaskMaker(self.base, "assembling", stamp={"evenness": EVENNESS})
        earlier = [
            on.stored("blocks", on.task(assembly.assemble_block, self._unknowns, part=part), is_cache=True)
            for part in range(self.size.parts)
        ]
        earlier += [on.stored("sources", on.task(assembly.source_terms, self._unknowns))] * bool(
            self.job.model.heatings
        )
        on, after = self._doing("solving"), [str(task.output) for task in earlier]
        watched = self._watched
        solves = [
            on.stored("frequencies", on.task(solving.solve_frequency, self._unknowns, watched, after=after, part=part))
            for part in range(len(self.band.frequencies))
        ]
        return [loads, *earlier, *solves, on.stored("solution", on.task(estimates.collect_solution, self._solution))]

    def estimate(self) -> list[Task]:
        on, inputs = self._doing("estimating"), (self._solution, self._estimate)
        task = on.task(estimates.collect_indicators, *inputs, after=[f"{self.base}/solution"], step=self.step)
        matrix = on.stored("impedances", on.task(impedances.collect_impedances, *inputs, step=self.step))
        return [matrix] * self._is_for_impedances + [on.stored("indicators", task)]

    def mark(self) -> list[Task]:
        on, inputs = self._doing("marking"), (self._solution, self._estimate)
        return [
            on.stored("marked", on.task(estimates.mark, *inputs, after=[f"{self.base}/indicators"], step=self.step))
        ]

    def check(self) -> list[Task]:
        on = self._doing("checking")
        return [on.stored("check", on.task(impedances.check if self._is_for_impedances else check, step=self.step))]

    def needs(self) -> Needs:
        count, is_steady = len(self.band.frequencies), self.job.model.physics.steady
        matrix = self.size.dofs**2 * self.band.precision().itemsize * (1 if is_steady else 2)
        rest, solve = _PER_ELEMENT * self.size.elements, _MATRICES * matrix
        return Needs(
            rest + solve * min(self.job.threads, count), rest + solve, rest + _BLOCKS_OVER_MATRIX * count * matrix
        )

    def figures(self) -> dict[str, Any]:
        store, blocks = self.job.store, part_paths(self.base, "blocks", self.size.parts)
        return {
            "h_h2": None,
            "block_bytes": sum((store.unchecked_attributes(own) or {}).get("bytes", 0) for own in blocks),
        }

    def is_next_finer(self) -> bool:
        return sides_for(self.job, self.step + 1) > self.size.sides
