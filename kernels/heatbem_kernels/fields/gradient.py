"""The temperature's gradient: from the boundary's own values next to it, and by central differences elsewhere."""

from collections.abc import Callable

import numpy as np

from ..discretisation.mesh import Mesh
from ..discretisation.space import unweighted
from ..geometry.locate import nearest, on_surface
from ..numerics import simplices
from ..numerics.arrays import Array, expand
from ..numerics.search import close_pairs
from .temperature import Temperature

_SKIN = 2e-3  # of an element's width: within it, differences would lose more digits than the boundary's values do


def gradient(temperature: Temperature, times: Array, points: Array) -> Array:
    """Return ∇U (point, d), at times ≥ 0 and points inside the region."""
    mesh, feet = temperature.mesh, on_surface(temperature.boundary, points)
    element, depths = element_at(mesh, times, feet), np.linalg.norm(points - feet, axis=1)
    spread = np.sqrt(np.where(times > 0, times, np.inf))
    widths = np.minimum(np.minimum(mesh.diameters, np.sqrt(mesh.durations))[element], spread)
    found, deep = np.empty(points.shape), depths > _SKIN * widths
    if not deep.all():
        found[~deep] = on_boundary(temperature, element[~deep], times[~deep], feet[~deep])[1]
    if deep.any():
        steps = np.minimum(depths / 4, 0.01 * np.minimum(np.maximum(depths, widths), spread))[deep]
        found[deep] = central_differences(temperature, times[deep], points[deep], steps)
    return found


def central_differences(function: Callable[[Array, Array], Array], times: Array, points: Array, steps: Array) -> Array:
    """Return the gradient (point, d) of a function of times and points."""
    d = points.shape[1]
    around = points[:, None] + steps[:, None, None] * np.concatenate([np.eye(d), -np.eye(d)])
    values = function(np.repeat(times, 2 * d), around.reshape(-1, d)).reshape(-1, 2, d)
    return (values[:, 0] - values[:, 1]) / (2 * steps[:, None])


def element_at(mesh: Mesh, times: Array, feet: Array) -> Array:
    """Return an element that holds each point of the boundary up to that time."""
    columns = mesh.columns
    point, column = close_pairs(np.stack([feet, feet], axis=1), simplices.bounds(columns.corners), 1e-9).T
    gaps = np.linalg.norm(nearest(columns.corners[column], feet[point]) - feet[point], axis=1)
    pair, element = expand(columns.start[column], np.diff(columns.start)[column])
    spans, now = mesh.times[element], times[point[pair]]
    is_over = ((now <= spans[:, 0]) & (spans[:, 0] > 0)) | (now > spans[:, 1])
    order = np.lexsort((gaps[pair], is_over, point[pair]))
    return element[order[np.unique(point[pair][order], return_index=True)[1]]]


def on_boundary(temperature: Temperature, element: Array, times: Array, feet: Array) -> tuple[Array, Array]:
    """Return the trace, and the gradient from the flux along the normal and the slopes of the trace across it."""
    distinct, index = np.unique(element, return_inverse=True)
    (shapes, values), mesh = temperature.trace(distinct), temperature.mesh[element]
    slopes = simplices.gradients(mesh.corners)
    when = ((times - mesh.times[:, 0]) / mesh.durations)[:, None]
    place = np.einsum("nkd,nd->nk", slopes, feet - mesh.corners[:, 0])
    now = np.einsum("na,nab->nb", shapes.time(when), values[index])
    trace, *along = np.einsum("nb,kcb,nc->kn", now, shapes.space.derivatives, shapes.space(place), optimize=True)
    own = temperature.equation.shapes
    flux = np.einsum(
        "na,nab,nb->n", own.time(when), unweighted(mesh, own.space, temperature.flux[element]), own.space(place)
    )
    return trace, np.einsum("kn,nkd->nd", along, slopes) + flux[:, None] * simplices.normals(mesh.corners)
