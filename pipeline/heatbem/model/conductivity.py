"""A conductivity that depends on the temperature, as a table from which Kirchhoff's transform is made."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from heatbem_kernels.discretisation.kirchhoff import Kirchhoff
from heatbem_kernels.numerics.arrays import Array

from ..problem.data import Datum, Table
from ..problem.physics import Physics
from ..problem.temperatures import conductivities, likely_temperatures, typical_temperature

_FARTHEST = 1e6  # times the span of the likely temperatures: so far to either side a formula is followed
_FIRST_ROWS, _MOST_ROWS, _HALVINGS = 2001, 100_000, 14
_TOLERANCE = 1e-7  # of a formula's value, by which the straight line between two rows may miss it


class Curve(NamedTuple):
    """A conductivity in the user's units."""

    rows: Array  # (row, 2): rising temperatures, and its values
    ends: tuple[float, float]  # the temperatures between which it is known and positive

    def transform(self, typical: float, baseline: float, level: float) -> Kirchhoff:
        return Kirchhoff.of(self.rows[:, 0] - baseline, self.rows[:, 1] / typical, level)


def curve_of(physics: Physics, law: Datum) -> Curve:
    """Return a table as it is, and a formula as far as it stays positive.

    Beyond that, a formula gets a typical value. So the iteration may pass there, and the run can say that it did.
    """
    if isinstance(law.source, Table):
        return Curve(rows := law.source.series, (rows[0, 0], rows[-1, 0]))
    middle, span = typical_temperature(physics, law), max(np.ptp(likely_temperatures(physics)), 1)
    temperatures = middle + span / 10 * np.sinh(np.linspace(-1, 1, _FIRST_ROWS) * np.arcsinh(10 * _FARTHEST))
    for _ in range(_HALVINGS):
        values, halves = conductivities(law, temperatures), (temperatures[1:] + temperatures[:-1]) / 2
        lines = (values[1:] + values[:-1]) / 2
        rough = halves[abs(conductivities(law, halves) - lines) > _TOLERANCE * lines]
        nearest = rough[np.argsort(abs(rough - middle))[: _MOST_ROWS // _HALVINGS]]
        temperatures = np.union1d(temperatures, nearest)
    values = conductivities(law, temperatures)
    walls = np.concatenate([[-np.inf], temperatures[values == 0], [np.inf]])
    kept = (walls[walls < middle].max() < temperatures) & (temperatures < walls[walls > middle].min())
    low, high = temperatures[kept][[0, -1]]
    beyond = np.interp(middle, temperatures, values)
    return Curve(np.vstack([[low, beyond], np.column_stack([temperatures, values])[kept], [high, beyond]]), (low, high))


@dataclass(frozen=True)
class Potential(Datum):
    """The potential of a starting temperature. Like that, it includes the `baseline`."""

    transform: Kirchhoff = Kirchhoff()
    baseline: float = 0.0

    def unchecked(self, *arguments: Any) -> Array:  # type: ignore[override]
        return self.baseline + self.transform.potential(super().unchecked(*arguments) - self.baseline)
