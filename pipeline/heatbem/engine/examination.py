"""Holding a temperature and a flux against the problem as the user stated it, whichever solver found them."""

from functools import cached_property, partial

import numpy as np

from heatbem_kernels import cubature
from heatbem_kernels.arrays import Array
from heatbem_kernels.bodies import Temperatures
from heatbem_kernels.checks.defects import Defects, Given, defects_of
from heatbem_kernels.checks.displacement import displacement_of
from heatbem_kernels.checks.findings import Findings, findings_of
from heatbem_kernels.conditions import Conditions, Exchange

from ..problem.model import Model
from ..problem.offsets import offsets
from .storage import Storage


class Examination:
    """Of a solution whose range is `span`, and whose temperature `jumps` by so much at the start of each element.

    The heat balances are struck at the scaled `times`.
    """

    def __init__(self, model: Model, solution: Temperatures, span: float, jumps: Array, times: Array):
        self.model, self.solution, self.span, self.jumps, self.times = model, solution, span, jumps, times

    @cached_property
    def given(self) -> Given:
        """The data at the solution's own degrees. The solver took them at one more, and so at other points."""
        model, mesh, shapes = self.model, self.solution.mesh, self.model.shapes
        data, squares, _, _ = model.projected_apart(mesh, shapes)
        gain = Exchange(mesh, shapes, data, model.zero).inflow(0 * data.flux)
        for load in model.gains:
            gain[load.elements(mesh)] = cubature.project(load.function, mesh[load.elements(mesh)], shapes).values
        unresolved = Conditions(*(np.sqrt(square / mesh.measures) for square in squares))
        return Given(shapes, data, gain, unresolved, model.flagged("temperature")[mesh.facets], model.zero)

    @cached_property
    def defects(self) -> Defects:
        return defects_of(self.solution, self.given, self.jumps, self.span)

    @cached_property
    def _lacking(self) -> Array:
        """(time, body): the heat of each bounded body's source, less what the body has stored."""
        model, media = self.model, self.model.media
        lacking = np.zeros((len(self.times), len(model.solids)))
        for body in np.flatnonzero(~media.exterior).tolist():
            storage = Storage(model, body, self.times)
            lacking[:, body] = storage.generated
            if not model.physics.steady:
                lacking[:, body] -= storage.contents(self.solution)[0] - storage.at_start
        return lacking * media.conductivities / media.diffusivities

    @cached_property
    def on_facets(self) -> Findings:
        """What the check finds if the facets are taken for the true surface."""
        return findings_of(self.solution, self.defects, None, self.times, self._lacking)

    @cached_property
    def findings(self) -> Findings:
        if not self.model.is_faceted:
            return self.on_facets
        displacement = displacement_of(self.solution, partial(offsets, self.model))
        return findings_of(self.solution, self.defects, displacement, self.times, self._lacking)
