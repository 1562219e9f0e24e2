"""The one assembler: from an operator's description to the programs that apply it on one part of a mesh.

A product has two phases. On the way *up*, a part's sources rise to rows and clusters, in a memory of its own. On the
way *down*, the rows and clusters that a part's targets meet are fetched from all parts' memories into a second one,
where they cross to the targets and descend. Each stage is a pure function of the stages before it:

    outline_of (a body) → rungs_of (a patch) → supply_of (a part) → exported → Catalogue.of (a body) → assemble (a part)

If an operator is applied only once, `supply_of` also takes the way up, and `apply_once` the way down.
"""

import math
from collections.abc import Iterable, Mapping
from copy import copy
from itertools import chain
from typing import NamedTuple

import numpy as np

from ..discretisation.basis import anchored
from ..discretisation.mesh import Mesh
from ..discretisation.space import Shapes
from ..integrals.lags import LagGrid
from ..numerics.arrays import Array, distinct, flags, starts
from . import costs
from .blocks import block_batches
from .bundles import tables_for
from .far import Rungs, write_far_field
from .folds import fold_batches
from .links import weighed
from .near import Batch, Near, near_pairs, with_batches
from .outline import SOURCES, TARGETS, Outline
from .program import Memory, Program, Writer
from .rings import RingTables
from .rows import Rows, Samples, Sheet, write_inlet, write_outlet
from .supply import Catalogue, Deliveries, Stock, Supply, by_supplier, delivered
from .tiers import Ladder
from .timeline import longest_lag

_ONCE_VALUES = 1 << 24  # of the tables that a single product holds at a time
_SINGLE_DIGITS = 7  # up to these, near blocks are kept in single precision


class Piece(NamedTuple):
    """One part's elements of one body, with the operator's outline and the clusters of the part's patch."""

    outline: Outline
    patch: int
    rungs: Rungs
    mesh: Mesh

    def ladder(self, side: int) -> Ladder:
        """Lay out one side's rows and tiers in a new memory."""
        ladder = self.outline.ladder(side, self.patch, self.mesh)
        for rung, spans in zip(self.rungs[side], self.outline.brought[:, side], strict=True):
            ladder.add(rung, spans)
        return ladder


class Frame(NamedTuple):
    """The sizes that go with a block's program."""

    rising: int  # how many of its instructions are for the way up
    sources: int  # values in the memory of the way up, which begins with the input
    targets: int  # values in the memory of the way down, which begins with the output
    seal: int  # of the catalogue


class Block(NamedTuple):
    """One part's share of an operator."""

    program: Program
    runs: Array
    frame: Frame

    def up(self, shapes: Shapes, x: Array) -> Array:
        """Return the sources' memory for the part's broken fields (element, time, [field,] space)."""
        return _up(self.program._replace(table=self.program.table[: self.frame.rising]), self.frame.sources, shapes, x)

    def down(self, shapes: Shapes, deliveries: Deliveries, memories: Mapping[int, Array], elements: int) -> Array:
        """Return the image (element, time, space), tested on the part's elements, from the suppliers' memories."""
        program = self.program._replace(table=self.program.table[self.frame.rising :])
        return _down([program], delivered(deliveries, memories, self.frame.targets), shapes, elements)


def supply_of(piece: Piece, x: Array | None = None) -> Supply:
    """Return which source rows a part computes, and where they lie in its memory; with broken fields `x`, that too.

    Folds read a row's lines. Blocks read the broken fields of an element's own row, which are fewer.
    """
    ladder = piece.ladder(SOURCES)
    rows, sheets = ladder.rows, [ladder.rows.sheet, *(tier.sheet for tier in ladder.tiers)]
    forms = [np.zeros(2, np.int64)] + [np.arange(ladder.components)] * len(ladder.tiers)
    places = [sheet.address(np.arange(len(sheet.keys))[:, None], own) for sheet, own in zip(sheets, forms, strict=True)]
    lengths = [np.add.outer(sheet.lengths, 0 * own) for sheet, own in zip(sheets, forms, strict=True)]
    places[0][rows.of_element, 1] = np.arange(len(rows.mesh)) * _input_size(piece.outline)
    lengths[0][rows.of_element, 1] = _input_size(piece.outline)
    clusters = [tier.clusters.without_children() for tier in ladder.tiers]
    supply = Supply(piece.patch, clusters, [sheet.keys for sheet in sheets], places, lengths)
    if x is None:
        return supply
    supplied = ladder.memory.size  # what the way up reserves after that is scratch
    _write_way_up(writer := Writer(), piece, ladder)
    memory = _up(writer.program(), ladder.memory.size, piece.outline.discretisation.shapes, x)
    return supply._replace(memory=memory[:supplied].copy())


def exported(supply: Supply, outline: Outline, part: int) -> Supply:
    """Return what other parts may read of a part's supply. If a mesh is cut in time, that is little."""
    return supply.only((outline.readers[:, 0] < part) | (outline.readers[:, 1] > part))


def assemble(piece: Piece, catalogue: Catalogue) -> Block:
    """Assemble a part's share of a Galerkin operator between broken polynomials, to be applied many times."""
    writer, sources, digits = Writer(), piece.ladder(SOURCES), piece.outline.discretisation.digits
    _write_way_up(writer, piece, sources)
    rising = sum(map(len, writer.tables))
    targets, batches, runs = _plan_way_down(writer, piece, sources, catalogue, is_kept=True)
    program = with_batches(writer, batches, digits <= _SINGLE_DIGITS, lambda last: _write_outlet(last, piece, targets))
    return Block(program, runs, Frame(rising, sources.memory.size, targets.memory.size, catalogue.seal))


def apply_once(piece: Piece, catalogue: Catalogue) -> Array:
    """Return the image on a part, from the memories of all parts. The near field is computed a batch at a time."""
    far, last, sources = Writer(), Writer(), piece.outline.ladder(SOURCES, piece.patch, piece.mesh[:0])
    targets, batches, runs = _plan_way_down(far, piece, sources, catalogue, is_kept=False)
    _write_outlet(last, piece, targets)
    program, far = far.program(), Writer()  # which frees the writer's pieces
    programs = chain([program], (with_batches(Writer(), [batch], False, None) for batch in batches), [last.program()])
    memory = delivered(by_supplier(runs), catalogue.memories, targets.memory.size)
    return _down(programs, memory, piece.outline.discretisation.tests, len(piece.mesh))


def _up(program: Program, size: int, shapes: Shapes, x: Array) -> Array:
    from_nodal, memory = anchored(shapes.space).from_nodal, np.zeros(size)
    np.matmul(x.reshape(-1, len(from_nodal)), from_nodal.T, out=memory[: x.size].reshape(-1, len(from_nodal)))
    program.run(memory)
    return memory


def _down(programs: Iterable[Program], memory: Array, tests: Shapes | Samples, elements: int) -> Array:
    for program in programs:
        program.run(memory)
    image = memory[: elements * math.prod(tests.sizes)].reshape(-1, tests.sizes[1])
    image = image @ anchored(tests.space).from_nodal if isinstance(tests, Shapes) else image.copy()
    return image.reshape(elements, *tests.sizes)


def _input_size(outline: Outline) -> int:
    """Return the number of an element's input values."""
    return outline.discretisation.operator.fields * math.prod(outline.discretisation.shapes.sizes)


def _write_way_up(writer: Writer, piece: Piece, sources: Ladder) -> None:
    write_inlet(writer, sources.rows, piece.outline.timeline, sources.operator, 0)
    sources.write(writer)


def _write_outlet(writer: Writer, piece: Piece, targets: Ladder) -> None:
    write_outlet(writer, targets.rows, piece.outline.timeline, 0)


def _plan_way_down(
    writer: Writer, piece: Piece, sources: Ladder, catalogue: Catalogue, is_kept: bool
) -> tuple[Ladder, list[Batch], Array]:
    """Write the far field. Returns the targets' ladder, the near field, and the runs that bring the sources of both."""
    targets = piece.ladder(TARGETS)
    near = _near_field(piece, targets.rows, sources.rows)
    far_runs = write_far_field(writer, [targets, sources], int(piece.outline.tops.min()), near, catalogue)
    batches, near_runs = _batches(near, catalogue.stocks[0], _input_size(piece.outline), targets.memory, is_kept)
    return targets, batches, np.concatenate([near_runs, *far_runs])


def _near_field(piece: Piece, targets: Rows, sources: Rows) -> Near:
    """Find the simplices that meet the part's own directly, and up to which lag; and the spans that meet its own."""
    assert isinstance(sources.shapes, Shapes)
    outline, (operator, _, digits, _, samples) = piece.outline, piece.outline.discretisation
    space = sources.shapes.space
    tables = (
        RingTables(operator, space, digits)
        if piece.mesh.is_ring
        else tables_for(operator, space, samples and samples.nodes, digits)
    )
    pairs = near_pairs(outline.corners, outline.tops, np.flatnonzero(np.diff(targets.sheet.first)), tables)
    accuracy = outline.discretisation.accuracy
    ends = pairs.extents.top - (pairs.extents.lags + accuracy.lag_order - 1) // accuracy.lag_order
    shortest = min((ends + pairs.extents.touching).min(), outline.tops.min())
    grid = LagGrid.of(longest_lag(piece.mesh), shortest, accuracy.lag_order)
    links = outline.links[flags(targets.sheet.spans, len(targets.functions))[outline.links[:, TARGETS]]]
    return Near(
        pairs, tables, targets, sources, *weighed(outline.timeline, links, targets, sources, grid, accuracy), grid
    )


def _batches(near: Near, stock: Stock, input_size: int, memory: Memory, is_kept: bool) -> tuple[list[Batch], Array]:
    """Return the near field as blocks or as folds, whichever is cheaper, with the runs that bring its sources."""
    sources, for_folds = near.sources, copy(memory)
    is_near = near.kinds.panels[near.links.kind, 1] > near.grid.top - near.pairs.extents.top.max()
    offers = stock.offers(distinct(near.pairs.columns[:, 1]), flags(near.links.source[is_near], len(sources.functions)))
    sheet = Sheet.of(offers.keys, sources.functions, sources.sheet.width, 1, for_folds)
    near, lengths = near._replace(sources=sources._replace(sheet=sheet)), sheet.lengths
    short = np.where(sheet.spans < len(sources.functions) // 2, input_size, lengths)
    reading = memory.reserve(short.sum()) + starts(short)[:-1]
    batches = list(block_batches(near, reading))
    if not costs.folds_pay(near, batches, is_kept):
        return batches, offers.runs(offers.places[:, 1], reading[offers.row], short[offers.row])
    batches, memory.size = list(fold_batches(near, for_folds, np.inf if is_kept else _ONCE_VALUES)), for_folds.size
    return batches, offers.runs(offers.places[:, 0], sheet.address(offers.row), lengths[offers.row])
