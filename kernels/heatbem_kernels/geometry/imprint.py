"""Cutting the surfaces of bodies so that they match, simplex for simplex, wherever they touch."""

from collections import Counter, defaultdict
from itertools import pairwise

import numpy as np
import shapely

from ..numerics import simplices
from ..numerics.arrays import Array, distinct, morton_order
from ..numerics.search import close_pairs
from .media import components, swapped
from .surface import Surface, weld
from .triangulation import triangulate_face

_TOUCHING = 1e-6  # of the assembly's size, but at most a tenth of any edge
FacetLoop = tuple[list[int], int]  # the vertices around a new facet, and the old one that it lies in


def tolerance_of(surface: Surface, body: Array) -> float:
    """Return the distance within which bodies touch, given each facet's body.

    In the plane it is at most half of any body's narrowest neck, whose two sides must not be joined to each other.
    """
    corners, body = surface.corners, body[surface.facet]
    edges = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2)
    tolerance = min(_TOUCHING * surface.size, edges.min() / 10)
    if corners.shape[2] == 2:
        outlines = [shapely.multilinestrings(corners[body == number]) for number in distinct(body)]
        tolerance = min(tolerance, shapely.minimum_clearance(outlines).min() / 2)
    return float(tolerance)


def imprinted(surface: Surface, body: Array) -> tuple[Surface, Array]:
    """Cut the bodies' surfaces so that they match where they touch, and return the result and each new facet's old one.

    The surfaces must be oriented and have no vertex in common. `body` has each facet's body.
    """
    tolerance = tolerance_of(surface, body)
    surface = surface._replace(simplices=weld(surface.vertices, tolerance / surface.size)[surface.simplices])
    points, pieces = surface.vertices, _outlines(surface)
    if points.shape[1] == 3:
        points, pieces = _overlaid(surface, body, pieces, tolerance)
    pieces = _with_vertices_on_edges(points, pieces, tolerance)
    if points.shape[1] == 2:
        pieces = [(list(ends), facet) for loop, facet in pieces for ends in pairwise(loop)]
    made, seen = [], dict[frozenset[int], Array]()
    for loop, _ in pieces:
        if (key := frozenset(loop)) in seen:
            made.append(seen[key][:, swapped(points.shape[1])] if _is_against(points, seen[key], loop) else seen[key])
        else:
            made.append(seen.setdefault(key, _filled(points, loop)))
    used, numbers = np.unique(np.concatenate(made), return_inverse=True)
    facet = np.repeat(np.arange(len(made)), [len(part) for part in made])
    return Surface(points[used], numbers.reshape(len(facet), -1), facet), np.array([old for _, old in pieces])


def _normal(points: Array, loop: list[int]) -> Array:
    if len(loop) == 2:
        return simplices.area_vectors(points[[loop]])[0]
    arms = points[loop] - points[loop[0]]
    return np.cross(arms, np.roll(arms, -1, axis=0)).sum(axis=0)


def _is_against(points: Array, made: Array, loop: list[int]) -> bool:
    return bool(simplices.area_vectors(points[made]).sum(axis=0) @ _normal(points, loop) < 0)


def _filled(points: Array, loop: list[int]) -> Array:
    """Return the simplices that fill a loop, and face as it does."""
    if len(loop) == points.shape[1]:
        return np.array([loop])
    normal = _normal(points, loop) / np.linalg.norm(_normal(points, loop))
    flat = points[loop] - np.outer((points[loop] - points[loop[0]]) @ normal, normal)
    made = np.array(loop)[triangulate_face(flat, "a face of a contact")]
    return np.where((simplices.area_vectors(points[made]) @ normal < 0)[:, None], made[:, swapped(3)], made)


def _outlines(surface: Surface) -> list[FacetLoop]:
    if surface.vertices.shape[1] == 2:
        return list(zip(surface.simplices.tolist(), surface.facet.tolist(), strict=True))
    edges = defaultdict[int, set[tuple[int, int]]](set)
    for corners, facet in zip(surface.simplices.tolist(), surface.facet.tolist(), strict=True):
        edges[facet].update(pairwise([*corners, corners[0]]))
    pieces = []
    for facet, own in sorted(edges.items()):
        following = {a: b for a, b in own if (b, a) not in own}
        loop = [min(following)]
        while len(loop) < len(following):
            loop.append(following[loop[-1]])
        pieces.append((loop, facet))
    return pieces


def _face_to_face(surface: Surface, body: Array, pieces: list[FacetLoop], tolerance: float) -> Array:
    """Return the pairs of nearby facets of two bodies that face each other in one plane, but differ in outline."""
    outlines = Counter(frozenset(loop) for loop, _ in pieces)
    single = np.flatnonzero(np.isin(surface.facet, [facet for loop, facet in pieces if outlines[frozenset(loop)] == 1]))
    corners, facet = surface.corners[single], surface.facet[single]
    boxes, normals = simplices.bounds(corners), simplices.normals(corners)
    i, j = close_pairs(boxes, boxes, tolerance).T
    i, j = (
        index[(body[facet[i]] < body[facet[j]]) & ((normals[i] * normals[j]).sum(axis=1) < -0.99)] for index in (i, j)
    )
    heights = [
        abs(np.einsum("nkd,nd->nk", corners[a] - corners[b, :1], normals[b])).max(axis=1) for a, b in ((i, j), (j, i))
    ]
    return np.unique(np.column_stack([facet[i], facet[j]])[np.minimum(*heights) <= tolerance], axis=0)


def _overlaid(
    surface: Surface, body: Array, pieces: list[FacetLoop], tolerance: float
) -> tuple[Array, list[FacetLoop]]:
    """Cut each facet along the outlines of those that face it."""
    pairs, points = _face_to_face(surface, body, pieces, tolerance), surface.vertices
    plane, parts = components(len(pieces), *pairs.T), {facet: [loop] for loop, facet in pieces}
    for number in distinct(plane[pairs]):
        facets = np.flatnonzero(plane == number).tolist()
        points, cut = _overlaid_in_plane(points, [pieces[facet][0] for facet in facets], tolerance)
        parts.update(zip(facets, cut, strict=True))
    same = weld(points, tolerance / surface.size)
    loops = ((list(dict.fromkeys(same[loop].tolist())), facet) for facet in sorted(parts) for loop in parts[facet])
    return points, [(loop, facet) for loop, facet in loops if len(loop) > 2]


def _overlaid_in_plane(points: Array, loops: list[list[int]], tolerance: float) -> tuple[Array, list[list[list[int]]]]:
    """Overlay loops in one plane, and return the points with the new ones added, and the parts of each loop."""
    normals = np.array([_normal(points, loop) for loop in loops])
    largest = np.linalg.norm(normals, axis=1).argmax()
    origin, axes = points[loops[largest][0]], np.linalg.svd(normals[largest, None])[2][1:]
    axes[1] *= np.sign(np.cross(*axes) @ normals[largest])
    # An edge takes the vertices that lie on it first, or round-off would leave slivers along it.
    loops = [loop for loop, _ in _with_vertices_on_edges(points, [(loop, 0) for loop in loops], tolerance)]
    shapes = np.array([shapely.Polygon((points[loop] - origin) @ axes.T) for loop in loops], object)
    cells = shapely.get_parts(shapely.polygonize([shapely.union_all(shapely.boundary(shapes))]))
    holed = shapely.get_num_interior_rings(cells) > 0  # a facet has one loop
    cells = np.append(cells[~holed], shapely.get_parts(shapely.constrained_delaunay_triangles(cells[holed])))
    parts: list[list[list[int]]] = [[] for _ in loops]
    rings = [shapely.get_coordinates(cell)[:-1] for cell in shapely.orient_polygons(cells)]
    first = len(points) + np.cumsum([0, *map(len, rings)])
    for cell, shape in shapely.STRtree(shapes).query(shapely.point_on_surface(cells), predicate="intersects").T:
        parts[shape].append(
            list(range(first[cell], first[cell + 1]))[:: 1 if normals[shape] @ normals[largest] > 0 else -1]
        )
    return np.concatenate([points, origin + np.concatenate(rings) @ axes]), parts


def _with_vertices_on_edges(points: Array, pieces: list[FacetLoop], tolerance: float) -> list[FacetLoop]:
    """Return the pieces with each edge passing through the vertices of the others that lie on it."""
    rings = [[*loop, *loop[:1] * (points.shape[1] == 3)] for loop, _ in pieces]
    edges = np.array([ends for ring in rings for ends in pairwise(ring)])
    used = distinct(edges)
    used = used[morton_order(points[used])]
    edge, vertex = close_pairs(simplices.bounds(points[edges]), np.stack([points[used]] * 2, axis=1), tolerance).T
    vertex, (start, end) = used[vertex], points[edges[edge].T]
    shares = ((points[vertex] - start) * (end - start)).sum(axis=1) / ((end - start) ** 2).sum(axis=1)
    is_on = np.linalg.norm(start + shares[:, None] * (end - start) - points[vertex], axis=1) <= tolerance
    is_on &= (shares > 0) & (shares < 1) & (edges[edge] != vertex[:, None]).all(axis=1)
    between = defaultdict[tuple[int, int], dict[int, None]](dict)
    for index in np.flatnonzero(is_on)[np.argsort(shares[is_on], kind="stable")]:
        between[tuple(edges[edge[index]].tolist())][int(vertex[index])] = None
    passed = ([v for a, b in pairwise(ring) for v in (a, *between.get((a, b), ()))] + ring[-1:] for ring in rings)
    return [(list(dict.fromkeys(loop)), facet) for loop, (_, facet) in zip(passed, pieces, strict=True)]
