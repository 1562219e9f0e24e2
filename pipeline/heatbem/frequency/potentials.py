"""The transformed potentials of one body, as linear functionals (frequency, quantity, column) of a step's solution."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from heatbem_kernels.laplace.blocks import Assembler
from heatbem_kernels.laplace.rings import RingAssembler
from heatbem_kernels.laplace.transform import Transform
from heatbem_kernels.laplace.unknowns import Unknowns
from heatbem_kernels.numerics.arrays import Array
from heatbem_kernels.volume.cover import Cover
from heatbem_kernels.volume.initial_potential import InitialState
from heatbem_kernels.volume.source_potential import tables_at, tested_tables
from heatbem_kernels.volume.spreading import Spreading

from .step_data import FrequencyJob

_BEYOND = 45  # over the least frequency: up to this lag, a source's potential must be right for a smooth transform


@dataclass(frozen=True)
class Potentials:
    job: FrequencyJob
    base: str
    unknowns: Unknowns
    body: int

    @cached_property
    def _transform(self) -> Transform:
        return self.job.transform(self.base, self.body)

    @cached_property
    def assembler(self) -> Assembler | RingAssembler:
        kind = RingAssembler if self.unknowns.mesh.is_ring else Assembler
        return kind(self.unknowns.of_body(self.body), self.unknowns.space, self._transform)

    @cached_property
    def _spreading(self) -> Spreading:
        own, least = self.job.model.spreadings[self.body], self._transform.frequencies[0]
        return replace(own, span=_BEYOND / least) if least else own

    @cached_property
    def _weights(self) -> Array:
        """(lag, frequency): from a table of the spreading heat to its transform."""
        rates, fit = self._spreading.exponentials
        return fit @ self._transform.of_exponentials(rates)

    @property
    def _patterns(self) -> list[InitialState | None]:
        """The factors in space of the body's source. None is a uniform one."""
        heating = self.job.model.heatings.get(self.body)
        return heating.source.states if heating else []

    def _tested(self, patterns: list[InitialState | None], spreading: Spreading) -> Array:
        """Return (pattern, 2, element · coefficient, lag): each one's potential and its normal derivative, tested."""
        model, corners = self.job.model, self.unknowns.of_body(self.body).corners
        tables = model.space.to_nodal.T @ tested_tables(spreading, patterns, corners, model.shapes(0))
        return (tables * model.frames.areas(corners)[:, None, None]).reshape(len(patterns), 2, -1, tables.shape[-1])

    def of_source_on_elements(self) -> Array:
        """Return (pattern, 2, element · coefficient, frequency): the transform of those tables for the source."""
        return self._tested(self._patterns, self._spreading) @ self._weights

    def _with_source(self, functionals: Array, tables: Array) -> Array:
        """Add to the loads' columns what the source's patterns bring, from their tables (pattern, quantity, lag)."""
        for load, pattern, scale in self.job.source_terms(self.base, self.body):
            functionals[:, :, self.unknowns.count + load] += scale * (tables[pattern] @ self._weights).T
        return functionals

    def of_layers(self, points: Array) -> Array:
        """Return the layer potentials at points strictly inside the body."""
        return self.assembler.potentials(self.job.model.frames.own(self.body, points))

    def at_points(self, points: Array) -> Array:
        """Return the representation formula at points strictly inside the body, less its offset."""
        layers, points = self.of_layers(points), self.job.model.frames.own(self.body, points)
        return (
            self._with_source(layers, tables_at(self._spreading, self._patterns, points)) if self._patterns else layers
        )

    @property
    def volume(self) -> float:
        """The body's volume, or one if it is unbounded."""
        return 1.0 if self._spreading.exterior else self._spreading.volume

    @cached_property
    def cover(self) -> Cover | None:
        """What `of_mean` integrates over in the body's place, if anything."""
        return None if any(self._patterns) else Cover.of(self._spreading)

    def of_mean(self) -> Array:
        """Return the integral of that formula over the body, divided by `volume`.

        It is ∮ (φ m - u ∂m/∂n) and the source's own, where m is the potential of a uniform pattern.
        """
        model, functions, spreading = self.job.model, self.unknowns.of_body(self.body), self.cover or self._spreading
        varying = [own for own in self._patterns if own]
        tables = self._tested([None, *varying], spreading.for_contents)
        m, slope = tables[0] @ self._weights
        found = (functions.flux.T @ m - functions.temperature.T @ slope).T[:, None]
        if self._patterns:
            outflows = np.tile(model.space.constant, len(functions.corners)) @ tables[bool(varying) :, 1]
            within = [
                spreading.contents(total, outflow.reshape(spreading.sigmas.shape)).reshape(1, -1)
                for total, outflow in zip(model.heatings[self.body].totals, outflows, strict=True)
            ]
            found = self._with_source(found, np.array(within))
        return found / self.volume
