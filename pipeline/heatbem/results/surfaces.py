"""The least, the mean and the greatest temperature on each boundary entry, and their error bars."""

from typing import NamedTuple

import numpy as np

from heatbem_kernels import simplices
from heatbem_kernels.arrays import Array
from heatbem_kernels.basis import basis
from heatbem_kernels.factors import POINT_SAFETY
from heatbem_kernels.geometry.locate import just_inside

from ..engine.solution import StepSolution

_SAMPLES = 8  # places on an entry whose error bars stand for all, in the bar of its mean


class _Instant(NamedTuple):
    """The elements that hold one time."""

    time: float
    elements: Array
    values: Array  # (element, node) of the best solution, on a lattice that is finer than its own
    means: Array  # (element,)
    changes: Array  # (element,) of the mean, from the solution to the best one


class Surfaces:
    def __init__(self, solution: StepSolution):
        self.solution, self.model, self.mesh = solution, solution.model, solution.mesh
        self.shapes, best = solution.best.trace(slice(None))
        self.fixed = self.model.flagged("temperature")[self.mesh.facets]
        self.values = np.where(self.fixed[:, None, None], solution.data.temperature, best) if self.fixed.any() else best
        is_direct = self.model.method.formulation == "direct"
        self.changes = (best - solution.temperature.u) * ~self.fixed[:, None, None] if is_direct else 0 * best
        self.lattice = basis(self.mesh.dim - 1, (8 if self.mesh.dim == 2 else 3) * self.shapes.space.degree).nodes

    def temperatures(self, times: Array) -> Array:
        """Return (entry, 6, time) at scaled times: the least, the mean and the greatest, each followed by its error."""
        found = np.empty((len(self.model.physics.boundary), 6, len(times)))
        for index, entry in enumerate(self.model.physics.boundary):
            mine = np.flatnonzero(np.isin(self.mesh.facets, entry.facets))
            found[index] = np.transpose([self._summary(self._instant(mine, time)) for time in times])
        found[:, ::2] += self.model.baseline
        return found

    def _instant(self, elements: Array, time: float) -> _Instant:
        shares, current = (values[elements] for values in self.mesh.shares_at(time))
        now, in_time, space = elements[current], self.shapes.time(shares[current, None]), self.shapes.space
        values, changes = (np.einsum("na,nab->nb", in_time, own[now]) for own in (self.values, self.changes))
        weights = space.mass.sum(axis=0)
        return _Instant(time, now, values @ space(self.lattice).T, values @ weights, changes @ weights)

    def _summary(self, now: _Instant) -> list[float]:
        solution, elements = self.solution, now.elements
        areas = (self.mesh.measures / self.mesh.durations)[elements]
        shares, lows, highs = areas / areas.sum(), now.values.min(axis=1), now.values.max(axis=1)
        if self.fixed[elements[0]]:  # only the projection of the data can be off
            local = solution.job.joined(solution.base, "flux", "temperature_error")[elements]
            at_least, at_greatest, of_mean = local[lows.argmin()], local[highs.argmax()], shares @ local
        else:
            local = solution.local_errors[elements].max(axis=1)
            at_least, at_greatest, *sampled = self._bars(now, shares)
            of_mean = max(np.mean(sampled), POINT_SAFETY[self.model.is_mixed] * abs(shares @ now.changes))
        # The true extreme may lie on another element than the computed one.
        return [
            *(lows.min(), max(at_least, lows.min() - (lows - local).min())),
            *(shares @ now.means, of_mean),
            *(highs.max(), max(at_greatest, (highs + local).max() - highs.max())),
        ]

    def _bars(self, now: _Instant, shares: Array) -> Array:
        """Return the error bars at the least and the greatest temperature, and at places that are spread by area."""
        evenly = np.searchsorted(np.cumsum(shares), (np.arange(_SAMPLES) + 0.5) / _SAMPLES)
        scattered = evenly * len(self.lattice) + np.linspace(0, len(self.lattice) - 1, _SAMPLES).astype(int)
        element, node = np.divmod([now.values.argmin(), now.values.argmax(), *scattered], len(self.lattice))
        corners = self.mesh[now.elements[element]].corners
        points = just_inside(corners, simplices.place(corners, self.lattice[node, None])[:, 0])
        return self.solution.bars_at(np.full(len(points), now.time * (1 - 1e-14)), points)
