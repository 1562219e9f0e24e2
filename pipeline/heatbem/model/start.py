"""Functions in a body's volume, in scaled places: its starting temperature, and the factors of its source."""

from functools import cached_property, partial

import numpy as np

from heatbem_kernels.discretisation.cubature import BoundaryFunction, Evaluate
from heatbem_kernels.discretisation.kirchhoff import Kirchhoff
from heatbem_kernels.discretisation.mesh import Mesh
from heatbem_kernels.numerics.arrays import Array
from heatbem_kernels.volume import features
from heatbem_kernels.volume.charges import VolumeFunction
from heatbem_kernels.volume.initial_potential import InitialState

from ..problem.data import Datum
from ..readers.expressions import Expression
from .conductivity import Potential
from .loads import boundary_function
from .scaling import Solid

_NOTICED = 1e-4  # of its range: the least height of a spot


class Distribution:
    """A datum at one time, less an `offset`. It takes points in the own coordinates of its body."""

    def __init__(self, solid: Solid, datum: Datum, offset: float, time: float = 0.0):
        self.solid, self.whole, self.datum, self.offset, self.time = solid, solid.whole, datum, offset, time
        self._is_bounded = isinstance(datum.source, Expression)

    def __call__(self, points: Array) -> Array:
        places = self.solid.true_places(self.solid.common(points))
        return np.broadcast_to(self.datum(self.time, places) - self.offset, points.shape[:-1])

    def _hidden(self, cells: Array) -> Array:
        return self.datum.hidden(cells.shape[:-1], self.time, self.whole.unscaled(self.solid.common(cells)))

    def _function(self, typical: float) -> VolumeFunction:
        return VolumeFunction(self, self._hidden if self._is_bounded else None, typical, self.whole.round_off)

    @property
    def trace(self) -> BoundaryFunction:
        """Its values on the surface, at common points."""
        return boundary_function(self.whole, self.datum, None, -self.offset)._replace(in_time=False, scan=None)

    @property
    def state(self) -> InitialState:
        """The datum as the kernels integrate it, in the volume and on the surface.

        On the facets of a round shape, its trace has the values of the volume, since the two must cancel.
        """
        trace, solid = self.trace, self.solid
        hidden = trace.hidden and partial(_at_own_points, solid, trace.hidden)
        trace = trace._replace(evaluate=lambda _times, points, _facets: self(points), hidden=hidden)
        return InitialState(
            self._function(self.survey.typical),
            trace,
            solid.own_surface.corners,
            solid.exterior,
            self.whole.physics.is_ring,
        )

    @property
    def peaks(self) -> list[Array]:
        """The common place at which it is strongest, if that is known."""
        return [] if self.survey.peak is None else [self.solid.common(self.survey.peak)]

    @cached_property
    def survey(self) -> features.Survey:
        found = features.survey(self.solid.cells, self._function(0.0))
        samples = self(self.solid.own(self.solid.inner_samples(20_000)))
        return found._replace(low=min(found.low, float(samples.min())), high=max(found.high, float(samples.max())))

    def _anywhere(self, points: Array) -> Array:
        values = self.datum.unchecked(self.time, self.whole.unscaled(self.solid.common(points))) - self.offset
        return np.broadcast_to(values, points.shape[:-1])

    def cuts_for_spots(self, mesh: Mesh, lasting: bool) -> Array:
        """Return (element, 2): where a mesh in the body's own units is too coarse to notice a hot spot near it."""
        if not self._is_bounded or self.survey.plain:
            return np.zeros((len(mesh), 2), bool)
        function = self._function(self.survey.typical)._replace(evaluate=self._anywhere)
        vertices = self.solid.own_surface.vertices
        box = np.array([vertices.min(axis=0) - self.solid.reach, vertices.max(axis=0) + self.solid.reach])
        height = _NOTICED * (self.survey.high - self.survey.low)
        if lasting:
            return np.outer(
                features.near_spots(function, mesh.columns.corners, box, height)[mesh.columns.column], [False, True]
            )
        return features.cuts_for_spots(function, mesh, box, height)


def _at_own_points(solid: Solid, function: Evaluate, times: Array, points: Array, facets: Array) -> Array:
    return function(times, solid.common(points), facets)


class Start:
    """A body's starting temperature. Its `level` counts from the baseline, and its `variation` from the level.

    The variation is that of the potential, which the `transform` gives.
    """

    def __init__(self, solid: Solid, baseline: float, level: float, transform: Kirchhoff):
        self.solid, self.datum, self.level, self.transform = solid, solid.body.initial, level, transform
        potential = Potential(self.datum.name, self.datum.source, None, transform, baseline)
        varies = bool(self.datum.variables) and not solid.whole.physics.steady
        own = self.datum if transform.is_linear else potential
        self.variation = Distribution(solid, own, baseline + level) if varies else None

    def __call__(self, points: Array) -> Array:
        variation = self.variation(self.solid.own(points)) if self.variation else np.zeros(points.shape[:-1])
        return self.transform.temperature(self.level + variation)

    @property
    def state(self) -> InitialState | None:
        return self.variation.state if self.variation else None

    @property
    def survey(self) -> features.Survey:
        return self.variation.survey if self.variation else features.Survey(0.0, 0.0, 0.0, plain=True, unsure=False)

    @property
    def range(self) -> tuple[float, float]:
        low, high = self.transform.temperature(self.level + np.array([self.survey.low, self.survey.high]))
        return float(low), float(high)
