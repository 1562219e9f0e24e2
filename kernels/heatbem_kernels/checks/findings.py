"""All that the check finds in one solution, and the degrees that it amounts to."""

from typing import NamedTuple

import numpy as np

from ..adaptivity.estimators import widths
from ..discretisation.mesh import Mesh
from ..discretisation.space import Shapes
from ..factors import CHECK_SAFETY
from ..fields.temperature import Temperatures, body_at
from ..numerics import simplices
from ..numerics.arrays import Array
from .defects import Defects
from .displacement import Displacement, hindrance
from .mirror import Feet, Mirror
from .network import Network


class Findings(NamedTuple):
    """The first four are over the elements, as in `Mirror`. Their temperatures are Kirchhoff's potentials."""

    temperature: Array
    flux: Array
    lift: Array
    signs: Array
    times: Array  # (time,) rising, at which the balances were struck
    imbalance: Array  # (time, body) the heat that the conditions and the source bring by then, less what is stored
    drift: Array  # (time, body) the size of the error that this makes, and the facets
    doubt: Array  # (time, body) the same of the heat that unresolved changes may bring

    def of_bodies(self, errors: Array, solution: Temperatures, times: Array, points: Array) -> Array:
        """Return `drift` or `doubt` at these times, in the body of each point."""
        return self._interpolated(errors, times, body_at(solution.mesh.forest, points)) / solution.ratios_at(
            times, points
        )

    def _interpolated(self, errors: Array, times: Array, bodies: Array) -> Array:
        known, values = np.append(0, self.times), np.pad(errors, ((1, 0), (0, 0)))
        later = np.searchsorted(known, times).clip(1, len(known) - 1)
        share = np.minimum((times - known[later - 1]) / np.diff(known)[later - 1], 1)
        return (1 - share) * values[later - 1, bodies] + share * values[later, bodies]

    def at(self, solution: Temperatures, times: Array, points: Array) -> Array:
        """Return the size of the error. Images and network both see a net inflow, so the larger counts."""
        mesh, errors = solution.mesh, np.zeros(len(times))
        body = np.where(times > 0, body_at(mesh.forest, points), -1)
        for index in np.unique(body[body >= 0]):
            own, elements, mine = solution.bodies[index], mesh.by_body[index], body == index
            own_times, depth = times[mine] * mesh.media.diffusivities[index], abs(simplices.depth(own.boundary))
            feet = Feet.of(own, own_times, own_points := mesh.media.frames.own(index, points[mine]))
            walls = np.arange(len(mesh))[elements][feet.elements]
            of_whole = self._of_network(mesh, times[mine], walls, feet.depths / depth)
            # Until heat has crossed a body's depth, its mean says nothing of a point, and the images say all.
            of_whole *= -np.expm1(-own_times / depth**2)
            mirror = Mirror(own, *(values[elements] for values in self[:4]))
            errors[mine] = np.maximum(of_whole, mirror(own_times, own_points, feet))
        return errors / solution.ratios_at(times, points)

    def _of_network(self, mesh: Mesh, times: Array, walls: Array, depths: Array) -> Array:
        """Return the errors at these `depths` below the elements `walls`, in units of the body's own depth.

        A wall whose temperature is held has the drift of what holds it: none, or that of the body beyond.
        """
        bodies, twins = mesh.bodies[walls], mesh.twins[walls]
        own, beyond = (self._interpolated(self.drift, times, which) for which in (bodies, mesh.bodies[twins]))
        held = (self.signs[walls] < 0) * np.exp(-depths)
        return (1 - held) * own + held * beyond * (twins >= 0) + self._interpolated(self.doubt, times, bodies)


def grown(estimates: Array | float, found: Array | float) -> Array:
    """Return the error bars, given the estimates and what the check has `found` at the same places."""
    return np.maximum(estimates, np.multiply(CHECK_SAFETY, found))


def findings_of(
    solution: Temperatures, defects: Defects, displacement: Displacement | None, times: Array, lacking: Array
) -> Findings:
    """Turn defects into findings.

    `lacking` (time, body) is the heat of each source, less what its body stores. Where that is NaN, the solution's
    flux is taken to balance it, so that only the defects of the inflow count.
    """
    mesh, shapes, ratios = solution.mesh, solution.equations[0].shapes, solution.ratios
    defects = defects._replace(temperature=defects.temperature * ratios, slopes=defects.slopes / ratios.ravel())
    moved = displacement or Displacement(0 * solution.u, 0 * solution.u, np.zeros(len(mesh)))
    network, inflow = Network(mesh, defects.slopes), defects.inflow + moved.inflow
    parts, owners = network.weighted(shapes, inflow)
    doubts = network.weighted(shapes, defects.doubt[:, None, None] + 0 * inflow)[0]
    imbalance = np.nan_to_num(lacking + _entered(mesh, shapes, solution.flux[None], mesh.bodies[None], times))
    imbalance += _entered(mesh, shapes, parts, owners, times)
    heats = np.array([imbalance, _entered(mesh, shapes, doubts, owners, times)])
    drift, doubt = network.sizes(times, network.temperatures(times, heats))
    if displacement:
        drift += hindrance(solution, displacement.dissipation, times)

    held = _held_shares(mesh, shapes, defects.slopes)[:, None, None]
    stiff = held**2 * inflow / np.where(defects.slopes > 0, defects.slopes, np.inf)[:, None, None]
    temperature = defects.temperature + stiff - held * moved.temperature
    flux, signs = _own_parts(mesh, shapes, parts + doubts, owners), np.where(held.ravel() > 0.5, -1.0, 1.0)
    return Findings(temperature, flux, moved.temperature, signs, times, imbalance, drift, doubt)


def _entered(mesh: Mesh, shapes: Shapes, parts: Array, owners: Array, times: Array) -> Array:
    """Return (time, body): the heat that parts of a broken ∂U/∂n bring to their `owners` by these times."""
    rates = parts @ shapes.space.mass.sum(axis=0) * (mesh.measures * mesh.conductivities)[:, None]
    heats = ((rates * shapes.passed(mesh, time)).sum(axis=2) for time in times)
    return np.array([np.bincount(owners.ravel(), own.ravel(), len(mesh.media.sizes)) for own in heats])


def _held_shares(mesh: Mesh, shapes: Shapes, slopes: Array) -> Array:
    """Return (element,): from 0 where the surface acts as an insulated one, to 1 where its temperature is held."""
    beyond = mesh.conductivities[mesh.twins] / mesh.conductivities
    biot = np.where(mesh.media.bonded[mesh.facets], beyond, slopes * widths(mesh).min(axis=1) / shapes.space.size)
    return 1 - 1 / (1 + biot)


def _own_parts(mesh: Mesh, shapes: Shapes, parts: Array, owners: Array) -> Array:
    """Return the broken inflow that each element's body owns: of the element's parts, and of its twin's."""
    own, handed = (
        np.einsum("cn,cnab->nab", owners == bodies, parts) for bodies in (mesh.bodies, mesh.bodies[mesh.twins])
    )
    return own + mesh.twin_ratios[:, None, None] * handed[mesh.twins][:, :, shapes.space.mirror]
