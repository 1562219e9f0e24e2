"""The starting temperature, in scaled places and less a baseline."""

from functools import cached_property

import numpy as np

from heatbem_kernels.arrays import Array
from heatbem_kernels.geometry.rounds import within
from heatbem_kernels.initial import features
from heatbem_kernels.initial.charges import VolumeFunction
from heatbem_kernels.initial.potential import InitialState
from heatbem_kernels.mesh import Mesh

from .expressions import Expression
from .loads import boundary_function
from .scaling import Scaled


class Start:
    def __init__(self, body: Scaled, baseline: float):
        self.body, self.datum, self.baseline = body, body.physics.initial, baseline
        self.varies = bool(self.datum.variables) and not body.physics.steady
        self._is_bounded = isinstance(self.datum.source, Expression)

    def __call__(self, points: Array) -> Array:
        places = within(self.body.physics.geometry.rounds, self.body.unscaled(points))
        return np.broadcast_to(self.datum(0.0, places) - self.baseline, points.shape[:-1])

    def _hidden(self, cells: Array) -> Array:
        return self.datum.hidden(cells.shape[:-1], 0.0, self.body.unscaled(cells))

    def _state(self, typical: float) -> InitialState:
        function = VolumeFunction(self, self._hidden if self._is_bounded else None, typical, self.body.round_off)
        trace = boundary_function(self.body, self.datum, None, -self.baseline)._replace(in_time=False, scan=None)
        return InitialState(function, trace, self.body.surface.corners, self.body.physics.exterior)

    @property
    def state(self) -> InitialState | None:
        return self._state(self.survey.typical) if self.varies else None

    @property
    def _reach(self) -> float:
        """How far outside an exterior problem's body it matters."""
        return float(8 * np.sqrt(self.body.end_time)) * self.body.physics.exterior

    @cached_property
    def survey(self) -> features.Survey:
        if not self.varies:
            return features.Survey(0.0, 0.0, 0.0, plain=True, unsure=False)
        state, samples = self._state(0.0), self(self.body.inner_samples(20_000))
        found = features.survey(state.cells(self.body.surface.vertices, min(self._reach, 1.0)), state.function)
        return found._replace(low=min(found.low, float(samples.min())), high=max(found.high, float(samples.max())))

    @property
    def range(self) -> tuple[float, float]:
        return self.survey.low, self.survey.high

    def cuts_for_spots(self, mesh: Mesh) -> Array:
        """(element, 2): where the mesh is too coarse to notice a hot spot near it."""
        if not self._is_bounded or self.survey.plain:
            return np.zeros((len(mesh), 2), bool)

        def anywhere(points: Array) -> Array:
            values = self.datum.unchecked(0.0, self.body.unscaled(points)) - self.baseline
            return np.broadcast_to(values, points.shape[:-1])

        function = VolumeFunction(anywhere, self._hidden, self.survey.typical, self.body.round_off)
        box = np.array([0 * self.body.origin - self._reach, self.body.surface.vertices.max(axis=0) + self._reach])
        return features.cuts_for_spots(function, mesh, box, 1e-4 * float(np.ptp(self.range)))
