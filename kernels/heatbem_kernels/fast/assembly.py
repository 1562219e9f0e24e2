"""The one assembler: from an operator's description to its near and far fields."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .. import simplices
from ..arrays import Array, distinct
from ..integrals.lags import LagGrid
from ..integrals.pairs import Recipe
from ..mesh import Columns
from ..operators import Operator
from ..space import Shapes
from . import balance, timing
from .accuracy import Accuracy
from .far import Chain, Entry, Stage, next_tier, source_port, target_port
from .near import Near, apply_near, near_blocks, near_pairs
from .rows import Rows, Samples, Side, ghost_keys, leaf_keys, occupied, rows_of


class Level(NamedTuple):
    targets: Rows
    sources: Rows
    near: list[Near]


class FastOperator(NamedTuple):
    """An operator from all sources to some targets, as plain arrays."""

    levels: list[Level]
    chains: list[Chain]
    elements: int
    times: int  # values of a target element in time and in space
    sites: int
    shift: int

    def __call__(self, x: Array) -> Array:
        """From broken fields (element, time, [field,] space) to the targets' (element, time, space)."""
        rows, results = self.begin(x)
        for level, source, target in zip(self.levels, rows, results, strict=True):
            for near in level.near:
                apply_near(near, level.targets, level.sources, source, target)
        return self.finish(rows, results)

    def begin(self, x: Array) -> tuple[list[Array], list[Array]]:
        """The source rows of each level, and zeros for the target rows."""
        width = (self.times << self.shift) * self.sites
        results = [np.zeros((len(level.targets.slot), width)) for level in self.levels]
        return [source_rows(level.sources, x, self.shift) for level in self.levels], results

    def finish(self, rows: list[Array], results: list[Array]) -> Array:
        """Add the far field, and sum the target rows into their elements."""
        for chain in self.chains:
            chain.apply(rows, results)
        total = np.zeros((self.elements * self.times, self.sites))
        for level, result in zip(self.levels, results, strict=True):
            total += level.targets.gather.T @ result.reshape(-1, self.sites)
        return total.reshape(self.elements, self.times, self.sites)


def source_rows(rows: Rows, x: Array, shift: int) -> Array:
    return (rows.gather @ x.reshape(len(x) * x.shape[1], -1)).reshape(len(rows.slot), x[0].size << shift)


def assemble(operator: Operator, targets: Columns, sources: Columns, shapes: Shapes, digits: float) -> FastOperator:
    """The Galerkin operator between broken polynomials, to be applied many times."""
    plan = _Plan(operator, Side(targets, shapes), sources, shapes, Accuracy(digits), setup=4)
    for index, level in enumerate(plan.levels):
        level.near.extend(plan.near_field(index))
    return plan.result()


def apply_once(operator: Operator, targets: Side, sources: Columns, shapes: Shapes, x: Array, digits: float) -> Array:
    """One product, without keeping the near blocks. The targets may be point values."""
    plan = _Plan(operator, targets, sources, shapes, Accuracy(digits), setup=16)
    fast = plan.result()
    rows, results = fast.begin(x)
    for index, level in enumerate(plan.levels):
        for near in plan.near_field(index):
            apply_near(near, level.targets, level.sources, rows[index], results[index])
    return fast.finish(rows, results)


def by_channel(operator: Operator, shapes: Shapes, shift: int, length: float) -> list[Array]:
    """For each channel, the matrix that gives its time values in a slot from the field's."""
    derivative = np.kron(np.eye(1 << shift), shapes.time.derivatives[1]) / length
    return [derivative if channel.time_derivative else np.eye(len(derivative)) for channel in operator.channels]


def slot_count(columns: Columns, stage: int) -> int:
    """How many slots of that stage the elements span."""
    slabs = int((columns.cell[columns.start[1:] - 1] >> columns.level).max()) + 1
    return math.ceil(slabs * 2.0**stage)


class _Plan:
    def __init__(
        self,
        operator: Operator,
        targets: Side,
        sources: Columns,
        shapes: Shapes,
        accuracy: Accuracy,
        setup: float,
    ):
        self.operator, self.targets, self.sources = operator, targets, Side(sources, shapes)
        self.shapes, self.accuracy, self.d = shapes, accuracy, shapes.space.dim + 1
        self.repetitive = balance.is_repetitive(sources)
        inputs, outputs = operator.fields * math.prod(shapes.sizes), math.prod(targets.shapes.sizes)
        self.derivatives, self.components = operator.source(sources.corners[:1]).shape[2:4]
        setup *= 1 if self.repetitive else 3
        self.shift = balance.slot_shift(
            sources, inputs, outputs, self.derivatives * self.components, accuracy.digits, setup
        )
        self.numbers: list[int] = distinct(np.concatenate([targets.columns.level, sources.level])).tolist()
        self.levels: list[Level] = []
        self.finer: list[list[Array]] = []  # per level and side: boxes around the elements that ghosts meet
        self._make_rows()
        self.bands = [self._count_bands(index) for index in range(len(self.levels))]

    def _length(self, level: int) -> float:
        return self.sources.columns.step * 0.5**level

    def _top(self, index: int) -> float:
        """σ of the longest lag between neighbouring slots."""
        return math.sqrt(2 * self._length(self.numbers[index] - self.shift))

    def _make_rows(self) -> None:
        sides, keys = (self.targets, self.sources), [np.empty(0, np.int64)] * 2
        for index, level in enumerate(self.numbers):
            rows, boxes = [], []
            for which, (side, other) in enumerate((sides, sides[::-1])):
                ghosts, near = keys[which][:0], np.empty((0, 2, self.d))
                if index and (other.columns.level >= level).any():
                    previous, reach = self.numbers[index - 1], self.accuracy.reach(self._top(index - 1))
                    present = occupied(other.columns, previous, self.shift, reach / 4)
                    ghosts = ghost_keys(side.columns, keys[which], present, reach, 2 * which - 1, level - previous)
                    near = present.boxes
                wanted = np.sort(np.concatenate([ghosts, leaf_keys(side.columns, level, self.shift)]))
                made, keys[which] = rows_of(side, wanted, level, self.shift)
                rows.append(made)
                boxes.append(near)
            self.levels.append(Level(rows[0], rows[1], []))
            self.finer.append(boxes)

    def _count_bands(self, index: int) -> int:
        targets, sources, _ = self.levels[index]
        leaves = np.concatenate([rows.corners[rows.rise == 0] for rows in (sources, targets)])
        return (
            balance.band_count(self._top(index), leaves, len(sources.rise), len(sources.slot), self.repetitive)
            if len(targets.rise)
            else 0
        )

    def _kinds(self, index: int) -> tuple[list[Array | None], Array]:
        """The distinct sets of target times in a slot (None for test functions), and each column's."""
        rise = self.levels[index].targets.rise
        if isinstance(self.targets.shapes, Shapes):
            return [None], 0 * rise
        rises = distinct(np.append(rise, 0))
        return [self.targets.shapes.within(r) for r in rises], np.searchsorted(rises, rise)

    def _near_weights(self, index: int, times: Array | None) -> tuple[Array, Array]:
        """σ (q,) and T (q, lag, source time, target time) of a level."""
        level, length = self.levels[index], self._length(self.numbers[index])
        smallest = min(simplices.diameters(rows.corners).min() for rows in (level.sources, level.targets))
        panels = self.accuracy.panels + max(math.ceil(math.log2(self._top(index) / smallest)), 0)
        grid = LagGrid(math.sqrt(2 << self.shift), panels, self.accuracy.lag_order)
        test = self.shapes.time if times is None else tuple(times)
        weights = timing.near_weights(grid, test, self.shapes.time, self.shift)
        return grid.sigmas * math.sqrt(length), weights * length ** (2 if times is None else 1)

    def near_field(self, index: int) -> Iterator[Near]:
        targets, sources, _ = self.levels[index]
        sets, kind = self._kinds(index)
        space, skipped = self.shapes.space, self.bands[index] * self.accuracy.lag_order
        reach = self.accuracy.reach(self._top(index) * 0.5 ** self.bands[index])
        channels = np.array(by_channel(self.operator, self.shapes, 0, self._length(self.numbers[index])))
        trial = space.coefficients @ space.derivatives
        kinds = self.operator.test(sources.corners).shape[2]
        nodes = np.zeros((0, 2))
        if isinstance(self.targets.shapes, Samples):
            nodes = np.pad(self.targets.shapes.nodes, ((0, 0), (0, 3 - self.d)))
        for number, times in enumerate(sets):
            near = near_pairs(targets, np.flatnonzero(kind == number), sources, reach)
            if len(near.pairs) == 0:
                continue
            sigmas, weights = self._near_weights(index, times)
            weights = channels.swapaxes(1, 2)[:, None, None] @ weights[skipped:]
            recipe = Recipe(
                sigmas[skipped:],
                weights.reshape(*weights.shape[:2], -1),
                np.array([channel.field for channel in self.operator.channels]),
                trial,
                np.ascontiguousarray(trial[:kinds].swapaxes(1, 2).reshape(-1, space.size)),
                np.ascontiguousarray(nodes),
                float(self.accuracy.digits),
            )
            yield from near_blocks(near, targets, sources, self.operator, space, recipe, weights.shape[2:])

    def _entries(self, index: int, source_time: Array, target_times: list[Array], tag: Array) -> tuple[Entry, Entry]:
        targets, sources, _ = self.levels[index]
        channels = by_channel(self.operator, self.shapes, self.shift, self._length(self.numbers[index]))
        inlet = source_port(sources, self.operator, self.shapes, [channel.T @ source_time for channel in channels])
        outlet = target_port(targets, self.operator, self.targets.shapes, target_times, self._kinds(index)[1])
        reach = self.accuracy.reach(self._top(max(index - 1, 0)))
        return (
            Entry(index, sources, self.shapes, inlet, np.sign(sources.rise), self.finer[index][1], reach),
            Entry(index, targets, self.targets.shapes, outlet, tag, self.finer[index][0], reach),
        )

    def _stage(self, stages: list[Stage], entries: tuple, halves: bool, low: float, kernel: timing.Kernel) -> None:
        """Append the stage for lags from `low`² to four times that."""
        finer = stages[-1][:2] if stages else (None, None)
        tiers = [next_tier(*pair, halves, low, self.accuracy, self.d) for pair in zip(finer, entries, strict=True)]
        stages.append(Stage.between(tiers[0], tiers[1], kernel, self.accuracy.reach(1.8 * low)))

    def _far_stages(self) -> list[Stage]:
        """Slots that are apart in time, through moments in time and in space."""
        order = max(self.accuracy.time_order, self.shapes.time.size + 1)
        kernel = timing.far_kernel(self.accuracy.lag_order, order, self.d, self.accuracy.digits)
        stages: list[Stage] = []
        number = self.numbers[-1] - self.shift
        while slot_count(self.sources.columns, number) > 2:
            entries: tuple = (None, None)
            if number + self.shift in self.numbers:
                index = self.numbers.index(number + self.shift)
                moments = timing.slot_moments(self.shapes.time, self.shift, order) * self._length(self.numbers[index])
                tests = [
                    moments if t is None else timing.slot_values(t, self.shift, order) for t in self._kinds(index)[0]
                ]
                entries = self._entries(index, moments, tests, np.sign(self.levels[index].targets.rise))
            low = math.sqrt(self._length(number))
            self._stage(stages, entries, True, low, kernel.scaled(low, self.d))
            number -= 1
        return stages

    def _band_stages(self, index: int) -> list[Stage]:
        """The top panels of a level's near field, through moments in space only."""
        sets, kind = self._kinds(index)
        tables = [self._near_weights(index, times) for times in sets]
        sigmas, weights = tables[0][0], np.array([timing.by_slot(table[1]) for table in tables])
        tag = np.maximum(kind, np.sign(self.levels[index].targets.rise))
        entries: tuple = self._entries(index, np.eye(weights.shape[3]), [np.eye(weights.shape[4])] * len(sets), tag)
        stages: list[Stage] = []
        for band in reversed(range(self.bands[index])):
            panel = slice(band * self.accuracy.lag_order, (band + 1) * self.accuracy.lag_order)
            kernel = timing.factorised(sigmas[panel], weights[:, panel], self.d, self.accuracy.digits)
            self._stage(stages, entries, False, self._top(index) * 0.5 ** (band + 1), kernel)
            entries = (None, None)
        return stages

    def result(self) -> FastOperator:
        chains = [Chain(self._far_stages(), 2, self.derivatives, self.components)]
        for index in np.flatnonzero(self.bands):
            chains.append(Chain(self._band_stages(int(index)), 0, self.derivatives, self.components))
        return FastOperator(self.levels, chains, len(self.targets.columns.cell), *self.targets.shapes.sizes, self.shift)
