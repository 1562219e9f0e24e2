"""The tasks that differ if a step's goal is a matrix of impedances.

Each source is then a load of its own, and a *place* is a time, a target and a source. The accuracy is a share of the
source's own impedance at that time. So that all else can stay, an error counts as that share of the temperature range.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d

from heatbem_kernels import factors
from heatbem_kernels.checks.findings import grown
from heatbem_kernels.geometry.locate import just_inside
from heatbem_kernels.laplace.system import Field
from heatbem_kernels.laplace.unknowns import Unknowns
from heatbem_kernels.numerics import simplices
from heatbem_kernels.numerics.arrays import Array, evenly_by_rank

from ..model.examination import Places
from ..model.storage import samples_within
from ..model.targets import Target, impedance_times, sources_of
from ..store.zarrstore import Variables
from ..tasks.graph import Group
from . import estimates
from .check import Examined, verdict
from .estimates import Estimate
from .local_errors import Episode
from .potentials import Potentials
from .quantities import mean_on
from .responses import Values
from .solution import StepSolution
from .solving import Watched
from .step_data import FrequencyJob

_MATRIX = ("impedance_time", "target", "source")
_SAMPLES = 6  # places on an entry
_CHECKED_TIMES = 8
_WINDOW = 9  # times, which span a decade


def target_functionals(job: FrequencyJob, base: str, unknowns: Unknowns, step: int) -> Array:
    """Return (frequency, target, column): each target's temperature as a function of a solution."""
    (targets, points, bodies), found = job.targets(step), []
    potentials = [Potentials(job, base, unknowns, body) for body in range(len(job.model.solids))]
    for _, kind, number in targets:
        if kind == "entry":
            row = mean_on(unknowns, job.model.physics.boundary[number].facets)
            found.append(np.broadcast_to(row, (len(job.band(base).frequencies), *row.shape)))
        else:
            found.append(
                potentials[number].of_mean()
                if kind == "body"
                else potentials[bodies[number]].at_points(points[[number]])
            )
    return np.concatenate(found, axis=1, dtype=complex)


def _weights(job: FrequencyJob, base: str, times: Array) -> Array:
    """Return (fit, time, source, frequency): the way back to scaled times. An infinite one has the steady state."""
    inversion, courses, loads = job.inversion(base), job.courses(base), job.loads_of_powers(base)
    found = np.stack([inversion.weights(courses[load], np.minimum(times, inversion.span)) for load in loads], axis=2)
    at_rest = np.outer([courses[load](np.full(1, inversion.span))[0] for load in loads], np.eye(1, found.shape[3]))
    found[:, np.isinf(times)] = at_rest
    return found


def watch(job: FrequencyJob, base: str, functionals: Array) -> Watched:
    times, targets, sources = job.read(f"{base}/mesh", "watched")["watched"].T
    every, sources = np.arange(len(times)), sources.astype(int)
    weights = np.zeros((len(functionals), len(times), len(job.histories(base))), complex)
    weights[:, every, np.array(job.loads_of_powers(base))[sources]] = _weights(job, base, times)[0, every, sources].T
    return Watched(functionals[:, targets.astype(int)], weights)


class _Samples(NamedTuple):
    """Points that stand for each target."""

    target: Array
    points: Array

    @staticmethod
    def of(solution: StepSolution, targets: list[Target], points: Array) -> "_Samples":
        model, mesh, found = solution.model, solution.mesh, []
        for _, kind, number in targets:
            if kind == "entry":
                mine = np.flatnonzero(np.isin(mesh.facets, model.physics.boundary[number].facets))
                shares = np.cumsum(areas := model.frames.areas(mesh.corners[mine])) / areas.sum()
                corners = mesh.corners[mine[np.searchsorted(shares, (np.arange(_SAMPLES) + 0.5) / _SAMPLES)]]
                # Each is at another place of its element. The middles of facets all lie off a circle to the same side.
                nodes = np.linspace(0.04, 0.48, _SAMPLES)[:, None, None].repeat(mesh.dim - 1, axis=2)
                found.append(just_inside(corners, simplices.place(corners, nodes)[:, 0]))
            else:
                found.append(samples_within(model.solids[number]) if kind == "body" else points[[number]])
        return _Samples(np.repeat(np.arange(len(found)), [len(own) for own in found]), np.concatenate(found))

    def at(self, times: Array) -> Places:
        return np.repeat(times, len(self.points)), np.tile(self.points, (len(times), 1))

    def reduced(self, function: np.ufunc, values: Array) -> Array:
        """Return (time, target) from values at the places of `at`."""
        firsts = np.flatnonzero(np.diff(self.target, prepend=-1))
        return function.reduceat(values.reshape(-1, len(self.points)), firsts, axis=1)


def _own(impedances: Array) -> Array:
    """Return (time, source): the size of each source's own impedance. The sources are the first targets."""
    return abs(np.einsum("tss->ts", impedances[:, : impedances.shape[2]]))


def _scales(impedances: Array) -> Array:
    """Return (time, target): what each target's temperature is measured by, if all sources are on together."""
    sources = impedances.shape[2]
    scales = abs(impedances).sum(axis=2)
    scales[:, sources:] = _own(impedances).sum(axis=1, keepdims=True)
    return scales


def _facet_shares(solution: StepSolution, samples: _Samples, impedances: Array) -> Array:
    """Return (target,): the share by which facets put it off. In the first instants, that is by their area."""
    model = solution.model
    if not model.is_faceted:
        return np.zeros(impedances.shape[1])
    late = solution.facet_errors(samples.at(np.array([model.end_time * (1 - 1e-14)])))
    means = samples.reduced(np.add, late)[0] / np.bincount(samples.target)
    return means / _scales(impedances)[-1] + factors.FACET_AREA * abs(model.stretches - 1).max()


def estimate(
    job: FrequencyJob, base: str, solution: StepSolution, functionals: Array, step: int
) -> tuple[Estimate, Array]:
    """Return the estimate at all places (time · target · source,), and the largest error on each element."""
    model = job.model
    responses = solution.responses
    loads = job.loads_of_powers(base)
    targets, points, _ = job.targets(step)
    times = impedance_times(model.physics, job.goal(step)) / model.time_unit
    weights, of_targets = _weights(job, base, times), responses.of_potentials(functionals, None)
    shape = len(times), len(targets), len(loads)
    found, (local, nearest) = np.zeros((len(Values._fields), *shape)), (np.zeros(shape), np.zeros(shape, np.int64))
    for source, load in enumerate(loads):
        response, own = of_targets[:, :, [load]], weights[:, :, [source]]
        found[..., source] = np.array(responses.at_all(response, own)).mT
        # In the first instants no element resolves its layer, and a degree gains as little as at a singular place.
        changes = abs((own[0, :, 0] @ response[:, Field.CHANGE, 0].T).real)
        found[1, ..., source] = np.maximum(found[1, ..., source], factors.SINGULAR_GAIN[model.physics.dim] * changes)
        if len(points):
            alone = np.zeros((len(times), len(responses.courses), weights.shape[3]), complex)
            alone[:, load] = own[0, :, 0]
            ages = solution.local.ages(np.minimum(times, model.end_time))
            episode = Episode(ages.repeat(len(points)), alone.repeat(len(points), axis=0))
            nearby = solution.local.nearby(np.tile(points, (len(times), 1)), [episode])
            local[:, -len(points) :, source], nearest[:, -len(points) :, source] = (
                values.reshape(len(times), -1) for values in nearby
            )
    in_degrees = solution.range / _own(found[0])[:, None]
    # A change may pass through zero at one time by chance.
    found[1] = maximum_filter1d(np.hypot(found[1], local) * in_degrees, _WINDOW, axis=0) / in_degrees
    errors = Values(found[0].ravel(), *(found[1:] * in_degrees).reshape(len(found) - 1, -1))
    facets = np.broadcast_to(_facet_shares(solution, _Samples.of(solution, targets, points), found[0])[:, None], shape)
    instant, *pair = np.indices(shape).reshape(3, -1)
    when, *which = job.read(f"{base}/mesh", "watched")["watched"].T
    at_watched = errors.of_mesh.reshape(shape)[np.searchsorted(times, when * (1 - 1e-6)), *np.array(which, int)]
    return Estimate(
        (times[instant], np.column_stack(pair)), len(instant), errors, solution.range * facets.ravel(),
        (local * in_degrees).ravel(), nearest.ravel(), float(errors.of_band.max()), at_watched,
    ), estimates.everywhere(solution, None)[1]  # fmt: skip


def _bars(solution: StepSolution, impedances: Array, errors: Array) -> Variables:
    """Return the store's variable of the impedances' error bars, from errors that count as shares of the range."""
    shares = errors.reshape(impedances.shape) / solution.range
    return {"impedance_error": (_MATRIX, shares * _own(impedances)[:, None])}


def collect_impedances(
    job: FrequencyJob, base: str, solution: StepSolution, found: tuple[Estimate, Array], step: int
) -> Group:
    """Return the matrix at each time, in the user's units."""
    times, own = impedance_times(job.model.physics, job.goal(step)), found[0]
    impedances = own.errors.values.reshape(len(times), -1, len(sources_of(job.model.physics)))
    variables: Variables = {"time": (_MATRIX[:1], times), "impedance": (_MATRIX, impedances)}
    names = [target.name for target in job.targets(step)[0]]
    return Group(variables | _bars(solution, impedances, own.bars(solution)), {"targets": names})


def check(job: FrequencyJob, base: str, step: int) -> Group:
    """Examine the step with all sources on, and return the group `check`.

    Ripples along a surface do not move a mean. So a mean has the error that its heat balance shows, or that all its
    samples have in common. That counts as the same share of each source's own impedance.
    """
    solution, (targets, points, _) = StepSolution.estimated(job, base), job.targets(step)
    times, impedances = job.read(f"{base}/impedances", "time", "impedance").values()
    chosen = evenly_by_rank(np.flatnonzero(np.isfinite(times)), _CHECKED_TIMES)
    instants = np.minimum(times[chosen] / job.model.time_unit, job.model.end_time) * (1 - 1e-14)
    examined, samples = Examined(solution, instants), _Samples.of(solution, targets, points)
    places = samples.at(instants)
    by_witness = examined.testimony.by_witness(*places)
    shares = samples.reduced(np.minimum, by_witness[0, 0]) / _scales(impedances)[chosen]
    after = np.searchsorted(chosen, np.arange(len(times))).clip(max=len(chosen) - 1)
    before = (np.searchsorted(chosen, np.arange(len(times)), "right") - 1).clip(min=0)
    found = np.repeat(np.maximum(shares[before], shares[after]).ravel(), impedances.shape[2]) * solution.range
    known = job.read(f"{base}/indicators", "goal_error")["goal_error"]
    errors, worst = grown(known, found), np.unravel_index(shares.argmax(), shares.shape)
    sample = [worst[0] * len(samples.points) + np.searchsorted(samples.target, worst[1])]
    figures = examined.judged((places[0][sample], places[1][sample]), by_witness[..., sample], np.zeros(1))
    figures["check"] = float(found.max())

    def own() -> Estimate:
        return estimate(job, base, solution, target_functionals(job, base, solution.unknowns, step), step)[0]

    variables, attributes, _ = verdict(examined, step, known, errors, own, lambda: 0.0)
    return Group(variables | _bars(solution, impedances, errors), figures | attributes)
