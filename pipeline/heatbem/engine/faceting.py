"""How many facets stand for a curved surface, and the error that they leave.

A run to an accuracy begins with few, which make its first steps cheap. If their error is too large, a later step
has more. Their number is given as the *sides* of a circle.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from heatbem_kernels import simplices
from heatbem_kernels.arrays import Array, expand, label_rows
from heatbem_kernels.bodies import Temperatures
from heatbem_kernels.factors import FACET_FAR, FACET_KINK, FACET_NEAR, FACET_RESOLVED, RIPPLE
from heatbem_kernels.geometry.locate import on_surface
from heatbem_kernels.geometry.nearest import Triangles
from heatbem_kernels.gradient import element_at
from heatbem_kernels.mesh import Mesh
from heatbem_kernels.refinement import closed

from ..problem.drift import missed_heat
from ..problem.geometry import MOST_SIDES
from ..problem.model import Model
from ..problem.standin import AS_DRAWN, COARSEST
from ..store.layout import step_path
from .job import Job
from .stopping import is_beyond_digits

_WITHOUT_ACCURACY = {2: 64, 3: 24}  # sides, by the dimension
_TOLERATED, _OF_ROOM = 0.6, 0.7  # shares of the accuracy, and of what the integrals' error leaves of it
_AIM = 5 / 6  # of what is tolerated
_GROWTH = 4  # of the sides in one step. A coarse mesh overrates a gradient, and `max_dofs` may refuse a leap
_NEARLY = 8  # times the accuracy: from such an error, one more step may well be the last


def first_sides(model: Model, has_accuracy: bool) -> int:
    geometry = model.physics.geometry
    if model.method.simplify:
        return COARSEST if has_accuracy else AS_DRAWN
    return (
        geometry.sides if has_accuracy or not geometry.rounds else max(geometry.sides, _WITHOUT_ACCURACY[geometry.dim])
    )


def tolerated(asked: float, noise: float) -> float:
    """Of the facets' error. Where the integrals' `noise` rules out what is asked, a run ends at twice that."""
    return min(_TOLERATED * asked, _OF_ROOM * (noise if is_beyond_digits(asked, noise) else asked - noise))


def sides_for(job: Job, step: int) -> int:
    geometry, goal = job.model.physics.geometry, job.goal(step)
    if step == 0 or not job.model.is_faceted:
        return first_sides(job.model, bool(goal.accuracy or goal.share))
    before = job.store.attributes(f"{step_path(step - 1)}/indicators")
    sides, asked = job.size(step_path(step - 1)).sides, goal.in_degrees(before["range"])
    facets, rest = before["facet_error"], before["error"] - before["facet_error"]
    allowed = tolerated(asked, before["noise"])
    if not asked or facets <= allowed or rest > max(_NEARLY * asked, facets):
        return sides
    grain = 2 * geometry.dim
    enough = grain * math.ceil(sides * min(math.sqrt(facets / (_AIM * allowed)), _GROWTH) / grain - 0.2)
    return max(min(enough, AS_DRAWN if job.model.method.simplify else MOST_SIDES[geometry.dim]), sides)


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


class _Curved(NamedTuple):
    """Facets of about one width that stand for a curved surface."""

    facets: Array
    angles: Array  # half of what each spans
    near: float
    ripple: Callable[[Array], Array]  # the share of their error that is left at scaled points


def _curved(model: Model) -> list[_Curved]:
    geometry = model.physics.geometry
    if (stand_in := geometry.stand_in) is None:
        return [
            _Curved(
                shape.facets,
                np.full(len(shape.facets), shape.angle),
                FACET_NEAR[len(shape.centre)],
                lambda points, shape=shape: shape.ripple(model.unscaled(points)),  # type: ignore[misc]
            )
            for shape in geometry.rounds
        ]
    curved = np.flatnonzero(stand_in.offsets > 0)
    widths, corners = stand_in.widths[curved] / model.length, model.surface.corners[curved]
    first, group = label_rows(np.column_stack([np.round(np.log2(widths)), model.walls[curved] < widths]))
    near = FACET_NEAR[3 if model.method.p_x == 1 else 2]  # degree one does not resolve what the kinks do
    return [
        _Curved(
            curved[mine],
            stand_in.angles[curved[mine]],
            near,
            partial(_left, corners[mine], widths[mine].mean(), model.walls[curved[one]] < widths[one]),
        )
        for one, mine in ((one, group == group[one]) for one in first)
    ]


def _left(corners: Array, width: float, is_thin: bool, points: Array) -> Array:
    """Uneven facets also make longer waves, which fade slowly; and more slowly still along a thin wall."""
    found, feet = Triangles(corners).nearest(points, 3 * width)
    return (found >= 0) / (1 + (2 if is_thin else 4) * np.linalg.norm(feet - points, axis=1) / width) ** (3 - is_thin)


class _Variations(NamedTuple):
    """Of the temperature between the facets and the true shape, by element."""

    angles: Array
    rises: Array  # angle · radius · |∇U|

    def within(self, span: float, kinks: Array | float) -> Array:
        """angle² · radius · |∇U|, but no more than the temperature's `span` allows.

        That bound is of second order in the angle far away, and of first order where the `kinks` count in full.
        """
        return self.angles * np.minimum(span * np.maximum(self.angles, kinks * FACET_KINK / FACET_NEAR[2]), self.rises)


def _variations(model: Model, temperature: Temperatures) -> _Variations:
    mesh, angles, across = temperature.mesh, np.zeros(len(model.radii)), abs(temperature.flux).max(axis=(1, 2))
    for curved in _curved(model):
        angles[curved.facets] = curved.angles
    if stand_in := model.physics.geometry.stand_in:  # a thin wall that is a little thicker here stores more heat
        spans = (stand_in.widths / model.length / model.walls)[mesh.facets]
        across = across * np.maximum(np.minimum(spans, 2), np.maximum(spans**2 / 20, 1))
    radii = np.where(angles > 0, model.radii, 0)[mesh.facets] / model.length
    slopes = np.hypot(across, np.ptp(temperature.u, axis=2).max(axis=1) / mesh.diameters)
    return _Variations(angles[mesh.facets], angles[mesh.facets] * slopes * radii)


def ripples(model: Model, temperature: Temperatures, span: float) -> Array:
    """(element,): what the kinks between facets add to the indicators. The true shape has none: no cut helps."""
    return RIPPLE * _variations(model, temperature).within(span, 1.0)


def facet_errors(model: Model, temperature: Temperatures, span: float, points: tuple[Array, Array] | None) -> Array:
    """(place,): at scaled times and points, or the largest anywhere.

    A facet lies up to radius · angle² / 3 off the true shape, and the error is that times the temperature's gradient.
    """
    errors, mesh = np.zeros(1 if points is None else len(points[0])), temperature.mesh
    variations = _variations(model, temperature)
    close = variations.within(span, 1.0 if points else model.discontinuities.fading(mesh)[:, 0])
    afar = variations.within(span, 0.0)
    for facets, angles, near, ripple in _curved(model):
        mine = np.flatnonzero(np.isin(mesh.facets, facets))
        nearby = close[mine] * np.where(_resolves_kinks(model, mesh[mine], angles.mean()), FACET_RESOLVED, near)
        if points is None:
            share = nearby.max()
        else:  # the ripple follows the gradient of the moment, and the rest remembers all before
            now = _largest_at(mesh.times[mine], nearby, points[0])
            ever = _largest_by(mesh.times[mine], afar[mine], points[0])
            areas = simplices.measures(model.surface.corners[np.isin(model.surface.facet, facets)]).sum()
            part = 0.2 * areas / simplices.measures(model.surface.corners).sum() if model.method.simplify else 1
            share = now * ripple(points[1]) + FACET_FAR * angles.mean() * np.sqrt(part) * ever
        errors = np.maximum(errors, share)
    return errors + _drift(model, temperature, span, points[0] if points else mesh.breaks[-1:])


def _resolves_kinks(model: Model, mesh: Mesh, angles: float) -> Array | bool:
    """(element,): whether the temperature may be other than linear across its facet."""
    is_cut = mesh.dim == 2 and mesh.diameters < 1.5 * angles * model.radii[mesh.facets] / model.length
    return is_cut | (model.method.p_x > 1 and not model.method.simplify)


def _drift(model: Model, temperature: Temperatures, span: float, times: Array) -> Array | float:
    """What the heat that a stand-in misses has done by these times. It adds up, unless heat can leave."""
    if not (missed := missed_heat(model)).any():
        return 0.0
    mesh, corners = temperature.mesh, model.surface.corners
    volumes = np.bincount(model.media.body[model.surface.facet], simplices.cone_volumes(corners))
    drift = times * (missed * model.media.diffusivities / abs(volumes)).max()
    if not (model.exchange_keys or model.physics.exterior):
        return drift
    passing = abs(temperature.flux).mean(axis=(1, 2)) @ (mesh.measures * mesh.conductivities) / mesh.breaks[-1] / 2
    return np.minimum(drift, missed @ model.media.conductivities * span / (passing or 1))


def _largest_at(spans: Array, sizes: Array, times: Array) -> Array:
    """Of the sizes on the intervals `spans`: the largest at each time."""
    starts = np.unique(spans[:, 0])
    first, end = np.searchsorted(starts, spans).T
    (owner, stretch), largest = expand(first, end - first), np.zeros(len(starts))
    np.maximum.at(largest, stretch, sizes[owner])
    return largest[np.maximum(np.searchsorted(starts, times) - 1, 0)]


def _largest_by(spans: Array, sizes: Array, times: Array) -> Array:
    """The same up to each time."""
    order = np.argsort(spans[:, 0])
    starts = spans[order, 0]
    begun = np.maximum(np.searchsorted(starts, times), np.searchsorted(starts, starts[0], "right"))
    return np.maximum.accumulate(sizes[order])[begun - 1]
