"""Checking and orienting a closed surface: segments in the plane or triangles in space."""

from typing import NamedTuple

import numpy as np
import shapely
from scipy.spatial import cKDTree

from ..numerics import simplices
from ..numerics.arrays import Array, label_rows
from .media import components, partners

WELD = 1e-9
"""Points closer than this share of the geometry's size are one point."""


class GeometryError(ValueError):
    """The shape bounds no region. The message says where."""


class Crossing(GeometryError):
    """Two faces cross, near this `place`."""

    place: Array


BLUNT = float(np.cos(np.radians(35)))
"""A surface that turns less than this has no corner. The facets of a circle turn by 30° at most."""


class Surface(NamedTuple):
    vertices: Array
    simplices: Array  # (n, d) vertex numbers
    facet: Array  # (n,) the flat edge or face, as the user numbered them, that each lies in

    @property
    def corners(self) -> Array:
        return self.vertices[self.simplices]

    @property
    def size(self) -> float:
        return float(np.ptp(self.vertices, axis=0).max())


def where(point: Array, digits: int = 9) -> str:
    return "(" + ", ".join(f"{value:.{digits}g}" for value in point) + ")"


def weld(points: Array, share: float = WELD) -> Array:
    """Return the first point that coincides with each point, to this `share` of their extent."""
    _, first, same = np.unique(points + 0.0, axis=0, return_index=True, return_inverse=True)
    pairs = cKDTree(points[first]).query_pairs(share * np.ptp(points, axis=0).max(), output_type="ndarray")
    label = components(len(first), pairs[:, 0], pairs[:, 1])[same.ravel()]
    return np.unique(label, return_index=True)[1][label]


def solid_angles(corners: Array, points: Array) -> Array:
    """Return (point,): the share of the full angle under which the simplices are seen, signed."""
    arms = corners - points[:, None, None]
    a, b = arms[:, :, 0], arms[:, :, 1]
    if corners.shape[2] == 2:
        return np.arctan2(a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0], (a * b).sum(-1)).sum(1) / (2 * np.pi)
    a, b, c = np.moveaxis(arms / np.maximum(np.linalg.norm(arms, axis=3, keepdims=True), 1e-300), 2, 0)
    return np.arctan2((a * np.cross(b, c)).sum(-1), 1 + (a * b + b * c + c * a).sum(-1)).sum(1) / (2 * np.pi)


def oriented(surface: Surface, exterior: bool) -> Surface:
    """Return the checked surface without unused vertices, its normals pointing out of the solved region."""
    used, numbers = np.unique(surface.simplices, return_inverse=True)
    surface = Surface(surface.vertices[used], numbers.reshape(surface.simplices.shape), surface.facet)
    if surface.size == 0:
        raise GeometryError(f"all points coincide at {where(surface.vertices[0])}")
    corners = (surface.corners - surface.vertices.min(axis=0)) / surface.size
    d = corners.shape[2]
    flat = simplices.measures(corners) <= WELD * simplices.diameters(corners) ** (d - 2)
    if flat.any():
        what = "edge {} has no length" if d == 2 else "face {} has no area"
        at = where(surface.corners[flat][0].mean(axis=0))
        raise GeometryError(f"{what.format(surface.facet[flat][0])}, at {at}: remove it")

    flip, body = _consistent(surface)
    if d == 2:
        _refuse_crossing_edges(surface, corners)
    else:
        refuse_crossing_faces(surface)
    corners = _flipped(corners, flip)
    volumes = np.bincount(body, simplices.cone_volumes(corners))
    if (hollow := abs(volumes) <= WELD * np.bincount(body, simplices.measures(corners))).any():
        at = where(surface.corners[hollow[body]][0, 0])
        raise GeometryError(f"the boundary through {at} encloses nothing: give the body a thickness")
    depth = np.zeros(len(volumes), int)
    probes = corners[np.unique(body, return_index=True)[1]].mean(axis=1)
    for number in range(len(volumes) if len(volumes) > 1 else 0):
        mine = corners[body == number]
        near = ((probes >= mine.min(axis=(0, 1))) & (probes <= mine.max(axis=(0, 1)))).all(axis=1)
        near[number] = False
        depth[near] += abs(solid_angles(mine, probes[near])) > 0.5
    flip ^= ((volumes < 0) ^ (depth % 2 == 1) ^ exterior)[body]
    return surface._replace(simplices=_flipped(surface.simplices, flip))


def _flipped(corners: Array, flip: Array) -> Array:
    corners = corners.copy()
    corners[flip, :2] = corners[flip, 1::-1]
    return corners


def _consistent(surface: Surface) -> tuple[Array, Array]:
    """Return which simplices to flip so that neighbours agree, and the closed surface that each belongs to."""
    count, d = surface.simplices.shape
    if d == 2:
        rims, forward = surface.simplices.reshape(-1, 1), np.tile([True, False], count)
    else:
        rims = np.stack([surface.simplices, np.roll(surface.simplices, -1, axis=1)], axis=2).reshape(-1, 2)
        forward = rims[:, 0] < rims[:, 1]
    first, label = label_rows(np.sort(rims, axis=1))
    uses = np.bincount(label)
    for wrong, fault, mend in (
        (uses == 1, "is not closed: it has a free", "close the gap"),
        (
            uses > 2,
            "is not a manifold: it branches or touches itself at the",
            "separate or merge the parts there",
        ),
    ):
        if wrong.any():
            place = " to ".join(where(point) for point in surface.vertices[rims[first[wrong][0]]])
            rim = "point" if d == 2 else "edge from"
            raise GeometryError(f"the boundary {fault} {rim} {place} ({wrong.sum()} such in all); {mend}")

    # Each simplex has two sides. An orientable surface's sides fall into two sheets.
    a, b = np.argsort(label, kind="stable").reshape(-1, 2).T
    twist = count * (forward[a] == forward[b])
    sheet = components(2 * count, np.append(a // d, a // d + count), np.append(b // d + twist, b // d + count - twist))
    front, back = sheet[:count], sheet[count:]
    if (front == back).any():
        raise GeometryError(f"the surface through {where(surface.corners[front == back][0, 0])} has only one side")
    if d == 3:
        _refuse_pinches(surface, a, b, forward[a] == forward[b])
    return front > back, np.unique(np.minimum(front, back), return_inverse=True)[1]


def _refuse_pinches(surface: Surface, a: Array, b: Array, parallel: Array) -> None:
    """Refuse a surface on which the triangles around a vertex do not form one fan."""
    after_a, after_b = (rim - rim % 3 + (rim + 1) % 3 for rim in (a, b))
    partners = np.append(np.where(parallel, b, after_b), np.where(parallel, after_b, b))
    fan = components(surface.simplices.size, np.append(a, after_a), partners)
    fans = np.bincount(surface.simplices.ravel()[np.unique(fan, return_index=True)[1]])
    if (fans > 1).any():
        at = where(surface.vertices[fans.argmax()])
        raise GeometryError(f"the boundary is not a manifold: it touches itself at the point {at}; separate the parts")


def _refuse_crossing_edges(surface: Surface, corners: Array) -> None:
    lines = shapely.linestrings(corners)
    tree = shapely.STRtree(lines)
    # Edges may all cross each other. Batches from all over the outline meet a tangle early, wherever it is.
    for first in range(stride := len(lines) // 32 + 1):
        i, j = tree.query(lines[first::stride], predicate="dwithin", distance=WELD)
        i = first + stride * i
        shared = surface.simplices[i][:, :, None] == surface.simplices[j][:, None, :]
        free_end = shapely.points(corners[i, shared[:, 0].any(axis=1).astype(int)])
        wrong = (i != j) & (~shared.any(axis=(1, 2)) | shapely.dwithin(free_end, lines[j], WELD))
        if wrong.any():
            i, j = i[wrong][0], j[wrong][0]
            at = shapely.get_coordinates(shapely.shortest_line(lines[i], lines[j]))[0]
            raise GeometryError(
                f"the outline intersects itself: edges {surface.facet[i]} and {surface.facet[j]} cross or touch at "
                f"{where(at * surface.size + surface.vertices.min(axis=0))}; reorder or move the vertices"
            )


def refuse_crossing_faces(surface: Surface) -> None:
    corners = (surface.corners - surface.vertices.min(axis=0)) / surface.size
    boxes = simplices.bounds(corners)
    skew = corners @ np.array([[1, 0.31], [0.23, 1], [0.57, -0.67]])  # no face is likely to be edge-on
    shadows = shapely.box(*skew.min(axis=1).T, *skew.max(axis=1).T)
    tree, normals, duals = shapely.STRtree(shadows), simplices.normals(corners), simplices.gradients(corners)
    for first in range(0, len(corners), 200):
        i, j = tree.query(shadows[first : first + 200])
        i += first
        meet = (boxes[i, 0] <= boxes[j, 1] + WELD).all(axis=1) & (boxes[j, 0] <= boxes[i, 1] + WELD).all(axis=1)
        i, j = i[meet], j[meet]
        start = corners[i] - corners[j, :1]
        height = np.einsum("nkd,nd->nk", start, normals[j])
        end, end_height = np.roll(start, 1, axis=1), np.roll(height, 1, axis=1)
        own = (surface.simplices[i][:, :, None] == surface.simplices[j][:, None, :]).any(axis=2)
        reaches = (height * end_height <= 0) & (abs(height - end_height) > 1e-6) & ~own & ~np.roll(own, 1, axis=1)
        hit = start + (height / np.where(reaches, height - end_height, 1))[..., None] * (end - start)
        local = hit @ duals[j].swapaxes(1, 2)
        wrong = reaches & (local > -WELD).all(axis=2) & (local.sum(axis=2) < 1 + WELD)
        if wrong.any():
            pair, edge = np.argwhere(wrong)[0]
            place = surface.corners[j[pair], 0] + hit[pair, edge] * surface.size
            error = Crossing(
                f"the surface intersects itself: faces {surface.facet[i[pair]]} and {surface.facet[j[pair]]} "
                f"cross or touch at {where(place)}; merge the parts into one closed surface"
            )
            error.place = place
            raise error


def regions(surface: Surface) -> Array:
    """Return the bounded part of the solved region that each simplex of an oriented surface borders, or else -1."""
    corners = (surface.corners - surface.vertices.min(axis=0)) / surface.size
    closed = components(len(surface.vertices), surface.simplices, np.roll(surface.simplices, 1, axis=1))
    closed = np.unique(closed[surface.simplices[:, 0]], return_inverse=True)[1]
    volumes = np.bincount(closed, simplices.cone_volumes(corners))
    probes = corners[np.unique(closed, return_index=True)[1]].mean(axis=1)
    region = np.where(volumes > 0, np.arange(len(volumes)), -1)
    for outer in np.argsort(-volumes)[
        : (volumes > 0).sum() * (volumes < 0).any()
    ]:  # the smallest around a cavity is last
        region[volumes < 0] = np.where(
            solid_angles(corners[closed == outer], probes[volumes < 0]) > 0.5, outer, region[volumes < 0]
        )
    return region[closed]


def is_reentrant(surface: Surface) -> bool:
    """Return whether an oriented surface has a corner, or in space an edge, at which it turns sharply into its body."""
    count, dim = surface.simplices.shape
    ridges = np.stack([np.delete(surface.simplices, corner, axis=1) for corner in range(dim)], axis=1)
    other = partners(np.sort(ridges, axis=2).reshape(count * dim, -1))
    own, other = np.flatnonzero(other >= 0) // dim, other[other >= 0] // dim
    normals, centres = simplices.normals(surface.corners), surface.corners.mean(axis=1)
    is_sharp = (normals[own] * normals[other]).sum(axis=1) < BLUNT
    return bool((is_sharp & ((normals[own] * (centres[other] - centres[own])).sum(axis=1) > 0)).any())
