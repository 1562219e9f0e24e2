"""The task that checks a step before the run may end with it, and chooses what to refine if the check overrules it."""

from typing import Any

import numpy as np

from heatbem_kernels import marking, simplices
from heatbem_kernels.arrays import Array
from heatbem_kernels.checks.findings import Findings
from heatbem_kernels.estimators import rough_directions
from heatbem_kernels.forecast import cuts_for
from heatbem_kernels.geometry.locate import just_inside
from heatbem_kernels.geometry.surface import where

from ..store.zarrstore import Variables
from .examination import Examination
from .facet_errors import nearness
from .job import Job
from .solution import Aim, StepSolution, grown
from .solving import BROKEN
from .stopping import attainable

_SAMPLES = 16  # elements of each kind at which a goal for everywhere is checked
_BALANCES = 8  # times of each kind at which the heat balances are struck
_NO_NODE = np.array([0.41, 0.23, 0.31])  # reference coordinates in time and in space, which no rule has
_BULK = 0.8  # the share of the squared blame whose elements are cut

_ELEMENT, _BY_TIME = ("element",), ("balance", "body")
_DIMENSIONS = Findings(BROKEN, BROKEN, BROKEN, _ELEMENT, ("balance",), _BY_TIME, _BY_TIME, _BY_TIME)  # type: ignore[arg-type]


def check(job: Job, base: str, step: int) -> tuple[Variables, dict[str, Any]]:
    solution, aim, indicators = StepSolution.estimated(job, base), Aim.of(job, step), f"{base}/indicators"
    jumps = solution.forecast.at_start
    examination = Examination(job.model, solution.temperature, solution.range, jumps, _balance_times(solution, aim))
    findings, places = examination.findings(), aim.points or _samples(solution, aim, examination)
    found, estimates = findings.at(solution.temperature, *places), job.read(indicators, "goal_error")["goal_error"]
    found *= np.isnan(job.model.given(*places)) if aim.points else 1  # a probe gives a fixed temperature itself
    errors = grown(estimates, found)
    variables: Variables = dict(zip(Findings._fields, zip(_DIMENSIONS, findings, strict=True), strict=True))
    variables["goal_error"] = ("place",), errors if aim.points else errors.max()[None]
    worst = tuple(values[[np.argmax(found if errors.max() == estimates.max() else errors)]] for values in places)
    of_facets = 0.0
    if job.model.is_faceted and errors.max() > estimates.max():
        whole, rest = (own.at(solution.temperature, *worst)[0] for own in (findings, examination.findings(False)))
        of_facets = float(max(whole - rest, whole * nearness(job.model, worst[1])[0]))
    attributes: dict[str, Any] = {"check": float(found.max()), "error": float(errors.max())}
    attributes["cause"] = _cause(solution, examination, findings, worst, of_facets)

    if job.model.physics.temperature_unit:
        attributes["coldest"] = job.model.baseline + solution.coldest(errors.max())

    target = attainable(job.goal(step).in_degrees(solution.range), job.store.attributes(indicators)["noise"])
    if estimates.max() <= target < errors.max():
        cuts = _cuts(solution, aim, examination, variables["goal_error"][1] > target)
        variables["cuts"] = ("element", "direction"), cuts
        attributes |= {
            "overruled": True,
            "facet_error": float(grown(0.0, of_facets)),
            "count": int(cuts.any(axis=1).sum()),
        }
    return variables, attributes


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
    """Return (element,): the net heat that each element misses or may miss. At a perfect contact, twins count as one."""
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


def _cause(
    solution: StepSolution, examination: Examination, findings: Findings, worst: tuple[Array, ...], of_facets: float
) -> str:
    """Return in words what makes most of the error that the check finds at the `worst` place."""
    model, own = solution.model, solution.temperature
    drift, doubt = (findings.of_bodies(errors, own, *worst)[0] for errors in (findings.drift, findings.doubt))
    largest = findings.at(own, *worst)[0]
    place = where(model.unscaled(worst[1][0])) + f" at t = {worst[0][0] * model.time_unit:.4g}" * (
        not own.mesh.is_steady
    )
    if of_facets > largest / 2:
        return f"the facets lie off the true surface, which shows most at {place}"
    if doubt > largest / 4:
        facet = own.mesh.facets[np.argmax(examination.defects.doubt * own.mesh.measures)]
        name = next(entry.name for entry in model.physics.boundary + model.physics.contacts if facet in entry.facets)
        return f"the exchange of heat at {name!r} changes faster than the mesh follows, in step with the temperature"
    if drift > largest / 2:
        return f"the heat balance of the body around {place} is missed"
    return f"the conditions on the surface are missed near {place}"
