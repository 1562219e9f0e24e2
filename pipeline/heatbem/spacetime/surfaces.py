"""The least, the mean and the greatest temperature on groups of facets, and their error bars."""

from typing import NamedTuple

import numpy as np

from heatbem_kernels.discretisation.basis import basis
from heatbem_kernels.discretisation.space import weighted
from heatbem_kernels.geometry.locate import just_inside
from heatbem_kernels.numerics import simplices
from heatbem_kernels.numerics.arrays import Array

from ..model.answer import OnSurface
from .errors import EstimatedSolution

_SAMPLES = 8  # places on a group whose error bars stand for all, in the bar of its mean
_FINER = {2: 32, 3: 6}  # by dimension: how many times finer than its nodes a function is searched for its extremes


class _Instant(NamedTuple):
    """The elements that hold one time."""

    time: float
    elements: Array
    shares: Array  # (element,) of their area
    values: Array  # (element, node) of the best solution, on a lattice that is finer than its own
    means: Array  # (element,)
    changes: Array  # (element, node) from the solution to the best one, whose error is not what the bars are for
    mean_changes: Array  # (element,)


class Surfaces:
    def __init__(self, solution: EstimatedSolution):
        self.solution, self.model, self.mesh = solution, solution.model, solution.mesh
        self.shapes, best = solution.best.trace(slice(None))
        self.fixed = self.model.flagged("temperature")[self.mesh.facets]
        self.values = np.where(self.fixed[:, None, None], solution.data.temperature, best) if self.fixed.any() else best
        is_direct = self.model.method.formulation == "direct"
        self.changes = (best - solution.temperature.u) * ~self.fixed[:, None, None] if is_direct else 0 * best
        self.lattice = basis(self.mesh.dim - 1, _FINER[self.mesh.dim] * self.shapes.space.degree).nodes

    def temperatures(self, groups: list[Array], times: Array, with_bars: bool) -> OnSurface:
        """Return the temperatures on groups of facets, at scaled times."""
        elements = [np.flatnonzero(np.isin(self.mesh.facets, facets)) for facets in groups]
        instants = [self._instant(own, time) for own in elements for time in times]
        values = [[now.values.min(), now.shares @ now.means, now.values.max()] for now in instants]
        found = np.stack([self.model.baseline + np.reshape(values, (-1, 3)), np.full((len(instants), 3), np.nan)])
        places = np.reshape([self._telling_places(now) for now in instants], (-1, 2 + _SAMPLES, 1 + self.mesh.dim))
        if with_bars and instants:
            is_free, bars = np.array([not self.fixed[now.elements[0]] for now in instants]), np.zeros(places.shape[:2])
            if len(asked := places[is_free].reshape(-1, places.shape[2])):
                bars[is_free] = self.solution.bars_at(asked[:, 0], asked[:, 1:]).reshape(-1, 2 + _SAMPLES)
            found[1] = list(map(self._errors, instants, bars))
        shape = len(groups), len(times)
        extremes = places[:, :2, 1:].reshape(*shape, 2, self.mesh.dim).swapaxes(1, 2)
        return OnSurface(found[0].reshape(*shape, 3).mT, found[1].reshape(*shape, 3).mT, extremes)

    def _instant(self, elements: Array, time: float) -> _Instant:
        shares, current = (values[elements] for values in self.mesh.shares_at(time))
        now, in_time, space = elements[current], self.shapes.time(shares[current, None]), self.shapes.space
        values, changes = (np.einsum("na,nab->nb", in_time, own[now]) for own in (self.values, self.changes))
        means, mean_changes = (
            weighted(self.mesh[now], space, own) @ space.mass.sum(axis=0) for own in (values, changes)
        )
        areas = self.model.frames.areas(self.mesh[now].corners)
        lattice = space(self.lattice).T
        return _Instant(time, now, areas / areas.sum(), values @ lattice, means, changes @ lattice, mean_changes)

    def _telling_places(self, now: _Instant) -> Array:
        """Return rows (t, x, y[, z]): at the least and the greatest temperature, and then spread evenly by area."""
        evenly = np.searchsorted(np.cumsum(now.shares), (np.arange(_SAMPLES) + 0.5) / _SAMPLES)
        scattered = evenly * len(self.lattice) + np.linspace(0, len(self.lattice) - 1, _SAMPLES).astype(int)
        element, node = np.divmod([now.values.argmin(), now.values.argmax(), *scattered], len(self.lattice))
        corners = self.mesh[now.elements[element]].corners
        points = just_inside(corners, simplices.place(corners, self.lattice[node, None])[:, 0])
        return np.insert(points, 0, now.time * (1 - 1e-14), axis=1)

    def _errors(self, now: _Instant, bars: Array) -> list[float]:
        """Return the errors of the least, the mean and the greatest value, from the bars at the telling places."""
        solution, lows, highs = self.solution, now.values.min(axis=1), now.values.max(axis=1)
        if self.fixed[now.elements[0]]:  # only the projection of the data can be off
            local = solution.job.joined(solution.base, "flux", "temperature_error")[now.elements]
            of_mean = now.shares @ local
        else:
            local = solution.local_errors[now.elements].max(axis=1)
            of_mean = max(bars[2:].mean(), solution.point_safety * abs(now.shares @ now.mean_changes))
        # The true extreme may lie on another element than the computed one.
        below, above = lows.min() - (lows - local).min(), (highs + local).max() - highs.max()
        at_extremes = bars[:2] + abs(now.changes.ravel()[[now.values.argmin(), now.values.argmax()]])
        return [max(at_extremes[0], below), float(of_mean), max(at_extremes[1], above)]
