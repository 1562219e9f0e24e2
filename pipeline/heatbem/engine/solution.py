"""One step's solution and its errors, in scaled times and places."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from heatbem_kernels import estimators
from heatbem_kernels.arrays import Array
from heatbem_kernels.equation import Temperature
from heatbem_kernels.marking import singular_ends
from heatbem_kernels.space import Jumps

from ..problem.model import Model
from .job import Job

SETTLING = 1e-3
"""The share of the time span after a jump of the starting temperature in which no accuracy is promised."""


def noise_share(model: Model) -> float:
    """The error of the integrals and of the compression, as a share of the temperature range."""
    return float(10 ** (0.7 - model.method.digits))


class StepSolution:
    def __init__(self, job: Job, base: str):
        self.job, self.base, self.model = job, base, job.model
        self.mesh, self.equation, self.has_reference = job.mesh(base), job.equation(base), job.has_reference(base)

    @cached_property
    def temperature(self) -> Temperature:
        u = self.model.shapes.raised(self.job.density(self.base), self.equation.shapes)
        return Temperature(self.equation, self.mesh, u, self.job.joined(self.base, "flux", "values"))

    @cached_property
    def range(self) -> float:
        """Of the temperature. Its extremes are on the boundary or at the start."""
        values = self.job.density(self.base)
        if not self.equation.direct:
            telling = [values.max(axis=(1, 2)).argmax(), values.min(axis=(1, 2)).argmin()]
            values = self.temperature.trace(np.union1d(telling, np.linspace(0, len(values) - 1, 20).astype(int)))[1]
        return float(np.ptp([values.min(), values.max(), *self.model.initial_range]))

    @cached_property
    def _misfits(self) -> Array:
        return self.equation.starting_misfits(self.mesh, self.temperature.u)

    @cached_property
    def _blame(self) -> Array:
        return estimators.rough_directions(self.equation.shapes, self.temperature.flux)

    @cached_property
    def oscillation(self) -> Array:
        """(element, 2), squared: ¼ h ‖φ - φ_h‖², and h ‖U₀ - u_h(0)‖² on the faces at t = 0."""
        mesh, weights = self.mesh, np.outer(self.mesh.diameters, [0, 1])
        start = weights * (self._misfits * mesh.measures / mesh.durations)[:, None]
        if self.model.method.refinement == "anisotropic":
            weights = estimators.widths(mesh) * self._blame**2 / (self._blame**2).sum(axis=1, keepdims=True)
        return weights * self.job.joined(self.base, "flux", "squared_error")[:, None] / 4 + start

    @cached_property
    def _from_data(self) -> Array:
        """(element, 2): the errors that the reference shares, because its data miss as much."""
        largest = self.job.joined(self.base, "flux", "largest_error")[:, None] * self._blame
        missed = estimators.missed_temperatures(self.mesh, self.equation.shapes, largest)
        return missed + np.outer(np.sqrt(self._misfits), [0, 2])

    def _indicator(self, name: str) -> Array:
        return self.job.joined(self.base, "estimates", name)

    @cached_property
    def smoothness(self) -> Array:
        return estimators.smoothness(self.model.shapes, self._indicator("decay"))

    @cached_property
    def singular_ends(self) -> Array:
        return singular_ends(self.mesh, self.model.shapes, self.smoothness, self._indicator("lean"))

    @cached_property
    def sizes(self) -> estimators.Sizes:
        nowhere = np.zeros(len(self.mesh), bool)
        if not self.has_reference:
            eta = np.sqrt(self._indicator("squared_eta") + self.oscillation.sum(axis=1))
            errors = np.outer(estimators.from_residuals(self.mesh, eta), [1, 1])
            return estimators.Sizes(errors, errors, 0.0 * nowhere, nowhere)
        u, jumps = self.job.density(self.base), 0.0 * nowhere
        if self.model.jumps:
            jumps = estimators.jumps_at_start(self.mesh, self.model.shapes, u, 2 * self._indicator("difference"))
            if self.model.jumps == Jumps.ALL:
                jumps[self.mesh.cell == 0] = abs(u[self.mesh.cell == 0, 0]).max(axis=1)
        whole = 2 * self._indicator("means")
        hidden = self._indicator("means") * np.minimum(self._indicator("decay"), 1)
        carries = self.singular_ends[:, 1:].any(axis=1) if self.mesh.dim == 2 else self.smoothness[:, 1] < 1
        return estimators.Sizes(hidden + self._from_data, whole + self._from_data, jumps, carries)

    @cached_property
    def local_errors(self) -> Array:
        """(element, 2): the largest error on each element, as far as each direction is to blame."""
        if not self.has_reference:
            return self.sizes.whole
        tails = self._indicator("tails") + 1e-300
        errors = estimators.SAFETY * self._indicator("difference")[:, None] * tails / tails.max(axis=1, keepdims=True)
        errors[:, 0] = np.maximum(errors[:, 0], self.sizes.at_start)
        return errors + self._from_data

    @cached_property
    def _difference(self) -> Temperature:
        u, flux = self.job.density(self.base, "reference") - self.temperature.u, 0 * self.temperature.flux
        return Temperature(replace(self.equation, initial=None), self.mesh, u, flux)

    def errors_at(self, times: Array, points: Array) -> Array:
        return self._at(times, points)[0]

    def _at(self, times: Array, points: Array) -> tuple[Array, Array]:
        """The errors at points, and the elements' influence on them.

        The difference to the reference may vanish at a point by chance, so the errors nearby count too.
        """
        nearby, influence = estimators.influence(self.mesh, self.sizes, times, points)
        if self.has_reference:
            nearby = np.maximum(nearby, estimators.SAFETY * abs(self._difference(times, points)))
        else:  # nothing tells what arrives from afar
            nearby = np.maximum(nearby, np.sqrt(np.average(self.local_errors[:, 0] ** 2, weights=self.mesh.measures)))
        return nearby + noise_share(self.model) * self.range, influence

    def judged(self, points: Array | None) -> tuple[float, Array]:
        """The largest error at the user's `points` or anywhere, and (element, 2) what a cut would do about it."""
        if points is not None:
            errors, sent = self._at(*self.model.located(points[:, 0], points[:, 1:])[1:])
            return float(errors.max()), sent
        left = estimators.fading(self.mesh, SETTLING * self.model.end_time * self.model.initial_jumps)
        own = np.maximum(self._from_data + estimators.SAFETY * self._indicator("tails") if self.has_reference else self.sizes.whole, np.outer(self.sizes.at_start, [1, 0]))
        return float((self.local_errors * left).max() + noise_share(self.model) * self.range), own * left
