"""A surface that stands in for a drawn one: its triangles follow the shape, and not the exporter.

Flat faces are meshed anew. Curved ones are decimated, and then moved so that they cross the drawn ones and enclose
the same volume. All of this is for a surface of size one.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from ..numerics import simplices
from ..numerics.arrays import Array, expand, flags, label_rows
from ..numerics.quadrature import simplex_gauss
from .decimation import Edges, Witnesses, decimated, halved
from .faces import remeshed
from .media import twins
from .nearest import Triangles
from .patches import FLAT, SHARP, Patches
from .surface import Surface
from .triangulation import finest_cut, with_twins

NODES = simplex_gauss(2, 3)
"""At which a triangle is held against the drawn surface."""
# From values at those nodes to the corners' values of the nearest linear function.
_TO_CORNERS = NODES.weights[:, None] * (12 * np.column_stack([1 - NODES.nodes.sum(axis=1), NODES.nodes]) - 3)
# A pin or a cone's tip is within any distance with few sides. So it keeps at least this share of a large circle's.
_NARROW_SHARE, _LEAST_TURN = 0.45, np.radians(8)
_DAMPING = 0.3  # keeps a vertex from sliding far along triangles that are nearly in one plane
_GRADING = 2.0  # how fast triangles grow away from a short edge


class Comparison(NamedTuple):
    """How each triangle compares with the drawn surface."""

    drawn: Array  # (triangle, node) the nearest drawn triangle in its patch
    feet: Array  # (triangle, node, 3) on that
    offsets: Array  # (triangle,) about the largest distance between the two


def radii(surface: Surface, closed: Array) -> Array:
    """Return (triangle,): the radius of the ball that has as much volume for its area as its closed surface."""
    volumes = np.bincount(closed, simplices.cone_volumes(surface.corners))
    return (3 * abs(volumes) / np.bincount(closed, simplices.measures(surface.corners)))[closed]


class Simplifier:
    """`drawn.facet` numbers the patches. `allowed` (patch,) are distances, and negative for one that is to be kept."""

    def __init__(self, drawn: Surface, patches: Patches, closed: Array, allowed: Array):
        self.drawn, self.patches, self.allowed = drawn, patches, allowed
        self.triangles, self.closed = Triangles(drawn.corners, drawn.facet), np.zeros(len(allowed), np.int64)
        self.closed[drawn.facet], sizes = closed, np.ones(len(allowed))
        sizes[drawn.facet] = radii(drawn, closed)
        angles = np.sqrt(2 * np.maximum(allowed, 0) / sizes)  # half of what a side spans, on a circle of that size
        self.turns = np.where(patches.is_flat, np.pi, np.clip(angles / _NARROW_SHARE, _LEAST_TURN, np.pi))

    def simplified(self, size: float) -> Surface:
        """Return the simplified surface, with edges of up to about this `size`."""
        coarse = self._centred(with_twins(self.drawn, partial(self._decimated, size=size)))
        meshed = with_twins(coarse, partial(self._remeshed, size=size))
        used, numbers = np.unique(meshed.simplices, return_inverse=True)
        return Surface(meshed.vertices[used], numbers.reshape(-1, 3), meshed.facet)

    def compared(self, surface: Surface, kinds: Array) -> Comparison:
        """Measure the offsets along the drawn normals.

        Where two patches of different `kinds` (patch,) run into each other, a shift of their border counts too.
        """
        edges, normals = Edges.of(surface), simplices.normals(surface.corners)
        pairs = edges.sides // 3
        is_shifted = np.diff(kinds[surface.facet[pairs]])[:, 0] != 0
        is_shifted &= (normals[pairs[:, 0]] * normals[pairs[:, 1]]).sum(axis=1) > np.cos(SHARP)
        in_full = is_shifted[edges.of_side].any(axis=1)

        def sizes(gaps: Array, along: Array, is_whole: Array) -> Array:
            return np.where(is_whole, np.linalg.norm(gaps, axis=-1), abs((gaps * along).sum(axis=-1)))

        points = simplices.place(surface.corners, NODES.nodes)
        drawn, feet = self._on_drawn(points, surface.facet)
        offsets = sizes(feet - points, simplices.normals(self.drawn.corners)[drawn], in_full[:, None]).max(axis=1)
        # And the other way round, which sees what was cut off.
        witnesses = Witnesses.of(self.drawn)
        owner, places = self._owners(surface, witnesses, self.drawn.facet[witnesses.owner])
        np.maximum.at(offsets, owner, sizes(places - witnesses.points, witnesses.normals, in_full[owner]))
        counts = ~self.patches.is_flat[surface.facet] | in_full  # a rim's offset is that of its curved side
        return Comparison(drawn, feet, offsets * counts * (offsets > 4 * FLAT))

    def stretches(self, surface: Surface) -> Array:
        """Return (triangle,): the drawn area that each stands for, over its own.

        A curved patch's area is shared out by the triangles' images on it. Those around a cone's tip get the least.
        """
        areas, is_curved = simplices.measures(surface.corners), ~self.patches.is_flat[surface.facet]
        images, pieces = areas.copy(), np.array([[[0.0, 0], [1, 0], [0, 1]]])
        for _ in range(2):
            middles = (pieces + np.roll(pieces, 1, axis=1)) / 2
            pieces = np.concatenate([middles, *((pieces + pieces[:, [k]]) / 2 for k in range(3))])
        nodes, ends = np.unique(pieces.reshape(-1, 2), axis=0, return_inverse=True)
        feet = self._on_drawn(simplices.place(surface.corners[is_curved], nodes), surface.facet[is_curved])[1]
        images[is_curved] = simplices.measures(feet[:, ends].reshape(-1, 3, 3)).reshape(-1, len(pieces)).sum(axis=1)
        images = np.clip(images, areas / 2, 2 * areas)
        drawn = np.bincount(self.drawn.facet, simplices.measures(self.drawn.corners))
        return (drawn / np.bincount(surface.facet, images))[surface.facet] * (images / areas)

    def _on_drawn(self, points: Array, patch: Array) -> tuple[Array, Array]:
        labels = np.repeat(patch, points.shape[1])
        drawn, feet = _found(self.triangles, points.reshape(-1, 3), labels, self.allowed)
        return drawn.reshape(points.shape[:2]), feet.reshape(points.shape)

    def _owners(self, surface: Surface, witnesses: Witnesses, patch: Array) -> tuple[Array, Array]:
        return _found(Triangles(surface.corners, surface.facet), witnesses.points, patch, self.allowed)

    def _decimated(self, surface: Surface, size: float) -> Surface:
        """Decimate the surface, and then cut its curved patches to the `size`.

        The allowance rises in stages, which keeps triangles even.
        """
        witnesses = Witnesses.of(surface).joined(_along_slivers(surface, size / 3))
        for share in (0, 1 / 16, 1 / 4, 1):
            allowed = np.where(self.allowed < 0, -1, np.maximum(share * self.allowed, FLAT))
            surface, witnesses = decimated(surface, witnesses, allowed, self.turns, np.inf)
        patch, count = surface.facet[witnesses.owner], len(surface.facet)
        while True:
            edges = Edges.of(surface)
            is_curved = np.bincount(edges.of_side.ravel(), ~self.patches.is_flat[surface.facet].repeat(3)) > 0
            if not (chosen := is_curved & (edges.lengths(surface.vertices) > 1.2 * size)).any():
                break
            surface = halved(surface, edges, chosen)
        if len(surface.facet) == count:
            return surface
        witnesses = witnesses._replace(owner=self._owners(surface, witnesses, patch)[0]).joined(Witnesses.of(surface))
        return decimated(surface, witnesses, allowed, self.turns, 1.2 * size)[0]

    def _remeshed(self, surface: Surface, size: float) -> Surface:
        is_flat, count = self.patches.is_flat[surface.facet], len(self.allowed)
        first, face = label_rows(np.where(is_flat, surface.facet, count + np.arange(len(is_flat)))[:, None])
        meshed = remeshed(surface._replace(facet=face), size, None, finest_cut(surface), _GRADING, ~is_flat[first])
        return meshed._replace(facet=surface.facet[first][meshed.facet])

    def _centred(self, surface: Surface) -> Surface:
        """Move the vertices out by what decimation has cut off.

        It keeps vertices on the drawn surface, and so cuts off all that is convex.
        """
        is_held = self.patches.is_flat[surface.facet] | (self.allowed[surface.facet] <= FLAT)
        for _ in range(3):
            points, normals = simplices.place(surface.corners, NODES.nodes), simplices.normals(surface.corners)
            gaps = (
                np.einsum("nkd,nd->nk", self._on_drawn(points, surface.facet)[1] - points, normals) * ~is_held[:, None]
            )
            if abs(gaps).max() <= 4 * FLAT:
                return surface
            surface = surface._replace(vertices=surface.vertices + self._moves(surface, is_held, gaps @ _TO_CORNERS))
        closed = self.closed[surface.facet]
        wanted = np.bincount(self.closed[self.drawn.facet], simplices.cone_volumes(self.drawn.corners))
        ripples = np.ptp(gaps, axis=1, keepdims=True)
        ways = np.array(
            [self._moves(surface, is_held, ripples * (closed == own)[:, None]) for own in range(len(wanted))]
        )
        for _ in range(3):  # Newton's method, for how far to go each way
            vectors, volumes = simplices.area_vectors(surface.corners), simplices.cone_volumes(surface.corners)
            gains = [np.bincount(closed, (way[surface.simplices].mean(axis=1) * vectors).sum(axis=1)) for way in ways]
            shares = np.linalg.lstsq(np.transpose(gains), wanted - np.bincount(closed, volumes), rcond=1e-8)[0]
            surface = surface._replace(vertices=surface.vertices + np.tensordot(np.clip(shares, -1, 1), ways, 1))
        return surface

    def _moves(self, surface: Surface, is_held: Array, heights: Array) -> Array:
        is_flat = self.patches.is_flat[surface.facet, None]
        normals = np.where(is_flat, self.patches.normals[surface.facet], simplices.normals(surface.corners))
        return _moves(surface, normals, is_held, heights)


def _moves(surface: Surface, normals: Array, is_held: Array, heights: Array) -> Array:
    """Return the moves (vertex, 3) that best raise corners by these heights. Held triangles keep their planes."""
    ends, count, areas = surface.simplices, len(surface.vertices), simplices.measures(surface.corners)
    around = np.bincount(ends.ravel(), (areas * ~is_held).repeat(3), count)[ends] + 1e-300
    pulls = np.where(is_held[:, None], 1e8, areas[:, None] * ~is_held[:, None] / around)[..., None] * normals[:, None]
    matrices, sides = np.tile(_DAMPING * np.eye(3), (count, 1, 1)), np.zeros((count, 3))
    np.add.at(matrices, ends, pulls[..., None] * normals[:, None, None])
    np.add.at(sides, ends, pulls * heights[..., None])
    return np.linalg.solve(matrices, sides[..., None])[..., 0]


def crossing(surface: Surface, middles: Array, is_flat: Array) -> tuple[Array, Array]:
    """Move vertices that lie on a true surface, so that the triangles cross it as the facets of a circle do.

    `middles` (triangle, 3, 3) are the points of that surface between each corner and the next. Returns the vertices,
    and about the largest distance of each triangle from the true surface.
    """
    vectors, on_true = simplices.area_vectors(surface.corners), surface.vertices
    lengths, longest = np.linalg.norm(vectors, axis=1, keepdims=True), simplices.diameters(surface.corners)
    normals = np.where(lengths > 1e-7 * longest[:, None] ** 2, vectors / (lengths + 1e-300), 0)

    def gaps() -> Array:
        """The mean of a triangle's three is the mean over it, if the true surface is of degree two."""
        corners = surface.corners
        return np.einsum("nkd,nd->nk", middles - (corners + np.roll(corners, -1, axis=1)) / 2, normals)

    for _ in range(4):
        moves = _moves(surface, normals, is_flat, (gaps().mean(axis=1) * ~is_flat)[:, None])
        surface = surface._replace(vertices=surface.vertices + moves)
    # A sliver along a rim is easily turned over. Its vertices stay on the true surface.
    while (is_folded := (simplices.area_vectors(surface.corners) * normals).sum(axis=1) < 0).any():
        is_held = flags(surface.simplices[is_folded].ravel(), len(on_true))
        surface = surface._replace(vertices=np.where(is_held[:, None], on_true, surface.vertices))
    at_corners = np.linalg.norm(surface.vertices - on_true, axis=1)[surface.simplices].max(axis=1)
    return surface.vertices, np.maximum(at_corners, 4 / 3 * abs(gaps()).max(axis=1)) * ~is_flat


def _along_slivers(surface: Surface, spacing: float) -> Witnesses:
    """Return further witnesses along slivers. Long strips have no vertices that would notice if they were twisted."""
    corners = surface.corners
    counts = (simplices.diameters(corners) / spacing).astype(np.int64)
    owner, step = expand(0 * counts, counts)
    longest = np.take_along_axis(corners, simplices.longest_edge_first(corners)[..., None], axis=1)[owner]
    shares = np.column_stack([0.98 * (step + 1) / (counts[owner] + 1), np.full(len(owner), 0.01)])
    return Witnesses(simplices.place(longest, shares[:, None])[:, 0], simplices.normals(corners)[owner], owner)


def _found(triangles: Triangles, points: Array, labels: Array, allowed: Array) -> tuple[Array, Array]:
    """Return the nearest triangles and the feet.

    Nearly all are within what is `allowed`, which makes the search quick.
    """
    found, feet = triangles.nearest(points, 2 * max(allowed.max(), FLAT), labels)
    far = np.flatnonzero(found < 0)
    found[far], feet[far] = triangles.nearest(points[far], np.inf, labels[far])
    return found, feet


def with_twin_patches(surface: Surface, single: Array, patches: Patches) -> Patches:
    """Return the patches of all triangles, from those of the `single` ones and of the earlier of two twins."""
    patch = np.zeros(len(single), np.int64)
    patch[single] = patches.of_triangle
    mirrored, number = np.unique(patch[twins(surface.simplices)[~single]], return_inverse=True)
    patch[~single] = len(patches.is_flat) + number
    is_flat, normals = patches.is_flat, patches.normals
    return Patches(patch, np.append(is_flat, is_flat[mirrored]), np.concatenate([normals, -normals[mirrored]]))
