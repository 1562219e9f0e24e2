"""A body's heat source, as the kernels take it: in the body's own time, and divided by its conductivity."""

from functools import cached_property

import numpy as np

from heatbem_kernels.numerics.arrays import Array
from heatbem_kernels.volume.history import POWERS, History
from heatbem_kernels.volume.source_potential import Factor, Source
from heatbem_kernels.volume.spreading import Spreading

from ..problem.data import Datum
from . import switches
from .scaling import Solid
from .separation import Cross, separated
from .start import Distribution


class Heating:
    def __init__(self, solid: Solid, datum: Datum, spreading: Spreading):
        self.solid, self.datum, self.spreading, self.whole = solid, datum, spreading, solid.whole
        self.in_space, self.in_time = bool(datum.variables - {"t"}), "t" in datum.variables
        places = solid.inner_places(5)[:5]
        self.breaks, self.switches = switches.of_datum(
            datum,
            self.whole.span,
            lambda times: np.broadcast_to(datum(times, places[:, None]), (len(places), len(times))),
        )

    @cached_property
    def _stretches(self) -> Array:
        return switches.stretches(self.datum, self.breaks, self.whole.span)

    @cached_property
    def _cross(self) -> Cross:
        if self.in_space and self.in_time:
            return separated(self.solid, self.datum, self.solid.cells, self._stretches)
        return Cross(np.zeros(1), self.solid.inner_places(5)[:1], np.ones((1, 1)), 0.0, False)

    @cached_property
    def distributions(self) -> list[Distribution]:
        """The factors that vary in space, in the user's units."""
        return [Distribution(self.solid, self.datum, 0.0, time) for time in self._cross.times if self.in_space]

    @cached_property
    def _history(self) -> tuple[History, bool]:
        """The source's factors in time, in the user's units, and whether they may hide more than was found."""
        places, datum = self._cross.places, self.datum
        if not self.in_time:
            value = 1.0 if self.in_space else float(np.ravel(datum(0.0, places))[0])
            return History(np.arange(2.0), value * np.eye(1, POWERS)[None]), False

        def evaluate(times: Array) -> Array:
            return np.broadcast_to(datum(times[..., None], places), (*times.shape, len(places)))

        def hidden(ends: Array) -> Array:
            at = np.repeat(ends, len(places), axis=0), np.tile(places, (len(ends), 1))[:, None]
            return datum.hidden(at[0].shape, *at).reshape(len(ends), -1).max(axis=1, keepdims=True)

        return switches.history_of(datum, evaluate, hidden, self._stretches)

    @property
    def _unit(self) -> float:
        return self.whole.length**2 / self.solid.body.conductivity

    @property
    def at_start(self) -> Array:
        """(factor,): the values of the `source`'s history at the time zero, before any jump."""
        places = self._cross.places
        return self._unit * self._cross.coefficients.T @ np.broadcast_to(self.datum(0.0, places), len(places))

    @cached_property
    def source(self) -> Source:
        (breaks, coefficients), cross, unit = self._history[0], self._cross, self._unit
        history = History(
            breaks / breaks[-1] * self.spreading.span, np.ascontiguousarray(unit * cross.coefficients.T @ coefficients)
        )
        factors = [Factor(own.state, own.survey.typical) for own in self.distributions]
        return Source(self.spreading, history, factors if self.in_space else [Factor(None, 1.0)], unit * cross.misfit)

    @cached_property
    def totals(self) -> Array:
        """The integral of each factor over the body; NaN if that grows without end."""
        solid = self.solid
        if not self.in_space:
            return np.full(1, np.nan if solid.exterior else self.spreading.volume)
        if not solid.exterior:
            return np.array([own.state.total(solid.cells) for own in self.distributions])
        near, far = (
            np.array(
                [own.state.total(own.state.cells(solid.own_surface.vertices, reach)) for own in self.distributions]
            )
            for reach in max(solid.reach, 10) * np.array([1, 2])
        )
        return np.where(abs(far - near) <= 1e-3 * abs(near), near, np.nan)

    @property
    def signs(self) -> Array:
        """Whether it is anywhere negative, and whether it is anywhere positive. One that varies may be both."""
        if self.in_space and self.in_time:
            return np.ones(2, bool)
        history = self._history[0].coefficients @ np.vander(np.linspace(0, 1, 9), POWERS, True).T
        values = [[own.survey.low, own.survey.high] for own in self.distributions] or history
        return np.array([np.min(values) < 0, np.max(values) > 0])

    @property
    def unsure(self) -> bool:
        return self._cross.unsure or self._history[1] or any(own.survey.unsure for own in self.distributions)

    @cached_property
    def telling_points(self) -> Array:
        """Scaled: a few well inside, and those where the source is strongest. The hottest place is near one."""
        inner = self.solid.inner_samples(60, boundary=False)[:12]
        peaks = [peak for own in self.distributions[:4] for peak in own.peaks]
        return np.concatenate([inner, np.reshape(peaks, (-1, inner.shape[1]))])
