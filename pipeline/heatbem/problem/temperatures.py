"""The temperatures that a problem names. Data that depend on the temperature are first looked at among those."""

import numpy as np

from heatbem_kernels.numerics import simplices
from heatbem_kernels.numerics.arrays import Array, evenly_by_rank

from ..errors import InputError
from .data import Absent, Datum
from .physics import Body, Physics, Subject

_INSTANTS, _PLACES, _TEMPERATURES = 33, 200, 17


def sampled(physics: Physics, datum: Datum, facets: Array) -> Array:
    """Return a datum's unchecked values (time, place, 1) at some times, and at the middles of some of these facets."""
    surface = physics.surface
    corners = surface.corners[evenly_by_rank(np.flatnonzero(np.isin(surface.facet, facets)), _PLACES)]
    times = (physics.end_time or 0.0) * np.linspace(0, 1, _INSTANTS)[:, None, None]
    return datum.unrefused(times, corners.mean(axis=1, keepdims=True), simplices.normals(corners)[:, None])


def likely_temperatures(physics: Physics) -> Array:
    """Return rising temperatures from the least that the problem names to the greatest. If that is one, go beyond."""
    data = [
        (datum, entry.facets)
        for entry in physics.boundary
        for key, datum in entry.data.items()
        if key in ("temperature", "ambient")
    ]
    if physics.has_start or physics.exterior or not data:
        data += [(body.initial, np.flatnonzero(physics.geometry.body == n)) for n, body in enumerate(physics.bodies)]
    values = [sampled(physics, *own).ravel() for own in data if not isinstance(own[0].source, Absent)]
    known = (known := np.concatenate([[], *values]))[np.isfinite(known)]
    low, high = (known.min(), known.max()) if len(known) else (0.0, 0.0)
    return np.linspace(low, high if high - low > 1e-6 * abs(high) else low + max(abs(low), 1), _TEMPERATURES)


def typical_temperature(physics: Physics, law: Datum) -> float:
    """Return the middlemost likely temperature at which a conductivity is positive."""
    temperatures = likely_temperatures(physics)
    values = conductivities(law, temperatures)
    if not (values > 0).any():
        raise InputError(
            f"{law.name} is {law.at(temperatures[0]).unrefused(0.0, np.zeros(3)).item():g} at the temperature "
            f"{temperatures[0]:g}, but a conductivity must be positive"
        )
    return float(temperatures[np.where(values > 0, abs(temperatures - temperatures.mean()), np.inf).argmin()])


def conductivities(law: Datum, temperatures: Array) -> Array:
    """Return a conductivity at these temperatures, and zero where it is no positive number."""
    values = np.broadcast_to(law.at(temperatures).unrefused(0.0, np.zeros(3)), temperatures.shape)
    return np.where((values > 0) & (values < 1e100), values, 0.0)


def with_first_means(physics: Physics) -> Physics:
    """Return the problem whose powers are those of the starting temperature, or of the least that is named."""

    def first(subject: Subject) -> float:
        facets = (
            np.flatnonzero(physics.geometry.body == subject.number)
            if subject.is_body
            else physics.boundary[subject.number].facets
        )
        initial = physics.bodies[physics.geometry.body[facets[0]]].initial
        if physics.steady or isinstance(initial.source, Absent):
            return float(likely_temperatures(physics)[0])
        return float(sampled(physics, initial, facets).mean())

    return physics.assuming([first(subject) for subject in physics.subjects])


def with_typical_conductivities(physics: Physics) -> Physics:
    """Return the problem in which each body whose conductivity varies has a typical value of it."""

    def typical(body: Body) -> Body:
        if not body.conductivity_law:
            return body
        value = conductivities(body.conductivity_law, np.array([typical_temperature(physics, body.conductivity_law)]))
        return body._replace(conductivity=float(f"{value[0]:.2g}"))

    return physics._replace(bodies=list(map(typical, physics.bodies)))
