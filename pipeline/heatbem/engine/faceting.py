"""How many facets stand for a circle or a sphere, and the error that they leave.

A run to an accuracy begins with few, which make its first steps cheap. If their error is too large, a later step
has more.
"""

import math

import numpy as np

from heatbem_kernels.arrays import Array, expand
from heatbem_kernels.bodies import Temperatures
from heatbem_kernels.geometry.locate import on_surface
from heatbem_kernels.gradient import element_at
from heatbem_kernels.mesh import Mesh
from heatbem_kernels.refinement import closed

from ..problem.geometry import MOST_SIDES
from ..problem.model import Model
from ..store.layout import step_path
from .job import Job

_WITHOUT_ACCURACY = {2: 64, 3: 24}  # sides, by the dimension
TOLERATED, _AIM = 0.6, 0.5  # shares of the accuracy
_NEARLY = 8  # times the accuracy: from such an error, one more step may well be the last
# The error over angle² · radius · |∇U|, from exact solutions: on a circle and a sphere; far from them, over angle.
_NEAR, _FAR = {2: 0.2, 3: 0.12}, 0.06
_RIPPLE, RIPPLE_OVER_ERROR = 0.7, 2.5  # the same of what a higher degree resolves of the kinks; and at a point


def sides_for(job: Job, step: int) -> int:
    geometry, goal = job.model.physics.geometry, job.goal(step)
    if not geometry.rounds:
        return 0
    if step == 0:
        return geometry.sides if goal.accuracy or goal.share else max(geometry.sides, _WITHOUT_ACCURACY[geometry.dim])
    before = job.store.attributes(f"{step_path(step - 1)}/indicators")
    sides, asked = job.size(step_path(step - 1)).sides, goal.in_degrees(before["range"])
    facets, rest = before["facet_error"], before["error"] - before["facet_error"]
    if not asked or facets <= TOLERATED * asked or rest > max(_NEARLY * asked, facets):
        return sides
    grain = 2 * geometry.dim
    enough = grain * math.ceil(sides * math.sqrt(facets / (_AIM * asked)) / grain - 0.2)
    return max(min(enough, MOST_SIDES[geometry.dim]), sides)


def carried_over(old: Mesh, before: Model, mesh: Mesh, model: Model) -> Mesh:
    """A mesh of new facets, cut until it is as fine as the `old` one: in time, and on flat facets also in space."""
    roots, done = before.surface.corners, list[Mesh]()
    while len(mesh):
        corners = mesh.columns.corners
        near_corners = before.scaled(model.unscaled(0.999 * corners + 0.001 * corners.mean(axis=1, keepdims=True)))
        feet = on_surface(roots, near_corners.reshape(-1, mesh.dim)).reshape(corners.shape)[mesh.columns.column]
        starts = np.repeat(mesh.times_at(np.array([1e-6])) * old.breaks[-1] / mesh.breaks[-1], mesh.dim)
        there = element_at(old, starts, feet.reshape(-1, mesh.dim)).reshape(len(mesh), -1)
        in_time = old.durations[there].max(axis=1) / old.breaks[-1] < 0.7 * mesh.durations / mesh.breaks[-1]
        in_space = old.diameters[there].min(axis=1) < 0.6 * mesh.diameters
        in_space &= np.isinf(model.radii[mesh.facets])
        chosen = in_time | in_space
        done.append(mesh[~chosen])
        mesh = mesh[chosen].bisected(in_time[chosen], in_space[chosen])[0]
    return closed(Mesh.joined([*done, mesh]), not model.jumps)


def _variations(model: Model, temperature: Temperatures, span: float) -> Array:
    """(element,): radius · |∇U| on a round shape, but no more than the temperature's `span`; zero on flat ones."""
    mesh = temperature.mesh
    radii, along = (
        model.radii[mesh.facets],
        np.ptp(temperature.u, axis=2).max(axis=1) / mesh.diameters,
    )
    slopes = np.hypot(abs(temperature.flux).max(axis=(1, 2)), along)
    return np.minimum(span, slopes * np.where(np.isfinite(radii), radii, 0) / model.length)


def ripples(model: Model, temperature: Temperatures, span: float) -> Array:
    """(element,): what the kinks between facets add to the indicators. The true shape has none: no cut helps."""
    angles, mesh = np.zeros(len(model.radii)), temperature.mesh
    for shape in model.physics.geometry.rounds:
        angles[shape.facets] = shape.angle
    return _RIPPLE * angles[mesh.facets] ** 2 * _variations(model, temperature, span)


def facet_errors(model: Model, temperature: Temperatures, span: float, points: tuple[Array, Array] | None) -> Array:
    """(place,): at scaled times and points, or the largest anywhere.

    A facet lies up to radius · angle² / 3 off the true shape, and the error is that times the temperature's gradient.
    """
    errors, mesh = np.zeros(1 if points is None else len(points[0])), temperature.mesh
    for shape in model.physics.geometry.rounds:
        mine = np.flatnonzero(np.isin(mesh.facets, shape.facets))
        sizes, near = _variations(model, temperature, span)[mine], _NEAR[len(shape.centre)]
        if points is None:
            share = near * sizes.max()
        else:  # the ripple follows the gradient of the moment, and the rest remembers all before
            now, ever = _largest_at(mesh.times[mine], sizes, points[0])
            share = near * now * shape.ripple(model.unscaled(points[1])) + _FAR * shape.angle * ever
        errors = np.maximum(errors, shape.angle**2 * share)
    return errors


def _largest_at(spans: Array, sizes: Array, times: Array) -> tuple[Array, Array]:
    """Of the sizes on the intervals `spans`: the largest at each time, and up to it."""
    starts = np.unique(spans[:, 0])
    first, end = np.searchsorted(starts, spans).T
    (owner, stretch), largest = expand(first, end - first), np.zeros(len(starts))
    np.maximum.at(largest, stretch, sizes[owner])
    index = np.maximum(np.searchsorted(starts, times) - 1, 0)
    return largest[index], np.maximum.accumulate(largest)[index]
