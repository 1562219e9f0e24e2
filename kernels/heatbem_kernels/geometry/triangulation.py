"""Cutting the edges and the polygons of a surface, and choosing the sizes of its first mesh."""

from collections.abc import Callable

import numpy as np
import shapely

from ..numerics import simplices
from ..numerics.arrays import Array, expand, run_starts, starts
from ..numerics.search import merged
from .media import closed_surfaces, swapped, twins
from .surface import GeometryError, Surface, where

_SHRINKING = 4.0
_ROD = 0.15  # the area of a surface of size one, below which it is that of a rod


def parts(length: Array | float, size: float) -> Array:
    """Return ceil(length / size), but not one more for round-off."""
    return np.maximum(np.ceil(np.minimum(length / size, 1e15) * (1 - 1e-7)), 1).astype(np.int64)


def in_plane(points: Array, normal: Array, along: Array) -> tuple[Array, Array]:
    """Return coordinates in the plane through points[0], and its two axes."""
    first = along - (along @ normal) * normal
    first /= np.linalg.norm(first)
    axes = np.array([first, np.cross(normal, first)])
    return (points - points[0]) @ axes.T, axes


def _triangles_of(outline: Array) -> Array:
    """Return a constrained Delaunay triangulation of a simple polygon, as vertex numbers."""
    pieces = shapely.get_parts(shapely.constrained_delaunay_triangles(shapely.Polygon(outline)))
    number = {tuple(point): index for index, point in enumerate(outline.tolist())}
    corners = shapely.get_coordinates(pieces).reshape(-1, 4, 2)[:, :3].tolist()
    return np.array([[number[tuple(point)] for point in triangle] for triangle in corners])


def _bulged(outline: Array) -> Array:
    """Return the outline, pushed out a little between its true corners: collinear points give triangles of no area."""
    ahead, behind = np.roll(outline, -1, axis=0) - outline, outline - np.roll(outline, 1, axis=0)
    turn = behind[:, 0] * ahead[:, 1] - behind[:, 1] * ahead[:, 0]
    true = np.flatnonzero(abs(turn) > 1e-6 * np.linalg.norm(ahead, axis=1) * np.linalg.norm(behind, axis=1))
    if len(true) < 3:
        return outline
    edge = np.searchsorted(true, np.arange(len(outline)), side="right") - 1
    start, chord = outline[true[edge]], outline[np.roll(true, -1)[edge]] - outline[true[edge]]
    s = ((outline - start) * chord).sum(axis=1) / (chord**2).sum(axis=1)
    return outline + 1e-4 * (s * (1 - s))[:, None] * chord[:, ::-1] * [1, -1]


def triangulate_face(points: Array, name: str) -> Array:
    """Return triangles (n, 3) that cover a planar polygon in space."""
    if len(points) == 3:
        return np.array([[0, 1, 2]])
    unit = 2.0 ** (
        40 * round(np.log2(np.ptp(points, axis=0).max()) / 40)
    )  # one, unless squares of areas would overflow
    arms = (points - points[0]) / unit
    normal, size = np.cross(arms, np.roll(arms, -1, axis=0)).sum(axis=0), np.ptp(arms, axis=0).max()
    if np.linalg.norm(normal) <= 1e-12 * size**2:
        raise GeometryError(f"{name} at {where(points[0])} has no area or crosses itself: reorder its vertices")
    normal /= np.linalg.norm(normal)
    if abs(arms @ normal).max() > 1e-6 * size:
        raise GeometryError(f"{name} at {where(points[0])} is not planar: split it into triangles")
    outline = in_plane(arms, normal, arms[np.linalg.norm(arms, axis=1).argmax()])[0]
    if len(np.unique(outline, axis=0)) < len(outline) or not shapely.Polygon(outline).is_valid:
        raise GeometryError(f"{name} at {where(points[0])} crosses itself: reorder its vertices")
    return _triangles_of(_bulged(outline))


def estimated_simplices(surface: Surface, size: float) -> float:
    """Return about how many simplices `faces.remeshed` would make, without making them."""
    along = parts(simplices.diameters(surface.corners), size).astype(float)
    if surface.vertices.shape[1] == 2:
        return float(along.sum())
    return float(np.maximum(along, 2 * simplices.measures(surface.corners) / size / size).sum())


def with_twins(surface: Surface, meshed: Callable[[Surface], Surface]) -> Surface:
    """Mesh a surface that has twins. Only one of each two is `meshed`, and the other mirrors it."""
    twin = twins(surface.simplices)
    later = (twin >= 0) & (twin < np.arange(len(twin)))
    vertices, made, facet = meshed(Surface(surface.vertices, surface.simplices[~later], surface.facet[~later]))
    facing = np.full(surface.facet.max() + 1, -1)
    facing[surface.facet[twin[later]]] = surface.facet[later]
    doubled = facing[facet] >= 0
    turned = made[doubled][:, swapped(made.shape[1])]
    return Surface(vertices, np.concatenate([made, turned]), np.append(facet, facing[facet[doubled]]))


def cut_at(surface: Surface, segment: Array, share: Array) -> Surface:
    """Return an outline with further vertices, each at a `share` of the way along a `segment` that has no twin."""
    segment, share = (array[twins(surface.simplices)[segment] < 0] for array in (segment, share))
    ends = surface.corners[segment]
    vertices = np.concatenate([surface.vertices, ends[:, 0] + share[:, None] * (ends[:, 1] - ends[:, 0])])
    owner = np.concatenate([np.arange(len(surface.facet)), segment])
    order = np.lexsort((np.append(np.zeros(len(surface.facet)), share), owner))
    owner = owner[order]
    first = np.append(surface.simplices[:, 0], len(surface.vertices) + np.arange(len(share)))[order]
    second = np.where(np.diff(owner, append=-1) == 0, np.roll(first, -1), surface.simplices[owner, 1])
    return Surface(vertices, np.column_stack([first, second]), surface.facet[owner])


def cut_edges(
    vertices: Array, edges: Array, size: float, wanted: Array | bool = True, finest: float = np.inf
) -> tuple[Array, Array, Array]:
    """Return all vertices, the vertex numbers along each edge end to end, and where each edge's begin.

    Towards both ends of a long edge, its parts shrink to about the `finest`.
    """
    a, b = vertices[edges[:, 0]], vertices[edges[:, 1]]
    lengths = np.linalg.norm(b - a, axis=1)
    even = np.where(wanted, parts(lengths, size), 1)
    layers = np.log(np.maximum(lengths / even / finest, 1)) // np.log(_SHRINKING) * wanted
    counts = even + 2 * (layers := layers.astype(np.int64))
    edge, step = expand(0 * counts, counts + 1)
    inner = (step > 0) & (step < counts[edge])
    chain = np.where(inner, len(vertices) + np.cumsum(inner) - 1, edges[edge, np.sign(step)])
    edge, step = edge[inner], (step - layers[edge])[inner]
    beyond = step - even[edge]
    places = np.select(
        [step < 1, beyond > -1], [_SHRINKING ** (step - 1.0), even[edge] - _SHRINKING ** (-1.0 - beyond)], step
    )
    added = a[edge] + (places / even[edge])[:, None] * (b - a)[edge]
    return np.concatenate([vertices, added]), chain, starts(counts + 1)


def thickness(surface: Surface) -> float:
    """Return the thickness of the plate that has as much volume for its area."""
    return 2 * simplices.depth(surface.corners)


def coarsest_width(surface: Surface, exterior: bool) -> float:
    """Return the first h_x of a surface of size one that is refined in each direction apart. A thin one gets less."""
    corners = surface.corners
    if corners.shape[2] == 2:
        return 0.5
    wall = np.inf if exterior and finest_cut(surface) == np.inf else abs(thickness(surface))
    return float(max(np.clip(8 * wall, 0.26 * surface.size, 0.7), np.sqrt(simplices.measures(corners).sum() / 100)))


def finest_cut(surface: Surface) -> float:
    """Return the width to which a rod's first mesh is graded at its ends, or infinity for any other shape.

    Bisection could not grade a rod to its girth without cutting it lengthwise.
    """
    if surface.vertices.shape[1] == 2:
        return np.inf
    closed = closed_surfaces(surface.simplices)
    corners, first = surface.corners[np.argsort(closed)] / surface.size, run_starts(np.sort(closed))
    sizes = np.diff(merged(simplices.bounds(corners), first), axis=1).max(axis=(1, 2))
    areas = np.add.reduceat(simplices.measures(corners), first[:-1])
    return float((areas / sizes / 5).min()) * surface.size if (areas < _ROD * sizes**2).all() else np.inf


def parabolic_sizes(
    surface: Surface, end_time: float, exterior: bool, h_x: float | None, per_element: float
) -> tuple[float, float]:
    """Return h_x and h_t for a surface of size one and diffusivity one. `per_element` counts unknowns.

    Refinement keeps h_t / h_x², so the first mesh should be parabolic already, as far as it can afford.
    """
    corners, d = surface.corners, surface.vertices.shape[1]
    area = simplices.measures(corners).sum()
    if h_x is None:
        wall = np.inf if exterior else thickness(surface)
        h_x = min(0.5 if d == 2 else 1.0, (4 if d == 2 else 8) * np.sqrt(end_time), 8 * wall)
        if d == 2:  # a jump in the flux stays singular for all time, and short segments with long slabs serve it best
            h_x = min(h_x, max(np.sqrt(end_time) / 2, area / 32))
        h_x = max(h_x, (area / (1000 if d == 2 else 400)) ** (1 / (d - 1)))
    typical = min(h_x, 3 * (area / len(corners) * (d - 1)) ** (1 / (d - 1)))
    affordable = 12_000 / (per_element * estimated_simplices(surface, h_x))
    slabs = np.clip(parts(end_time, (2 if d == 2 else 0.25) * typical**2), 2, max(int(affordable), 2))
    return h_x, end_time / slabs
