"""Thin strips along the places where a solution is singular.

Such a *ridge* is a vertex of an outline, or an edge of a surface. The solution is smooth along an edge, so long and
thin triangles serve it with a fraction of the unknowns that bisection would take.
"""

from typing import NamedTuple

import numpy as np

from ..numerics import simplices
from ..numerics.arrays import Array, expand, find, label_rows
from .frames import Frames
from .media import partners
from .surface import Surface

RATIO = 0.22
"""Each strip is this share of the one before."""
NARROW = 0.15
"""A layer cuts what reaches further from a vertex's ridges than this share of the farthest."""
SHARP = np.radians(35)
"""A fold of less is flat, or stands for a curved surface."""
_TURN = np.radians(46)  # less stands for a curve, as an octagon's corner does
_SLIVER = 0.003  # of an edge: a cut so near its end is left out


def rims_of(ends: Array) -> Array:
    """Return (simplex · corner, d - 1): the sorted vertices of each simplex without that corner."""
    d = ends.shape[1]
    return np.sort(np.stack([np.delete(ends, corner, axis=1) for corner in range(d)], axis=1).reshape(-1, d - 1))


def folds(surface: Surface, body: Array, frames: Frames) -> tuple[Array, Array]:
    """Return, for each of the `rims_of` a surface, the simplex beyond it in the same body and the angle to that.

    The angle is zero where the surface is flat, and positive where the body is re-entrant. `body` is (simplex,).
    It is taken in the own coordinates of that body.
    """
    d, corners = surface.simplices.shape[1], frames.own(body, surface.corners)
    other = partners(np.column_stack([rims_of(surface.simplices), body.repeat(d)]))
    mirror = np.where((other[:, None] < 0) & (np.arange(d) == 0), -1, 1)  # a ring goes on beyond its axis
    own, other = np.arange(len(other)), np.where(other < 0, np.arange(len(other)), other)
    normals, tips = simplices.normals(corners).repeat(d, axis=0), corners.reshape(-1, d)
    angles = np.arccos(np.clip((normals * normals[other] * mirror).sum(axis=1), -1, 1))
    return other // d, angles * np.sign(((tips[other] * mirror - tips[own]) * normals).sum(axis=1))


def reaches(vertices: Array, ridges: Array, start: Array, end: Array) -> Array:
    """Return how far each edge leads away from the ridges that meet at its `start`."""
    arms = vertices[end] - vertices[start]
    found, rays = np.linalg.norm(arms, axis=1), np.concatenate([ridges, ridges[:, ::-1]])
    rays = rays[np.argsort(rays[:, 0])][: len(rays) * (ridges.shape[1] == 2)]
    first = np.searchsorted(rays[:, 0], start)
    edge, ray = expand(first, np.searchsorted(rays[:, 0], start, "right") - first)
    ways = vertices[rays[ray, -1]] - vertices[rays[ray, 0]]
    shares = np.maximum((arms[edge] * ways).sum(axis=1) / (ways**2).sum(axis=1), 0)
    np.minimum.at(found, edge, np.linalg.norm(arms[edge] - shares[:, None] * ways, axis=1))
    return found


def with_strips(surface: Surface, ridges: Array, layers: Array) -> tuple[Surface, Array]:
    """Cut so many `layers` (vertex,) of strips along the `ridges` (n, d - 1). Also returns each simplex's origin.

    A layer leaves out the faces that are as narrow as its strips already, such as the rim of a thin plate.
    """
    vertices, ends, origin = surface.vertices, surface.simplices, np.arange(len(surface.facet))
    along = edge_keys(ridges[:, 0], ridges[:, -1])
    hosts = np.full((len(vertices), 2), -1)  # (vertex, 2): the ends of the given edge on which an added one lies
    for layer in range(layers.max(initial=0)):
        is_graded = np.pad(layers > layer, (0, len(vertices) - len(layers)))
        start, end = np.unique(np.concatenate(edges_of(ends) + edges_of(ends[:, ::-1])), axis=0).T
        is_along = is_graded[end] & np.isin(edge_keys(start, end), along)
        leaves = is_graded[start] & ~is_along & ~_is_diagonal(hosts, start, end)
        start, end, farthest = start[leaves], end[leaves], np.zeros(len(vertices))
        np.maximum.at(farthest, start, own := reaches(vertices, ridges, start, end))
        start, end = (values[own > NARROW * farthest[start]] for values in (start, end))
        added, cut_from = len(vertices) + np.arange(len(start)), np.append(np.full(len(vertices), -1), start)
        vertices = np.concatenate([vertices, vertices[start] + RATIO * (vertices[end] - vertices[start])])
        hosts = np.concatenate([hosts, np.where(hosts[end] < 0, np.column_stack([start, end]), hosts[end])])
        # An edge that is cut near both its ends is first cut near the lower one, and then what is left of it.
        twice = partners(np.sort(np.column_stack([start, end])))
        end = np.where((twice >= 0) & (start > end), added[twice], end)
        ends, parent = cut_at_keys(ends, edge_keys(start, end), added)
        origin = origin[parent]
        if layer:  # the first has no diagonals in its way
            ends = _diagonals_moved(ends, origin, hosts, cut_from)
    return Surface(vertices, ends, surface.facet[origin]), origin


def _is_diagonal(hosts: Array, start: Array, end: Array) -> Array:
    """Return whether each edge from a given vertex runs across a given triangle, and not along a side of one."""
    return (hosts[end, 0] >= 0) & (hosts[end, 0] != start) & (hosts[end, 1] != start)


def _diagonals_moved(ends: Array, origin: Array, hosts: Array, cut_from: Array) -> Array:
    """Move the diagonals from each vertex at which a layer was cut to a new vertex beside it, in the same `origin`.

    So they do not cross the new strip, and every strip has two triangles, however many there are. `cut_from` is
    (vertex,): where each new one was cut from, and -1 for the others.

    Let a strip abdc lie on the ridge ab, with the diagonal bc. A layer cuts ac at p and bd at q, which adds bp and qc.
    Then bc and bp give way to qp and qa, and that leaves the strips abqp and pqdc.
    """
    simplex, corner = np.nonzero(np.isin(ends, cut_from))
    columns = (corner[:, None] + np.arange(1, ends.shape[1])) % ends.shape[1]
    tips, others = ends[simplex, corner][:, None], ends[simplex[:, None], columns]
    first, fan = label_rows(np.column_stack([origin[simplex], tips]))
    is_diagonal, beside = _is_diagonal(hosts, tips, others), np.full(len(first), -1)
    np.maximum.at(beside, fan, np.where(cut_from[others] == tips, others, -1).max(axis=1))
    # A fan has one vertex on each of its two sides. Its triangle at the new one comes to span both.
    opposite = np.bincount(fan, (others * ~is_diagonal).sum(axis=1)).astype(np.int64) - beside
    moves, is_new = is_diagonal.any(axis=1) & (beside[fan] >= 0), others == beside[fan, None]
    spans, follows, ends = moves & is_new.any(axis=1), moves & ~is_new.any(axis=1), ends.copy()
    ends[simplex[spans], columns[spans][~is_new[spans]]] = opposite[fan[spans]]
    ends[simplex[follows], corner[follows]] = beside[fan[follows]]
    return ends


class Plane(NamedTuple):
    """The points with normal · x = level."""

    facets: Array  # that it is to cut
    normal: Array
    level: float

    def holds(self, points: Array) -> Array:
        return abs(points @ self.normal - self.level) < 1e-12


def cut_along(surface: Surface, planes: list[Plane]) -> Surface:
    """Cut facets by planes, and their neighbours so that no vertex hangs.

    Within a facet, only the crossings of two planes become vertices.
    """
    for number, plane in enumerate(planes):
        known, surface = len(surface.vertices), _cut_by(surface, plane)
        is_crossing = np.zeros(len(surface.vertices), bool)
        for earlier in planes[:number]:
            is_crossing |= earlier.holds(surface.vertices) & np.isin(earlier.facets, plane.facets).any()
        for vertex in (known + np.flatnonzero(~is_crossing[known:])).tolist():
            surface = _without(surface, vertex, plane.holds(surface.vertices))
    return surface


def _cut_by(surface: Surface, plane: Plane) -> Surface:
    chosen = surface.simplices[np.isin(surface.facet, plane.facets)]
    start, end = np.unique(np.sort(np.concatenate(edges_of(chosen))), axis=0).T
    low, high = surface.vertices[start], surface.vertices[end]
    with np.errstate(divide="ignore", invalid="ignore"):
        shares = (plane.level - low @ plane.normal) / ((high - low) @ plane.normal)
    crosses = np.flatnonzero(abs(shares - 0.5) < 0.5 - _SLIVER)
    vertices = np.concatenate([surface.vertices, low[crosses] + shares[crosses, None] * (high - low)[crosses]])
    ends, origin = cut_at_keys(
        surface.simplices, edge_keys(start, end)[crosses], np.arange(len(surface.vertices), len(vertices))
    )
    return Surface(vertices, ends, surface.facet[origin])


def turning(vertices: Array, ridges: Array) -> Array:
    """Return (vertex,): whether ridges (n, 2) meet there, and do not just go on nearly straight."""
    ways, sums = np.diff(vertices[ridges], axis=1)[:, 0], np.zeros(vertices.shape)
    ways /= np.linalg.norm(ways, axis=1, keepdims=True)
    np.add.at(sums, ridges, np.stack([ways, -ways], axis=1))
    counts = np.bincount(ridges.ravel(), minlength=len(vertices))
    return (counts > 2) | (counts == 2) & (np.linalg.norm(sums, axis=1) > 2 * np.sin(_TURN / 2))


def _without(surface: Surface, vertex: int, is_on_line: Array) -> Surface:
    """Move a vertex within a facet onto its neighbour on a line, unless that would turn a triangle over."""
    around = (surface.simplices == vertex).any(axis=1)
    ends, facets = surface.simplices[around], surface.facet[around]
    for neighbour in np.unique(ends[is_on_line[ends] & (ends != vertex)]) if np.ptp(facets) == 0 else ():
        stays = (ends != neighbour).all(axis=1)
        moved = np.where(ends == vertex, neighbour, ends)[stays]
        before, after = (
            np.cross(*np.diff(surface.vertices[own], axis=1).swapaxes(0, 1)) for own in (ends[stays], moved)
        )
        if ((before * after).sum(axis=1) > _SLIVER * (before**2).sum(axis=1)).all():
            kept = np.concatenate([surface.simplices[~around], moved]), np.append(surface.facet[~around], facets[stays])
            return Surface(surface.vertices, *kept)
    return surface


def edges_of(ends: Array) -> list[Array]:
    return [ends[:, [a, (a + 1) % ends.shape[1]]] for a in range(1 if ends.shape[1] == 2 else 3)]


def edge_keys(one: Array, other: Array) -> Array:
    return (np.minimum(one, other) << 31) | np.maximum(one, other)


def cut_at_keys(ends: Array, keys: Array, added: Array) -> tuple[Array, Array]:
    """Cut the edges with these keys at the `added` vertices. The order is that of the keys, so twins stay twins."""
    order, origin, d = np.argsort(keys), np.arange(len(ends)), ends.shape[1]
    while True:
        found = np.column_stack([find(keys[order], edge_keys(*edge.T)) for edge in edges_of(ends)])
        if not len(mine := np.flatnonzero(found.max(axis=1) >= 0)):
            return ends, origin
        turned = np.take_along_axis(ends[mine], (found[mine].argmax(axis=1)[:, None] + np.arange(d)) % d, axis=1)
        children = simplices.split(turned, added[order][found[mine].max(axis=1)]).reshape(-1, d)
        ends = np.concatenate([np.delete(ends, mine, axis=0), children])
        origin = np.append(np.delete(origin, mine), origin[mine].repeat(2))
