"""The tables of the Galerkin operators in 3D. They all come from each pair's bundle, which is what a process keeps."""

import numpy as np

from ..discretisation.basis import Basis
from ..integrals.pairs import Extents
from ..integrals.triangles import bundles, bundling
from ..jit import jit
from ..numerics import simplices
from ..numerics.arrays import Array, expand, starts
from . import operators
from .accuracy import Accuracy
from .operators import Operator, Share
from .tables import Tables

_FEWEST_DIGITS = 3  # an operator with fewer only preconditions, and comes with no K or N
_CHANNELS = {Share.VALUES: 0, Share.NORMALS: 0, Share.ONE_SIDE: 0, Share.CURLS: 1, Share.DOUBLE: 2, Share.ADJOINT: 3}


class BundledTables(Tables):
    def __init__(self, operator: Operator, space: Basis, digits: float):
        super().__init__(operator._replace(transpose_of=None), space, None, digits)
        self.how = bundling(space, self.digits, Accuracy(digits).lag_order, digits >= _FEWEST_DIGITS)
        self.symmetric, self.name = True, hash((space, self.digits))

    def of(self, prints: Array, turned: Array, frames: Array, extents: Extents) -> Array:
        kept, shares = np.concatenate(self.kept(prints, frames, extents)), self.operator.shares
        cosines = simplices.normals(frames[:, :3])[:, 2]
        weights = {Share.NORMALS: cosines, Share.ONE_SIDE: (1 + cosines) / 2}
        factors = np.column_stack([weights.get(share, np.ones(len(cosines))) for share in shares])
        channels, out = np.array([_CHANNELS[share] for share in shares]), np.empty(self.sizes(extents).sum())
        _picked(kept, extents.lags, turned, channels, factors, self.how.channels, self.space.size, out)
        return out

    def vanish(self, corners: Array, pairs: Array) -> Array:
        """Return whether each pair's table is zero, as those of K and N are within one plane.

        One table stays, since a near field must have some.
        """
        if self.operator.shares[0] not in (Share.DOUBLE, Share.ADJOINT):
            return super().vanish(corners, pairs)
        (i, j), normals, tiny = pairs.T, simplices.normals(corners), 10 ** (-1 - self.digits)
        parallel = np.flatnonzero(abs(np.einsum("nd,nd->n", normals[i], normals[j])) > 1 - tiny**2)
        arms, level = corners[i[parallel]].mean(axis=1) - corners[j[parallel]].mean(axis=1), np.zeros(len(pairs), bool)
        level[parallel] = abs((arms * normals[j[parallel]]).sum(axis=1)) < 0.01 * tiny * np.linalg.norm(arms, axis=1)
        return level & (np.arange(len(pairs)) > 0)

    def kept_sizes(self, extents: Extents) -> Array:
        return extents.lags * self.how.channels * self.space.size**2

    def computed(self, frames: Array, extents: Extents) -> Array:
        bounds = starts(self.kept_sizes(extents))
        values = np.empty(bounds[-1])
        if len(undone := np.flatnonzero(bundles(frames, extents, self.how, values))):
            values[expand(bounds[undone], np.diff(bounds)[undone])[1]] = self._by_points(
                frames[undone], extents.of(undone)
            )
        return values

    def _by_points(self, frames: Array, extents: Extents) -> Array:
        """Compute the bundles from potentials at the test triangle's nodes, which costs the same across any gap."""
        sources = (
            operators.single_layer,
            operators.hypersingular,
            operators.double_layer,
            operators.adjoint_double_layer,
        )
        channels, size = [], self.space.size
        for operator in sources[: self.how.channels]:
            tables = Tables(operator, self.space, None, self.digits).computed(frames, extents)
            channels.append(tables.reshape(extents.lags.sum(), -1, size, size)[:, 0])
        pairs = np.split(np.array(channels), starts(extents.lags)[1:-1], axis=1)
        return np.concatenate([bundle.swapaxes(1, 2) for bundle in pairs], axis=None)


def tables_for(operator: Operator, space: Basis, nodes: Array | None, digits: float) -> Tables:
    if space.dim == 2 and nodes is None and operator.shares:
        return BundledTables(operator, space, digits)
    return Tables(operator, space, nodes, digits)


@jit
def _picked(
    kept: Array, lags: Array, turned: Array, channels: Array, factors: Array, every: int, size: int, out: Array
) -> None:
    """Pick tables (q, channel, trial, test) from bundles (channel, trial, q, test). Turning swaps K and N."""
    begin, into = 0, np.uint64(0)
    for pair in range(len(lags)):
        count = lags[pair]
        of_trial, of_test = (1, count * size) if turned[pair] else (count * size, 1)
        for q in range(count):
            for h in range(len(channels)):
                channel = channels[h] ^ (turned[pair] and channels[h] > 1)
                origin, factor = begin + (channel * size * count + q) * size, factors[pair, h]
                for b in range(size):
                    for a in range(size):
                        out[into] = factor * kept[np.uint64(origin + b * of_trial + a * of_test)]
                        into += np.uint64(1)
        begin += every * count * size * size
