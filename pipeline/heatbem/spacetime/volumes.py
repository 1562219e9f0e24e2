"""The mean temperature of each body, the heat that it stores and makes, and their error bars."""

import numpy as np

from heatbem_kernels.factors import CHECK_SAFETY, MEAN_UNCANCELLED
from heatbem_kernels.geometry.locate import just_inside
from heatbem_kernels.numerics import simplices
from heatbem_kernels.numerics.arrays import Array

from ..model.scaling import Solid
from ..model.storage import Storage
from .solution import StepSolution

_SAMPLES = 8  # places in a body whose error bars stand for all


def of_body(solution: StepSolution, solid: Solid, times: Array, with_bars: bool) -> dict[str, Array]:
    """Return a body's quantities by name, at scaled times and in the user's units. Undefined ones are NaN."""
    model, body, storage = solution.model, solid.body, Storage(solution.model, solid.index, times)
    per_time, volume = body.conductivity * model.length ** (model.physics.dim - 2), model.spreadings[solid.index].volume
    capacity = np.nan if model.physics.steady else per_time * model.length**2 / body.diffusivity
    if solid.exterior and model.physics.steady:
        held = errors = np.nan * times
    elif not with_bars:
        held, errors = storage.contents(solution.best)[0], np.nan * times
    else:
        held, coarser = storage.contents(solution.best, solution.temperature)
        levels = solution.best.bodies[solid.index].level - solution.temperature.bodies[solid.index].level
        errors = solution.point_safety * abs(held - coarser + levels * volume)
        errors += _shared_errors(solution, solid, times) * (_warmed(solid, storage.times) if solid.exterior else volume)
    bounded = np.nan if solid.exterior else 1.0
    return {
        "stored_heat": capacity * (held - storage.at_start),
        "stored_heat_error": capacity * errors,
        "source_heat": capacity * storage.generated,
        "source_power": per_time * storage.power,
        "mean_temperature": bounded * (model.baseline + solution.best.bodies[solid.index].level + held / volume),
        "mean_temperature_error": bounded * errors / volume,
    }


def _warmed(solid: Solid, own_times: Array) -> Array:
    """Return about the volume of an unbounded body that its surface has warmed by these times."""
    depths = np.sqrt(own_times)
    return simplices.measures(solid.surface.corners).sum() * depths * (1 + depths / solid.surface.size)


def _shared_errors(solution: StepSolution, solid: Solid, times: Array) -> Array:
    """Return (time,): the error of a body's mean temperature that its change to the reference does not show."""
    corners = solid.surface.corners
    places = solid.inner_samples(40 * _SAMPLES, boundary=False)[:_SAMPLES]
    if len(places) < _SAMPLES or solid.exterior:  # a thin wall fills little of its box
        chosen = corners[np.linspace(0, len(corners) - 1, _SAMPLES).astype(int)]
        places = just_inside(chosen, chosen.mean(axis=1))
    at = np.repeat(times * (1 - 1e-14), len(places)), np.tile(places, (len(times), 1))
    share = MEAN_UNCANCELLED if solution.has_reference else 1.0
    errors = share * solution.bars_at(*at) + solution.noise(at) + solution.facet_errors(at)
    errors += Storage.noise(solution.model, solution.range)
    if findings := solution.findings:
        errors += CHECK_SAFETY * findings.of_bodies(findings.drift + findings.doubt, solution.temperature, *at)
    return errors.reshape(len(times), -1).mean(axis=1) * (times > 0)


def bounds_on_mean(solution: StepSolution, solid: Solid, times: Array) -> Array:
    """Return (2, time): the least and the greatest mean temperature that the maximum principle allows a body."""
    model, mine = solution.model, solution.mesh.by_body[solid.index]
    values, errors = solution.best.trace(mine)[1], solution.local_errors[mine].max(axis=1)
    signs, begun = np.array([[-1.0], [1.0]]), solution.mesh.times[mine, 0] <= times[:, None]
    tops = np.array([-values.min(axis=(1, 2)), values.max(axis=(1, 2))]) + errors
    tops = np.where(begun, tops[:, None], -np.inf).max(axis=2)
    if not model.physics.steady:
        tops = np.maximum(tops, signs * np.array(model.starts[solid.index].range)[:, None])
    if heating := model.heatings.get(solid.index):
        tops[heating.signs] = np.inf
    return model.baseline + signs * tops
