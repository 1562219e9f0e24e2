"""A power that depends on the mean temperature of its body or entry. Each step assumes a course for that mean."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from heatbem_kernels.fields.temperature import Temperatures
from heatbem_kernels.geometry.locate import just_inside
from heatbem_kernels.numerics.arrays import Array, evenly_by_rank

from .answer import Answer, OnSurface, Quantities
from .model import Model
from .scaling import Solid
from .storage import samples_within

_OF_ACCURACY = 0.85  # the rest is for the mismatch
_GAIN_OF_A_STEP = 100  # about by which it lowers the mismatch, once there has been an experiment
_SAMPLES, _SHARES = 2, np.array([0.37, 1 - 1e-14])  # places in a subject, and times as shares of the span


class Feedback(NamedTuple):
    """What powers that follow their mean temperatures add to the errors of a step."""

    amplification: float = 0.0  # they pass on so many times the step's own error
    mismatch: float = 0.0  # the degrees that come from a mean being other than was assumed
    watts: float = 0.0  # by which all of them together may be off
    runaways: int = 0  # the steps in a row that have foreseen no solution
    turning: float = 0.0  # the temperature from which the first of those saw it run away

    def whole(self, error: float) -> float:
        return error * (1 + self.amplification) + self.mismatch

    def aim(self, asked: float) -> float:
        """Return the error that the next step's own should reach. It need not be far below the powers'."""
        return max(_OF_ACCURACY * asked / (1 + self.amplification), self.mismatch / _GAIN_OF_A_STEP)


def with_subjects(model: Model, times: Array, points: Array) -> tuple[Array, Array]:
    """Return these places, and a few more in each subject. Their temperatures depend on the error of its mean."""
    found = []
    for is_body, number, _ in model.physics.subjects:
        if is_body:
            found.append(samples_within(model.solids[number])[:_SAMPLES])
        else:
            corners = model.surface.corners[np.isin(model.surface.facet, model.physics.boundary[number].facets)]
            corners = corners[evenly_by_rank(np.arange(len(corners)), _SAMPLES)]
            found.append(just_inside(corners, corners.mean(axis=1)))
    places, instants = np.concatenate(found), model.end_time * (_SHARES[-1:] if model.physics.steady else _SHARES)
    return np.append(times, instants.repeat(len(places))), np.vstack([points, np.tile(places, (len(instants), 1))])


@dataclass(frozen=True)
class FedBack:
    """An answer whose bars include the error of its powers. `Answer` says what each member gives."""

    own: Answer
    degrees: float
    watts: float

    @property
    def model(self) -> Model:
        return self.own.model

    @property
    def range(self) -> float:
        return self.own.range

    @property
    def breaks(self) -> Array:
        return self.own.breaks

    @property
    def instants(self) -> Array:
        return self.own.instants

    @property
    def on_elements(self) -> Temperatures:
        return self.own.on_elements

    def temperatures(self, times: Array, points: Array) -> Array:
        return self.own.temperatures(times, points)

    def errors(self, times: Array, points: Array) -> Array:
        is_open = np.isnan(self.model.given(times, points)) & self.model.has_begun(times)
        return self.own.errors(times, points) + self.degrees * is_open

    def fluxes(self, times: Array, points: Array) -> Array:
        return self.own.fluxes(times, points)

    def heat_flows(self, times: Array) -> Array:
        found = self.own.heat_flows(times)
        follows = [
            entry.is_computed or any(datum.follows_mean for datum in entry.data.values())
            for entry in self.model.physics.boundary
        ]
        found[1] += self.watts * np.array(follows)
        found[3] += self.watts * np.outer(times * self.model.time_unit, follows)
        return found

    def on_surface(self, groups: list[Array], times: Array, with_bars: bool) -> OnSurface:
        found, is_fixed = self.own.on_surface(groups, times, with_bars), self.model.flagged("temperature")
        is_free = np.reshape([not is_fixed[facets[0]] for facets in groups], (-1, 1, 1))
        return found._replace(errors=found.errors + self.degrees * is_free)

    def of_body(self, solid: Solid, times: Array, with_bars: bool) -> Quantities:
        found = self.own.of_body(solid, times, with_bars)
        heat = self.watts * times * self.model.time_unit
        if not solid.exterior:
            capacity = (
                solid.body.conductivity / solid.body.diffusivity * self.model.physics.geometry.volume_of(solid.index)
            )
            heat = np.minimum(heat, capacity * self.degrees)
        found["mean_temperature_error"] = found["mean_temperature_error"] + self.degrees
        found["stored_heat_error"] = found["stored_heat_error"] + heat
        return found

    def bounds_on_mean(self, solid: Solid, times: Array) -> Array:
        return self.own.bounds_on_mean(solid, times)
