"""The task that checks a step before the run may end with it, and chooses what to refine if the check overrules it."""

from typing import Any

import numpy as np

from heatbem_kernels import marking, simplices
from heatbem_kernels.arrays import Array
from heatbem_kernels.estimators import rough_directions
from heatbem_kernels.forecast import cuts_for
from heatbem_kernels.geometry.locate import just_inside
from heatbem_kernels.geometry.surface import where

from ..problem.physics import ABSOLUTE_ZERO
from ..store.zarrstore import Variables
from .examination import Examination
from .facet_errors import nearness
from .job import Job
from .solution import Aim, StepSolution, grown
from .solving import BROKEN
from .stopping import attainable

_SAMPLES = 16  # elements all over at which a goal for everywhere is checked; half as many of each suspect kind
_BALANCES = 8  # times of each kind at which the heat balances are struck
_NO_NODE = np.array([0.41, 0.23, 0.31])  # reference coordinates in time and in space, which no rule has
_BULK = 0.8  # the share of the squared blame whose elements are cut

_DIMENSIONS: dict[str, tuple[str, ...]] = {"signs": ("element",), "times": ("balance",)}
_DIMENSIONS |= dict.fromkeys(("temperature", "flux", "lift"), BROKEN)
_DIMENSIONS |= dict.fromkeys(("imbalance", "drift", "doubt"), ("balance", "body"))


def check(job: Job, base: str, step: int) -> tuple[Variables, dict[str, Any]]:
    """Examine a step where its goal asks for accuracy, and return the group `check`."""
    solution, aim, model = StepSolution.estimated(job, base), Aim.of(job, step), job.model
    times = _balance_times(solution, aim)
    examination = Examination(model, solution.temperature, solution.range, solution.forecast.at_start, times)
    places = aim.points or _samples(solution, aim, examination)
    found = examination.findings.at(solution.temperature, *places)
    found *= np.isnan(model.given(*places)) if aim.points else 1  # a probe gives a fixed temperature itself
    estimates = job.read(f"{base}/indicators", "goal_error")["goal_error"]
    errors = grown(estimates, found if aim.points else found.max())

    worst = np.argmax(np.where(found > estimates, found, 0) if (found > estimates).any() else found)
    at_worst = places[0][[worst]], places[1][[worst]]
    of_facets = _of_facets(examination, *at_worst) if model.is_faceted and (found > estimates).any() else 0.0
    target = attainable(job.goal(step), solution.range, job.store.attributes(f"{base}/indicators")["noise"])
    is_overruled = bool(estimates.max() <= target < errors.max())
    cuts = np.zeros((len(solution.mesh), 2), int)
    if is_overruled:
        cuts = np.maximum(
            _cuts(solution, aim, examination, errors > target), _for_drift(solution, examination, *at_worst)
        )

    variables: Variables = {name: (_DIMENSIONS[name], own) for name, own in examination.findings._asdict().items()}
    variables |= {"goal_error": (("place",), errors), "cuts": (("element", "direction"), cuts)}
    return variables, {
        "check": float(found.max()),
        "error": float(errors.max()),
        "cause": _cause(examination, float(found[worst]), of_facets, *at_worst),
        "overruled": is_overruled,
        "count": int(cuts.any(axis=1).sum()),
        "facet_error": float(grown(0.0, of_facets)),
        "below_zero": _below_zero(solution, float(errors.max())),
    }


def _of_facets(examination: Examination, time: Array, point: Array) -> float:
    """Return the part of the error at one place that more facets would lower: on a curved face, all but the drift."""
    whole, rest = (
        own.at(examination.solution, time, point)[0] for own in (examination.findings, examination.on_facets)
    )
    drift = examination.on_facets.of_bodies(examination.on_facets.drift, examination.solution, time, point)[0]
    return float(max(whole - rest, (whole - drift) * nearness(examination.model, point)[0], 0))


def _below_zero(solution: StepSolution, error: float) -> float | None:
    """Return a temperature below absolute zero to which the solution surely falls, if there is one."""
    if not (unit := solution.model.physics.temperature_unit):
        return None
    coldest = solution.model.baseline + solution.coldest(error)
    return coldest if coldest < ABSOLUTE_ZERO[unit] else None


def _spread(values: Array, count: int) -> Array:
    """Return up to `count` of the distinct values, evenly by rank, with the largest."""
    values = np.unique(values)
    return values[np.unique(np.linspace(len(values) - 1, 0, count).round().astype(int))]


def _balance_times(solution: StepSolution, aim: Aim) -> Array:
    """Return some of the times at which elements end, and some of those that are asked for."""
    ends, span = np.unique(solution.mesh.times[:, 1]), solution.mesh.breaks[-1]
    ends = _spread(np.append(ends[aim.spared.waits(ends, span) == 0], span), _BALANCES)
    times = np.union1d(ends, _spread(aim.points[0], _BALANCES) if aim.points else ends)
    return times[np.diff(times, prepend=0) > 1e-9 * times]


def _blame(examination: Examination) -> Array:
    """Return (element,): the net heat that each misses or may miss. At a perfect contact, twins count as one."""
    mesh, shapes, defects = examination.solution.mesh, examination.solution.equations[0].shapes, examination.defects
    net = shapes.tested(mesh, defects.inflow).sum(axis=(1, 2)) * mesh.conductivities
    net += net[mesh.twins] * mesh.media.bonded[mesh.facets]
    return abs(net) + defects.doubt * mesh.measures * mesh.conductivities


def _samples(solution: StepSolution, aim: Aim, examination: Examination) -> tuple[Array, Array]:
    """Return times and points of the surface: where the estimate is largest, where the defects are, and all over."""
    mesh, defects = solution.mesh, examination.defects
    times = mesh.times[:, 1] if mesh.is_steady else mesh.times_at(_NO_NODE[:1])[:, 0]
    is_asked = (aim.spared.waits(times, mesh.breaks[-1]) == 0) & (aim.spared.gaps(mesh) == 0)
    asked = np.flatnonzero(is_asked if is_asked.any() else ~is_asked)
    suspects = solution.local_errors.max(axis=1), _blame(examination), abs(defects.temperature).max(axis=(1, 2))
    chosen = [asked[np.argsort(-sizes[asked], kind="stable")[: _SAMPLES // 2]] for sizes in suspects]
    elements = mesh[numbers := np.unique(np.concatenate([*chosen, _spread(asked, _SAMPLES)]))]
    points = simplices.place(elements.corners, _NO_NODE[None, 1 : mesh.dim])[:, 0]
    return times[numbers] * (1 - 1e-14), just_inside(elements.corners, points)


def _cuts(solution: StepSolution, aim: Aim, examination: Examination, failing: Array) -> Array:
    """Return (element, 2): how often to bisect in time and in space.

    Those elements are cut that miss most of the heat, and those that send the most to the `failing` places.
    """
    mesh, given, blame = solution.mesh, examination.given, _blame(examination)
    halves = np.where(failing, aim.strongest(mesh, solution.forecast) / 2 + 1e-300, np.inf)
    cuts = 1 * cuts_for(mesh, aim.excess(mesh, solution.forecast, halves))
    if blame.any():
        blamed = marking.doerfler(blame**2, _BULK)
        directions = rough_directions(given.shapes, given.mixture) > 0.5
        directions[examination.jumps > solution.forecast.errors[:, 1]] = True, False
        cuts[blamed] = np.maximum(cuts[blamed], directions[blamed] * [2, 1])
    return np.minimum(cuts, mesh.spare_cuts())


def _for_drift(solution: StepSolution, examination: Examination, time: Array, point: Array) -> Array:
    """Return (element, 2): cuts of the elements whose errors hold most heat, if a whole body is off at that place.

    They may be too far from the goal's points for the estimate to care about them.
    """
    mesh, findings, own = solution.mesh, examination.findings, solution.temperature
    if findings.of_bodies(findings.drift, own, time, point)[0] < findings.at(own, time, point)[0] / 2:
        return np.zeros((len(mesh), 2), int)
    # An error reaches as deep as heat spreads during its element, and fades once that is over.
    held = mesh.measures / mesh.durations * np.minimum(mesh.depths, mesh.diameters) * mesh.conductivities
    held *= (mesh.times[:, 0] < time) * np.minimum(mesh.times[:, 1] / time, 1)
    heats = solution.local_errors * held[:, None]
    return 1 * cuts_for(mesh, heats / (marking.bulk_threshold(heats**2, _BULK) or 1))


def _cause(examination: Examination, found: float, of_facets: float, time: Array, point: Array) -> str:
    """Return in words what makes most of the error that was `found` at one place."""
    model, solution, findings = examination.model, examination.solution, examination.findings
    drift, doubt = (findings.of_bodies(errors, solution, time, point)[0] for errors in (findings.drift, findings.doubt))
    when = "" if model.physics.steady else f" at t = {time[0] * model.time_unit:.4g}"
    place = where(model.unscaled(point[0].round(7))) + when
    if of_facets > found / 2:
        return f"the facets lie off the true surface, which shows most at {place}"
    if doubt > found / 4:
        facet = solution.mesh.facets[np.argmax(examination.defects.doubt * solution.mesh.measures)]
        name = next(entry.name for entry in model.physics.boundary + model.physics.contacts if facet in entry.facets)
        return f"the exchange of heat at {name!r} changes faster than the mesh follows, in step with the temperature"
    if drift > found / 2:
        return f"the heat balance of the body around {place} is missed"
    return f"the conditions on the surface are missed near {place}"
