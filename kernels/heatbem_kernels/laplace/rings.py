"""The blocks of `blocks.py` on a body of revolution. Every pair has its tables over lags, which are summed at once."""

import math

import numpy as np
from scipy import sparse

from ..fast import operators
from ..fast.rings import RingTables
from ..fast.tables import kept_tables
from ..integrals import rings
from ..integrals.pairs import fingerprints
from ..jit import jit
from ..numerics.arrays import Array, Precision, starts
from .blocks import Functions
from .hierarchy import Hierarchical
from .transform import LOWEST, Transform

_BATCH = 200  # pairs whose tables over lags are held at a time
_POINTS = 16


def _tops(first: Array, second: Array) -> Array:
    """Return log2 of twice the longest distance between the circles of each two sets of points (n, m, 2)."""
    arms = first[:, :, None] - second[:, None] * [-1, 1]
    return np.ceil(np.log2(np.linalg.norm(arms, axis=3).max(axis=(1, 2))) + 0.97).astype(np.int64)


class RingAssembler:
    """`Assembler` says what each method gives."""

    def __init__(self, functions: Functions, space: Hierarchical, transform: Transform):
        self.functions, self.space, self.transform = functions, space, transform

    def block(self, elements: slice, precision: Precision) -> tuple[Array, Array, Array]:
        size, variables = self.space.size, self.transform.variables
        tests, trials = (
            self.functions.on(elements),
            self.functions.on(slice(elements.start, len(self.functions.corners))),
        )
        test, trial = np.triu_indices(len(tests.corners), 0, len(trials.corners))
        pairs = self._between(np.column_stack([test, trial]) + elements.start).view(variables.dtype)
        whole = np.zeros(
            (rings.KERNELS, len(tests.corners), size, len(trials.corners), size, len(variables)), pairs.dtype
        )
        whole[:, test, :, trial] = (pairs * np.where(test == trial, 0.5, 1).reshape(-1, 1, 1, 1, 1)).swapaxes(2, 3)
        rows, columns = (np.union1d(own.temperature.indices, own.flux.indices) for own in (tests, trials))
        (v, psi), (u, phi) = (
            [matrix[:, used] for matrix in own[1:]] for own, used in ((tests, rows), (trials, columns))
        )
        hypersingular = whole[rings.CURLS] + variables * whole[rings.NORMALS]
        symmetric = _between(v, hypersingular, u) + _between(psi, whole[rings.SINGLE], phi)
        skew = _between(v, whole[rings.ADJOINT], phi) - _between(psi, whole[rings.DOUBLE], u)
        values = np.ascontiguousarray(np.stack([symmetric + skew, symmetric - skew], axis=1))
        return rows, columns, values[..., None].view(float).astype(precision, copy=False)

    def _between(self, pairs: Array) -> Array:
        """Return (pair, kernel, trial, test, lane). A process keeps them, so a later step computes only new pairs."""
        tables, corners = RingTables(operators.single_layer, self.space, self.transform.digits), self.functions.corners
        frames, tops = tables.frames(corners, pairs), _tops(corners[pairs[:, 0]], corners[pairs[:, 1]])

        def transformed(chosen: Array) -> list[Array]:
            extents = tables.extents(frames[chosen], tops[chosen])
            values = tables.computed(frames[chosen], extents).reshape(extents.lags.sum(), -1)
            pieces = zip(np.split(values, starts(extents.lags)[1:-1]), *extents, strict=True)
            return [own.T @ self.transform.weights(top, lags, touching) for own, top, lags, touching in pieces]

        def make(chosen: list[int]) -> list[Array]:
            return [own for batch in np.array_split(chosen, len(chosen) // _BATCH + 1) for own in transformed(batch)]

        keys = fingerprints(frames, tops).view(np.int64) ^ hash((tables.name, self.transform))
        shape = len(pairs), rings.KERNELS, self.space.size, self.space.size, -1
        return np.reshape(kept_tables.obtain(keys.tolist(), make), shape)

    def potentials(self, points: Array) -> Array:
        corners, transform, found = np.ascontiguousarray(self.functions.corners), self.transform, []
        rule = rings.ring_rule(self.space.degree, transform.digits + 0.5)
        monomials = sparse.kron(sparse.eye_array(len(corners)), sparse.csr_array(self.space.coefficients), "csr")
        flux, temperature = monomials @ self.functions.flux, monomials @ self.functions.temperature
        for own in np.array_split(points, math.ceil(len(points) / _POINTS)):
            top = int(_tops(own[None], corners.reshape(1, -1, 2))[0])
            rates = 0.25 / transform.sigmas(top, top - LOWEST) ** 2
            layers = _layers(np.ascontiguousarray(own), corners, rates, transform.weights(top, len(rates)), rule)
            single, double = layers.reshape(2, flux.shape[0], -1)
            values = (flux.T @ single - temperature.T @ double).reshape(flux.shape[1], len(own), -1)
            found.append(values.view(transform.variables.dtype).T)
        return np.concatenate(found, axis=1)


def _between(tests: sparse.csr_array, pairs: Array, trials: sparse.csr_array) -> Array:
    """Return (frequency, test, trial) from the integrals (element, test shape, element, trial shape, frequency)."""
    tested = (tests.T @ pairs.reshape(tests.shape[0], -1)).reshape(tests.shape[1], trials.shape[0], -1)
    found = trials.T @ tested.swapaxes(0, 1).reshape(trials.shape[0], -1)
    return found.reshape(trials.shape[1], tests.shape[1], -1).T


@jit
def _layers(points: Array, corners: Array, rates: Array, weights: Array, rule: rings.RingRule) -> Array:
    """Return (single or double layer, segment, monomial, point, lane)."""
    found = np.zeros((2, len(corners), rule.size, len(points), weights.shape[1]))
    table, work = np.empty((len(rates), 4, rule.size)), np.empty((4, rule.size))
    for point in range(len(points)):
        for segment in range(len(corners)):
            used = rings.layers_at(points[point], corners[segment], rates, rule, table, work)
            for layer in range(2):
                for m in range(rule.size):
                    line = found[layer, segment, m, point]
                    for q in range(used):
                        for lane in range(len(line)):
                            line[lane] += table[q, layer, m] * weights[q, lane]
    return found
