"""Meshing a surface. Its flat faces are meshed anew, whatever triangles they came in, and may have holes."""

from functools import partial

import numpy as np
import shapely
from scipy.spatial import Delaunay, cKDTree

from ..numerics import simplices
from ..numerics.arrays import Array, distinct, expand, label_rows, run_starts
from .media import components
from .surface import Crossing, Surface, where
from .triangulation import cut_edges, in_plane, with_twins

_FLAT = 1e-9  # of the size: how far a vertex may be off its face or its edge


def remeshed(
    surface: Surface, size: float, labels: Array | None = None, finest: float = np.inf, grading: float = 0.7,
    kept: Array | None = None,
) -> Surface:  # fmt: skip
    """Mesh a surface with simplices of about this `size`. Twins stay twins. The other arguments serve in 3D only.

    Neighbouring facets that lie in one plane and have equal `labels` are merged, and any one of them then stands for
    all. Towards both ends of a long edge, its parts shrink to about the `finest`. Away from a short part, triangles
    grow by `grading` times the distance. Facets that are `kept` stay as they are.
    """
    if surface.vertices.shape[1] == 2:
        return with_twins(surface, partial(_outline_cut, size=size))
    facets = np.arange(surface.facet.max() + 1)
    options = size, facets if labels is None else labels, finest, grading, facets < 0 if kept is None else kept
    return with_twins(surface, lambda single: _faces_meshed(single, *options))


def _outline_cut(surface: Surface, size: float) -> Surface:
    vertices, chain, start = cut_edges(surface.vertices, surface.simplices, size)
    edge, index = expand(start[:-1], np.diff(start) - 1)
    return Surface(vertices, np.column_stack([chain[index], chain[index + 1]]), surface.facet[edge])


def _faces_meshed(surface: Surface, size: float, labels: Array, finest: float, grading: float, kept: Array) -> Surface:
    face, edges, edge = _faces(surface, labels)
    edges, edge = _straightened(surface.vertices, edges, edge)
    may_cut = ~np.isin(np.arange(len(edges)), edge[kept[surface.facet].repeat(3)])
    vertices, chain, start = cut_edges(surface.vertices, edges, size, may_cut, finest)
    is_whole = (np.bincount(face)[face] == 1) & (np.diff(start)[edge] == 2).reshape(-1, 3).all(axis=1)
    stays = kept[surface.facet] | is_whole
    side = np.flatnonzero((edge >= 0) & ~stays.repeat(3))
    pairs = np.unique(np.column_stack([face[side // 3], edge[side]]), axis=0)
    pair, index = expand(start[pairs[:, 1]], np.diff(start)[pairs[:, 1]] - 1)
    segments, first = np.column_stack([chain[index], chain[index + 1]]), run_starts(pairs[pair, 0])
    areas, normals = simplices.measures(surface.corners), simplices.normals(surface.corners)
    largest = np.lexsort((-areas, face))[run_starts(np.sort(face))[:-1]]
    largest, points, triangles, count = largest[~stays[largest]], [vertices], [], len(vertices)
    for own, low, high in zip(largest, first[:-1], first[1:], strict=True):
        used, numbers = np.unique(segments[low:high], return_inverse=True)
        inner, made = _filled(vertices[used], numbers.reshape(-1, 2), normals[own], size, grading)
        triangles.append(np.append(used, count + np.arange(len(inner)))[made])
        points.append(inner)
        count += len(inner)
    facet = np.repeat(surface.facet[largest], np.array([len(made) for made in triangles], np.int64))
    triangles.append(surface.simplices[stays])
    return Surface(np.concatenate(points), np.concatenate(triangles), np.append(facet, surface.facet[stays]))


def _faces(surface: Surface, labels: Array) -> tuple[Array, Array, Array]:
    """Return each triangle's face; the edges between faces; and for each side of a triangle, its edge or -1."""
    rims = np.sort(np.stack([surface.simplices, np.roll(surface.simplices, -1, axis=1)], axis=2).reshape(-1, 2), axis=1)
    first, rim = label_rows(rims)
    order = np.argsort(rim, kind="stable")
    a, b = order[np.bincount(rim)[rim[order]] == 2].reshape(-1, 2).T // 3
    corners, normals, facet = surface.corners, simplices.normals(surface.corners), surface.facet
    heights = [
        abs(np.einsum("nkd,nd->nk", corners[i] - corners[j, :1], normals[j])).max(axis=1) for i, j in ((a, b), (b, a))
    ]
    is_flat = (np.maximum(*heights) <= _FLAT * surface.size) & ((normals[a] * normals[b]).sum(axis=1) > 0)
    joined = is_flat & (labels[facet[a]] == labels[facet[b]]) | (facet[a] == facet[b])
    face = components(len(facet), a[joined], b[joined])
    between = np.bincount(rim, face[np.arange(len(rim)) // 3] != face[first[rim] // 3]) > 0
    return face, rims[first[between]], np.where(between, np.cumsum(between) - 1, -1)[rim]


def _straightened(vertices: Array, edges: Array, edge: Array) -> tuple[Array, Array]:
    """Return the edges between faces, without the vertices at which an edge merely goes on."""
    order = np.argsort(edges.ravel(), kind="stable")
    one, other = order[np.bincount(edges.ravel())[edges.ravel()[order]] == 2].reshape(-1, 2).T
    middle, ends = vertices[edges.ravel()[one]], vertices[edges.ravel()[np.array([one, other]) ^ 1]]
    chord = ends[1] - ends[0]
    off = np.linalg.norm(np.cross(middle - ends[0], chord), axis=1) / np.linalg.norm(chord, axis=1)
    passes = (off <= _FLAT * np.ptp(vertices, axis=0).max()) & (
        ((ends[0] - middle) * (ends[1] - middle)).sum(axis=1) < 0
    )
    line, is_end = components(len(edges), one[passes] // 2, other[passes] // 2), np.ones(edges.size, bool)
    is_end[one[passes]] = is_end[other[passes]] = False
    tips = np.flatnonzero(is_end)
    return edges.ravel()[tips[np.argsort(line[tips // 2], kind="stable")]].reshape(-1, 2), np.where(
        edge < 0, -1, line[edge]
    )


def _filled(points: Array, segments: Array, normal: Array, size: float, grading: float) -> tuple[Array, Array]:
    """Return inner points, and triangles that face as the normal does, within these segments of one plane."""
    spans = points[segments[:, 1]] - points[segments[:, 0]]
    lengths = np.linalg.norm(spans, axis=1)
    outline, axes = in_plane(points, normal, spans[np.round(lengths / size, 6).argmax()])
    area = shapely.build_area(shapely.multilinestrings(outline[segments]))
    if not np.isclose(area.length, lengths.sum(), rtol=1e-6):
        nodes = shapely.get_coordinates(shapely.node(shapely.multilinestrings(outline[segments])))
        error = Crossing(f"the outline of the face through {where(points[0])} crosses itself")
        error.place = points[0] + nodes[cKDTree(outline).query(nodes)[0].argmax()] @ axes
        raise error
    inner = _graded(area, outline[segments].mean(axis=1), lengths, size, grading) if len(points) > 3 else outline[:0]
    made = _delaunay(np.concatenate([outline, inner]), segments, area) if len(points) > 3 else np.array([[0, 1, 2]])
    if made is None:  # a notch that it bridged
        corners = shapely.get_coordinates(shapely.constrained_delaunay_triangles(area)).reshape(-1, 4, 2)[:, :3]
        inner, made = outline[:0], cKDTree(outline).query(corners)[1]
    plane = np.concatenate([outline, inner])
    clockwise = np.linalg.det(plane[made[:, 1:]] - plane[made[:, :1]]) < 0
    made[clockwise] = made[clockwise, ::-1]
    return points[0] + inner @ axes, made


def _graded(area: shapely.Geometry, middles: Array, lengths: Array, size: float, grading: float) -> Array:
    """Return points within an area that are as far apart as its segments nearby are long, and at most `size`."""
    low, high = np.reshape(area.bounds, (2, 2))
    counts = np.ceil((high - low) / size * (1 - 1e-7)).astype(int)
    step, tree = (high - low) / counts, cKDTree(middles)
    cells, found = np.indices(counts).reshape(2, -1).T, []

    def widths(places: Array) -> Array:
        distances, nearest = tree.query(places, list(range(1, min(len(middles), 8) + 1)))
        return np.minimum((lengths[nearest] + grading * distances).min(axis=1), size)

    while len(cells):  # the corners of a quadtree's cells
        found.append(low + step * cells)
        centres = low + step * (cells + 0.5)
        cells = cells[(step.min() > 1.5 * widths(centres)) & shapely.dwithin(area, shapely.points(centres), step.max())]
        cells, step = (2 * cells[:, None] + [[0, 0], [1, 0], [0, 1], [1, 1]]).reshape(-1, 2), step / 2
    places = np.concatenate(found)
    places = places[label_rows(np.round((places - low) / step))[0]]
    places = places[shapely.contains_xy(area, *places.T)]
    return (
        places[shapely.distance(area.boundary, shapely.points(places)) > 0.45 * widths(places)]
        if len(places)
        else places
    )


def _delaunay(plane: Array, segments: Array, area: shapely.Geometry) -> Array | None:
    """Return the triangles within the area, if they keep its segments."""
    # A frame keeps straight rows of points off the hull, and a shear keeps round-off from picking a grid's diagonals.
    frame = plane.mean(axis=0) + 3 * np.ptp(plane, axis=0).max() * np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])
    made = Delaunay(np.concatenate([plane, frame]) @ np.array([[1, 0], [3e-3, 1]])).simplices.astype(np.int64)
    made = made[made.max(axis=1) < len(plane)]
    made = made[shapely.contains_xy(area, *plane[made].mean(axis=1).T)]
    sides, uses = np.unique(
        np.sort(np.stack([made, np.roll(made, 1, axis=1)], axis=2), axis=2) @ [len(plane), 1], return_counts=True
    )
    return made if np.array_equal(sides[uses == 1], distinct(np.sort(segments, axis=1) @ [len(plane), 1])) else None
