"""The task that checks a step before the run may end with it, and chooses what to refine if the check overrules it."""

import numpy as np

from heatbem_kernels.adaptivity import marking
from heatbem_kernels.adaptivity.forecast import cuts_for
from heatbem_kernels.checks.findings import grown
from heatbem_kernels.geometry.locate import just_inside
from heatbem_kernels.numerics import simplices
from heatbem_kernels.numerics.arrays import Array, evenly_by_rank, flags

from ..engine.stopping import attainable
from ..model.examination import Examination
from ..model.laws import excursions
from ..model.watching import worst_flow
from ..tasks.graph import Group
from .aim import Aim
from .errors import EstimatedSolution
from .reporting import SpaceTimeAnswer
from .step_data import SpaceTimeJob

_SAMPLES = 16  # elements all over at which a goal for everywhere is checked; half as many of each suspect kind
_BALANCES = 8  # times of each kind at which the heat balances are struck
_NO_NODE = np.array([0.41, 0.23, 0.31])  # reference coordinates in time and in space, which no rule has
_BULK = 0.8  # the share of the squared blame whose elements are cut
_LONGEST_STRIDE = 32  # the most by which one refinement is asked to divide their errors


def check(job: SpaceTimeJob, base: str, step: int) -> Group:
    """Examine a step where its goal asks for accuracy, and return the group `check`."""
    solution, aim, model = EstimatedSolution.estimated(job, base), Aim.of(job, step), job.model
    times = _balance_times(solution, aim)
    examination = Examination(
        model,
        solution.temperature,
        model.shapes,
        solution.range,
        solution.forecast.at_start,
        times,
        solution.temperature.u.size,
    )
    places = aim.points or _samples(solution, aim, examination)
    found = examination.findings.at(solution.temperature, *places)
    found *= np.isnan(model.given(*places)) if aim.points else 1  # a probe gives a fixed temperature itself
    estimates = job.read(f"{base}/indicators", "goal_error")["goal_error"]
    errors = grown(estimates, found if aim.points else found.max())

    at_worst, figures = examination.judged(places, found, estimates)
    solution.findings = examination.findings
    of_flows, flow = worst_flow(SpaceTimeAnswer(solution), job.goal(step))
    if of_flows > errors.max():
        errors, figures["cause"] = np.array([of_flows]), flow
    target = attainable(job.goal(step), solution.range, job.store.attributes(f"{base}/indicators")["noise"])
    is_overruled = bool(estimates.max() <= target < errors.max())
    excess = np.zeros((len(solution.mesh), 2))
    if is_overruled:
        stride = min(2 * errors.max() / (target or 1e-300), _LONGEST_STRIDE)
        strongest = aim.strongest(solution.mesh, solution.forecast) / (stride if of_flows > target else 2)
        allowed = np.where(errors > target, strongest + 1e-300, np.inf)
        suspects = np.maximum(_blamed(solution, examination), _misplacing(solution, examination, *at_worst))
        excess = np.maximum(aim.excess(solution.mesh, solution.forecast, allowed), stride * suspects)

    variables = examination.variables | {
        "goal_error": (("place",), errors),
        "excess": (("element", "direction"), excess),
    }
    figures |= {
        "error": float(errors.max()),
        "overruled": is_overruled,
        "count": int(cuts_for(solution.mesh, excess).any(axis=1).sum()),
        "below_zero": model.below_zero(lambda: solution.coldest(float(errors.max()))),
        "excursions": excursions(model, solution.temperature, errors.max() + solution.local_errors.max(axis=1)),
    }
    return Group(variables, figures)


def _balance_times(solution: EstimatedSolution, aim: Aim) -> Array:
    """Return some of the times at which elements end, and some of those that are asked for."""
    ends, span = np.unique(solution.mesh.times[:, 1]), solution.mesh.breaks[-1]
    ends = evenly_by_rank(np.append(ends[aim.spared.waits(ends, span) == 0], span), _BALANCES)
    times = np.union1d(ends, evenly_by_rank(aim.points[0], _BALANCES) if aim.points else ends)
    return times[np.diff(times, prepend=0) > 1e-9 * times]


def _blame(examination: Examination) -> Array:
    """Return (element,): the net heat that each misses or may miss. At a perfect contact, twins count as one."""
    mesh, shapes, defects = examination.solution.mesh, examination.solution.equations[0].shapes, examination.defects
    net = shapes.apply_mass(mesh, defects.inflow).sum(axis=(1, 2)) * mesh.conductivities
    net += net[mesh.twins] * mesh.media.bonded[mesh.facets]
    return abs(net) + defects.doubt * mesh.measures * mesh.conductivities


def _samples(solution: EstimatedSolution, aim: Aim, examination: Examination) -> tuple[Array, Array]:
    """Return times and points of the surface: where the estimate is largest, where the defects are, and all over."""
    mesh, defects = solution.mesh, examination.defects
    times = mesh.times[:, 1] if mesh.is_steady else mesh.times_at(_NO_NODE[:1])[:, 0]
    is_asked = (aim.spared.waits(times, mesh.breaks[-1]) == 0) & (aim.spared.gaps(mesh) == 0)
    asked = np.flatnonzero(is_asked if is_asked.any() else ~is_asked)
    suspects = solution.local_errors.max(axis=1), _blame(examination), abs(defects.temperature).max(axis=(1, 2))
    chosen = [asked[np.argsort(-sizes[asked], kind="stable")[: _SAMPLES // 2]] for sizes in suspects]
    elements = mesh[numbers := np.unique(np.concatenate([*chosen, evenly_by_rank(asked, _SAMPLES)]))]
    points = simplices.place(elements.corners, _NO_NODE[None, 1 : mesh.dim])[:, 0]
    return times[numbers] * (1 - 1e-14), just_inside(elements.corners, points)


def _blamed(solution: EstimatedSolution, examination: Examination) -> Array:
    """Return (element, 2): one for the worse direction of the elements that miss most of the heat, and less or zero."""
    blame, errors = _blame(examination), solution.local_errors + 1e-300
    is_blamed = flags(marking.doerfler(blame**2, _BULK), len(blame)) & blame.any()
    return is_blamed[:, None] * errors / errors.max(axis=1, keepdims=True)


def _misplacing(solution: EstimatedSolution, examination: Examination, time: Array, point: Array) -> Array:
    """Return (element, 2): whether its error is among those that hold most heat, if a whole body is off at that place.

    They may be too far from the goal's points for the estimate to care about them.
    """
    mesh, findings, own = solution.mesh, examination.findings, solution.temperature
    if findings.of_bodies(findings.drift, own, time, point)[0] < findings.at(own, time, point)[0] / 2:
        return np.zeros((len(mesh), 2), bool)
    # An error reaches as deep as heat spreads during its element, and fades once that is over. But
    # functions that are continuous in time do not conserve heat, and what they lose stays lost.
    held = mesh.measures / mesh.durations * np.minimum(mesh.depths, mesh.diameters) * mesh.conductivities
    held *= (mesh.times[:, 0] < time) * (np.minimum(mesh.times[:, 1] / time, 1) if solution.model.jumps else 1)
    heats = solution.local_errors * held[:, None]
    return heats > marking.bulk_threshold(heats**2, _BULK)
