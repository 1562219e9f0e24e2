"""Fewer and better triangles for a surface, by collapsing and flipping edges.

Each triangle lies in a *patch*, and the borders between patches are kept. *Witnesses* are points of the first surface.
Each is assigned to a triangle of its patch, and no change may take it farther from that than its patch allows.
"""

from typing import NamedTuple

import numpy as np

from ..jit import jit, jit_leaf
from ..numerics import simplices
from ..numerics.arrays import Array, label_rows, starts
from ..numerics.elementary import Point, cross, dot, length, minus, to_triangle
from .surface import Surface

_FACING = 0.64  # the cosine of the most that any triangle may turn; a hole keeps four sides
_SLIVER = 0.1  # its least height over its longest edge
_LARGEST_FAN, _CROWD = 64, 16


class Witnesses(NamedTuple):
    points: Array
    normals: Array
    owner: Array  # its triangle

    @staticmethod
    def of(surface: Surface) -> "Witnesses":
        """Return a witness at each triangle's centre, and at each vertex for each of its patches.

        The surface's `facet` numbers the patches.
        """
        corners = surface.corners
        order = np.argsort(-np.repeat(simplices.measures(corners), 3), kind="stable")
        first = order[label_rows(np.column_stack([surface.simplices.ravel(), surface.facet.repeat(3)])[order])[0]]
        owner = np.append(np.arange(len(corners)), first // 3)
        points = np.concatenate([corners.mean(axis=1), corners.reshape(-1, 3)[first]])
        return Witnesses(points, simplices.normals(corners)[owner], owner)

    def thinned(self) -> "Witnesses":
        """Return a copy in the order of their triangles. A triangle that has a crowd keeps every other witness."""
        order = np.argsort(self.owner, kind="stable")
        is_spare = (np.bincount(self.owner)[self.owner[order]] > _CROWD) & (np.arange(len(order)) % 2 == 1)
        return Witnesses(*(field[order[~is_spare]] for field in self))

    def joined(self, others: "Witnesses") -> "Witnesses":
        return Witnesses(*map(np.concatenate, zip(self, others, strict=True)))


class Edges(NamedTuple):
    ends: Array  # (edge, 2)
    sides: Array  # (edge, 2): 3 · triangle + corner, for the first two triangles at it
    is_border: Array
    of_side: Array  # (triangle, 3): the edge from each corner to the next

    @staticmethod
    def of(surface: Surface) -> "Edges":
        ends, count = surface.simplices, len(surface.vertices)
        following = np.roll(ends, -1, axis=1)
        keys = (np.minimum(ends, following) * count + np.maximum(ends, following)).ravel()
        keys, edge, uses = np.unique(keys, return_inverse=True, return_counts=True)
        first = starts(uses)[:-1]
        sides = np.argsort(edge, kind="stable")[np.column_stack([first, first + (uses > 1)])]
        is_border = (uses != 2) | (np.diff(surface.facet[sides // 3])[:, 0] != 0)
        return Edges(np.column_stack(np.divmod(keys, count)), sides, is_border, edge.reshape(-1, 3))

    def lengths(self, vertices: Array) -> Array:
        return np.linalg.norm(vertices[self.ends[:, 0]] - vertices[self.ends[:, 1]], axis=1)


class _Work(NamedTuple):
    """One pass over the edges. A change makes the lists around it stale, so its vertices are `spent` until the next."""

    vertices: Array
    triangles: Array  # a removed one begins with -1
    patch: Array
    allowed: Array  # (patch,) distances; a negative one forbids any change
    facing: Array  # (patch,) the cosine of the most that a triangle may turn from its witnesses
    fan_start: Array  # (vertex + 1,) in `fans`
    fans: Array
    seen_start: Array  # (triangle + 1,) its first witness
    borders: Array  # (vertex,) how many end there
    spent: Array


def decimated(
    surface: Surface, witnesses: Witnesses, allowed: Array, turns: Array, longest: float
) -> tuple[Surface, Witnesses]:
    """Return the surface with fewer triangles, and its witnesses.

    Each patch is `allowed` a distance, and `turns` of its normals. Short edges go first,
    and no collapse makes one that is over `longest`. All vertices keep their numbers.
    """
    for _ in range(200):
        edges, count, triangles = Edges.of(surface), len(surface.vertices), surface.simplices.copy()
        witnesses = witnesses.thinned()
        work = _Work(
            surface.vertices, triangles, surface.facet, allowed, np.maximum(np.cos(turns), _FACING),
            starts(np.bincount(triangles.ravel(), minlength=count)), np.argsort(triangles.ravel(), kind="stable") // 3,
            starts(np.bincount(witnesses.owner, minlength=len(triangles))),
            np.bincount(edges.ends[edges.is_border].ravel(), minlength=count), np.zeros(count, bool),
        )  # fmt: skip
        order = np.argsort(edges.lengths(surface.vertices), kind="stable")
        changes, kept = _sweep(work, witnesses, edges, order, longest), triangles[:, 0] >= 0
        surface = Surface(surface.vertices, triangles[kept], surface.facet[kept])
        witnesses = witnesses._replace(owner=(np.cumsum(kept) - 1)[witnesses.owner])
        if changes <= len(triangles) // 1000:
            break
    return surface, witnesses


def halved(surface: Surface, edges: Edges, chosen: Array) -> Surface:
    """Return the surface with a vertex in the middle of each chosen edge.

    A triangle is cut at its longest one first.
    """
    middle = np.where(chosen, len(surface.vertices) + np.cumsum(chosen) - 1, -1)[edges.of_side]
    vertices = np.concatenate([surface.vertices, surface.vertices[edges.ends[chosen]].mean(axis=1)])
    triangles, patch = surface.simplices, surface.facet
    while (cut := middle.max(axis=1) >= 0).any():
        corners = vertices[triangles[cut]]
        first = (np.linalg.norm(np.roll(corners, -1, axis=1) - corners, axis=2) * (middle[cut] >= 0)).argmax(axis=1)
        turned = (first[:, None] + np.arange(3)) % 3
        (a, b, c), (m, on_bc, on_ca) = (np.take_along_axis(array[cut], turned, 1).T for array in (triangles, middle))
        none = np.full(len(m), -1)
        triangles = np.concatenate([triangles[~cut], np.column_stack([c, a, m]), np.column_stack([b, c, m])])
        middle = np.concatenate([middle[~cut], *(np.column_stack([left, none, none]) for left in (on_ca, on_bc))])
        patch = np.concatenate([patch[~cut], patch[cut], patch[cut]])
    return Surface(vertices, triangles, patch)


@jit
def _sweep(work: _Work, witnesses: Witnesses, edges: Edges, order: Array, longest: float) -> int:
    """Collapse what may be collapsed, and then flip towards Delaunay's triangles; the number of changes."""
    changes, new, found = 0, np.empty((_LARGEST_FAN, 3), np.int64), np.empty(len(witnesses.owner), np.int64)
    for edge in order:
        for end in range(2):
            v, w = edges.ends[edge, end], edges.ends[edge, 1 - end]
            if work.spent[v] or work.spent[w] or work.borders[v] != 2 * edges.is_border[edge]:
                continue
            old = work.fans[work.fan_start[v] : work.fan_start[v + 1]]
            if len(old) <= _LARGEST_FAN and _collapsed(work, old, v, w, longest, new):
                changes += _replace(work, witnesses, old, new, found)
    for edge in order[::-1]:
        if not edges.is_border[edge] and _flipped(work, edges.sides[edge, 0], edges.sides[edge, 1], new):
            changes += _replace(work, witnesses, edges.sides[edge] // 3, new, found)
    return changes


@jit_leaf
def _place(work: _Work, vertex: int) -> Point:
    return work.vertices[vertex, 0], work.vertices[vertex, 1], work.vertices[vertex, 2]


@jit_leaf
def _shared(work: _Work, v: int, w: int) -> int:
    """Return how many triangles at v have w too."""
    count = 0
    for triangle in work.fans[work.fan_start[v] : work.fan_start[v + 1]]:
        for corner in range(3):
            count += work.triangles[triangle, corner] == w
    return count


@jit_leaf
def _collapsed(work: _Work, old: Array, v: int, w: int, longest: float, new: Array) -> bool:
    """Fill `new` with the triangles at v, moved to w. False if that would pinch the surface, or stretch it too far."""
    for index, triangle in enumerate(old):
        has_w = False
        for corner in range(3):
            vertex = work.triangles[triangle, corner]
            new[index, corner], has_w = w if vertex == v else vertex, has_w or vertex == w
        if has_w:
            new[index, 0] = -1
    for index in range(len(old)):
        for corner in range(3 * (new[index, 0] >= 0)):
            vertex, is_apex = new[index, corner], False
            for other in range(len(old)):
                for k in range(3 * (new[other, 0] < 0)):
                    is_apex |= work.triangles[old[other], k] == vertex
            if not is_apex and (
                _shared(work, w, vertex) or length(minus(_place(work, w), _place(work, vertex))) > longest
            ):
                return False
    return True


@jit_leaf
def _flipped(work: _Work, side: int, other: int, new: Array) -> bool:
    """Fill `new` with the two triangles on the other diagonal, if their angles are better."""
    first, corner = work.triangles[side // 3], side % 3
    a = first[corner]
    b = first[(corner + 1) % 3]
    c = first[(corner + 2) % 3]
    d = work.triangles[other // 3, (other + 2) % 3]
    if first[0] < 0 or work.triangles[other // 3, 0] < 0:
        return False
    if work.spent[a] or work.spent[b] or work.spent[c] or work.spent[d] or _shared(work, c, d):
        return False
    angles = 0.0
    for apex in (c, d):
        u, v = minus(_place(work, a), _place(work, apex)), minus(_place(work, b), _place(work, apex))
        angles += np.arctan2(length(cross(u, v)), dot(u, v))
    new[0, 0], new[0, 1], new[0, 2], new[1, 0], new[1, 1], new[1, 2] = c, a, d, d, b, c
    return angles > np.pi * (1 + 1e-4)


@jit_leaf
def _shape(work: _Work, corners: Array) -> tuple[Point, float]:
    """Return the unit normal, and the least height over the longest edge."""
    a, b, c = _place(work, corners[0]), _place(work, corners[1]), _place(work, corners[2])
    normal = cross(minus(b, a), minus(c, a))
    size = length(normal) + 1e-300
    longest = max(length(minus(b, a)), length(minus(c, b)), length(minus(a, c)))
    return (normal[0] / size, normal[1] / size, normal[2] / size), size / longest**2


@jit_leaf
def _replace(work: _Work, witnesses: Witnesses, old: Array, new: Array, found: Array) -> bool:
    """Give the `old` triangles `new` corners, unless that folds or flattens one, or leaves a witness behind."""
    before, after = 0.1, 1.0
    for index, triangle in enumerate(old):
        normal, quality = _shape(work, work.triangles[triangle])
        before = min(before, quality)
        if work.allowed[work.patch[triangle]] < 0:
            return False
        if new[index, 0] >= 0:
            turned, new_quality = _shape(work, new[index])
            facing = dot(normal, turned)
            if len(old) == 2 and quality < _SLIVER and new[1 - index, 0] >= 0:
                # A sliver may stand on edge, and only a flip removes it. Its neighbour then tells which way is out.
                facing = max(facing, dot(_shape(work, work.triangles[old[1 - index]])[0], turned))
            after = min(after, new_quality if facing > _FACING else 0.0)
    if after < max(0.2 * before, 1e-6):
        return False
    for triangle in old:
        for witness in range(work.seen_start[triangle], work.seen_start[triangle + 1]):
            found[witness] = _nearest(work, witnesses, witness, work.patch[triangle], old, new)
            if found[witness] < 0:
                return False
    for index, triangle in enumerate(old):
        for witness in range(work.seen_start[triangle], work.seen_start[triangle + 1]):
            witnesses.owner[witness] = found[witness]
        for corner in range(3):
            work.spent[work.triangles[triangle, corner]] = True
            work.triangles[triangle, corner] = new[index, corner]
    return True


@jit_leaf
def _nearest(work: _Work, witnesses: Witnesses, witness: int, patch: int, old: Array, new: Array) -> int:
    """Return the new triangle that serves a witness best, or -1 if none does."""
    x, n, least, best = witnesses.points[witness], witnesses.normals[witness], work.allowed[patch], -1
    for index, triangle in enumerate(old):
        if new[index, 0] >= 0 and work.patch[triangle] == patch:
            a, b, c = _place(work, new[index, 0]), _place(work, new[index, 1]), _place(work, new[index, 2])
            normal, gap = cross(minus(b, a), minus(c, a)), to_triangle((x[0], x[1], x[2]), a, b, c)
            if gap <= least and dot(normal, (n[0], n[1], n[2])) > work.facing[patch] * length(normal):
                least, best = gap, triangle
    return best
