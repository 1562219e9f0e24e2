"""What all pieces of one body know of an operator: its time tree, its columns, and when those go through clusters."""

from dataclasses import replace
from itertools import groupby
from typing import NamedTuple

import numpy as np

from ..arrays import Array, distinct
from ..mesh import CELL_BITS, Mesh
from ..space import Shapes
from ..team import Team
from . import balance
from .accuracy import Accuracy
from .timeline import Presence, Timeline, links_between, longest_lag


class Outline(NamedTuple):
    timeline: Timeline
    moments: int  # of a summed span
    spans: Array  # (link, 2): target and source
    simplex: Array  # (column,) patch by patch. One that two patches share is a column of each
    corners: Array
    tops: Array  # (column,) log2 of the σ from which it is a resident
    patch_start: Array  # (patch + 1,) first column
    # Of one piece:
    patch: int = 0
    column: Array = np.empty(0, np.int64)  # (element,)

    @property
    def own(self) -> Array:
        """The columns of its patch."""
        return np.arange(*self.patch_start[self.patch : self.patch + 2])


def outline_of(mesh: Mesh, shapes: Shapes, accuracy: Accuracy, marks: Array) -> Outline:
    """`marks` are the reference times at which the targets are not smooth."""
    first, patch = mesh.columns.start[:-1], mesh.patches[mesh.team.rank] - mesh.patches[0]
    known = mesh.simplex[first], mesh.numbers[first], distinct((mesh.level << CELL_BITS) | mesh.cell)
    outline = mesh.team.combined(known, lambda every: _of_all(mesh, every, shapes, accuracy, marks))
    own = outline._replace(patch=patch).own
    own = own[np.argsort(outline.simplex[own])]
    column = own[np.searchsorted(outline.simplex[own], known[0])]
    return outline._replace(patch=patch, column=column[mesh.columns.column])


def mates(mesh: Mesh) -> Team:
    """The members that share its patch."""
    patch = mesh.patches[mesh.team.rank]
    return mesh.team.within(range(first := mesh.patches.index(patch), first + mesh.patches.count(patch)))


def _of_all(mesh: Mesh, known: list[tuple[Array, ...]], shapes: Shapes, accuracy: Accuracy, marks: Array) -> Outline:
    level, cell = np.divmod(distinct(np.concatenate([cells for _, _, cells in known])), 1 << CELL_BITS)
    intervals = replace(mesh[:0], level=level, cell=cell)
    timeline, moments = Timeline.of(intervals), max(accuracy.time_order, shapes.time.size + 1)
    present = Presence.of(timeline, timeline.nodes_of(intervals), balance.fewest_summed(moments, shapes.time.size))

    patches = []
    for _, members in groupby(range(len(known)), mesh.patches.__getitem__):
        simplex, numbers = map(np.concatenate, zip(*(known[rank][:2] for rank in members), strict=True))
        simplex = simplex[np.argsort(numbers)]
        patches.append(simplex[np.sort(np.unique(simplex, return_index=True)[1])])
    simplex, patch_start = np.concatenate(patches), np.cumsum([0, *map(len, patches)])
    corners, crowd = mesh.forest.vertices[mesh.forest.simplices[simplex]], balance.crowd_for(mesh, shapes.space)
    tops = balance.cluster_tops(corners, accuracy, longest_lag(mesh), crowd)
    tops = np.maximum(tops, balance.first_tier(tops, crowd, mesh.dim))
    return Outline(timeline, moments, links_between(timeline, present, marks), simplex, corners, tops, patch_start)
