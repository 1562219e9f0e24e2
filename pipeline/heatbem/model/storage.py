"""The heat that a body stores and that its source makes, as integrals of a temperature over its scaled volume."""

from functools import cached_property

import numpy as np

from heatbem_kernels.factors import storage_share
from heatbem_kernels.fields.contents import contents
from heatbem_kernels.fields.temperature import Temperatures
from heatbem_kernels.geometry.locate import just_inside
from heatbem_kernels.numerics.arrays import Array
from heatbem_kernels.volume.source_potential import surface_rule

from .answer import Quantities
from .model import Model
from .scaling import Solid

_VOLUME_PAIRS = 150
_SAMPLES = 8


class Storage:
    """Integrates temperatures over the volume of one body, at rising scaled times."""

    def __init__(self, model: Model, body: int, times: Array):
        self.model, self.body, self.times = model, body, times * model.media.diffusivities[body]
        self.heating = model.heatings.get(body)

    @staticmethod
    def noise(model: Model, span: float) -> float:
        """Return the error that these integrals add to a mean temperature, in a solution whose range is `span`."""
        return storage_share(model.digits) * span

    @cached_property
    def at_start(self) -> float:
        """The integral of the starting temperature less the body's level."""
        start = self.model.starts[self.body].state
        return start.total(self.model.solids[self.body].cells) if start else 0.0

    def pairs(self, solution: Temperatures) -> int:
        """Return how many integrals of a point and a wall `contents` takes. They grow like the square of the facets.

        A start or a source that varies in space costs about as much at each point as `_VOLUME_PAIRS` walls do.
        """
        own, spreading = solution.bodies[self.body], self.model.spreadings[self.body]
        varying = sum(other.solid.index == self.body for other, _ in self.model.distributions)
        rule = surface_rule(own.mesh.dim, own.equation.shapes.space.degree, spreading.digits)
        return len(own.mesh.columns.corners) * len(rule.weights) * (len(spreading.boundary) + _VOLUME_PAIRS * varying)

    def contents(self, *solutions: Temperatures) -> Array:
        """Return (solution, time): the integral of each one's temperature less its level."""
        own, spreading = [solution.bodies[self.body] for solution in solutions], self.model.spreadings[self.body]
        found = contents(
            own, spreading, self.at_start, self.heating.totals if self.heating else np.empty(0), self.times
        )
        return np.where(self.times > 0, found, self.at_start)

    @property
    def generated(self) -> Array:
        """(time,): what the source has added to that integral."""
        return (
            self.heating.source.history.integrals(self.times) @ self.heating.totals if self.heating else 0 * self.times
        )

    @property
    def power(self) -> Array:
        """(time,): the rate of that, in the body's own time."""
        times = self.times
        if self.model.physics.past == "periodic":  # the time zero is the end of the period before
            times = np.where(times > 0, times, self.model.solids[self.body].end_time)
        return self.heating.source.history(times) @ self.heating.totals if self.heating else 0 * times


def body_quantities(storage: Storage, level: float, held: Array, errors: Array) -> Quantities:
    """Return a body's quantities by name and in the user's units. Undefined ones are NaN.

    `held` is the integral of its temperature less its `level`, and has these `errors`.
    """
    model, solid = storage.model, storage.model.solids[storage.body]
    per_time = solid.body.conductivity * model.length ** (model.physics.space_dim - 2)
    volume = model.spreadings[solid.index].volume
    capacity = np.nan if model.physics.steady else per_time * model.length**2 / solid.body.diffusivity
    bounded = np.nan if solid.exterior else 1.0
    return {
        "stored_heat": capacity * (held - storage.at_start),
        "stored_heat_error": capacity * errors,
        "source_heat": capacity * storage.generated,
        "source_power": per_time * storage.power,
        "mean_temperature": bounded * (model.baseline + level + held / volume),
        "mean_temperature_error": bounded * errors / volume,
    }


def warmed_volume(solid: Solid, own_times: Array) -> Array:
    """Return a body's volume by these times. For an unbounded one, it is about what its surface has warmed."""
    frames, depths = solid.whole.frames, np.sqrt(own_times)
    if not solid.exterior:
        return np.full(len(own_times), frames.volumes(solid.surface.corners).sum())
    return frames.areas(solid.own_surface.corners).sum() * depths * (1 + depths / solid.own_surface.size)


def samples_within(solid: Solid) -> Array:
    """Return a few places in a body whose error bars stand for all."""
    places, corners = solid.inner_samples(40 * _SAMPLES, boundary=False)[:_SAMPLES], solid.walls.corners
    if len(places) < _SAMPLES or solid.exterior:  # a thin wall fills little of its box
        chosen = corners[np.linspace(0, len(corners) - 1, _SAMPLES).astype(int)]
        places = just_inside(chosen, chosen.mean(axis=1))
    return places


def mean_bounds(model: Model, solid: Solid, begun: Array, values: Array, errors: Array) -> Array:
    """Return (2, time): the least and the greatest mean temperature that the maximum principle allows a body.

    Its elements have the broken `values` and these `errors`, and `begun` (time, element) says which count by each time.
    """
    signs = np.array([[-1.0], [1.0]])
    if model.physics.past:  # what the body has been through is not in these values
        return np.inf * signs * np.ones(len(begun))
    tops = np.array([-values.min(axis=(1, 2)), values.max(axis=(1, 2))]) + errors
    tops = np.where(begun, tops[:, None], -np.inf).max(axis=2)
    if not model.physics.steady:
        tops = np.maximum(tops, signs * np.array(model.starts[solid.index].range)[:, None])
    if heating := model.heatings.get(solid.index):
        tops[heating.signs] = np.inf
    return model.baseline + signs * tops
