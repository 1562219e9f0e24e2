"""From the user's problem to the one that gives its impedances: one watt in each source, and all other loads off."""

import copy
import math

import numpy as np

from heatbem_kernels.checks.network import Network
from heatbem_kernels.discretisation.mesh import FOREVER, Mesh
from heatbem_kernels.discretisation.space import Shapes

from ..errors import InputError
from ..model.model import Model
from ..model.plausibility import FOURIER_RANGE, untied_regions
from ..model.targets import sources_of
from ..problem.conditions import FLUXES
from ..problem.data import Datum, Table, read_datum
from ..problem.definition import Problem
from ..problem.options import Stop
from ..problem.physics import Impedances, Physics
from ..readers.values import about, positive
from ..session import checked_model

DECADES = 6  # up to end_time, if no times are given
OF_SOLUTION = 0.75  # the share of the accuracy that the solution may use up. A network's fit gets what is left
_ACCURACY = 0.01
_SHORT_PULSE = 1e-5  # seconds: data sheets begin there
_MOST_DECADES = 9
_SETTLED = 6.0  # slowest time constants
_FAR_AWAY = 1e3  # around a body in space, the rest of the rise fades only like the root of the time


def per_watt(problem: Problem, accuracy: float | None, earliest: float | None) -> Problem:
    """Return the problem of impedances to this share of each source's own, from the `earliest` time on."""
    physics, stop = problem._physics, problem._stop
    accuracy = _ACCURACY if accuracy is None else positive("accuracy", accuracy, 0.2)
    with about(problem._name):
        end_time = _checked_span(physics)
        earliest = _earliest(end_time) if earliest is None else min(positive("earliest", earliest), end_time / 10)
        if earliest < end_time * 10.0**-_MOST_DECADES:
            raise InputError(f"impedances span at most {_MOST_DECADES} decades up to end_time; ask for later times")
    found = _with(problem, _switched_on(physics, end_time, Impedances(end_time, False)))
    if settling := _settling_time(model := checked_model(found)):
        span = min(max(settling * model.time_unit, end_time), FOURIER_RANGE[1] / 4 * model.time_unit, earliest * 1e11)
        span = end_time * 10 ** (max(math.ceil(8 * math.log10(span / end_time)), 0) / 8)  # the same on any machine
        found = _with(found, _switched_on(physics, span, Impedances(end_time, True)))
    points = None if stop.points is None else stop.points * np.append(0, np.ones(physics.dim))
    points = None if points is None else points[np.sort(np.unique(points, axis=0, return_index=True)[1])]
    found._stop = Stop(None, stop.max_dofs, stop.max_steps, None, points, stop.watch, OF_SOLUTION * accuracy, earliest)
    return found


def _checked_span(physics: Physics) -> float:
    names = [source.name for source in sources_of(physics)]
    if not names:
        raise InputError("an impedance needs a source: give a body or a boundary entry a `power`")
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise InputError(f"a body and an entry with a `power` are both named {twice!r}; rename one")
    if physics.end_time is None:
        raise InputError('an impedance runs over time, but end_time is "steady"; give the longest time of interest')
    return physics.end_time


def _earliest(end_time: float) -> float:
    """Return the default. It is a short pulse's length, if that is up to two decades before the usual one."""
    usual = end_time * 10.0**-DECADES
    return _SHORT_PULSE if usual / 100 <= _SHORT_PULSE <= usual else usual


def _with(problem: Problem, physics: Physics) -> Problem:
    found = copy.copy(problem)
    found._physics = physics
    return found


def _switched_on(physics: Physics, span: float, impedances: Impedances) -> Physics:
    def changed(datum: Datum) -> Datum:
        if datum.measure:
            return Datum(datum.name, Table(np.array([[0, 1], [span, 1.0]])), datum.measure)
        if datum.is_law:  # it is no load, and the problem is refused for it
            return datum
        return read_datum(datum.name, 0.0, physics.dim)

    loads = (*FLUXES, "ambient", "temperature")
    boundary = [
        entry._replace(data={key: changed(own) if key in loads else own for key, own in entry.data.items()})
        for entry in physics.boundary
    ]
    bodies = [
        body._replace(
            initial=changed(body.initial), source=changed(own) if (own := body.source) and own.measure else None
        )
        for body in physics.bodies
    ]
    return Physics(
        span, physics.geometry, bodies, None, boundary, physics.contacts, None, None, physics.degrees, impedances
    )


def _settling_time(model: Model) -> float | None:
    """Return a scaled time by which the temperatures have all but settled, or None if they never do.

    In the unbounded plane, they come closer to a steady state only like 1 / log t, if there is one.
    """
    if (
        any(region >= 0 for region in untied_regions(model)[1])
        or model.physics.exterior
        and model.physics.space_dim == 2
    ):
        return None
    mesh = Mesh.tensor(*model.surface, np.array([0, model.end_time]), model.media)
    shapes = Shapes.of(model.physics.dim, 0, 1)
    slopes = np.maximum(model.projected_apart(mesh, shapes).data.convection.mean(axis=(1, 2)), 0)
    slopes[model.flagged("temperature")[mesh.facets]] = np.inf
    network = Network(Mesh.tensor(*model.surface, np.array([0, FOREVER]), model.media), slopes)
    crossings = (
        model.media.sizes**2 / model.media.diffusivities * np.where(model.media.exterior, _FAR_AWAY, 4 / np.pi**2)
    )
    return _SETTLED * (crossings.max() + 1 / max(network.slowest_rate, 1 / FOREVER))
