"""Marking and refining: from one step's solution to the next step's mesh."""

from functools import partial

import numpy as np

from heatbem_kernels.adaptivity import estimators, marking
from heatbem_kernels.adaptivity.forecast import Forecast, cut_until, cuts_for
from heatbem_kernels.discretisation.mesh import Mesh
from heatbem_kernels.discretisation.refinement import closed, refined_parabolically
from heatbem_kernels.geometry.triangulation import finest_cut
from heatbem_kernels.numerics.arrays import Array

from ..engine import faceting
from ..model.jumps import SETTLING
from ..problem.options import DEFAULT_SHARE
from ..store.layout import step_path
from .aim import Aim
from .errors import EstimatedSolution, missed_by_data
from .first_mesh import first_mesh, graded_to_spots, unknowns_per_element, within_budget
from .step_data import SpaceTimeJob

_GROWTH, _ROOM = 6, 1000  # a step's cuts end at so many times the elements, and so many more
_BEFORE_ASKED = 6  # the first element after a jump is so many times shorter than the wait for an answer
_FIRST_UNKNOWNS = 20_000  # at which the first mesh gives up following the data


def marks(job: SpaceTimeJob, step: int) -> tuple[Array, Array]:
    """Return the elements to refine.

    If time and space are refined apart, also the allowances to bring their errors to.
    """
    method, goal, base = job.model.method, job.goal(step), step_path(step)
    if method.refinement == "parabolic" or method.theta == 1:
        indicators = job.read(f"{base}/indicators", "eta", "oscillation")
        return marking.doerfler(indicators["eta"] ** 2 + indicators["oscillation"] ** 2, method.theta), np.empty(0)
    solution = EstimatedSolution.estimated(job, base)
    mesh = solution.mesh
    if goal.is_accuracy:
        aim, errors = Aim.of(job, step), job.read(f"{base}/indicators", "goal_error")["goal_error"]
        # No cut lowers these two, and a later step has more facets if need be.
        noise = solution.noise(aim.points)
        facets = solution.facet_errors(aim.points)
        asked = goal.in_degrees(solution.range)
        lasting = min(facets.max(), faceting.tolerated(asked, noise.max()))
        accuracy = max(float(solution.left_for_mesh(asked, lasting, noise.max())), noise.max() / 2)
        strongest, at_points = aim.strongest(mesh, solution.forecast), aim.points is not None
        # On a stand-in, each cut runs along slivers and makes a dear step dearer. So it aims no lower than it must.
        is_cheap = at_points and not method.simplify
        of_mesh = solution.left_for_mesh(errors, facets, noise)
        allowed = marking.allowances(of_mesh, strongest, accuracy, mesh.dim, is_cheap)
        excess = aim.excess(mesh, solution.forecast, allowed)
        factor = marking.worthwhile(excess) if is_cheap else 1.0
        allowed, excess = allowed * factor, excess / factor
    else:
        allowed = np.array([marking.bulk_threshold(solution.energies**2, method.theta) or 1e-300])
        excess = solution.energies / allowed
    return np.flatnonzero(cuts_for(mesh, excess).any(axis=1)), allowed


def next_mesh(job: SpaceTimeJob, step: int) -> Mesh:
    if step == 0:
        return _fitted_to_data(job, _first_mesh(job))
    before = job.at(step_path(step - 1))
    mesh = _refined(before, step)
    if before.model.physics.geometry.sides == job.model.physics.geometry.sides:
        return mesh
    return _carried_over(mesh, before, job)


def _carried_over(old: Mesh, before: SpaceTimeJob, job: SpaceTimeJob) -> Mesh:
    """Return a mesh of the job's facets that is as fine as the `old` one."""
    mesh, done = _first_mesh(job), list[Mesh]()
    while len(mesh):
        in_time, in_space = faceting.coarser_than(old, before.model, mesh, job.model)
        chosen = in_time | in_space
        done.append(mesh[~chosen])
        mesh = mesh[chosen].bisected(in_time[chosen], in_space[chosen])[0]
    return closed(Mesh.joined(done), not job.model.jumps)


def _first_mesh(job: SpaceTimeJob) -> Mesh:
    """Return the first mesh.

    A step on a stand-in or a rod is dear, so its times are graded for those that are asked.
    """
    model, goal, asked = job.model, job.goal(0), None
    is_dear = model.method.simplify or finest_cut(model.surface) < np.inf
    if is_dear and (goal.accuracy or goal.share) and model.method.theta < 1:
        points = Aim.of(job, 0).points
        asked = points[0] if points else goal.share or DEFAULT_SHARE[3]
    mesh = first_mesh(model, goal.max_dofs, asked)
    return (
        mesh if asked is None or model.has_at_most(goal.max_dofs or np.inf, mesh) else first_mesh(model, goal.max_dofs)
    )


def _refined(job: SpaceTimeJob, step: int) -> Mesh:
    model, before = job.model, step_path(step - 1)
    by_check = job.read(f"{before}/check", "excess")["excess"] if job.overruling(before) else None
    if model.method.refinement == "parabolic":
        marked = job.read(f"{before}/marked", "element")["element"]
        if by_check is not None:
            marked = np.union1d(marked, np.flatnonzero(by_check.max(axis=1) > 1))
        return refined_parabolically(job.mesh(before), marked)
    if model.method.theta == 1:
        return job.mesh(before).halved()
    solution, allowed = EstimatedSolution.estimated(job, before), job.read(f"{before}/marked", "allowance")["allowance"]
    mesh, forecast, most = solution.mesh, solution.forecast, _GROWTH * len(solution.mesh) + _ROOM
    if job.goal(step - 1).is_accuracy and by_check is None:
        excess = partial(Aim.of(job, step - 1).excess, allowances=allowed)
        is_rough = excess(mesh, forecast.scaled(np.zeros((1, 2)))).max() > 1
        mesh = cut_until(
            mesh, model.shapes, forecast, excess, _Data(job, solution.range).missed if is_rough else None, most
        )
    else:
        sizes = solution.energies / allowed if by_check is None else by_check
        forecast = Forecast.of_errors(sizes)._replace(smoothness=forecast.smoothness, singular=forecast.singular)
        mesh = cut_until(mesh, model.shapes, forecast, lambda _, known: known.errors, None, most)
    return closed(mesh, not model.jumps)


class _Data:
    """Measures the boundary's data on new elements."""

    def __init__(self, job: SpaceTimeJob, rise: float):
        self.model, self.rise = job.model, rise

    def missed(self, mesh: Mesh) -> Array:
        """Return what the projected data miss.

        Also notes the largest `rise` that one element's data alone would make.
        """
        model, shapes = self.model, self.model.shapes.richer
        (data, _, largest, _), widths = model.projected(mesh, shapes), estimators.widths(mesh).min(axis=1)
        q, h, e, a, g = (abs(shapes.apply_mass(mesh, values).sum(axis=(1, 2))) / mesh.measures for values in data)
        slopes = (h + 4 * e * (model.zero + a) ** 3) * widths
        self.rise = max(self.rise, float(((q * widths + slopes * a) / (1 + slopes) + g).max()))
        return missed_by_data(model, mesh, shapes, data, largest, self.rise)


def _fitted_to_data(job: SpaceTimeJob, mesh: Mesh) -> Mesh:
    """Refine a first mesh until it roughly resolves narrow spots and short pulses. No solve would tell more before."""
    model, goal = job.model, job.goal(0)
    if model.method.refinement == "parabolic" or model.method.theta == 1:
        return mesh
    # The last cuts and the closure add more than that.
    most = min(_FIRST_UNKNOWNS, (goal.max_dofs or np.inf) / 5) / unknowns_per_element(model)
    fitted = graded_to_spots(model, mesh, _GROWTH * len(mesh) + most)
    if goal.accuracy or goal.share:
        fitted = within_budget(
            model, fitted, lambda mesh, count: _fitted_to_loads(job, _graded_to_jumps(job, mesh, count), count), most
        )
    return fitted if model.has_at_most(goal.max_dofs or np.inf, fitted) else mesh


def _graded_to_jumps(job: SpaceTimeJob, mesh: Mesh, most: float) -> Mesh:
    """Grade the mesh in time after each jump of a fixed temperature.

    The flux then falls like 1 / √t, and solves would find that only a few levels at a time.
    """
    model, points = job.model, Aim.of(job, 0).points
    jumps, fixed = model.discontinuities.times, model.discontinuities.abrupt
    if not fixed.any() or len(jumps) == 0 or mesh.is_steady:
        return mesh
    asked = np.append(np.sort(points[0]) if points else jumps + SETTLING * model.end_time, np.inf)
    longest = (asked[np.searchsorted(asked, jumps * (1 + 1e-9), side="right")] - jumps) / _BEFORE_ASKED
    while len(mesh) < most:
        jump = np.maximum(np.searchsorted(jumps, mesh.times[:, 1] * (1 - 1e-12)) - 1, 0)
        cuts = (mesh.times[:, 0] <= jumps[jump] * (1 + 1e-12)) & (jumps[jump] < mesh.times[:, 1] * (1 - 1e-12))
        cuts &= (mesh.durations > longest[jump]) & fixed[mesh.facets] & (mesh.spare_cuts()[:, 0] > 0)
        if not cuts.any():
            break
        mesh = mesh.bisected(cuts, np.zeros_like(cuts))[0]
    return mesh.sorted()


def _fitted_to_loads(job: SpaceTimeJob, mesh: Mesh, most: float) -> Mesh:
    model, goal, aim, data = job.model, job.goal(0), Aim.of(job, 0), _Data(job, 0.0)
    if model.heatings and not goal.accuracy:  # only a solve tells the range
        return closed(mesh, not model.jumps)
    forecast = Forecast.of_errors(np.zeros((len(mesh), 2)))._replace(from_data=data.missed(mesh))

    def excess(elements: Mesh, known: Forecast) -> Array:
        enough = max(goal.in_degrees(max(data.rise, np.ptp(model.start_range))), 1e-3 * data.rise, 1e-300)
        return aim.excess(elements, known, np.array([2 * enough]))

    return closed(cut_until(mesh, model.shapes, forecast, excess, data.missed, most), not model.jumps)
