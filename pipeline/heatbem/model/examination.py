"""Holding a temperature and a flux against the problem as the user stated it, whichever solver found them."""

from functools import cached_property, partial

import numpy as np

from heatbem_kernels.checks.defects import Defects, Given, defects_of
from heatbem_kernels.checks.displacement import Displacement, displacement_of
from heatbem_kernels.checks.findings import Findings, findings_of
from heatbem_kernels.discretisation import cubature
from heatbem_kernels.discretisation.exchange import Conditions, Exchange
from heatbem_kernels.discretisation.space import Shapes
from heatbem_kernels.fields.temperature import Temperatures
from heatbem_kernels.numerics.arrays import Array

from .model import Model
from .offsets import offsets
from .storage import Storage

# The pairs of a point and a wall that a body's stored heat may take: for each value of the broken temperature, by the
# dimension, and besides. They cost about a tenth of a run.
_PAIRS_PER_VALUE, _PAIRS_ANYWAY = {2: 15, 3: 30}, 20_000


class Examination:
    """Measures what one solution misses of its problem.

    The solution was found with the `shapes`. Its range is `span`, and its temperature `jumps` by so much at the
    start of each element. The heat balances are struck at the scaled `times`.
    """

    def __init__(self, model: Model, solution: Temperatures, shapes: Shapes, span: float, jumps: Array, times: Array):
        self.model, self.solution, self.shapes = model, solution, shapes
        self.span, self.jumps, self.times = span, jumps, times

    @cached_property
    def given(self) -> Given:
        """The data at the solution's own degrees. The solver took them at one more, and so at other points."""
        model, mesh, shapes = self.model, self.solution.mesh, self.shapes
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
        """(time, body): the heat of each body's source, less what the body has stored.

        It is NaN for an unbounded body, and where the stored heat would take more than its share of the run's time.
        """
        model, media = self.model, self.model.media
        lacking = np.full((len(self.times), len(model.solids)), np.nan)
        affordable = _PAIRS_PER_VALUE[model.physics.dim] * self.solution.u.size + _PAIRS_ANYWAY
        for body in np.flatnonzero(~media.exterior).tolist():
            storage = Storage(model, body, self.times)
            if model.physics.steady:
                lacking[:, body] = storage.generated
            elif storage.pairs(self.solution) <= affordable:
                lacking[:, body] = storage.generated + storage.at_start - storage.contents(self.solution)[0]
        return lacking * media.conductivities / media.diffusivities

    @cached_property
    def on_facets(self) -> Findings:
        """What the check finds if the facets are taken for the true surface."""
        return self._found(None)

    @cached_property
    def findings(self) -> Findings:
        if not self.model.is_faceted:
            return self.on_facets
        return self._found(displacement_of(self.solution, partial(offsets, self.model)))

    def _found(self, displacement: Displacement | None) -> Findings:
        """Return the findings.

        A drift within the error of the stored heat's own integrals says nothing, and is left out.
        """
        found = findings_of(self.solution, self.defects, displacement, self.times, self._lacking)
        noise = Storage.noise(self.model, self.span) * (not self.model.physics.steady)
        return found._replace(drift=np.maximum(found.drift - noise, 0))
