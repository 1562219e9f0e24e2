"""The spatial tables S_q of one operator. A process keeps the latest, so a step computes those of new pairs only.

A table is a function of its pair's rounded frame alone: no result depends on what was kept.
"""

from functools import cache
from itertools import pairwise

import numpy as np

from ..discretisation.basis import Basis
from ..integrals.pairs import Extents, Recipe, pair_frames, pair_tables, table_extents
from ..integrals.point import rules
from ..numerics.arrays import Array, starts
from ..numerics.quadrature import gauss, lagrange
from .accuracy import Accuracy
from .kept import Kept
from .operators import Operator

_SINGLE_TABLE_DIGITS = 5.5  # up to these, tables are rounded to single precision
KEPT_BYTES = 1 << 29
CHUNK_VALUES = 1 << 20
"""Of the tables or the blocks that are computed at once."""
kept_tables = Kept(KEPT_BYTES)


def forget_if_too_many() -> bool:
    """Drop all kept tables if a step's did not fit, and return whether that was so.

    The next step asks for more tables still, which would push these out before their turn.
    """
    if were_too_many := kept_tables.has_overflowed:
        kept_tables.clear()
    return were_too_many


@cache
def _last_panel(order: int, octaves: int) -> tuple[Array, Array]:
    """Return where to sample the panel that reaches to zero, and how to fit its nodes to the samples.

    The rule on a triangle misses the thinnest layers of one narrow Gaussian, but not those of their integral over
    the lags. So there the panel is sampled on each of so many `octaves`, and the fit keeps that integral.
    """
    nodes = 1 - gauss(order).nodes[:, 0]
    if not octaves:
        return nodes, np.eye(order)
    counts = [order, order - 2, 4, *[3] * (octaves - 3)]
    edges = np.append(0.5 ** np.arange(len(counts)), 0.0)
    sigmas = np.concatenate([edges[k] + np.diff(edges)[k] * gauss(n).nodes[:, 0] for k, n in enumerate(counts)])
    weights = np.concatenate([-np.diff(edges)[k] * gauss(n).weights for k, n in enumerate(counts)])
    values = lagrange(nodes, sigmas)
    fit = np.linalg.solve(values.T * weights @ values, values.T * weights)
    return sigmas, fit * sigmas / nodes[:, None]


class Tables:
    """`nodes` (n, d - 1) are the points at which values stand in for test functions, if any."""

    def __init__(self, operator: Operator, space: Basis, nodes: Array | None, digits: float):
        self.transposed, operator = bool(operator.transpose_of), operator.transpose_of or operator
        self.operator, self.space, self.digits, d = operator, space, float(digits), space.dim + 1
        trial, kinds = space.coefficients @ space.derivatives, operator.test(np.eye(d)[None]).shape[2]
        # A gradient's layer at a common edge carries a share of the integral as large as its width.
        has_gradient = operator.source(np.eye(d)[None]).shape[2] > 1
        octaves = (max(7, round(3.3 * digits - 4)) if has_gradient else 7) * (d == 3 and nodes is None and digits >= 3)
        self.recipe = Recipe(
            trial,
            np.ascontiguousarray(trial[:kinds].swapaxes(1, 2).reshape(-1, space.size)),
            np.zeros((0, 2)) if nodes is None else np.ascontiguousarray(np.pad(nodes, ((0, 0), (0, 3 - d)))),
            gauss(Accuracy(digits).lag_order).nodes[:, 0].copy(),
            self.digits,
            *_last_panel(Accuracy(digits).lag_order, octaves),
        )
        self.symmetric = operator.symmetric and nodes is None
        self.name = hash((operator, space, self.recipe.nodes.tobytes(), self.digits))

    def frames(self, corners: Array, pairs: Array) -> Array:
        """Return (pair, 4, 3): all of each pair's geometry that its table depends on."""
        return pair_frames(corners, corners, np.ascontiguousarray(pairs))

    def extents(self, frames: Array, tops: Array) -> Extents:
        return table_extents(frames, tops, self.recipe)

    def sizes(self, extents: Extents) -> Array:
        tests = len(self.recipe.nodes) or self.space.size
        return extents.lags * len(self.operator.channels) * self.space.size * tests

    def vanish(self, corners: Array, pairs: Array) -> Array:
        """Return whether each pair's table is known to be zero."""
        return np.zeros(len(pairs), bool)

    def kept_sizes(self, extents: Extents) -> Array:
        return self.sizes(extents)

    def kept(self, prints: Array, frames: Array, extents: Extents) -> list[Array]:
        """Return what was `computed` for each of the pairs with these fingerprints."""

        def make(chosen: list[int]) -> list[Array]:
            mine, kind = extents.of(np.array(chosen)), np.float32 if self.digits <= _SINGLE_TABLE_DIGITS else float
            values, bounds = self.computed(frames[chosen], mine), starts(self.kept_sizes(mine)).tolist()
            return [values[low:high].astype(kind) for low, high in pairwise(bounds)]

        return kept_tables.obtain((prints.view(np.int64) ^ self.name).tolist(), make)

    def of(self, prints: Array, turned: Array, frames: Array, extents: Extents) -> Array:
        """Return the tables (q, channel, trial shape, test) of the pairs with these fingerprints, end to end."""
        kept, size = zip(self.kept(prints, frames, extents), turned, strict=True), self.space.size
        tables = [table.reshape(-1, size, size).mT if turn else table for table, turn in kept]
        return np.concatenate(tables, axis=None, dtype=float)

    def computed(self, frames: Array, extents: Extents) -> Array:
        d, flat = self.space.dim + 1, np.zeros((len(frames), 3, 3))
        axes = [0, 2] if d == 2 else [0, 1, 2]
        flat[:, 1, 0], flat[:, 2, :2] = frames[:, 3, 0], frames[:, 3, 1:]
        test, source = self.operator.test(frames[:, :d][..., axes]), self.operator.source(flat[:, :d][..., axes])
        coupling = np.ascontiguousarray((test.swapaxes(1, 2)[:, None, None] @ source).swapaxes(2, 3))
        values = np.zeros(self.sizes(extents).sum())
        pair_tables(frames, extents, coupling, self.recipe, rules(self.space), values)
        return values
