"""Points and cells on which to show a temperature field. They play no part in solving."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import Delaunay, cKDTree

from heatbem_kernels.geometry.faces import remeshed
from heatbem_kernels.numerics import simplices
from heatbem_kernels.numerics.arrays import Array, starts

from ..model.model import Model
from ..model.scaling import Solid
from ..problem.assembly import Assembly


class Grid(NamedTuple):
    """Bodies share no points, since the temperature may jump at a contact."""

    points: Array  # in the user's units
    cells: Array  # triangles, or tetrahedra in a 3D volume
    bodies: Array  # (point,)


def at_all(function: Callable[..., Array], times: Any, points: Array, bodies: Array | None = None) -> Array:
    """Return a function's values (time, point, ...) at every time and every point."""
    within = None if bodies is None else bodies.repeat(len(times))  # a point's times come together, and share its work
    values = function(np.tile(list(times), len(points)), points.repeat(len(times), axis=0), within)
    return values.reshape(len(points), len(times), *values.shape[1:]).swapaxes(0, 1)


def view_box(model: Model, solid: Solid | None = None) -> Array:
    """Return the scaled box (2, d) around one body or all. For an unbounded one, it reaches as far as heat gets."""
    if solid is None:
        return simplices.bounds(np.concatenate([view_box(model, own) for own in model.solids])[None])[0]
    margin = np.clip(3 * np.sqrt(solid.end_time), 0.25, 2.0) * solid.exterior
    box = simplices.bounds(solid.surface.vertices[None])[0] + margin * np.array([[-1], [1]])
    return box.clip([0, -np.inf]) if model.physics.is_ring else box


def well_inside(model: Model) -> dict[str, Array]:
    """Return a point near the middle of the bodies by its label, if one is found."""
    inner = np.concatenate([own.inner_samples(300, boundary=False)[:100] for own in model.solids])
    distances = np.linalg.norm(inner - model.surface.vertices.mean(axis=0), axis=1)
    return {"inside": model.unscaled(inner[distances.argmin()])} if len(inner) else {}


def _joined(model: Model, parts: list[tuple[Array, Array]]) -> Grid:
    counts = np.array([len(points) for points, _ in parts])
    return Grid(
        np.concatenate([solid.true_places(points) for solid, (points, _) in zip(model.solids, parts, strict=True)]),
        np.concatenate([cells + first for (_, cells), first in zip(parts, starts(counts), strict=False)]),
        np.repeat(np.arange(len(parts)), counts),
    )


def is_visible(geometry: Assembly) -> Array:
    """Return for each facet whether no bounded body covers it."""
    return np.array([*(member.exterior for member in geometry.members), True])[geometry.facing]


def skin(model: Model, spacing: float) -> Grid:
    """Return the visible surface, finely cut. Its triangles face the viewer."""
    parts = []
    for solid in model.solids:
        surface = remeshed(solid.surface, spacing * max(solid.surface.size, 0.3))
        used, cells = np.unique(
            surface.simplices[is_visible(model.physics.geometry)[surface.facet]], return_inverse=True
        )
        parts.append((surface.vertices[used], cells.reshape(-1, 3)[:, :: -1 if solid.exterior else 1]))
    return _joined(model, parts)


def volume_grid(model: Model, count: int) -> Grid:
    """Return a grid of about `count` points in the bodies, and more on their surfaces."""
    d, area = model.physics.dim, simplices.measures(model.surface.corners).sum()
    spacing = max((np.diff(view_box(model), axis=0).prod() / count) ** (1 / d), (area / (4 * count)) ** (1 / (d - 1)))
    spacings = [spacing if solid.exterior else min(spacing, solid.surface.size / 3) for solid in model.solids]
    return _joined(model, [_filled(model, *pair) for pair in zip(model.solids, spacings, strict=True)])


def _filled(model: Model, solid: Solid, spacing: float) -> tuple[Array, Array]:
    surface, d = remeshed(solid.walls if solid.exterior else solid.surface, spacing), model.physics.dim
    used = np.unique(surface.simplices)
    axes = [np.linspace(low, high, max(round((high - low) / spacing), 2) + 1) for low, high in view_box(model, solid).T]
    inner = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, d)
    if d == 2:  # early on, the heat is all in a thin layer
        depths = np.sqrt(solid.end_time) * np.array([0.2, 0.5, 1, 2, 3])
        offsets = depths[depths < 1.2 * spacing, None, None] * simplices.normals(surface.corners)
        layers = (surface.corners.mean(axis=1) - offsets).reshape(-1, d)
    else:
        layers = inner[:0]
    inner = inner[cKDTree(np.concatenate([surface.vertices[used], layers])).query(inner)[0] > 0.75 * spacing]
    inner = np.concatenate([inner, layers])
    points = np.concatenate([surface.vertices[used], inner[solid.contains(inner)] if len(inner) else inner])
    cells = Delaunay(points).simplices
    volumes = np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]])
    cells[volumes < 0, :2] = cells[volumes < 0, 1::-1]
    cells = cells[abs(volumes) > 1e-9 * spacing**d]
    return points, cells[solid.contains(points[cells].mean(axis=1))]
