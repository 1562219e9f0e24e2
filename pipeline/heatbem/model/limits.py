"""The temperatures that the maximum principle lets no body go beyond."""

import numpy as np

from heatbem_kernels.numerics.arrays import Array

from ..problem.conditions import FLUXES
from ..problem.data import Datum, Table
from ..problem.physics import Physics
from ..readers.expressions import Expression


def limits_of(physics: Physics) -> Array:
    """Return the least and the greatest temperature that can occur. One that is not known for sure is infinite."""
    held = [own for entry in physics.boundary for key, own in entry.data.items() if key in ("temperature", "ambient")]
    held += [body.initial for body in physics.bodies if physics.has_start or physics.exterior]
    heating = [own for entry in physics.boundary for key, own in entry.data.items() if key in FLUXES]
    heating += [body.source for body in physics.bodies if body.source]
    values, inflows = (np.concatenate([[], *map(_values_of, data)]) for data in (held, heating))
    return np.array([-np.inf if (inflows < 0).any() else values.min(), np.inf if (inflows > 0).any() else values.max()])


def _values_of(datum: Datum) -> Array:
    """Return numbers between which a datum stays."""
    if isinstance(datum.source, Table):
        return datum.source.series[:, 1]
    is_constant = isinstance(datum.source, Expression) and not datum.variables
    return np.ravel(datum(0.0, np.zeros(3))) if is_constant else np.array([-np.inf, np.inf])
