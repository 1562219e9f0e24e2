"""The tables of the Galerkin operators on a body of revolution.

Its kernel depends on the radii, so no two pairs share a table and there are no clusters. An outline has so few segments
that all of them may meet directly.
"""

import numpy as np

from ..discretisation.basis import Basis
from ..integrals import rings
from ..integrals.pairs import Extents, pair_frames, table_extents
from ..numerics import simplices
from ..numerics.arrays import Array, starts
from .operators import Operator, Share
from .tables import Tables

_KERNELS = {
    Share.VALUES: rings.SINGLE,
    Share.CURLS: rings.CURLS,
    Share.DOUBLE: rings.DOUBLE,
    Share.ADJOINT: rings.ADJOINT,
    Share.NORMALS: rings.NORMALS,
}
TURNED = np.array([rings.SINGLE, rings.CURLS, rings.ADJOINT, rings.DOUBLE, rings.NORMALS])
"""The kernel that each one becomes if test and trial change places."""
_NEAREST = 2.0**-12  # of a segment's length: the least σ of a regular panel, on the axis


class RingTables(Tables):
    """What is kept of a pair is (q, kernel, trial, test), and serves all operators."""

    def __init__(self, operator: Operator, space: Basis, digits: float):
        super().__init__(operator._replace(transpose_of=None), space, None, digits)
        self.symmetric, self.name = True, hash(("ring", space, self.digits))

    def frames(self, corners: Array, pairs: Array) -> Array:
        return np.pad(corners[pairs].reshape(-1, 4, 2), ((0, 0), (0, 0), (0, 1)))

    def extents(self, frames: Array, tops: Array) -> Extents:
        """Return the plane's. But the last panel begins only where σ is small beside the radius too."""
        tests, sources = frames[:, :2, :2].copy(), frames[:, 2:, :2].copy()
        both = np.arange(len(frames)).repeat(2).reshape(-1, 2)
        plane, order = table_extents(pair_frames(tests, sources, both), tops, self.recipe), len(self.recipe.lag_nodes)
        lengths = np.minimum(simplices.measures(tests), simplices.measures(sources))
        floors = np.floor(np.log2(np.maximum(frames[:, :, 0].min(axis=1) / 4, _NEAREST * lengths))).astype(np.int64)
        return plane._replace(lags=np.maximum(plane.lags, plane.touching * order * (1 + tops - floors)))

    def kept_sizes(self, extents: Extents) -> Array:
        return extents.lags * rings.KERNELS * self.space.size**2

    def computed(self, frames: Array, extents: Extents) -> Array:
        space, values = self.space, np.zeros(starts(self.kept_sizes(extents))[-1])
        rule = rings.ring_rule(space.degree, self.digits)
        rings.pair_tables(np.ascontiguousarray(frames[:, :, :2]), extents, self.recipe.lag_nodes, rule, values)
        values = values.reshape(-1, rings.KERNELS, space.size**2)
        for kernel in range(rings.KERNELS):
            shapes = space.coefficients @ space.derivatives[int(kernel == rings.CURLS)]
            values[:, kernel] = values[:, kernel] @ np.kron(shapes, shapes)
        lengths = simplices.measures(frames[:, :2, :2]) * simplices.measures(frames[:, 2:, :2])
        values[:, rings.CURLS] /= lengths.repeat(extents.lags)[:, None]
        return values.ravel()

    def of(self, prints: Array, turned: Array, frames: Array, extents: Extents) -> Array:
        kernels, size = np.array([_KERNELS[share] for share in self.operator.shares]), self.space.size
        kept = (own.reshape(-1, rings.KERNELS, size, size) for own in self.kept(prints, frames, extents))
        tables = [
            own[:, TURNED[kernels]].mT if turn else own[:, kernels] for own, turn in zip(kept, turned, strict=True)
        ]
        return np.concatenate(tables, axis=None, dtype=float)
