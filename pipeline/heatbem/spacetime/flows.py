"""The heat that passes each boundary entry, in the user's units."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from heatbem_kernels.adaptivity.estimators import warming
from heatbem_kernels.discretisation import cubature
from heatbem_kernels.discretisation.mesh import Mesh
from heatbem_kernels.discretisation.space import weighted
from heatbem_kernels.factors import CHECK_SAFETY, FADING, FLOW_SAFETY, FLOW_UNCANCELLED, FLOW_WINDOW
from heatbem_kernels.geometry.locate import touched
from heatbem_kernels.numerics.arrays import Array

from ..model.examination import unbalanced_heats
from ..model.loads import Load
from ..problem.data import Absent
from .errors import EstimatedSolution

_NEAR = 0.05  # of the size: so far from a fixed temperature, what the flux misses of its condition belongs to that


class Flows:
    """Times are scaled. Results are (time, entry)."""

    def __init__(self, solution: EstimatedSolution):
        self.solution = solution
        self.model = solution.model
        self.mesh = solution.mesh
        self.shapes = solution.equation.shapes
        self.data, self.count = solution.data, len(self.model.physics.boundary)
        self.exchange = solution.exchange
        of_facet = np.full(len(self.model.conductivities), self.count)
        for index, entry in enumerate(self.model.physics.boundary):
            of_facet[entry.facets] = index
        self.entry, self.fixed = of_facet[self.mesh.facets], self.model.flagged("temperature")[self.mesh.facets]

    def _watts(self, flux: Array, mesh: Mesh) -> Array:
        """Return the heat flow (element, time node) that a broken ∂U/∂n brings."""
        weights = self.model.conductivities[mesh.facets] * mesh.measures / mesh.durations
        return (
            flux
            @ self.shapes.space.mass.sum(axis=0)
            * weights[:, None]
            * self.model.length ** (self.model.physics.space_dim - 2)
        )

    @cached_property
    def _heir(self) -> Array:
        """(element,): the nearest entry of fixed temperature, if one is near.

        The flux is singular where that ends, and its error there spills over. The sum is far more accurate.
        """
        heir, corners = np.full(len(self.mesh.columns.corners), self.count), self.mesh.columns.corners
        held = self.mesh.columns.start[:-1][self.fixed[self.mesh.columns.start[:-1]]]
        for points in (*corners.swapaxes(0, 1), corners.mean(axis=1)) if len(held) else ():
            point, nearest, _ = touched(self.mesh[held].corners, points, _NEAR)
            heir[point] = self.entry[held[nearest]]
        return np.where(self.fixed, self.entry, heir[self.mesh.columns.column])

    def _parts(self, u: Array, flux: Array) -> Array:
        """Return (2, element, time node): what each element's exchange brings in, and its flux beyond all data."""
        exchange = self.exchange
        intercept, slope = exchange.linearised(u, None)
        exchanged = exchange.tested(intercept - slope * exchange.at_nodes(exchange.across(u, self.shapes)))
        exchanged = self.shapes.solve_mass(self.mesh, exchanged)
        return np.array([self._watts(exchanged, self.mesh), self._watts(flux - exchanged - self.data.flux, self.mesh)])

    @cached_property
    def _found(self) -> tuple[Array, Array]:
        """The `_parts` of the best solution, and their change from the next best."""
        best, own = self.solution.best, self.solution.temperature
        parts = self._parts(best.u, best.flux)
        return parts, parts - self._parts(own.u, own.flux)

    def _sums(self, parts: Array, weights: Array) -> Array:
        """Return each entry's sum of the parts, with each element's `weights` of its time nodes."""
        values = zip((self.entry, self._heir), (parts * weights).sum(axis=2), strict=False)
        return np.sum([np.bincount(own, part, self.count + 1) for own, part in values], axis=0)[:-1]

    def _shares(self, time: float) -> tuple[Array, Array]:
        """Return (element, 1) each: how much of it has passed, and whether it holds the time, as it holds its end."""
        shares, current = self.mesh.shares_at(time)
        return shares[:, None], current[:, None]

    def _now(self, time: float) -> Array:
        shares, current = self._shares(time)
        return self.shapes.time(shares) * current

    def _so_far(self, time: float) -> Array:
        return self.shapes.passed(self.mesh, time) * self.mesh.durations[:, None] * self.model.time_unit

    def _given(self, time: float) -> Array:
        """Return each entry's flow of the given fluxes, from the data themselves if those are at hand."""
        flows = self._sums(self._watts(self.data.flux, self.mesh)[None], self._now(time))
        for load in self._exact_fluxes:
            flows[self._entry_of(load)] = self._exact_flow(load, time)
        return flows

    def _entry_of(self, load: Load) -> int:
        return int(self.entry[load.elements(self.mesh)[0]])

    def _projected_flows(self, function: cubature.BoundaryFunction, mesh: Mesh) -> Array:
        """Return (element, time node): the heat flows of a flux's projection onto these elements."""
        values = cubature.project(function, mesh, self.shapes).values
        return self._watts(weighted(mesh, self.shapes.space, values), mesh)

    def _exact_flow(self, load: Load, time: float) -> float:
        """Return the heat flow that a load brings at one time, from the datum itself."""
        current, end = self.mesh[self._shares(time)[1][:, 0]], max(time, 1e-12 * self.model.end_time)
        instant = replace(
            current, level=0 * current.level, cell=0 * current.cell + 1, breaks=end * np.array([0, 1 - 2e-9, 1 - 1e-9])
        )
        at_once = load.function._replace(in_time=False, scan=None)
        return float(self._projected_flows(at_once, instant[load.elements(instant)])[:, 0].sum())

    @cached_property
    def _projected_gains(self) -> list[tuple[Load, Array]]:
        """Each product of an exchange's data that changes in time and can be evaluated, and its projection's flows."""
        absent = [load.facets for load in self.model.loads if isinstance(load.datum.source, Absent)]
        return [
            (gain, self._projected_flows(gain.function, self.mesh[gain.elements(self.mesh)]))
            for gain in self.model.gains
            if gain.function.in_time and not any(gain.facets is facets for facets in absent)
        ]

    def _missed_by_gains(self, time: float) -> Array:
        """Return (entry,): the flow that the projection of a product, such as convection times ambient, misses."""
        missed, now = np.zeros(self.count), self._now(time)
        for gain, flows in self._projected_gains:
            projected = (flows * now[gain.elements(self.mesh)]).sum()
            missed[self._entry_of(gain)] = abs(self._exact_flow(gain, time) - projected)
        return missed

    @cached_property
    def _exact_fluxes(self) -> list[Load]:
        """The fluxes that change in time and can be evaluated. Beside a gain, the projection is not theirs alone."""
        return [
            load
            for load in self.model.loads
            if load.key == "flux" and load.function.in_time and not isinstance(load.datum.source, Absent)
            if not any(gain.facets is load.facets for gain in self.model.gains)
        ]

    @cached_property
    def _unresolved(self) -> Array:
        """(element, time node): the size of the flow that the data bring and their projections in time leave out."""
        if not self.model.is_mixed:  # its only data are fluxes, and a store of format 1 lacks their largest errors
            return self._watts(0 * self.data.flux, self.mesh)
        flows = self.solution.missed[:, 0] / warming(self.mesh, self.shapes)[:, 0]
        exchanges = (self.model.flagged("ambient") | self.model.nonlinear)[self.mesh.facets]
        for load in self._exact_fluxes:  # what is left is the exchange's answer to the temperature that the flux makes
            flows[load.elements(self.mesh)] *= exchanges[load.elements(self.mesh)]
        return self._watts(flows[:, None, None] + 0 * self.data.flux, self.mesh)

    def _after_jumps(self, time: float) -> Array:
        """Return (entry,): the flow that the exchange misses soon after the temperature jumps at an element's start."""
        flows = self._watts(
            (self._slopes * self.solution.forecast.at_start)[:, None, None] + 0 * self.data.flux, self.mesh
        )
        shares, current = self._shares(time)
        return self._sums(flows.mean(axis=1)[None, :, None], current / (1 + FADING.after_end * shares))

    @cached_property
    def _slopes(self) -> Array:
        """Return (element,): by how much the inflow of its exchange falls with each degree."""
        return self.exchange.means(self.exchange.linearised(self.solution.best.u, None)[1])

    def _unbalanced(self, time: float) -> tuple[Array, Array]:
        """Return (entry,) each: the heat flow and the heat that the check misses."""
        if not (findings := self.solution.findings):
            return np.zeros(self.count), np.zeros(self.count)
        rates, heats = unbalanced_heats(self.model, findings, np.array([time]))
        return rates[0], heats[0]

    @cached_property
    def _is_computed(self) -> Array:
        return np.array([entry.is_computed for entry in self.model.physics.boundary])

    @cached_property
    def _lasting_share(self) -> Array:
        """(entry,): of a flow that is not given, the share by which facets and unresolved changes may put it off."""
        doubt = CHECK_SAFETY * self.solution.findings.doubt.max() if self.solution.findings else 0.0
        return self._is_computed * (self.solution.facet_errors(None)[0] + doubt) / (self.solution.range or 1)

    def _errors(self, weights: list[Array], size: Array) -> Array:
        """Return each entry's error of a sum of this size with the first `weights`.

        With the others, it may be no smaller.
        """
        change, solution = self._found[1], self.solution
        net = np.max([abs(self._sums(change, own)) for own in weights], axis=0)
        gross = self._sums(abs((change * weights[0]).sum(axis=2, keepdims=True)), np.ones(1))
        # What one entry's flow gets wrong, the others pass on.
        shares = self._is_computed * abs(size) / (abs(size) @ self._is_computed + 1e-300)
        gross = np.maximum(gross, shares * (gross @ self._is_computed))
        # The integrals' error is a share of the flow that the whole range would drive.
        drive = self._watts(np.full(self.data.flux.shape, solution.range), self.mesh) * self.fixed[:, None]
        floor = self.model.noise_share * (abs(size) + self._sums(drive[None], weights[0]))
        # What the flux misses of the data far from any fixed temperature, it makes up for on those.
        strays = abs((self._found[0][1] * weights[0])[self._heir == self.count].sum())
        floor[np.unique(self.entry[self.fixed])] += strays
        return FLOW_SAFETY * net + FLOW_UNCANCELLED * gross + floor + abs(size) * self._lasting_share

    def rates(self, times: Array) -> Array:
        """Return (2, time, entry): the heat flow into the bodies, and its error."""
        found, time_basis = np.zeros((2, len(times), self.count)), self.shapes.time
        for index, time in enumerate(times):
            found[0, index] = self._sums(self._found[0], now := self._now(time)) + self._given(time)
            shares, current = self._shares(time)  # the difference may vanish at one time by chance
            nearby = [time_basis(np.clip(shares + step, 0, 1)) * current for step in (-FLOW_WINDOW, FLOW_WINDOW)]
            found[1, index] = self._errors([now, *nearby], found[0, index]) + self._unbalanced(time)[0]
            found[1, index] += self._sums(self._unresolved[None], now) + self._after_jumps(time)
            found[1, index] += self._missed_by_gains(time)
        return found

    def totals(self, times: Array) -> Array:
        """Return (2, time, entry): the heat that has entered the bodies by then, and its error."""
        found, parts = np.zeros((2, len(times), self.count)), self._found[0].copy()
        parts[0] += self._watts(self.data.flux, self.mesh)
        squares = self.solution.job.joined(self.solution.base, "flux", "squared_error") / self.mesh.measures
        missed = self._watts(2 * np.sqrt(squares)[:, None, None] + 0 * self.data.flux, self.mesh) + self._unresolved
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
            found[1, index] = self._errors([weights], found[0, index]) + self._unbalanced(time)[1]
            found[1, index] += self._sums(missed[None], begun)
        return found
