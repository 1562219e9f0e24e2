"""The one assembler: from an operator's description to the programs that apply it."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..basis import anchored
from ..integrals.lags import LagGrid
from ..mesh import Mesh
from ..operators import Operator
from ..space import Shapes
from . import balance
from .accuracy import Accuracy
from .blocks import block_batches
from .bundles import tables_for
from .far import write_far_field
from .folds import fold_batches
from .links import weighed
from .near import Batch, Near, near_pairs, with_batches
from .program import Memory, Program, Writer
from .rows import Samples, Side, rows_of, write_inlet, write_outlet
from .tiers import Ladder
from .timeline import Presence, Timeline, links_between

_ONCE_VALUES = 1 << 24  # of the tables that a single product holds at a time
_SINGLE_DIGITS = 7  # up to these, near blocks are kept in single precision


@dataclass(frozen=True)
class FastOperator:
    """An operator from all sources to some targets. Its memory begins with the input, then the output."""

    program: Program
    memory: int  # values
    elements: int  # of the targets
    shapes: Shapes
    idle: list[Array] = field(default_factory=list)  # memory of earlier products, which is quicker than new

    def __call__(self, x: Array) -> Array:
        """From broken fields (element, time, [field,] space) to the targets' (element, time, space)."""
        try:
            memory = self.idle.pop()
            memory.fill(0.0)
        except IndexError:
            memory = np.zeros(self.memory)
        result = _applied([self.program], x, self.shapes, memory, self.elements, self.shapes)
        self.idle.append(memory)
        return result


def assemble(operator: Operator, targets: Mesh, sources: Side, digits: float) -> FastOperator:
    """The Galerkin operator between broken polynomials, to be applied many times."""
    writer, near, outlet, memory = _plan(operator, Side(targets, sources.shapes), sources, Accuracy(digits), kept=True)
    assert isinstance(sources.shapes, Shapes)
    return FastOperator(
        with_batches(writer, near, digits <= _SINGLE_DIGITS, outlet), memory, len(targets), sources.shapes
    )


def apply_once(operator: Operator, targets: Side, sources: Side, x: Array, digits: float) -> Array:
    """One product, without keeping the near field. The targets may be point values."""
    (first, near, outlet, memory), last = _plan(operator, targets, sources, Accuracy(digits), kept=False), Writer()
    outlet(last)
    batches = (with_batches(Writer(), [batch], False, None) for batch in near)
    programs = chain([first.program()], batches, [last.program()])
    return _applied(programs, x, sources.shapes, np.zeros(memory), len(targets.mesh), targets.shapes)


def _anchored(side: Side) -> Side:
    """Programs work with anchored polynomials in space."""
    if isinstance(side.shapes, Samples):
        return side
    return side._replace(shapes=Shapes(side.shapes.time, anchored(side.shapes.space)))


def _applied(
    programs: Iterable[Program],
    x: Array,
    shapes: Shapes | Samples,
    memory: Array,
    elements: int,
    tests: Shapes | Samples,
) -> Array:
    assert isinstance(shapes, Shapes)
    from_nodal = anchored(shapes.space).from_nodal
    memory[: x.size] = (x.reshape(-1, len(from_nodal)) @ from_nodal.T).ravel()
    for program in programs:
        program.run(memory)
    result = memory[x.size : x.size + elements * math.prod(tests.sizes)].reshape(-1, tests.sizes[1])
    return (result @ from_nodal if isinstance(tests, Shapes) else result.copy()).reshape(elements, *tests.sizes)


def longest_lag(mesh: Mesh) -> int:
    """log2 of a σ that no lag exceeds."""
    return math.ceil(math.log2(mesh.breaks[-1]) / 2 - 1e-12)


class _Plan(NamedTuple):
    """A product, in the order of its work."""

    far: Writer  # from the input to the sources' rows, and through the clusters to the targets' rows
    near: list[Batch]
    outlet: Callable[[Writer], None]  # writes the way from the targets' rows to the output
    memory: int


def _plan(operator: Operator, targets: Side, sources: Side, accuracy: Accuracy, kept: bool) -> _Plan:
    targets, sources = _anchored(targets), _anchored(sources)
    assert isinstance(sources.shapes, Shapes)
    sides, memory = (targets, sources), Memory()
    samples = targets.shapes if isinstance(targets.shapes, Samples) else None
    inlet = memory.reserve(len(sources.mesh) * operator.fields * math.prod(sources.shapes.sizes))
    outlet = memory.reserve(len(targets.mesh) * math.prod(targets.shapes.sizes))

    # In time: which spans meet, and each side's rows.
    timeline, moments = Timeline.of(sources.mesh), max(accuracy.time_order, sources.shapes.time.size + 1)
    fewest = balance.fewest_summed(moments, sources.shapes.time.size)
    present = [Presence.of(timeline, timeline.nodes_of(side.mesh), fewest) for side in sides]
    spans = links_between(timeline, *present, samples.times.copy() if samples else np.arange(2.0))
    summed = np.arange(len(timeline.start)) + len(timeline.start)
    rows = [
        rows_of(side, timeline, np.isin(summed, linked), moments, channels, memory)
        for side, linked, channels in zip(sides, spans.T, (1, len(operator.channels)), strict=True)
    ]

    # In space: which simplices meet directly, and up to which lag.
    longest, corners = longest_lag(sources.mesh), [side.mesh.columns.corners for side in sides]
    crowd = balance.crowd_for(sources.mesh, sources.shapes.space)
    tops = [balance.cluster_tops(mine, corners[1], accuracy, longest, crowd) for mine in corners]
    first = balance.first_tier(tops[1], crowd, sources.mesh.dim)
    tops = [np.maximum(own, first) for own in tops]
    tables = tables_for(operator, sources.shapes.space, samples.nodes if samples else None, accuracy.digits)
    pairs = near_pairs(corners[0], tops[0], corners[1], tops[1], tables)
    ends = pairs.extents.top - (pairs.extents.lags + accuracy.lag_order - 1) // accuracy.lag_order
    grid = LagGrid.of(longest, min((ends + pairs.extents.touching).min(), *map(min, tops)), accuracy.lag_order)
    links, kinds = weighed(timeline, spans, rows[0], rows[1], grid, accuracy)

    writer, ladders = Writer(), [Ladder(rows[index], operator, bool(index), accuracy, memory) for index in (0, 1)]
    write_inlet(writer, rows[1], timeline, operator, inlet)
    write_far_field(writer, ladders, tops, links, kinds, grid)
    near = Near(pairs, tables, rows[0], rows[1], links, kinds, grid)
    batches = list(block_batches(near, inlet))
    if balance.folds_pay(near, batches, kept):
        batches = list(fold_batches(near, memory, np.inf if kept else _ONCE_VALUES))
    return _Plan(writer, batches, partial(write_outlet, rows=rows[0], timeline=timeline, address=outlet), memory.size)
