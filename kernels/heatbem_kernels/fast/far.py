"""The far field: tiers of clusters, one for each dyadic range of lags."""

from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..operators import Operator
from ..space import Shapes
from . import timing
from .accuracy import Accuracy
from .clusters import Children, Clusters, Groups, Links, cluster, row_candidates
from .rows import Rows, Samples
from .search import close_pairs
from .translate import combine, transfer, translate


class Port(NamedTuple):
    """Between a level's rows and the components that the clusters carry."""

    groups: Groups
    matrices: Array  # (kind, row value, term · time node · space value); a term is a channel's derivative
    kind: Array  # (column,)
    coefficients: Array  # (column, component, term)

    def inward(self, x: Array) -> Array:
        terms = (x @ self.matrices[0]).reshape(len(x), self.coefficients.shape[2], -1)
        return combine(self.coefficients, self.groups.start, terms).ravel()

    def outward(self, values: Array) -> Array:
        rows, coefficients = len(self.groups.slot), np.ascontiguousarray(self.coefficients.swapaxes(1, 2))
        terms = combine(coefficients, self.groups.start, values.reshape(rows, coefficients.shape[2], -1))
        if len(self.matrices) == 1:
            return terms.reshape(rows, -1) @ self.matrices[0].T
        y, kind = np.empty((rows, self.matrices.shape[1])), np.repeat(self.kind, np.diff(self.groups.start))
        for index, matrix in enumerate(self.matrices):
            y[kind == index] = terms.reshape(rows, -1)[kind == index] @ matrix.T
        return y


def source_port(rows: Rows, operator: Operator, shapes: Shapes, in_time: list[Array]) -> Port:
    """`in_time` takes each channel's time values to the clusters' time nodes."""
    coefficients = operator.source(rows.corners).transpose(0, 2, 3, 1, 4)
    count, e, c, channels, k = coefficients.shape
    fields = np.eye(operator.fields)[[channel.field for channel in operator.channels]]
    matrix = np.einsum("ham,hf,kjb->afbhkmj", np.array(in_time), fields, shapes.space.derivatives[:k])
    matrix = matrix.reshape(1, np.prod(matrix.shape[:3]), -1)
    coefficients = np.ascontiguousarray(coefficients.reshape(count, e * c, channels * k))
    return Port(_groups(rows, shapes), matrix, np.zeros(count, np.int64), coefficients)


def target_port(rows: Rows, operator: Operator, shapes: Shapes | Samples, in_time: list[Array], kind: Array) -> Port:
    """`in_time` takes each kind of column's time values to the clusters' time nodes."""
    coefficients = np.ascontiguousarray(operator.test(rows.corners))
    in_space = np.eye(len(shapes.nodes))[None] if isinstance(shapes, Samples) else shapes.space.derivatives
    matrices = np.einsum("sam,kjb->sabkmj", np.array(in_time), in_space[: coefficients.shape[2]])
    matrices = matrices.reshape(len(in_time), matrices.shape[1] * matrices.shape[2], -1)
    return Port(_groups(rows, shapes), matrices, kind, coefficients)


def _groups(rows: Rows, shapes: Shapes | Samples) -> Groups:
    return Groups.of(rows.start, rows.slot, np.full(len(rows.rise), shapes.sizes[1]))


class Entry(NamedTuple):
    """A level's rows on their way into a tier, before clustering."""

    level: int  # the index among the operator's levels
    rows: Rows
    shapes: Shapes | Samples
    port: Port
    tag: Array
    wanted: Array  # boxes around the other side's real elements
    reach: float


class Tier(NamedTuple):
    """One side's clusters for one range of lags, with the level that joins there, if any."""

    clusters: Clusters
    level: int
    port: Port | None


def next_tier(finer: Tier | None, entry: Entry | None, halves: bool, sigma: float, accuracy: Accuracy, d: int) -> Tier:
    below = rows = Children.none(d)
    if finer is not None:  # the ghosts of a finer level end where a coarser level joins
        below = Children.of_clusters(finer.clusters, (finer.clusters.tag == 0) | (entry is None), halves)
    if entry is None or len(entry.tag) == 0:
        return Tier(cluster(below, rows, sigma, accuracy), -1, None)
    chosen = np.arange(len(entry.tag))
    candidates = row_candidates(entry.rows, chosen, entry.shapes, sigma, accuracy, entry.wanted, entry.reach)
    rows = Children(entry.port.groups, entry.tag, candidates)
    return Tier(cluster(below, rows, sigma, accuracy), entry.level, entry.port)


class Stage(NamedTuple):
    """The interaction for one range of lags."""

    sources: Tier
    targets: Tier
    pairs: Array
    kernel: timing.Kernel

    @staticmethod
    def between(sources: Tier, targets: Tier, kernel: timing.Kernel, reach: float) -> "Stage":
        a, b = targets.clusters, sources.clusters
        pairs = close_pairs(a.boxes, b.boxes, reach)
        pairs = pairs[(a.tag[pairs[:, 0]] == 0) | (b.tag[pairs[:, 1]] == 0)]
        return Stage(sources, targets, pairs, kernel)


class Chain(NamedTuple):
    """Stages from short lags to long ones. Moments climb the sources; values descend the targets."""

    stages: list[Stage]
    nearest: int  # the smaller of the two slot offsets that interact
    derivatives: int
    components: int

    def apply(self, x: list[Array], y: list[Array]) -> None:
        """Add the far field of each level's source rows x to the target rows y."""
        if not self.stages:
            return
        ins, outs = self.stages[0].kernel.right.shape[1], self.stages[0].kernel.left.shape[1] // 2
        values, moments, finer = [], np.empty(0), None
        for stage in self.stages:
            moments = climb(stage.sources, finer, moments, x, self.derivatives * self.components, ins)
            finer, a, b = stage.sources, stage.targets.clusters, stage.sources.clusters
            values.append(np.zeros(a.groups.offset[-1] * self.components * outs))
            if len(stage.pairs):
                kinds = np.minimum(a.tag, len(stage.kernel.left) - 1)
                translate(b.groups, b.points, moments, a.groups, a.points, values[-1], stage.pairs, kinds,
                          stage.kernel, self.nearest, self.components)  # fmt: skip

        splits = np.ascontiguousarray(timing.merges(outs).swapaxes(1, 2))
        for index in reversed(range(len(self.stages))):
            (clusters, level, port), above = self.stages[index].targets, values.pop()
            if port is not None:
                below = np.zeros(port.groups.offset[-1] * self.components * outs)
                _carry(port.groups, below, clusters, above, clusters.from_rows, splits, self.components, False)
                y[level] += port.outward(below)
            if index:
                groups = self.stages[index - 1].targets.clusters.groups
                _carry(groups, values[-1], clusters, above, clusters.from_finer, splits, self.components, False)


def climb(tier: Tier, finer: Tier | None, below: Array, x: list[Array], components: int, nodes: int) -> Array:
    """The moments of a tier of sources, from those of the finer tier and from the rows that join."""
    clusters, merges = tier.clusters, timing.merges(nodes)
    moments = np.zeros(clusters.groups.offset[-1] * components * nodes)
    if finer is not None:
        _carry(finer.clusters.groups, below, clusters, moments, clusters.from_finer, merges, components, True)
    if tier.port is not None:
        joining = tier.port.inward(x[tier.level])
        _carry(tier.port.groups, joining, clusters, moments, clusters.from_rows, merges, components, True)
    return moments


def _carry(
    children: Groups,
    below: Array,
    parents: Clusters,
    above: Array,
    links: Links,
    merges: Array,
    components: int,
    up: bool,
) -> None:
    transfer(
        children,
        below,
        parents.groups,
        above,
        links.ends,
        links.halves,
        parents.matrices,
        merges,
        components,
        up,
    )
