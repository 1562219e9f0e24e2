"""The rows of the targets or the sources: one simplex during one span, and how elements become rows.

A row has a *line* for each Legendre polynomial of its span. A source's lines hold their coefficients, and a
target's the integrals against them. If the sources jump in time, an own row has two more lines: impulses at its
start and its end.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from ..discretisation.basis import Basis
from ..discretisation.mesh import Mesh
from ..discretisation.space import Jumps, Shapes
from ..numerics.arrays import Array, distinct, expand, find, label_rows, starts
from ..numerics.quadrature import gauss
from .operators import Operator
from .program import CONSTANT_A, CONSTANT_B, Instructions, Memory, Writer
from .timeline import Timeline

SPAN_BITS = 32
SPAN_MASK = (1 << SPAN_BITS) - 1


class Samples(NamedTuple):
    """Point values in place of test functions: the same reference times and nodes on each element."""

    times: Array  # (n,)
    nodes: Array  # (m, d - 1)

    @property
    def sizes(self) -> tuple[int, int]:
        return len(self.times), len(self.nodes)


class Side(NamedTuple):
    """The targets or the sources of an operator."""

    mesh: Mesh
    shapes: Shapes | Samples
    jumps: Jumps = Jumps.NONE  # of the sources: each is an impulse of their time derivative


class Sheet(NamedTuple):
    """Where rows lie in memory. A group (a simplex or a cluster) has an array (component, line, width)."""

    keys: Array  # (row,) sorted (group, span)
    first: Array  # (group + 1,) first row
    line: Array  # (row + 1,) first line, counted through
    width: Array  # (group,)
    base: Array  # (group,) address

    @staticmethod
    def of(keys: Array, functions: Array, width: Array, components: int, memory: Memory) -> "Sheet":
        first = np.searchsorted(keys, np.arange(len(width) + 1) << SPAN_BITS)
        line = starts(functions[keys & SPAN_MASK])
        base = starts(np.diff(line[first]) * width * components)
        return Sheet(keys, first, line, width, base[:-1] + memory.reserve(base[-1]))

    @property
    def spans(self) -> Array:
        return self.keys & SPAN_MASK

    @property
    def lengths(self) -> Array:
        """(row,): how many values each of its components has."""
        return np.diff(self.line) * self.width[self.keys >> SPAN_BITS]

    def rows_of(self, groups: Array) -> tuple[Array, Array]:
        """Return all rows of these groups: which group each is from, and its number."""
        return expand(self.first[groups], self.first[groups + 1] - self.first[groups])

    def address(self, rows: Array, component: Array | int = 0) -> Array:
        group = self.keys[rows] >> SPAN_BITS
        begin, end = self.line[self.first[group]], self.line[self.first[group + 1]]
        return self.base[group] + (component * (end - begin) + self.line[rows] - begin) * self.width[group]

    def shared(self, groups: Array, other: "Sheet", other_groups: Array) -> tuple[Array, Array, Array, Array]:
        """Return the runs of rows that both groups of a pair have.

        A run is given by its pair, its first row here and there, and its number of lines.
        """
        pair, mine = self.rows_of(groups)
        theirs = find(other.keys, (other_groups[pair] << SPAN_BITS) | (self.keys[mine] & SPAN_MASK))
        pair, mine, theirs = pair[theirs >= 0], mine[theirs >= 0], theirs[theirs >= 0]
        first, last = _runs(pair, mine - np.arange(len(mine)), theirs - np.arange(len(mine)))
        return pair[first], mine[first], theirs[first], self.line[mine[last] + 1] - self.line[mine[first]]


def _runs(*keys: Array) -> tuple[Array, Array]:
    """Return the first and the last index of each run in which all keys stay the same."""
    new = np.ones(len(keys[0]) + 1, bool)
    new[1:-1] = np.any([key[1:] != key[:-1] for key in keys], axis=0)
    bounds = np.flatnonzero(new)
    return bounds[:-1], bounds[1:] - 1


class Rows(NamedTuple):
    """One side's rows, simplex by simplex."""

    mesh: Mesh
    shapes: Shapes | Samples
    jumps: Jumps
    functions: Array  # (span,) lines of a row
    sheet: Sheet
    of_element: Array  # its own row
    summed_into: Array  # (span,) the next summed span around it that is used, or -1


def rows_of(
    side: Side,
    column: Array,
    columns: int,
    timeline: Timeline,
    used: Array,
    moments: int,
    channels: int,
    memory: Memory,
) -> Rows:
    """Lay out each element's own row in its `column`, and the summed rows around it whose nodes are `used`."""
    mesh, nodes = side.mesh, len(timeline.start)
    used, parent = np.append(used, True), np.append(timeline.parent, -1)
    around = np.concatenate([np.arange(nodes), timeline.parent])
    while not used[around].all():
        around = np.where(used[around], around, parent[around])
    summed_into = np.where(around < 0, -1, nodes + around)

    found = [(column << SPAN_BITS) | timeline.nodes_of(mesh)]
    while len(keys := found[-1][summed_into[found[-1] & SPAN_MASK] >= 0]):
        found.append(distinct((keys & ~SPAN_MASK) | summed_into[keys & SPAN_MASK]))
    functions = np.repeat([side.shapes.sizes[0] + 2 * bool(side.jumps), moments], nodes)
    width = np.full(columns, channels * side.shapes.sizes[1])
    sheet = Sheet.of(distinct(np.concatenate(found)), functions, width, 1, memory)
    return Rows(*side, functions, sheet, find(sheet.keys, found[0]), summed_into)


def polynomials(shares: Array, count: int) -> Array:
    """Return (..., count): the Legendre polynomials of the unit interval."""
    return legendre.legvander(2 * shares - 1, count - 1)


@cache
def to_legendre(time: Basis) -> Array:
    """Return (2, polynomial, node): the coefficients of a function with these nodal values, and of its derivative."""
    return np.linalg.inv(polynomials(time.nodes[:, 0], time.size)) @ time.derivatives


def own_lines(rows: Rows) -> Array:
    """Return (derivative, line, node): a source's own row from its nodal values, for an interval of length one."""
    assert isinstance(rows.shapes, Shapes)
    lines, whole = np.zeros((2, rows.functions[0], rows.shapes.time.size)), float(rows.jumps != Jumps.ALONE)
    lines[:, : lines.shape[2]] = whole * to_legendre(rows.shapes.time)
    if rows.jumps:
        lines[1, -2, 0], lines[1, -1, -1] = 1, -whole
    return lines


def write_inlet(writer: Writer, rows: Rows, timeline: Timeline, operator: Operator, address: int) -> None:
    """Write the way from broken fields (element, time, field, space) at `address` to all source rows."""
    assert isinstance(rows.shapes, Shapes)
    (n_t, n_x), mesh = rows.shapes.sizes, rows.mesh
    derivative = np.array([channel.time_derivative for channel in operator.channels], int)
    fields = np.eye(operator.fields)[[channel.field for channel in operator.channels]]
    ins, outs = n_t * operator.fields * n_x, rows.functions[0] * len(fields) * n_x
    example, kind = label_rows(np.floor(np.log2(mesh.durations) * 2.0**36 + 0.37)[:, None])
    lines = own_lines(rows)[derivative] * (mesh.durations[example, None] ** -derivative)[..., None, None]
    begin = writer.constant(np.einsum("khpa,hf,ij->kafiphj", lines, fields, np.eye(n_x)))
    first, last = _runs(rows.of_element - np.arange(len(mesh)), kind, mesh.columns.column)
    into, matrices = rows.sheet.address(rows.of_element[first]), begin + kind[first] * ins * outs
    writer.add(Instructions(CONSTANT_B, last - first + 1, outs, ins, address + first * ins, ins, matrices, into, outs))
    _write_sums(writer, rows, timeline, upward=True)


def write_outlet(writer: Writer, rows: Rows, timeline: Timeline, address: int) -> None:
    """Write the way from all target rows to the elements' values (element, time, space) at `address`."""
    _write_sums(writer, rows, timeline, upward=False)
    (n_t, n_x), mesh = rows.shapes.sizes, rows.mesh
    in_time = to_legendre(rows.shapes.time)[0] if isinstance(rows.shapes, Shapes) else np.eye(n_t)
    matrix, size = writer.constant(np.kron(in_time, np.eye(n_x))), n_t * n_x
    first, last = _runs(rows.of_element - np.arange(len(mesh)), mesh.columns.column)
    origin = rows.sheet.address(rows.of_element[first])
    writer.add(
        Instructions(CONSTANT_B, last - first + 1, size, size, origin, size, matrix, address + first * size, size)
    )


def _write_sums(writer: Writer, rows: Rows, timeline: Timeline, upward: bool) -> None:
    """Write the way of each row's moments up to the summed row around it, or of that one's values down."""
    sheet, nodes, moments = rows.sheet, len(timeline.start), int(rows.functions[-1])
    inner = np.flatnonzero(rows.summed_into[sheet.spans] >= 0)
    if len(inner) == 0:
        return
    spans, span = np.unique(sheet.spans[inner], return_inverse=True)
    small, large = spans % nodes, rows.summed_into[spans] - nodes
    outer = find(sheet.keys, (sheet.keys[inner] & ~SPAN_MASK) | (nodes + large[span]))
    lengths = timeline.end - timeline.start
    place = np.column_stack([timeline.start[small] - timeline.start[large], lengths[small]]) / lengths[large, None]
    first, kind = label_rows(np.column_stack([np.floor(place / place[:, 1:] * 2.0**33 + 0.37), spans < nodes,
                                              np.floor(np.log2(place[:, 1]) * 2.0**33 + 0.37)]))  # fmt: skip
    shares = _shares(place[first], spans[first] < nodes, rows)
    if isinstance(rows.shapes, Samples):  # values are no integrals, so they keep the length of their polynomials
        shares, kind = shares[kind] / np.where(spans < nodes, lengths[large], 1)[:, None, None], np.arange(len(spans))
    size = shares[0].size
    matrices = writer.constant(shares if upward else shares.swapaxes(1, 2)) + kind[span] * size
    # A summed row is whole before it is passed on.
    order = np.argsort((2 * timeline.depth[small] + (spans < nodes))[span] * (-1 if upward else 1), kind="stable")
    lines, width, matrices = rows.functions[spans][span][order], sheet.width[0], matrices[order]
    below, above = sheet.address(inner[order]), sheet.address(outer[order])
    if upward:
        writer.add(Instructions(CONSTANT_A, moments, width, lines, matrices, shares.shape[2], below, above, width))
    else:
        writer.add(Instructions(CONSTANT_A, lines, width, moments, matrices, moments, above, below, width))


def _shares(place: Array, own: Array, rows: Rows) -> Array:
    """Return the L2 projections (kind, outer polynomial, inner line) from parts (start, length) of [0, 1]."""
    shapes, moments, lines = rows.shapes, int(rows.functions[-1]), rows.functions.max()
    nodes, weights = gauss(moments)
    norms, shares = 2 * np.arange(moments)[:, None] + 1, np.zeros((len(place), moments, lines))
    outer = polynomials(place[:, :1] + place[:, 1:] * nodes[:, 0], moments).swapaxes(1, 2)
    shares[..., :moments] = norms * place[:, 1, None, None] * (outer * weights) @ polynomials(nodes[:, 0], moments)
    if isinstance(shapes, Samples):
        values = polynomials(place[own, :1] + place[own, 1:] * shapes.times, moments)
        shares[own, :, : len(shapes.times)] = norms * values.swapaxes(1, 2)
    if rows.jumps:
        values = polynomials(place[own, :1] + place[own, 1:] * [0, 1], moments) * place[own, 1, None, None]
        shares[own, :, shapes.sizes[0] : shapes.sizes[0] + 2] = norms * values.swapaxes(1, 2)
    return shares
