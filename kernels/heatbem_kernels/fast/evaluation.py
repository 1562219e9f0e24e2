"""The layer potentials Ṽφ - K̃u at any points off the boundary, at any times.

The sources' rows and clusters are those of the boundary operators. For each distinct time, the history of a
simplex or a cluster is folded into one line for each lag, which then serves all points of that time.
"""

import math
from typing import NamedTuple

import numpy as np

from ..discretisation.mesh import Mesh
from ..discretisation.space import Shapes
from ..integrals.blas import gemm
from ..integrals.lags import LagGrid, lag_weights, panel_range
from ..integrals.point import Rules, distance, in_frame, point_integrals, relevant, rules, shape_of, workspace
from ..integrals.rings import RingRule, layers_at, ring_rule
from ..jit import jit
from ..numerics import simplices
from ..numerics.arrays import Array, run_starts, starts
from ..numerics.elementary import decay
from ..numerics.search import close_pairs
from . import costs
from .accuracy import Accuracy
from .operators import representation
from .program import Memory, Writer
from .rows import Side, rows_of, write_inlet
from .tiers import Ladder, next_rung
from .timeline import Presence, Timeline, longest_lag

_SHORTEST = -48  # log2 of the least σ; no point is nearer to the boundary than a few of those


class SourceGroups(NamedTuple):
    """The sources as a point sees them: all simplices, then the clusters of all tiers."""

    corners: Array  # of the simplices
    points: Array  # of the clusters' skeletons
    first_point: Array  # (cluster + 1,)
    panel: Array  # (patch,) a simplex's first panel of lags, or a cluster's only one
    first_row: Array  # (patch + 1,)
    span: Array  # (row,)
    address: Array  # (row,) in `memory`; a simplex's lines are (field, monomial)
    memory: Array


class Field(NamedTuple):
    """The potentials of one solution, ready to evaluate."""

    shapes: Shapes
    digits: float
    grid: LagGrid
    timeline: Timeline
    present: Presence
    functions: Array  # (span,)
    patches: SourceGroups
    boxes: Array  # (patch, 2, d)
    reach: Array
    ring: RingRule | None  # if the body is one

    def __call__(self, times: Array, points: Array) -> Array:
        instants, instant = np.unique(times, return_inverse=True)
        pairs = close_pairs(np.stack([points, points], axis=1), self.boxes, np.inf, self.reach)
        pairs = pairs[np.argsort(instant[pairs[:, 0]] * len(self.boxes) + pairs[:, 1], kind="stable")]
        first, values = run_starts(instant[pairs[:, 0]]), np.zeros(len(times))
        _evaluate(
            instants[instant[pairs[first[:-1], 0]]], first, pairs, points, self.timeline, self.present, self.functions,
            self.patches, self.grid, 0.25 / self.grid.sigmas**2, rules(self.shapes.space), self.digits, self.ring,
            values,
        )  # fmt: skip
        return values


def layer_field(mesh: Mesh, shapes: Shapes, u: Array, flux: Array, digits: float, clustered: bool) -> Field:
    """Return the layer potentials of u and the flux, to be evaluated at points. Being `clustered` pays for many."""
    accuracy, memory, writer, timeline = Accuracy(digits), Memory(), Writer(), Timeline.of(mesh)
    x, corners, longest = np.stack([u, flux], axis=2), mesh.columns.corners, longest_lag(mesh)
    moments = max(accuracy.time_order, shapes.time.size) + 1
    present = Presence.of(timeline, timeline.nodes_of(mesh), costs.fewest_summed(moments, shapes.time.size))
    inlet = memory.reserve(x.size)
    rows = rows_of(Side(mesh, shapes), mesh.columns.column, len(corners), timeline, present.summed, moments, 2, memory)
    end_of_rows = memory.size
    write_inlet(writer, rows, timeline, representation, inlet)

    tops = (
        costs.cluster_tops(corners, accuracy, longest)
        if clustered and not mesh.is_ring
        else np.full(len(corners), longest)
    )
    ladder, exponents = Ladder(rows, corners, representation, True, accuracy, memory), range(tops.min(), longest)
    every_span, rung = np.ones((2, len(rows.functions)), bool), None
    for exponent in exponents:
        rung = next_rung(ladder, rung, 2.0**exponent, np.flatnonzero(tops == exponent), tops[:0], corners[:0, :2])
        ladder.add(rung, every_span)
    ladder.write(writer)
    values = np.zeros(memory.size)
    values[: x.size] = x.ravel()
    writer.program().run(values)
    nodal = values[x.size : end_of_rows].reshape(-1, shapes.space.size)
    nodal[:] = nodal @ shapes.space.coefficients.T

    sheets, clusters = [rows.sheet, *(tier.sheet for tier in ladder.tiers)], [tier.clusters for tier in ladder.tiers]
    tier_exponent = np.repeat(np.array(exponents, np.int64), [len(tier.width) for tier in clusters] or 0)
    patches = SourceGroups(
        corners,
        np.concatenate([corners[:0, 0], *(tier.points for tier in clusters)]),
        starts(np.concatenate([tops[:0], *(tier.width for tier in clusters)])),
        longest - np.append(tops, tier_exponent + 1),
        starts(np.concatenate([np.diff(sheet.first) for sheet in sheets])),
        np.concatenate([sheet.spans for sheet in sheets]),
        np.concatenate([sheet.address(np.arange(len(sheet.keys))) for sheet in sheets]),
        values,
    )
    boxes = np.concatenate([simplices.bounds(corners), *(tier.boxes for tier in clusters)])
    grid = LagGrid.of(longest, _SHORTEST, accuracy.lag_order)
    reach = accuracy.reach(1.0) * 2.0 ** (longest - patches.panel)
    ring = ring_rule(shapes.space.degree, float(digits)) if mesh.is_ring else None
    return Field(shapes, float(digits), grid, timeline, present, rows.functions, patches, boxes, reach, ring)


class _History(NamedTuple):
    """The links from one instant to the sources' spans."""

    link: Array  # (span,) or -1
    lags: Array  # (link, 2): the first, and the one after the last
    begin: Array  # (link + 1,)
    weights: Array  # for each link (q, trial)


@jit
def _evaluate(
    times: Array, first: Array, pairs: Array, points: Array, timeline: Timeline, present: Presence, functions: Array,
    patches: SourceGroups, grid: LagGrid, rates: Array, rule: Rules, digits: float, ring: RingRule | None,
    values: Array,
) -> None:  # fmt: skip
    """Add the potentials to `values`. The `pairs` of a point and a patch are sorted by time, then by patch."""
    d, size, columns = points.shape[1], len(rule.exponents), len(patches.corners)
    widest = 1
    for cluster in range(len(patches.first_point) - 1):
        widest = max(widest, patches.first_point[cluster + 1] - patches.first_point[cluster])
    folded = np.empty(max(2 * size * len(rates), (1 + d) * widest * grid.order))
    work, table = workspace(rule, len(rates)), np.empty(max(size * len(rates), (d + 1 + grid.order) * widest))
    link_of, ends = np.full(len(functions), -1), np.empty(len(pairs), np.int64)
    for instant in range(len(times)):
        deepest = 0
        for pair in range(first[instant], first[instant + 1]):
            patch = pairs[pair, 1]
            ends[pair] = (patches.panel[patch] + 1) * grid.order
            if patch < columns:
                corners = patches.corners[patch]
                ends[pair] = relevant(
                    rates, distance(in_frame(corners, points[pairs[pair, 0]]), shape_of(corners)), digits
                )
            deepest = max(deepest, ends[pair])
        history, spans = _history(times[instant], timeline, present, functions, grid, deepest, link_of)

        following = first[instant]
        while following < first[instant + 1]:
            begin, patch, high = following, pairs[following, 1], 0
            while following < first[instant + 1] and pairs[following, 1] == patch:
                high, following = max(high, ends[following]), following + 1
            skeleton = patches.points[:0]
            if patch >= columns:
                skeleton = patches.points[
                    patches.first_point[patch - columns] : patches.first_point[patch - columns + 1]
                ]
            width = 2 * size if patch < columns else (1 + d) * len(skeleton)
            low, high = _fold(
                history, patches, patch, functions, patches.panel[patch] * grid.order, high, width, folded
            )
            for pair in range(begin, following):
                x, mine = points[pairs[pair, 0]], rates[low : min(high, ends[pair])]
                if ring is not None:
                    values[pairs[pair, 0]] += _of_band(x, patches.corners[patch], mine, folded, ring, work)
                elif len(mine) and patch < columns:
                    values[pairs[pair, 0]] += _of_simplex(
                        x, patches.corners[patch], mine, folded, rule, digits, table, work
                    )
                elif len(mine):
                    values[pairs[pair, 0]] += _of_cluster(x, skeleton, mine, folded, table)
        for span in spans:
            link_of[span] = -1


@jit
def _history(
    time: float, timeline: Timeline, present: Presence, functions: Array, grid: LagGrid, deepest: int, link_of: Array
) -> tuple[_History, list[int]]:
    """Return the links of an instant, for the lags before `deepest`; and their spans."""
    nodes, todo = len(timeline.start), [int(np.argmin(timeline.depth))]
    spans = todo[:0]
    while todo:
        node = todo.pop()
        if node < 0 or timeline.start[node] >= time:
            continue
        if present.summed[node] and time - timeline.end[node] >= timeline.end[node] - timeline.start[node]:
            spans.append(nodes + node)
            continue
        if present.own[node]:
            spans.append(node)
        todo.append(timeline.children[node, 0])
        todo.append(timeline.children[node, 1])
    lags, begin = np.empty((len(spans), 2), np.int64), np.zeros(len(spans) + 1, np.int64)
    for link, span in enumerate(spans):
        low, high = panel_range(grid, time - timeline.end[span % nodes], time - timeline.start[span % nodes])
        high = max(min(high, (deepest + grid.order - 1) // grid.order), low)
        link_of[span], lags[link, 0], lags[link, 1] = link, low * grid.order, high * grid.order
        begin[link + 1] = begin[link] + (high - low) * grid.order * functions[span]
    weights = np.zeros(begin[-1])
    for link, span in enumerate(spans):
        if begin[link + 1] > begin[link]:
            start, end = timeline.start[span % nodes], timeline.end[span % nodes]
            out = weights[begin[link] : begin[link + 1]].reshape(-1, functions[span], 1)
            lag_weights(grid, time - end, 0.0, end - start, lags[link, 0] // grid.order, link < 0, out)
    return _History(link_of, lags, begin, weights), spans


@jit
def _fold(
    history: _History, patches: SourceGroups, patch: int, functions: Array, first: int, end: int, width: int, out: Array
) -> tuple[int, int]:
    """Compute out[q, width] = Σ T_q · the patch's rows.

    Returns the range of the lags from `first` to `end` that have any.
    """
    low, high = end, first
    for filling in (False, True):
        for i in range((high - low) * width if filling else 0):
            out[i] = 0.0
        for row in range(patches.first_row[patch], patches.first_row[patch + 1]):
            link, trials = history.link[patches.span[row]], functions[patches.span[row]]
            if link < 0:
                continue
            start, stop = max(history.lags[link, 0], first), min(history.lags[link, 1], end)
            if start < stop and filling:
                weights = history.begin[link] + (start - history.lags[link, 0]) * trials
                gemm(np.int64(0), stop - start, width, trials, history.weights, weights, trials,
                     patches.memory, patches.address[row], width, out, (start - low) * width, width)  # fmt: skip
            elif start < stop:
                low, high = min(low, start), max(high, stop)
    return low, high


@jit
def _of_simplex(
    x: Array, corners: Array, rates: Array, folded: Array, rule: Rules, digits: float, memory: Array, work: Array
) -> float:
    d, size, local = len(x), len(rule.exponents), in_frame(corners, x)
    table = memory[: size * len(rates)].reshape(size, len(rates))
    point_integrals(local, shape_of(corners), rates, digits, rule, table, work)
    dipole, total = 2 * local[2] * (1 if d == 2 else -1), 0.0  # n · ∇G = dipole · rate · G
    for q in range(len(rates)):
        at_lag = 0.0
        for m in range(size):
            at_lag += table[m, q] * (folded[(2 * q + 1) * size + m] + dipole * rates[q] * folded[2 * q * size + m])
        total += at_lag * _peak(rates[q], d)
    return total


@jit
def _of_band(x: Array, corners: Array, rates: Array, folded: Array, rule: RingRule, memory: Array) -> float:
    table, total = memory[: (len(rates) + 1) * 4 * rule.size].reshape(-1, 4, rule.size), 0.0
    for q in range(layers_at(x, corners, rates, rule, table, table[-1])):
        for m in range(rule.size):
            total += (
                table[q, 0, m] * folded[(2 * q + 1) * rule.size + m] - table[q, 1, m] * folded[2 * q * rule.size + m]
            )
    return total


@jit
def _of_cluster(x: Array, skeleton: Array, rates: Array, folded: Array, memory: Array) -> float:
    (width, d), total = skeleton.shape, 0.0
    offsets, gaussians = memory[: d * width].reshape(d, width), memory[d * width :]
    for j in range(width):
        square = 0.0
        for axis in range(d):
            offsets[axis, j] = skeleton[j, axis] - x[axis]
            square += offsets[axis, j] ** 2
        for q in range(len(rates)):
            gaussians[q * width + j] = rates[q] * square
    decay(gaussians, len(rates) * width)
    lines = folded[: len(rates) * (1 + d) * width].reshape(len(rates), 1 + d, width)
    for q in range(len(rates)):
        at_lag = 0.0
        for j in range(width):
            dipole = offsets[0, j] * lines[q, 1, j] + offsets[1, j] * lines[q, 2, j]
            dipole += (d - 2) * offsets[d - 1, j] * lines[q, d, j]
            at_lag += gaussians[np.uint64(q * width + j)] * (lines[q, 0, j] + 2 * rates[q] * dipole)
        total += at_lag * _peak(rates[q], d)
    return total


@jit
def _peak(rate: float, d: int) -> float:
    return rate / math.pi * (math.sqrt(rate / math.pi) if d == 3 else 1.0)
