"""The frequency solver, as the driver sees it."""

from dataclasses import dataclass
from functools import partial

from ..engine.solver import Cautions, Solver
from ..model import cautions
from ..model.answer import Answer
from ..problem.options import Method
from ..store.figures import Figures, Size
from ..store.layout import step_path
from ..tasks.graph import Task
from . import meshing
from .plan import FrequencyPlan
from .reporting import FrequencyAnswer
from .solution import StepSolution
from .step_data import Band, FrequencyJob


@dataclass(frozen=True)
class FrequencySolver(Solver):
    """`Solver` says what each member gives."""

    job: FrequencyJob

    @property
    def method(self) -> Method:
        return self.job.model.method

    def refine(self, step: int, max_dofs: float) -> Task:
        function = partial(meshing.sized, step=step, max_dofs=max_dofs)
        return Task("refine", "meshing", function, output=f"{step_path(step)}/mesh")

    def plan(self, step: int, size: Size, last: Figures | None) -> FrequencyPlan:
        return FrequencyPlan(self.job.at(step_path(step)), step, size, self.job.band(step_path(step)))

    def draft(self, step: int, last: Figures | None) -> FrequencyPlan:
        job, size, group = meshing.drafted(self.job, step)
        return FrequencyPlan(job, step, size, Band(*(group.attributes[name] for name in Band._fields)))

    def has_reference(self, step: int) -> bool:
        return True

    def cautions(self, step: int) -> Cautions:
        job = self.job.at(base := step_path(step))
        model, names = job.model, job.store.attributes(f"{base}/loads")["unsure"]
        names += [heating.datum.name for heating in model.heatings.values() if heating.unsure]
        sampled = cautions.sampled(model, job.mesh(base), model.shapes(3)) if cautions.is_sampled(model) else []
        return Cautions(sorted(set(names)), sampled)

    def own_answer(self, step: int) -> Answer:
        return FrequencyAnswer(StepSolution.estimated(self.job.at(step_path(step)), step_path(step)))
