"""The problems that the independent check examines in a step's place, and what it finds in them.

The check needs a solution that starts from known temperatures, on slabs that follow its loads. Most problems are such a
*witness* themselves. One that starts from a steady or a periodic state has two: the steady state of the loads that have
lasted, and the changes of the loads since the time zero. The step's frequencies give the solutions of both. If a
history is too long for slabs, those follow it only before a few instants, whose findings then stand for all times.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from heatbem_kernels.checks.findings import Findings
from heatbem_kernels.discretisation.mesh import FOREVER
from heatbem_kernels.fields.temperature import Temperatures
from heatbem_kernels.laplace.inversion import Course
from heatbem_kernels.numerics.arrays import Array, label_rows
from heatbem_kernels.numerics.quadrature import gauss

from ..model.examination import Places, unbalanced_heats
from ..problem.data import Datum, read_datum
from .histories import LOAD_KEYS
from .responses import Responses
from .scheme import FrequencyModel
from .slabs import focused, slab_breaks

_RATIO, _MOST_SLABS, _MOST_ELEMENTS = 2.5, 200, 100_000  # of the mesh on which the check gets a solution
_SLABS_OF_AN_INSTANT, _MOST_INSTANTS = 25, 4
_JUST_BEFORE = 1 - 1e-12


@dataclass(frozen=True)
class _Blend(Datum):
    """A weighted sum of a datum's values at some instants, and maybe of the datum itself."""

    parts: tuple[tuple[float, float], ...] = ()  # instants and weights
    is_kept: bool = False

    @property
    def variables(self) -> frozenset[str]:
        return self.source.variables - (frozenset() if self.is_kept else {"t"})

    @property
    def is_zero(self) -> bool:
        return False

    def _terms(self, times: Array | float) -> list[tuple[Array | float, float]]:
        return [*self.parts, *[(times, 1.0)] * self.is_kept]

    def unchecked(self, times: Array | float, *place: Any) -> Array:  # type: ignore[override]
        return np.asarray(sum(weight * Datum.unchecked(self, at, *place) for at, weight in self._terms(times)))

    def hidden(self, shape: tuple[int, ...], times: Array | float, *place: Any) -> Array:  # type: ignore[override]
        return np.asarray(sum(abs(weight) * Datum.hidden(self, shape, at, *place) for at, weight in self._terms(times)))


def _with_loads(
    model: FrequencyModel, change: Callable[[Datum], Datum], baseline: float, **more: Any
) -> FrequencyModel:
    """Return the model of an ordinary problem, whose loads and sources have had a `change`."""
    physics = model.physics
    boundary = [
        entry._replace(data={key: change(own) if key in LOAD_KEYS else own for key, own in entry.data.items()})
        for entry in physics.boundary
    ]
    bodies = [body._replace(source=body.source and change(body.source)) for body in physics.bodies]
    physics = physics._replace(boundary=boundary, bodies=bodies, past=None, exact=None, **more)
    drawn = model.drawn and _with_loads(model.drawn, change, baseline, **more)
    return replace(model, physics=physics, recorded_baseline=baseline, drawn=drawn)


class Witness(NamedTuple):
    prefix: str  # of the names of its findings in the store
    model: FrequencyModel
    solution: Temperatures
    times: Array  # at which its heat balances are struck
    is_focused: bool  # whether those are the only times at which it may be examined

    def places(self, times: Array, points: Array) -> Places:
        """Return its own places for those of the step. If it is focused, they are (instant · point,)."""
        if not self.is_focused:
            return times, points
        return np.repeat(self.times * (1 - 1e-14), len(points)), np.tile(points, (len(self.times), 1))

    def worst(self, measure: Callable[[Array, Array], Array], times: Array, points: Array) -> tuple[Array, Array]:
        """Return what a `measure` of errors says of the step's places, and the witness's time that stands for each."""
        if not self.is_focused:
            return measure(times, points), times
        first, place = label_rows(points)
        found = measure(*self.places(times, points[first])).reshape(len(self.times), -1)
        return found.max(axis=0)[place], self.times[found.argmax(axis=0)[place]] * (1 - 1e-14)


def of_lasting_loads(responses: Responses) -> Witness:
    """Return the steady state of the loads that have acted for ever."""
    model, span = responses.job.model, np.array([0, responses.job.model.end_time])
    parts = _mean_of_instants(responses.courses) if model.physics.past == "periodic" else [(0.0, 1.0)]

    def lasting(datum: Datum) -> Datum:
        own = tuple((instant * model.time_unit, weight) for instant, weight in parts)
        return _Blend(datum.name, datum.source, datum.measure, own) if "t" in datum.variables else datum

    steady = _with_loads(model, lasting, model.baseline, end_time=None)
    courses = [Course(responses.courses[0].changes, course.lasting) for course in responses.courses]
    found = responses.as_polynomials(span, shapes := steady.shapes(0), courses)
    mesh = replace(found.mesh, forest=replace(found.mesh.forest, media=steady.media), breaks=np.array([0, FOREVER]))
    return Witness(
        "lasting_", steady, replace(found, equations=steady.equations(shapes), mesh=mesh), mesh.breaks[1:], True
    )


def _mean_of_instants(courses: list[Course]) -> list[tuple[float, float]]:
    """Return a few instants, and weights with which the values there are the mean of every load."""
    from scipy.optimize import nnls

    breaks = np.unique(np.concatenate([course.changes.breaks for course in courses]))
    instants = (breaks[:-1, None] + np.diff(breaks)[:, None] * gauss(4).nodes.T).ravel()
    changes = np.hstack([course.changes(instants) for course in courses]).T
    changes = np.vstack([np.ones(len(instants)), changes / (abs(changes).max(axis=1, keepdims=True) + 1e-300)])
    weights = nnls(changes, np.eye(len(changes))[0])[0]
    return list(zip(instants[weights > 0].tolist(), weights[weights > 0].tolist(), strict=True))


def _of_changes(responses: Responses) -> tuple[FrequencyModel, list[Course]]:
    """Return the problem that starts from rest and has the changes of the loads as its loads, and their courses."""
    model, is_periodic = responses.job.model, responses.job.model.physics.past == "periodic"
    before = np.array([model.end_time * _JUST_BEFORE * is_periodic])

    def changes(datum: Datum) -> Datum:
        if "t" not in datum.variables:
            return read_datum(datum.name, 0.0, model.physics.dim)
        return _Blend(datum.name, datum.source, datum.measure, ((float(before[0]) * model.time_unit, -1.0),), True)

    courses = [Course(own.changes.less(own.changes(before)[0, 0] * is_periodic)) for own in responses.courses]
    return _with_loads(model, changes, 0.0), courses


class Slabs:
    """The slabs on which the check gets a step's solution. They are so fine that it sees no error of theirs."""

    def __init__(self, responses: Responses):
        self.responses, shortest = responses, responses.job.band(responses.base).shortest
        self.breaks = slab_breaks(responses.histories, shortest, _RATIO)
        self.most = int(np.clip(_MOST_ELEMENTS // len(responses.unknowns.mesh), 2 * _SLABS_OF_AN_INSTANT, _MOST_SLABS))

    @property
    def instants(self) -> int:
        """How many instants must stand for all times, or zero if each time speaks for itself."""
        is_periodic = self.responses.job.model.physics.past == "periodic"  # its changes do not begin at the time zero
        return min(self.most // _SLABS_OF_AN_INSTANT, _MOST_INSTANTS) * (len(self.breaks) > self.most or is_periodic)

    def witnesses(self, times: Array) -> list[Witness]:
        """Return the step's witnesses, with their heat balances at these times."""
        responses, model = self.responses, self.responses.job.model
        own, courses = _of_changes(responses) if model.physics.past else (model, responses.courses)
        breaks = focused(self.breaks, times, _RATIO) if self.instants else self.breaks
        found = responses.as_polynomials(breaks, shapes := model.shapes(min(int(model.digits), 6)), courses)
        first = Witness("", own, replace(found, equations=own.equations(shapes)), times, bool(self.instants))
        return [first, of_lasting_loads(responses)] if model.physics.past else [first]


class Testimony(NamedTuple):
    """What the check has found in each witness. The errors of all add up."""

    witnesses: list[Witness]
    findings: list[Findings]

    @staticmethod
    def stored(responses: Responses) -> "Testimony":
        job, path = responses.job, f"{responses.base}/check"
        witnesses = Slabs(responses).witnesses(job.read(path, "times")["times"])
        arrays = (job.read(path, *(own.prefix + name for name in Findings._fields)) for own in witnesses)
        return Testimony(witnesses, [Findings(*own.values()) for own in arrays])

    def by_witness(self, times: Array, points: Array) -> Array:
        """Return (witness, 2, place): the size of the error, and the witness's own time at which it has that."""
        return np.array([own.worst(partial(found.at, own.solution), times, points) for own, found in self._pairs])

    def at(self, times: Array, points: Array) -> Array:
        return self.by_witness(times, points)[:, 0].sum(axis=0)

    def of_bodies(self, times: Array, points: Array) -> Array:
        """Return the error of the whole body of each point, from its heat balance."""
        measures = (
            (own, partial(found.of_bodies, found.drift + found.doubt, own.solution)) for own, found in self._pairs
        )
        return np.sum([own.worst(measure, times, points)[0] for own, measure in measures], axis=0)

    @property
    def doubt(self) -> float:
        return float(sum(found.doubt.max() for found in self.findings))

    def unbalanced_heats(self, times: Array) -> Array:
        """Return (2, time, entry): the heat flow and the heat that the check misses."""
        return np.sum([unbalanced_heats(own.model, found, times) for own, found in self._pairs], axis=0)

    @property
    def _pairs(self) -> list[tuple[Witness, Findings]]:
        return list(zip(self.witnesses, self.findings, strict=True))
