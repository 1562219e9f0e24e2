"""The heat that passes each boundary entry, and the temperatures on it, in the user's units."""

from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from heatbem_kernels import cubature
from heatbem_kernels.arrays import Array
from heatbem_kernels.basis import basis
from heatbem_kernels.conditions import Exchange
from heatbem_kernels.factors import FLOW_SAFETY, FLOW_UNCANCELLED
from heatbem_kernels.geometry.locate import touched
from heatbem_kernels.mesh import Mesh
from heatbem_kernels.quadrature import gauss

from ..engine.solution import StepSolution
from ..problem.data import Absent

_NEAR = 0.05  # of the size: so far from a fixed temperature, what the flux misses of its condition belongs to that


class Flows:
    """Times are scaled. Results are (time, entry)."""

    def __init__(self, solution: StepSolution):
        self.solution, self.model, self.mesh, self.shapes = (
            solution,
            solution.model,
            solution.mesh,
            solution.equation.shapes,
        )
        self.data, self.count = (
            solution.job.conditions(partial(solution.job.joined, solution.base)),
            len(self.model.physics.boundary),
        )
        of_facet = np.full(len(self.model.conductivities), self.count)
        for index, entry in enumerate(self.model.physics.boundary):
            of_facet[entry.facets] = index
        self.entry, self.fixed = of_facet[self.mesh.facets], self.model.flagged("temperature")[self.mesh.facets]
        self.areas = self.mesh.measures / self.mesh.durations

    def _watts(self, flux: Array, mesh: Mesh) -> Array:
        """(element, time node): from a broken ∂U/∂n."""
        weights = self.model.conductivities[mesh.facets] * mesh.measures / mesh.durations
        return flux @ self.shapes.space.mass.sum(axis=0) * weights[:, None] * self.model.length ** (mesh.dim - 2)

    @cached_property
    def _heir(self) -> Array:
        """(element,): the nearest entry of fixed temperature, if one is near. The flux is singular where that ends, and
        its error there spills over; the sum is far more accurate."""
        heir, corners = np.full(len(self.mesh.columns.corners), self.count), self.mesh.columns.corners
        held = self.mesh.columns.start[:-1][self.fixed[self.mesh.columns.start[:-1]]]
        for points in (*corners.swapaxes(0, 1), corners.mean(axis=1)) if len(held) else ():
            point, nearest, _ = touched(self.mesh[held].corners, points, _NEAR)
            heir[point] = self.entry[held[nearest]]
        return np.where(self.fixed, self.entry, heir[self.mesh.columns.column])

    def _parts(self, u: Array, flux: Array) -> Array:
        """(2, element, time node): what each element's exchange brings in, and what its flux brings beyond all data."""
        exchange = Exchange(self.mesh, self.shapes, self.data, self.model.zero)
        intercept, slope = exchange.linearised(u, None)
        exchanged = exchange.tested(intercept - slope * exchange.at_nodes(exchange.across(u, self.shapes)))
        exchanged = self.shapes.untested(self.mesh, exchanged)
        return np.array([self._watts(exchanged, self.mesh), self._watts(flux - exchanged - self.data.flux, self.mesh)])

    @cached_property
    def _found(self) -> tuple[Array, Array]:
        """Those parts of the best solution, and their change from the next best."""
        best, own = self.solution.best, self.solution.temperature
        parts = self._parts(best.u, best.flux)
        return parts, parts - self._parts(own.u, own.flux)

    def _sums(self, parts: Array, weights: Array) -> Array:
        """(entry,): from each element's `weights` of its time nodes."""
        values = zip((self.entry, self._heir), (parts * weights).sum(axis=2), strict=False)
        return np.sum([np.bincount(own, part, self.count + 1) for own, part in values], axis=0)[:-1]

    def _shares(self, time: float) -> tuple[Array, Array]:
        """(element, 1) each: how much of it has passed, and whether it holds the time, as it holds its end."""
        shares = (time * (1 - 1e-13) - self.mesh.times[:, :1]) / self.mesh.durations[:, None]
        return np.clip(shares, 0, 1), ((shares > 0) | (self.mesh.cell[:, None] == 0)) & (shares <= 1)

    def _now(self, time: float) -> Array:
        shares, current = self._shares(time)
        return self.shapes.time(shares) * current

    def _so_far(self, time: float) -> Array:
        shares, (nodes, weights) = self._shares(time)[0], gauss(self.shapes.time.size)
        means = self.shapes.time(shares[:, None] * nodes).swapaxes(1, 2) @ weights
        return means * shares * self.mesh.durations[:, None] * self.model.time_unit

    def _given(self, time: float) -> Array:
        """(entry,): the flow of the given fluxes, from the data themselves if those are at hand."""
        mesh, flows = self.mesh, self._sums(self._watts(self.data.flux, self.mesh)[None], self._now(time))
        current, end = mesh[self._shares(time)[1][:, 0]], max(time, 1e-12 * self.model.end_time)
        instant = replace(
            current, level=0 * current.level, cell=0 * current.cell + 1, breaks=end * np.array([0, 1 - 2e-9, 1 - 1e-9])
        )
        for load in self.model.loads:
            if load.key == "flux" and load.function.in_time and not isinstance(load.datum.source, Absent):
                mine = instant[load.elements(instant)]
                values = cubature.project(load.function._replace(in_time=False, scan=None), mine, self.shapes).values
                flows[self.entry[load.elements(mesh)[0]]] = self._watts(values, mine)[:, 0].sum()
        return flows

    @cached_property
    def _facets_share(self) -> Array:
        """(entry,): of a flow that is not given, the error that round shapes' facets leave."""
        is_given = [not {"temperature", "ambient"} & set(entry.data) for entry in self.model.physics.boundary]
        return np.where(is_given, 0, self.solution.facet_errors(None)[0] / (self.solution.range or 1))

    def _errors(self, weights: list[Array], size: Array) -> Array:
        """(entry,): of a sum with the first of these weights and of this size. By the others, it may be no smaller."""
        change, solution = self._found[1], self.solution
        net = np.max([abs(self._sums(change, own)) for own in weights], axis=0)
        gross = self._sums(abs((change * weights[0]).sum(axis=2, keepdims=True)), np.ones(1))
        # The integrals' error is a share of the flow that the whole range would drive.
        drive = self._watts(np.full(self.data.flux.shape, solution.range), self.mesh) * self.fixed[:, None]
        floor = self.model.noise_share * (abs(size) + self._sums(drive[None], weights[0]))
        return FLOW_SAFETY * net + FLOW_UNCANCELLED * gross + floor + abs(size) * self._facets_share

    def rates(self, times: Array) -> Array:
        """(2, time, entry): the heat flow into the bodies, and its error."""
        found, time_basis = np.zeros((2, len(times), self.count)), self.shapes.time
        for index, time in enumerate(times):
            found[0, index] = self._sums(self._found[0], now := self._now(time)) + self._given(time)
            shares, current = self._shares(time)  # the difference may vanish at one time by chance
            nearby = [time_basis(np.clip(shares + step, 0, 1)) * current for step in (-0.15, 0.15)]
            found[1, index] = self._errors([now, *nearby], found[0, index])
        return found

    def totals(self, times: Array) -> Array:
        """The same of its integral in time."""
        found, parts = np.zeros((2, len(times), self.count)), self._found[0].copy()
        parts[0] += self._watts(self.data.flux, self.mesh)
        squares = self.solution.job.joined(self.solution.base, "flux", "squared_error") / self.mesh.measures
        missed = 2 * np.sqrt(squares)[:, None, None] + 0 * self.data.flux
        for index, time in enumerate(times):
            weights, shares = self._so_far(time), self._shares(time)[0]
            found[0, index] = self._sums(parts, weights)
            # The projection of a flux keeps the heat of whole elements.
            begun = (
                np.minimum(shares, 1 - shares)
                * self.mesh.durations[:, None]
                * self.model.time_unit
                / self.shapes.time.size**2
            )
            found[1, index] = self._errors([weights], found[0, index]) + self._sums(
                self._watts(missed, self.mesh)[None], begun
            )
        return found

    def temperatures(self, times: Array) -> Array:
        """(3, time, entry): the least, the mean and the largest."""
        shapes, values = self.solution.best.trace(slice(None))
        if self.fixed.any():
            values = np.where(self.fixed[:, None, None], self.data.temperature, values)
        fine = shapes.space(basis(self.mesh.dim - 1, (8 if self.mesh.dim == 2 else 3) * shapes.space.degree).nodes)
        found = np.zeros((3, len(times), self.count + 1)) + np.array([np.inf, 0, -np.inf])[:, None, None]
        for index, time in enumerate(times):
            shares, current = self._shares(time)
            now = np.flatnonzero(current)
            entry, nodal = self.entry[now], np.einsum("na,nab->nb", shapes.time(shares[now]), values[now])
            np.minimum.at(found[0, index], entry, (nodal @ fine.T).min(axis=1))
            np.maximum.at(found[2, index], entry, (nodal @ fine.T).max(axis=1))
            sums = [
                np.bincount(entry, self.areas[now] * own, self.count + 1)
                for own in (nodal @ shapes.space.mass.sum(axis=0), 1)
            ]
            found[1, index] = sums[0] / np.maximum(sums[1], 1e-300)
        return found[:, :, :-1] + self.model.baseline
