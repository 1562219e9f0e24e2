"""The data on the boundary, as the kernels integrate them."""

from functools import partial
from typing import NamedTuple

import numpy as np

from heatbem_kernels.discretisation.cubature import BoundaryFunction, Evaluate, Scan, combined
from heatbem_kernels.discretisation.exchange import Law, exchanged
from heatbem_kernels.discretisation.mesh import Mesh
from heatbem_kernels.numerics.arrays import Array

from ..problem.conditions import FLUXES, Condition
from ..problem.data import Absent, Datum, Function
from ..problem.physics import STEFAN_BOLTZMANN, Physics
from ..problem.temperatures import likely_temperatures, sampled
from ..readers.expressions import TEMPERATURE, Expression
from . import switches
from .scaling import Scaled

ADMISSIBLE = {"flux": (-np.inf, np.inf), "convection": (0.0, np.inf), "emissivity": (0.0, 1.0)}
"""The least and the greatest value of each kind of datum that may depend on the temperature."""


class Load(NamedTuple):
    """One datum of one boundary entry.

    One that depends on the temperature is searched and projected at the likely temperature at which it is largest.
    """

    key: str  # a field of `Conditions`, or "gain"
    datum: Datum
    facets: Array
    function: BoundaryFunction
    switches: list[Array]  # sets of times at which a first mesh may be cut, the best first
    law: Datum | None = None  # the datum at any temperature, if it depends on that
    change: Law | None = None  # what the kernels add to the projection for that

    @staticmethod
    def of(body: Scaled, entry: Condition, key: str, baseline: float) -> "Load":
        datum, facets = entry.data[key], entry.facets
        kind, law = "flux" if key in FLUXES else key, datum if datum.is_law else None
        datum = _at_its_largest(body.physics, datum, facets, kind) if law else datum
        factor = body.resistances * {"normal_derivative": body.conductivities, "emissivity": STEFAN_BOLTZMANN}.get(
            key, 1
        )
        if key in ("ambient", "temperature"):
            function = boundary_function(body, datum, None, -baseline)
        else:
            function = boundary_function(body, datum, factor, 0.0)
            is_round = any(np.isin(shape.facets, facets).any() for shape in body.physics.geometry.rounds)
            if is_round and any(other.variables - {"t", TEMPERATURE} for other in entry.data.values()):
                function = function._replace(
                    evaluate=partial(_uneven, body, function.evaluate), in_space=True, by_facet=True
                )
        breaks, chosen = switches.of_datum(datum, body.span, partial(_at_few_places, body, datum, facets))
        function = function._replace(breaks=np.unique(breaks / body.time_unit))
        change = Law(kind, facets, partial(_change, body, datum, factor, baseline, ADMISSIBLE[kind])) if law else None
        return Load(kind, datum, facets, function, chosen, law, change)

    def elements(self, mesh: Mesh) -> Array:
        return np.flatnonzero(np.isin(mesh.facets, self.facets))


def _at_its_largest(physics: Physics, law: Datum, facets: Array, kind: str) -> Datum:
    """Return a datum at the likely temperature at which it is largest, of those at which it is admissible."""
    temperatures, (least, most) = likely_temperatures(physics), ADMISSIBLE[kind]
    if isinstance(law.source, Absent):
        return law.at(temperatures[0])
    values = (sampled(physics, law.at(temperatures), facets) + 0 * temperatures).reshape(-1, len(temperatures))
    is_admissible = ((least <= values) & (values <= most) & (abs(values) < 1e100)).all(axis=0)
    return law.at(temperatures[np.where(is_admissible, abs(values).max(axis=0), -1).argmax()])


def _change(
    body: Scaled, datum: Datum, factor: Array, baseline: float, limits: tuple[float, float],
    times: Array, points: Array, facets: Array, u: Array,
) -> Array:  # fmt: skip
    """Return what a datum has at the temperatures u beyond its value at its own one.

    An iterate may go where the datum is not admissible. It then has the nearest value that is, or else zero.
    """
    at = body.arguments(times, points, facets)
    values = np.clip(np.nan_to_num(datum.at(baseline + u).unrefused(*at), posinf=1e100, neginf=-1e100), *limits)
    return factor[facets, None, None] * (values - datum(*at))


def gain_of(loads: list[Load], zero: float) -> Load | None:
    """Return the inflow by convection and radiation at u = 0, from one entry's loads, if that is a true product.

    It is None where the gain of the projected data is already the projection of the gain.
    """
    given = {load.key: load for load in loads if load.key in ("convection", "emissivity", "ambient")}
    varying = {key for key, load in given.items() if load.function.in_time or load.function.in_space}
    if "ambient" not in varying or "convection" not in varying and "emissivity" not in given:
        return None

    def gain(*values: Array) -> Array:
        data = dict(zip(given, values, strict=True))
        return exchanged(data.get("convection", 0.0), data.get("emissivity", 0.0), data["ambient"], 0.0, zero)

    return given["ambient"]._replace(key="gain", function=combined(gain, [load.function for load in given.values()]))


def boundary_function(body: Scaled, datum: Datum, factors: Array | None, offset: float) -> BoundaryFunction:
    """Return a datum as the kernels integrate it.

    An expression is bounded, a table is straight between its rows, and a callable can only be sampled.
    """
    names, rounds = datum.variables, body.physics.geometry.rounds
    in_space = bool(names - {"t"} if rounds else names & set("xyz"))
    factor = 1 + 0 * body.stretches if factors is None else factors
    return BoundaryFunction(
        partial(_values, body, datum, factor, offset),
        in_time="t" in names,
        in_space=in_space,
        by_facet=bool(names - {"t"}) or np.ptp(factor) > 0,
        hidden=partial(_hidden, body, datum, factor) if isinstance(datum.source, Expression) and names else None,
        scan=Scan(1e-3 if names - {"t"} else 1e-5, 1e-2, 5_000_000) if isinstance(datum.source, Function) else None,
        round_off=body.round_off,
    )


def _values(body: Scaled, datum: Datum, factor: Array, offset: float, *at: Array) -> Array:
    return factor[at[2], None, None] * datum(*body.arguments(*at)) + offset


def _uneven(body: Scaled, evaluate: Evaluate, times: Array, points: Array, facets: Array) -> Array:
    return evaluate(times, points, facets) * body.unevenness(points, facets)


def _hidden(body: Scaled, datum: Datum, factor: Array, *at: Array) -> Array:
    (times, points, normals), facets = body.arguments(*at), at[2]
    count, d, bends = len(times), body.physics.dim, None
    if body.physics.geometry.rounds:  # an arc bulges beyond its corners
        radii = body.radii[facets]
        turns = (np.ptp(points, axis=2) ** 2).sum(axis=(1, 2)) / radii**2 / 4
        bends = turns * np.where(turns > 0, radii, 0), turns
    points, normals = (
        np.broadcast_to(array, points.shape).reshape(count, 1, *[2] * (d - 1), d) for array in (points, normals)
    )
    hidden = datum.hidden((count, *[2] * d), times.reshape(count, 2, *[1] * (d - 1)), points, normals, bends)
    return factor[facets, None] * hidden


def _at_few_places(body: Scaled, datum: Datum, facets: Array, times: Array) -> Array:
    _, points, facet = body.boundary_samples(64, facets)
    chosen = np.linspace(0, len(facet) - 1, 5 if datum.variables - {"t"} else 1).astype(int)
    _, places, normals = body.arguments(np.zeros(1), points[chosen], facet[chosen])
    return np.broadcast_to(datum(times[None, :, None], places, normals)[..., 0], (len(chosen), len(times)))
