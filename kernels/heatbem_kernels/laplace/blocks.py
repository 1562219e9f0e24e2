"""Dense blocks of one body's operators, at all frequencies at once.

Each trial or test function has a temperature u and a flux φ, or v and ψ. A block holds

    ⟨W u, v⟩ + ⟨V φ, ψ⟩ + ⟨N φ, v⟩ - ⟨K u, ψ⟩,    with  ⟨W u, v⟩ = ⟨V curl u, curl v⟩ + s ⟨V n u, n v⟩.

The first two terms are symmetric and the others are skew, so each pair of simplices is integrated once. With ψ = 1 at a
point and v = 0, the same expression is the representation formula.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..numerics import simplices
from ..numerics.arrays import Array, Precision
from . import near
from .far import Radial, Scratch, plain_rules, rules_between
from .hierarchy import Hierarchical
from .near import Near
from .summing import Tile, store_sums, sums_between
from .transform import Transform, radial_table

_SOURCES = 48  # simplices in a tile. Larger ones repeat fewer functions on their rims, but their sums leave the cache
_POINTS = 256


class Functions(NamedTuple):
    """Functions on some simplices, by their coefficients (simplex · shape function, function)."""

    corners: Array
    temperature: sparse.csr_array
    flux: sparse.csr_array

    def on(self, elements: slice) -> "Functions":
        size = self.flux.shape[0] // len(self.corners)
        rows = slice(elements.start * size, elements.stop * size)
        return Functions(self.corners[elements], self.temperature[rows], self.flux[rows])


class _Pairs(NamedTuple):
    """How to integrate each pair of a test and a source simplex."""

    chosen: Array  # (test, source, 2) as `rules_between` gives it
    weights: Array  # (test, source)
    near: Array  # (pair, 2): those that have no plain rule
    of_near: Near


class Assembler:
    """Integrates tests against the `functions` on one body."""

    def __init__(self, functions: Functions, space: Hierarchical, transform: Transform):
        self.functions, self.space, self.transform = functions, space, transform
        self._whole = Tile.of(*functions, space)

    def block(self, elements: slice, precision: Precision) -> tuple[Array, Array, Array]:
        """Return the share of the pairs whose first simplex is among these `elements`, and whose second is no earlier.

        That is the numbers of its rows and of its columns, and the values (frequency, 2, row, column, ·). The second
        matrix is to be transposed. The last axis has the real and the imaginary part, or only the first if steady.
        """
        corners, count = self.functions.corners[elements.start :], elements.stop - elements.start
        chosen = rules_between(corners[:count], corners, self.space, self.transform.digits)
        weights = (np.sign(np.arange(len(corners)) - np.arange(count)[:, None]) + 1) / 2
        pairs = np.argwhere((chosen[..., 0] < 0) & (weights > 0))
        of_near = near.between_simplices(corners, pairs, self.space, self.transform)
        tests = self._whole.part(elements.start, elements.stop)
        return tests.used, *self._integrated(tests, _Pairs(chosen, weights, pairs, of_near), 2, precision)

    def potentials(self, points: Array) -> Array:
        """Return (frequency, point, function): Ṽφ - K̃u of each function, at points off the surface."""
        corners, found, functions = self.functions.corners, [], self.functions.flux.shape[1]
        for own in np.array_split(points, len(points) // _POINTS + 1):
            chosen = rules_between(own[:, None], corners, self.space, self.transform.digits + 0.5)
            places = np.argwhere(chosen[..., 0] < 0)
            of_near = near.at_points(own, corners, places, self.space, self.transform)
            pairs = _Pairs(chosen, np.ones(chosen.shape[:2]), places, of_near)
            columns, values = self._integrated(Tile.of_points(own), pairs, 1, np.float64)
            found.append(np.zeros((len(values), len(own), functions), self.transform.variables.dtype))
            found[-1][..., columns] = values.view(found[-1].dtype)[:, 0, ..., 0]
        return np.concatenate(found, axis=1)

    def _integrated(self, tests: Tile, pairs: _Pairs, matrices: int, precision: Precision) -> tuple[Array, Array]:
        """Return the columns and the values of a block, whose sources are the body's last simplices."""
        (chosen, weights, places, of_near), count, lanes = pairs, len(self.functions.corners), self.transform.lanes
        chosen[places[:, 0], places[:, 1], 1] = 2 * of_near.kind + of_near.turned
        firsts, frequencies = range(-chosen.shape[1], 0, _SOURCES), np.array(self.transform.frequencies, precision)
        tiles = [self._whole.part(count + first, count + min(first + _SOURCES, 0)) for first in firsts]
        used = np.concatenate([tile.used for tile in tiles])
        columns, place = used[np.sort(np.unique(used, return_index=True)[1])], np.empty(used.max() + 1, np.int64)
        place[columns] = np.arange(len(columns))  # in the order of their first use, so that a tile's lie together
        shape = len(frequencies), matrices, len(tests.used), len(columns), lanes // len(frequencies)
        values, work = np.zeros(shape, precision), Scratch.of(self.space.size, lanes, precision)
        tables = (
            of_near.integrals.astype(precision, copy=False),
            plain_rules(self.space),
            self._radial(tests, precision),
        )
        for first, tile in zip(firsts, tiles, strict=True):
            own = (rules[:, first:][:, :_SOURCES].copy() for rules in (chosen, weights))
            store_sums(sums_between(tests, tile, *own, *tables, work), frequencies, place[tile.used], values)
        return columns, values

    def _radial(self, tests: Tile, precision: Precision) -> Radial:
        """Return the table for all distances at which a plain rule may be used. Its ends are rounded, so it is kept."""
        shortest, longest = simplices.diameters(self.functions.corners).min() / 16, abs(tests.flat.frames).max() * 4 + 4
        first, end = 8 * int(np.log2(shortest) // 4), 4 * int(np.log2(longest) // 2 + 1)
        bits = self.transform.cell_bits
        return Radial(radial_table(self.transform, first, end, np.dtype(precision)), 52 - bits, (1023 + first) << bits)
