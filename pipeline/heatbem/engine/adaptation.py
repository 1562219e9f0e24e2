"""Marking and refining: from one step's solution to the next step's mesh."""

import numpy as np

from heatbem_kernels import cubature, estimators
from heatbem_kernels.arrays import Array
from heatbem_kernels.forecast import Forecast, cut_until
from heatbem_kernels.marking import aimed_threshold, bulk_threshold, doerfler
from heatbem_kernels.mesh import Mesh
from heatbem_kernels.refinement import closed, refined_parabolically

from ..problem.first_mesh import first_mesh, unknowns_per_element
from ..store.layout import step_path
from .job import Job
from .solution import Aim, StepSolution, noise_share

_GROWTH, _ROOM = 6, 1000  # a step's cuts end at so many times the elements, and so many more
_FIRST_UNKNOWNS = 20_000  # at which the first mesh gives up following the data


def marks(job: Job, step: int) -> tuple[Array, float | None]:
    """The elements to refine. If time and space are refined apart, also the level to bring their indicators to."""
    method, goal, base = job.model.method, job.goal(step), step_path(step)
    if method.refinement == "parabolic" or method.theta == 1:
        indicators = job.read(f"{base}/indicators", "eta", "oscillation")
        return doerfler(indicators["eta"] ** 2 + indicators["oscillation"] ** 2, method.theta), None
    solution, totals = StepSolution(job, base), job.store.attributes(f"{base}/indicators")
    if goal.is_accuracy:
        urgency = Aim.of(job, step).urgency(solution.mesh, solution.forecast)
        noise = noise_share(job.model) * totals["range"]  # no cut lowers that
        accuracy = max(goal.in_degrees(totals["range"]) - noise, noise / 2)
        threshold = aimed_threshold(urgency, totals["error"] - noise, accuracy, solution.mesh.dim)
    else:
        urgency = solution.energies
        threshold = bulk_threshold(urgency**2, method.theta)
    return np.flatnonzero(((urgency > threshold) & (solution.mesh.spare_cuts() > 0)).any(axis=1)), threshold


def next_mesh(job: Job, step: int) -> Mesh:
    if step == 0:
        return _fitted_to_data(job, first_mesh(job.model))
    model, before = job.model, step_path(step - 1)
    if model.method.refinement == "parabolic":
        return refined_parabolically(job.mesh(before), job.read(f"{before}/marked", "element")["element"])
    if model.method.theta == 1:
        return job.mesh(before).halved()
    solution, threshold = StepSolution(job, before), job.store.attributes(f"{before}/marked")["threshold"] or 1e-300
    mesh, forecast, most = solution.mesh, solution.forecast, _GROWTH * len(solution.mesh) + _ROOM
    if job.goal(step - 1).is_accuracy:
        aim, data = Aim.of(job, step - 1), _Data(job)
        is_rough = aim.urgency(mesh, Forecast.of_errors(0 * forecast.errors)._replace(from_data=forecast.from_data)).max() > threshold
        mesh = cut_until(mesh, model.shapes, forecast, lambda *at: aim.urgency(*at) / threshold, data.missed if is_rough else None, most)
    else:
        forecast = Forecast.of_errors(solution.energies)._replace(smoothness=forecast.smoothness, singular=forecast.singular)
        mesh = cut_until(mesh, model.shapes, forecast, lambda _, known: known.errors / threshold, None, most)
    return closed(mesh, not model.jumps)


class _Data:
    """Measures the flux on new elements."""

    def __init__(self, job: Job):
        self.model, self.rise = job.model, 0.0

    def missed(self, mesh: Mesh) -> Array:
        """Also notes the largest `rise` of the temperature that one element's heat alone would make."""
        shapes = self.model.shapes.richer
        flux = cubature.project(self.model.flux, mesh, shapes)
        means = abs(shapes.tested(mesh, flux.values).sum(axis=(1, 2))) / mesh.measures
        self.rise = max(self.rise, float((means * estimators.widths(mesh).min(axis=1)).max()))
        return estimators.missed_temperatures(mesh, shapes, flux.values, flux.largest_error)


def _fitted_to_data(job: Job, mesh: Mesh) -> Mesh:
    """A solve would tell nothing new before the mesh roughly resolves a narrow spot or a short pulse."""
    model, goal = job.model, job.goal(0)
    if model.method.refinement == "parabolic" or model.method.theta == 1 or not (goal.accuracy or goal.share):
        return mesh
    aim, data = Aim.of(job, 0), _Data(job)
    forecast = Forecast.of_errors(np.zeros((len(mesh), 2)))._replace(from_data=data.missed(mesh))

    def excess(elements: Mesh, known: Forecast) -> Array:
        enough = max(goal.in_degrees(max(data.rise, np.ptp(model.initial_range))), 1e-3 * data.rise, 1e-300)
        return aim.urgency(elements, known) / (float(__import__("os").environ.get("FD",2)) * enough)

    # The closure and the unknowns on the elements' sides may well make four times as many.
    most = min(_FIRST_UNKNOWNS, (goal.max_dofs or np.inf) / 8) / unknowns_per_element(model)
    return closed(cut_until(mesh, model.shapes, forecast, excess, data.missed, most), not model.jumps)
