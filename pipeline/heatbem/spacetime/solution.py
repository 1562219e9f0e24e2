"""One step's solution, in scaled times and places."""

from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from heatbem_kernels.discretisation.exchange import Conditions, Exchange
from heatbem_kernels.fields.temperature import Temperatures
from heatbem_kernels.formulations.mixed import MixedEquation
from heatbem_kernels.numerics.arrays import Array, evenly_by_rank

from .step_data import SpaceTimeJob


class StepSolution:
    def __init__(self, job: SpaceTimeJob, base: str):
        self.job, self.base, self.model = job, base, job.model
        self.mesh, self.equation, self.has_reference = job.mesh(base), job.equation(base), job.has_reference(base)

    @cached_property
    def temperature(self) -> Temperatures:
        u = self.model.shapes.raised(self.job.density(self.base), self.equation.shapes)
        if not self.model.is_mixed:
            return Temperatures(self.equation.bodies, self.mesh, u, self.job.joined(self.base, "flux", "values"))
        flux = self.model.shapes.raised(self.job.density(self.base, "flux"), self.equation.shapes)
        return Temperatures(self.equation.bodies, self.mesh, u, flux, self._far("far"))

    def _far(self, name: str) -> float:
        return float(self.job.store.attributes(f"{self.base}/solution")[name])

    @property
    def _far_temperature(self) -> float:
        if not self.model.is_open_ended:
            return 0.0
        return float(
            self.model.starts[self.mesh.media.exterior.argmax()].transform.temperature(np.array(self._far("far")))
        )

    @cached_property
    def range(self) -> float:
        """The range of the temperature. Its extremes are on the boundary, at the start, or where a source is."""
        model, values = self.model, [*self._on_boundary]
        if model.physics.exterior or not model.physics.steady:
            values += [bound + self._far_temperature for bound in model.start_range]
        return float(np.ptp(values + self._at_sources))

    @cached_property
    def _at_sources(self) -> list[float]:
        """Temperatures at some places and times where a source may make an extreme."""
        values = list[float]()
        for body, heating in self.model.heatings.items():
            own, points = self.temperature.bodies[body], heating.telling_points
            ends = np.unique(own.mesh.times[:, 1]) * (1 - 1e-14)
            times = np.union1d(evenly_by_rank(ends, 6), own.mesh.breaks[1:][:6] * (1 - 1e-14))
            if len(points):
                potentials = own(np.repeat(times, len(points)), np.tile(heating.solid.own(points), (len(times), 1)))
                values += own.equation.transform.temperature(potentials).tolist()
        return values

    @cached_property
    def _on_boundary(self) -> tuple[float, float]:
        values = self.job.density(self.base)
        if self.model.method.formulation != "direct":
            telling = [values.max(axis=(1, 2)).argmax(), values.min(axis=(1, 2)).argmin()]
            values = self.temperature.trace(np.union1d(telling, np.linspace(0, len(values) - 1, 20).astype(int)))[1]
        return values.min(), values.max()

    @cached_property
    def _is_fixed(self) -> Array:
        mesh, equation = self.mesh, self.equation
        return equation.fixed[mesh.facets] if isinstance(equation, MixedEquation) else mesh.cell < 0

    @cached_property
    def data(self) -> Conditions:
        """The boundary's data, as the solver projected them."""
        return self.job.conditions(partial(self.job.joined, self.base))

    @cached_property
    def exchange(self) -> Exchange:
        return Exchange(self.mesh, self.equation.shapes, self.data, self.model.zero, self.model.laws)

    @cached_property
    def best(self) -> Temperatures:
        """The reference, if the step has one."""
        if not self.has_reference:
            return self.temperature
        u, own = self.job.density(self.base, "reference"), self.temperature
        if not self.model.is_mixed:
            return replace(own, u=u)
        return replace(own, u=u, flux=self.job.density(self.base, "reference_flux"), far=self._far("reference_far"))

    def temperatures_at(self, times: Array, points: Array) -> Array:
        """Return the temperatures at scaled times and points. Where one is fixed, it is the given one."""
        values = self.model.given(times, points)
        if (unknown := np.isnan(values)).any():
            values[unknown] = self.temperature(times[unknown], points[unknown])
        return values
