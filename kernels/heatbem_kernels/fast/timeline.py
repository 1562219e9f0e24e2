"""The tree of a mesh's time intervals, and which of them meet directly.

Each node gives two *spans*. Its own span stands for the elements with exactly that interval. Its summed span
stands for all elements within it, by their moments against a few Legendre polynomials. A *link* joins a target
span to a source span, and the links cover every causal pair of elements once.
"""

import math
from typing import NamedTuple

import numpy as np

from ..discretisation.mesh import CELL_BITS, Mesh, time_at
from ..jit import jit
from ..numerics.arrays import Array, distinct, find

_SLACK = 1 - 1e-6  # an interval one length away is far enough, whatever the round-off


class Timeline(NamedTuple):
    """Nodes are numbered by length, then by time. Node i has the own span i and the summed span i + nodes."""

    start: Array
    end: Array
    children: Array  # (node, 2), or -1
    parent: Array
    depth: Array
    cells: Array  # the sorted keys (level, cell) of the nodes within slabs,
    cell_node: Array  # and their numbers

    @staticmethod
    def of(mesh: Mesh) -> "Timeline":
        cells, mask = distinct((mesh.level << CELL_BITS) | mesh.cell), (1 << CELL_BITS) - 1
        found = [np.arange(len(mesh.breaks) - 1), cells]
        while len(finer := found[-1][found[-1] > mask]):
            found.append(distinct(_parent_cell(finer)))
        cells = distinct(np.concatenate(found))
        level, cell = cells >> CELL_BITS, cells & mask
        unions, parent, depth = _unions_of_slabs(mesh.breaks, len(cells))
        parent[: len(cells)][level > 0] = find(cells, _parent_cell(cells[level > 0]))
        depth[: len(cells)] = depth[cell >> level] + level
        times = np.concatenate([time_at(mesh.breaks, level[:, None], cell[:, None] + [0, 1]), unions])

        order = np.lexsort((times[:, 0], np.floor(np.log2(times[:, 1] - times[:, 0]) * 1e4 + 0.37)))
        number = np.append(np.argsort(order), -1)
        (start, end), parent = np.ascontiguousarray(times[order].T), number[parent[order]]
        children, below = np.full((len(order), 2), -1), np.flatnonzero(parent >= 0)
        children[parent[below], 1 * (start[below] > start[parent[below]])] = below
        return Timeline(start, end, children, parent, depth[order], cells, number[: len(cells)])

    def nodes_of(self, mesh: Mesh) -> Array:
        return self.cell_node[find(self.cells, (mesh.level << CELL_BITS) | mesh.cell)]


def longest_lag(mesh: Mesh) -> int:
    """Return log2 of a σ that no lag exceeds."""
    return math.ceil(math.log2(mesh.breaks[-1]) / 2 - 1e-12)


def _parent_cell(cells: Array) -> Array:
    return (((cells >> CELL_BITS) - 1) << CELL_BITS) | ((cells & ((1 << CELL_BITS) - 1)) >> 1)


def _unions_of_slabs(breaks: Array, first: int) -> tuple[Array, Array, Array]:
    """Return the tree above the slabs, each node cut at the break nearest to its middle.

    Returns the times of its nodes, which are numbered from `first` on, and the parents and depths of all nodes.
    """
    slabs = len(breaks) - 1
    parent, depth = np.full(first + slabs - 1, -1), np.zeros(first + slabs - 1, np.int64)
    ranges, above, unions = np.array([[0, slabs]]), np.array([-1]), list[Array]()
    while len(ranges):
        several = ranges[:, 1] - ranges[:, 0] > 1
        number = np.where(several, first + np.cumsum(several) - 1, ranges[:, 0])
        parent[number], depth[number] = above, len(unions)
        ranges, first = ranges[several], first + several.sum()
        unions.append(breaks[ranges])
        middle = unions[-1].mean(axis=1)
        cut = np.searchsorted(breaks, middle)
        cut -= (middle - breaks[cut - 1]) * _SLACK < breaks[cut] - middle
        cut = np.clip(cut, ranges[:, 0] + 1, ranges[:, 1] - 1)
        ranges = np.column_stack([ranges[:, 0], cut, cut, ranges[:, 1]]).reshape(-1, 2)
        above = np.repeat(number[several], 2)
    return np.concatenate(unions), parent, depth


class Presence(NamedTuple):
    """Which spans a mesh has."""

    own: Array  # (node,) whether an element has this interval
    within: Array  # how many nodes at or below it have one
    summed: Array  # whether those are so many that moments are cheaper

    @staticmethod
    def of(timeline: Timeline, nodes: Array, fewest: float) -> "Presence":
        own = np.zeros(len(timeline.start), bool)
        own[nodes] = True
        within = _totals(own.astype(np.int64), timeline.parent, np.argsort(-timeline.depth))
        return Presence(own, within, within >= max(fewest, 2))


@jit
def _totals(counts: Array, parent: Array, deepest_first: Array) -> Array:
    for node in deepest_first:
        if parent[node] >= 0:
            counts[parent[node]] += counts[node]
    return counts


@jit
def links_between(timeline: Timeline, present: Presence, marks: Array) -> Array:
    """Return (link, 2): target and source spans.

    `marks` are the reference times at which an own target span is not smooth.

    The kernel is a polynomial across a summed span that keeps its own length away from those times.
    """
    start, end, nodes, (own, within, summed) = timeline.start, timeline.end, len(timeline.start), present
    root, source_marks = nodes + np.argmin(timeline.depth), np.arange(2.0)
    todo, found = [(root, root)], [(root, root)]
    while todo:
        target, source = todo.pop()
        i, j = target % nodes, source % nodes
        if start[j] >= end[i] or within[i] == 0 or within[j] == 0:
            continue
        if target < nodes and not own[i] or source < nodes and not own[j]:
            continue
        length, source_length = end[i] - start[i], end[j] - start[j]
        if target >= nodes and source >= nodes:
            far = start[i] - end[j] >= _SLACK * max(length, source_length) and summed[i] and summed[j]
            split_target = not summed[i] or summed[j] and length >= _SLACK * source_length
        elif target >= nodes:
            far, split_target = summed[i] and _clear_of(timeline, i, j, source_marks), True
        else:
            far, split_target = source < nodes or summed[j] and _clear_of(timeline, j, i, marks), False
        if far:
            found.append((target, source))
            continue
        node = i if split_target else j
        todo.append((node, source) if split_target else (target, node))
        for child in timeline.children[node]:
            if child >= 0:
                todo.append((nodes + child, source) if split_target else (target, nodes + child))
    links = np.empty((len(found) - 1, 2), np.int64)
    for index in range(len(links)):
        links[index, 0], links[index, 1] = found[index + 1]
    return links


@jit
def _clear_of(timeline: Timeline, node: int, other: int, marks: Array) -> bool:
    start, end = timeline.start[node], timeline.end[node]
    for mark in marks:
        time = timeline.start[other] + mark * (timeline.end[other] - timeline.start[other])
        if max(start - time, time - end) < _SLACK * (end - start):
            return False
    return True
