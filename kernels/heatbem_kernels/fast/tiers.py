"""One side's tiers of clusters, one for each panel of lags, and the way of rows up and down them.

From some σ on, a simplex is small beside the Gaussians: it is a *resident* of that tier and all coarser ones.
A wider simplex near the other side's residents is a *guest* for one tier, with just its part within reach.
"""

from typing import NamedTuple

import numpy as np

from ..discretisation.space import Shapes
from ..numerics.arrays import Array, distinct
from .accuracy import Accuracy
from .clusters import Clusters, cluster, column_candidates, skeleton_candidates
from .operators import Operator
from .program import CONSTANT_B, TRANSPOSED_B, Instructions, Memory, Writer
from .rows import SPAN_BITS, SPAN_MASK, Rows, Sheet


class Rung(NamedTuple):
    """A tier's geometry, which all parts of one patch share."""

    clusters: Clusters
    columns: Array  # those that are its children, after the finer tier's clusters


class Tier(NamedTuple):
    clusters: Clusters
    sheet: Sheet  # a line is (derivative, point)
    columns: Array


class Ladder:
    """The tiers of the sources or of the targets, from short lags to long ones."""

    def __init__(
        self, rows: Rows, corners: Array, operator: Operator, is_source: bool, accuracy: Accuracy, memory: Memory
    ):
        self.rows, self.is_source, self.accuracy, self.memory = rows, is_source, accuracy, memory
        self.operator, self.corners, self.tiers = operator, corners, list[Tier]()
        self.derivatives, self.components = self._factors(self.corners[:1]).shape[2:4]

    def _factors(self, corners: Array) -> Array:
        """Return this side's factors (n, channel, e, c, k). In a transposed operator, the two sides change places."""
        operator = self.operator.transpose_of or self.operator
        is_source = self.is_source == (operator is self.operator)
        return operator.source(corners) if is_source else operator.test(corners)[:, None, None]

    def add(self, rung: Rung, spans: Array) -> None:
        """Add the next tier. `spans` (2, span) says which rows residents and guests bring."""
        (clusters, columns), finer = rung, self.tiers[-1] if self.tiers else None
        keys = []
        for sheet, ties in self._ties(finer, clusters, columns, self.rows.sheet):
            tie, row = sheet.rows_of(ties[:, 0])
            span, parent = sheet.keys[row] & SPAN_MASK, ties[tie, 1]
            keys.append(((parent << SPAN_BITS) | span)[spans[1 * clusters.guest[parent], span]])
        width = clusters.width * self.derivatives
        sheet = Sheet.of(distinct(np.concatenate(keys)), self.rows.functions, width, self.components, self.memory)
        self.tiers.append(Tier(clusters, sheet, columns))

    @staticmethod
    def _ties(finer: Tier | None, clusters: Clusters, columns: Array, of_columns: Sheet) -> list[tuple[Sheet, Array]]:
        """Return the ties to columns and to finer clusters, each with the sheet whose groups they name."""
        below = len(finer.clusters.width) if finer else 0
        ties = clusters.ties[clusters.ties[:, 0] >= below]
        ties[:, 0] = columns[ties[:, 0] - below]
        return [(of_columns, ties)] + ([(finer.sheet, clusters.ties[clusters.ties[:, 0] < below])] if finer else [])

    def write(self, writer: Writer) -> None:
        """Write the climb of the sources from their rows to the top tier, or the descent of the targets from there."""
        if not self.tiers:
            return
        columns, rows = distinct(np.concatenate([tier.columns for tier in self.tiers])), self.rows
        columns = columns[np.diff(rows.sheet.first)[columns] > 0]
        width = np.full(len(self.corners), self.derivatives * rows.shapes.sizes[1])
        keys = rows.sheet.keys[rows.sheet.rows_of(columns)[1]]
        split = Sheet.of(keys, rows.functions, width, self.components, self.memory)
        steps = [self._into_components(writer, columns, split)]
        for finer, tier in zip([None, *self.tiers], self.tiers, strict=False):
            matrices = writer.constant(tier.clusters.matrices)
            for sheet, ties in self._ties(finer, tier.clusters, tier.columns, split):
                tie, below, above, lines = sheet.shared(ties[:, 0], tier.sheet, ties[:, 1])
                narrow, wide = sheet.width[ties[tie, 0]] // self.derivatives, tier.clusters.width[ties[tie, 1]]
                component = np.arange(self.components)[:, None]
                places = sheet.address(below, component), tier.sheet.address(above, component)
                steps.append(self._carry(lines * self.derivatives, narrow, wide, matrices + ties[tie, 2], *places))
        for step in steps if self.is_source else reversed(steps):
            writer.add(step)

    def _into_components(self, writer: Writer, columns: Array, split: Sheet) -> Instructions:
        """Return the way between a row's channels and the components that clusters carry, such as those of n ∂_t u."""
        shapes, corners, sheet = self.rows.shapes, self.corners[columns], self.rows.sheet
        slopes = shapes.space.derivatives if isinstance(shapes, Shapes) else np.eye(len(shapes.nodes))[None]
        factors = self._factors(corners)
        matrices = np.tensordot(factors, slopes[: factors.shape[4]], 1).transpose(3, 0, 1, 5, 2, 4)
        narrow, wide, first = sheet.width[0], split.width[0], sheet.first[columns]
        begin = writer.constant(matrices) + narrow * wide * np.arange(self.components * len(columns))
        lines = sheet.line[sheet.first[columns + 1]] - sheet.line[first]
        places = sheet.address(first), split.address(split.first[columns], np.arange(self.components)[:, None])
        return self._carry(lines, narrow, wide, begin.reshape(self.components, -1), *places)

    def _carry(
        self, lines: Array, narrow: Array, wide: Array, matrix: Array, below: Array, above: Array
    ) -> Instructions:
        if self.is_source:
            return Instructions(CONSTANT_B, lines, wide, narrow, below, narrow, matrix, above, wide)
        return Instructions(TRANSPOSED_B, lines, narrow, wide, above, wide, matrix, below, narrow)


def next_rung(ladder: Ladder, finer: Rung | None, sigma: float, joining: Array, guests: Array, wanted: Array) -> Rung:
    """Cluster the `finer` rung's residents and these columns. Guests keep what is near the boxes `wanted`."""
    columns, shapes = np.concatenate([joining, guests]), ladder.rows.shapes
    guest, widths = np.arange(len(columns)) >= len(joining), np.full(len(columns), shapes.sizes[1])
    groups = [column_candidates(ladder.corners[columns], guest, shapes, sigma, ladder.accuracy, wanted)]
    if finer:
        mine = groups[0]._replace(child=groups[0].child + len(finer.clusters.width))
        groups = [skeleton_candidates(finer.clusters), mine]
        widths, guest = np.append(finer.clusters.width, widths), np.append(finer.clusters.guest, guest)
    mesh = ladder.rows.mesh
    return Rung(cluster(groups, widths, guest, sigma, mesh.media.sizes[mesh.bodies[0]], ladder.accuracy), columns)
