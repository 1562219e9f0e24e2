"""Points and cells on which to show a temperature field. They play no part in solving."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import Delaunay, cKDTree

from heatbem_kernels import simplices
from heatbem_kernels.arrays import Array
from heatbem_kernels.geometry.locate import contains
from heatbem_kernels.geometry.meshing import subdivided
from heatbem_kernels.geometry.rounds import within
from heatbem_kernels.geometry.surface import Surface

from ..problem.model import Model


class Grid(NamedTuple):
    points: Array  # in the user's units
    cells: Array  # triangles in 2D, tetrahedra in 3D


def view_box(model: Model) -> Array:
    """(2, d), scaled: the body, or for an exterior problem as far around it as heat gets."""
    margin = np.clip(3 * np.sqrt(model.end_time), 0.25, 2.0) if model.physics.exterior else 0.0
    return np.array([model.surface.vertices.min(axis=0) - margin, model.surface.vertices.max(axis=0) + margin])


def skin(model: Model, spacing: float) -> Surface:
    """The boundary, finely cut and in the user's units."""
    surface = subdivided(model.surface, spacing)
    return surface._replace(vertices=_on_true_shape(model, surface.vertices))


def _on_true_shape(model: Model, points: Array) -> Array:
    return within(model.physics.geometry.rounds, model.unscaled(points))


def volume_grid(model: Model, count: int) -> Grid:
    """About `count` points in the solved region, and more on its boundary."""
    box, d, corners = view_box(model), model.physics.dim, model.surface.corners
    extent = box[1] - box[0]
    spacing = max(
        (extent.prod() / count) ** (1 / d), (simplices.measures(corners).sum() / (4 * count)) ** (1 / (d - 1))
    )
    surface = subdivided(model.surface, spacing)
    axes = [np.linspace(low, high, max(round((high - low) / spacing), 2) + 1) for low, high in box.T]
    inner = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, d)
    if d == 2:  # early on, the heat is all in a thin layer
        depths = np.sqrt(model.end_time) * np.array([0.2, 0.5, 1, 2, 3])
        offsets = depths[depths < 1.2 * spacing, None, None] * simplices.normals(surface.corners)
        layers = (surface.corners.mean(axis=1) - offsets).reshape(-1, d)
    else:
        layers = inner[:0]
    inner = inner[cKDTree(np.concatenate([surface.vertices, layers])).query(inner)[0] > 0.75 * spacing]
    inner = np.concatenate([inner, layers])
    points = np.concatenate([surface.vertices, inner[contains(corners, model.physics.exterior, inner)]])
    cells = Delaunay(points).simplices
    volumes = np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]])
    cells[volumes < 0, :2] = cells[volumes < 0, 1::-1]
    cells = cells[abs(volumes) > 1e-9 * spacing**d]
    return Grid(
        _on_true_shape(model, points), cells[contains(corners, model.physics.exterior, points[cells].mean(axis=1))]
    )
