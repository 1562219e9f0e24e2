"""The outline of an operator on one body: what all parts must agree on before any of them can be assembled."""

from typing import NamedTuple

import numpy as np

from ..discretisation.basis import anchored
from ..discretisation.mesh import Mesh
from ..discretisation.space import Jumps, Shapes
from ..integrals.lags import LagGrid
from ..numerics.arrays import Array, distinct, flags, run_starts
from . import costs
from .accuracy import Accuracy
from .links import panels_of
from .operators import Operator
from .program import Memory
from .rows import Rows, Samples, Side, rows_of
from .tiers import Ladder
from .timeline import Presence, Timeline, links_between, longest_lag

TARGETS, SOURCES = 0, 1
"""The two sides of an operator, as an index."""


class Discretisation(NamedTuple):
    """An operator, the broken polynomials that it acts on, and the accuracy of its integrals."""

    operator: Operator
    shapes: Shapes
    digits: float
    jumps: Jumps = Jumps.NONE  # of the polynomials in time
    samples: Samples | None = None  # the points at which its image is wanted; None tests it with the `shapes`

    @property
    def accuracy(self) -> Accuracy:
        return Accuracy(self.digits)

    @property
    def tests(self) -> Shapes | Samples:
        return self.samples or self.shapes


class Outline(NamedTuple):
    """The time tree and the columns of one body's mesh, and from which lag each column goes through clusters."""

    discretisation: Discretisation
    timeline: Timeline
    moments: int  # of a summed span
    links: Array  # (link, 2): the target span and the source span
    simplex: Array  # (column,) patch by patch. A simplex that two patches share is a column of each
    patch: Array  # (column,) rising
    corners: Array
    tops: Array  # (column,) log2 of the σ from which it is a resident
    brought: Array  # (tier, side, guest, span): whether a resident or a guest brings its row of that span to the tier
    readers: Array  # (span, 2) the first and the last part whose targets meet the sources of that span

    def columns_of(self, patch: int) -> Array:
        """Return the numbers of a patch's columns."""
        return np.arange(*np.searchsorted(self.patch, [patch, patch + 1]))

    def column(self, patch: int, mesh: Mesh) -> Array:
        """Return the column of each element of a mesh that lies within this patch."""
        columns = self.columns_of(patch)
        columns = columns[np.argsort(self.simplex[columns])]
        return columns[np.searchsorted(self.simplex[columns], mesh.simplex)]

    def rows(self, side: int, patch: int, mesh: Mesh, memory: Memory) -> Rows:
        """Lay out one side's rows of some elements of a patch. The values of those elements come first in memory."""
        (operator, nodal, _, jumps, samples), nodes = self.discretisation, len(self.timeline.start)
        shapes = Shapes(nodal.time, anchored(nodal.space))  # programs work with those
        if side == SOURCES:
            functions, fields, channels = Side(mesh, shapes, jumps), operator.fields, len(operator.channels)
        else:
            functions, fields, channels = Side(mesh, samples or shapes), 1, 1
        memory.reserve(len(mesh) * fields * int(np.prod(functions.shapes.sizes)))
        used, column = flags(self.links[:, side], 2 * nodes)[nodes:], self.column(patch, mesh)
        return rows_of(functions, column, len(self.corners), self.timeline, used, self.moments, channels, memory)

    def ladder(self, side: int, patch: int, mesh: Mesh) -> Ladder:
        """Return one side's ladder for some elements of a patch, with their rows and a memory, but no tier yet."""
        rows, discretisation = self.rows(side, patch, mesh, memory := Memory()), self.discretisation
        return Ladder(rows, self.corners, discretisation.operator, side == SOURCES, discretisation.accuracy, memory)


def outline_of(discretisation: Discretisation, mesh: Mesh, parts: Array, patches: Array) -> Outline:
    """Return the outline on the whole mesh of one body, given the part and the rising patch of each element."""
    shapes, accuracy, timeline = discretisation.shapes, discretisation.accuracy, Timeline.of(mesh)
    moments, nodes = max(accuracy.time_order, shapes.time.size + 1), timeline.nodes_of(mesh)
    present = Presence.of(timeline, nodes, costs.fewest_summed(moments, shapes.time.size))
    rough_times = discretisation.samples.times.copy() if discretisation.samples else np.arange(2.0)
    links = links_between(timeline, present, rough_times)

    bounds = run_starts(mesh.simplex * (patches[-1] + 1) + patches)
    simplex = mesh.simplex[bounds[:-1]]
    corners, crowd = mesh.forest.vertices[mesh.forest.simplices[simplex]], costs.crowd_for(mesh, shapes.space)
    tops = costs.cluster_tops(corners, accuracy, longest_lag(mesh), crowd)
    tops = np.maximum(tops, longest_lag(mesh) if mesh.is_ring else costs.first_tier(tops, crowd, mesh.dim))

    grid = LagGrid.of(longest_lag(mesh), tops.min(), accuracy.lag_order)
    brought = _brought(timeline, links, grid, _least(timeline, nodes, tops.repeat(np.diff(bounds)), grid.top))
    readers = _readers(timeline, nodes, links, parts)
    return Outline(
        discretisation, timeline, moments, links, simplex, patches[bounds[:-1]], corners, tops, brought, readers
    )


def _least(timeline: Timeline, nodes: Array, values: Array, if_empty: int) -> Array:
    """Return (span,): the least value of its elements, given the node and the value of each element."""
    own = np.full(len(timeline.start), if_empty, values.dtype)
    np.minimum.at(own, nodes, values)
    summed = own.copy()
    for depth in distinct(timeline.depth)[:0:-1]:
        np.minimum.at(summed, timeline.parent[timeline.depth == depth], summed[timeline.depth == depth])
    return np.concatenate([own, summed])


def _readers(timeline: Timeline, nodes: Array, links: Array, parts: Array) -> Array:
    beyond = int(parts.max()) + 1
    readers = np.full((2, 2 * len(timeline.start)), beyond, parts.dtype)
    for least, signed in zip(readers, (parts, -parts), strict=True):
        np.minimum.at(least, links[:, SOURCES], _least(timeline, nodes, signed, beyond)[links[:, TARGETS]])
    return readers.T * [1, -1]


def _brought(timeline: Timeline, links: Array, grid: LagGrid, least_tops: Array) -> Array:
    """Return (tier, side, guest, span): whether a column brings its row of that span to the tier.

    A resident brings the rows of the links that have lags in the tier's panel or longer ones. A guest brings only those
    that meet a resident there. The lowest tier has the grid's last panel but one.
    """
    (first, end), tiers = panels_of(timeline, links, grid).T, grid.panels - 1
    brought = np.zeros((tiers, 2, 2, len(least_tops)), bool)
    for tier, panel in enumerate(reversed(range(tiers))):
        has_resident = least_tops[links] <= grid.top - 1 - panel
        for side in (TARGETS, SOURCES):
            brought[tier, side, 0, links[first <= panel, side]] = True
            brought[tier, side, 1, links[(first <= panel) & (panel < end) & has_resident[:, 1 - side], side]] = True
    return brought[brought.any(axis=(1, 2, 3))]
