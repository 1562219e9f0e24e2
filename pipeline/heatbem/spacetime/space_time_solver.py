"""The space-time solver, as the driver sees it."""

from dataclasses import dataclass
from functools import partial

from heatbem_kernels.discretisation.mesh import Mesh

from ..engine.solver import Cautions, Solver
from ..model import cautions
from ..model.answer import Answer
from ..problem.options import Method
from ..store.figures import Figures, Size
from ..store.layout import part_paths, step_path
from ..tasks.graph import Task
from . import meshing
from .division import divided
from .errors import EstimatedSolution
from .first_mesh import misses_spots
from .plan import SpaceTimePlan
from .reporting import SpaceTimeAnswer
from .step_data import SpaceTimeJob


@dataclass(frozen=True)
class SpaceTimeSolver(Solver):
    """`Solver` says what each member gives."""

    job: SpaceTimeJob

    @property
    def method(self) -> Method:
        return self.job.model.method

    def refine(self, step: int, max_dofs: float) -> Task:
        function = partial(meshing.sized, step=step, max_dofs=max_dofs)
        return Task("refine", "meshing", function, output=f"{step_path(step)}/mesh")

    def plan(self, step: int, size: Size, last: Figures | None) -> SpaceTimePlan:
        return SpaceTimePlan(self.job.at(step_path(step)), step, size, self.job.wants_h_h2(last))

    def draft(self, step: int, last: Figures | None) -> SpaceTimePlan:
        def size_of(own: Mesh, reference: bool) -> Size:
            return meshing.size_of(job, None, divided(own, job.model, job.parts), reference)

        (job, mesh), h_h2 = meshing.drafted(self.job, step), self.job.wants_h_h2(last)
        halved = size_of(mesh.halved(), reference=False) if h_h2 else None
        return SpaceTimePlan(job, step, size_of(mesh, job.wants_reference(step)), h_h2, halved)

    def has_reference(self, step: int) -> bool:
        return self.job.wants_reference(step)

    def cautions(self, step: int) -> Cautions:
        job = self.job.at(base := step_path(step))
        model, parts = job.model, part_paths(base, "flux", job.size(base).parts)
        names = [name for path in parts for name in job.store.attributes(path).get("unsure", [])]
        names += [start.datum.name for start in model.starts if start.survey.unsure]
        names += [heating.datum.name for heating in model.heatings.values() if heating.unsure]
        if misses_spots(job.at(step_path(0)).model, job.mesh(step_path(0))):
            names += [own.datum.name for own, _ in model.distributions if not own.survey.plain]
        sampled = cautions.sampled(model, job.mesh(base), model.shapes) if cautions.is_sampled(model) else []
        return Cautions(sorted(set(names)), sampled)

    def own_answer(self, step: int) -> Answer:
        return SpaceTimeAnswer(EstimatedSolution.estimated(self.job.at(step_path(step)), step_path(step)))
