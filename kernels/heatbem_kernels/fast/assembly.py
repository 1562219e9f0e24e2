"""The one assembler: from an operator's description to the programs that apply it.

Each piece of a mesh has two memories. In the first, its own sources rise to rows and clusters. Those that its targets
meet, its own and others', are then delivered to the second, where they cross to the targets and descend.
"""

import math
from collections.abc import Callable, Iterable
from copy import copy
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np

from ..arrays import Array, distinct, flags, starts
from ..basis import anchored
from ..integrals.lags import LagGrid
from ..mesh import Mesh
from ..operators import Operator
from ..space import Shapes
from . import balance
from .accuracy import Accuracy
from .blocks import block_batches
from .bundles import tables_for
from .far import FarField
from .folds import fold_batches
from .links import weighed
from .near import Batch, Near, near_pairs, with_batches
from .outline import Outline, outline_of
from .program import Memory, Program, Writer
from .rows import Rows, Samples, Sheet, Side, rows_of, write_inlet, write_outlet
from .supply import Delivery, Offers, Stock, offered
from .tiers import Ladder
from .timeline import longest_lag

_ONCE_VALUES = 1 << 24  # of the tables that a single product holds at a time
_SINGLE_DIGITS = 7  # up to these, near blocks are kept in single precision


class Frame(NamedTuple):
    rising: int  # how many instructions are for the sources' memory, which begins with the input
    sources: int  # values in that
    targets: int  # and in the other, which begins with the output
    seal: int  # of all pieces' clusters: blocks fit together only if it is the same


class Block(NamedTuple):
    """One piece's share of an operator."""

    program: Program
    runs: Array
    frame: Frame

    def product(self, mesh: Mesh, shapes: Shapes) -> Callable[[Array], Array]:
        """From the piece's broken fields (element, time, [field,] space) to its (element, time, space)."""
        table, delivery = self.program.table, Delivery(mesh.team, self.runs)
        up, down = (self.program._replace(table=own) for own in np.split(table, [self.frame.rising]))
        return partial(_applied, up, delivery, [down], self.frame, shapes, shapes)


def assemble(operator: Operator, sources: Side, digits: float) -> Block:
    """The Galerkin operator between broken polynomials, to be applied many times."""
    plan = _plan(operator, sources, None, Accuracy(digits), kept=True)
    return Block(with_batches(plan.far, plan.near, digits <= _SINGLE_DIGITS, plan.outlet), plan.runs, plan.frame)


def apply_once(operator: Operator, sources: Side, x: Array, digits: float, samples: Samples | None = None) -> Array:
    """One product, without keeping the near field. The targets may be point values."""
    assert isinstance(sources.shapes, Shapes)
    (far, near, outlet, runs, frame), last = _plan(operator, sources, samples, Accuracy(digits), kept=False), Writer()
    outlet(last)
    program, far = far.program(), Writer()
    up, down = (program._replace(table=own) for own in np.split(program.table, [frame.rising]))
    programs = chain([down], (with_batches(Writer(), [batch], False, None) for batch in near), [last.program()])
    return _applied(
        up, Delivery(sources.mesh.team, runs), programs, frame, sources.shapes, samples or sources.shapes, x
    )


def _applied(
    rising: Program, delivery: Delivery, programs: Iterable[Program], frame: Frame,
    shapes: Shapes, tests: Shapes | Samples, x: Array,
) -> Array:  # fmt: skip
    from_nodal, memory = anchored(shapes.space).from_nodal, np.zeros(frame.sources)
    np.matmul(x.reshape(-1, len(from_nodal)), from_nodal.T, out=memory[: x.size].reshape(-1, len(from_nodal)))
    rising.run(memory)
    memory = delivery(memory, frame.targets)
    for program in programs:
        program.run(memory)
    result = memory[: len(x) * math.prod(tests.sizes)].reshape(-1, tests.sizes[1])
    return (result @ from_nodal if isinstance(tests, Shapes) else result.copy()).reshape(len(x), *tests.sizes)


class _Plan(NamedTuple):
    """A product, in the order of its work."""

    far: Writer  # from the input to the sources' rows, and through the clusters to the targets' rows
    near: list[Batch]
    outlet: Callable[[Writer], None]  # writes the way from the targets' rows to the output
    runs: Array
    frame: Frame


def _plan(operator: Operator, side: Side, samples: Samples | None, accuracy: Accuracy, kept: bool) -> _Plan:
    assert isinstance(side.shapes, Shapes)
    mesh, shapes = side.mesh, Shapes(side.shapes.time, anchored(side.shapes.space))  # programs work with those
    outline = outline_of(mesh, shapes, accuracy, samples.times.copy() if samples else np.arange(2.0))
    timeline, down, up = outline.timeline, Memory(), Memory()
    down.reserve(len(mesh) * math.prod((samples or shapes).sizes))
    up.reserve(len(mesh) * operator.fields * math.prod(shapes.sizes))
    targets = _rows(Side(mesh, samples or shapes), outline, outline.spans[:, 0], 1, down)
    sources = _rows(Side(mesh, shapes, side.jumps), outline, outline.spans[:, 1], len(operator.channels), up)

    near = _near_field(operator, outline, targets, sources, accuracy)
    ladders = [
        Ladder(rows, outline.corners, operator, rows is sources, accuracy, memory)
        for rows, memory in ((targets, down), (sources, up))
    ]
    far, writer = FarField(outline, ladders, near.links, near.kinds, near.grid), Writer()
    write_inlet(writer, sources, timeline, operator, 0)
    ladders[1].write(writer)
    rising = sum(map(len, writer.tables))

    of_columns, *of_tiers = offered(mesh.team, [_stock(near), *far.stocks()])
    runs = far.write(writer, of_tiers)
    batches, near_runs = _batches(near, of_columns, down, kept)
    outlet = partial(write_outlet, rows=targets, timeline=timeline, address=0)
    return _Plan(
        writer, batches, outlet, np.concatenate([near_runs, *runs]), Frame(rising, up.size, down.size, far.seal)
    )


def _rows(side: Side, outline: Outline, linked: Array, channels: int, memory: Memory) -> Rows:
    nodes = len(outline.timeline.start)
    used, columns = flags(linked, 2 * nodes)[nodes:], (outline.column, len(outline.corners))
    return rows_of(side, *columns, outline.timeline, used, outline.moments, channels, memory)


def _near_field(operator: Operator, outline: Outline, targets: Rows, sources: Rows, accuracy: Accuracy) -> Near:
    """Which simplices meet the piece's own directly, and up to which lag; and which spans meet its own."""
    assert isinstance(sources.shapes, Shapes)
    nodes, own = targets.shapes.nodes if isinstance(targets.shapes, Samples) else None, distinct(outline.column)
    tables = tables_for(operator, sources.shapes.space, nodes, accuracy.digits)
    pairs = near_pairs(outline.corners, outline.tops, own, tables)
    ends = pairs.extents.top - (pairs.extents.lags + accuracy.lag_order - 1) // accuracy.lag_order
    shortest = min((ends + pairs.extents.touching).min(), outline.tops.min())
    grid = LagGrid.of(longest_lag(sources.mesh), shortest, accuracy.lag_order)
    spans = outline.spans[flags(targets.sheet.spans, len(targets.functions))[outline.spans[:, 0]]]
    return Near(
        pairs, tables, targets, sources, *weighed(outline.timeline, spans, targets, sources, grid, accuracy), grid
    )


def _input_size(near: Near) -> int:
    return near.tables.operator.fields * math.prod(near.sources.shapes.sizes)


def _stock(near: Near) -> Stock:
    """Folds read a row's lines. Blocks read an own row's broken fields, which are fewer."""
    sheet, links = near.sources.sheet, near.links
    places = np.repeat(sheet.address(np.arange(len(sheet.keys)))[:, None], 2, axis=1)
    places[near.sources.of_element, 1] = np.arange(len(near.sources.mesh)) * _input_size(near)
    is_near = near.kinds.panels[links.kind, 1] > near.grid.top - near.pairs.extents.top.max()
    columns = flags(near.pairs.columns[:, 1], len(sheet.width))
    return Stock(sheet.keys, places, columns, flags(links.source[is_near], len(near.sources.functions)))


def _batches(near: Near, offers: Offers, memory: Memory, kept: bool) -> tuple[list[Batch], Array]:
    """Of blocks or of folds, with the runs that bring their sources."""
    own, for_folds = near.sources, copy(memory)
    sheet = Sheet.of(offers.keys, own.functions, own.sheet.width, 1, for_folds)
    near, lengths = near._replace(sources=own._replace(sheet=sheet)), np.diff(sheet.line) * sheet.width[0]
    short = np.where(sheet.spans < len(own.functions) // 2, _input_size(near), lengths)
    reading = memory.reserve(short.sum()) + starts(short)[:-1]
    batches = list(block_batches(near, reading))
    if not balance.folds_pay(near, batches, kept):
        return batches, offers.runs(offers.places[:, 1], reading[offers.row], short[offers.row])
    batches, memory.size = list(fold_batches(near, for_folds, np.inf if kept else _ONCE_VALUES)), for_folds.size
    return batches, offers.runs(offers.places[:, 0], sheet.address(offers.row), lengths[offers.row])
