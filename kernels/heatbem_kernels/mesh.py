"""Prismatic space-time meshes and their refinement."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from . import simplices
from .arrays import Array, distinct, find, morton_order, overlapping, run_starts

CELL_BITS = 40
"""A time cell's number has at most this many bits, so that it shares an int64 with a simplex's."""


def edge_keys(ends: Array) -> Array:
    return (ends.min(axis=-1) << 31) | ends.max(axis=-1)


@dataclass(frozen=True)
class Forest:
    """The initial simplices of the surface and all that bisection has made of them."""

    vertices: Array  # (vertex, d)
    simplices: Array  # (simplex, d) vertex numbers; siblings are adjacent
    parent: Array  # -1 for an initial simplex
    facet: Array  # the facet of the geometry that each lies in

    @cached_property
    def first_child(self) -> Array:
        first = np.full(len(self.parent), -1)
        children = np.flatnonzero(self.parent >= 0)[::2]
        first[self.parent[children]] = children
        return first

    def midpoints(self, ends: Array) -> Array:
        """The vertex that halves each edge (..., 2), or -1."""
        halved = np.flatnonzero(self.first_child >= 0)
        keys = edge_keys(self.simplices[halved, :2])
        order = np.argsort(keys)
        middles = np.append(self.simplices[self.first_child[halved[order]], -1], -1)
        return middles[find(keys[order], edge_keys(ends))]

    def with_children(self, wanted: Array) -> "Forest":
        """The forest in which every simplex of `wanted` has children."""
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
        )


class Columns(NamedTuple):
    """Elements grouped by their simplex. Those of one column have one length in time."""

    corners: Array  # (column, d, d)
    level: Array  # (column,)
    start: Array  # (column + 1,) first element
    cell: Array  # (element,) rising within a column
    step: float  # the length of a time cell of level 0

    @property
    def column(self) -> Array:
        """The column of each element."""
        return np.repeat(np.arange(len(self.level)), np.diff(self.start))


@dataclass(frozen=True)
class Mesh:
    """Element e is [cell, cell + 1] · step / 2**level in time, times a simplex of the forest."""

    forest: Forest
    simplex: Array
    level: Array
    cell: Array
    step: float

    @staticmethod
    def tensor(vertices: Array, corners: Array, facet: Array, end_time: float, slabs: int) -> "Mesh":
        """`slabs` equal time intervals times the simplices with vertex numbers `corners`."""
        corners = np.take_along_axis(corners, simplices.longest_edge_first(vertices[corners]), axis=1)
        forest = Forest(vertices, corners, np.full(len(corners), -1), facet)
        simplex, cell = np.divmod(np.arange(len(corners) * slabs), slabs)
        return Mesh(forest, simplex, np.zeros_like(cell), cell, end_time / slabs)._sorted()

    def __len__(self) -> int:
        return len(self.cell)

    def __getitem__(self, elements: slice | Array) -> "Mesh":
        return replace(self, simplex=self.simplex[elements], level=self.level[elements], cell=self.cell[elements])

    @property
    def dim(self) -> int:
        return int(self.forest.vertices.shape[1])

    @cached_property
    def columns(self) -> Columns:
        start = run_starts(self.simplex)
        corners = self.forest.vertices[self.forest.simplices[self.simplex[start[:-1]]]]
        return Columns(corners, self.level[start[:-1]], start, self.cell, self.step)

    @property
    def corners(self) -> Array:
        return self.forest.vertices[self.forest.simplices[self.simplex]]

    @property
    def durations(self) -> Array:
        return self.step * 0.5**self.level

    @property
    def times(self) -> Array:
        """(element, 2): where each begins and ends."""
        return (self.cell[:, None] + [0, 1]) * self.durations[:, None]

    @property
    def measures(self) -> Array:
        return simplices.measures(self.columns.corners)[self.columns.column] * self.durations

    @property
    def diameters(self) -> Array:
        return simplices.diameters(self.columns.corners)[self.columns.column]

    @cached_property
    def instants(self) -> Array:
        """(element, 2): `times` as ranks among all distinct times, which compare exactly."""
        ticks = (self.cell[:, None] + [0, 1]) << (self.level.max() - self.level)[:, None]
        return np.searchsorted(distinct(ticks), ticks)

    def can_refine(self) -> bool:
        """Whether a refinement, and the h - h/2 mesh of that, can still number their time cells."""
        slabs = int((self.cell >> self.level).max()) + 1
        return slabs << (int(self.level.max()) + 5) < 1 << CELL_BITS

    def refined(self, marked: Array) -> "Mesh":
        """The coarsest admissible mesh in which the `marked` elements are halved in space, quartered in time."""
        wanted = np.zeros(len(self), np.int64)
        wanted[marked] = self.level[marked] + 2
        # A segment's bisection halves its diameter; a triangle needs two, each with half of the time cuts.
        time_cuts = 2 if self.dim == 2 else 1
        mesh, chosen = self, wanted > self.level
        while chosen.any():
            mesh, origin = mesh._bisected(chosen, time_cuts)
            wanted = wanted[origin]
            chosen = mesh._too_coarse()
            if not chosen.any():
                chosen = wanted > mesh.level
        return mesh._sorted()

    def halved(self) -> "Mesh":
        """Every element halved in diameter and in time: the mesh of the h - h/2 estimator."""
        mesh = self._bisected(np.ones(len(self), bool), 1)[0]
        if self.dim == 3:
            mesh = mesh._bisected(np.ones(len(mesh), bool), 0)[0]
        return mesh._sorted()

    def containing(self, finer: "Mesh") -> Array:
        """For each element of a refinement of this mesh, the element here that contains it."""
        keys = (self.simplex << CELL_BITS) | self.cell
        order = np.argsort(keys)
        level_of = np.full(len(finer.forest.parent), np.iinfo(np.int64).max)
        level_of[self.simplex] = self.level
        found = np.full(len(finer), -1)
        todo, simplex = np.arange(len(finer)), finer.simplex
        while len(todo):
            rise = finer.level[todo] - level_of[simplex]
            index = find(keys[order], (simplex << CELL_BITS) | (finer.cell[todo] >> np.maximum(rise, 0)))
            hit = (index >= 0) & (rise >= 0)
            found[todo[hit]] = order[index[hit]]
            todo, simplex = todo[~hit], finer.forest.parent[simplex[~hit]]
            if (simplex < 0).any():
                raise ValueError("the second mesh is no refinement of the first")
        return found

    def _bisected(self, chosen: Array, time_cuts: int) -> tuple["Mesh", Array]:
        """Bisect the chosen once in space and `time_cuts` times in time; also each element's origin."""
        forest = self.forest.with_children(self.simplex[chosen])
        parents, kept = np.repeat(np.flatnonzero(chosen), 2 << time_cuts), np.flatnonzero(~chosen)
        side, part = np.divmod(np.arange(len(parents)) % (2 << time_cuts), 1 << time_cuts)
        simplex = np.concatenate([self.simplex[kept], forest.first_child[self.simplex[parents]] + side])
        level = np.concatenate([self.level[kept], self.level[parents] + time_cuts])
        cell = np.concatenate([self.cell[kept], (self.cell[parents] << time_cuts) + part])
        return Mesh(forest, simplex, level, cell, self.step), np.concatenate([kept, parents])

    def _too_coarse(self) -> Array:
        """The elements that the closure must bisect."""
        parent, span = np.append(self.forest.parent, -1), self.instants
        grandparent = parent[parent[self.simplex]]
        deep = grandparent >= 0
        widened = 2 * span[deep] + [0, 2]  # so that intervals which only touch count too
        across_time = overlapping(self.simplex, 2 * span + 1, grandparent[deep], widened)

        ends = self.forest.simplices[self.simplex]
        if self.dim == 2:  # an end shared with an element two refinements finer
            present = ends * 64 + self.level[:, None]
            forbidden = present + 4
        else:  # a hanging vertex on an edge
            every = self.forest.simplices
            present = ends
            forbidden = self.forest.midpoints(np.stack([every, np.roll(every, 1, axis=1)], axis=2))[self.simplex]
        spans = np.repeat(span, self.dim, axis=0)
        across_space = overlapping(forbidden.ravel(), spans, present.ravel(), spans)
        return across_time | across_space.reshape(-1, self.dim).any(axis=1)

    def _sorted(self) -> "Mesh":
        """Column by column along a Z-curve, so that a range of elements is a patch of the surface."""
        used = distinct(self.simplex)
        rank = np.zeros(len(self.forest.parent), np.int64)
        centres = self.forest.vertices[self.forest.simplices[used]].mean(axis=1)
        rank[used[morton_order(centres)]] = np.arange(len(used))
        return self[np.argsort((rank[self.simplex] << CELL_BITS) | self.cell)]
