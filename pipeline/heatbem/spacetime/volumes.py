"""The mean temperature of each body, the heat that it stores and makes, and their error bars."""

import numpy as np

from heatbem_kernels.factors import CHECK_SAFETY, MEAN_UNCANCELLED
from heatbem_kernels.numerics.arrays import Array, evenly_by_rank

from ..model.scaling import Solid
from ..model.storage import Storage, body_quantities, mean_bounds, samples_within, warmed_volume
from .errors import EstimatedSolution

_FOR_A_MEAN, _TIMES_WITHOUT_BARS = 1000, 12


def of_body(solution: EstimatedSolution, solid: Solid, times: Array, with_bars: bool) -> dict[str, Array]:
    """Return a body's quantities by name, at scaled times and in the user's units. Undefined ones are NaN."""
    model, storage = solution.model, Storage(solution.model, solid.index, times)
    volume = model.spreadings[solid.index].volume
    if solid.exterior and model.physics.steady:
        held = errors = np.nan * times
    elif not with_bars:
        held, errors = storage.contents(solution.best)[0], np.nan * times
    else:
        held, coarser = storage.contents(solution.best, solution.temperature)
        levels = solution.best.bodies[solid.index].level - solution.temperature.bodies[solid.index].level
        errors = solution.point_safety * abs(held - coarser + levels * volume)
        errors += _shared_errors(solution, solid, times) * warmed_volume(solid, storage.times)
    level = solution.best.bodies[solid.index].level
    if solid.index not in model.curves:
        return body_quantities(storage, level, held, errors)
    # What has been integrated is Kirchhoff's potential. It gives the stored heat, but not the mean temperature.
    ratios = solution.best.ratios[solution.mesh.by_body[solid.index]]
    found = body_quantities(storage, level, held, errors * max(ratios.max(), 1))
    if not solid.exterior:
        means, doubts = _mean_temperatures(solution, solid, times, level + held / volume, with_bars)
        found["mean_temperature"] = model.baseline + means
        found["mean_temperature_error"] = errors / volume / min(ratios.min(), 1) + doubts
    return found


def _mean_temperatures(
    solution: EstimatedSolution, solid: Solid, times: Array, potentials: Array, with_bars: bool
) -> tuple[Array, Array]:
    """Return the mean temperatures of a body with these mean potentials, and the error of sampling them."""
    own, places = solution.best.bodies[solid.index], solid.inner_samples(_FOR_A_MEAN, boundary=False)
    transform, pace = own.equation.transform, solution.model.media.diffusivities[solid.index]
    weights = places[:, 0] if solution.model.physics.is_ring else np.ones(len(places))
    chosen = np.arange(len(times)) if with_bars else evenly_by_rank(np.arange(len(times)), _TIMES_WITHOUT_BARS)
    found = []
    for index in chosen:
        time = max(times[index] * pace * (1 - 1e-14), 1e-12 * own.mesh.times[:, 1].min())
        on_walls = own.u[(own.mesh.times[:, 0] < time) & (time <= own.mesh.times[:, 1])]
        samples = own(np.full(len(places), time), solid.own(places))
        found.append(transform.mean(potentials[index], samples, weights, np.array([on_walls.min(), on_walls.max()])))
    (means, doubts), plain = np.transpose(found), transform.temperature(potentials)
    return plain + np.interp(times, times[chosen], means - plain[chosen]), np.interp(times, times[chosen], doubts)


def _shared_errors(solution: EstimatedSolution, solid: Solid, times: Array) -> Array:
    """Return (time,): the error of a body's mean temperature that its change to the reference does not show."""
    places = samples_within(solid)
    at = np.repeat(times * (1 - 1e-14), len(places)), np.tile(places, (len(times), 1))
    share = MEAN_UNCANCELLED if solution.has_reference else 1.0
    errors = np.maximum(share * solution.bars_at(*at), solution.missed_at(*at))  # what the data miss need not cancel
    errors += solution.noise(at) + solution.facet_errors(at) + Storage.noise(solution.model, solution.range)
    if findings := solution.findings:
        errors += CHECK_SAFETY * findings.of_bodies(findings.drift + findings.doubt, solution.temperature, *at)
    return errors.reshape(len(times), -1).mean(axis=1) * (times > 0)


def bounds_on_mean(solution: EstimatedSolution, solid: Solid, times: Array) -> Array:
    """Return (2, time): the least and the greatest mean temperature that the maximum principle allows a body."""
    mine = solution.mesh.by_body[solid.index]
    values, errors = solution.best.trace(mine)[1], solution.local_errors[mine].max(axis=1)
    return mean_bounds(solution.model, solid, solution.mesh.times[mine, 0] <= times[:, None], values, errors)
