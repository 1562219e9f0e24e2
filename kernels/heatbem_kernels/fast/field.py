"""The layer potentials Ṽφ - K̃u at any points off the boundary, at any times.

A point takes part at every level. It meets the elements of its own and the previous cell directly,
and all earlier ones through the clusters that the boundary operators use.
"""

import math
from typing import NamedTuple

import numpy as np

from .. import simplices
from ..arrays import Array, distinct, find
from ..integrals.elementary import decay
from ..integrals.point import Rules, distance, in_frame, point_integrals, relevant, rules, shape_of, workspace
from ..jit import jit
from ..mesh import Columns
from ..operators import representation
from ..space import Shapes
from . import timing
from .accuracy import Accuracy
from .assembly import slot_count, source_rows
from .clusters import Clusters, Groups
from .far import Entry, climb, next_tier, source_port
from .rows import Rows, Side, leaf_keys, rows_of
from .search import close_pairs
from .translate import first_not_below

_PANELS = 48


class Field(NamedTuple):
    """The potentials of one solution, ready to evaluate."""

    shapes: Shapes
    accuracy: Accuracy
    near: list[tuple[float, Rows, Array]]  # cell length, rows, and their coefficients of monomials
    far: list[tuple[float, Clusters, Array]]  # slot length, clusters, moments

    def __call__(self, times: Array, points: Array) -> Array:
        values, boxes = np.zeros(len(times)), np.stack([points, points], axis=1)

        def pairs(length: float, slots: Array, lags: tuple, others: Array, sigma: float) -> tuple[Array, Array, Array]:
            cell = np.ceil(times / length).astype(np.int64) - 1
            active = np.flatnonzero((find(distinct(slots), cell[:, None] - lags) >= 0).any(axis=1))
            found = close_pairs(boxes[active], others, self.accuracy.reach(sigma * math.sqrt(length)))
            found[:, 0] = active[found[:, 0]]
            return found, cell, times / length - cell

        digits = float(self.accuracy.digits)
        for length, rows, x in self.near:
            found = pairs(length, rows.slot, (0, 1), simplices.bounds(rows.corners), math.sqrt(2))
            _near(
                points,
                *found,
                length,
                rows.corners,
                rows.start,
                rows.slot,
                x,
                rules(self.shapes.space),
                digits,
                values,
            )
        nodes = timing.moment_nodes(self.accuracy.time_order + self.shapes.time.degree)
        for length, clusters, moments in self.far:
            found = pairs(length, clusters.groups.slot, (2, 3), clusters.boxes, 2.0)
            _far(points, *found, length, clusters.groups, clusters.points, moments, nodes.copy(), values)
        return values


def layer_field(columns: Columns, shapes: Shapes, u: Array, flux: Array, digits: float) -> Field:
    field = Field(shapes, Accuracy(digits), [], [])
    d, order = shapes.space.dim + 1, field.accuracy.time_order + shapes.time.degree
    levels, x, entries = distinct(columns.level).tolist(), [], {}
    for index, level in enumerate(levels):
        rows, length = (
            rows_of(Side(columns, shapes), leaf_keys(columns, level, 0), level, 0)[0],
            columns.step * 0.5**level,
        )
        x.append(source_rows(rows, np.stack([u, flux], axis=2), 0))
        nodal = x[-1].reshape(-1, shapes.time.size, 2, shapes.space.size)
        monomial = np.einsum("ia,rafm->rifm", shapes.time.coefficients, nodal @ shapes.space.coefficients.T)
        field.near.append((length, rows, np.ascontiguousarray(monomial)))
        port = source_port(rows, representation, shapes, [timing.slot_moments(shapes.time, 0, order) * length] * 2)
        entries[level] = Entry(index, rows, shapes, port, rows.rise, np.empty((0, 2, d)), 0.0)
    stage, finer, moments = levels[-1], None, np.empty(0)
    while slot_count(columns, stage) > 2:
        length = columns.step * 0.5**stage
        tier = next_tier(finer, entries.get(stage), True, math.sqrt(length), field.accuracy, d)
        moments, finer, stage = climb(tier, finer, moments, x, 1 + d, order), tier, stage - 1
        field.far.append((length, tier.clusters, moments))
    return field


@jit
def _near(
    points: Array, pairs: Array, cell: Array, phase: Array, length: float,
    corners: Array, start: Array, slot: Array, x: Array, rule: Rules, digits: float, values: Array,
) -> None:  # fmt: skip
    d, times, size = points.shape[1], x.shape[1], x.shape[3]
    order = int(0.6 * digits + 1.5 + 0.5 * times)
    rates, weights = np.empty(2 * _PANELS * order), np.empty((times, 2 * _PANELS * order))
    work, memory = workspace(rule, len(rates)), np.empty(size * len(rates))
    current, panels, nodes, earlier, top = -1, 0, 0, 0, 0.0
    for pair in range(len(pairs)):
        p, column = pairs[pair, 0], pairs[pair, 1]
        row = first_not_below(slot, start[column], start[column + 1], cell[p] - 1)
        if row == start[column + 1] or slot[row] > cell[p]:
            continue
        if p != current:
            current, panels, nodes, earlier, top = p, 0, 0, 0, math.sqrt(1 + phase[p])
        shape, local = shape_of(corners[column]), in_frame(corners[column], points[p])
        gap, turn = distance(local, shape), math.sqrt(phase[p])
        # Gauss panels in σ, as deep as this point's nearest simplex so far needs. `turn` ends the previous cell.
        while panels < 2 * _PANELS and gap * gap < 4 * top * top * length * (2.31 * digits + 4):
            before = top > turn
            bottom = max(top / 2, turn) if before else top / 2
            for j in range(order):
                sigma = top + (bottom - top) * rule.line[order, j, 0]
                rates[nodes] = 0.25 / (sigma * sigma * length)
                weight = (
                    2 * sigma * (top - bottom) * length * rule.line[order, j, 1] * (rates[nodes] / math.pi) ** (d / 2)
                )
                for a in range(times):
                    weights[a, nodes] = weight
                    weight *= 2 * (phase[p] + before - sigma * sigma) - 1
                nodes += 1
            panels, earlier, top = panels + 1, nodes if before else earlier, bottom
        used = relevant(rates[:nodes], gap, digits)
        if used == 0:
            continue
        table = memory[: size * used].reshape(size, used)
        point_integrals(local, shape, rates, digits, rule, table, work)
        dipole = 2 * local[2] * (1 if d == 2 else -1)  # n · ∇G = dipole · rate · G
        while row < start[column + 1] and slot[row] <= cell[p]:
            low, high = (0, min(earlier, used)) if slot[row] < cell[p] else (earlier, used)
            for a in range(times):
                for m in range(size):
                    double, single = dipole * x[row, a, 0, m], x[row, a, 1, m]
                    for q in range(low, high):
                        values[p] += weights[a, q] * table[m, q] * (single + double * rates[q])
            row += 1


@jit
def _far(
    points: Array, pairs: Array, cell: Array, phase: Array, length: float,
    groups: Groups, skeleton: Array, moments: Array, nodes: Array, values: Array,
) -> None:  # fmt: skip
    if len(pairs) == 0:
        return
    d, order, widest = points.shape[1], len(nodes), max(groups.width)
    first = np.cumsum(groups.width) - groups.width
    offsets, squares, gaussians = np.empty((d, widest)), np.empty(widest), np.empty(order * widest)
    for pair in range(len(pairs)):
        p, cluster = pairs[pair, 0], pairs[pair, 1]
        width, end = groups.width[cluster], groups.start[cluster + 1]
        row = first_not_below(groups.slot, groups.start[cluster], end, 2 * (cell[p] >> 1) - 2)
        while row < end and groups.slot[row] <= cell[p] - 2:
            for j in range(width):
                squares[j] = 0.0
                for axis in range(d):
                    offsets[axis, j] = skeleton[first[cluster] + j, axis] - points[p, axis]
                    squares[j] += offsets[axis, j] ** 2
            table = gaussians[: order * width].reshape(order, width)
            lag = cell[p] - groups.slot[row] + phase[p]
            for a in range(order):
                rate = 0.25 / ((lag - nodes[a]) * length)
                for j in range(width):
                    table[a, j] = rate * squares[j]
            decay(gaussians, order * width)
            begin = (groups.offset[cluster] + (row - groups.start[cluster]) * width) * (1 + d) * order
            mine = moments[begin : begin + (1 + d) * order * width].reshape(1 + d, order, width)
            for a in range(order):
                rate, total = 0.25 / ((lag - nodes[a]) * length), 0.0
                for j in range(width):
                    dipole = offsets[0, j] * mine[1, a, j] + offsets[1, j] * mine[2, a, j]
                    dipole += (d - 2) * offsets[d - 1, j] * mine[d, a, j]
                    total += table[a, j] * (mine[0, a, j] + 2 * rate * dipole)
                values[p] += total * (rate / math.pi) * (math.sqrt(rate / math.pi) if d == 3 else 1.0)
            row += 1
