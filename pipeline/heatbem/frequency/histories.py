"""The loads of a problem, each as a history in time times a fixed pattern in space."""

from typing import NamedTuple

import numpy as np

from heatbem_kernels.discretisation.cubature import BoundaryFunction, combined
from heatbem_kernels.numerics.arrays import Array
from heatbem_kernels.volume.history import POWERS, History

from ..model import switches
from ..model.loads import Load
from ..model.model import Model
from ..problem.conditions import FLUXES, Condition
from ..problem.data import Datum
from ..readers.expressions import Expression
from ..readers.factorising import Factor, factorised

LOAD_KEYS = (*FLUXES, "ambient", "temperature")


class Term(NamedTuple):
    """One product on one boundary entry."""

    load: int  # the number of its history
    is_fixed: bool  # whether it is a temperature. Otherwise it is an inflow at u = 0
    name: str
    facets: Array
    function: BoundaryFunction  # of the place alone


class SourceTerm(NamedTuple):
    """One product of a body's source."""

    load: int
    factor: int  # the number of its pattern among those of the body's `Source`
    scale: float


def products(datum: Datum) -> list[tuple[Datum | None, Datum]] | None:
    """Return a datum's factors in time and in space, or None if it has none. The first term is the one that lasts."""
    zero, one = (Datum(datum.name, Factor(datum.text, (value,))) for value in (0.0, 1.0))
    if "t" not in datum.variables:
        return [(None, datum)]
    if datum.variables == {"t"}:
        return [(None, zero), (datum, one)]
    if not isinstance(datum.source, Expression) or (factors := factorised(datum.source)) is None:
        return None
    terms = [(Datum(datum.name, time), Datum(datum.name, space)) for time, space in factors]
    lasting = next((space for time, space in terms if not time.variables), zero)
    return [(None, lasting), *((time, space) for time, space in terms if time.variables)]


class Separated:
    """All loads of a model, in scaled time. The first history is a unit step, and has all that does not change."""

    def __init__(self, model: Model):
        self.model, self.unsure = model, list[str]()
        self.histories = [History(np.array([0, model.end_time]), np.eye(1, POWERS)[None])]
        self.lasting = [float(bool(model.physics.past))]  # the value of each that has acted for ever
        self.terms = [
            term
            for entry in model.physics.boundary
            if not entry.is_nonlinear  # Newton's method takes all data of such an entry
            for key in LOAD_KEYS
            if key in entry.data
            for term in self._terms(entry, key)
        ]
        self.sources = {body: self._source_terms(body) for body in model.heatings}

    def _terms(self, entry: Condition, key: str) -> list[Term]:
        model, terms = self.model, []
        for in_time, in_space in products(entry.data[key]) or []:
            own = entry._replace(data=entry.data | {key: in_space})
            function = Load.of(model, own, key, 0.0 if in_time else model.baseline).function
            if key == "ambient":
                function = combined(np.multiply, [Load.of(model, entry, "convection", 0.0).function, function])
            load = self._number(*self._history(in_time)) if in_time else 0
            terms.append(Term(load, key == "temperature", in_space.name, entry.facets, function))
        return terms

    def _history(self, datum: Datum) -> tuple[History, float]:
        """Return a factor in time, and its value before any jump at the time zero."""
        model, nowhere = self.model, np.zeros(self.model.physics.dim)

        def values(times: Array) -> Array:
            return np.broadcast_to(datum(times, nowhere), times.shape)

        breaks = switches.of_datum(datum, model.span, lambda times: values(times)[None])[0]
        history, is_unsure = switches.history_of(
            datum,
            lambda times: values(times)[..., None],
            lambda ends: datum.hidden(ends.shape, ends, nowhere),
            switches.stretches(datum, breaks, model.span),
        )
        self.unsure += [datum.name] * is_unsure
        at_start = float(values(np.zeros(1))[0]) if model.physics.past == "steady" else 0.0
        return history._replace(breaks=history.breaks / model.time_unit), at_start

    def _source_terms(self, body: int) -> list[SourceTerm]:
        heating = self.model.heatings[body]
        breaks, coefficients = heating.source.history
        if not heating.in_time:
            return [SourceTerm(0, 0, float(coefficients[0, 0, 0]))]
        breaks = breaks / breaks[-1] * self.model.end_time
        at_start = heating.at_start if self.model.physics.past == "steady" else np.zeros(coefficients.shape[1])
        return [
            SourceTerm(self._number(History(breaks, coefficients[:, [factor]].copy()), float(value)), factor, 1.0)
            for factor, value in enumerate(at_start)
        ]

    def _number(self, history: History, at_start: float) -> int:
        """Return the number of a history, which is added unless it is known. Impedances need each source on its own."""
        physics, span = self.model.physics, history.breaks[-1:]
        lasting = float(history.integrals(span)[0, 0] / span[0]) if physics.past == "periodic" else at_start
        for number, known in enumerate(self.histories if not physics.impedances else ()):
            if all(map(np.array_equal, known, history)) and self.lasting[number] == lasting:
                return number
        self.histories.append(history)
        self.lasting.append(lasting)
        return len(self.histories) - 1
