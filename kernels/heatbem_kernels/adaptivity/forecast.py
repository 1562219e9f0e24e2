"""Several levels of refinement at once: the errors of an element's parts are forecast from its own.

Arrays (element, 2) hold the time direction first.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..discretisation.mesh import Mesh
from ..discretisation.space import Shapes
from ..factors import singular_fading
from ..numerics.arrays import Array

_LEVEL = 0.15  # a lean this small does not tell an element's two ends apart
# How many cuts in time and in space a forecast serves for, by dimension.
_EVEN_CUTS, _GRADED_CUTS = {2: [2, 2], 3: [2, 3]}, {2: [10, 5], 3: [10, 3]}
_MOST_ROUNDS = 60


class Forecast(NamedTuple):
    """What is known of each element's error."""

    errors: Array  # (element, 2) the solution's largest
    means: Array  # (element, 2) its mean
    hidden: Array  # (element, 2) the reference's mean; more at a singular end, and its largest at a sharp corner
    at_ends: Array  # (element,) the mean in space that gives the error's peaks at corners and singular ends
    at_start: Array  # (element,) the error at its first instant
    lasting: Array  # (element,) the share of that error which radiation turns into a net heat
    from_data: Array  # (element, 2) of both, because the projected data miss as much
    smoothness: Array  # (element, 2) the α for which the solution looks like s^α at an end
    singular: Array  # (element, 3) whether it is so at its start, and at the first and second corner
    farthest: Array  # (element,) the distance beyond which the error of a singular place fades no more
    fading: Array  # (element,) the power of the distance with which it fades until then
    bends: Array  # (element,) by how much the slope of a law varies on it

    @staticmethod
    def of_errors(errors: Array) -> "Forecast":
        """Return a forecast that knows these errors, and nothing else."""
        count = len(errors)
        return Forecast(
            errors=errors,
            means=errors,
            hidden=errors,
            at_ends=errors[:, 1],
            at_start=np.zeros(count),
            lasting=np.zeros(count),
            from_data=np.zeros((count, 2)),
            smoothness=np.full((count, 2), np.inf),
            singular=np.zeros((count, 3), bool),
            farthest=np.full(count, np.inf),
            fading=singular_fading(np.full(count, 0.5)),
            bends=np.zeros(count),
        )

    def scaled(self, factors: Array) -> "Forecast":
        """Return the forecast with the errors that a solve has shown multiplied by `factors` (element, 2)."""
        errors, means, hidden = (sizes * factors for sizes in self[:3])
        at_start, at_ends = self.at_start * factors[:, 0], self.at_ends * factors[:, 1]
        return self._replace(errors=errors, means=means, hidden=hidden, at_ends=at_ends, at_start=at_start)

    def of(self, elements: Array) -> "Forecast":
        return Forecast(*(field[elements] for field in self))


def singular_ends(mesh: Mesh, shapes: Shapes, smoothness: Array, lean: Array) -> Array:
    """Return (element, 3): whether the solution is singular at its start, and at its first and second corner.

    That can only be after a break in time, and at a vertex of the first mesh. Those vertices are numbered first.
    """
    rough, forest = smoothness < np.array([shapes.time.degree, shapes.space.degree]) - 0.5, mesh.forest
    at_break = mesh.cell == (mesh.cell >> mesh.level) << mesh.level
    at_vertex = (forest.simplices[mesh.simplex, :2] <= forest.simplices[forest.parent < 0].max()) & (mesh.dim == 2)
    leaning = np.column_stack([lean < _LEVEL, lean[:, 1] > -_LEVEL])
    return np.column_stack([at_break, at_vertex]) & rough[:, [0, 1, 1]] & leaning


def cuts_for(mesh: Mesh, excess: Array) -> Array:
    """Return (element, 2): whether to bisect.

    One direction's error may be a mere echo of a far larger one in the other.
    """
    return (excess > np.maximum(excess.max(axis=1, keepdims=True) / 4, 1)) & (mesh.spare_cuts() > 0)


def cut_until(
    mesh: Mesh,
    shapes: Shapes,
    forecast: Forecast,
    excess: Callable[[Mesh, Forecast], Array],
    missed: Callable[[Mesh], Array] | None,
    most: float,
) -> Mesh:
    """Bisect in each direction while its `excess` (element, 2) is over one, up to about `most` elements.

    `missed` measures the data's errors on new elements. It needs no solve, so it is trusted to any depth.
    The mesh is not yet closed.
    """
    done, trust = list[Mesh](), np.ones((len(mesh), 2))
    for _ in range(_MOST_ROUNDS):
        cuts = cuts_for(mesh, excess(mesh, forecast.scaled(trust > 1e-9)))
        chosen = np.logical_or(*cuts.T)
        if not chosen.any() or sum(map(len, done)) + len(mesh) > most:
            break
        done.append(mesh[~chosen])
        parents = mesh[chosen]
        mesh, origin = parents.bisected(*cuts[chosen].T)
        parents, origin = parents[origin], np.flatnonzero(chosen)[origin]
        forecast, wear = _of_parts(forecast.of(origin), parents, mesh, shapes)
        trust = trust[origin] - wear
        if missed:
            forecast = forecast._replace(from_data=missed(mesh))
    return Mesh.joined([*done, mesh])


def _of_parts(forecast: Forecast, parents: Mesh, parts: Mesh, shapes: Shapes) -> tuple[Forecast, Array]:
    """Return each part's forecast from that of its parent, and the share of trust that the cut uses up."""
    orders, d = np.array([shapes.time.degree, shapes.space.degree]) + 1, parts.dim
    cut = np.column_stack([parts.level > parents.level, parts.simplex != parents.simplex])
    corners = [parts.forest.simplices[mesh.simplex, :2] for mesh in (parts, parents)]
    singular = forecast.singular & np.column_stack([parts.times[:, 0] == parents.times[:, 0], corners[0] == corners[1]])
    is_graded, was_graded = (
        np.column_stack([ends[:, 0], ends[:, 1:].any(axis=1)]) for ends in (singular, forecast.singular)
    )
    # A bisection gains only the smoothness at a singular end, and much beside it. A triangle needs two to halve.
    smoothness = np.where(was_graded & ~is_graded, np.inf, forecast.smoothness)
    gains = np.where(is_graded, np.maximum(smoothness, [0.5, 0.8]), np.minimum(smoothness + 1, orders)) / [1, d - 1]
    left = 0.5 ** (gains * cut)
    left[:, 1] *= np.where(cut[:, 0] & singular[:, 0] & (parts.cell == 0), 0.5**0.5, 1)  # all is smaller nearer t = 0
    forecast = forecast.scaled(left)._replace(
        from_data=forecast.from_data * left, smoothness=smoothness, singular=singular
    )
    forecast.at_start[parts.times[:, 0] > parents.times[:, 0]] = 0
    return forecast, cut / np.where(was_graded, _GRADED_CUTS[d], _EVEN_CUTS[d])
