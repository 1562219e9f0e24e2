"""Prismatic space-time meshes."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ..geometry.frames import Frames
from ..geometry.media import Media, partners, swapped, twins
from ..numerics import simplices
from ..numerics.arrays import Array, PickledByFields, distinct, expand, find, morton_order, run_starts

CELL_BITS = 40
"""A time cell's number has at most this many bits, so that it shares an int64 with a simplex's."""

FOREVER = 2.0**34
"""A steady state is one element of this length and of degree zero in time. Its kernel is the integral of the heat
kernel over all lags, to a share of 1 / FOREVER in a body and of 1 / √FOREVER outside one in space."""

_NARROWEST = 1e-8  # of the body's size; a few halvings more, and coordinates no longer give a direction


def edge_keys(ends: Array) -> Array:
    return (ends.min(axis=-1) << 31) | ends.max(axis=-1)


@dataclass(frozen=True)
class Forest(PickledByFields):
    """The initial simplices of the surface and all that bisection has made of them."""

    vertices: Array  # (vertex, d)
    simplices: Array  # (simplex, d) vertex numbers; siblings are adjacent
    parent: Array  # -1 for an initial simplex
    facet: Array  # the facet of the geometry that each lies in
    media: Media

    @cached_property
    def first_child(self) -> Array:
        first = np.full(len(self.parent), -1)
        children = np.flatnonzero(self.parent >= 0)[::2]
        first[self.parent[children]] = children
        return first

    def ancestors(self, simplex: Array) -> Iterator[tuple[Array, Array]]:
        """Yield the parents, then the grandparents and so on: which of `simplex` have one, and that ancestor."""
        which = np.arange(len(simplex))
        while (left := self.parent[simplex] >= 0).any():
            which, simplex = which[left], self.parent[simplex[left]]
            yield which, simplex

    @cached_property
    def generations(self) -> Array:
        """How many bisections have made each simplex."""
        counts = np.zeros(len(self.parent), np.int64)
        for which, _ in self.ancestors(np.arange(len(counts))):
            counts[which] += 1
        return counts

    @cached_property
    def roots(self) -> Array:
        """The initial simplex that each lies in."""
        found = np.arange(len(self.parent))
        for which, ancestor in self.ancestors(found.copy()):
            found[which] = ancestor
        return found

    @cached_property
    def places(self) -> Array:
        """A number for each simplex, which it shares with its twin."""
        own, twin = np.arange(len(self.parent)), twins(self.simplices)
        return np.where(twin < 0, own, np.minimum(own, twin))

    def own_corners(self, simplex: Array) -> Array:
        """Return the corners of these simplices, each in the own coordinates of its body."""
        return self.media.frames.own(self.media.body[self.facet[simplex]], self.vertices[self.simplices[simplex]])

    @property
    def first_corners(self) -> Array:
        """The corners of the initial simplices, each in the own coordinates of its body."""
        return self.own_corners(np.flatnonzero(self.parent < 0))

    def midpoints(self, ends: Array) -> Array:
        """Return the vertex that halves each edge (..., 2), or -1."""
        halved = np.flatnonzero(self.first_child >= 0)
        keys = edge_keys(self.simplices[halved, :2])
        order = np.argsort(keys)
        middles = np.append(self.simplices[self.first_child[halved[order]], -1], -1)
        return middles[find(keys[order], edge_keys(ends))]

    def with_children(self, wanted: Array) -> "Forest":
        """Return the forest in which every simplex of `wanted` has children."""
        parents = distinct(wanted[self.first_child[wanted] < 0])
        ends = self.simplices[parents, :2]
        middle = self.midpoints(ends)
        missing = middle < 0
        _, first, number = np.unique(edge_keys(ends[missing]), return_index=True, return_inverse=True)
        middle[missing] = len(self.vertices) + number
        children = simplices.split(self.simplices[parents], middle).reshape(-1, self.simplices.shape[1])
        return Forest(
            np.concatenate([self.vertices, self.vertices[ends[missing][first]].mean(axis=1)]),
            np.concatenate([self.simplices, children]),
            np.concatenate([self.parent, np.repeat(parents, 2)]),
            np.concatenate([self.facet, np.repeat(self.facet[parents], 2)]),
            self.media,
        )


class Columns(NamedTuple):
    """Elements grouped by their simplex."""

    corners: Array  # (column, d, d)
    start: Array  # (column + 1,) first element
    column: Array  # (element,)


def time_at(breaks: Array, level: Array | int, cell: Array) -> Array:
    """Return the time at which a cell begins. An instant is the same float, whichever level names it."""
    slab = cell >> level
    return breaks[slab] + (cell - (slab << level)) * 0.5**level * np.diff(breaks, append=breaks[-1])[slab]


@dataclass(frozen=True)
class Mesh(PickledByFields):
    """An element is a simplex of the forest times a cell of time, at any aspect ratio.

    `breaks` cut the time span into slabs. At a level, each slab has 2**level equal cells, numbered through.
    A selection from a mesh is a mesh of its own.
    """

    forest: Forest
    simplex: Array
    level: Array
    cell: Array
    breaks: Array

    @staticmethod
    def tensor(vertices: Array, corners: Array, facet: Array, breaks: Array, media: Media | None = None) -> "Mesh":
        """Return the mesh of the slabs between `breaks` times the simplices with vertex numbers `corners`."""
        media = media or Media.single(facet.max() + 1)
        is_wall = media.frames.walls(vertices[corners])
        corners, facet = corners[is_wall], facet[is_wall]
        own = media.frames.own(media.body[facet], vertices[corners])
        corners = np.take_along_axis(corners, simplices.longest_edge_first(own), axis=1)
        twin = twins(corners)
        later = np.flatnonzero((twin >= 0) & (twin < np.arange(len(twin))))
        corners[later] = corners[twin[later]][:, swapped(corners.shape[1])]
        forest = Forest(vertices, corners, np.full(len(corners), -1), facet, media)
        slabs = len(breaks) - 1
        simplex, cell = np.divmod(np.arange(len(corners) * slabs), slabs)
        return Mesh(forest, simplex, np.zeros_like(cell), cell, breaks).sorted()

    @staticmethod
    def joined(pieces: list["Mesh"]) -> "Mesh":
        """Return the mesh of all their elements, in the last one's forest, which must have grown from the others'."""
        simplex, level, cell = np.hstack([[piece.simplex, piece.level, piece.cell] for piece in pieces])
        return Mesh(pieces[-1].forest, simplex, level, cell, pieces[-1].breaks)

    def __len__(self) -> int:
        return len(self.cell)

    def __getitem__(self, elements: slice | Array) -> "Mesh":
        return Mesh(self.forest, self.simplex[elements], self.level[elements], self.cell[elements], self.breaks)

    def each_body(self) -> Iterator[tuple[int, slice, "Mesh"]]:
        """Yield each body that has elements here: its number, those elements, and their mesh in its own units."""
        for body, elements in enumerate(self.by_body):
            if elements.stop > elements.start:
                yield body, elements, self[elements].in_own_units()

    @property
    def dim(self) -> int:
        return int(self.forest.vertices.shape[1])

    @property
    def is_steady(self) -> bool:
        return bool(self.breaks[-1] == FOREVER)

    @property
    def media(self) -> Media:
        return self.forest.media

    @property
    def is_ring(self) -> bool:
        return self.media.frames.is_ring

    def with_media(self, **changes: Any) -> "Mesh":
        return replace(self, forest=replace(self.forest, media=self.media._replace(**changes)))

    @cached_property
    def facets(self) -> Array:
        return self.forest.facet[self.simplex]

    @cached_property
    def bodies(self) -> Array:
        return self.media.body[self.facets]

    @property
    def by_body(self) -> list[slice]:
        """The elements of each body, if the mesh is sorted."""
        return [
            slice(*ends)
            for ends in pairwise(np.searchsorted(self.bodies, np.arange(len(self.media.sizes) + 1)).tolist())
        ]

    @property
    def conductivities(self) -> Array:
        return self.media.conductivities[self.bodies]

    @property
    def diffusivities(self) -> Array:
        return self.media.diffusivities[self.bodies]

    @cached_property
    def depths(self) -> Array:
        """How far heat spreads in each element's body during its interval."""
        return np.sqrt(self.durations * self.diffusivities)

    @property
    def is_exterior(self) -> bool:
        """Whether the body of the first element is unbounded."""
        return bool(self.media.exterior[self.bodies[0]])

    def in_own_units(self) -> "Mesh":
        """Return these elements of one body, in the coordinates and the unit of time that make its diffusivity one."""
        media, body = self.media, int(self.bodies[0])
        if (pace := media.diffusivities[body]) == 1 and media.frames.are_common:
            return self
        own = media._replace(diffusivities=media.diffusivities / pace, frames=Frames(is_ring=self.is_ring))
        forest = replace(self.forest, vertices=media.frames.own(body, self.forest.vertices), media=own)
        return replace(self, forest=forest, breaks=self.breaks * pace)

    @cached_property
    def twins(self) -> Array:
        """The element that each one touches across a contact, or -1. The mesh must be closed."""
        if not self.media.several:
            return np.full(len(self), -1)
        return partners(np.column_stack([self.forest.places[self.simplex], self.level, self.cell]))

    @property
    def twin_ratios(self) -> Array:
        """(element,): the ∂U/∂n that brings it as much heat as a unit one brings its bonded twin; or zero."""
        weights = self.conductivities * self.measures
        return self.media.bonded[self.facets] * weights[self.twins] / weights

    @cached_property
    def columns(self) -> Columns:
        start = run_starts(self.simplex)
        corners = self.forest.vertices[self.forest.simplices[self.simplex[start[:-1]]]]
        return Columns(corners, start, np.repeat(np.arange(len(corners)), np.diff(start)))

    @property
    def corners(self) -> Array:
        return self.forest.vertices[self.forest.simplices[self.simplex]]

    @property
    def own_corners(self) -> Array:
        return self.forest.own_corners(self.simplex)

    @property
    def own_columns(self) -> Array:
        """The corners of the `columns`, each in the own coordinates of its body."""
        return self.forest.own_corners(self.simplex[self.columns.start[:-1]])

    @cached_property
    def times(self) -> Array:
        """(element, 2): where each begins and ends."""
        return time_at(self.breaks, self.level[:, None], self.cell[:, None] + [0, 1])

    @cached_property
    def durations(self) -> Array:
        return self.times[:, 1] - self.times[:, 0]

    def times_at(self, nodes: Array) -> Array:
        """Return (element, node): the times in each element that belong to these reference `nodes`."""
        return self.times[:, :1] + self.durations[:, None] * nodes

    def shares_at(self, time: float) -> tuple[Array, Array]:
        """Return (element,) each: the share of it that has passed, and whether it holds the time, as its end."""
        shares = (time * (1 - 1e-13) - self.times[:, 0]) / self.durations
        return np.clip(shares, 0, 1), ((shares > 0) | (self.cell == 0)) & (shares <= 1)

    @cached_property
    def measures(self) -> Array:
        """Like the `diameters`, these are in the own coordinates of each element's body."""
        return self.media.frames.areas(self.own_columns)[self.columns.column] * self.durations

    @cached_property
    def diameters(self) -> Array:
        return simplices.diameters(self.own_columns)[self.columns.column]

    @cached_property
    def instants(self) -> Array:
        """(element, 2): `times` as ranks among all distinct times."""
        return np.searchsorted(distinct(self.times), self.times)

    def spare_cuts(self) -> Array:
        """Return how often each element may still be bisected in time and in space, with room left for h - h/2."""
        numbered = CELL_BITS - (len(self.breaks) - 1).bit_length() - self.level
        told_apart = np.log2(self.durations / self.times[:, 1]) + 44
        halvings = np.log2(self.diameters / _NARROWEST)
        spare = np.column_stack(
            [(np.minimum(numbered, told_apart) - 3) * (not self.is_steady), halvings * (self.dim - 1)]
        )
        return np.maximum(spare, 0).astype(np.int64)

    def bisected(self, in_time: Array, in_space: Array) -> tuple["Mesh", Array]:
        """Bisect each element `in_time` times in time, and once or not in space; also each new one's origin."""
        forest = self.forest.with_children(self.simplex[in_space]) if in_space.any() else self.forest
        cuts = in_time.astype(np.int64)
        origin, child = expand(0 * cuts, (1 + in_space) << cuts)
        cuts, simplex = cuts[origin], self.simplex[origin]
        simplex = np.where(in_space[origin], forest.first_child[simplex] + (child >> cuts), simplex)
        cell = (self.cell[origin] << cuts) + (child & ((1 << cuts) - 1))
        return Mesh(forest, simplex, self.level[origin] + cuts, cell, self.breaks), origin

    def halved(self) -> "Mesh":
        """Return the mesh of the h - h/2 estimator, in which every element is halved in diameter and in time."""
        mesh = self
        for bisection in range(self.dim - 1):
            mesh = mesh.bisected(np.full(len(mesh), bisection == 0 and not self.is_steady), np.full(len(mesh), True))[0]
        return mesh.sorted()

    def containing(self, finer: "Mesh") -> Array:
        """Return the element of this mesh that contains each element of `finer`, which refines all or some of it."""
        times = np.union1d(distinct(finer.times), distinct(self.times))
        spans, instants = self.simplex[:, None] * len(times), np.searchsorted(times, finer.times)
        spans = spans + np.searchsorted(times, self.times)
        order = np.argsort(spans[:, 0])
        found = np.full(len(finer), -1)
        todo, simplex = np.arange(len(finer)), finer.simplex
        while len(todo):
            inner = simplex[:, None] * len(times) + instants[todo]
            outer = order[np.searchsorted(spans[order, 0], inner[:, 0], side="right") - 1]
            hit = (spans[outer, 0] <= inner[:, 0]) & (inner[:, 1] <= spans[outer, 1])
            found[todo[hit]] = outer[hit]
            todo, simplex = todo[~hit], finer.forest.parent[simplex[~hit]]
            if (simplex < 0).any():
                raise ValueError("the second mesh is no refinement of the first")
        return found

    def holding(self, roots: Array, times: Array, points: Array) -> Array:
        """Return the element at each time and point, which lies in that first simplex. An element holds its end."""
        ends, forest = distinct(self.times), self.forest
        keys = self.simplex[:, None] * len(ends) + self.instants
        order, found = np.argsort(keys[:, 1]), np.full(len(times), -1)
        todo, simplex, rank = np.arange(len(times)), roots, np.searchsorted(ends, times).clip(1, len(ends) - 1)
        while len(todo):
            key = simplex * len(ends) + rank[todo]
            element = order[np.searchsorted(keys[order, 1], key).clip(max=len(order) - 1)]
            hit = (keys[element, 0] < key) & (key <= keys[element, 1])
            found[todo[hit]], todo, simplex = element[hit], todo[~hit], simplex[~hit]
            corners = forest.vertices[forest.simplices[simplex]]
            local = np.einsum("nkd,nd->nk", simplices.gradients(corners), points[todo] - corners[:, 0])
            simplex = forest.first_child[simplex] + (local[:, 0] + local.sum(axis=1) > 1)
        return found

    def successions(self) -> tuple[Array, Array]:
        """Return the pairs of an element and one that begins where it ends, on a simplex in or around its own."""
        stride, pairs = self.instants.max() + 1, []
        for mine, theirs in ((1, 0), (0, 1)):
            faces = self.simplex * stride + self.instants[:, theirs]
            order = np.argsort(faces)
            match = find(faces[order], self.simplex * stride + self.instants[:, mine])
            found = [(np.flatnonzero((match >= 0) & mine), match[(match >= 0) & bool(mine)])]
            left = np.flatnonzero(match < 0)
            for which, ancestor in self.forest.ancestors(self.simplex[left]):
                match = find(faces[order], ancestor * stride + self.instants[left[which], mine])
                found.append((left[which[match >= 0]], match[match >= 0]))
            inner, outer = map(np.concatenate, zip(*found, strict=True))
            pairs.append((inner, order[outer]) if mine else (order[outer], inner))
        return np.append(pairs[0][0], pairs[1][0]), np.append(pairs[0][1], pairs[1][1])

    def sorted(self) -> "Mesh":
        """Return the mesh sorted by body, then by column along a Z-curve, so that a range of elements is a patch."""
        used = distinct(self.simplex)
        rank = np.zeros(len(self.forest.parent), np.int64)
        centres = self.forest.vertices[self.forest.simplices[used]].mean(axis=1)
        used = used[morton_order(centres)]
        rank[used[np.argsort(self.media.body[self.forest.facet[used]], kind="stable")]] = np.arange(len(used))
        begins = self.cell << (self.level.max() - self.level)
        return self[np.argsort((rank[self.simplex] << CELL_BITS) | begins, kind="stable")]
