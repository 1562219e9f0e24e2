"""Small spaces for the slow modes that preconditioners miss."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ..discretisation.basis import Basis
from ..discretisation.mesh import Mesh
from ..discretisation.space import Space
from ..numerics.arrays import Array, distinct
from .gmres import Product


class Carriers(NamedTuple):
    """Polynomials in time for some groups of elements, on the longest intervals that each group has."""

    time: Basis
    instants: Array
    keys: Array  # (carrier, 2), sorted: its group and the rank of its start, and of its end

    @staticmethod
    def of(mesh: Mesh, elements: Array, groups: Array, time: Basis) -> "Carriers":
        instants = distinct(mesh.times)
        keys = _longest(groups[:, None] * len(instants) + np.searchsorted(instants, mesh.times)[elements])
        return Carriers(time, instants, keys)

    @property
    def groups(self) -> Array:
        return self.keys[:, 0] // len(self.instants)

    @property
    def times(self) -> Array:
        return self.instants[self.keys % len(self.instants)]

    def values(
        self, rows: Array, count: int, groups: Array, begins: Array, times: Array, weights: Array | float
    ) -> sparse.csr_array:
        """Return the polynomials' values (row, polynomial) at these times.

        Each is on its group's carrier of an interval that `begins` then.
        """
        keys, size = groups * len(self.instants) + np.searchsorted(self.instants, begins), self.time.size
        carrier = np.searchsorted(self.keys[:, 0], keys, side="right") - 1
        start, end = self.times[carrier].T
        entries = (self.time(((times - start) / (end - start))[:, None]).T * weights).T.ravel()
        places = np.repeat(rows, size), (carrier[:, None] * size + np.arange(size)).ravel()
        return sparse.csr_array((entries, places), (count, len(self.keys) * size))

    def at_unknowns(self, space: Space, rows: Array, groups: Array, weights: Array | float) -> sparse.csr_array:
        """Return the polynomials' values at the times of these `rows` of a space's unknowns."""
        element, node = np.divmod(space.position[rows] // space.shapes.space.size, self.time.size)
        begins = space.mesh.times[element, 0]
        times = begins + space.mesh.durations[element] * self.time.nodes[node, 0]
        return self.values(rows, space.dofs, groups, begins, times, weights)


def _longest(keys: Array) -> Array:
    """Return those of some nested intervals (n, 2) that lie within no other."""
    keys = keys[np.lexsort((-keys[:, 1], keys[:, 0]))]
    return keys[np.diff(np.maximum.accumulate(keys[:, 1]), prepend=-1) > 0]


def time_derivative(time: Basis, follows: Array) -> sparse.csr_array:
    """Return ∂_t between polynomials on some intervals, each of which `follows` the last or begins at t = 0.

    Each jump is tested with the value after it.
    """
    after = 1.0 * (np.arange(len(follows) * time.size) % time.size == 0)
    within = sparse.kron(sparse.eye_array(len(follows)), time.mass @ time.derivatives[1])
    jumps = [after, -(after * follows.repeat(time.size))[1:]]
    return sparse.csr_array(within + sparse.diags_array(jumps, offsets=[0, -1], shape=within.shape))


def coarse_inverse(prolongation: sparse.csr_array, matrix: sparse.csr_array) -> Product:
    """Return the map P · matrix⁻¹ · Pᵀ, where P is the `prolongation`."""
    factors, gather = splu(sparse.csc_array(matrix)), prolongation.T
    return lambda residual: prolongation @ factors.solve(gather @ residual)
